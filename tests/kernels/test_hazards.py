"""The integrals of piecewise constant hazards, against closed forms and the matrix exponential."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from riskspark.kernels import hazards as kernel
from riskspark.kernels.projection import Grid, project, sensitivities
from riskspark.models.hazards import CohortHazards, HazardsByCause


def factored(ages, baselines, people=1, relatives=None):
    hazards = HazardsByCause(ages, baselines, relatives or [1.0] * len(baselines))
    return CohortHazards(hazards, np.zeros(people)).factored


def integrated(ages, baselines, entry, years):
    """The integrals of one person, each by cause."""
    hazard, risk = kernel.integrate(factored(ages, baselines), np.array([entry]), np.array([years]))
    return kernel.Integrals(hazard[:, 0], risk[:, 0])


class Schedule(NamedTuple):
    ages: np.ndarray
    baselines: np.ndarray
    entry: float
    years: float


@st.composite
def schedules(draw):
    """One person's span through some bands, with two or three causes. It may start or end on an edge."""
    widths = draw(st.lists(st.floats(0.01, 12), min_size=1, max_size=7))
    ages = 20 + np.concatenate([[0], np.cumsum(widths)])
    rate = st.one_of(st.just(0.0), st.floats(1e-6, 3.0))
    baseline = st.lists(rate, min_size=len(widths), max_size=len(widths))
    baselines = np.array(draw(st.lists(baseline, min_size=2, max_size=3)))
    age = st.one_of(st.floats(20, ages[-1]), st.sampled_from(ages))
    entry, exit_age = sorted([draw(age), draw(age)])
    return Schedule(ages, baselines, float(entry), float(exit_age - entry))


@given(schedules())
def test_risks_equal_the_matrix_exponential_of_the_multi_state_process(schedule):
    widths = np.diff(np.clip(schedule.ages, schedule.entry, schedule.entry + schedule.years))
    states = 1 + len(schedule.baselines)
    occupancy = np.eye(states)[0]
    for width, rates in zip(widths, schedule.baselines.T, strict=True):
        intensities = np.zeros((states, states))
        intensities[0] = [-rates.sum(), *rates]
        occupancy = occupancy @ expm(width * intensities)

    integrals = integrated(*schedule)

    assert integrals.absolute_risk == pytest.approx(occupancy[1:], rel=1e-10, abs=1e-13)
    assert integrals.cumulative_hazard == pytest.approx(schedule.baselines @ widths, rel=1e-10, abs=1e-13)


@pytest.mark.parametrize("tiny", [1e-12, 1e-20, 1e-300])
def test_a_tiny_hazard_keeps_its_digits(tiny):
    alone = integrated([0, 50, 100], [[tiny, tiny], [0, 0]], 45.0, 10.0)
    beside_a_large_one = integrated([0, 100], [[tiny], [0.1]], 45.0, 10.0)

    assert alone.absolute_risk[0] / tiny == pytest.approx(10, rel=1e-10)
    assert beside_a_large_one.absolute_risk[0] / tiny == pytest.approx((1 - math.exp(-1)) / 0.1, rel=1e-10)


def test_zero_hazards_give_no_risk():
    assert integrated([0, np.inf], [[0], [0]], 30.0, 50.0).absolute_risk.tolist() == [0, 0]


def test_huge_hazards_share_out_a_certain_event():
    assert integrated([0, np.inf], [[3e6], [1e6]], 30.0, 50.0).absolute_risk.tolist() == [0.75, 0.25]


def test_risk_keeps_its_digits_when_almost_nobody_survives_to_have_it():
    risk = integrated([0, 1, 2], [[0, 1], [60, 0]], 0.0, 2.0).absolute_risk[0]

    assert risk / math.exp(-60) == pytest.approx(1 - math.exp(-1), rel=1e-13)


def test_people_within_one_band_tie_exactly():
    entry = np.array([50.1, 50.2, 51.7, 53.3])
    hazards = factored([50, 60], [[0.01], [0.02]], people=4)

    risk = kernel.integrate(hazards, entry, np.full(4, 5.0)).absolute_risk[0]

    assert len(set(risk)) == 1


def test_a_risk_is_the_closed_form_to_rounding_whoever_else_is_in_the_batch():
    relative = np.geomspace(1e-3, 30, 3 * kernel.BLOCK + 5)  # These lie on both sides of where the series ends.
    entry = np.random.default_rng(1).uniform(20, 60, len(relative))
    years = entry / 3
    hazards = factored(np.arange(20, 91, 10), [[0.01] * 7, [0.002] * 7], len(entry), [relative, 1.0])
    total = 0.01 * relative + 0.002
    exact = 0.01 * relative / total * -np.expm1(-total * years)

    together = kernel.integrate(hazards, entry, years).absolute_risk[0]
    one_by_one = []
    for row in np.arange(len(entry))[:, None]:
        one_by_one.append(kernel.integrate(hazards.for_people(row), entry[row], years[row]).absolute_risk[0, 0])

    assert together == pytest.approx(exact, rel=2e-15, abs=0)
    assert together.tolist() == one_by_one


def test_person_time_puts_an_event_on_an_edge_in_the_interval_that_ends_there():
    entry = np.array([48.3, 50.0, 49.9])
    follow_up = np.array([50.0 - 48.3 + 1e-12, 2.0, 5.6])
    event = np.array([1, 2, 1], dtype=np.int8)
    hazards = factored([0, 50, 100], [[0.1, 0.2], [0.01, 0.01]], people=3)
    edges = np.array([45.0, 50, 55, np.inf])
    one_group = np.zeros(3, dtype=np.int64)

    sums = kernel.person_time(hazards, entry, follow_up, event, np.ones(3), entry, edges, one_group, 1, False)

    expected = [[2, 1.8, 1, 0, 0.18, 0.018], [2, 7, 0, 1, 1.4, 0.07], [1, 0.5, 1, 0, 0.1, 0.005]]
    assert sums[0] == pytest.approx(np.array(expected), abs=1e-11)


@given(schedules(), st.integers(1, 400), st.integers(0, 10), st.booleans())
def test_weighted_risk_equals_the_sum_over_every_step(schedule, count, seed, on_whole_years):
    ages, baselines, entry, years = schedule
    random = np.random.default_rng(seed)
    times = random.uniform(0.01, 24, count)
    knots = np.unique(np.concatenate([[0], np.ceil(times) if on_whole_years else times]))
    height = np.sort(random.uniform(size=len(knots) - 1))[::-1].copy()
    hazards = factored(ages, baselines, people=len(knots))
    by_knot = kernel.integrate(hazards, np.full(len(knots), entry), np.minimum(knots, years)).absolute_risk

    risk = kernel.weighted_risk(hazards, np.array([entry]), np.array([years]), kernel.steps(knots, height))

    assert risk[:, 0] == pytest.approx(np.diff(by_knot) @ height, rel=1e-10, abs=1e-13)


@given(schedules(), st.floats(1e-3, 5), st.data())
def test_time_to_reach_inverts_the_cumulative_hazard(schedule, target, data):
    ages, baselines, entry, _ = schedule
    cause = data.draw(st.integers(0, len(baselines) - 1))

    (years,) = kernel.time_to_reach(factored(ages, baselines), np.array([entry]), np.array([target]), cause)

    reached = integrated(ages, baselines, entry, min(years, ages[-1] - entry)).cumulative_hazard[cause]
    if np.isfinite(years):
        assert reached == pytest.approx(target, rel=1e-9)
    else:
        assert reached < target + 1e-12


def test_joined_batches_keep_their_own_baselines_and_periods():
    ages = [40, 50, 60, 70]
    first = HazardsByCause(ages, [[0.1, 0.2, 0.3], [0.01] * 3], [[[1, 2]], 1.0], period=[0, 0, 1])
    second = HazardsByCause(ages, [[np.nan, 0.5, 0.6], [0.02] * 3], [[[1, 2, 3]], [4.0]])
    entry = np.array([55.0])

    both = CohortHazards.joined([CohortHazards(first, entry), CohortHazards(second, entry)])

    hazard = kernel.integrate(both.factored, np.full(2, 55.0), np.full(2, 10.0)).cumulative_hazard
    assert hazard == pytest.approx(np.array([[1 + 3, 5 + 9], [0.1, 0.8]]), rel=1e-14)
    assert both.first_age.tolist() == [40, 50]


# Three causes. One person enters at 48, and has these hazards for 2 years and then from age 50.
AGES = np.array([40.0, 50.0, 90.0])
BASELINES = np.array([[0.01, 0.02], [0.03, 0.05], [0.004, 0.1]])
RELATIVES = np.array([2.0, 1.0, 0.5])
BEFORE_50 = np.array([0.02, 0.03, 0.002])
FROM_50 = np.array([0.04, 0.05, 0.05])
ENTRY = np.array([48.0])
ONE_GROUP = np.zeros(1, dtype=np.int64)


@pytest.fixture
def three_causes():
    return factored(AGES, BASELINES, relatives=list(RELATIVES))


def risk_in_band(rates, years):
    return rates / rates.sum() * (1 - np.exp(-rates.sum() * years))


def closed_form_hazard(years):
    return 2 * BEFORE_50 + (years - 2) * FROM_50


def closed_form_risk(years, before_50=BEFORE_50, from_50=FROM_50):
    return risk_in_band(before_50, 2) + np.exp(-2 * before_50.sum()) * risk_in_band(from_50, years - 2)


def test_three_causes_integrate_to_the_closed_form(three_causes):
    integrals = kernel.integrate(three_causes, ENTRY, np.array([7.0]))

    assert integrals.cumulative_hazard[:, 0] == pytest.approx(closed_form_hazard(7), rel=1e-14)
    assert integrals.absolute_risk[:, 0] == pytest.approx(closed_form_risk(7), rel=1e-14)


def test_person_time_has_a_column_for_each_of_three_causes(three_causes):
    follow_up = np.array([7.0])
    third_cause = np.array([3], dtype=np.int8)
    edges = np.array([0, np.inf])

    sums = kernel.person_time(
        three_causes, ENTRY, follow_up, third_cause, np.ones(1), np.zeros(1), edges, ONE_GROUP, 1, True
    )

    hazard = closed_form_hazard(7)
    expected = [1, 7, 0, 0, 1, *hazard, *closed_form_risk(7), *(1 - np.exp(-hazard))]
    assert sums[0, 0] == pytest.approx(expected, rel=1e-13)


def test_risks_by_time_of_three_causes_follow_the_closed_form(three_causes):
    grid = np.array([0.0, 3, 6, 9])

    sums = kernel.risks_by_time(three_causes, ENTRY, np.array([7.0]), np.ones(1), grid, ONE_GROUP, 1)

    for row, years in zip(sums[0], [3, 6, 7], strict=True):
        assert row[:3] == pytest.approx(closed_form_risk(years), rel=1e-13)
        assert row[3:] == pytest.approx(1 - np.exp(-closed_form_hazard(years)), rel=1e-13)


def test_hazard_changes_of_three_causes_fall_at_an_edge_and_at_exit(three_causes):
    falls = kernel.hazard_changes(three_causes, ENTRY, np.array([7.0]), np.ones(1), np.array([0.0, 4, 8]))

    at_age_50 = np.append(BEFORE_50 - FROM_50, 0)
    at_exit = np.append(FROM_50, 1)
    assert falls == pytest.approx(np.array([[at_age_50, 2 * at_age_50], [at_exit, 3 * at_exit]]), rel=1e-13)


def three_cause_projection(steps):
    """The arguments of `project` for the same person over 7 years. As steps, her hazards are at 49 and 52."""
    ends = np.array([49.0, 52.0]) if steps else AGES[1:]
    heights = tuple(BASELINES[:, None, :])
    grid = Grid(AGES[:-1], ends, heights, np.zeros(2, dtype=np.int64), steps, product_limit=steps)
    return grid, ONE_GROUP, RELATIVES.reshape(1, 3, 1), ENTRY, ENTRY + 7


def test_a_fitted_baseline_of_three_rates_projects_to_the_closed_form():
    hazard, risk = project(*three_cause_projection(steps=False))

    assert hazard[:, 0] == pytest.approx(closed_form_hazard(7), rel=1e-14)
    assert risk[:, 0] == pytest.approx(closed_form_risk(7), rel=1e-14)


def test_a_fitted_baseline_of_three_step_functions_gives_the_product_limit():
    _, risk = project(*three_cause_projection(steps=True))

    assert risk[:, 0] == pytest.approx(BEFORE_50 + (1 - BEFORE_50.sum()) * FROM_50, rel=1e-14)


def test_the_derivatives_under_three_causes_are_those_of_the_closed_form():
    block_for_each_cell = np.arange(6).reshape(3, 1, 2)
    step = 1e-20  # A complex step differentiates without cancellation.
    expected = []
    for direction in np.eye(6).reshape(6, 3, 2):
        rates = np.column_stack([BEFORE_50, FROM_50]) * np.exp(1j * step * direction)
        expected.append(closed_form_risk(7, *rates.T)[0].imag / step)

    derivatives = sensitivities(*three_cause_projection(False), block_for_each_cell, 6, np.zeros((3, 1, 2)))

    assert derivatives.by_block[0] == pytest.approx(expected, rel=1e-11)
