"""The check that censoring does not depend on predicted risk, beyond what the weights allow for.

The first pass finds each model's tenths of risk. A later one compares each fifth's censorings with those that
the weights' model of censoring expects, as a log-rank test does, and works out how far the difference would
move the observed risk and the AUC. Both passes are shared with the rest of the validation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from riskspark.core.arrays import Floats, over
from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.core.horizons import Horizon
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Several, Total
from riskspark.statistics.analyses.cohort import ValidatedCohort
from riskspark.statistics.censoring_residuals import (
    HALVES,
    CensoringCurve,
    CensoringSums,
    DeclaredCurves,
    OneCurve,
    Tenths,
    censoring_sums,
    end_of_losses,
    life_table,
    weight_by_risk,
)
from riskspark.statistics.events import WHOLE_COHORT
from riskspark.statistics.samples import View
from riskspark.statistics.sampling import SamplingDesign

LEVEL = 0.02
"""The level of the tests of one model at one horizon, together, by Bonferroni's rule, which is conservative."""
SMALLEST_CHANGE_IN_AUC = 0.01
SMALLEST_CHANGE_IN_RISK = 0.03
"""This one is a share of the observed risk."""

CENSORING_DEPENDS_ON_RISK = define_check(
    CheckSpec(
        name="censoring_depends_on_risk",
        fires_when=(
            "In some fifth of a model's risks, censoring before a horizon differs from what the weights "
            "expect, given `censoring`. Each fifth is tested in each half of that time and in the whole, at a "
            f"joint level of {LEVEL:.0%}. Allowing for the differences must move the AUC of the tenths by "
            f"{SMALLEST_CHANGE_IN_AUC:g}, or the observed risk by {SMALLEST_CHANGE_IN_RISK:.0%} of itself. "
            "In a Fine-Gray fit, the groups are five of its linear predictor, or of one of its first 30 "
            "columns. Their log-rank tests must have p below 0.005 together, and weights by group must move "
            "by 0.03 the log hazard ratio between people two standard deviations apart. With a "
            "formula of `censoring`, such a fit fires it if one person moves a coefficient of that formula by "
            "3 standard errors, and by 0.05 per standard deviation of its term."
        ),
        puts_in_doubt=(
            "Every number that is weighted for censoring may be biased: the observed risk, the AUC, the Brier "
            "score, net benefit, and the coefficients of a Fine-Gray fit."
        ),
        remedy=(
            "Name what censoring depends on, as in `censoring: {strata: [site]}` or "
            "`censoring: {formula: entry_age}`. A category, such as sites that opened at different times, "
            "is safer under `strata` than in a formula."
        ),
    )
)

_NAMES_OF_FIFTHS = ("lowest", "second", "middle", "fourth", "highest")
_LARGEST_LOG_CORRECTION = 10.0


@dataclass(frozen=True)
class CensoringOutline:
    """What the check takes from the first pass."""

    models: Mapping[Horizon, Sequence[str]]
    """The models that are judged at each horizon."""
    tenths: Mapping[str, Tenths]
    curves: Mapping[Horizon, OneCurve]


def outline_censoring(models: Mapping[Horizon, Sequence[str]]) -> Computation[CensoringOutline]:
    """Find, in one pass, each model's tenths of risk and the curve of censoring up to each horizon."""
    names = list(dict.fromkeys(name for at_horizon in models.values() for name in at_horizon))
    weights, tables = yield Several(
        [
            Several([Total(partial(weight_by_risk, name)) for name in names]),
            Several([Total(partial(life_table, end_of_losses(horizon))) for horizon in models]),
        ]
    )
    tenths = {name: Tenths.of(name, weight) for name, weight in zip(names, weights, strict=True)}
    return CensoringOutline(models, tenths, dict(zip(models, map(OneCurve, tables), strict=True)))


def check_censoring(outline: CensoringOutline, cohort: ValidatedCohort) -> Computation[ResultRows]:
    """Warn, after one pass, of each model at the first horizon where the check fires for it."""
    results = ResultRows()
    design = cohort.design
    is_clustered = bool(cohort.job.sampling and cohort.job.sampling.cluster)
    curves = _curves_of_the_weights(outline, cohort)
    pairs = [(horizon, model) for horizon in curves for model in outline.models[horizon]]
    if not pairs:
        return results
    statistics = []
    for horizon, model in pairs:
        end = end_of_losses(horizon)
        statistics.append(Total(partial(censoring_sums, curves[horizon], end, outline.tenths[model], design)))
    totals = yield Several(statistics)

    warnings: dict[str, CheckWarning] = {}
    for (horizon, model), sums in zip(pairs, totals, strict=True):
        if model in warnings or not differs_between_fifths(sums, design, is_clustered):
            continue
        change = change_in_results(sums, end_of_losses(horizon))
        if change.matters:
            warnings[model] = _warning(model, horizon, sums, change, _advice(cohort, horizon))
    results.notes += warnings.values()
    return results


def _curves_of_the_weights(
    outline: CensoringOutline, cohort: ValidatedCohort
) -> Mapping[Horizon, CensoringCurve]:
    """Return the model of censoring that weights the whole cohort at each horizon that is checked."""
    declared = cohort.censoring_models.get(WHOLE_COHORT)
    if declared is None:
        return outline.curves
    view = View(cohort.design, [], cohort.first_horizon, models=[], censoring=declared.covariates)
    horizons = [horizon for horizon in outline.models if horizon in declared.at]
    return {horizon: DeclaredCurves(declared.at[horizon].fitted.model, view) for horizon in horizons}


def in_fifths(by_tenth: Floats) -> Floats:
    """Add the neighbouring tenths of sums that are [half, tenth]. Fifths make the more powerful test."""
    return by_tenth[:, ::2] + by_tenth[:, 1::2]


def differs_between_fifths(sums: CensoringSums, design: SamplingDesign, is_clustered: bool) -> bool:
    """Say whether any fifth's observed minus expected censoring, O - E, is beyond chance.

    Its variance is the larger of the sum of w² E, and of its variance under the sampling design. A cohort
    without weights has the number of censorings in place of the latter, which guards against small counts.
    The critical value is Student's in a sample of clusters.
    """

    def with_whole(by_half: Floats) -> Floats:
        by_fifth = in_fifths(by_half)
        return np.append(by_fifth, by_fifth.sum(axis=0))

    difference = with_whole(sums.observed - sums.expected)
    empirical = design.variance(sums.variance_sums) if sums.variance_sums else with_whole(sums.observed)
    variance = np.maximum(with_whole(sums.expected_squares), empirical)
    z = over(np.abs(difference), np.sqrt(variance))
    degrees_of_freedom = design.units - 1 if is_clustered else np.inf
    return bool(z.max() > stdtrit(degrees_of_freedom, 1 - LEVEL / (2 * len(z))))


class Change(NamedTuple):
    """How far two results would move if each tenth had its own curve of censoring."""

    auc: float
    relative_risk: float
    """The change in the observed risk, as a share of it."""

    @property
    def matters(self) -> bool:
        """Whether either is large enough to warn of."""
        return abs(self.auc) >= SMALLEST_CHANGE_IN_AUC or abs(self.relative_risk) >= SMALLEST_CHANGE_IN_RISK


def change_in_results(sums: CensoringSums, end: float) -> Change:
    """Estimate what the differences in censoring do to the observed risk, and to the AUC of the tenths.

    In each half of the time, a tenth's cumulative hazard of censoring exceeds the expected one by
    D = (O - E) / (the mean number at risk). A case is taken to be in the middle of her half, so her weight
    should be exp(D1 / 2) times as large in the first, and exp(D1 + D2 / 2) in the second. Correct weights add
    up to the size of each tenth, which gives its non-cases.
    """
    mean_at_risk = sums.years / (end / HALVES)
    excess = over(sums.observed - sums.expected, mean_at_risk)
    log_correction = np.minimum(np.cumsum(excess, axis=0) - excess / 2, _LARGEST_LOG_CORRECTION)
    corrected_cases = np.minimum((sums.cases * np.exp(log_correction)).sum(axis=0), sums.people)
    cases = sums.cases.sum(axis=0)
    if not (cases.any() and sums.non_cases.any()):
        return Change(0.0, 0.0)
    return Change(
        auc=_auc(corrected_cases, sums.people - corrected_cases) - _auc(cases, sums.non_cases),
        relative_risk=float(corrected_cases.sum() / cases.sum() - 1),
    )


def _auc(cases: Floats, non_cases: Floats) -> float:
    """Return the chance that a case is in a higher group than a non-case. A tie counts a half."""
    non_cases_below = np.cumsum(non_cases) - non_cases / 2
    return float(over(cases @ non_cases_below, np.asarray(cases.sum() * non_cases.sum())))


def _advice(cohort: ValidatedCohort, horizon: Horizon) -> str:
    """Return the mend, which depends on what the job has declared already."""
    keys = cohort.job.censoring
    if not keys:
        return "Name what censoring depends on, as in censoring: {strata: [site]} or {formula: entry_age}."
    if not keys.formula:
        return "`censoring` does not explain it: add the other columns that censoring depends on."

    declared = cohort.censoring_models.get(WHOLE_COHORT)
    if declared and horizon in declared.too_heavy_at:
        return "A few very large weights may be the cause: mend what few_stay_uncensored says first."
    categories = declared.covariates.formula.labels if declared else []
    not_in_strata = [name for name in categories if name not in keys.strata]
    strata = ", ".join([*keys.strata, *(not_in_strata or ["site"])])
    return (
        "The formula of `censoring` does not explain it. A formula takes the hazards of censoring to be "
        "proportional, and those of sites that opened at different times are not: give a category under "
        f"`strata`, as in censoring: {{strata: [{strata}]}}. Otherwise look for extreme values in the "
        "formula's columns, try spline() of a number, or add the other columns that censoring depends on."
    )


def _warning(model: str, horizon: Horizon, sums: CensoringSums, change: Change, advice: str) -> CheckWarning:
    template = (
        "Censoring before {horizon} years depends on predicted risk, and is heaviest in the {fifth} fifth. "
        "Allowing for that would move the AUC by about {auc:+.2f}, and the observed risk by about "
        "{risk:+.0%} of itself. The Brier score, net benefit and any other number that is weighted for "
        "censoring are in doubt too. {advice}"
    )
    ratio = over(in_fifths(sums.observed).sum(axis=0), in_fifths(sums.expected).sum(axis=0))
    return CENSORING_DEPENDS_ON_RISK.warning(
        template,
        model=model,
        advice=advice,
        horizon=str(horizon),
        fifth=_NAMES_OF_FIFTHS[int(np.argmax(ratio))],
        auc=round(change.auc, 2) + 0.0,
        risk=round(change.relative_risk, 2) + 0.0,
    )
