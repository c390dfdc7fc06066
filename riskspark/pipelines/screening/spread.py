"""Weighted means and quartiles of cumulative risk, by age group and risk factor: the layout of eTables 1 to
4."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, Ints, risk_bits
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.imputation.sample import Units
from riskspark.imputation.variables import Variable
from riskspark.kernels.sums import Tally, sum_by
from riskspark.pipelines.screening.cumulative import Scenario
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

DROPPED_BITS, BIN_BITS = 42, 21
"""Risks within a thousandth of each other may share a bin, and a quartile is the mean of its bin."""
_SMALLEST = 2.0**-40


@dataclass(frozen=True)
class ExamGroups:
    """Every level of every factor, after one for everyone, in each age band."""

    cuts: Sequence[float]
    factors: Sequence[Variable]

    @property
    def _levels(self) -> list[tuple[str, str]]:
        return [("overall", "all"), *((it.name, label) for it in self.factors for label in it.labels)]

    def _codes(self, units: Units) -> Iterator[Ints]:
        band = np.searchsorted(self.cuts, units.variables.numbers["age"], side="right") * len(self._levels)
        yield band
        for before, it in zip(
            np.cumsum([1, *(len(it.labels) for it in self.factors)]), self.factors, strict=False
        ):
            yield band + before + it.encoded(units.variables).astype(np.int64)

    def findings(self, spread: "RiskDistribution", scenarios: Sequence[Scenario], sets: int) -> ResultRows:
        found, levels, bands = ResultRows(), self._levels, age_labels(self.cuts)
        for k, scenario in enumerate(scenarios):
            tally = spread.bins[k]
            band, level = np.divmod(tally.keys >> BIN_BITS, len(levels))
            for at in np.unique(level):
                of_level, (grouping, group) = np.flatnonzero(level == at), levels[at]
                for own in (None, *np.unique(band[of_level])):
                    rows = of_level if own is None else of_level[band[of_level] == own]
                    place = {"grouping": grouping, "group": group, "term": None if own is None else bands[own]}
                    place = (
                        {"grouping": "age_band", "group": bands[own]} if own is not None and not at else place
                    )
                    about = {
                        "scenario": scenario.name,
                        "horizon": str(scenario.horizon),
                        "cause": "disease",
                        **place,
                    }
                    _summarise(
                        found,
                        Tally.of(tally.keys[rows] & ((1 << BIN_BITS) - 1), tally.sums[rows]).sums,
                        sets,
                        about,
                    )
        return found


def _summarise(found: ResultRows, sums: Floats, sets: int, about: dict[str, str | None]) -> None:
    weight, risk, as_published, exams = sums.T
    rows = {
        "cumulative_risk": risk.sum() / weight.sum(),
        "cumulative_risk_as_published": as_published.sum() / weight.sum(),
    }
    for name, share in (("lower_quartile", 0.25), ("median", 0.5), ("upper_quartile", 0.75)):
        at = np.searchsorted(np.cumsum(weight), weight.sum() * (share - 1e-10))
        rows[f"cumulative_risk_{name}"] = risk[at] / weight[at]
    for metric, estimate in rows.items():
        found.add("metrics", metric=metric, estimate=float(estimate), cells=(exams.sum() / sets,), **about)


@dataclass(frozen=True)
class RiskDistribution:
    """By scenario, and then group and bin: the weight, its products with the two risks, and the exams."""

    bins: Sequence[Tally]

    def __add__(self, other: "RiskDistribution") -> "RiskDistribution":
        return RiskDistribution([a + b for a, b in zip(self.bins, other.bins, strict=True)])


class Binner:
    """Adds up the sets of some exams. It keeps their groups and risks, and no other column."""

    def __init__(self, groups: ExamGroups) -> None:
        self._groups, self._parts = groups, list[tuple[Ints, Floats, Floats]]()

    def add(self, units: Units, risks: Floats, weight: Floats) -> None:
        some = weight > 0
        self._parts.append(
            (
                np.array(list(self._groups._codes(units)), dtype=np.int32)[:, some],
                risks[..., some],
                weight[some],
            )
        )

    def spread(self) -> RiskDistribution:
        codes, risks, weight = (np.concatenate(part, axis=-1) for part in zip(*self._parts, strict=True))
        return RiskDistribution([self._tally(codes, own, weight) for own in risks])

    @staticmethod
    def _tally(codes: Ints, risks: Floats, weight: Floats) -> Tally:
        bits = risk_bits(np.maximum(risks[0], _SMALLEST)) >> DROPPED_BITS
        low, values = bits.min(initial=1 << BIN_BITS), np.vstack([weight, weight * risks, np.ones(len(weight))])
        used = np.bincount(bits - low) > 0
        bins, own = np.flatnonzero(used) + low, (np.cumsum(used) - 1)[bits - low]
        keys, sums = [], []
        for code in codes:
            present = np.bincount(code) > 0
            dense = sum_by(
                (np.cumsum(present) - 1)[code] * len(bins) + own, int(present.sum()) * len(bins), values
            )
            group, at = np.divmod(filled := np.flatnonzero(dense[:, -1]), max(len(bins), 1))
            keys.append(np.flatnonzero(present)[group] << BIN_BITS | bins[at])
            sums.append(dense[filled])
        return Tally.of(np.concatenate(keys), np.concatenate(sums))
