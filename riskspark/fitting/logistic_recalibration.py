"""Risks recalibrated by an intercept and a slope: those that validation reports. Pfeiffer & Gail 6.4."""

from functools import partial
from typing import Any

import numpy as np

from riskspark.core.errors import JobError, listing
from riskspark.core.features import Feature
from riskspark.core.horizons import Horizon
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, Several, Statistic, Through, in_step, together
from riskspark.fitting.fitter import (
    BaseModelEntry,
    Estimates,
    FitContext,
    Fitted,
    Fitter,
    FitterSetup,
    without_fold,
)
from riskspark.models.base import AnyModel, has_risk_at
from riskspark.models.fitted.recalibrated import LogisticRecalibration
from riskspark.statistics.calibration.logistic import LOGISTIC_INTERCEPT, LOGISTIC_SLOPE
from riskspark.statistics.settings import ValidationSettings
from riskspark.statistics.validation import validation

CALIBRATED_LINE = (0.0, 1.0)
"""The intercept and the slope of a model that needs no recalibration, which the tests are against."""


class LogisticRecalibrationFitter(Fitter):
    """A model whose logit of risk, at each horizon, is an intercept plus a slope times that of the base model.

    The two are the `logistic_intercept` and `logistic_slope` of the analysis `horizon_calibration`.
    """

    base: AnyModel
    features = frozenset({Feature.COHORT_FIT, Feature.RECALIBRATED})
    gives_hazards = False
    needs_horizons = True

    def __init__(self, base: BaseModelEntry, setup: FitterSetup) -> None:
        self.base, self._base_entry = base
        unusable = [
            horizon
            for horizon in setup.horizons
            if horizon.kind != "years" or not has_risk_at(self.base, horizon)
        ]
        if unusable:
            raise JobError(
                f"method: logistic needs horizons in years that {self.base.name} has, not {listing(unusable)}."
            )
        self._settings = ValidationSettings(horizons=list(setup.horizons), sampling=setup.sampling)

    def fit(self, summary: None, context: FitContext, /) -> Computation[list[Fitted]]:
        """Return the model of everyone, and then one without each fold."""
        return together(*(self._fit_without(left_out, context) for left_out in context.left_out))

    def _fit_without(self, left_out: int, context: FitContext) -> Computation[Fitted]:
        def on_other_folds(statistics: dict[int, Statistic[Any, Any, Any]]) -> Statistic[Any, Any, list[Any]]:
            return Through(Several(list(statistics.values())), partial(without_fold, left_out))

        analysis = validation(self._settings, [self.base], ["horizon_calibration"], [], context.design.weighted)
        (results,) = yield from in_step([analysis], on_other_folds)

        lines = {}
        estimates = []
        for horizon in self._settings.horizons:
            intercept = _metric_row(results, LOGISTIC_INTERCEPT.name, horizon)
            slope = _metric_row(results, LOGISTIC_SLOPE.name, horizon)
            if "estimate" not in intercept or "estimate" not in slope:
                reason = slope.get("note") or "nobody was followed that long"
                raise self.refusal(f"at {horizon} years its intercept and slope were {reason}.", left_out)
            lines[horizon] = intercept["estimate"], slope["estimate"]
            estimates.append(_line_estimates(intercept, slope, horizon))
        return Fitted(LogisticRecalibration(self.base, self._base_entry, lines), estimates)


def _metric_row(results: ResultRows, metric: str, horizon: Horizon) -> Row:
    """Return the row of one metric at one horizon, which is empty if there is none."""
    for row in results.rows["metrics"]:
        if row["metric"] == metric and row.get("horizon") == str(horizon):
            return row
    return {}


def _line_estimates(intercept: Row, slope: Row, horizon: Horizon) -> Estimates:
    return Estimates(
        fit="logistic",
        terms=[f"intercept[{horizon}]", f"slope[{horizon}]"],
        estimate=np.array([intercept["estimate"], slope["estimate"]]),
        covariance=np.diag([intercept.get("se", np.nan) ** 2, slope.get("se", np.nan) ** 2]),
        events=min(intercept.get("cells") or [0]),
        null=np.array(CALIBRATED_LINE),
    )
