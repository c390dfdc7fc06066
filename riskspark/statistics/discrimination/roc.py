"""The ROC curve and its area, overall and within bands of entry age. Pfeiffer & Gail 6.4.3 and 7.4.3.

The cases' distinct risks are shipped sorted, and everyone is placed at or between them. That fixes the order
of every pair of a case and a non-case, so nothing is binned.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from riskspark.core.arrays import TIE, Floats, Ints, Mask
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, together
from riskspark.kernels.pairs import positions
from riskspark.kernels.sums import accumulated, total_by
from riskspark.statistics.estimates import Estimate
from riskspark.statistics.groups import age_labels
from riskspark.statistics.inference import NEEDS_BOTH, probability
from riskspark.statistics.outcomes import CASES_AND_NON_CASES, AtHorizon, Block, Means, Survivors
from riskspark.statistics.samples import Sample

CURVE_POINTS = 100

AUC = define_metric(
    MetricSpec(
        name="auc",
        label="AUC",
        definition=(
            "The chance that a case by the horizon has a higher risk than a non-case. A tie counts a half."
        ),
        lowest=0.0,
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
    )
)
AGE_SPECIFIC_AUC = define_metric(
    MetricSpec(
        name="age_specific_auc",
        label="age-specific AUC",
        definition="The AUC among the people in one band of entry age.",
        lowest=0.0,
        highest=1.0,
        reveals=f"{CASES_AND_NON_CASES}, and those in the band",
    )
)
AGE_STRATIFIED_AUC = define_metric(
    MetricSpec(
        name="age_stratified_auc",
        label="age-stratified AUC",
        definition="The mean of the AUCs in the bands of entry age, each weighted by its share of the cases.",
        lowest=0.0,
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
    )
)
ROC_CURVE = define_metric(
    MetricSpec(
        name="roc",
        label="ROC curve",
        definition="The share of cases (y) against the share of non-cases (x) at or above each risk.",
        table="curves",
        lowest=0.0,
        highest=1.0,
        reveals="the cases and the non-cases on each side of the point",
    )
)


@dataclass(frozen=True)
class Ranking:
    """Places people among one model's case risks, in bands of entry age that are closed on the left."""

    key: tuple[str, Horizon]
    cuts: Sequence[float]
    case_risks: list[Floats]

    @classmethod
    def of(cls, at: AtHorizon, model: str, cuts: Sequence[float]) -> "Ranking":
        band, risks = _bands(cuts, at.events)[at.is_case], at.risks(model)[at.is_case]
        return cls((model, at.horizon), cuts, [np.unique(risks[band == k]) for k in range(len(cuts) + 1)])

    @property
    def starts(self) -> Ints:
        """Each band's first place, and then the number of places."""
        return np.cumsum([0, *(2 * len(risks) + 1 for risks in self.case_risks)])

    def places(self, sample: Sample) -> Ints:
        risk = sample.values[self.key]
        if not self.cuts:
            return positions(self.case_risks[0], risk)
        band, found, starts = _bands(self.cuts, sample), np.empty(len(sample), dtype=np.int64), self.starts
        for k in np.flatnonzero(np.bincount(band)):
            found[band == k] = starts[k] + positions(self.case_risks[k], risk[band == k])
        return found

    def count(self, survivors: Survivors, sample: Sample) -> Floats:
        sample = survivors(sample)
        places, size = self.places(sample), self.starts[-1]
        return np.stack([total_by(places, sample.weight, size), total_by(places, None, size)])


def _bands(cuts: Sequence[float], sample: Sample) -> Ints:
    return np.searchsorted(cuts, sample.entry_age + TIE, side="right")


@dataclass(frozen=True)
class Placed:
    """The shares of the population at each place, and the numbers of rows, as [non-case or case, place]."""

    ranking: Ranking
    shares: Floats
    people: Floats

    def below(self, outcome: int) -> Floats:
        """For each place, the share of its band's non-cases or cases with a lower risk. Ties count a half."""
        bands = np.split(self.shares[outcome], self.ranking.starts[1:-1])
        return np.concatenate([(np.cumsum(band) - band / 2) / (band.sum() or 1) for band in bands])


def count_survivors(at: AtHorizon, cuts: Sequence[float] = ()) -> Computation[list[tuple[Ranking, Floats]]]:
    """Needs no weights, so it can share the pass of `at.weigh`."""

    def count(ranking: Ranking) -> Computation[tuple[Ranking, Floats]]:
        return ranking, (yield Total(partial(ranking.count, at.survivors)))

    return together(*(count(Ranking.of(at, model, cuts)) for model in at.models))


def placed(at: AtHorizon, counted: list[tuple[Ranking, Floats]]) -> dict[str, Placed]:
    found = {}
    for model, (ranking, survivors) in zip(at.models, counted, strict=True):
        cell, size = ranking.places(at.events) + ranking.starts[-1] * at.is_case, 2 * ranking.starts[-1]
        shares, people = (total_by(cell, w, size).reshape(2, -1) for w in (at.event_weights, None))
        shares[0] += at.per_survivor * survivors[0]
        people[0] += survivors[1]
        found[model] = Placed(ranking, shares, people)
    return found


def _blocks(tables: list[tuple[Ranking, Floats]], sample: Sample, case: Mask) -> dict[Any, Block]:
    cuts = tables[0][0].cuts
    index, size = 2 * _bands(cuts, sample) + case, 2 * len(cuts) + 2
    blocks: dict[Any, Block] = {"band": Block(index=index, size=size)}
    for ranking, table in tables:
        blocks[ranking.key] = Block(table[case.astype(np.int64), ranking.places(sample)], index, size)
    return blocks


def areas(at: AtHorizon, places: dict[str, Placed]) -> Computation[tuple[Means, dict[str, Any]]]:
    """Each model's AUC in each band: equation 6.21, with the influence of DeLong's placements."""
    tables = [(it.ranking, np.stack([1 - it.below(1), it.below(0)])) for it in places.values()]
    means = yield from at.means(partial(_blocks, tables))
    found = {}
    for model in at.models:
        placements = (means[model, at.horizon] / means["band"]).reshape(-1, 2)
        found[model] = [of_non_cases + of_cases - of_cases.value for of_non_cases, of_cases in placements]
    return means, found


def auc(at: AtHorizon, places: dict[str, Placed]) -> Computation[ResultRows]:
    means, found = yield from areas(at, places)
    means.metric("auc", {model: area for model, (area,) in found.items()}, probability, NEEDS_BOTH)
    if at.population.with_curves and means.cases.value and means.non_cases.value:
        for model, it in places.items():
            means.include(curve_from_the_top("roc", it, it.shares[0], it.shares[1]), model=model)
    return means


def age_stratified_auc(at: AtHorizon, places: dict[str, Placed]) -> Computation[ResultRows]:
    """The bands' areas, and their mean weighted by the bands' cases."""
    means, found = yield from areas(at, places)
    labels = age_labels(places[at.models[0]].ranking.cuts)
    cases, people = means["band"][1::2], means.people("band").reshape(-1, 2)
    for band in np.flatnonzero(people.sum(axis=1)):
        about = {"term": labels[band], "cells": people[band].tolist()}
        means.metric("age_specific_auc", {m: found[m][band] for m in found}, probability, NEEDS_BOTH, **about)
    used, none = np.flatnonzero(people.all(axis=1)), means.cases * 0.0
    pooled: dict[str, Estimate] = {
        model: sum((cases[band] * area[band] for band in used), none) / sum(cases[used], none)
        for model, area in found.items()
    }
    means.metric("age_stratified_auc", pooled, probability, NEEDS_BOTH)
    return means


def from_the_top(shares: Floats) -> Floats:
    """The share at or above each place, from none to all."""
    running = accumulated(shares[::-1])
    return running / running[-1]


def curve_from_the_top(name: str, it: Placed, across: Floats, up: Floats) -> ResultRows:
    """Exact points, thinned to even steps along the curve when there are many."""
    x, y = from_the_top(across), from_the_top(up)
    corners = np.flatnonzero(np.concatenate([[True], it.people.sum(axis=0)[::-1] > 0]))
    if len(corners) > 2 * CURVE_POINTS:
        steps = np.linspace(0, 2, CURVE_POINTS + 1) - 1e-11  # just short, so rounding cannot matter
        corners = np.unique(corners[np.searchsorted((x + y)[corners], steps)])
    above = accumulated(it.people[:, ::-1])
    found = ResultRows()
    for k in corners:
        cells = {"running": above[:, k].tolist(), "cells": [*above[:, k], *(above[:, -1] - above[:, k])]}
        found.add("curves", curve=name, x=x[k], y=y[k], **cells)
    return found
