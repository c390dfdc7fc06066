"""Weighted counts of the comparable pairs, and of the concordant ones, with their covariance.

A case pairs with everyone who is at risk when she is diagnosed, other than the cases of that same moment. The
pair has the weight w_i w_j. It is concordant if the case has the higher score, and a tie counts a half.

The cases are sent to the executors in time order. Each partition counts its pairs with them twice: for each of
its own people, and for each case. The weight that a person is paired with is the derivative of the total in her
own weight, so those two counts are the influence values of the infinitesimal jackknife.

An array of counts has the comparable pairs in its first row, and then each model's concordant pairs.

A cross-validated model's pairs lie within folds. To count them, each fold's times are moved to an era of its
own, in which only that fold's people are at risk.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from riskspark.core.arrays import DISEASE, Floats, Ints, Mask
from riskspark.core.statistic import Computation, Statistic
from riskspark.kernels.pairs import earlier_and_lower, positions
from riskspark.kernels.sums import from_the_end
from riskspark.statistics.estimates import EstimateArray, as_estimates
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import SamplingDesign, Terms, VarianceSums

_PAIR_ROUNDING = 1e-9
"""Taking away the late entrants can leave rounding error where there is no pair. This is its largest size, as a
share of the sum of the cases' squared weights."""
_ERA = 1 << 40
"""This is later than any `moment` of a life."""


def moment(time: Ints, is_diagnosis: Mask | bool) -> Ints:
    """Return times in an order that puts diagnoses first at a tie: twice the ticks, plus 1 for any other."""
    return 2 * time + np.logical_not(is_diagnosis)


@dataclass(frozen=True)
class Spells:
    """The people of a sample who are at risk in one band of time. Entry and exit are `moment`s."""

    rows: Ints
    """Their positions in the sample."""
    entry: Ints | None
    """It is None if everyone is at risk from the start."""
    exit: Ints
    scores: list[Floats]
    """What each model ranks them by."""


SpellsInBand = Callable[[Sample, int], Spells]


class _Pairing(NamedTuple):
    """The pairs of one band of time: all of them, or those within the folds of a cross-validated model."""

    band: int
    folds_of: str | None

    def spells(self, spells_in_band: SpellsInBand, sample: Sample) -> Spells:
        spells = spells_in_band(sample, self.band)
        fold = None if self.folds_of is None else sample.fold(self.folds_of)
        if fold is None:
            return spells
        era = _ERA * fold[spells.rows].astype(np.int64)
        entry = era if spells.entry is None else era + spells.entry
        return Spells(spells.rows, entry, era + spells.exit, spells.scores)


class _PairedWeight(NamedTuple):
    """The weight that is paired with each of some people, and with each case, as [count, person]."""

    with_people: Floats
    with_cases: Floats


class _BandCases:
    """The cases of one band, in time order."""

    def __init__(self, spells: Spells, sample_weight: Floats) -> None:
        diagnosed = np.flatnonzero(spells.exit % 2 == 0)
        order = diagnosed[np.argsort(spells.exit[diagnosed])]
        self.rows = spells.rows[order]
        self._time = spells.exit[order]
        self._weight = sample_weight[self.rows]
        case_scores = [scores[order] for scores in spells.scores]
        self._distinct_scores = [np.unique(scores) for scores in case_scores]
        self._ranks = self._rank(case_scores)

    def _rank(self, scores_by_model: list[Floats]) -> list[Ints]:
        """Return the places of some scores among those of the cases, by each model."""
        pairs = zip(self._distinct_scores, scores_by_model, strict=True)
        return [positions(of_cases, scores) for of_cases, scores in pairs]

    def pair_with(self, spells: Spells, sample_weight: Floats) -> _PairedWeight:
        """Pair these people with the cases before their exit, less those before their entry."""
        ranks = self._rank(spells.scores)
        weight = sample_weight[spells.rows]
        by_exit = self._pair_until(spells.exit, ranks, weight)
        if spells.entry is None:
            return by_exit
        by_entry = self._pair_until(spells.entry, ranks, weight)
        return _PairedWeight(
            by_exit.with_people - by_entry.with_people, by_exit.with_cases - by_entry.with_cases
        )

    def _pair_until(self, time: Ints, ranks_by_model: list[Ints], weight: Floats) -> _PairedWeight:
        """Pair each person with every case who is diagnosed strictly before her `time`."""
        order = np.argsort(time, kind="stable")
        time, weight = time[order], weight[order]
        with_people = np.empty((1 + len(ranks_by_model), len(time)))
        with_cases = np.empty((1 + len(ranks_by_model), len(self._time)))

        earlier_cases = np.append(0.0, np.cumsum(self._weight))[np.searchsorted(self._time, time)]
        with_people[0, order] = earlier_cases
        with_cases[0] = np.append(from_the_end(weight), 0.0)[np.searchsorted(time, self._time, side="right")]

        for model, case_ranks in enumerate(self._ranks):
            ranks = ranks_by_model[model][order]
            places = 2 * len(self._distinct_scores[model]) + 1
            discordant = earlier_and_lower(self._time, case_ranks, self._weight, time, ranks, places)
            with_people[1 + model, order] = earlier_cases - discordant
            # With time running backwards, the same sweep finds the people who are later and lower.
            later_and_lower = earlier_and_lower(
                _backwards(-time),
                _backwards(ranks),
                _backwards(weight),
                _backwards(-self._time),
                _backwards(case_ranks),
                places,
            )
            with_cases[1 + model] = later_and_lower[::-1]
        return _PairedWeight(with_people, with_cases)


def _backwards(values: NDArray[Any]) -> NDArray[Any]:
    """Return a reversed copy. The compiled sweep takes contiguous arrays."""
    return values[::-1].copy()


def _influence_matrix(people: int, rows_by_band: Sequence[Ints], counts_by_band: Sequence[Floats]) -> Terms:
    """Put each band's [count, person], which is of some rows only, in one matrix [person, band and count]."""
    counts_per_band = len(counts_by_band[0])
    terms = len(rows_by_band) * counts_per_band
    rows = np.concatenate([np.tile(band_rows, counts_per_band) for band_rows in rows_by_band])
    people_per_term = np.repeat([len(band_rows) for band_rows in rows_by_band], counts_per_band)
    columns = np.repeat(np.arange(terms), people_per_term)
    values = np.concatenate([counts.ravel() for counts in counts_by_band])
    return sparse.csr_array((values, (rows, columns)), shape=(people, terms))


class _PairSums(NamedTuple):
    """What the people without the disease add."""

    variance_sums: VarianceSums
    """The sums over their influence values."""
    with_cases: list[Floats]
    """Their weight that is paired with each case, by band."""


@dataclass(frozen=True)
class _CountPairs(Statistic[Sample, _PairSums, _PairSums]):
    """Pairs the cases with the people who are never diagnosed. The driver pairs the cases with each other."""

    spells_in_band: SpellsInBand
    cases_by_pairing: dict[_Pairing, _BandCases]
    design: SamplingDesign

    def pair_with_cases(self, sample: Sample) -> tuple[Terms, list[Floats]]:
        """Return the sample's influences as the later one of a pair, and its weight paired with each case."""
        rows = []
        with_people = []
        with_cases = []
        for pairing, cases in self.cases_by_pairing.items():
            spells = pairing.spells(self.spells_in_band, sample)
            paired = cases.pair_with(spells, sample.weight)
            rows.append(spells.rows)
            with_people.append(paired.with_people)
            with_cases.append(paired.with_cases)
        return _influence_matrix(len(sample), rows, with_people), with_cases

    def summarise(self, batch: Sample) -> _PairSums:
        others = batch[batch.event != DISEASE]
        influence, with_cases = self.pair_with_cases(others)
        return _PairSums(self.design.variance_sums(others.weight, others.unit, influence), with_cases)

    def merge(self, left: _PairSums, right: _PairSums) -> _PairSums:
        return _PairSums(
            left.variance_sums + right.variance_sums, _add_by_band(left.with_cases, right.with_cases)
        )

    def finish(self, summary: _PairSums) -> _PairSums:
        return summary


def _add_by_band(left: list[Floats], right: list[Floats]) -> list[Floats]:
    return [of_left + of_right for of_left, of_right in zip(left, right, strict=True)]


class PairCounts(NamedTuple):
    """The weighted numbers of pairs."""

    totals: EstimateArray
    """They are indexed [band, model, count]. The comparable pairs come first, and then the concordant ones."""
    covariance: Floats
    """Their covariance matrix, in the order of the estimates' gradients."""


def count_pairs(
    cases: Sample,
    design: SamplingDesign,
    spells_in_band: SpellsInBand,
    bands: Sequence[int],
    models: Sequence[str],
) -> Computation[PairCounts]:
    """Count a population's pairs in each band, in one pass. `cases` is everyone in it with the disease."""
    # The cross-validated models all have the same folds.
    refitted = [model for model in models if cases.fold(model) is not None]
    folds_of = [refitted[0] if model in refitted else None for model in models]
    pairings = [_Pairing(band, model) for band in bands for model in dict.fromkeys(folds_of)]
    cases_by_pairing = {
        pairing: _BandCases(pairing.spells(spells_in_band, cases), cases.weight) for pairing in pairings
    }
    statistic = _CountPairs(spells_in_band, cases_by_pairing, design)
    of_others: _PairSums = yield statistic

    # A case has two parts in the pairs: as the case, and as someone at risk when an earlier case is diagnosed.
    influence_while_at_risk, later_cases = statistic.pair_with_cases(cases)
    case_rows = [band_cases.rows for band_cases in cases_by_pairing.values()]
    influence_as_case = _influence_matrix(
        len(cases), case_rows, _add_by_band(of_others.with_cases, later_cases)
    )

    totals = (influence_as_case.T @ cases.weight).reshape(len(pairings), -1)
    has_no_pairs = totals[:, 0] < _PAIR_ROUNDING * np.sum(cases.weight**2)
    totals[has_no_pairs] = 0.0
    sums_of_cases = design.variance_sums(cases.weight, cases.unit, influence_as_case + influence_while_at_risk)
    covariance = design.variance(of_others.variance_sums + sums_of_cases)

    estimates = dict(zip(pairings, as_estimates(totals.ravel()).reshape(totals.shape), strict=True))
    by_model = np.empty((len(bands), len(models), 2), dtype=object)
    for position, band in enumerate(bands):
        for model, its_folds in enumerate(folds_of):
            by_model[position, model] = estimates[_Pairing(band, its_folds)][[0, 1 + model]]
    return PairCounts(by_model, covariance)
