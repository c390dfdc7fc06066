"""How far risk is concentrated: predictiveness, PCF and PNF. Pfeiffer & Gail 6.2.1, 6.5 and 7.4.5.

Follow people from the highest risk down. The proportion of cases followed, PCF(p), is the share of the cases
among the first share p of people (equation 6.22). The proportion needed to follow, PNF(q), is its inverse
(6.23). Where p falls among people of equal risk, each of them is followed with the same chance, so the curve is
straight there. Both use the outcomes, weighted for censoring, and do not assume that the model is calibrated.

A cross-validated model follows the share p of each fold.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskspark.core.arrays import Floats, Ints, Mask, over, risk_bits
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total
from riskspark.kernels.sums import Tally, total_by
from riskspark.statistics.discrimination.ranking import Corners, Ranking, RiskDistribution, curve_rows
from riskspark.statistics.estimates import Estimate
from riskspark.statistics.inference import NEEDS_BOTH, probability
from riskspark.statistics.outcomes import CASE, CASES_AND_NON_CASES, AtHorizon, Block, Blocks, Means
from riskspark.statistics.samples import RiskKey, Sample

_PREDICTIVENESS_BINS = 1 << 13
"""The predictiveness curve is read from a tally of the risks in at most this many narrow bins."""
_PERCENTILES = np.arange(1, 100) / 100 - 1e-11
"""They fall just short, so that rounding cannot change which bin reaches one."""
_SHARE_ROUNDING = 1e-13
_WINDOW_FACTOR = 1.2
"""The slope at p is taken over p plus or minus this times sqrt(p (1 - p)) / cases^(1/3)."""
_LOWEST_WINDOW_EDGE = 1e-12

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


def _tally_risks(risk_key: RiskKey, sample: Sample) -> Tally:
    """Return the sampling weight and the number of people in each bin of risk."""
    sums = np.column_stack([sample.weight, np.ones(len(sample))])
    return Tally.of(risk_bits(sample.values[risk_key]), sums, _PREDICTIVENESS_BINS)


def predictiveness(risk_key: RiskKey) -> Computation[ResultRows]:
    """Give a risk near each percentile, and the exact share of people at or below it. It needs no outcomes."""
    tally: Tally = yield Total(partial(_tally_risks, risk_key))
    last_bits_of_bin = ((tally.keys + 1) << tally.shift) - 1
    highest_risk = np.minimum(last_bits_of_bin.view(np.float64), 1.0)
    weight, people = np.cumsum(tally.sums, axis=0).T
    share = weight / weight[-1]
    rows = ResultRows()
    for k in np.unique(np.searchsorted(share, _PERCENTILES)):
        counts = {"running": [people[k]], "cells": [people[k], people[-1] - people[k]]}
        rows.add("curves", curve=PREDICTIVENESS.name, x=share[k], y=highest_risk[k], **counts)
    return rows


class _Point(NamedTuple):
    """A point of the PCF curve: the segment that it lies on, and the part of that segment before it."""

    segment: int
    part: float

    @classmethod
    def reaching(cls, axis: Floats, share: float) -> "_Point":
        """Return the first point at which one of the curve's two coordinates reaches this share."""
        segment = max(int(np.searchsorted(axis, share - _SHARE_ROUNDING)) - 1, 0)
        width = axis[segment + 1] - axis[segment]
        return cls(segment, min((share - axis[segment]) / width, 1.0) if width else 0.0)

    def on(self, axis: Floats) -> float:
        """Return one of its two coordinates."""
        return float(axis[self.segment] + self.part * (axis[self.segment + 1] - axis[self.segment]))


_ORIGIN = _Point(0, 0.0)


class _Bins(NamedTuple):
    """The bins in which the means are taken. A bin's places start and end between the same cuts."""

    of_place: Ints
    start: Floats
    end: Floats
    """These two are the mean shares of people above a bin's places, and at or above them."""

    @classmethod
    def of(cls, people: Floats, start: Floats, end: Floats, cuts: Floats) -> "_Bins":
        """Bin the places, which hold these shares of the people. `cuts` are the shares that are followed."""
        cuts_passed = np.searchsorted(cuts, start, side="right")
        cuts_reached = np.searchsorted(cuts, end, side="left")
        _, of_place = np.unique(cuts_passed * (len(cuts) + 1) + cuts_reached, return_inverse=True)
        in_bin = total_by(of_place, people)
        mean_start = over(total_by(of_place, people * start), in_bin)
        return cls(of_place, mean_start, over(total_by(of_place, people * end), in_bin))

    def part_followed(self, share: float) -> Floats:
        """Return the part of each bin that is among this share of the people."""
        width = self.end - self.start
        return np.where(width > 0, np.clip(over(share - self.start, width), 0, 1), self.start < share)


@dataclass(frozen=True)
class _PcfCurve:
    """One model's curve. Its segment k joins the corners k and k + 1."""

    ranking: Ranking
    people: Floats
    cases: Floats
    """These two are the coordinates of the corners: the shares of the people and of the cases so far."""
    case_count: float
    bins: _Bins
    people_above: Floats
    cases_above: Floats
    """These two are the curve's coordinates at the middle of each place."""

    @classmethod
    def of(cls, distribution: RiskDistribution, corners: Corners, proportions: Sequence[float]) -> "_PcfCurve":
        people, cases, _ = corners
        cuts = [_Point.reaching(axis, share).on(people) for share in proportions for axis in (people, cases)]
        everyone = distribution.shares.sum(axis=0)
        start, end = distribution.spans(everyone)
        return cls(
            ranking=distribution.ranking,
            people=people,
            cases=cases,
            case_count=distribution.people[CASE].sum(),
            bins=_Bins.of(everyone, start, end, np.unique(cuts)),
            people_above=(start + end) / 2,
            cases_above=(np.interp(start, people, cases) + np.interp(end, people, cases)) / 2,
        )

    def slope(self, x_axis: Floats, y_axis: Floats, share: float) -> float:
        """Return dy/dx at x = `share`, over a window that narrows with the cube root of the number of cases."""
        reach = _WINDOW_FACTOR * math.sqrt(share * (1 - share)) / self.case_count ** (1 / 3)
        low = max(share - reach, _LOWEST_WINDOW_EDGE)
        high = min(share + reach, 1.0)
        rise = _Point.reaching(x_axis, high).on(y_axis) - _Point.reaching(x_axis, low).on(y_axis)
        return rise / (high - low)

    def area_after(self, point: _Point) -> float:
        """Return the area under the curve from this point to its end."""
        x = np.append(point.on(self.people), self.people[point.segment + 1 :])
        y = np.append(point.on(self.cases), self.cases[point.segment + 1 :])
        return float(np.trapezoid(y, x))


def _curve_blocks(curves: Mapping[str, _PcfCurve], sample: Sample, is_case: Mask) -> Blocks:
    """Return each person's bin, and the shares of people and of cases above her. A tie counts a half."""
    blocks = {}
    for model, curve in curves.items():
        place = curve.ranking.places(sample)
        in_bin = Block.by_outcome(is_case, group=curve.bins.of_place[place], groups=len(curve.bins.start))
        blocks[model, "share"] = in_bin
        blocks[model, "people above"] = Block(curve.people_above[place], in_bin.index, in_bin.size)
        blocks[model, "cases above"] = Block(curve.cases_above[place], in_bin.index, in_bin.size)
    return blocks


class _Followed(NamedTuple):
    """What comes of following everyone down to a point of the curve."""

    people: Estimate
    cases: Estimate
    """These two are the shares that are followed. Their gradients hold the risk at the point fixed."""
    area: Estimate
    """The area under the curve from the point on. Its gradient holds the share of people fixed."""


def _follow_down_to(point: _Point, means: Means, model: str, curve: _PcfCurve) -> _Followed:
    """Estimate the point's two coordinates p and q, and the area after it.

    The area is the mean over cases of 1 - max(p, the share of people above her). A person's weight enters it
    twice: as that of a case in this mean, and as part of the share of people above each case below her.
    """
    p = point.on(curve.people)
    q = point.on(curve.cases)
    share = means.by_outcome((model, "share"))
    people_above = means.by_outcome((model, "people above"))
    cases_above = means.by_outcome((model, "cases above"))

    part_followed: NDArray[Any] = curve.bins.part_followed(p)
    part_left = 1 - part_followed
    people_followed = part_followed @ share.sum(axis=1)
    cases_followed = part_followed @ share[:, CASE]

    area_through_cases = 1 - (cases_followed * p + part_left @ people_above[:, CASE]) / means.cases
    area_through_people = part_left @ cases_above.sum(axis=1) + people_followed * q
    return _Followed(
        people=people_followed.with_value(p),
        cases=(cases_followed / means.cases).with_value(q),
        area=(area_through_cases + area_through_people).with_value(curve.area_after(point)),
    )


def _add_proportion(means: Means, curves: Mapping[str, _PcfCurve], share: float, case_count: int) -> None:
    """Add PCF, PNF and their integrals (equation 6.24) at one proportion.

    The risk that cuts off a given share is itself estimated. The terms with the curve's slope are zero, and
    add that estimate's influence to the gradient.
    """
    pcf = {}
    integrated_pcf = {}
    pnf = {}
    integrated_pnf = {}
    cases_in_and_out = []
    for model, curve in curves.items():
        followed = _follow_down_to(_Point.reaching(curve.people, share), means, model, curve)
        pcf[model] = followed.cases - (followed.people - share) * curve.slope(curve.people, curve.cases, share)
        integrated_pcf[model] = followed.area
        cases_in_and_out.append(round(case_count * followed.cases.value))
        cases_in_and_out.append(round(case_count * (1 - followed.cases.value)))

        followed = _follow_down_to(_Point.reaching(curve.cases, share), means, model, curve)
        pnf[model] = followed.people - (followed.cases - share) * curve.slope(curve.cases, curve.people, share)
        # In the unit square, the areas after the point under and over the curve leave a rectangle before it.
        integrated_pnf[model] = 1 - share * followed.people.value - followed.area

    means.add_metric(PCF, pcf, probability, threshold=share, cells=cases_in_and_out)
    means.add_metric(INTEGRATED_PCF, integrated_pcf, probability, threshold=share)
    means.add_metric(PNF, pnf, probability, threshold=share)
    means.add_metric(INTEGRATED_PNF, integrated_pnf, probability, threshold=share)


def _rows_without_cases(models: Sequence[str]) -> ResultRows:
    rows = ResultRows()
    for model in models:
        for spec in (PCF, PNF, INTEGRATED_PCF, INTEGRATED_PNF):
            rows.add("metrics", model=model, metric=spec.name, note=f"not estimated: {NEEDS_BOTH}")
    return rows


def concentration(
    outcomes: AtHorizon, distributions: Mapping[str, RiskDistribution], proportions: Sequence[float]
) -> Computation[ResultRows]:
    """Estimate the whole areas under PCF and PNF, the measures at each proportion, and the PCF curve."""
    if outcomes.case_count == 0:
        return _rows_without_cases(outcomes.models)
    corners = {}
    curves = {}
    for model, distribution in distributions.items():
        corners[model] = distribution.corners(distribution.shares.sum(axis=0), distribution.shares[CASE])
        curves[model] = _PcfCurve.of(distribution, corners[model], proportions)
    means = yield from outcomes.means(partial(_curve_blocks, curves))

    areas = {model: _follow_down_to(_ORIGIN, means, model, curve).area for model, curve in curves.items()}
    means.add_metric(INTEGRATED_PCF, areas, probability, threshold=0.0)
    means.add_metric(
        INTEGRATED_PNF, {model: 1 - area for model, area in areas.items()}, probability, threshold=0.0
    )
    for share in proportions:
        _add_proportion(means, curves, share, outcomes.case_count)
    if outcomes.population.with_curves:
        for model in curves:
            means.include(curve_rows(PCF_CURVE, corners[model]), model=model)
    return means
