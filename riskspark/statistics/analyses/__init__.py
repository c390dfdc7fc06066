"""The analyses that a validation can run.

Each has a module here that says what it needs and which estimators it calls, and a line in `registry`. `base`
describes what an analysis is, and `running` runs them so that they share their passes.
"""

from typing import Any

from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, together


def gathered(*computations: Computation[ResultRows], **columns: Any) -> Computation[ResultRows]:
    """Run computations in step, and return all their rows with these `columns` set in each."""
    results = yield from together(*computations)
    return ResultRows().include(*results, **columns)
