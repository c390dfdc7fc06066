"""What a saved model says about the fit that made it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from riskspark import __version__
from riskspark.core.statistic import Computation, once, ready
from riskspark.engine.base import Table
from riskspark.fitting.development import PEOPLE_AT_A_BOUND, FindRanges, variables_with_a_range
from riskspark.fitting.fitter import Fitted, Fitter
from riskspark.models.fitted.development import Development, ValueRange
from riskspark.pipelines.fit.settings import FitSettings


@dataclass(frozen=True)
class FitOrigin:
    """The run and the data that a job's models were fitted in."""

    settings: FitSettings
    run_id: str
    table: Table
    rows: int
    weighted: bool

    def provenance(self, entry: Any, fitted: Fitted) -> dict[str, Any]:
        """Return the provenance of the model that was fitted from this entry of `models`, as plain JSON."""
        settings = self.settings
        regressions = [estimates for estimates in fitted.estimates if estimates.is_regression]
        standard_errors = {}
        for regression in regressions:
            values = np.sqrt(np.diag(regression.covariance)).tolist()
            standard_errors[regression.fit] = dict(zip(regression.terms, values, strict=True))
        provenance = {
            "riskspark": __version__,
            "fitted_at": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
            "job": settings.name,
            "run_id": self.run_id,
            "input": self.table.name,
            "input_identity": self.table.identity,
            "rows": self.rows,
            "events": {regression.fit: int(regression.events or 0) for regression in regressions},
            "weighted": self.weighted,
            "imputation": settings.imputation and settings.imputation.model_dump() | {"seed": settings.seed},
            "sampling": settings.sampling and settings.sampling.model_dump(),
            "keys": _as_plain_keys(entry if isinstance(entry, str) else dict(entry)),
            "standard_errors": standard_errors,
            "notes": list(map(str, fitted.notes)),
        }
        # The round trip makes paths text, and NaN null.
        return json.loads(json.dumps(provenance, default=str), parse_constant=lambda _: None)


def find_ranges(fitters: Sequence[Fitter], settings: FitSettings) -> Computation[dict[str, ValueRange]]:
    """Find the range of each number in the formulas, with no bound that fewer than `min_cell_count` reach."""
    variables = variables_with_a_range([formula for fitter in fitters for formula in fitter.formulas])
    people_at_a_bound = max(PEOPLE_AT_A_BOUND, settings.min_cell_count or 0)
    return once(FindRanges(variables, people_at_a_bound, settings.start_stop)) if variables else ready({})


def label_models(
    fitter: Fitter,
    fits: Sequence[Fitted],
    development: Development,
    ranges: Mapping[str, ValueRange],
    settings: FitSettings,
) -> None:
    """Give a fitter's models their name, their landmark and the facts of their data, before they score anyone.

    The models without a fold share the facts of the whole cohort, as they share its levels and knots.
    """
    for fitted in fits:
        model = fitted.model
        model.name = fitter.name
        model.provenance = {"landmark": str(settings.landmarks[0])} if settings.landmarks else {}
        own_variables = variables_with_a_range(model.formulas)
        model.development = replace(
            development, ranges={name: ranges[name] for name in own_variables if name in ranges}
        )


def _as_plain_keys(value: Any) -> Any:
    """Return an entry of `models` in which a table or an object is named by its kind alone."""
    if isinstance(value, dict):
        return {str(key): _as_plain_keys(item) for key, item in value.items() if key != "definition"}
    if isinstance(value, list | tuple | range | np.ndarray):
        return list(map(_as_plain_keys, value))
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float | Path):
        return value
    return "a DataFrame" if isinstance(value, pd.DataFrame) else type(value).__name__
