"""The hand-written vector code of `rows.py` against its plain version, alone and within peeling."""

import importlib.util
import sys
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from riskspark.kernels import peeling, rows, rows_plain


def every_operation(module):
    """Return a function that applies each of a module's operations to the first two rows of a matrix."""
    get_row = module.get_row
    set_row = module.set_row
    filled = module.filled
    shifted = module.shifted
    summed = module.summed

    def apply(matrix):
        first = get_row(matrix, 0)
        second = get_row(matrix, 1)
        set_row(matrix, 0, first + second)
        set_row(matrix, 1, first * second)
        set_row(matrix, 2, filled(summed(first)))
        set_row(matrix, 3, shifted(first, -9))
        set_row(matrix, 4, shifted(first, -3))
        set_row(matrix, 5, shifted(first, -1))
        set_row(matrix, 6, shifted(first, 1))
        set_row(matrix, 7, shifted(first, 3))
        set_row(matrix, 8, shifted(first, 9))
        set_row(matrix, 9, first * second + first)  # a fused multiply and add would round differently

    return apply


def test_every_operation_gives_the_same_bits_as_the_plain_version():
    random = np.random.default_rng(1)
    apply_compiled = numba.njit(every_operation(rows))
    for _ in range(50):
        shape = (11, rows.WIDTH)
        plain = random.normal(size=shape) * 10.0 ** random.integers(-8, 8, shape)
        vector = plain.copy()

        every_operation(rows_plain)(plain)
        apply_compiled(vector)

        assert vector.tobytes() == plain.tobytes()


def test_the_plain_version_shifts_and_sums_as_it_says():
    row = np.arange(1.0, 33.0)

    assert rows_plain.shifted(row, 3).tolist() == [0, 0, 0, *range(1, 30)]
    assert rows_plain.shifted(row, -3).tolist() == [*range(4, 33), 0, 0, 0]
    assert rows_plain.summed(row) == 32 * 33 / 2


@pytest.mark.parametrize("count", [1, 3, 27])
def test_a_new_matrix_is_zero_and_starts_on_a_cache_line(count):
    matrix = rows.zeros(count)

    assert np.array_equal(matrix, rows_plain.zeros(count))
    assert matrix.flags.c_contiguous
    assert matrix.ctypes.data % 64 == 0


@pytest.fixture
def plain_peeling(monkeypatch):
    """Load a second copy of the peeling modules, which is not compiled and uses the plain rows."""

    def unchanged(function):
        return function

    no_compiler = SimpleNamespace(compiled=unchanged, called=unchanged, inlined=unchanged)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "riskspark.kernels.jit", no_compiler)
        patch.setitem(sys.modules, "riskspark.kernels.rows", rows_plain)
        for name in ("mendel", "pedigree_graph", "peeling"):
            specification = importlib.util.find_spec(f"riskspark.kernels.{name}")
            module = importlib.util.module_from_spec(specification)
            specification.loader.exec_module(module)
            patch.setitem(sys.modules, specification.name, module)
    return module


def cousins_who_marry(targets):
    """Return one copy, for each target, of a family in which the cousins 6 and 7 have five children."""
    parents = np.array([(0, 1), (2, 3), (4, 5), (6, 7)])
    born_of = np.array([-1, -1, 0, -1, -1, 0, 1, 2, 3, 3, 3, 3, 3])
    copies = np.arange(len(targets) + 1)
    starts = len(born_of) * copies
    mating_starts = len(parents) * copies
    return peeling.Graph(
        starts=starts,
        mating_starts=mating_starts,
        parents=np.concatenate([parents + start for start in starts[:-1]]),
        born_of=np.concatenate([np.where(born_of < 0, -1, born_of + start) for start in mating_starts[:-1]]),
        target=starts[:-1] + targets,
    )


@pytest.mark.parametrize("loci", [1, 2, 3])
def test_compiled_peeling_equals_the_same_code_on_plain_rows(plain_peeling, loci):
    graph = cousins_who_marry(targets=[0, 3, 12])
    people = len(graph.born_of)
    likelihood = np.random.default_rng(loci).uniform(0.01, 1, (people, 2**loci))
    priors = np.array([peeling.hardy_weinberg(np.full(loci, q)) for q in (0.01, 0.2)])
    arguments = (graph, likelihood, priors, np.arange(people) % 2, np.ones(3, dtype=np.int64))

    compiled = peeling.posteriors(peeling.inheritance(loci), *arguments)
    plain = plain_peeling.posteriors(plain_peeling.inheritance(loci), *arguments)

    assert plain_peeling.get_row is rows_plain.get_row
    assert compiled.status.tolist() == [peeling.SOLVED] * 3
    assert compiled.probabilities == pytest.approx(plain.probabilities, rel=1e-14, abs=0)
