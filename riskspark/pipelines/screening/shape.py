"""Whether a fractional polynomial fits a continuous term better (Sauerbrei, Royston & Binder 2007).

A fractional polynomial of degree 1 in x is b x^p, and one of degree 2 is b1 x^p + b2 x^q. The powers are among
`POWERS`. The power 0 stands for log x, and a repeated power gives x^p and x^p log x.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Mask
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.fitting.tables import OVERALL
from riskspark.formulas.formula import Formula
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
"""Deviances are means over no more than this many imputed sets."""
FEWEST_VALUES = 4
"""A number with fewer distinct values cannot tell one curve of degree 2 from another."""
_TOLERANCE = 1e-9

Shape = tuple[float, ...]
"""The powers of a fractional polynomial."""

_NO_TERM: Shape = ()
_LINEAR: Shape = (1.0,)
_OF_DEGREE_1: list[Shape] = [(power,) for power in POWERS]
_OF_DEGREE_2: list[Shape] = list(combinations_with_replacement(POWERS, 2))
_SHAPES = [_NO_TERM, *_OF_DEGREE_1, *_OF_DEGREE_2]


class _Deviances(NamedTuple):
    of_shapes: list[float]
    """With each of `_SHAPES` in place of the formula's terms in the number alone."""
    as_written: float


def shape_check(regression: Regression, column: str, sets: Sequence[Units]) -> ResultRows:
    """Make the closed test of one number's shape, from the mean deviances over some imputed sets.

    The best polynomial of degree 2 is compared with no term, with a line and with the best of degree 1. The
    gaps in deviance are taken as chi-square on 4, 3 and 2 degrees of freedom. The gap of the formula as it is
    written gets no test. A number that is not always positive is first shifted, so that its least value
    becomes the smallest step between its values, or 1 if that is less.
    """
    distinct_values = np.unique(np.concatenate([exams.variables.numbers[column] for exams in sets]))
    least = distinct_values[0]
    shift = 0.0 if least > 0 else np.diff(distinct_values).min(initial=1.0) - least

    by_set = [_deviances(regression, column, shift, exams) for exams in sets]
    mean_deviances = np.mean([in_set.of_shapes for in_set in by_set], axis=0)
    deviance = dict(zip(_SHAPES, np.nan_to_num(mean_deviances, nan=np.inf), strict=True))
    best_of_degree_1 = min(_OF_DEGREE_1, key=lambda shape: deviance[shape])
    best = min(_OF_DEGREE_2, key=lambda shape: deviance[shape])

    results = ResultRows()
    shared = {"metric": SHAPE_TEST.name, "cause": "disease", "term": column, **OVERALL}
    if len(distinct_values) < FEWEST_VALUES or not np.isfinite(deviance[best]):
        results.add(
            "metrics", note="not estimated: it has too few values, or its fits do not converge", **shared
        )
        return results

    shared["note"] = f"against degree 2, {_in_words(best, column, shift)}"
    comparisons = [
        ("no term", _NO_TERM, 4),
        ("linear", _LINEAR, 3),
        (f"degree 1, {_in_words(best_of_degree_1, column, shift)}", best_of_degree_1, 2),
    ]
    for reference, shape, df in comparisons:
        test = chi_square(float(deviance[shape] - deviance[best]), df)
        results.add("metrics", reference=reference, **test, **shared)
    as_written = np.mean([in_set.as_written for in_set in by_set])
    results.add("metrics", reference="the formula", estimate=float(as_written - deviance[best]), **shared)
    return results


def _deviances(regression: Regression, column: str, shift: float, exams: Units) -> _Deviances:
    rows = regression.rows(exams)
    is_replaced = _terms_in_column_alone(regression.formula, column)
    kept_terms = rows.design[~is_replaced]
    start_of_kept = regression.starting_values(exams)[~is_replaced]

    def deviance_with(added_terms: Sequence[Floats]) -> float:
        design = np.vstack([kept_terms, *(term - term.mean() for term in added_terms)])
        start = np.append(start_of_kept, np.zeros(len(added_terms)))
        fit = maximise_at_hand(
            lambda beta: logistic_likelihood(beta, design, rows.case, rows.weight, rows.offset),
            start,
            _TOLERANCE,
        )
        return -2 * fit.log_likelihood

    x = exams.variables.numbers[column] + shift
    x = x / x.mean()
    return _Deviances(
        of_shapes=[deviance_with(_polynomial_terms(x, shape)) for shape in _SHAPES],
        as_written=deviance_with(list(rows.design[is_replaced])),
    )


def _terms_in_column_alone(formula: Formula, column: str) -> Mask:
    """Mark the rows of the design matrix that depend on this column and on no other."""
    marks = [False]  # The intercept comes first.
    for design_column in formula.columns:
        factors = [factor for factor, _ in design_column]
        marks.append(formula.only_of(factors, [column]))
    return np.array(marks)


def _polynomial_terms(x: Floats, shape: Shape) -> list[Floats]:
    terms = [x**power if power else np.log(x) for power in shape]
    if len(shape) == 2 and shape[0] == shape[1]:
        terms[1] = terms[0] * np.log(x)
    return terms


def _in_words(shape: Shape, column: str, shift: float) -> str:
    noun = "powers" if len(shape) > 1 else "power"
    powers = ", ".join(f"{power:g}" for power in shape)
    return f"{noun} {powers} of {column} + {shift:g}" if shift else f"{noun} {powers}"
