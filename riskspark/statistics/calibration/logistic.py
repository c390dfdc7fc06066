"""Logistic regression of the outcome at a horizon on the logit of predicted risk.

With x = logit(risk), three regressions maximise the likelihood that is weighted for censoring:

    logit P(case) = a + x                calibration in the large;
    logit P(case) = a + b x              Cox's intercept and slope (Pfeiffer & Gail, equation 6.4);
    logit P(case) = a + spline(x)        the smooth calibration curve, from a natural cubic spline.

They leave out risks of exactly 0 or 1. One pass condenses everyone's x, and the driver fits to that. A second
pass takes the means of the scores, from which the sandwich standard errors follow.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from riskspark.core.arrays import Floats, Mask
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, Total, once, together
from riskspark.formulas.factors import natural_spline
from riskspark.kernels.nodes import LEAST_VARIANCE, STEEPEST, Condensed
from riskspark.kernels.sums import Tally
from riskspark.statistics.calibration.curve_distance import (
    BY_CHANCE,
    SmoothCurve,
    bin_risks,
    distance_from_diagonal,
)
from riskspark.statistics.estimates import EstimateArray, as_point
from riskspark.statistics.inference import NEEDS_BOTH, normal, wald
from riskspark.statistics.outcomes import CASES_AND_NON_CASES, AtHorizon, Block, Blocks, Means, Survivors
from riskspark.statistics.regression.logistic import logistic_likelihood
from riskspark.statistics.regression.newton import Fit, Likelihood, case_term, maximise_at_hand
from riskspark.statistics.samples import RiskKey, Sample

CURVE_POINTS = 30
_CURVE_QUANTILES = (0.01, 0.99)
"""The smooth curve runs between these quantiles of the predicted risk."""
_KNOT_QUANTILES = {200: (0.05, 0.35, 0.65, 0.95), 50: (0.1, 0.5, 0.9)}
"""With at least so many cases and so many non-cases, the spline has its knots near these quantiles."""
_FEWEST_KNOTS = 3
_SAME_RISK = "everyone has the same risk"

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
    """Return the logit of each risk, or 0 where it is infinite, and whether it is finite."""
    is_usable = (risk > 0) & (risk < 1)
    return logit(np.where(is_usable, risk, 0.5)), is_usable


def _condense(risk: Floats, weight: Floats) -> Condensed:
    x, is_usable = _logits(risk)
    return Condensed.of(x[is_usable], weight[is_usable])


def _condense_sample(survivors: Survivors, risk_key: RiskKey, sample: Sample) -> Condensed:
    sample = survivors(sample)
    return _condense(sample.values[risk_key], sample.weight)


def condense_survivors(outcomes: AtHorizon) -> Computation[list[Condensed]]:
    """Condense the survivors' logits by each model. This needs no censoring weights, and shares their pass."""
    risk_keys = [(model, outcomes.horizon) for model in outcomes.models]
    return together(*(once(Total(partial(_condense_sample, outcomes.survivors, key))) for key in risk_keys))


@dataclass(frozen=True)
class _Terms:
    """The terms of one regression: 1, x - centre, and the spline's. Without a centre, x is an offset."""

    centre: float | None = None
    knots: tuple[float, ...] = ()
    """They lie on the edges of the condensed bins, so that the spline is a polynomial within each bin."""

    @property
    def size(self) -> int:
        return len(self.columns(np.zeros(1)))

    @property
    def description(self) -> str:
        if self.knots:
            return (
                f"a logistic regression on a natural cubic spline of logit(risk), with {len(self.knots)} knots"
            )
        return "the observed risk itself" if self.centre is None else "a logistic regression on logit(risk)"

    def columns(self, x: Floats) -> list[Floats]:
        columns = [np.ones(len(x))]
        if self.centre is not None:
            columns.append(x - self.centre)
        if self.knots:
            columns += natural_spline(x, list(self.knots))
        return columns

    def offset(self, x: Floats) -> Floats:
        return x if self.centre is None else np.zeros(len(x))

    def linear_predictor(self, x: Floats, columns: list[Floats], beta: Floats) -> Floats:
        products = (coefficient * column for coefficient, column in zip(beta, columns, strict=True))
        return sum(products, self.offset(x))


_IN_THE_LARGE = _Terms()


def _fit(terms: _Terms, everyone: Condensed, cases: Condensed) -> Fit | None:
    """Return the fit, or None if it has no finite solution: risk separates the cases from the rest, or nearly.

    The log likelihood is the sum over the cases of v eta, less the sum over everyone of v log(1 + exp(eta)),
    for the linear predictor eta and the censoring weights v.
    """
    x, weight = everyone.points()
    columns = terms.columns(x)
    design = np.array(columns)
    case_x, case_weight = cases.points()
    sums_over_cases = np.array(terms.columns(case_x)) @ case_weight
    no_case = np.zeros(len(x), dtype=bool)

    def evaluate(beta: Floats) -> Likelihood:
        over_everyone = logistic_likelihood(beta, design, no_case, weight, terms.offset(x))
        likelihood = over_everyone + case_term(beta, sums_over_cases)
        # The condensed points give exact sums only up to a certain slope, so the solver must stay below it.
        slopes = np.diff(terms.linear_predictor(x, columns, beta)) / np.diff(x)
        if np.abs(slopes).max() > STEEPEST:
            return replace(likelihood, value=-math.inf)
        return likelihood

    start = np.zeros(len(columns))
    start[0] = logit(case_weight.sum() / weight.sum()) - weight @ terms.offset(x) / weight.sum()
    fit = maximise_at_hand(evaluate, start)
    return None if fit.diverging.any() or fit.collinear.any() else fit


def _spline_knots(outcomes: AtHorizon, everyone: Condensed) -> tuple[float, ...]:
    """Return the knots of the smooth curve. Without any, it is the line."""
    if not outcomes.population.with_curves:
        return ()
    known_non_cases = outcomes.weights.survivors + len(outcomes.events) - outcomes.case_count
    rarer_outcome = min(outcomes.case_count, known_non_cases)
    for fewest, quantiles in _KNOT_QUANTILES.items():
        if rarer_outcome >= fewest:
            knots = np.unique(everyone.edges(np.array(quantiles))).tolist()
            return tuple(knots) if len(knots) >= _FEWEST_KNOTS else ()
    return ()


class _Regressions:
    """One model's three regressions. `fits` has those that could be fitted."""

    def __init__(self, outcomes: AtHorizon, model: str, survivors: Condensed) -> None:
        risks = outcomes.event_risks(model)
        weights = outcomes.weights.of_events
        is_case = outcomes.is_case
        cases = _condense(risks[is_case], weights[is_case])
        with_competing_event = _condense(risks[~is_case], weights[~is_case])
        non_cases = with_competing_event + survivors.scaled(outcomes.weights.per_survivor)

        self._model = model
        self._everyone = cases + non_cases
        self.fits: dict[_Terms, Fit] = {}
        self.centre = 0.0
        self.line = self._smooth = _Terms(self.centre)
        self.why_missing = f"{NEEDS_BOTH} with risks between 0 and 1"
        """The reason to give if a coefficient is missing."""
        if len(cases.moments.keys) and len(non_cases.moments.keys):
            self._fit_all(outcomes, cases)

    def _fit_all(self, outcomes: AtHorizon, cases: Condensed) -> None:
        x, weight = self._everyone.points()
        self.centre = float(weight @ x / weight.sum())
        variance = weight @ (x - self.centre) ** 2 / weight.sum()
        self._try_fit(_IN_THE_LARGE, cases)
        if not variance > LEAST_VARIANCE:
            self.why_missing = _SAME_RISK
            return
        self.why_missing = "the risks separate the cases from the rest, or vary too little"
        self.line = _Terms(self.centre)
        self._try_fit(self.line, cases)
        spline = _Terms(self.centre, _spline_knots(outcomes, self._everyone))
        if spline.knots:
            self._try_fit(spline, cases)
        self._smooth = spline if spline in self.fits else self.line

    def _try_fit(self, terms: _Terms, cases: Condensed) -> None:
        fit = _fit(terms, self._everyone, cases)
        if fit is not None:
            self.fits[terms] = fit

    def coefficients(self, means: Means, terms: _Terms) -> EstimateArray:
        """Return a regression's coefficients, which are NaN if it could not be fitted.

        They solve "mean score = 0", so their gradient is the inverse information times that of the mean score.
        """
        if terms not in self.fits:
            return np.array([means.cases.with_value(math.nan)] * terms.size)
        fit = self.fits[terms]
        mean_scores = np.concatenate([means[self._model, terms, term] for term in range(terms.size)])
        newton_steps = fit.covariance @ mean_scores
        pairs = zip(newton_steps, fit.estimate.tolist(), strict=True)
        return np.array([step.with_value(coefficient) for step, coefficient in pairs])

    def distances(self, means: Means, risk_bins: Tally) -> ResultRows:
        """Return the ICI, E50 and E90. If everyone has the same risk, the curve is a single point."""
        terms = _IN_THE_LARGE if self.why_missing == _SAME_RISK else self._smooth
        if terms not in self.fits:
            rows = ResultRows()
            for spec in BY_CHANCE:
                rows.add("metrics", metric=spec.name, note=f"not estimated: {self.why_missing}")
            return rows
        beta = self.fits[terms].estimate
        curve = SmoothCurve(
            smoother=terms.description,
            observed_logit=lambda x: terms.linear_predictor(x, terms.columns(x), beta),
            terms=terms.columns,
            covariance=means.covariance(self.coefficients(means, terms)),
        )
        return distance_from_diagonal(curve, risk_bins)

    def smooth_curve(self, means: Means) -> ResultRows:
        """Return the smooth calibration curve. Its band is normal on the logit scale."""
        rows = ResultRows()
        if self._smooth not in self.fits:
            return rows
        lowest, highest = self._everyone.edges(np.array(_CURVE_QUANTILES))
        if highest <= lowest:
            return rows
        x = np.linspace(lowest, highest, CURVE_POINTS)
        observed_logits = np.column_stack(self._smooth.columns(x)) @ self.coefficients(means, self._smooth)
        for predicted, observed_logit in zip(expit(x).tolist(), observed_logits, strict=True):
            on_logit_scale = as_point(means.with_interval(observed_logit, normal))
            point = {
                column: None if value is None else expit(value) for column, value in on_logit_scale.items()
            }
            rows.add("curves", curve=SMOOTH_CALIBRATION.name, x=predicted, **point)
        return rows


def _score_blocks(
    fits_by_model: Mapping[str, Mapping[_Terms, Fit]], horizon: Horizon, sample: Sample, is_case: Mask
) -> Blocks:
    """Return whether each person's risk is usable, and her score for each term: its value times Y - fitted."""
    blocks: dict[Any, Block] = {}
    for model, fits in fits_by_model.items():
        x, is_usable = _logits(sample.values[model, horizon])
        blocks[model, "usable"] = Block(index=is_usable, size=2)
        for terms, fit in fits.items():
            columns = terms.columns(x)
            residual = (is_case - expit(terms.linear_predictor(x, columns, fit.estimate))) * is_usable
            for term, column in enumerate(columns):
                blocks[model, terms, term] = Block(column * residual)
    return blocks


def _explain(row: Row, by_model: Mapping[str, _Regressions], means: Means) -> None:
    """Say in the row's note why it has no estimate, or how many people its regression leaves out."""
    model = row["model"]
    if "estimate" not in row:
        # A difference is missing also where only the reference model has no fit.
        has_line = by_model[model].line in by_model[model].fits
        without_fit = (row.get("reference") or model) if has_line else model
        row["note"] = f"not estimated: {by_model[without_fit].why_missing}"
        return
    left_out, _ = means.people((model, "usable"))
    if left_out:
        template = "leaves out {people:,} people whose risk is 0 or 1"
        row["note"] = Note("risks_of_0_or_1", template, people=PeopleCount(int(left_out)))


def logistic_calibration(outcomes: AtHorizon, survivors_by_model: list[Condensed]) -> Computation[ResultRows]:
    """Estimate each model's intercepts and slope, with Wald tests of 0 and 1, its smooth curve and its ICI."""
    by_model = {}
    for model, survivors in zip(outcomes.models, survivors_by_model, strict=True):
        by_model[model] = _Regressions(outcomes, model, survivors)
    fits = {model: regressions.fits for model, regressions in by_model.items()}
    with_curves = outcomes.models if outcomes.population.with_curves else []
    means, risk_bins = yield from together(
        outcomes.means(partial(_score_blocks, fits, outcomes.horizon)),
        together(*(once(Total(partial(bin_risks, (model, outcomes.horizon)))) for model in with_curves)),
    )

    in_the_large = {}
    intercepts = {}
    slopes = {}
    for model, regressions in by_model.items():
        (in_the_large[model],) = regressions.coefficients(means, _IN_THE_LARGE)
        at_centre, slopes[model] = regressions.coefficients(means, regressions.line)
        intercepts[model] = at_centre - slopes[model] * regressions.centre
    means.add_metric(LOGISTIC_IN_THE_LARGE, in_the_large, wald)
    means.add_metric(LOGISTIC_INTERCEPT, intercepts, wald)
    means.add_metric(LOGISTIC_SLOPE, slopes, partial(wald, null=1.0))
    for row in means.rows["metrics"]:
        _explain(row, by_model, means)

    for model, bins in zip(with_curves, risk_bins, strict=True):
        regressions = by_model[model]
        means.include(regressions.smooth_curve(means), regressions.distances(means, bins), model=model)
    return means
