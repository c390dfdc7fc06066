import math
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

from riskspark import Hazards
from riskspark.kernels import hazards as kernel
from riskspark.kernels import peeling
from riskspark.kernels.pairs import at_or_below
from riskspark.kernels.random import uniform
from riskspark.kernels.sums import Tally, ordering, patterns
from riskspark.models.hazards import CohortHazards


def factored(ages, disease, competing, people=1, **keys):
    return CohortHazards(Hazards(ages, disease, competing, **keys), np.zeros(people)).factored


def integrated(ages, disease, competing, entry, years):
    hazard, risk = kernel.integrate(factored(ages, disease, competing), np.array([entry]), np.array([years]))
    return hazard[:, 0], risk[:, 0]


rates = st.one_of(st.just(0.0), st.floats(1e-6, 3.0))


@st.composite
def schedules(draw):
    widths = draw(st.lists(st.floats(0.01, 12), min_size=1, max_size=7))
    ages = 20 + np.concatenate([[0], np.cumsum(widths)])
    disease, competing = (draw(st.lists(rates, min_size=len(widths), max_size=len(widths))) for _ in "ab")
    entry, exit_age = sorted(draw(st.one_of(st.floats(20, ages[-1]), st.sampled_from(ages))) for _ in "ab")
    return ages, disease, competing, float(entry), float(exit_age - entry)


@given(schedules())
def test_risks_equal_the_matrix_exponential_of_the_three_state_process(schedule):
    ages, disease, competing, entry, years = schedule
    widths = np.diff(np.clip(ages, entry, entry + years))
    state = np.array([1.0, 0, 0])
    for width, a, b in zip(widths, disease, competing, strict=True):
        state = state @ expm(width * np.array([[-a - b, a, b], [0, 0, 0], [0, 0, 0]]))
    hazard, risk = integrated(*schedule)
    assert risk == pytest.approx(state[1:], rel=1e-10, abs=1e-13)
    assert hazard == pytest.approx([widths @ disease, widths @ competing], rel=1e-10, abs=1e-13)


@pytest.mark.parametrize("tiny", [1e-12, 1e-20, 1e-300])
def test_a_tiny_hazard_keeps_its_digits(tiny):
    _, alone = integrated([0, 50, 100], [tiny, tiny], [0, 0], 45.0, 10.0)
    assert alone[0] / tiny == pytest.approx(10, rel=1e-10)
    _, beside = integrated([0, 100], [tiny], [0.1], 45.0, 10.0)
    assert beside[0] / tiny == pytest.approx((1 - math.exp(-1)) / 0.1, rel=1e-10)


def test_zero_and_huge_hazards():
    assert integrated([0, np.inf], [0], [0], 30.0, 50.0)[1].tolist() == [0, 0]
    assert integrated([0, np.inf], [3e6], [1e6], 30.0, 50.0)[1].tolist() == [0.75, 0.25]
    _, late = integrated([0, 1, 2], [0, 1], [60, 0], 0.0, 2.0)
    assert late[0] / math.exp(-60) == pytest.approx(1 - math.exp(-1), rel=1e-13)


def test_people_within_one_band_tie_exactly():
    entry = np.array([50.1, 50.2, 51.7, 53.3])
    _, risk = kernel.integrate(factored([50, 60], [0.01], [0.02], 4), entry, np.full(4, 5.0))
    assert len(set(risk[0])) == 1


def test_a_risk_is_the_closed_form_to_rounding_whoever_else_is_in_the_batch():
    relative = np.geomspace(1e-3, 30, 3 * kernel.BLOCK + 5)  # on both sides of where the series ends
    entry = np.random.default_rng(1).uniform(20, 60, len(relative))

    def risks(some):
        h = factored(np.arange(20, 91, 10), [0.01] * 7, [0.002] * 7, len(entry[some]), relative=relative[some])
        return kernel.integrate(h, entry[some], entry[some] / 3)[1][0]

    total = 0.01 * relative + 0.002
    exact = 0.01 * relative / total * -np.expm1(-total * entry / 3)
    assert risks(slice(None)) == pytest.approx(exact, rel=2e-15, abs=0)
    assert risks(slice(None)).tolist() == [risks(slice(i, i + 1)).item() for i in range(len(entry))]


@given(*[st.lists(st.integers(0, 9) | st.integers(0, 2**62), max_size=30)] * 2)
def test_the_quick_sort_and_search_equal_numpys(values, keys):
    values, keys = np.unique(np.array(values, dtype=np.int64)), np.array(keys, dtype=np.int64)
    assert ordering(keys).tolist() == np.argsort(keys, kind="stable").tolist()
    assert at_or_below(values, keys).tolist() == np.searchsorted(values, keys, side="right").tolist()


def test_a_family_without_a_likelihood_spoils_no_other():
    first, none = np.arange(3), np.zeros(6, dtype=np.int64)
    trios = peeling.Graph(
        3 * first, first, np.array([[0, 1], [3, 4]]), np.array([-1, -1, 0, -1, -1, 1]), np.array([2, 5])
    )
    likelihood, priors = np.ones((6, 2)), peeling.hardy_weinberg(np.array([0.1]))[None]
    likelihood[0] = np.nan
    found, status, _ = peeling.posteriors(peeling.inheritance(1), trios, likelihood, priors, none, none)
    assert status.tolist() == [peeling.IMPOSSIBLE, peeling.SOLVED]
    assert found[1] == pytest.approx([0.81, 0.19], rel=1e-14)


def test_person_time_puts_an_event_on_an_edge_in_the_interval_that_ends_there():
    entry, follow_up = np.array([48.3, 50.0, 49.9]), np.array([50.0 - 48.3 + 1e-12, 2.0, 5.6])
    event = np.array([1, 2, 1], dtype=np.int8)
    h = factored([0, 50, 100], [0.1, 0.2], [0.01, 0.01], 3)
    edges, everyone = np.array([45.0, 50, 55, np.inf]), np.zeros(3, dtype=np.int64)
    cells = kernel.person_time(h, entry, follow_up, event, np.ones(3), entry, edges, everyone, 1, False)[0]
    expected = [[2, 1.8, 1, 0, 0.18, 0.018], [2, 7, 0, 1, 1.4, 0.07], [1, 0.5, 1, 0, 0.1, 0.005]]
    assert cells == pytest.approx(np.array(expected), abs=1e-11)


@given(schedules(), st.integers(1, 400), st.integers(0, 10), st.booleans())
def test_weighted_risk_equals_the_sum_over_every_step(schedule, count, seed, on_whole_years):
    ages, disease, competing, entry, years = schedule
    random = np.random.default_rng(seed)
    times = random.uniform(0.01, 24, count)
    knots = np.unique(np.concatenate([[0], np.ceil(times) if on_whole_years else times]))
    height = np.sort(random.uniform(size=len(knots) - 1))[::-1].copy()
    h = factored(ages, disease, competing, len(knots))
    _, by_knot = kernel.integrate(h, np.full(len(knots), entry), np.minimum(knots, years))
    found = kernel.weighted_risk(h, np.array([entry]), np.array([years]), kernel.steps(knots, height))
    assert found[:, 0] == pytest.approx(np.diff(by_knot) @ height, rel=1e-10, abs=1e-13)


@given(schedules(), st.floats(1e-3, 5))
def test_time_to_reach_inverts_the_cumulative_hazard(schedule, target):
    ages, disease, competing, entry, _ = schedule
    (years,) = kernel.time_to_reach(
        factored(ages, disease, competing), np.array([entry]), np.array([target]), 0
    )
    reached = integrated(ages, disease, competing, entry, min(years, ages[-1] - entry))[0][0]
    assert reached == pytest.approx(target, rel=1e-9) if np.isfinite(years) else reached < target + 1e-12


@given(st.lists(st.integers(0, 2**62), max_size=60), st.integers(1, 20), st.data())
def test_a_tally_does_not_depend_on_how_its_keys_were_split(keys, budget, data):
    def tally(some):
        return Tally.of(np.array(some, dtype=np.int64), np.ones((len(some), 1)), budget)

    shuffled = data.draw(st.permutations(keys))
    cuts = sorted(data.draw(st.lists(st.integers(0, len(keys)), max_size=4)))
    merged = sum((tally(shuffled[a:b]) for a, b in pairwise([0, *cuts, len(keys)])), tally([]))
    shift = next(shift for shift in range(64) if len({key >> shift for key in keys}) <= budget)
    values, counts = np.unique([key >> shift for key in keys], return_counts=True)
    assert (merged.shift, merged.keys.tolist()) == (shift, values.tolist())
    assert merged.sums[:, 0].tolist() == counts.tolist()


def test_patterns_are_the_distinct_columns():
    columns = np.random.default_rng(1).integers(0, 3, (3, 200)).astype(float)
    distinct, pattern = patterns(columns)
    assert np.array_equal(distinct, np.unique(columns, axis=1))
    assert np.array_equal(distinct[:, pattern], columns)


def test_random_numbers_follow_the_id_and_are_uniform_and_independent():
    ids = np.arange(100_000)
    draws = uniform(1, "a", ids)
    assert np.array_equal(uniform(1, "a", ids[::-7]), draws[::-7])
    assert stats.kstest(draws, "uniform").pvalue > 0.001
    others = [uniform(2, "a", ids), uniform(1, "b", ids), uniform(1, "a", ids + 1)]
    assert np.abs(np.corrcoef(draws, others)[0, 1:]).max() < 4 / math.sqrt(len(ids))


def test_kernels_run_when_numba_has_nowhere_to_cache():
    program = (
        "from numba.core.caching import CacheImpl; CacheImpl._locator_classes = [];"
        "import numpy as np; from riskspark.kernels.sums import sum_by;"
        "print(sum_by(np.array([0, 0]), 1, np.ones((1, 2))).item(), type(sum_by._cache).__name__)"
    )
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert ran.stdout.split() == ["2.0", "NullCache"], ran.stderr
