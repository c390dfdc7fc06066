"""The kernels for ranks, sums, condensed points and hashes, each against its definition written out."""

import numpy as np
import pytest

from riskspark.kernels.nodes import STEEPEST, Condensed
from riskspark.kernels.pairs import earlier_and_lower, positions
from riskspark.kernels.random import hashed, mixed
from riskspark.kernels.sums import cross_products


def test_a_position_is_odd_at_a_value_and_even_between_values():
    values = np.array([0.0, 0.1, 0.3])
    risks = np.array([0.0, 1e-300, 0.1, 0.2, 0.3, 0.9])

    assert positions(values, risks).tolist() == [1, 2, 3, 4, 5, 6]


def test_earlier_and_lower_equals_the_sum_over_all_pairs():
    random = np.random.default_rng(1)
    times, asked_times = np.sort(random.integers(0, 10, (2, 80)))
    ranks, asked_ranks = random.integers(0, 13, (2, 80))
    weights = random.uniform(size=80)
    is_earlier = times < asked_times[:, None]
    credit = (ranks < asked_ranks[:, None]) + (ranks == asked_ranks[:, None]) / 2

    totals = earlier_and_lower(times, ranks, weights, asked_times, asked_ranks, 13)

    assert totals == pytest.approx((is_earlier * credit) @ weights, rel=1e-13)


def test_sparse_cross_products_equal_the_dense_product():
    random = np.random.default_rng(1)
    dense = random.normal(size=(30, 5)) * random.integers(0, 2, (30, 5))
    weight = random.uniform(size=30)
    starts = np.append(0, np.cumsum(np.count_nonzero(dense, axis=1)))
    columns = np.nonzero(dense)[1].copy()

    products = cross_products(starts, columns, dense[dense != 0], weight, 5)

    assert products == pytest.approx(dense.T @ np.diag(weight) @ dense, rel=1e-12)


@pytest.mark.parametrize("slope", [-STEEPEST, 1.0, STEEPEST])
def test_condensed_points_give_the_same_sum_of_exponentials(slope):
    random = np.random.default_rng(1)
    x = random.normal(-3, 1, 5000)
    weight = random.uniform(size=5000)

    condensed = Condensed.of(x[:2000], weight[:2000]) + Condensed.of(x[2000:], weight[2000:])
    nodes, node_weights = condensed.points()

    assert node_weights @ np.exp(slope * nodes) == pytest.approx(weight @ np.exp(slope * x), rel=1e-12, abs=0)


def test_mixed_equals_splitmix64_run_step_by_step():
    modulus = 2**64
    state = 1234567
    outputs = []
    for _ in range(5):
        state = (state + 0x9E3779B97F4A7C15) % modulus
        bits = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9 % modulus
        bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB % modulus
        outputs.append(bits ^ (bits >> 31))

    assert mixed(np.arange(1, 6), 1234567).view(np.uint64).tolist() == outputs


def test_hashed_gives_the_known_values_of_fnv_1a():
    text = np.frombuffer(b"afoobar", dtype=np.uint8).copy()

    hashes = hashed(text, np.array([0, 0, 1, 7]))

    assert hashes.view(np.uint64).tolist() == [0xCBF29CE484222325, 0xAF63DC4C8601EC8C, 0x85944171F73967E8]
