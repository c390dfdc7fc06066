"""Wolbers' C where censoring depends on covariates, as `competing_concordance` defines it otherwise.

The pair of a case i and someone j who outlasts her has the weight w_i w_j / (G(T_i- | x_i) G(T_i | x_j)). Its
last factor joins one person's time to the other's covariates. People are therefore taken in layers that share a
curve G, and each layer is paired with the cases by itself.

With strata alone a layer is a stratum, and the result is exact. With a formula, the layers of a stratum lie at
evenly spaced values of the log relative hazard of censoring, and each person is shared between the two around
hers, which interpolates her 1 / G.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import CENSORED, Floats, Ints, Mask
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, once, together
from riskspark.kernels.sums import ordering, total_by
from riskspark.statistics.censoring_model.outcomes import AtHorizonGivenCovariates, WeightedSurvivors
from riskspark.statistics.discrimination.competing_concordance import concordance_rows, pair_events
from riskspark.statistics.discrimination.placed import Placed, surplus_of_case, surplus_of_partner
from riskspark.statistics.discrimination.ranking import Ranking
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import SamplingDesign, VarianceSums

_LAYERS_PER_UNIT = 8
"""The layers in each unit of the log relative hazard of censoring."""


class _Layer(NamedTuple):
    """People who share one curve G, as the partners of the cases."""

    rows: Ints
    """Their positions among the sample's partners."""
    part: Floats
    """The part of each person that is in this layer."""
    people: Placed
    """They have that part of their sampling weights."""
    relative: float
    """The layer's relative hazard of censoring, r."""
    step: Ints
    """The last step of its G at each case's time."""
    per_stayer: Floats
    """1 / G at each case's time, or 0 where nobody of the layer is left."""
    is_below_cap: Mask
    """Whether that weight moves with the fit of G."""


@dataclass(frozen=True)
class StayerSums:
    """Sums over the pairs of a case and someone who outlasts her. The first axis is the count of `placed`."""

    of_cases: Floats
    """Each case's pairs, with the weights w_j / G(T_i | x_j)."""
    by_last_step: Floats
    by_last_step_times_r: Floats
    in_coefficients: Floats
    """These three are the arguments of `FittedCensoring.influence`, for the factors 1 / G(T_i | x_j)."""

    def __add__(self, other: "StayerSums") -> "StayerSums":
        return StayerSums(
            *(getattr(self, member.name) + getattr(other, member.name) for member in fields(self))
        )


@dataclass(frozen=True)
class _Pairing:
    """Pairs one model's cases, who have the weights w / G(T- | x), with those who outlast them."""

    survivors: WeightedSurvivors
    cases: Placed

    def _layers(self, sample: Sample) -> Iterator[_Layer]:
        """Yield the layers of a sample. A survivor outlasts every case, even one who is later than her exit."""
        model = self.survivors.model
        time = np.where(self.survivors.mask(sample), self.survivors.horizon_ticks + 1, sample.time)
        people = replace(Placed.of(self.cases.ranking, sample), time=time)
        position = np.log(model.relative_hazard(sample)) * _LAYERS_PER_UNIT
        strata = model.stratum(sample)
        in_time_order = ordering(time)
        for stratum in np.unique(strata):
            in_stratum = in_time_order[strata[in_time_order] == stratum]
            until = np.minimum(self.cases.time + 1, self.survivors.by_stratum[stratum])
            step = model.steps.last_before(np.full(len(until), stratum), until)
            positions = position[in_stratum]
            for node in np.union1d(np.floor(positions), np.ceil(positions)):
                is_near = np.abs(positions - node) < 1
                rows = in_stratum[is_near]
                part = 1 - np.abs(positions[is_near] - node)
                relative = float(np.exp(node / _LAYERS_PER_UNIT))
                is_outlasted = self.cases.time < time[rows[-1]]
                weights = model.weights_after(step[is_outlasted], np.array(relative))
                per_stayer, in_hazard = np.zeros((2, len(step)))
                per_stayer[is_outlasted] = weights.value
                in_hazard[is_outlasted] = weights.in_hazard
                layer_people = people[rows].weighted(sample.weight[rows] * part)
                yield _Layer(rows, part, layer_people, relative, step, per_stayer, in_hazard > 0)

    def sums(self, sample: Sample) -> StayerSums:
        """Add up the pairs in which a person of this sample outlasts a case."""
        model = self.survivors.model
        cases = self.cases
        terms = model.centred_terms(sample)
        of_cases = np.zeros((2, len(cases.time)))
        by_last_step, by_last_step_times_r = np.zeros((2, 2, len(model.steps)))
        in_coefficients = np.zeros((2, len(terms)))
        for layer in self._layers(sample):
            pairs = layer.people.after(cases) * layer.per_stayer
            of_cases += pairs
            case_weight = cases.weight * layer.is_below_cap
            by_step = np.stack([total_by(layer.step, count * case_weight, len(model.steps)) for count in pairs])
            by_last_step += by_step
            by_last_step_times_r += by_step * layer.relative
            if len(terms):
                # The derivative of 1 / G in the coefficients is r x / G times the baseline hazard so far.
                hazard = layer.relative * model.cox_hazard[layer.step]
                comparable, discordant = cases.weighted(case_weight * layer.per_stayer * hazard).before(
                    layer.people
                )
                weighted_terms = terms[:, layer.rows] * layer.people.weight
                in_coefficients += np.stack([comparable, comparable - discordant]) @ weighted_terms.T
        return StayerSums(of_cases, by_last_step, by_last_step_times_r, in_coefficients)

    def of_partners(self, sample: Sample) -> Floats:
        """Count each person's pairs with the cases whom she outlasts."""
        pairs = np.zeros((2, len(sample)))
        for layer in self._layers(sample):
            outlasted = self.cases.weighted(self.cases.weight * layer.per_stayer)
            pairs[:, layer.rows] += outlasted.before(layer.people) * layer.part
        return pairs


class PairedWithStayers(NamedTuple):
    """What the first pass finds for one model."""

    events: Placed
    """Those with an event by the horizon, with the weights w / G(T- | x)."""
    sums: StayerSums


def pair_with_stayers(outcomes: AtHorizonGivenCovariates) -> Computation[list[PairedWithStayers]]:
    """Pair each model's cases with those who outlast them, in one pass."""
    weight = outcomes.events.weight / outcomes.survivors.chance_of_being_known(outcomes.events)
    events = [
        Placed.of(Ranking.of(outcomes, model, ()), outcomes.events).weighted(weight)
        for model in outcomes.models
    ]
    pairings = [_Pairing(outcomes.survivors, of_model[outcomes.is_case]) for of_model in events]
    sums = yield from together(*(once(Total(pairing.sums)) for pairing in pairings))
    return list(map(PairedWithStayers, events, sums))


class _Concordance(NamedTuple):
    """One model's C, and what gives anyone's influence through G and through the cases whom she outlasts."""

    value: float
    pairs: float
    pairing: _Pairing
    through_weights: Floats
    """The coefficients of the censoring model's `influence_terms`."""

    def influence(self, sample: Sample) -> Floats:
        as_partner = surplus_of_partner(self.pairing.of_partners(sample), self.value) / self.pairs
        return as_partner + self.pairing.survivors.model.influence_terms(sample) @ self.through_weights


def _estimate(
    outcomes: AtHorizonGivenCovariates, paired: PairedWithStayers
) -> tuple[_Concordance | None, Floats]:
    """Return one model's C, or None if it has no pair, and the influence of each person with an event."""
    events = outcomes.events
    sums = paired.sums
    pairs = pair_events(paired.events, outcomes.is_case, sums.of_cases)
    if pairs is None:
        return None, np.zeros(len(events))

    fitted, followed_from = outcomes.censoring
    model = fitted.model
    stratum = model.stratum(events)
    step = model.steps.last_before(stratum, np.minimum(events.time, followed_from[stratum]))
    in_log_weight = paired.events.weight * pairs.slope
    is_below_cap = model.weights_after(step, model.relative_hazard(events)).in_hazard > 0
    in_hazard = in_log_weight * is_below_cap
    times_r = in_hazard * model.relative_hazard(events)
    of_stayers = partial(surplus_of_case, concordance=pairs.concordance)
    through_weights = fitted.influence(
        total_by(step, in_hazard, len(model.steps)) + of_stayers(sums.by_last_step) / pairs.total,
        total_by(step, times_r, len(model.steps)) + of_stayers(sums.by_last_step_times_r) / pairs.total,
        model.centred_terms(events) @ (times_r * model.cox_hazard[step])
        + of_stayers(sums.in_coefficients) / pairs.total,
    )
    pairing = _Pairing(outcomes.survivors, paired.events[outcomes.is_case])
    concordance = _Concordance(pairs.concordance, pairs.total, pairing, through_weights)
    return concordance, in_log_weight / events.weight + concordance.influence(events)


def _sum_influences(
    by_model: Sequence[_Concordance | None], horizon_ticks: int, design: SamplingDesign, sample: Sample
) -> VarianceSums:
    """Add up the influences on each model's C of those who have no event by the horizon."""
    others = sample[(sample.event == CENSORED) | (sample.time > horizon_ticks)]
    influences = [each.influence(others) if each else np.zeros(len(others)) for each in by_model]
    return design.variance_sums(others.weight, others.unit, np.column_stack(influences))


def competing_c_given_covariates(
    outcomes: AtHorizonGivenCovariates, paired: Sequence[PairedWithStayers]
) -> Computation[ResultRows]:
    """Estimate each model's C at the horizon, given the sums of the pass before."""
    by_model, of_events = zip(*(_estimate(outcomes, of_model) for of_model in paired), strict=True)
    sums = yield Total(partial(_sum_influences, by_model, outcomes.horizon.ticks, outcomes.population.design))
    return concordance_rows(outcomes, [each.value if each else None for each in by_model], of_events, sums)
