"""The curves through follow-up time: their definitions, their bands, and their rows in the table `curves`.

A count has the exact Poisson band. Every other curve has a band on the log scale, which needs an event.
"""

import math
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, ticks
from riskspark.core.metrics import MetricSpec, Scale, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.statistics.estimates import as_point
from riskspark.statistics.inference import poisson_limits, positive
from riskspark.statistics.risk_sets import RiskSets
from riskspark.statistics.survival_curves import StepCurve, pointwise_variances

_PEOPLE = "the people"
_EVENTS_SO_FAR = "the people, and the events before and after the point, in all and within its year"


def _define_curve(
    name: str, label: str, definition: str, reveals: str, highest: float = math.inf, scale: Scale = "log"
) -> MetricSpec:
    """Define a curve through follow-up time. None of them is ever negative."""
    return define_metric(
        MetricSpec(
            name=name,
            label=label,
            definition=definition,
            table="curves",
            lowest=0.0,
            highest=highest,
            scale=scale,
            reveals=reveals,
        )
    )


OBSERVED_IN_YEAR = _define_curve(
    "observed_in_year",
    "observed events in the year",
    "The number of events in follow-up year x.",
    "the people, and the events in the year",
    scale="natural",
)
OBSERVED_COUNT = _define_curve(
    "observed_count", "observed events", "The number of events by time x.", _EVENTS_SO_FAR, scale="natural"
)
OBSERVED_HAZARD = _define_curve(
    "observed_hazard",
    "observed cumulative hazard",
    "The Nelson-Aalen estimate of the cumulative hazard by time x.",
    _EVENTS_SO_FAR,
)
OBSERVED_NET_RISK = _define_curve(
    "observed_net_risk",
    "observed net risk",
    "One minus the Kaplan-Meier estimate at time x, with events of the other cause censored.",
    _EVENTS_SO_FAR,
    highest=1.0,
)
OBSERVED_ABSOLUTE_RISK = _define_curve(
    "observed_absolute_risk",
    "observed absolute risk",
    "The Aalen-Johansen estimate of the absolute risk by time x.",
    _EVENTS_SO_FAR,
    highest=1.0,
)

EXPECTED_IN_YEAR = _define_curve(
    "expected_in_year",
    "expected events in the year",
    "The model's hazard, summed over the time that people were at risk in follow-up year x.",
    _PEOPLE,
    scale="natural",
)
EXPECTED_COUNT = _define_curve(
    "expected_count",
    "expected events",
    "The model's hazard, summed over the time that people were at risk up to time x.",
    _PEOPLE,
    scale="natural",
)
EXPECTED_HAZARD = _define_curve(
    "expected_hazard",
    "expected cumulative hazard",
    "The model's mean hazard among those at risk, integrated up to time x.",
    _PEOPLE,
)
EXPECTED_NET_RISK_AT_ENTRY = _define_curve(
    "expected_net_risk_at_entry",
    "expected net risk, of everyone at entry",
    "The mean over everyone of 1 - exp(-H), where H is the person's cumulative hazard from entry to time x.",
    _PEOPLE,
    highest=1.0,
)
EXPECTED_NET_RISK_AT_RISK = _define_curve(
    "expected_net_risk_at_risk",
    "expected net risk, of those at risk",
    "It is 1 - exp(-H), where H is the expected cumulative hazard.",
    _PEOPLE,
    highest=1.0,
)
EXPECTED_ABSOLUTE_RISK = _define_curve(
    "expected_absolute_risk",
    "expected absolute risk",
    "The mean over everyone of the model's absolute risk from entry to time x.",
    _PEOPLE,
    highest=1.0,
)


@dataclass(frozen=True)
class CurvePair:
    """An expected curve, the observed curve that it is set against, and their ratio."""

    observed: MetricSpec
    expected: MetricSpec
    ratio: MetricSpec


def _define_pair(ratio_name: str, observed: MetricSpec, expected: MetricSpec) -> CurvePair:
    """Define the ratio of an observed curve to an expected one."""
    ratio = _define_curve(
        ratio_name,
        f"O/E of {expected.label.removeprefix('expected ')}",
        f"The curve `{observed.name}` divided by the curve `{expected.name}`.",
        _EVENTS_SO_FAR,
    )
    return CurvePair(observed, expected, ratio)


CURVE_PAIRS = (
    _define_pair("oe_count", OBSERVED_COUNT, EXPECTED_COUNT),
    _define_pair("oe_hazard", OBSERVED_HAZARD, EXPECTED_HAZARD),
    _define_pair("oe_net_risk_at_entry", OBSERVED_NET_RISK, EXPECTED_NET_RISK_AT_ENTRY),
    _define_pair("oe_net_risk_at_risk", OBSERVED_NET_RISK, EXPECTED_NET_RISK_AT_RISK),
    _define_pair("oe_absolute_risk", OBSERVED_ABSOLUTE_RISK, EXPECTED_ABSOLUTE_RISK),
)
"""They are in the order of `ExpectedCurves.curves`."""


def _count_band(count: float, standard_error: float, weighted: bool) -> Row:
    """Return a count with its exact Poisson band, which in a weighted sample is scaled to its variance."""
    if weighted and not standard_error:
        return {"y": count}
    dispersion = standard_error**2 / count if weighted else 1.0
    lower, upper = poisson_limits(count, dispersion)
    return {"y": count, "lower": lower, "upper": upper}


def _log_band(spec: MetricSpec, value: float, standard_error: float) -> Row:
    """Return a value with its band on the log scale, within the curve's range."""
    return as_point(positive(value, standard_error, spec.highest))


class CauseRows(ResultRows):
    """The rows of one cause's curves in one population. Step k ends at the time `grid[k + 1]`.

    Counts run to the first step that reaches the longest follow-up. The other curves do not go past it.
    """

    def __init__(self, sets: RiskSets, cause: int, grid: Floats, longest: int) -> None:
        super().__init__()
        self._sets = sets
        self._is_event = sets.state == cause
        self._weighted = sets.design.weighted
        self._people = sets.people.sum()
        self._step_ends = grid[1:]
        self._steps_per_year = round(1 / grid[1])
        self._steps_begun = int((ticks(grid[:-1]) < longest).sum())
        self._steps_completed = int((ticks(grid[1:]) <= longest).sum())
        self._event_times_by_step = sets.event_times_by(grid[1:])

        time_of_event = sets.times_at_risk[self._is_event]
        events_by_time = np.bincount(time_of_event, sets.people[self._is_event], len(sets.event_times) + 1)
        self._events_after_steps = np.append(0, np.cumsum(events_by_time)[self._event_times_by_step])
        """The rows with an event in the first 0, 1, ... steps."""

    def _add_point_of_events(self, spec: MetricSpec, step: int, point: Row) -> None:
        """Add a point that reveals the events so far. Yearly counts are published too, so its year matters."""
        events = self._events_after_steps
        year_start = step - step % self._steps_per_year
        year_end = min(year_start + self._steps_per_year, len(events) - 1)
        so_far = events[step + 1]
        cells = [
            self._people,
            so_far,
            events[-1] - so_far,
            so_far - events[year_start],
            events[year_end] - so_far,
        ]
        self.add("curves", curve=spec.name, x=self._step_ends[step], **point, running=[so_far], cells=cells)

    def add_observed(self, spec: MetricSpec, curve: StepCurve) -> list[Row]:
        """Add an observed curve, and return its points."""
        values = curve.value[self._event_times_by_step]
        standard_errors = np.sqrt(pointwise_variances(self._sets, curve, self._event_times_by_step))
        if spec is OBSERVED_COUNT:
            points = [
                _count_band(values[k], standard_errors[k], self._weighted) for k in range(self._steps_begun)
            ]
        else:
            points = [_log_band(spec, values[k], standard_errors[k]) for k in range(self._steps_completed)]
        for step, point in enumerate(points):
            self._add_point_of_events(spec, step, point)
        return points

    def add_expected(
        self, pair: CurvePair, expected: Floats, observed: list[Row], log_ratio_variances: Floats | None
    ) -> None:
        """Add an expected curve, and the ratio of the observed points to it.

        In a whole cohort the expected curve is fixed, so the ratio's band is the observed band divided by it.
        In a weighted sample the band comes from `log_ratio_variances`.
        """
        for step, observed_point in enumerate(observed):
            if math.isnan(expected[step]):
                continue
            x = self._step_ends[step]
            self.add("curves", curve=pair.expected.name, x=x, y=expected[step], cells=[self._people])
            if expected[step] <= 0:
                continue
            point = {column: y / expected[step] for column, y in observed_point.items() if y is not None}
            if log_ratio_variances is not None:
                ratio = point["y"]
                standard_error = ratio * math.sqrt(log_ratio_variances[step])
                if pair.observed is OBSERVED_COUNT:
                    point = _count_band(ratio, standard_error, weighted=True)
                else:
                    point = _log_band(pair.ratio, ratio, standard_error)
            self._add_point_of_events(pair.ratio, step, point)

    def add_yearly_counts(self, expected_count: Floats | None) -> None:
        """Add the observed events of each follow-up year, and the expected ones if the model has hazards."""
        sets = self._sets
        event_times_after_steps = np.append(0, self._event_times_by_step)
        for year, start in enumerate(range(0, self._steps_begun, self._steps_per_year), start=1):
            end = min(start + self._steps_per_year, len(self._step_ends))
            after_start = sets.times_at_risk > event_times_after_steps[start]
            by_end = sets.times_at_risk <= event_times_after_steps[end]
            in_year = self._is_event & after_start & by_end
            standard_error = math.sqrt(sets.variance(in_year.astype(np.float64))) if self._weighted else 0.0
            point = _count_band(float(sets.weight[in_year].sum()), standard_error, self._weighted)
            cells = [self._people, sets.people[in_year].sum()]
            self.add("curves", curve=OBSERVED_IN_YEAR.name, x=float(year), **point, cells=cells)
            if expected_count is not None:
                expected_after_steps = np.append(0.0, expected_count)
                expected = expected_after_steps[end] - expected_after_steps[start]
                self.add("curves", curve=EXPECTED_IN_YEAR.name, x=float(year), y=expected, cells=[self._people])
