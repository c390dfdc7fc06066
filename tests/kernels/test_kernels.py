"""The small kernels that many statistics share: sorting, tallies, random numbers and the compiler's cache."""

import math
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from riskspark.kernels import peeling
from riskspark.kernels.pairs import at_or_below
from riskspark.kernels.random import uniform
from riskspark.kernels.sums import Tally, ordering, patterns

lists_with_ties = st.lists(st.integers(0, 9) | st.integers(0, 2**62), max_size=30)


@given(lists_with_ties)
def test_the_quick_sort_equals_numpys(keys):
    keys = np.array(keys, dtype=np.int64)

    assert ordering(keys).tolist() == np.argsort(keys, kind="stable").tolist()


@given(lists_with_ties, lists_with_ties)
def test_the_quick_search_equals_numpys(values, keys):
    values = np.unique(np.array(values, dtype=np.int64))
    keys = np.array(keys, dtype=np.int64)

    assert at_or_below(values, keys).tolist() == np.searchsorted(values, keys, side="right").tolist()


def test_a_family_without_a_likelihood_spoils_no_other():
    first = np.arange(3)
    parents = np.array([[0, 1], [3, 4]])
    two_trios = peeling.Graph(3 * first, first, parents, np.array([-1, -1, 0, -1, -1, 1]), np.array([2, 5]))
    likelihood = np.ones((6, 2))
    likelihood[0] = np.nan
    priors = peeling.hardy_weinberg(np.array([0.1]))[None]
    zeros = np.zeros(6, dtype=np.int64)

    posterior, status, _ = peeling.posteriors(
        peeling.inheritance(1), two_trios, likelihood, priors, zeros, zeros
    )

    assert status.tolist() == [peeling.IMPOSSIBLE, peeling.SOLVED]
    assert posterior[1] == pytest.approx([0.81, 0.19], rel=1e-14)


@given(st.lists(st.integers(0, 2**62), max_size=60), st.integers(1, 20), st.data())
def test_a_tally_does_not_depend_on_how_its_keys_were_split(keys, budget, data):
    def tally(part):
        return Tally.of(np.array(part, dtype=np.int64), np.ones((len(part), 1)), budget)

    shuffled = data.draw(st.permutations(keys))
    cuts = sorted(data.draw(st.lists(st.integers(0, len(keys)), max_size=4)))
    least_shift = 0
    while len({key >> least_shift for key in keys}) > budget:
        least_shift += 1
    values, counts = np.unique([key >> least_shift for key in keys], return_counts=True)

    merged = tally([])
    for start, stop in pairwise([0, *cuts, len(keys)]):
        merged = merged + tally(shuffled[start:stop])

    assert merged.shift == least_shift
    assert merged.keys.tolist() == values.tolist()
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


WITHOUT_A_CACHE = """
from numba.core.caching import CacheImpl

CacheImpl._locator_classes = []

import numpy as np
from riskspark.kernels.sums import sum_by

print(sum_by(np.array([0, 0]), 1, np.ones((1, 2))).item(), type(sum_by._cache).__name__)
"""


def test_kernels_run_when_numba_has_nowhere_to_cache():
    process = subprocess.run([sys.executable, "-c", WITHOUT_A_CACHE], capture_output=True, text=True)

    assert process.stdout.split() == ["2.0", "NullCache"], process.stderr
