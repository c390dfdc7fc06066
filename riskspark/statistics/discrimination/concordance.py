"""Harrell's C on follow-up time, and Pastor-Barriuso's C within bands of attained age, with late entry.

A case pairs with everyone at risk when she is diagnosed, other than the cases of that same moment. The cases
are shipped sorted; each partition counts its pairs with them, both for each of its people and for each case.
Those two counts are the influence values of the infinitesimal jackknife.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from riskspark.core.arrays import DISEASE, OLDEST_AGE, Floats, Ints, ticks
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Statistic, Total
from riskspark.kernels.hazards import integrate
from riskspark.kernels.pairs import earlier_and_lower, positions
from riskspark.kernels.sums import from_the_end
from riskspark.statistics.batch import Batch
from riskspark.statistics.estimates import Sheet, estimates, quadratic
from riskspark.statistics.groups import age_labels
from riskspark.statistics.inference import probability
from riskspark.statistics.population import Population
from riskspark.statistics.samples import Sample, View
from riskspark.statistics.sampling import SamplingDesign, Spread, Terms

NO_PAIRS = "no case has anyone to be compared with"

C_INDEX = define_metric(
    MetricSpec(
        name="c_index",
        label="Harrell's C",
        definition=(
            "Among the pairs of a case and someone still at risk when she is diagnosed, the share in which "
            "the case has the higher risk. A tie counts a half, and competing events are censored."
        ),
        lowest=0.0,
        highest=1.0,
        reveals="the cases",
    )
)
AGE_SPECIFIC_C_INDEX = define_metric(
    MetricSpec(
        name="age_specific_c_index",
        label="age-specific C",
        definition=(
            "The concordance in one band of attained age, in which each case is paired with those at risk "
            "at her age of diagnosis."
        ),
        lowest=0.0,
        highest=1.0,
        reveals="the cases in the band",
    )
)
POOLED_C_INDEX = define_metric(
    MetricSpec(
        name="pooled_c_index",
        label="age-specific C, pooled",
        definition="The mean of the age-specific C over the bands, each weighted by its pairs.",
        lowest=0.0,
        highest=1.0,
        reveals="the cases",
    )
)


@dataclass(frozen=True)
class _Spells:
    """Those at risk in one band. Times are doubled ticks, plus 1 unless a diagnosis, which comes first."""

    rows: Ints
    entry: Ints | None
    exit: Ints
    scores: list[Floats]
    """By model."""


Banding = Callable[[Sample, int], _Spells]


def _on_follow_up(keys: list[Any], sample: Sample, band: int) -> _Spells:
    exit = 2 * sample.time + (sample.event != DISEASE)
    return _Spells(np.arange(len(sample)), None, exit, [sample.values[key] for key in keys])


def _on_age(models: Sequence[str], sample: Sample, band: int) -> _Spells:
    first, last = sample.values["first band"], sample.values["last band"]
    rows = np.flatnonzero((first <= band) & (band <= last))
    diagnosed = (sample.event[rows] == DISEASE) & (last[rows] == band)
    scores = [sample.values[model][band - first[rows], rows] for model in models]
    return _Spells(
        rows, 2 * ticks(sample.entry_age[rows]) + 1, 2 * sample.values["exit"][rows] + ~diagnosed, scores
    )


class _Cases:
    """The cases of one band, in time order."""

    def __init__(self, spells: _Spells, weight: Floats) -> None:
        order = np.flatnonzero(spells.exit % 2 == 0)
        order = order[np.argsort(spells.exit[order])]
        self.rows, self.time = spells.rows[order], spells.exit[order]
        self.weight = weight[self.rows]
        self.scores = [np.unique(scores[order]) for scores in spells.scores]
        self.ranks = [
            positions(own, scores[order]) for own, scores in zip(self.scores, spells.scores, strict=True)
        ]

    def pairs(self, spells: _Spells, weight: Floats) -> tuple[Floats, Floats]:
        """The weight paired with each person and with each case: in all, then concordantly by each model."""
        ranks = [positions(own, scores) for own, scores in zip(self.scores, spells.scores, strict=True)]
        of_people, of_cases = self._until(spells.exit, ranks, weight[spells.rows])
        if spells.entry is None:
            return of_people, of_cases
        too_early = self._until(spells.entry, ranks, weight[spells.rows])
        return of_people - too_early[0], of_cases - too_early[1]

    def _until(self, time: Ints, ranks: list[Ints], weight: Floats) -> tuple[Floats, Floats]:
        order = np.argsort(time, kind="stable")
        time, weight = time[order], weight[order]
        of_people, of_cases = (np.empty((len(ranks) + 1, size)) for size in (len(time), len(self.time)))
        earlier = np.append(0.0, np.cumsum(self.weight))[np.searchsorted(self.time, time)]
        of_people[0, order] = earlier
        of_cases[0] = np.append(from_the_end(weight), 0.0)[np.searchsorted(time, self.time, side="right")]
        for k, (own, theirs) in enumerate(zip(self.ranks, ranks, strict=True)):
            size, theirs = 2 * len(self.scores[k]) + 1, theirs[order]
            of_people[k + 1, order] = earlier - earlier_and_lower(
                self.time, own, self.weight, time, theirs, size
            )
            later, its_ranks, cases, own = (part[::-1].copy() for part in (-time, theirs, -self.time, own))
            of_cases[k + 1] = earlier_and_lower(later, its_ranks, weight[::-1].copy(), cases, own, size)[::-1]
        return of_people, of_cases


def _terms(people: int, parts: list[tuple[Ints, Floats]]) -> Terms:
    """Each band's [count, person] for some rows, side by side as [person, band and count]."""
    width = len(parts[0][1])
    rows = np.concatenate([np.tile(some, width) for some, _ in parts])
    columns = np.repeat(np.arange(len(parts) * width), [len(some) for some, _ in parts for _ in range(width)])
    values = np.concatenate([counts.ravel() for _, counts in parts])
    return sparse.csr_array((values, (rows, columns)), shape=(people, len(parts) * width))


_Counted = tuple[Spread, list[Floats]]


@dataclass(frozen=True)
class _CountPairs(Statistic[Sample, _Counted, _Counted]):
    banding: Banding
    bands: dict[int, _Cases]
    design: SamplingDesign

    def count(self, sample: Sample) -> tuple[Terms, list[Floats]]:
        parts, of_cases = [], []
        for band, cases in self.bands.items():
            spells = self.banding(sample, band)
            of_people, of_these = cases.pairs(spells, sample.weight)
            parts.append((spells.rows, of_people))
            of_cases.append(of_these)
        return _terms(len(sample), parts), of_cases

    def summarise(self, batch: Sample) -> _Counted:
        others = batch[batch.event != DISEASE]
        terms, of_cases = self.count(others)
        return self.design.spread(others.weight, others.unit, terms), of_cases

    def merge(self, left: _Counted, right: _Counted) -> _Counted:
        return left[0] + right[0], [a + b for a, b in zip(left[1], right[1], strict=True)]

    def finish(self, summary: _Counted) -> _Counted:
        return summary


def _pairs(
    population: Population, cases: Sample, banding: Banding, bands: Sequence[int]
) -> Computation[tuple[Sheet, Any]]:
    """Weighted pairs as estimates [band, count]: all, then each model's concordant ones."""
    design = population.design
    statistic = _CountPairs(
        banding, {band: _Cases(banding(cases, band), cases.weight) for band in bands}, design
    )
    spread, with_others = yield statistic
    as_later, with_cases = statistic.count(cases)
    parts = [
        (it.rows, a + b) for it, a, b in zip(statistic.bands.values(), with_others, with_cases, strict=True)
    ]
    as_cases = _terms(len(cases), parts)
    totals = (as_cases.T @ cases.weight).reshape(len(bands), -1)
    totals[totals[:, 0] < 1e-9 * np.sum(cases.weight**2)] = (
        0.0  # what subtracting the late entrants leaves of none
    )
    covariance = design.variance(spread + design.spread(cases.weight, cases.unit, as_cases + as_later))
    return Sheet(partial(quadratic, covariance), population.paired), estimates(totals.ravel()).reshape(
        totals.shape
    )


def c_index(population: Population, models: list[str], horizon: Horizon) -> Computation[ResultRows]:
    cases = population.events[population.events.event == DISEASE]
    banding = partial(_on_follow_up, [(model, horizon) for model in models])
    sheet, ((pairs, *concordant),) = yield from _pairs(population, cases, banding, [0])
    by_model = {model: right / pairs for model, right in zip(models, concordant, strict=True)}
    sheet.metric("c_index", by_model, probability, NO_PAIRS, horizon=str(horizon), cells=(len(cases),))
    return sheet


@dataclass(frozen=True)
class ByAge(View):
    """Gives each model's score in each band that a person passes: her risk over that band, or else at entry.

    Follow-up ends where the first model runs out of ages, so that every model is judged on the same pairs.
    """

    cuts: Sequence[float]

    def outcomes(self, batch: Batch) -> tuple[Floats, Ints]:
        return batch.followed(*self.models)

    def risks(self, batch: Batch) -> dict[Any, Any]:
        cuts, exit = ticks(np.array(self.cuts)), ticks(batch.entry_age + self.outcomes(batch)[0])
        first = np.searchsorted(cuts, ticks(batch.entry_age), side="right")
        last = np.maximum(np.searchsorted(cuts, exit), first)
        scores = {model: np.array(list(self._scores(batch, model, first, last))) for model in self.models}
        return {"first band": first, "last band": last, "exit": exit, **scores}

    def _scores(self, batch: Batch, model: str, first: Ints, last: Ints) -> Iterator[Floats]:
        edges, prediction = (
            np.array([0.0, *self.cuts, max(OLDEST_AGE, self.cuts[-1])]),
            batch.predictions[model],
        )
        for step in range((last - first).max() + 1):
            score = prediction.risk.copy()
            if prediction.hazards and not prediction.hazards.factored.from_entry:
                rows = first + step <= last
                band, hazards = first[rows] + step, prediction.hazards[rows]
                start, end = (
                    np.maximum(edges[band], hazards.first_age),
                    np.minimum(edges[band + 1], hazards.last_age),
                )
                score[rows] = integrate(hazards.factored, start, end - start)[1][0]
            yield score


def _cases_of(sample: Sample) -> list[Sample]:
    return [sample[sample.event == DISEASE]]


def age_specific_c_index(population: Population, view: ByAge) -> Computation[ResultRows]:
    """The pooled value weights each band by its pairs. Its variance allows for people who are in several."""
    cases = Sample.joined((yield Total(_cases_of)))
    counts = np.bincount(cases.values["last band"], minlength=1)
    bands, labels = np.flatnonzero(counts).tolist(), age_labels(view.cuts)
    sheet, table = yield from _pairs(population, cases, partial(_on_age, view.models), bands or [0])
    rows = [("age_specific_c_index", labels[b], counts[b], row) for b, row in zip(bands, table, strict=False)]
    for metric, term, count, (pairs, *concordant) in [
        *rows,
        ("pooled_c_index", None, len(cases), table.sum(axis=0)),
    ]:
        by_model = {model: right / pairs for model, right in zip(view.models, concordant, strict=True)}
        sheet.metric(metric, by_model, probability, NO_PAIRS, term=term, cells=(count,))
    return sheet
