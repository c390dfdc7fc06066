"""The Aalen-Johansen risk at a horizon against the mean predicted risk. Pfeiffer & Gail 6.3.1 and 6.3.3.

The estimator and its formula are `survival_curves.aalen_johansen`. An event at the horizon itself counts.
With the job key `censoring`, the weighted mean of `censoring_model.risks` takes its place.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskspark.core.arrays import CAUSES, COMPETING, DISEASE
from riskspark.core.horizons import Horizon
from riskspark.core.limits import Limits
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, together
from riskspark.statistics.batch import Batch
from riskspark.statistics.calibration.group_tests import BY_SCORE_TEST, Hypothesis, p_value_from_variances
from riskspark.statistics.calibration.incidence import NO_RISK, Incidence, incidence
from riskspark.statistics.censoring_model.model import PopulationCensoring
from riskspark.statistics.censoring_model.risks import reweighted
from riskspark.statistics.estimates import as_point
from riskspark.statistics.events import WHOLE_COHORT, GroupName
from riskspark.statistics.groups import ByColumn, Grouping
from riskspark.statistics.horizon_cuts import FollowedFrom
from riskspark.statistics.inference import NO_VARIANCE, TOO_LATE, chi_square
from riskspark.statistics.outcomes import CASES_AND_NON_CASES
from riskspark.statistics.population import Population
from riskspark.statistics.samples import Sample, View, in_groups, viewed
from riskspark.statistics.sampling import SamplingDesign

_RISK_ROUNDING = 1e-12
_RATIO_COLUMNS = {"estimate": "oe", "lower": "oe_lower", "upper": "oe_upper", "note": "note"}
"""The columns of a ratio in `metrics`, and their names in `calibration`."""

OBSERVED_RISK = define_metric(
    MetricSpec(
        name="observed_risk",
        label="observed risk",
        definition=(
            "The Aalen-Johansen estimate of the absolute risk of the disease by the horizon. With `censoring`, "
            "it is the share of cases, each weighted by one over her chance of staying uncensored."
        ),
        lowest=0.0,
        highest=1.0,
        scale="log",
        reveals=CASES_AND_NON_CASES,
        as_percentage=True,
    )
)
PREDICTED_RISK = define_metric(
    MetricSpec(
        name="predicted_risk",
        label="mean predicted risk",
        definition="The mean of the model's absolute risks over the horizon.",
        lowest=0.0,
        highest=1.0,
        scale="log",
        reveals="the people",
        as_percentage=True,
    )
)
OBSERVED_TO_PREDICTED = define_metric(
    MetricSpec(
        name="observed_to_predicted",
        label="observed to predicted risk",
        definition="The observed risk divided by the mean predicted risk.",
        lowest=0.0,
        scale="log",
        reveals=CASES_AND_NON_CASES,
    )
)
POISSON_CHI_SQUARE = define_metric(
    MetricSpec(
        name="poisson_chi_square",
        label="Poisson chi-square",
        definition="The sum over the groups of (O - E)^2 / E, each term divided by its design effect.",
        lowest=0.0,
        reveals=CASES_AND_NON_CASES,
    )
)
BINOMIAL_CHI_SQUARE = define_metric(
    MetricSpec(
        name="binomial_chi_square",
        label="binomial chi-square",
        definition=(
            "The sum over the groups of (O - E)^2 / V, where V is the sum of r (1 - r) over the group's "
            "risks r. Each term is divided by its design effect."
        ),
        lowest=0.0,
        reveals=CASES_AND_NON_CASES,
    )
)
HOSMER_LEMESHOW = define_metric(
    MetricSpec(
        name="hosmer_lemeshow",
        label="Hosmer-Lemeshow",
        definition="The sum over the groups of (O - E)^2 / (E (1 - E / n)), each divided by its design effect.",
        lowest=0.0,
        reveals=CASES_AND_NON_CASES,
    )
)
CALIBRATION_BY_DECILE = define_metric(
    MetricSpec(
        name="calibration_by_decile",
        label="calibration by decile",
        definition=(
            "The observed risk (y) against the mean predicted risk (x) in each decile of predicted risk."
        ),
        table="curves",
        lowest=0.0,
        highest=1.0,
        scale="log",
        reveals=f"{CASES_AND_NON_CASES} in the decile",
    )
)

_VARIANCE_PER_PERSON: dict[MetricSpec, Callable[[Incidence], float]] = {
    POISSON_CHI_SQUARE: lambda group: group.predicted,  # equation 6.6
    BINOMIAL_CHI_SQUARE: lambda group: group.bernoulli_variance,  # equation 6.7
    HOSMER_LEMESHOW: lambda group: group.predicted * (1 - group.predicted),  # equation 6.8
}


def _goodness_of_fit(spec: MetricSpec, groups: Sequence[Incidence], usual_design_effect: float) -> Row:
    """Return the test of sum n (observed - predicted)^2 / (v D) over the groups, each a degree of freedom.

    v is the test's variance of one person's outcome. Under censoring or sampling, the observed risk varies
    more than a proportion of n people does, and the group's design effect D says how many times more. A group
    that cannot show its own takes `usual_design_effect`.
    """
    groups = [group for group in groups if group.is_known]
    if not groups:
        return {"note": TOO_LATE}
    gap = np.array([group.observed - group.predicted for group in groups])
    variance = np.array([_VARIANCE_PER_PERSON[spec](group) for group in groups])
    effective_size = np.array(
        [group.weight / (group.design_effect() or usual_design_effect) for group in groups]
    )
    can_vary = variance > NO_RISK
    if np.any(np.abs(gap[~can_vary]) > _RISK_ROUNDING):
        return {"p_value": 0.0, "note": "infinite: a group has outcomes that the model gives no chance"}
    if np.isnan(effective_size).any():
        return {"note": NO_VARIANCE}
    statistic = np.sum((effective_size * gap**2)[can_vary] / variance[can_vary])
    return chi_square(float(statistic), int(can_vary.sum()))


def _p_value_of_small_groups(groups: Sequence[Incidence], whole: Incidence) -> float | None:
    """Return the p-value of the score test of `group_tests`, or None where the three tests are sound."""
    groups = [group for group in groups if group.is_known and group.predicted > NO_RISK]
    if len(groups) < 2 or not whole.is_known:
        return None
    observed = np.array([group.weight * group.observed for group in groups])
    expected = np.array([group.weight * group.predicted for group in groups])
    null = Hypothesis.of(observed, expected, expected > 0, common_ratio=False)
    variances = np.array([group.variance_of_excess() for group in groups])
    return p_value_from_variances(null, variances, whole.variance_of_excess())


def _test_rows(term: str, groups: Sequence[Incidence], whole: Incidence, design: SamplingDesign) -> ResultRows:
    """Return the three tests of fit over these groups, which together are `whole`."""
    usual_design_effect = whole.design_effect() or (math.nan if design.weighted else 1.0)
    p_value = _p_value_of_small_groups(groups, whole)
    rows = ResultRows()
    for spec in _VARIANCE_PER_PERSON:
        test = _goodness_of_fit(spec, groups, usual_design_effect)
        if p_value is not None and "estimate" in test:
            test |= {"p_value": p_value, "note": BY_SCORE_TEST}
        rows.add("metrics", metric=spec.name, term=term, **test, **whole.counts)
    return rows


def _risk_rows(group: Incidence) -> ResultRows:
    """Return a group's observed risk, its mean predicted risk, and their ratio."""
    rows = ResultRows()
    rows.add("metrics", metric=OBSERVED_RISK.name, **group.observed_risk(), **group.counts)
    rows.add("metrics", metric=PREDICTED_RISK.name, **group.predicted_risk(), cells=(group.people,))
    rows.add("metrics", metric=OBSERVED_TO_PREDICTED.name, **group.ratio(), **group.counts)
    return rows


def horizon_calibration(
    population: Population, horizon: Horizon, deciles: Mapping[str, Grouping]
) -> Computation[ResultRows]:
    """Set the observed risk against each model's, in a population and in its part of each decile.

    `deciles` has each model's deciles of the whole cohort. Only the whole cohort gets rows for each decile.
    """

    design = population.design
    followed_from = population.followed_from(horizon)

    def measure(grouping: Grouping | None, models: Sequence[str]) -> Computation[list[dict[Any, Incidence]]]:
        causes = {(model, horizon): DISEASE for model in models}

        def in_group(_: int, events: Sample) -> Computation[dict[Any, Incidence]]:
            return incidence(events, design, horizon, causes, population.limits, followed_from)

        events = population.events
        groups = in_groups(grouping, events, in_group) if grouping else together(in_group(0, events))
        return reweighted(groups, population.censoring, grouping, horizon, causes, design)

    def by_decile(model: str) -> Computation[list[Incidence]]:
        groups = yield from measure(deciles[model], [model])
        return [group[model, horizon] for group in groups]

    (overall,), groups_by_model = yield from together(
        measure(None, list(deciles)), together(*map(by_decile, deciles))
    )
    rows = ResultRows()
    decile_rows = ResultRows()
    for (model, grouping), groups in zip(deciles.items(), groups_by_model, strict=True):
        whole = overall[model, horizon]
        rows.include(_risk_rows(whole), model=model)
        rows.include(_test_rows("overall", [whole], whole, population.design), model=model)
        rows.include(_test_rows("decile", groups, whole, population.design), model=model)
        for label, group in zip(grouping.labels, groups, strict=True):
            if group.people and population.is_whole_cohort:
                decile_rows.include(_risk_rows(group), model=model, grouping=grouping.name, group=label)
            if group.people and population.with_curves:
                point = {"x": group.predicted, **as_point(group.observed_risk())}
                rows.add("curves", model=model, curve=CALIBRATION_BY_DECILE.name, **point, **group.counts)
    return rows.include(decile_rows)


class _BothCausesView(View):
    """Gives one model's risk of each cause over the first horizon, by the cause's event code."""

    def values(self, batch: Batch) -> dict[Any, NDArray[Any]]:
        disease, competing = batch.predictions[self.models[0]].risks
        return {DISEASE: disease, COMPETING: competing}


def _observed_and_expected(group: Incidence) -> Row:
    """Return a group's columns of the table `calibration`."""
    row: Row = {
        "n": group.people,
        "person_years": group.person_years,
        "observed": group.weight * group.observed if group.people else 0.0,
        "expected": group.weight * group.predicted,
    }
    expects_no_case = group.is_known and group.predicted == 0
    if group.people and not expects_no_case:
        ratio = group.ratio()
        row |= {renamed: ratio[column] for column, renamed in _RATIO_COLUMNS.items() if column in ratio}
    return row | group.counts


class CensoringByPopulation(NamedTuple):
    """Who counts as followed to each horizon in each population, and its G(t | x) if the job has that key."""

    followed_from: Mapping[GroupName, FollowedFrom]
    models: Mapping[GroupName, PopulationCensoring]


def aalen_johansen_method(
    model: str,
    horizon: Horizon,
    groupings: Sequence[Grouping],
    events: Sequence[Batch],
    design: SamplingDesign,
    limits: Limits,
    censoring: CensoringByPopulation,
) -> Computation[ResultRows]:
    """Give O/E from risks alone: O is n times the Aalen-Johansen risk, and E the sum of the predicted risks.

    A cause that the model does not predict gets no rows.
    """
    of_cohort = censoring.models.get(WHOLE_COHORT)
    view = _BothCausesView(
        design, groupings, horizon, [model], censoring=of_cohort.covariates if of_cohort else None
    )
    all_events = view.of_all(events)
    causes = {DISEASE: DISEASE, COMPETING: COMPETING}

    def unadjusted(population: GroupName, group_events: Sample) -> Computation[dict[Any, Incidence]]:
        followed_from = censoring.followed_from[population][horizon]
        return incidence(group_events, design, horizon, causes, limits, followed_from)

    def in_subgroup(grouping: Grouping, group: int, group_events: Sample) -> Computation[dict[Any, Incidence]]:
        name = (grouping.name, grouping.labels[group])
        alone = together(unadjusted(name, group_events))
        (by_cause,) = yield from reweighted(alone, censoring.models.get(name), None, horizon, causes, design)
        return by_cause

    def measure(grouping: Grouping) -> Computation[list[dict[Any, Incidence]]]:
        """A subgroup is a population of its own. The groups of predicted risk are weighted as the cohort is."""
        if isinstance(grouping, ByColumn):
            return in_groups(grouping, all_events, partial(in_subgroup, grouping))
        groups = in_groups(grouping, all_events, lambda _, its_events: unadjusted(WHOLE_COHORT, its_events))
        return reweighted(groups, of_cohort, grouping, horizon, causes, design)

    computations = map(measure, groupings)
    results = yield from viewed(view, together(*computations), limits.chunk_rows)

    rows = ResultRows()
    for grouping, by_group in zip(groupings, results, strict=True):
        for event_code, cause in enumerate(CAUSES, start=DISEASE):
            groups = [by_cause[event_code] for by_cause in by_group]
            if any(math.isnan(group.predicted) for group in groups):
                continue
            for number, group in enumerate(groups):
                rows.add(
                    "calibration", cause=cause, **grouping.columns(number), **_observed_and_expected(group)
                )
    return ResultRows().include(rows, method="aalen_johansen", horizon=str(horizon))
