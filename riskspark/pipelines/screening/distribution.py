"""Weighted means and quartiles of cumulative risk, by age band and risk factor.

The layout is that of eTables 1 to 4 of Sprague et al. (2023). Every exam counts once in each imputed set.

A mean is exact: sum w r / sum w. For the quartiles, the risks are tallied in narrow bins. A quartile is the
mean risk in the first bin that has at least that share of the weight in it or below it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, risk_bits
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.imputation.sample import Units
from riskspark.imputation.variables import Variable
from riskspark.kernels.sums import Tally, sum_by
from riskspark.pipelines.screening.cumulative import CumulativeRisks, Scenario
from riskspark.statistics.groups import age_labels


def _define_risk(name: str, label: str, definition: str) -> MetricSpec:
    spec = MetricSpec(
        name=name,
        label=label,
        definition=definition,
        lowest=0.0,
        highest=1.0,
        reveals="the number of exams in the group",
        as_percentage=True,
    )
    return define_metric(spec)


MEAN_RISK = _define_risk(
    "cumulative_risk",
    "mean cumulative risk",
    "The mean over exams of the risk of the outcome in the rounds up to the horizon. Each round adds "
    "(1 - c) p, times (1 - c)(1 - p) for every earlier round, where p and c are a round's risks of the outcome "
    "and of a competing event.",
)
MEAN_RISK_AS_PUBLISHED = _define_risk(
    "cumulative_risk_as_published",
    "mean cumulative risk, as published",
    "The mean cumulative risk by the formula of Sprague et al. (2023), which leaves (1 - c) out of the product "
    "over earlier rounds.",
)
LOWER_QUARTILE = _define_risk(
    "cumulative_risk_lower_quartile",
    "lower quartile of cumulative risk",
    "The lowest cumulative risk that at least a quarter of the exams do not exceed.",
)
MEDIAN = _define_risk(
    "cumulative_risk_median",
    "median cumulative risk",
    "The lowest cumulative risk that at least half of the exams do not exceed.",
)
UPPER_QUARTILE = _define_risk(
    "cumulative_risk_upper_quartile",
    "upper quartile of cumulative risk",
    "The lowest cumulative risk that at least three quarters of the exams do not exceed.",
)

_SHARE_BELOW = {LOWER_QUARTILE: 0.25, MEDIAN: 0.5, UPPER_QUARTILE: 0.75}

_DROPPED_BITS = 42
"""A risk's bin is its bits without the last 42, so risks in one bin are within a thousandth of each other."""
_BIN_BITS = 21
"""The bits that are left. A tally's key has the group above them."""
_SMALLEST_RISK = 2.0**-40
"""All lower risks share this one's bin."""
_ROUNDING = 1e-10
"""A running weight that is short of a quartile's share by less than this has reached it."""


class _Level(NamedTuple):
    grouping: str
    group: str


_EVERYONE = _Level("overall", "all")


@dataclass(frozen=True)
class ExamGroups:
    """The groups in which risks are tallied: in each age band, everyone and then each level of each factor."""

    age_cuts: Sequence[float]
    factors: Sequence[Variable]

    @property
    def levels(self) -> list[_Level]:
        """The groups within one band. A group's number is its band times their number, plus its position."""
        return [_EVERYONE, *(_Level(factor.name, label) for factor in self.factors for label in factor.labels)]

    def groups_of(self, exams: Units) -> Ints:
        """Return the groups of each exam, as [grouping, exam]. The first grouping is by age band alone."""
        band = np.searchsorted(self.age_cuts, exams.variables.numbers["age"], side="right")
        everyone_in_band = band * len(self.levels)
        groups = [everyone_in_band]
        first_level = 1
        for factor in self.factors:
            groups.append(everyone_in_band + first_level + factor.encoded(exams.variables).astype(np.int64))
            first_level += len(factor.labels)
        return np.array(groups, dtype=np.int32)


@dataclass(frozen=True)
class RiskTallies:
    """A tally for each scenario, by group and bin of risk. These add.

    Its sums are the weight, the weight times each of the two cumulative risks, and the number of exams.
    """

    by_scenario: Sequence[Tally]

    def __add__(self, other: "RiskTallies") -> "RiskTallies":
        return RiskTallies(
            [left + right for left, right in zip(self.by_scenario, other.by_scenario, strict=True)]
        )


class GroupedRisks(NamedTuple):
    """All that the tallies need of some exams in one imputed set. The exams are on each array's last axis."""

    groups: Ints
    risk: Floats
    as_published: Floats
    weight: Floats

    @classmethod
    def of(cls, groups: Ints, risks: CumulativeRisks, weight: Floats) -> "GroupedRisks":
        """Keep the exams that have any weight."""
        counted = weight > 0
        return cls(groups[:, counted], risks.risk[:, counted], risks.as_published[:, counted], weight[counted])


def tally_cumulative_risks(sets: Sequence[GroupedRisks]) -> RiskTallies:
    """Tally some exams in all of their imputed sets."""
    joined = GroupedRisks(*(np.concatenate(in_each_set, axis=-1) for in_each_set in zip(*sets, strict=True)))
    tallies = []
    for risk, as_published in zip(joined.risk, joined.as_published, strict=True):
        tallies.append(_tally_scenario(joined.groups, risk, as_published, joined.weight))
    return RiskTallies(tallies)


def _tally_scenario(groups: Ints, risk: Floats, as_published: Floats, weight: Floats) -> Tally:
    """Add up in a dense array [group, bin] for each grouping, which is much faster than to sort the exams."""
    measures = np.vstack([weight, weight * risk, weight * as_published, np.ones(len(weight))])
    exam_bin = risk_bits(np.maximum(risk, _SMALLEST_RISK)) >> _DROPPED_BITS
    lowest_bin = exam_bin.min(initial=1 << _BIN_BITS)
    bins_above_lowest, bin_position = _distinct(exam_bin - lowest_bin)
    bins = bins_above_lowest + lowest_bin

    keys = []
    sums = []
    for exam_group in groups:
        present_groups, group_position = _distinct(exam_group)
        dense = sum_by(group_position * len(bins) + bin_position, len(present_groups) * len(bins), measures)
        occupied = np.flatnonzero(dense[:, -1])
        group_of_sum, bin_of_sum = np.divmod(occupied, max(len(bins), 1))
        keys.append(present_groups[group_of_sum] << _BIN_BITS | bins[bin_of_sum])
        sums.append(dense[occupied])
    return Tally.of(np.concatenate(keys), np.concatenate(sums))


def _distinct(codes: Ints) -> tuple[Ints, Ints]:
    """Return the distinct values of small whole numbers, and each one's position among them, without a sort."""
    is_present = np.bincount(codes) > 0
    return np.flatnonzero(is_present), (np.cumsum(is_present) - 1)[codes]


def cumulative_risk_results(
    tallies: RiskTallies, groups: ExamGroups, scenarios: Sequence[Scenario], sets: int
) -> ResultRows:
    """Return the rows of `metrics` with the means and the quartiles of each scenario in each group."""
    results = ResultRows()
    for scenario, tally in zip(scenarios, tallies.by_scenario, strict=True):
        shared = {"scenario": scenario.name, "horizon": str(scenario.horizon), "cause": "disease"}
        risk_bin = tally.keys & ((1 << _BIN_BITS) - 1)
        for naming_columns, rows in _reported_groups(groups, tally.keys >> _BIN_BITS):
            by_bin = Tally.of(risk_bin[rows], tally.sums[rows])
            results.include(_means_and_quartiles(by_bin, sets), **shared, **naming_columns)
    return results


def _reported_groups(groups: ExamGroups, group_of_row: Ints) -> Iterator[tuple[Row, Ints]]:
    """Yield the name of each level, at all ages and then in each band, with its rows of a tally."""
    levels = groups.levels
    band_labels = age_labels(groups.age_cuts)
    band_of_row, level_of_row = np.divmod(group_of_row, len(levels))
    for position in np.unique(level_of_row):
        level = levels[position]
        rows = np.flatnonzero(level_of_row == position)
        yield {"grouping": level.grouping, "group": level.group, "term": None}, rows
        for band in np.unique(band_of_row[rows]):
            rows_in_band = rows[band_of_row[rows] == band]
            if level is _EVERYONE:
                yield {"grouping": "age_band", "group": band_labels[band]}, rows_in_band
            else:
                yield (
                    {"grouping": level.grouping, "group": level.group, "term": band_labels[band]},
                    rows_in_band,
                )


def _means_and_quartiles(by_bin: Tally, sets: int) -> ResultRows:
    weight, weighted_risk, weighted_as_published, exams = by_bin.sums.T
    estimates = {
        MEAN_RISK: weighted_risk.sum() / weight.sum(),
        MEAN_RISK_AS_PUBLISHED: weighted_as_published.sum() / weight.sum(),
    }
    running_weight = np.cumsum(weight)
    for quartile, share in _SHARE_BELOW.items():
        its_bin = np.searchsorted(running_weight, weight.sum() * (share - _ROUNDING))
        estimates[quartile] = weighted_risk[its_bin] / weight[its_bin]

    results = ResultRows()
    for spec, estimate in estimates.items():
        results.add("metrics", metric=spec.name, estimate=float(estimate), cells=(exams.sum() / sets,))
    return results
