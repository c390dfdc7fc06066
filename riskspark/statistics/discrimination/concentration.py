"""How far risk is concentrated: predictiveness, PCF and PNF. Pfeiffer & Gail 6.2.1, 6.5 and 7.4.5.

PCF(p) is the curve of the share of cases against the share of people, from the highest risk down, and PNF is
its inverse. Where p falls among people of equal risk, each of them is followed with the same chance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask, risk_bits
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total
from riskspark.kernels.sums import Tally
from riskspark.statistics.discrimination.roc import Placed, Ranking, curve_from_the_top, from_the_top
from riskspark.statistics.estimates import Estimate
from riskspark.statistics.inference import NEEDS_BOTH, probability
from riskspark.statistics.outcomes import CASES_AND_NON_CASES, AtHorizon, Block, Means
from riskspark.statistics.samples import Sample

TALLY_ROWS = 1 << 13

PCF = define_metric(
    MetricSpec(
        name="pcf",
        label="PCF",
        definition=(
            "The proportion of cases followed: the share of the cases who are among the share `threshold` "
            "of people at highest risk."
        ),
        lowest=0.0,
        highest=1.0,
        reveals=f"{CASES_AND_NON_CASES}, and the cases who are and are not followed",
        as_percentage=True,
    )
)
PNF = define_metric(
    MetricSpec(
        name="pnf",
        label="PNF",
        definition=(
            "The proportion needed to follow: the share of people, from the highest risk down, who include "
            "the share `threshold` of the cases."
        ),
        lowest=0.0,
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
        as_percentage=True,
    )
)
INTEGRATED_PCF = define_metric(
    MetricSpec(
        name="ipcf",
        label="integrated PCF",
        definition="The integral of PCF(p) over p from `threshold` to 1.",
        lowest=0.0,
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
    )
)
INTEGRATED_PNF = define_metric(
    MetricSpec(
        name="ipnf",
        label="integrated PNF",
        definition="The integral of PNF(q) over q from `threshold` to 1.",
        lowest=0.0,
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
    )
)
PCF_CURVE = define_metric(
    MetricSpec(
        name="pcf",
        label="PCF curve",
        definition="The share of cases (y) against the share of people (x) at or above each risk.",
        table="curves",
        lowest=0.0,
        highest=1.0,
        reveals="the cases and the non-cases on each side of the point",
    )
)
PREDICTIVENESS = define_metric(
    MetricSpec(
        name="predictiveness",
        label="predictiveness curve",
        definition="A risk (y) near each percentile, against the exact share of people at or below it (x).",
        table="curves",
        lowest=0.0,
        highest=1.0,
        reveals="the people on each side of the point",
    )
)


def _tally(key: Any, sample: Sample) -> Tally:
    sums = np.column_stack([sample.weight, np.ones(len(sample))])
    return Tally.of(risk_bits(sample.values[key]), sums, TALLY_ROWS)


def predictiveness(key: Any) -> Computation[ResultRows]:
    """Near each percentile, a risk and the exact share of people at or below it."""
    tally: Tally = yield Total(partial(_tally, key))
    risks = np.minimum((((tally.keys + 1) << tally.shift) - 1).view(np.float64), 1.0)
    weight, people = np.cumsum(tally.sums, axis=0).T
    found = ResultRows()
    for k in np.unique(np.searchsorted(weight / weight[-1], np.arange(1, 100) / 100 - 1e-11)):
        cells = {"running": [people[k]], "cells": [people[k], people[-1] - people[k]]}
        found.add("curves", curve="predictiveness", x=weight[k] / weight[-1], y=risks[k], **cells)
    return found


class _Lorenz:
    """The curve of one model. Its segment k is the k-th place from the top."""

    def __init__(self, it: Placed, proportions: Sequence[float]) -> None:
        self.people, self.cases = from_the_top(it.shares.sum(axis=0)), from_the_top(it.shares[1])
        self._count = it.people[1].sum()
        cuts = [_locate(axis, share)[0] for axis in (self.people, self.cases) for share in proportions]
        self.edges = np.unique([*cuts, *(cut + 1 for cut in cuts)])
        """Bins of segments. Each segment that a proportion falls in has a bin to itself."""

    def slope(self, axis: Floats, other: Floats, share: float) -> float:
        """Of `other` against `axis`, over a window that narrows with the cube root of the number of cases."""
        reach = 1.2 * math.sqrt(share * (1 - share)) / self._count ** (1 / 3)
        low, high = max(share - reach, 1e-12), min(share + reach, 1.0)
        return (_read(other, *_locate(axis, high)) - _read(other, *_locate(axis, low))) / (high - low)

    def area_after(self, segment: int, part: float) -> float:
        x, y = (
            np.append(_read(axis, segment, part), axis[segment + 1 :]) for axis in (self.people, self.cases)
        )
        return float(np.trapezoid(y, x))


def _locate(axis: Floats, share: float) -> tuple[int, float]:
    """The first segment that reaches this share, and the part of it that is needed."""
    segment = max(int(np.searchsorted(axis, share - 1e-13)) - 1, 0)
    width = axis[segment + 1] - axis[segment]
    return segment, min((share - axis[segment]) / width, 1.0) if width else 0.0


def _read(axis: Floats, segment: int, part: float) -> float:
    return float(axis[segment] + part * (axis[segment + 1] - axis[segment]))


def _blocks(curves: list[tuple[Ranking, Ints, Floats, Floats]], sample: Sample, case: Mask) -> dict[Any, Block]:
    blocks: dict[Any, Block] = {}
    for ranking, edges, people, cases in curves:
        segment = len(people) - 2 - ranking.places(sample)
        index, size = 2 * np.searchsorted(edges, segment, side="right") + case, 2 * len(edges) + 2
        blocks[ranking.key[0], "share"] = Block(1.0, index, size)
        for name, axis in (("people above", people), ("cases above", cases)):
            blocks[ranking.key[0], name] = Block((axis[segment] + axis[segment + 1]) / 2, index, size)
    return blocks


@dataclass(frozen=True)
class _Cut:
    """Following everyone down to a point of the curve. The estimates hold that point's risk fixed."""

    people: Estimate
    cases: Estimate
    area: Estimate
    """Under the curve from here on, with the share of people held fixed."""


def _cut(means: Means, model: str, curve: _Lorenz, segment: int, part: float) -> _Cut:
    share, people_above, cases_above = (
        means[model, name].reshape(-1, 2) for name in ("share", "people above", "cases above")
    )
    own = np.searchsorted(curve.edges, segment, side="right")
    followed = np.clip(own - np.arange(len(share)) + part, 0, 1)
    left, p, q = 1 - followed, _read(curve.people, segment, part), _read(curve.cases, segment, part)
    # The area is the mean over cases of 1 - max(p, share of people above). Moving one person up costs each
    # case below her, of those who are not followed anyway.
    as_cases = 1 - (followed @ share[:, 1] * p + left @ people_above[:, 1]) / means.cases
    as_people = left @ cases_above.sum(axis=1) + followed @ share.sum(axis=1) * q
    area = (as_cases + as_people).at(curve.area_after(segment, part))
    return _Cut((followed @ share.sum(axis=1)).at(p), (followed @ share[:, 1] / means.cases).at(q), area)


def concentration(
    at: AtHorizon, places: dict[str, Placed], proportions: Sequence[float]
) -> Computation[ResultRows]:
    if not at.is_case.any():
        found = ResultRows()
        for model, metric in ((m, name) for m in at.models for name in ("pcf", "pnf", "ipcf", "ipnf")):
            found.add("metrics", model=model, metric=metric, note=f"not estimated: {NEEDS_BOTH}")
        return found
    curves = {model: _Lorenz(it, proportions) for model, it in places.items()}
    shipped = [(places[model].ranking, it.edges, it.people, it.cases) for model, it in curves.items()]
    means = yield from at.means(partial(_blocks, shipped))
    whole = {model: _cut(means, model, curve, 0, 0.0).area for model, curve in curves.items()}
    means.metric("ipcf", whole, probability, threshold=0.0)
    means.metric("ipnf", {model: 1 - area for model, area in whole.items()}, probability, threshold=0.0)
    for share in proportions:
        metrics: dict[str, dict[str, Estimate]] = {name: {} for name in ("pcf", "ipcf", "pnf", "ipnf")}
        cells: list[float] = []
        for model, curve in curves.items():
            cut = _cut(means, model, curve, *_locate(curve.people, share))
            metrics["pcf"][model] = cut.cases - (cut.people - share) * curve.slope(
                curve.people, curve.cases, share
            )
            metrics["ipcf"][model] = cut.area
            cases = at.is_case.sum()
            cells += [round(cases * cut.cases.value), round(cases * (1 - cut.cases.value))]
            cut = _cut(means, model, curve, *_locate(curve.cases, share))
            metrics["pnf"][model] = cut.people - (cut.cases - share) * curve.slope(
                curve.cases, curve.people, share
            )
            metrics["ipnf"][model] = 1 - share * cut.people.value - cut.area
        for name, by_model in metrics.items():
            means.metric(name, by_model, probability, threshold=share, cells=cells if name == "pcf" else ())
    for model, it in places.items() if at.population.with_curves else ():
        means.include(curve_from_the_top("pcf", it, it.shares.sum(axis=0), it.shares[1]), model=model)
    return means
