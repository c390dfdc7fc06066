"""The power of the two-sided log-rank test, from the expected course of a trial's two arms.

Follow-up is cut into intervals k. Let d[a, k] be the cases of arm a in an interval, y[a, k] its people at risk
in the interval's middle, and p[k] = y[1, k] / (y[0, k] + y[1, k]) the treated share of those. The test rejects
if |U| > z sqrt(V), where z is the normal quantile and

    U = sum over k of d[1, k] - p[k] (d[0, k] + d[1, k])
    V = sum over k of p[k] (1 - p[k]) (d[0, k] + d[1, k])

Each arm's number of cases is binomial, and the power is a sum over both numbers. Given them, U and V are taken
as normal, by linearising them about the expected course. That step is exact for a rare disease, in which p
stays as it was at entry. Schoenfeld's formula is the limit of this power as the hazard ratio nears 1.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import binom

from riskspark.core.arrays import Floats, over

LARGEST_TRIAL = 10**13
"""No sample size is given if even so many people lack the power."""
_STANDARD_DEVIATIONS = 6
"""An arm's number of cases is summed this far to each side of its mean."""
_MOST_COUNTS = 160
"""Where that range holds more numbers than this, evenly spaced ones stand for their neighbours."""


class Course(NamedTuple):
    """What becomes of a person in each arm, as chances [arm, interval]. The treated arm is the second."""

    cases: Floats
    departures: Floats
    """The chance of leaving without the disease, by death or by reaching her own end before the others do."""


class _Linearised(NamedTuple):
    """U, V or the margin of rejection at the expected course, and its derivatives."""

    expected: float
    by_case: Floats
    """What one more case adds, in place of someone who stays to the end, as [arm, interval]."""
    by_departure: Floats


class _CaseCounts(NamedTuple):
    """The distribution of one arm's number of cases."""

    counts: Floats
    chances: Floats
    rounding_variance: float
    """The variance that is lost where one count stands for its neighbours."""


@dataclass(frozen=True)
class LogRankTrial:
    """A trial of any size, with a fixed share in the treated arm."""

    course: Course
    treated_share: float
    alpha: float

    def power(self, size: float) -> float:
        """Return the chance that the test rejects, with this many people in both arms together."""
        treated = round(size * self.treated_share)
        people = np.array([round(size) - treated, treated], dtype=np.float64)
        if not people.all():
            return 0.0
        score, variance = self._linearised(people)
        if not variance.expected > 0:
            return 0.0

        risk = np.minimum(self.course.cases.sum(axis=1), 1.0)
        control, treatment = (_case_counts(people[arm], risk[arm]) for arm in (0, 1))
        excess_cases = np.meshgrid(control.counts - people[0] * risk[0], treatment.counts - people[1] * risk[1])
        u = score.expected + np.tensordot(self._per_case(score), excess_cases, 1)
        v = variance.expected + np.tensordot(self._per_case(variance), excess_cases, 1)
        has_cases = np.add.outer(treatment.counts, control.counts) > 0

        z = ndtri(1 - self.alpha / 2)
        per_variance = z / (2 * math.sqrt(variance.expected))
        rejects = np.zeros(u.shape)
        for side in (-1, 1):
            margin = _Linearised(
                side * score.expected - z * math.sqrt(variance.expected),
                side * score.by_case - per_variance * variance.by_case,
                side * score.by_departure - per_variance * variance.by_departure,
            )
            spread = people @ self._variance_given_outcome(margin)
            spread += self._per_case(margin) ** 2 @ [control.rounding_variance, treatment.rounding_variance]
            with np.errstate(all="ignore"):
                rejects += np.nan_to_num(ndtr((side * u - z * np.sqrt(np.maximum(v, 0))) / math.sqrt(spread)))
        return min(float(treatment.chances @ (np.minimum(rejects, 1) * has_cases) @ control.chances), 1.0)

    def sample_size(self, power: float) -> int | None:
        """Return a size that has this power while one person fewer does not, or None if no size has it."""
        too_few = 1
        enough = 2
        while self.power(enough) < power:
            too_few = enough
            enough *= 4
            if enough > LARGEST_TRIAL:
                return None
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            if self.power(middle) < power:
                too_few = middle
            else:
                enough = middle
        return enough

    def _linearised(self, people: Floats) -> tuple[_Linearised, _Linearised]:
        """Return U and V for arms of these sizes. Whoever leaves in an interval is at risk for half of it."""
        d = people[:, None] * self.course.cases
        leaving = d + people[:, None] * self.course.departures
        y = np.maximum(people[:, None] - np.cumsum(leaving, axis=1) + leaving / 2, 0)
        at_risk = y.sum(axis=0)
        cases = d.sum(axis=0)
        p = over(y[1], at_risk)
        p_by_at_risk = np.stack([over(-p, at_risk), over(1 - p, at_risk)])

        def by_departure(by_p: Floats) -> Floats:
            by_at_risk = by_p * p_by_at_risk
            from_then_on = np.cumsum(by_at_risk[:, ::-1], axis=1)[:, ::-1]
            return by_at_risk / 2 - from_then_on

        u_by_departure = by_departure(-cases)
        v_by_departure = by_departure((1 - 2 * p) * cases)
        score = _Linearised(
            float(d[1].sum() - p @ cases), np.stack([-p, 1 - p]) + u_by_departure, u_by_departure
        )
        variance = _Linearised(float(p * (1 - p) @ cases), p * (1 - p) + v_by_departure, v_by_departure)
        return score, variance

    def _means_by_outcome(self, by_case: Floats, by_departure: Floats) -> tuple[Floats, Floats]:
        """Return each arm's mean of a term among its cases and among the rest. It is 0 for those who stay."""
        risk = self.course.cases.sum(axis=1)
        of_cases = over((self.course.cases * by_case).sum(axis=1), risk)
        of_others = over((self.course.departures * by_departure).sum(axis=1), np.maximum(1 - risk, 0))
        return of_cases, of_others

    def _per_case(self, statistic: _Linearised) -> Floats:
        """Return what one more case in each arm adds to a statistic, in place of one of the arm's others."""
        of_cases, of_others = self._means_by_outcome(statistic.by_case, statistic.by_departure)
        return of_cases - of_others

    def _variance_given_outcome(self, statistic: _Linearised) -> Floats:
        """Return the variance that a person of each arm adds by when she leaves, given if she is a case."""
        risk = self.course.cases.sum(axis=1)
        means = self._means_by_outcome(statistic.by_case, statistic.by_departure)
        mean_squares = self._means_by_outcome(statistic.by_case**2, statistic.by_departure**2)
        among_cases, among_others = np.maximum(np.array(mean_squares) - np.array(means) ** 2, 0)
        return risk * among_cases + np.maximum(1 - risk, 0) * among_others


def _case_counts(people: float, risk: float) -> _CaseCounts:
    """Return the binomial distribution of an arm's cases."""
    mean = people * risk
    reach = _STANDARD_DEVIATIONS * (math.sqrt(mean * (1 - risk)) + 1)
    step = math.ceil(2 * reach / _MOST_COUNTS)
    counts = np.arange(max(math.floor(mean - reach), 0), min(mean + reach, people) + 1, step, dtype=np.float64)
    chances = binom.pmf(counts, people, risk)
    return _CaseCounts(counts, chances / chances.sum(), rounding_variance=(step**2 - 1) / 12)
