"""Where everyone's risk lies among the risks of the cases, at a horizon.

The cases' distinct risks are sent to the executors in order, and each person gets a place: 2k + 1 if her risk
equals the k-th of them, counted from 0, and 2k if it lies just below that one. The places fix the order of
every pair of a case and another person, so nothing is binned or sampled.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import TIE, Floats, Ints
from riskspark.core.metrics import MetricSpec
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, together
from riskspark.kernels.pairs import positions
from riskspark.kernels.sums import accumulated, total_by
from riskspark.statistics.outcomes import CASE, NON_CASE, AtHorizon, Survivors
from riskspark.statistics.samples import RiskKey, Sample

CURVE_STEPS = 100
"""A curve with more than twice this many corners is thinned to this many steps."""
_JUST_SHORT = 1e-11
"""The thinned curve's steps fall short by this much, so that rounding cannot change which corner is taken."""


def entry_age_band(age_cuts: Sequence[float], sample: Sample) -> Ints:
    """Return each person's band of entry age. Bands are closed on the left."""
    return np.searchsorted(age_cuts, sample.entry_age + TIE, side="right")


@dataclass(frozen=True)
class Ranking:
    """Places people among one model's risks of the cases, within bands of entry age.

    Each band's places follow those of the band before. Without `age_cuts` there is one band.
    """

    risk_key: RiskKey
    age_cuts: Sequence[float]
    case_risks: list[Floats]
    """The distinct risks of each band's cases, in increasing order."""

    @classmethod
    def of(cls, outcomes: AtHorizon, model: str, age_cuts: Sequence[float]) -> "Ranking":
        """Return the ranking among a population's cases."""
        bands = entry_age_band(age_cuts, outcomes.events)[outcomes.is_case]
        risks = outcomes.event_risks(model)[outcomes.is_case]
        case_risks = [np.unique(risks[bands == band]) for band in range(len(age_cuts) + 1)]
        return cls((model, outcomes.horizon), age_cuts, case_risks)

    @property
    def band_starts(self) -> Ints:
        """Each band's first place, and then the number of places."""
        places_by_band = [2 * len(risks) + 1 for risks in self.case_risks]
        return np.cumsum([0, *places_by_band])

    @property
    def size(self) -> int:
        """The number of places."""
        return int(self.band_starts[-1])

    def places(self, sample: Sample) -> Ints:
        """Return each person's place."""
        risk = sample.values[self.risk_key]
        if not self.age_cuts:
            return positions(self.case_risks[0], risk)
        bands = entry_age_band(self.age_cuts, sample)
        band_starts = self.band_starts
        places = np.empty(len(sample), dtype=np.int64)
        for band in np.flatnonzero(np.bincount(bands)):
            in_band = bands == band
            places[in_band] = band_starts[band] + positions(self.case_risks[band], risk[in_band])
        return places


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


@dataclass(frozen=True)
class RiskDistribution:
    """How a population's non-cases and cases are spread over the places of one model's ranking."""

    ranking: Ranking
    shares: Floats
    """The shares of the population, weighted for censoring, as [outcome, place]."""
    people: Floats
    """The numbers of rows, as [outcome, place]."""

    def share_below(self, outcome: int) -> Floats:
        """Return, for each place, the share of its band's non-cases or cases below it. A tie counts a half."""
        below = []
        for shares in np.split(self.shares[outcome], self.ranking.band_starts[1:-1]):
            below.append((np.cumsum(shares) - shares / 2) / (shares.sum() or 1))
        return np.concatenate(below)

    def curve_of_cases(self, spec: MetricSpec, against: Floats) -> ResultRows:
        """Return the curve of the share of cases against that of others, from the highest risk down.

        `against` has the others' share at each place. Every point is exact.
        """
        x = share_from_the_top(against)
        y = share_from_the_top(self.shares[CASE])
        is_occupied = self.people.sum(axis=0)[::-1] > 0
        corners = np.flatnonzero(np.concatenate([[True], is_occupied]))
        if len(corners) > 2 * CURVE_STEPS:
            # Along the curve, x + y runs from 0 to 2.
            steps = np.linspace(0, 2, CURVE_STEPS + 1) - _JUST_SHORT
            corners = np.unique(corners[np.searchsorted((x + y)[corners], steps)])

        people_from_the_top = accumulated(self.people[:, ::-1])
        rows = ResultRows()
        for corner in corners:
            above = people_from_the_top[:, corner]
            below = people_from_the_top[:, -1] - above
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
