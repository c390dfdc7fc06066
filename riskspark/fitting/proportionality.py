"""The test of proportional hazards, the size of the departure from them, and their rows in the tables.

`time_trends` defines the score that is tested. The tests are those of R's `cox.zph(transform = "identity")`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Mask, over
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.statistics.inference import LARGEST_EXPONENT, Z, joint_wald_test, wald
from riskspark.statistics.pooling import Pooled
from riskspark.statistics.regression.newton import Fit

PROPORTIONAL_HAZARDS_TEST = define_metric(
    MetricSpec(
        name="proportional_hazards_test",
        label="test of proportional hazards",
        definition=(
            "The score test of adding a term times the time to a Cox fit, or every term where `term` is null. "
            "Its variance is the sandwich wherever that of the coefficients is."
        ),
        lowest=0.0,
        reveals="the number of events",
    )
)
PROPORTIONAL_HAZARDS_SLOPE = define_metric(
    MetricSpec(
        name="proportional_hazards_slope",
        label="change in the log hazard ratio per year",
        definition=(
            "The slope of a Cox coefficient in time, by one Newton step from a slope of zero, while the other "
            "terms keep constant coefficients."
        ),
        reveals="the number of events",
    )
)
PROPORTIONAL_HAZARDS_DRIFT = define_metric(
    MetricSpec(
        name="proportional_hazards_drift",
        label="drift in the hazard ratio",
        definition=(
            "The factor, up or down, by which a term's slopes change the hazard ratio between people who are "
            "two standard deviations apart in it, over two standard deviations of the event times. It is 1 "
            "under proportional hazards, and unlike the test it does not grow with the cohort."
        ),
        lowest=1.0,
        reveals="the number of events",
    )
)
SCALED_SCHOENFELD = define_metric(
    MetricSpec(
        name="scaled_schoenfeld",
        label="scaled Schoenfeld residuals",
        definition=(
            "The log hazard ratio of the column `group` around the time x: its coefficient plus the mean "
            "scaled Schoenfeld residual of a tenth of the events."
        ),
        table="curves",
    )
)

BY_TERM = "term"
"""The `grouping` of the curves. Their `group` is a column of the formula."""
NOT_TESTABLE = "not estimated: the events are at too few times, or the formula already has this trend"
STANDARD_DEVIATIONS = 2
"""The contrast in a term, and the span of time, that a drift is for."""


class BinnedResiduals(NamedTuple):
    """Sums over the cases in each bin of time."""

    cases: Floats
    """The number of cases, unweighted."""
    weight: Floats
    weighted_years: Floats
    residuals: Floats
    """The weighted sum of the Schoenfeld residuals, [bin, column]."""


class ResidualCurve(NamedTuple):
    """Each log hazard ratio in bins of time."""

    has_cases: Mask
    years: Floats
    """The mean time of each bin's cases."""
    log_ratio: Floats
    """[bin, column]."""
    variance: Floats

    @classmethod
    def of(cls, binned: BinnedResiduals, fit: Fit, variance_of_coefficients: Floats) -> "ResidualCurve":
        """Return beta + D I⁻¹ mean(s) in each bin, where D is the weight of all cases.

        As in R, each case is taken to carry the same information. A bin with the share f of the cases then has
        1 / f times the variance of the coefficient.
        """
        mean_residuals = over(binned.residuals, binned.weight[:, None])
        return cls(
            has_cases=binned.cases > 0,
            years=over(binned.weighted_years, binned.weight),
            log_ratio=fit.estimate + binned.weight.sum() * mean_residuals @ fit.covariance,
            variance=np.outer(over(binned.cases.sum(), binned.cases), variance_of_coefficients),
        )

    @classmethod
    def pooled(cls, sets: Sequence["ResidualCurve"]) -> "ResidualCurve":
        """Apply Rubin's rules to the bins that have cases in every imputed set."""
        log_ratios = np.array([curve.log_ratio for curve in sets])
        within = np.mean([curve.variance for curve in sets], axis=0)
        between = log_ratios.var(axis=0) * (len(sets) + 1) / max(len(sets) - 1, 1)
        return cls(
            has_cases=np.all([curve.has_cases for curve in sets], axis=0),
            years=np.mean([curve.years for curve in sets], axis=0),
            log_ratio=log_ratios.mean(axis=0),
            variance=within + between,
        )


@dataclass(frozen=True)
class ProportionalityTest:
    """The evidence that one cause's hazard ratios change with time."""

    cause: str
    columns: Sequence[str]
    groups: Mapping[str, list[int]]
    """The positions of each term's columns, by the term's name."""
    events: float
    score: Floats
    """The efficient score for the slopes."""
    covariance: Floats
    """That of the score under the sampling design."""
    information: Floats
    is_testable: Mask
    covariance_of_columns: Floats
    """The covariance of the columns in a case's risk set, averaged over the cases."""
    variance_of_times: float
    curve: ResidualCurve
    rubin: Pooled | None = None
    """The parts of Rubin's rules for the score, if it is pooled over imputed sets."""

    @staticmethod
    def pooled(sets: Sequence["ProportionalityTest"]) -> "ProportionalityTest":
        """Pool the imputed sets' scores by Rubin's rules. Their tests are then D1, as the Wald tests are."""
        scores = np.array([test.score for test in sets])
        rubin = Pooled.of(scores, np.array([test.covariance for test in sets]))
        return replace(
            sets[0],
            events=float(np.mean([test.events for test in sets])),
            score=rubin.estimate,
            covariance=rubin.covariance,
            information=np.mean([test.information for test in sets], axis=0),
            is_testable=np.all([test.is_testable for test in sets], axis=0),
            covariance_of_columns=np.mean([test.covariance_of_columns for test in sets], axis=0),
            variance_of_times=float(np.mean([test.variance_of_times for test in sets])),
            curve=ResidualCurve.pooled([test.curve for test in sets]),
            rubin=rubin,
        )

    def results(self, with_curves: bool) -> ResultRows:
        """Return the test and the drift of each term and of all together, and each column's slope and curve."""
        metrics = ResultRows()
        every_column = list(range(len(self.columns)))
        for term, positions in [*self.groups.items(), (None, every_column)]:
            tested = [position for position in positions if self.is_testable[position]]
            if not tested:
                metrics.add("metrics", metric=PROPORTIONAL_HAZARDS_TEST.name, term=term, note=NOT_TESTABLE)
                continue
            test = joint_wald_test(self.score, self.covariance, tested, pooled=self.rubin)
            metrics.add("metrics", metric=PROPORTIONAL_HAZARDS_TEST.name, term=term, **test)
            drift = self._drift(tested)
            metrics.add("metrics", metric=PROPORTIONAL_HAZARDS_DRIFT.name, term=term, estimate=drift)
            if term is not None:
                for row in self._slope_rows(tested):
                    metrics.add("metrics", metric=PROPORTIONAL_HAZARDS_SLOPE.name, **row)

        results = ResultRows()
        results.include(metrics, cause=self.cause, grouping="overall", group="all", cells=(self.events,))
        if with_curves:
            results.include(self._curves(), cause=self.cause, grouping=BY_TERM)
        return results

    def _inverse_information(self, tested: list[int]) -> Floats:
        """Invert the information of these slopes, on a scale on which the columns' units cost no digits."""
        information = self.information[np.ix_(tested, tested)]
        roots = np.sqrt(np.diag(information))
        scale = np.outer(roots, roots)
        return np.linalg.inv(information / scale) / scale

    def _slope_rows(self, tested: list[int]) -> list[Row]:
        """Return the slopes of one term's columns: the inverse of their information times their score."""
        block = np.ix_(tested, tested)
        inverse = self._inverse_information(tested)
        slopes = inverse @ self.score[tested]
        variances = np.diag(inverse @ self.covariance[block] @ inverse)
        df = np.full(len(tested), math.inf)
        if self.rubin:
            within = inverse @ self.rubin.within[block] @ inverse
            between = inverse @ self.rubin.between[block] @ inverse
            df = replace(self.rubin, estimate=slopes, within=within, between=between).df

        rows = []
        for index, position in enumerate(tested):
            se = math.sqrt(max(variances[index], 0))
            rows.append({"term": self.columns[position], **wald(float(slopes[index]), se, df=df[index])})
        return rows

    def _drift(self, tested: list[int]) -> float:
        """Return exp(2 sd(slopes' x) 2 sd(t)), where x is these columns and t is the time of a case."""
        slopes = self._inverse_information(tested) @ self.score[tested]
        variance_of_change = float(slopes @ self.covariance_of_columns[np.ix_(tested, tested)] @ slopes)
        log_drift = STANDARD_DEVIATIONS**2 * math.sqrt(max(variance_of_change, 0) * self.variance_of_times)
        return math.exp(min(log_drift, LARGEST_EXPONENT))

    def _curves(self) -> ResultRows:
        curve = self.curve
        margins = Z * np.sqrt(np.maximum(curve.variance, 0))
        results = ResultRows()
        for position, column in enumerate(self.columns):
            for time_bin in np.flatnonzero(curve.has_cases):
                y = curve.log_ratio[time_bin, position]
                margin = margins[time_bin, position]
                point = {"x": curve.years[time_bin], "y": y, "lower": y - margin, "upper": y + margin}
                results.add("curves", curve=SCALED_SCHOENFELD.name, group=column, **point)
        return results
