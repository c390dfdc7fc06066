"""Whether a fractional polynomial fits a continuous term better. Sauerbrei, Royston & Binder 2007."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.imputation.sample import Units
from riskspark.pipelines.screening.regression import Regression
from riskspark.statistics.inference import chi_square
from riskspark.statistics.regression.logistic import logistic_likelihood
from riskspark.statistics.regression.newton import maximise_at_hand

SHAPE_TEST = define_metric(
    MetricSpec(
        name="shape_test",
        label="excess deviance",
        definition=(
            "The deviance of a regression in which one number has the shape named in `reference`, less that "
            "with the best fractional polynomial of degree 2 in that number."
        ),
    )
)

POWERS = (-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0, 3.0)
MOST_SETS = 5
_SHAPES = [(), *((p,) for p in POWERS), *combinations_with_replacement(POWERS, 2)]


def _columns(x: Floats, powers: Sequence[float]) -> list[Floats]:
    """Power 0 is the log, and a repeated power is times the log."""
    columns = [x**power if power else np.log(x) for power in powers]
    return [columns[0], columns[0] * np.log(x)] if len(powers) == 2 and powers[0] == powers[1] else columns


def _deviance(design: Floats, start: Floats, rest: Sequence[Any]) -> float:
    return (
        -2 * maximise_at_hand(lambda beta: logistic_likelihood(beta, design, *rest), start, 1e-9).log_likelihood
    )


def _deviances(regression: Regression, column: str, shift: float, units: Units) -> Floats:
    """Of each shape in place of the formula's own terms in the column alone, and last of the formula."""
    formula, (design, *rest) = regression.formula, regression.rows(replace(units))
    own = np.array([False, *(formula.only_of([k for k, _ in it], [column]) for it in formula.columns)])
    x, found, start = units.variables.numbers[column] + shift, [], regression.start(units) * ~own
    for added in (*(_columns(x / x.mean(), powers) for powers in _SHAPES), list(design[own])):
        matrix = np.vstack([design[~own], *(each - each.mean() for each in added)])
        found.append(_deviance(matrix, np.append(start[~own], np.zeros(len(added))), rest))
    return np.array(found)


def shape_check(regression: Regression, column: str, sets: Sequence[Units]) -> ResultRows:
    """The closed test: the best of degree 2 against no term, a line, and the best of degree 1.

    By mean deviance.
    """
    values = np.unique(np.concatenate([it.variables.numbers[column] for it in sets]))
    shift = 0.0 if values[0] > 0 else np.diff(values).min(initial=1.0) - values[0]
    *deviance, as_written = np.mean([_deviances(regression, column, shift, units) for units in sets], axis=0)
    by_shape, found = dict(zip(_SHAPES, np.nan_to_num(deviance, nan=np.inf), strict=True)), ResultRows()
    first, second = (
        min((it for it in _SHAPES if len(it) == degree), key=by_shape.__getitem__) for degree in (1, 2)
    )
    about = {"metric": "shape_test", "cause": "disease", "term": column, "grouping": "overall", "group": "all"}

    def powers(shape: Sequence[float]) -> str:
        return (
            f"power{'s' * (len(shape) > 1)} {', '.join(f'{it:g}' for it in shape)}"
            + f" of {column} + {shift:g}" * bool(shift)
        )

    if len(values) < 4 or not np.isfinite(by_shape[second]):
        found.add("metrics", note="not estimated: it has too few values, or its fits do not converge", **about)
        return found
    for reference, shape, df in (
        ("no term", (), 4),
        ("linear", (1.0,), 3),
        (f"degree 1, {powers(first)}", first, 2),
    ):
        test = chi_square(float(by_shape[shape] - by_shape[second]), df)
        found.add("metrics", reference=reference, note=f"against degree 2, {powers(second)}", **test, **about)
    gap = float(as_written - by_shape[second])
    found.add(
        "metrics", reference="the formula", estimate=gap, note=f"against degree 2, {powers(second)}", **about
    )
    return found
