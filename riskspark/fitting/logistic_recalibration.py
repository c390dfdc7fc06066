"""Risks recalibrated by an intercept and a slope: those that validation reports. Pfeiffer & Gail 6.4."""

from functools import partial
from typing import Any

import numpy as np

from riskspark.core.errors import JobError, listing
from riskspark.core.statistic import Computation, Several, Through, in_step, together
from riskspark.fitting.fitter import Estimates, FitContext, Fitted, Fitter, study_of
from riskspark.models.base import AnyModel, has_risk_at
from riskspark.models.fitted.recalibrated import LogisticRecalibration
from riskspark.statistics.batch import Batch
from riskspark.statistics.settings import ValidationSettings
from riskspark.statistics.validation import validation


def _without(left_out: int, batch: Batch) -> Batch:
    return batch[study_of(batch).fold != left_out]


class RiskRecalibration(Fitter):
    base: AnyModel
    takes_start_stop = False
    needs_horizons = True

    def __init__(self, job: ValidationSettings, base: AnyModel, entry: Any) -> None:
        self.base, self._entry = base, entry
        unfit = [h for h in job.horizons if h.kind != "years" or not has_risk_at(base, h)]
        if unfit:
            raise JobError(
                f"method: logistic needs horizons in years that {base.name} has, not {listing(unfit)}."
            )
        self._job = ValidationSettings(horizons=job.horizons, sampling=job.sampling)

    def _fit(self, context: FitContext, left_out: int) -> Computation[Fitted]:
        plan = validation(self._job, [self.base], ["horizon_calibration"], [], context.design.weighted)
        select = partial(_without, left_out)
        (found,) = yield from in_step([plan], lambda asked: Through(Several(list(asked.values())), select))
        rows = {(row["metric"], row.get("horizon")): row for row in found.rows["metrics"]}
        lines, estimates = {}, []
        for horizon in self._job.horizons:
            both = [rows.get((f"logistic_{term}", str(horizon)), {}) for term in ("intercept", "slope")]
            if any("estimate" not in row for row in both):
                why = both[1].get("note") or "nobody was followed that long"
                raise self.fault(f"at {horizon} years its intercept and slope were {why}.", left_out)
            lines[horizon] = both[0]["estimate"], both[1]["estimate"]
            variances, events = (
                np.diag([row.get("se", np.nan) ** 2 for row in both]),
                min(both[0].get("cells") or [0]),
            )
            terms = [f"{term}[{horizon}]" for term in ("intercept", "slope")]
            estimates.append(
                Estimates("logistic", terms, np.array(lines[horizon]), variances, events, null=np.arange(2.0))
            )
        return Fitted(LogisticRecalibration(self.base, self._entry, lines), estimates)

    def fit(self, look: None, context: FitContext) -> Computation[list[Fitted]]:
        return together(*(self._fit(context, left_out) for left_out in context.left_out))
