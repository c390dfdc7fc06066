"""A table of observed against expected counts, by group (Brentnall & Cuzick 4.4; Pfeiffer & Gail 6.3.1).

O is taken as a Poisson count and E as known. `count_sums` adds them up, and this module judges them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import CAUSES, Floats
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.statistics.calibration.dispersion import Dispersion
from riskspark.statistics.calibration.group_tests import Hypothesis, SampleComparison, compare_in_cohort
from riskspark.statistics.groups import Groups
from riskspark.statistics.inference import FEW_CLUSTERS, FEW_NON_CASES, NO_VARIANCE, chi_square, poisson_ratio

OE = define_metric(
    MetricSpec(
        name="oe",
        label="O/E",
        definition="The number of events observed, O, divided by the number that the model expects, E.",
        table="calibration",
        lowest=0.0,
        scale="log",
        reveals="the group's people, its events, and its people without the event",
    )
)
CHI_SQUARE = define_metric(
    MetricSpec(
        name="chi_square",
        label="chi-square",
        definition="The sum of (O - E)² / E over the groups, on one degree of freedom for each group.",
        lowest=0.0,
        reveals="the events in all of the groups",
    )
)

FEWEST_NON_CASES = 5
"""A weighted E needs this effective number of non-cases. A group of a case-cohort sample may have none."""
LEAST_CLUSTER_DF = 0.25
"""A group with fewer degrees of freedom is in effect one cluster."""


@dataclass(frozen=True)
class GroupTotals:
    """The sums over each group's people, each as [group, cause]. All but `people` are weighted."""

    people: Floats
    person_years: Floats
    observed: Floats
    expected: Floats
    """It is NaN for a cause that the model does not predict."""


class CauseCounts(NamedTuple):
    """One cause's weighted O and E in each group, and the unweighted number of events."""

    observed: Floats
    expected: Floats
    events: Floats
    dispersion: Dispersion | None


@dataclass(frozen=True)
class CountTable:
    """One method's O and E over one grouping."""

    groups: Groups
    method: str
    totals: GroupTotals
    shown: Sequence[int]
    """The positions of the groups that get a row."""
    horizon: str | None = None
    dispersion: Sequence[Dispersion] | None = None
    """Only a weighted sample has them, one for each cause."""

    def of_cause(self, cause: int) -> CauseCounts:
        """Return the counts of the cause at this position in `CAUSES`."""
        observed = self.totals.observed[:, cause]
        expected = self.totals.expected[:, cause]
        if self.dispersion is None:
            return CauseCounts(observed, expected, observed, None)
        dispersion = self.dispersion[cause]
        return CauseCounts(observed, expected, dispersion.residuals.events, dispersion)

    def result_rows(self) -> ResultRows:
        """Return each cause's rows of `calibration`, and its chi-square test.

        The events of a cause that the model does not predict are listed under `cumulative_hazard` alone.
        """
        results = ResultRows()
        for cause, cause_name in enumerate(CAUSES):
            about: Row = {"cause": cause_name, "method": self.method, "horizon": self.horizon}
            counts = self.of_cause(cause)
            if not np.isnan(self.totals.expected[:, cause]).any():
                test = group_test(counts.observed, counts.expected, counts.dispersion)
                where = {"grouping": self.groups.name, "group": "all", "cells": (counts.events.sum(),)}
                results.add("metrics", metric=CHI_SQUARE.name, **about, **where, **test)
            elif self.method == "cumulative_hazard" and self.totals.observed[:, cause].any():
                about["note"] = "the model has no competing hazard"
            else:
                continue
            for group in self.shown:
                results.add("calibration", **(self._group_row(group, cause, counts) | about))
        return results

    def _group_row(self, group: int, cause: int, counts: CauseCounts) -> Row:
        people = float(self.totals.people[group, cause])
        events = counts.events[group]
        observed = float(counts.observed[group])
        expected = float(counts.expected[group])
        return {
            **self.groups.columns(group),
            "n": round(people),
            "person_years": float(self.totals.person_years[group, cause]),
            "observed": observed,
            "expected": expected,
            **_ratio(observed, expected, counts.dispersion, group),
            "cells": (people, events, people - events),
        }


def _ratio(observed: float, expected: float, dispersion: Dispersion | None, group: int) -> Row:
    """Return a group's O/E with its interval, or with the reason why a weighted sample gives it none."""
    if dispersion is None or not expected > 0:
        return poisson_ratio(observed, expected)
    if dispersion.residuals.cluster_df[group] < LEAST_CLUSTER_DF:
        return {"oe": observed / expected, "note": FEW_CLUSTERS}
    if dispersion.residuals.effective_non_cases[group] < FEWEST_NON_CASES:
        return {"oe": observed / expected, "note": FEW_NON_CASES}
    return poisson_ratio(observed, expected, dispersion.for_interval[group])


def group_test(observed: Floats, expected: Floats, dispersion: Dispersion | None = None) -> Row:
    """Test O against E in all groups at once: the sum of (O - E)² / E (Pfeiffer & Gail 6.6).

    Each group with E above zero gives a degree of freedom, because the model was not fitted to this cohort.
    `group_tests` gives the p-value, also where the groups are too small for that sum to be a chi-square.
    """
    if dispersion is not None and np.isnan(dispersion.factor).any():
        return {"note": NO_VARIANCE}
    expects_events = expected > 0
    if observed[~expects_events].any():
        return {"p_value": 0.0, "note": "infinite: a group has events that the model gives no chance"}
    if not expects_events.any():
        return chi_square(0.0, 0)
    null = Hypothesis.of(observed, expected, expects_events, common_ratio=False)
    if dispersion is None:
        return compare_in_cohort(null).columns
    comparison = SampleComparison(null, dispersion)
    why_not = comparison.why_no_test()
    return {"note": why_not} if why_not else comparison.test().columns
