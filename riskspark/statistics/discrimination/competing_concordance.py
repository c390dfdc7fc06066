"""Wolbers' C: the concordance up to a horizon, in which someone with a competing event stays a non-case.

A case i, who is diagnosed at T_i by the horizon, is paired with each person j who outlasts her without an
event, or who has had a competing event by then. With sampling weights w, and G the chance of staying
uncensored, the pair's weight is

    w_i w_j / (G(T_i-) G(T_i))     if T_j > T_i,
    w_i w_j / (G(T_i-) G(T_j-))    if j has a competing event at T_j <= T_i.

C is the weighted share of the pairs in which the case has the higher risk, and a tie counts a half. Those who
count as followed to the horizon outlast every case. The method is that of Wolbers, Blanche, Koller, Witteman
and Gerds (Biostatistics 2014).

It takes the two passes that the AUC takes, and the AUC's ranking. The first counts each case's pairs, which
gives C. The second adds up the influence of each person: the derivative of C in her w, through her own pairs
and through G.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import CENSORED, Floats, Ints, Mask
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total
from riskspark.kernels.sums import accumulated, from_the_end, total_by
from riskspark.statistics.discrimination.concordance import NO_PAIRS
from riskspark.statistics.discrimination.placed import (
    Placed,
    pairs_by_place,
    surplus_of_case,
    surplus_of_partner,
)
from riskspark.statistics.discrimination.ranking import RankedSurvivors, Ranking
from riskspark.statistics.estimates import EstimateRows, as_estimates, variance_of_combination
from riskspark.statistics.inference import probability
from riskspark.statistics.outcomes import CASES_AND_NON_CASES, AtHorizon, Survivors
from riskspark.statistics.risk_sets import reciprocal
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import SamplingDesign, VarianceSums

COMPETING_C_INDEX = define_metric(
    MetricSpec(
        name="competing_c_index",
        label="Wolbers' C",
        definition=(
            "The chance that a case by the horizon has a higher risk than someone who is diagnosed later or "
            "never. A tie counts a half. It is weighted for censoring, and someone with a competing event "
            "stays a non-case."
        ),
        lowest=0.0,
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
    )
)

_STAGES = 3
"""At each event time a person can pass three stages: she is at risk, she has no event, and she stays on."""


def _stages_passed(event_times: Ints, sample: Sample) -> Ints:
    """Return the number of stages that each person passed, over all the event times."""
    times_reached = np.searchsorted(event_times, sample.time, side="right")
    leaves_at_event_time = np.append(-1, event_times)[times_reached] == sample.time
    stages_missed = np.where(sample.event == CENSORED, 1, 2)
    return _STAGES * times_reached - leaves_at_event_time * stages_missed


def _lost(survivors: Survivors, sample: Sample) -> Sample:
    """Return those who were censored by the horizon, and are not survivors."""
    return sample[(sample.event == CENSORED) & ~survivors.mask(sample)]


@dataclass(frozen=True)
class LostSums:
    """What those who were censored by the horizon add."""

    by_stages_passed: Floats
    """Their weight."""
    pairs: Floats
    """Each case's pairs with those who outlast her, as [model, count, case]."""

    def __add__(self, other: "LostSums") -> "LostSums":
        return LostSums(self.by_stages_passed + other.by_stages_passed, self.pairs + other.pairs)


def _sum_lost(survivors: Survivors, event_times: Ints, cases: Sequence[Placed], sample: Sample) -> LostSums:
    lost = _lost(survivors, sample)
    weight = total_by(_stages_passed(event_times, lost), lost.weight, _STAGES * len(event_times) + 1)
    pairs = [Placed.of(of_model.ranking, lost).after(of_model) for of_model in cases]
    return LostSums(weight, np.stack(pairs))


def pair_with_lost(outcomes: AtHorizon) -> Computation[LostSums]:
    """Pair the cases with those who are censored by the horizon. This needs no censoring weights."""
    diagnosed = outcomes.events[outcomes.is_case]
    cases = [Placed.of(Ranking.of(outcomes, model, age_cuts=()), diagnosed) for model in outcomes.models]
    return (yield Total(partial(_sum_lost, outcomes.survivors, np.unique(outcomes.events.time), cases)))


class _PairWeights:
    """The factors 1 / (n G) at each event time t_k, and each person's influence on them.

    Let Y_k be the weight at risk, R_k that without an event at t_k, W_k that followed beyond, and S the product
    of R_k / Y_k. As in `censoring_weights`,

        1 / (n G(t_k-)) = S(t_k-) / Y_k    and    1 / (n G(t_k)) = S(t_k) / W_k.
    """

    def __init__(self, weight_by_stages_passed: Floats) -> None:
        self._inverse = reciprocal(from_the_end(weight_by_stages_passed)[1:].reshape(-1, _STAGES))
        """It has 1/Y, 1/R and 1/W, as [event time, stage]."""
        per_at_risk, per_event_free, per_stayer = self._inverse.T
        survival = np.append(1.0, np.cumprod(per_at_risk * reciprocal(per_event_free)))
        self.of_event: Floats = survival[:-1] * per_at_risk
        self.of_stayer: Floats = survival[1:] * per_stayer

    def influence(self, through_events: Floats, through_stayers: Floats) -> Floats:
        """Return the influence on a sum of someone who passed 0, 1, ... stages.

        The arguments are the sum's derivatives in the logarithms of `of_event` and `of_stayer`.
        """
        through_survival = from_the_end(through_events + through_stayers) - through_events
        # These are the derivatives in log Y, log R and log W.
        by_stage = np.column_stack([-through_survival - through_events, through_survival, -through_stayers])
        return accumulated((by_stage * self._inverse).ravel())


class _Concordance(NamedTuple):
    """One model's C, and what gives the influence on it of anyone without an event by the horizon."""

    value: float
    cases: Placed
    """Each has the weight of her pair with someone who outlasts her, as a share of all pairs."""
    through_weights: Floats
    """The influence through G, by the number of stages passed."""
    of_survivor: Floats
    """The whole influence of a survivor, by her place."""

    def of_early_exits(self, people: Placed, stages_passed: Ints) -> Floats:
        """Return the influence of some people through G, and through the cases whom they outlast."""
        return surplus_of_partner(self.cases.before(people), self.value) + self.through_weights[stages_passed]


class Pairs(NamedTuple):
    """One model's pairs of both kinds."""

    total: float
    concordance: float
    slope: Floats
    """The derivative of C in the censoring weight of each person with an event."""


def pair_events(events: Placed, is_case: Mask, with_stayers: Floats) -> Pairs | None:
    """Add the cases' pairs with competing events to those `with_stayers`. Return None if there is no pair.

    `events` are the people with an event by the horizon, with their censoring weights.
    """
    cases = events[is_case]
    competing = events[~is_case]
    of_cases = with_stayers + competing.before(cases, or_tied=True)
    total, concordant = (of_cases @ cases.weight).tolist()
    if not total > 0:
        return None
    c = concordant / total
    surplus = np.empty(len(is_case))
    surplus[is_case] = surplus_of_case(of_cases, c)
    surplus[~is_case] = surplus_of_partner(cases.after(competing, or_tied=True), c)
    return Pairs(total, c, surplus / total)


def _estimate(
    outcomes: AtHorizon, survivors: RankedSurvivors, lost_pairs: Floats, weights: _PairWeights, stages: Ints
) -> tuple[_Concordance | None, Floats]:
    """Return one model's C, or None if it has no pair, and the influence of each person with an event."""
    is_case = outcomes.is_case
    events = Placed.of(survivors.ranking, outcomes.events)
    event_time = stages // _STAGES
    per_event = weights.of_event[event_time]
    weighted_events = events.weighted(events.weight * per_event)
    cases = weighted_events[is_case]

    per_stayer = weights.of_stayer[event_time[is_case]]
    with_survivors = pairs_by_place(survivors.ranking, survivors.weight)[:, cases.place]
    with_stayers = per_stayer * (with_survivors + lost_pairs + events.after(cases))
    pairs = pair_events(weighted_events, is_case, with_stayers)
    if pairs is None:
        return None, np.zeros(len(is_case))
    c = pairs.concordance

    times = len(weights.of_event)
    in_log_per_stayer = cases.weight * surplus_of_case(with_stayers, c) / pairs.total
    through_weights = weights.influence(
        through_events=total_by(event_time, weighted_events.weight * pairs.slope, times),
        through_stayers=total_by(event_time[is_case], in_log_per_stayer, times),
    )
    outlasted = cases.weighted(cases.weight * per_stayer / pairs.total)
    of_survivor = surplus_of_partner(outlasted.by_place(), c) + through_weights[-1]
    concordance = _Concordance(c, outlasted, through_weights, of_survivor)
    return concordance, per_event * pairs.slope + concordance.of_early_exits(events, stages)


@dataclass(frozen=True)
class _SumInfluences:
    """Adds up the influences on each model's C of those who have no event by the horizon."""

    survivors: Survivors
    event_times: Ints
    by_model: Sequence[_Concordance | None]
    design: SamplingDesign

    def __call__(self, sample: Sample) -> VarianceSums:
        survivors = self.survivors(sample)
        lost = _lost(self.survivors, sample)
        stages = _stages_passed(self.event_times, lost)
        of_survivors = np.zeros((len(self.by_model), len(survivors)))
        of_lost = np.zeros((len(self.by_model), len(lost)))
        for model, concordance in enumerate(self.by_model):
            if concordance:
                ranking = concordance.cases.ranking
                of_survivors[model] = concordance.of_survivor[ranking.places(survivors)]
                of_lost[model] = concordance.of_early_exits(Placed.of(ranking, lost), stages)
        sums = self.design.variance_sums(survivors.weight, survivors.unit, of_survivors.T)
        return sums + self.design.variance_sums(lost.weight, lost.unit, of_lost.T)


def competing_c_index(
    outcomes: AtHorizon, survivors: Sequence[RankedSurvivors], lost: LostSums
) -> Computation[ResultRows]:
    """Estimate each model's C at the horizon, given the sums of the pass before."""
    events = outcomes.events
    event_times = np.unique(events.time)
    stages = _stages_passed(event_times, events)
    weight_by_stages = lost.by_stages_passed + total_by(stages, events.weight, len(lost.by_stages_passed))
    weight_by_stages[-1] += survivors[0].weight.sum()
    weights = _PairWeights(weight_by_stages)

    by_model = []
    influences = []
    for ranked, lost_pairs in zip(survivors, lost.pairs, strict=True):
        concordance, of_events = _estimate(outcomes, ranked, lost_pairs, weights, stages)
        by_model.append(concordance)
        influences.append(of_events)
    sums = yield Total(_SumInfluences(outcomes.survivors, event_times, by_model, outcomes.population.design))
    return concordance_rows(outcomes, [each.value if each else None for each in by_model], influences, sums)


def concordance_rows(
    outcomes: AtHorizon, values: Sequence[float | None], of_events: Sequence[Floats], of_others: VarianceSums
) -> ResultRows:
    """Return the rows of each model's C, given the influences of those with an event and of the others."""
    events = outcomes.events
    design = outcomes.population.design
    sums = of_others + design.variance_sums(events.weight, events.unit, np.column_stack(of_events))
    estimates = as_estimates(np.array([math.nan if value is None else value for value in values]))
    rows = EstimateRows(partial(variance_of_combination, design.variance(sums)), outcomes.population.paired)
    by_model = dict(zip(outcomes.models, estimates, strict=True))
    rows.add_metric(COMPETING_C_INDEX, by_model, probability, NO_PAIRS)
    return rows
