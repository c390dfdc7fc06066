"""Where everyone's risk lies among the risks of the cases, at a horizon.

The cases' distinct risks are sent to the executors in order, and each person gets a place: 2k + 1 if her risk
equals the k-th of them, counted from 0, and 2k if it lies just below that one. The places fix the order of
every pair of a case and another person, so nothing is binned or sampled.

People are compared only within a stratum: a band of entry age, where there are bands, and a fold, where the
model is cross-validated. A fold with many cases leaves few to the fit that scores it, and so gets low risks.
Pairs from different folds would therefore rank the cases too low.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import TIE, Floats, Ints, over
from riskspark.core.metrics import MetricSpec
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, together
from riskspark.kernels.pairs import positions
from riskspark.kernels.sums import accumulated, ordering, total_by
from riskspark.statistics.discrimination.mean_curves import MeanCurve
from riskspark.statistics.outcomes import NON_CASE, AtHorizon, Survivors
from riskspark.statistics.samples import RiskKey, Sample

CURVE_STEPS = 100
"""A curve with more than twice this many corners is thinned to this many steps."""
_JUST_SHORT = 1e-11
"""The thinned curve's steps fall short by this much, so that rounding cannot change which corner is taken."""
_SAME_POINT = 1e-13
"""Corners that are this close differ only by rounding."""


def entry_age_band(age_cuts: Sequence[float], sample: Sample) -> Ints:
    """Return each person's band of entry age. Bands are closed on the left."""
    return np.searchsorted(age_cuts, sample.entry_age + TIE, side="right")


@dataclass(frozen=True)
class Ranking:
    """Places people among one model's risks of the cases, within strata.

    The strata are in order of band and then of fold, and each one's places follow those of the one before.
    Without `age_cuts` there is one band.
    """

    risk_key: RiskKey
    age_cuts: Sequence[float]
    case_risks: list[Floats]
    """The distinct risks of each stratum's cases, in increasing order."""
    folds: int = 1
    """The strata in each band. The last also takes any later folds, in which there is no case."""

    @classmethod
    def of(cls, outcomes: AtHorizon, model: str, age_cuts: Sequence[float]) -> "Ranking":
        """Return the ranking among a population's cases."""
        cases = outcomes.events[outcomes.is_case]
        fold = cases.fold(model)
        folds = 1 if fold is None else int(fold.max(initial=0)) + 2
        ranking = cls((model, outcomes.horizon), age_cuts, [], folds)
        risks = cases.values[ranking.risk_key]
        case_risks = [np.unique(risks[rows]) for rows in ranking._rows_by_stratum(cases)]
        return replace(ranking, case_risks=case_risks)

    @cached_property
    def stratum_starts(self) -> Ints:
        """Each stratum's first place, and then the number of places."""
        places_by_stratum = [2 * len(risks) + 1 for risks in self.case_risks]
        return np.cumsum([0, *places_by_stratum])

    @property
    def size(self) -> int:
        """The number of places."""
        return int(self.stratum_starts[-1])

    def _rows_by_stratum(self, sample: Sample) -> list[Ints]:
        model, _ = self.risk_key
        stratum = entry_age_band(self.age_cuts, sample) * self.folds
        fold = sample.fold(model)
        if fold is not None:
            stratum += np.minimum(fold, self.folds - 1)
        people = np.bincount(stratum, minlength=(len(self.age_cuts) + 1) * self.folds)
        return np.split(ordering(stratum), np.cumsum(people)[:-1])

    def places(self, sample: Sample) -> Ints:
        """Return each person's place."""
        risk = sample.values[self.risk_key]
        if len(self.case_risks) == 1:
            return positions(self.case_risks[0], risk)
        places = np.empty(len(sample), dtype=np.int64)
        for stratum, rows in enumerate(self._rows_by_stratum(sample)):
            if len(rows):
                places[rows] = self.stratum_starts[stratum] + positions(self.case_risks[stratum], risk[rows])
        return places

    def by_stratum(self, amounts: Floats) -> Floats:
        """Return each stratum's total of the amounts at its places."""
        return np.add.reduceat(amounts, self.stratum_starts[:-1])

    def at_places(self, by_stratum: Floats) -> Floats:
        """Return, for each place, the value of its stratum."""
        return np.repeat(by_stratum, np.diff(self.stratum_starts))

    def in_stratum(self, amounts: Floats) -> Floats:
        """Return, for each place, its stratum's total of the amounts."""
        return self.at_places(self.by_stratum(amounts))

    def below(self, amounts: Floats) -> Floats:
        """Return, for each place, the amount below it in its stratum, plus half of its own."""
        strata = np.split(amounts, self.stratum_starts[1:-1])
        return np.concatenate([np.cumsum(in_stratum) for in_stratum in strata]) - amounts / 2


class RankedSurvivors(NamedTuple):
    """The survivors at each place of a ranking."""

    ranking: Ranking
    weight: Floats
    people: Floats


def _count_by_place(ranking: Ranking, survivors: Survivors, sample: Sample) -> Floats:
    """Return the sampling weight and the number of the sample's survivors at each place."""
    sample = survivors(sample)
    places = ranking.places(sample)
    return np.stack([total_by(places, sample.weight, ranking.size), total_by(places, None, ranking.size)])


def count_survivors(outcomes: AtHorizon, age_cuts: Sequence[float] = ()) -> Computation[list[RankedSurvivors]]:
    """Place the survivors by each model. This needs no censoring weights, so it can share their pass."""

    def count(model: str) -> Computation[RankedSurvivors]:
        ranking = Ranking.of(outcomes, model, age_cuts)
        weight, people = yield Total(partial(_count_by_place, ranking, outcomes.survivors))
        return RankedSurvivors(ranking, weight, people)

    return together(*map(count, outcomes.models))


class Corners(NamedTuple):
    """The corners of a curve of the shares of cases (y) and of others (x), from the highest risk down."""

    x: Floats
    y: Floats
    people: Floats
    """The numbers of rows so far, as [outcome, corner]."""


@dataclass(frozen=True)
class RiskDistribution:
    """How a population's non-cases and cases are spread over the places of one model's ranking."""

    ranking: Ranking
    shares: Floats
    """The shares of the population, weighted for censoring, as [outcome, place]."""
    people: Floats
    """The numbers of rows, as [outcome, place]."""

    def share_below(self, outcome: int) -> Floats:
        """Return the share of a stratum's non-cases or cases below each of its places. A tie counts a half."""
        shares = self.shares[outcome]
        return over(self.ranking.below(shares), self.ranking.in_stratum(shares))

    def spans(self, others: Floats) -> tuple[Floats, Floats]:
        """Return the share of its stratum's `others` that lies above each place, and that at or above it."""
        total = self.ranking.in_stratum(others)
        middle = 1 - over(self.ranking.below(others), total)
        half_width = over(others / 2, total)
        return np.maximum(middle - half_width, 0.0), np.minimum(middle + half_width, 1.0)

    def corners(self, others: Floats, weight_of_cases: Floats) -> Corners:
        """Return the curve of the cases against others, given the weight of each at every place.

        With folds it is the mean of their curves, each weighted by its part of `weight_of_cases`.
        """
        if self.ranking.folds == 1:
            people = accumulated(self.people[:, ::-1])
            return Corners(share_from_the_top(others), share_from_the_top(weight_of_cases), people)
        curve = MeanCurve.of(*self.spans(others))
        cases = curve.running_total(weight_of_cases)
        people = np.stack([curve.running_total(rows) for rows in self.people])
        return Corners(curve.x, cases / cases[-1], people)


def curve_rows(spec: MetricSpec, corners: Corners) -> ResultRows:
    """Return a curve's rows. A long curve is thinned, and every point that is kept is exact."""
    x, y, people = corners
    has_moved = np.diff(x + y, prepend=-1.0) > _SAME_POINT
    kept = np.flatnonzero(has_moved)
    if len(kept) > 2 * CURVE_STEPS:
        # Along the curve, x + y runs from 0 to 2.
        steps = np.linspace(0, 2, CURVE_STEPS + 1) - _JUST_SHORT
        kept = np.unique(kept[np.searchsorted((x + y)[kept], steps)])

    rows = ResultRows()
    for corner in kept:
        # A mean of folds' curves can pass part of a person.
        above = np.rint(people[:, corner])
        below = np.rint(people[:, -1]) - above
        counts = {"running": above.tolist(), "cells": [*above, *below]}
        rows.add("curves", curve=spec.name, x=x[corner], y=y[corner], **counts)
    return rows


def risk_distributions(outcomes: AtHorizon, by_model: list[RankedSurvivors]) -> dict[str, RiskDistribution]:
    """Add the people with an event to each model's survivors, once the censoring weights are known."""
    distributions = {}
    for model, survivors in zip(outcomes.models, by_model, strict=True):
        ranking = survivors.ranking
        outcome_and_place = ranking.size * outcomes.is_case + ranking.places(outcomes.events)
        shares = total_by(outcome_and_place, outcomes.weights.of_events, 2 * ranking.size).reshape(2, -1)
        people = total_by(outcome_and_place, None, 2 * ranking.size).reshape(2, -1)
        shares[NON_CASE] += outcomes.weights.per_survivor * survivors.weight
        people[NON_CASE] += survivors.people
        distributions[model] = RiskDistribution(ranking, shares, people)
    return distributions


def share_from_the_top(shares: Floats) -> Floats:
    """Return the share at or above each place, from the highest place down. It runs from 0 to 1."""
    running = accumulated(shares[::-1])
    return running / running[-1]
