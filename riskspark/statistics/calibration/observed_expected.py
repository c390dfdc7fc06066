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
from riskspark.statistics.groups import Groups
from riskspark.statistics.inference import NO_VARIANCE, chi_square, poisson_ratio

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


@dataclass(frozen=True)
class GroupTotals:
    """The sums over each group's people, each as [group, cause]. All but `people` are weighted."""

    people: Floats
    person_years: Floats
    observed: Floats
    expected: Floats
    """It is NaN for a cause that the model does not predict."""


class EffectiveCounts(NamedTuple):
    """One cause's O and E in each group, divided by their dispersion, and the unweighted number of events."""

    observed: Floats
    expected: Floats
    events: Floats


@dataclass(frozen=True)
class CountTable:
    """One method's O and E over one grouping."""

    groups: Groups
    method: str
    totals: GroupTotals
    shown: Sequence[int]
    """The positions of the groups that get a row."""
    horizon: str | None = None
    dispersion: Dispersion | None = None
    """Only a weighted sample has one."""

    def effective_counts(self, cause: int) -> EffectiveCounts:
        """Return the Poisson counts that the sample is worth, for the cause at this position in `CAUSES`."""
        observed = self.totals.observed[:, cause]
        expected = self.totals.expected[:, cause]
        if self.dispersion is None:
            return EffectiveCounts(observed, expected, observed)
        factor = self.dispersion.factor[:, cause]
        return EffectiveCounts(observed / factor, expected / factor, self.dispersion.events[:, cause])

    def result_rows(self) -> ResultRows:
        """Return each cause's rows of `calibration`, and its chi-square test.

        The events of a cause that the model does not predict are listed under `cumulative_hazard` alone.
        """
        results = ResultRows()
        for cause, cause_name in enumerate(CAUSES):
            about: Row = {"cause": cause_name, "method": self.method, "horizon": self.horizon}
            counts = self.effective_counts(cause)
            if not np.isnan(self.totals.expected[:, cause]).any():
                test = group_test(counts.observed, counts.expected)
                where = {"grouping": self.groups.name, "group": "all", "cells": (counts.events.sum(),)}
                results.add("metrics", metric=CHI_SQUARE.name, **about, **where, **test)
            elif self.method == "cumulative_hazard" and self.totals.observed[:, cause].any():
                about["note"] = "the model has no competing hazard"
            else:
                continue
            for group in self.shown:
                results.add("calibration", **about, **self._group_row(group, cause, counts.events[group]))
        return results

    def _group_row(self, group: int, cause: int, events: float) -> Row:
        people = float(self.totals.people[group, cause])
        observed = float(self.totals.observed[group, cause])
        expected = float(self.totals.expected[group, cause])
        dispersion = 1.0 if self.dispersion is None else self.dispersion.factor[group, cause]
        return {
            **self.groups.columns(group),
            "n": round(people),
            "person_years": float(self.totals.person_years[group, cause]),
            "observed": observed,
            "expected": expected,
            **poisson_ratio(observed, expected, dispersion),
            "cells": (people, events, people - events),
        }


def group_test(observed: Floats, expected: Floats) -> Row:
    """Test O against E in all groups at once: the sum of (O - E)² / E (Pfeiffer & Gail 6.6).

    Each group with E above zero gives a degree of freedom, because the model was not fitted to this cohort.
    """
    if np.isnan(observed).any():
        return {"note": NO_VARIANCE}
    expects_events = expected > 0
    if observed[~expects_events].any():
        return {"p_value": 0.0, "note": "infinite: a group has events that the model gives no chance"}
    observed, expected = observed[expects_events], expected[expects_events]
    with np.errstate(over="ignore"):
        statistic = float(np.sum((observed - expected) ** 2 / expected))
    return chi_square(statistic, len(expected))
