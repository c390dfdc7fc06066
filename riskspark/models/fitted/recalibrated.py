"""Another model, brought to the level of a local cohort or of local rates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit, logit

from riskspark.core.arrays import CAUSES, Floats
from riskspark.core.horizons import Horizon
from riskspark.inputs.people import People
from riskspark.models.base import AnyModel, Model, RiskModel, checked_hazards
from riskspark.models.fitted.registry import on_bands
from riskspark.models.fitted.saved import Saved, array
from riskspark.models.hazards import Hazards, Scores


class Recalibrated(Saved):
    kind = "recalibrated"

    def __init__(self, base: AnyModel, entry: Any) -> None:
        """`entry` builds the base model again, with no file."""
        self.base, self.entry = base, entry
        self.columns, self.optional_columns = base.columns, base.optional_columns
        self.notes, self.reads_pedigrees = base.notes, base.reads_pedigrees
        self.special_codes = base.special_codes

    def base_hazards(self, people: People) -> Hazards:
        assert isinstance(self.base, Model)
        return checked_hazards(self.base, self.base.hazards(people))


class Rescaled(Recalibrated, Model):
    """For each cause, a `factor` on the base model's hazard in each band, or a `baseline` in place of its own.

    A new baseline keeps the relative hazards of the disease, and drops those of the competing event.
    """

    def __init__(
        self, base: AnyModel, entry: Any, edges: Floats, changes: Mapping[str, tuple[str, Floats]]
    ) -> None:
        super().__init__(base, entry)
        self.edges, self.changes = edges, changes
        self.notes = [note for note in self.notes if "competing" not in changes or "pure risk" not in note]

    def hazards(self, people: People) -> Hazards:
        old = self.base_hazards(people)
        ages = np.union1d(old._ages, np.clip(self.edges, old._ages[0], old._ages[-1]))
        inside = (old._first_age[:, None] <= ages[:-1]) & (ages[1:] <= old._last_age[:, None])
        baselines = np.where(
            inside & old._has_rates[:, None], on_bands(old._ages, old._baselines, ages), np.nan
        )
        for cause, (how, values) in self.changes.items():
            before = baselines[CAUSES.index(cause)]
            before[:] = (before if how == "factor" else 0 * before + 1) * on_bands(self.edges, values, ages)
        replaced = self.changes.get("competing", [""])[0] == "baseline"
        new = Hazards(
            ages,
            *baselines[: 1 + (old._has_competing or replaced)],
            stratum=old._stratum,
            relative=old._relatives[0],
            competing_relative=old._relatives[1] if old._has_competing and not replaced else None,
            period=on_bands(old._ages, old._period * (old._relatives[0].ndim == 2 or not replaced), ages),
        )
        new._from_entry, new._details = old._from_entry, old._details
        return new

    def parameters(self) -> dict[str, Any]:
        changes = {cause: {how: values} for cause, (how, values) in self.changes.items()}
        return {"form": "rescaled", "breaks": self.edges, **changes, "model": self.entry}

    @classmethod
    def from_document(cls, given: Mapping[str, Any], base: AnyModel) -> "Rescaled":
        edges, changes = array(given["breaks"], -1), {}
        for cause in CAUSES[: 1 + ("competing" in given)]:
            how = "factor" if "factor" in given[cause] else "baseline"
            changes[cause] = how, array(given[cause][how], len(edges) - 1, blanks=True)
        return cls(base, given["model"], edges, changes)


class LogisticRecalibration(Recalibrated, RiskModel):
    """At each horizon, the logit of risk is an intercept plus a slope times that of the base model."""

    def __init__(self, base: AnyModel, entry: Any, lines: Mapping[Horizon, tuple[float, float]]) -> None:
        super().__init__(base, entry)
        self.lines = lines

    def covers(self, horizon: Horizon) -> bool:
        return horizon in self.lines

    def scores(self, people: People, horizon: Horizon) -> Scores:
        intercept, slope = self.lines[horizon]
        risk = self.base._risk(people, horizon)
        return {
            "absolute_risk": np.where((risk > 0) & (risk < 1), expit(intercept + slope * logit(risk)), risk)
        }

    def parameters(self) -> dict[str, Any]:
        lines = {str(horizon): {"intercept": a, "slope": b} for horizon, (a, b) in self.lines.items()}
        return {"form": "logistic", "horizons": lines, "model": self.entry}

    @classmethod
    def from_document(cls, given: Mapping[str, Any], base: AnyModel) -> "LogisticRecalibration":
        lines = {
            Horizon.parse(h): (float(it["intercept"]), float(it["slope"]))
            for h, it in given["horizons"].items()
        }
        return cls(base, given["model"], lines)
