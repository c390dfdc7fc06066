"""O/E for a model that has only risks: n times the Aalen-Johansen risk, against the sum of the risks.

Pfeiffer & Gail 6.3.3; Brentnall & Cuzick 25-26. The events by the horizon are collected and shipped
sorted, and each partition counts who was at risk at each of them.
"""

import math
from collections.abc import Sequence

import numpy as np

from riskspark.arrays import CAUSES, CENSORED, TIE, Floats, Ints, ticks
from riskspark.batch import Batch
from riskspark.errors import InputError
from riskspark.kernels.sums import sum_by
from riskspark.statistic import Statistic
from riskspark.tables import Findings, Row
from riskspark.validation.expected import by_cause
from riskspark.validation.groups import Grouping
from riskspark.validation.inference import Z

MOST_EVENTS = 10_000_000
_TIME_BITS = 35


class Events(Statistic[Batch, list[Batch], list[Batch]]):
    """The people with an event of either cause by the first horizon."""

    def summarise(self, batch: Batch) -> list[Batch]:
        return [batch.outline((batch.event != CENSORED) & (ticks(batch.follow_up) <= ticks(batch.horizon)))]

    def merge(self, left: list[Batch], right: list[Batch]) -> list[Batch]:
        if sum(map(len, left + right)) > MOST_EVENTS:
            raise InputError(
                f"The method aalen_johansen holds every event up to the horizon on the driver, and there are "
                f"more than {MOST_EVENTS:,}: leave it out of `methods`, or validate the cohort in parts."
            )
        return left + right

    def finish(self, summary: list[Batch]) -> list[Batch]:
        return summary


def _keys(group: Ints, years: Floats) -> Ints:
    """Integers that sort by group, then time."""
    return (group.astype(np.int64) << _TIME_BITS) | ticks(years)


def aalen_johansen(at_risk: Floats, events: Floats, cause: int) -> tuple[float, float]:
    """The risk of one cause after the last of these event times, and its infinitesimal-jackknife error.

    `events` is [time, cause].
    """
    own, leaving = events[:, cause], events.sum(axis=1)
    before = np.concatenate([[1.0], np.cumprod(1 - leaving / at_risk)])[:-1]
    steps = before * own / at_risk
    later = steps.sum() - np.cumsum(steps)
    variance = (
        later**2 * leaving / (at_risk * np.maximum(at_risk - leaving, 1))
        + before**2 * own * (at_risk - own) / at_risk**3
        - 2 * later * before * own / at_risk**2
    ).sum()
    return float(steps.sum()), math.sqrt(max(variance, 0.0))


class ObservedRisk(Statistic[Batch, Floats, Findings]):
    def __init__(self, model: str, horizon: str, by: Grouping, events: Sequence[Batch]) -> None:
        self.model, self.horizon, self.by = model, horizon, by
        keys = np.concatenate([_keys(by.codes(some), some.follow_up) for some in events])
        self.times, time = np.unique(keys, return_inverse=True)
        self.events = sum_by(time, len(self.times), by_cause(np.concatenate([some.event for some in events])))

    def summarise(self, batch: Batch) -> Floats:
        """Each group's totals, then how many people have each number of event keys at or below their own."""
        group = self.by.codes(batch)
        years = np.minimum(batch.follow_up, batch.horizon)
        complete = batch.follow_up >= batch.horizon - TIE
        terms = np.vstack([np.ones(len(batch)), years, complete, batch.predictions[self.model].risks])
        passed = np.searchsorted(self.times, np.sort(_keys(group, years)), side="right")
        reached = np.bincount(passed, minlength=len(self.times) + 1)
        return np.concatenate([sum_by(group, len(self.by), terms).ravel(), reached])

    def finish(self, summary: Floats) -> Findings:
        totals, reached = np.split(summary, [5 * len(self.by)])
        totals = totals.reshape(-1, 5)
        earlier = np.cumsum(reached)[:-1]  # people in earlier groups, or gone from this one before the event
        group_of = self.times >> _TIME_BITS
        at_risk = np.cumsum(totals[:, 0])[group_of] - earlier
        bounds = np.searchsorted(group_of, np.arange(len(self.by) + 1))

        found = Findings()
        about = {"method": "aalen_johansen", "horizon": self.horizon}
        for index, cause in enumerate(CAUSES):
            if np.isnan(totals[:, 3 + index]).any():
                continue
            for group, (n, years, complete, *expected) in enumerate(totals.tolist()):
                own = slice(bounds[group], bounds[group + 1])
                all_gone = (at_risk[own] == self.events[own].sum(axis=1)).any()
                row: Row = {"n": round(n), "person_years": years, "expected": expected[index]}
                if complete or all_gone or not n:
                    risk, se = aalen_johansen(at_risk[own], self.events[own], index)
                    row |= _ratio(n * risk, n * se, expected[index])
                else:
                    row["note"] = "nobody was followed to the horizon: choose an earlier one"
                found.add("calibration", cause=cause, **about, **self.by.columns(group), **row)
        return found


def _ratio(observed: float, se: float, expected: float) -> Row:
    """The interval is on the log scale, so it needs an event."""
    row = {"observed": observed}
    if expected > 0:
        row["oe"] = observed / expected
        if observed > 0:
            spread = math.exp(Z * se / observed)
            row |= {"oe_lower": row["oe"] / spread, "oe_upper": row["oe"] * spread}
    return row
