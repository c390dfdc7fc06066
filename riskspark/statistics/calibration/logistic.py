"""Logistic regression of the outcome on the logit of predicted risk: Cox's intercept and slope (Pfeiffer & Gail
6.4), and a smooth calibration curve from a natural cubic spline. Errors are from the sandwich."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from riskspark.core.arrays import Floats, Mask
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, together
from riskspark.formulas.factors import natural_spline
from riskspark.kernels.nodes import LEAST_VARIANCE, STEEPEST, Condensed
from riskspark.statistics.estimates import Estimate, as_point
from riskspark.statistics.inference import NEEDS_BOTH, normal, wald
from riskspark.statistics.outcomes import CASES_AND_NON_CASES, AtHorizon, Block, Means, Survivors
from riskspark.statistics.regression.newton import Fit, Likelihood, maximise_at_hand
from riskspark.statistics.samples import Sample

CURVE_POINTS = 30
_KNOTS = ((200, (0.05, 0.35, 0.65, 0.95)), (50, (0.1, 0.5, 0.9)), (0, ()))
"""With at least so many cases and so many non-cases, the spline has knots near these quantiles."""

LOGISTIC_IN_THE_LARGE = define_metric(
    MetricSpec(
        name="logistic_in_the_large",
        label="logistic intercept, slope fixed at 1",
        definition="The a of logit P(case) = a + logit(risk). It is 0 for a calibrated model.",
        reveals=CASES_AND_NON_CASES,
    )
)
LOGISTIC_INTERCEPT = define_metric(
    MetricSpec(
        name="logistic_intercept",
        label="logistic intercept",
        definition="The a of logit P(case) = a + b logit(risk). It is 0 for a calibrated model.",
        reveals=CASES_AND_NON_CASES,
    )
)
LOGISTIC_SLOPE = define_metric(
    MetricSpec(
        name="logistic_slope",
        label="logistic slope",
        definition=(
            "The b of logit P(case) = a + b logit(risk). It is 1 for a calibrated model, and below 1 if the "
            "risks are too extreme."
        ),
        reveals=CASES_AND_NON_CASES,
    )
)
SMOOTH_CALIBRATION = define_metric(
    MetricSpec(
        name="calibration_smooth",
        label="smooth calibration curve",
        definition=(
            "The observed risk (y) against the predicted risk (x), from a logistic regression on a natural "
            "cubic spline of logit(risk)."
        ),
        table="curves",
        lowest=0.0,
        highest=1.0,
        scale="logit",
        reveals=CASES_AND_NON_CASES,
    )
)


def _logits(risk: Floats) -> tuple[Floats, Mask]:
    usable = (risk > 0) & (risk < 1)
    return logit(np.where(usable, risk, 0.5)), usable


def _condensed(risk: Floats, weight: Floats) -> Condensed:
    x, usable = _logits(risk)
    return Condensed.of(x[usable], weight[usable])


def _of_survivors(survivors: Survivors, key: Any, sample: Sample) -> Condensed:
    sample = survivors(sample)
    return _condensed(sample.values[key], sample.weight)


def condense_survivors(at: AtHorizon) -> Computation[list[Condensed]]:
    """Needs no weights, so it can share the pass of `at.weigh`."""

    def one(model: str) -> Computation[Condensed]:
        return (yield Total(partial(_of_survivors, at.survivors, (model, at.horizon))))

    return together(*map(one, at.models))


@dataclass(frozen=True)
class _Basis:
    """With no `centre`, an intercept with the logit as offset. Knots lie on the edges of the condensed bins."""

    centre: float | None = None
    knots: tuple[float, ...] = ()

    def columns(self, x: Floats) -> list[Floats]:
        columns = [np.ones(len(x)), *([] if self.centre is None else [x - self.centre])]
        return columns + (natural_spline(x, list(self.knots)) if self.knots else [])

    def predictor(self, x: Floats, columns: list[Floats], beta: Floats) -> Floats:
        return sum((b * column for b, column in zip(beta, columns, strict=True)), x * (self.centre is None))


def _fit(basis: _Basis, everyone: Condensed, cases: Condensed) -> Fit | None:
    """None if the fit has no finite solution: risk separates the cases from the rest, or nearly so."""
    (x, weight), (case_x, case_weight) = everyone.points(), cases.points()
    columns = basis.columns(x)
    design, of_cases = np.array(columns), np.array(basis.columns(case_x)) @ case_weight

    def evaluate(beta: Floats) -> Likelihood:
        linear = basis.predictor(x, columns, beta)
        risk = expit(linear)
        too_steep = np.abs(np.diff(linear) / np.diff(x)).max() > STEEPEST
        value = -math.inf if too_steep else float(of_cases @ beta - weight @ np.logaddexp(0, linear))
        information = design * (weight * risk * (1 - risk)) @ design.T
        return Likelihood(value, of_cases - design @ (weight * risk), information)

    start = np.zeros(len(columns))
    start[0] = logit(case_weight.sum() / weight.sum()) - (
        weight @ x / weight.sum() if basis.centre is None else 0
    )
    fit = maximise_at_hand(evaluate, start)
    return None if fit.diverging.any() or fit.collinear.any() else fit


def _blocks(fits: dict[Any, list[tuple[_Basis, Fit]]], sample: Sample, case: Mask) -> dict[Any, Block]:
    blocks: dict[Any, Block] = {}
    for key, its_fits in fits.items():
        x, usable = _logits(sample.values[key])
        blocks[key, "usable"] = Block(index=usable, size=2)
        for basis, fit in its_fits:
            columns = basis.columns(x)
            residual = (case - expit(basis.predictor(x, columns, fit.estimate))) * usable
            blocks |= {(key, basis, k): Block(column * residual) for k, column in enumerate(columns)}
    return blocks


class _Regressions:
    """One model's three fits."""

    def __init__(self, at: AtHorizon, model: str, survivors: Condensed) -> None:
        self.key, risks = (model, at.horizon), at.risks(model)
        cases = _condensed(risks[at.is_case], at.event_weights[at.is_case])
        others = _condensed(risks[~at.is_case], at.event_weights[~at.is_case]) + survivors.scaled(
            at.per_survivor
        )
        self.everyone = cases + others
        self.fits: dict[_Basis, Fit] = {}
        self.line = self.spline = _Basis(0.0)
        self.why = f"{NEEDS_BOTH} with risks between 0 and 1"
        if not (len(cases.moments.keys) and len(others.moments.keys)):
            return
        x, weight = self.everyone.points()
        centre = float(weight @ x / weight.sum())
        bases = [_Basis()]
        self.why = "everyone has the same risk"
        if weight @ (x - centre) ** 2 / weight.sum() > LEAST_VARIANCE:
            self.why = "the risks separate the cases from the rest, or vary too little"
            rarer = min(at.is_case.sum(), at.followed + (~at.is_case).sum()) * at.population.with_curves
            quantiles = next(shares for least, shares in _KNOTS if rarer >= least)
            knots = tuple(np.unique(self.everyone.edges(np.array(quantiles))).tolist())
            self.line, self.spline = _Basis(centre), _Basis(centre, knots if len(knots) > 2 else ())
            bases += [self.line, self.spline]
        self.fits = {basis: fit for basis in dict.fromkeys(bases) if (fit := _fit(basis, self.everyone, cases))}
        if self.spline not in self.fits:
            self.spline = self.line

    def coefficients(self, means: Means, basis: _Basis) -> Any:
        size = len(basis.columns(np.zeros(1)))
        if basis not in self.fits:
            return np.array([means.cases.at(math.nan)] * size)
        fit = self.fits[basis]
        steps = fit.covariance @ np.concatenate([means[self.key, basis, k] for k in range(size)])
        return np.array([step.at(value) for step, value in zip(steps, fit.estimate.tolist(), strict=True)])

    def curve(self, means: Means) -> ResultRows:
        found = ResultRows()
        low, high = self.everyone.edges(np.array([0.01, 0.99])) if self.spline in self.fits else (0, 0)
        if high > low:
            x = np.linspace(low, high, CURVE_POINTS)
            fitted = np.column_stack(self.spline.columns(x)) @ self.coefficients(means, self.spline)
            for predicted, linear in zip(expit(x).tolist(), fitted, strict=True):
                point = {
                    k: v if v is None else expit(v) for k, v in as_point(means.judged(linear, normal)).items()
                }
                found.add("curves", curve="calibration_smooth", x=predicted, **point)
        return found


def logistic_calibration(at: AtHorizon, survivors: list[Condensed]) -> Computation[ResultRows]:
    models = {m: _Regressions(at, m, condensed) for m, condensed in zip(at.models, survivors, strict=True)}
    means = yield from at.means(partial(_blocks, {it.key: list(it.fits.items()) for it in models.values()}))
    offsets: dict[str, Estimate] = {}
    intercepts, slopes = {}, {}
    for model, it in models.items():
        (offsets[model],) = it.coefficients(means, _Basis())
        at_centre, slopes[model] = it.coefficients(means, it.line)
        intercepts[model] = at_centre - slopes[model] * it.line.centre
    means.metric("logistic_in_the_large", offsets, wald)
    means.metric("logistic_intercept", intercepts, wald)
    means.metric("logistic_slope", slopes, partial(wald, null=1.0))
    for row in means.rows["metrics"]:
        it = models[row["model"]]
        if "estimate" not in row:
            failed = it if it.line not in it.fits else models[row.get("reference") or row["model"]]
            row["note"] = f"not estimated: {failed.why}"
        elif left_out := means.people((it.key, "usable"))[0]:
            row["note"] = f"leaves out {left_out:,} people whose risk is 0 or 1"
    for model, it in models.items() if at.population.with_curves else ():
        means.include(it.curve(means), model=model)
    return means
