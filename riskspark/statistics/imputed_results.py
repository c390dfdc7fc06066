"""One validation from those of m imputed sets, pooled row by row.

- Each number is the mean over the sets.
- A standard error follows Rubin's rules.
- A confidence limit lies √(a² + b²) from the estimate. Here a is the distance to the mean of the sets' limits,
  and b = t √((1 + 1/m) B), where B is the variance between the sets' estimates and t has m - 1 degrees of
  freedom. So a skewed interval keeps its shape, and sets that agree keep their interval.
- A limit that would then leave the measure's range is made in the same way on the measure's log or logit scale.
  Where there is no such scale, or some set lies at its end, the limit is the end of the range.
- Tests are pooled by D2.

The range and the scale of each measure are those of its `MetricSpec`.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from riskspark.core.arrays import Floats
from riskspark.core.metrics import MetricSpec, Scale, find_metric
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows, Row
from riskspark.statistics.calibration.heterogeneity import POOLED_OE, POOLED_OE_PREDICTION
from riskspark.statistics.calibration.observed_expected import OE
from riskspark.statistics.inference import TAIL
from riskspark.statistics.pooling import Pooled, pooled_p_value


class _IntervalColumns(NamedTuple):
    estimate: str
    lower: str
    upper: str


class _Transform(NamedTuple):
    forward: Callable[[Floats], Floats]
    inverse: Callable[[float], float]


_INTERVALS = (
    _IntervalColumns("oe", "oe_lower", "oe_upper"),
    _IntervalColumns("estimate", "lower", "upper"),
    _IntervalColumns("y", "lower", "upper"),
)
_TRANSFORMS: dict[Scale, _Transform] = {
    "log": _Transform(np.log, np.exp),
    "logit": _Transform(special.logit, special.expit),
}
_WITH_SE_OF_THE_LOG = (POOLED_OE, POOLED_OE_PREDICTION)
_AVERAGED = ("n", "person_years", "observed", "expected", "oe", "estimate", "y")
_DISCLOSED_COUNTS = ("cells", "running")
_NOT_IN_A_NAME = {
    *_AVERAGED,
    *_DISCLOSED_COUNTS,
    *("oe_lower", "oe_upper", "lower", "upper", "se", "p_value", "df", "note", "x"),
}
_BELOW = -1
_ABOVE = 1

_SeriesName = tuple[frozenset[tuple[str, str]], int]
"""The columns that name a row or a curve, and how many rows of that name have come so far."""


def pooled_results(sets: Sequence[ResultRows]) -> ResultRows:
    """Pool the validations of the imputed sets.

    A curve whose points lie at other places in other sets cannot be pooled, and is that of one set.
    """
    pooled = ResultRows()
    has_unpooled_curve = False
    for table in list(sets[0].rows):
        series_by_set = [_series_by_name(results.rows[table], table) for results in sets]
        for name, first in _first_of_each_name(series_by_set).items():
            in_each_set = [series.get(name, [{}]) for series in series_by_set]
            if all(_places(rows) == _places(first) for rows in in_each_set):
                pooled.rows[table] += _pooled_series(table, first, in_each_set)
            else:
                has_unpooled_curve = True
                pooled.rows[table] += [row | {"lower": None, "upper": None} for row in first]
    pooled.notes = list(dict.fromkeys(sets[0].notes))
    if has_unpooled_curve:
        pooled.notes.append(
            Note(
                "curve_not_pooled",
                "A curve whose points differ between imputed sets, such as ROC, "
                "is that of one set, without its band.",
            )
        )
    return pooled


def _series_by_name(rows: Sequence[Row], table: str) -> dict[_SeriesName, list[Row]]:
    """Split a table into series: the points of one curve, or a single row of any other table."""
    series = defaultdict(list)
    repeats: Counter[frozenset[tuple[str, str]]] = Counter()
    for row in rows:
        name = frozenset((column, str(value)) for column, value in _naming_columns(row).items())
        if table != "curves":
            repeats[name] += 1
        series[name, repeats[name]].append(row)
    return series


def _first_of_each_name(series_by_set: list[dict[_SeriesName, list[Row]]]) -> dict[_SeriesName, list[Row]]:
    """Return every series that any set has, as the first such set has it."""
    first: dict[_SeriesName, list[Row]] = {}
    for series in reversed(series_by_set):
        first.update(series)
    return first


def _naming_columns(row: Row) -> Row:
    return {column: value for column, value in row.items() if column not in _NOT_IN_A_NAME}


def _places(series: list[Row]) -> list[float | None]:
    return [row.get("x") for row in series]


def _pooled_series(table: str, first: list[Row], in_each_set: list[list[Row]]) -> list[Row]:
    pooled = []
    for example, *rows in zip(first, *in_each_set, strict=True):
        rows = [row or _absent_from_a_set(example) for row in rows]
        pooled.append(_pooled_row(rows, _measure_of(table, example)))
    return pooled


def _absent_from_a_set(example: Row) -> Row:
    """Return a row without numbers, to stand for one that a set does not have."""
    if "curve" in example:
        return _naming_columns(example)
    return _naming_columns(example) | {"note": "not estimated: some imputed sets do not have it"}


def _measure_of(table: str, row: Row) -> MetricSpec | None:
    """Return what a row estimates, or None for a coefficient, which can have any value."""
    if table == "calibration":
        return OE
    if table == "metrics":
        return find_metric(row["metric"])
    if table == "curves":
        return find_metric(row["curve"], "curves")
    return None


def _pooled_row(rows: Sequence[Row], measure: MetricSpec | None) -> Row:
    """Pool one row of every set. It takes the first note that any of them has."""
    pooled = dict(next((row for row in rows if row.get("note")), rows[0]))
    pooled |= _means(rows)
    pooled |= _mean_disclosed_counts(rows, pooled)
    for columns in _INTERVALS:
        if pooled.get(columns.estimate) is None:
            continue
        estimates = _column(rows, columns.estimate)
        pooled[columns.lower] = _limit(estimates, _column(rows, columns.lower), _BELOW, measure)
        pooled[columns.upper] = _limit(estimates, _column(rows, columns.upper), _ABOVE, measure)
        if "se" in pooled:
            on_scale_of_se = np.log(estimates) if measure in _WITH_SE_OF_THE_LOG else estimates
            pooled["se"] = float(Pooled.of_scalar(on_scale_of_se, _column(rows, "se") ** 2).se[0])
    if "p_value" in pooled:
        # The `df` of an estimate with a standard error is that of Student's t, and its test has one dimension.
        dimensions = 1 if "se" in pooled else pooled.get("df") or 1
        pooled["p_value"] = pooled_p_value(_column(rows, "p_value"), dimensions)
    return pooled


def _column(rows: Sequence[Row], column: str) -> Floats:
    """Return a column's value in each set, with NaN where a set has none."""
    return np.array([math.nan if row.get(column) is None else row[column] for row in rows], dtype=np.float64)


def _means(rows: Sequence[Row]) -> Row:
    means: Row = {}
    for column in _AVERAGED:
        if any(row.get(column) is not None for row in rows):
            means[column] = float(_column(rows, column).mean())
    if math.isfinite(means.get("n", math.nan)):
        means["n"] = round(means["n"])
    return means


def _mean_disclosed_counts(rows: Sequence[Row], pooled: Row) -> Row:
    """Average the counts that `min_cell_count` reads, over the sets that list as many as `pooled` does."""
    means = {}
    for column in _DISCLOSED_COUNTS:
        if length := len(pooled.get(column, ())):
            counts = [row[column] for row in rows if len(row.get(column, ())) == length]
            means[column] = tuple(np.mean(counts, axis=0))
    return means


def _limit(estimates: Floats, limits: Floats, side: int, measure: MetricSpec | None) -> float:
    """Return one pooled confidence limit, inside the measure's range."""
    limit = _widened_limit(estimates, limits, side)
    if measure is None or math.isnan(limit) or measure.lowest <= limit <= measure.highest:
        return limit
    if transform := _TRANSFORMS.get(measure.scale):
        with np.errstate(all="ignore"):
            scaled = transform.forward(np.stack([estimates, limits]))
            if np.isfinite(scaled).all():
                on_scale = float(transform.inverse(_widened_limit(scaled[0], scaled[1], side)))
                if side * (on_scale - estimates.mean()) > 0:
                    limit = on_scale
    return measure.within_range(limit)


def _widened_limit(estimates: Floats, limits: Floats, side: int) -> float:
    """Return the mean estimate ± √(a² + b²), as the module's docstring defines them."""
    pooled = Pooled.of_scalar(estimates, np.zeros(len(estimates)))
    estimate = float(pooled.estimate[0])
    a = limits.mean() - estimate
    b = special.stdtrit(pooled.sets - 1, 1 - TAIL) * math.sqrt(pooled.between[0, 0])
    return estimate + side * math.hypot(a, b)
