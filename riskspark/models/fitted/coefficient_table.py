"""A table of coefficients as a paper or another program gives it, such as that of R's `broom::tidy`.

`tidy` calls its column `estimate` whether that holds log ratios or, with `exponentiate = TRUE`, the ratios
themselves. Its `std.error` is on the log scale in both cases. The table's other columns tell which it is.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from riskspark.core.arrays import Floats
from riskspark.core.errors import InputError, listing
from riskspark.inputs import values
from riskspark.inputs.people import Rejections
from riskspark.inputs.small_tables import SmallTable, load_columns

_LOG_RATIOS = ("log_odds_ratio", "log_relative_risk", "log_hazard_ratio")
_RATIOS = ("odds_ratio", "relative_risk", "hazard_ratio")
_ESTIMATES = ("estimate", *_LOG_RATIOS, *_RATIOS)
_STANDARD_ERRORS = ("se", "robust.se", "robust_se", "std.error", "std_error")
_LOWER_LIMITS = ("conf.low", "conf_low", "ci_lower", "lower", "2.5 %", "lower .95")
_UPPER_LIMITS = ("conf.high", "conf_high", "ci_upper", "upper", "97.5 %", "upper .95")
_P_VALUES = ("p.value", "p_value")
_NAMES_OF_TERMS = ("term", "variable", "level", "variable2", "level2")
_KNOWN_COLUMNS = (
    *_ESTIMATES,
    *_STANDARD_ERRORS,
    *_LOWER_LIMITS,
    *_UPPER_LIMITS,
    *_P_VALUES,
    *_NAMES_OF_TERMS,
    "statistic",
)

_Z_OF_95_PERCENT = 1.959963984540054
_CLEARLY_BETTER = 4.0
"""One reading of the estimates is proved if the other fits the table this many times worse."""
_ROUNDING = 1e-9
_SMALLEST_LIKELY_RATIO = 0.8
"""Estimates that are all above this look like ratios, so a table that cannot tell which they are is refused."""
_R_FACTOR = re.compile(r"(?:as\.)?factor\((?P<variable>[^)]+)\)(?P<level>.+)")


class TableRow(NamedTuple):
    """One term's log ratio, and its standard error if the table gives one."""

    estimate: float
    se: float | None


class _Numbers(NamedTuple):
    """A table's numbers as they are written. Each is NaN where the table lacks it."""

    estimate: Floats
    se: Floats
    statistic: Floats
    lower: Floats
    upper: Floats


def read_coefficient_table(entry: object, folder: Path, variables: Collection[str] = ()) -> dict[str, TableRow]:
    """Return each term's row. R's names for the levels of the formula's `variables` are turned into ours."""
    table = load_columns(entry, folder, "coefficients", _KNOWN_COLUMNS)
    estimate_column = _first_of(table, _ESTIMATES)
    if estimate_column is None or _first_of(table, ("term", "variable")) is None:
        raise InputError(
            f"{table.source} needs the columns term and estimate. It has {listing(table.columns)}."
        )

    alternatives = (_ESTIMATES, _STANDARD_ERRORS, ("statistic",), _LOWER_LIMITS, _UPPER_LIMITS)
    numbers = _Numbers(*(_numbers(table, names) for names in alternatives))
    if "statistic" not in table.columns:
        numbers = numbers._replace(statistic=ndtri(_numbers(table, _P_VALUES) / 2))
    _refuse_rows(table, np.isnan(numbers.estimate), estimate_column, "give a number, or 0 for no effect")
    if (numbers.estimate < numbers.lower).any() or (numbers.estimate > numbers.upper).any():
        # The limits are of something else, such as the ratio beside its logarithm, or a band of a variable.
        no_limits = np.full_like(numbers.estimate, np.nan)
        numbers = numbers._replace(lower=no_limits, upper=no_limits)
    if estimate_column in _RATIOS or (estimate_column == "estimate" and _holds_ratios(numbers, table.source)):
        _refuse_rows(table, numbers.estimate <= 0, estimate_column, "a ratio must be above 0")
        numbers = _on_log_scale(numbers)
    se_from_limits = (numbers.upper - numbers.lower) / (2 * _Z_OF_95_PERCENT)
    se = np.where(np.isnan(numbers.se), se_from_limits, numbers.se)

    by_term: dict[str, TableRow] = {}
    for term, estimate, its_se in zip(_terms(table, variables), numbers.estimate, se, strict=True):
        if term in by_term:
            raise InputError(f"{table.source} gives the term {term} twice: keep one.")
        by_term[term] = TableRow(float(estimate), float(its_se) if np.isfinite(its_se) else None)
    return by_term


def _first_of(table: SmallTable, names: Collection[str]) -> str | None:
    return next((name for name in names if name in table.columns), None)


def _refuse_rows(table: SmallTable, rows: np.ndarray, column: str, reason: str) -> None:
    rejections = Rejections(len(rows))
    rejections.add(rows, column, reason)
    rejections.refuse(table.source, table.columns)


def _numbers(table: SmallTable, names: Collection[str]) -> Floats:
    """Return the first of these columns that the table has, or else NaN."""
    name = _first_of(table, names)
    if name is None:
        rows = len(next(iter(table.columns.values())))
        return np.full(rows, np.nan)
    numbers, unreadable = values.numbers(table.columns[name])
    if name in (*_ESTIMATES, *_STANDARD_ERRORS):  # The other columns are only evidence, and may be infinite.
        _refuse_rows(table, unreadable, name, "write a number")
    return numbers


# Ratios or their logarithms.


def _on_log_scale(numbers: _Numbers) -> _Numbers:
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate, lower, upper = np.log([numbers.estimate, numbers.lower, numbers.upper])
    return numbers._replace(estimate=estimate, lower=lower, upper=upper)


def _misfits(numbers: _Numbers) -> Iterator[Floats]:
    """Yield how far each term is from what must hold of log ratios, with the strongest evidence first.

    The Wald statistic is the estimate over its standard error, and the estimate lies midway between its limits.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        yield np.abs(np.abs(numbers.estimate) - np.abs(numbers.statistic) * numbers.se)
        width = numbers.upper - numbers.lower
        yield np.abs(numbers.estimate - (numbers.lower + numbers.upper) / 2) / width


def _holds_ratios(numbers: _Numbers, source: str) -> bool:
    """Say whether the table's own statistics or limits show that its column `estimate` holds ratios."""
    if (numbers.estimate <= 0).any() or (numbers.lower < 0).any():
        return False
    has_evidence = False
    for as_logs, as_ratios in zip(_misfits(numbers), _misfits(_on_log_scale(numbers)), strict=True):
        is_known = np.isfinite(as_logs) & np.isfinite(as_ratios)
        has_evidence |= bool(is_known.any())
        misfit_as_logs = as_logs[is_known].sum() + _ROUNDING
        misfit_as_ratios = as_ratios[is_known].sum() + _ROUNDING
        if misfit_as_logs > _CLEARLY_BETTER * misfit_as_ratios:
            return True
        if misfit_as_ratios > _CLEARLY_BETTER * misfit_as_logs and not _too_rounded_to_tell(numbers):
            return False
    if has_evidence and numbers.estimate.min() > _SMALLEST_LIKELY_RATIO:
        raise InputError(
            f"{source} does not show whether its column estimate holds ratios or their logarithms. "
            "Rename it to relative_risk or to log_relative_risk."
        )
    return False


def _too_rounded_to_tell(numbers: _Numbers) -> bool:
    """Say whether limits such as 1.02 (1.01 to 1.03) may be symmetric only because they were rounded.

    Those of a ratio r have their midpoint about (upper - lower)^2 / (8 r) above it.
    """
    if np.isfinite(numbers.statistic * numbers.se).any():
        return False
    written = np.concatenate([numbers.estimate, numbers.lower, numbers.upper])
    written = written[np.isfinite(written)]
    decimals = next((places for places in range(12) if (np.round(written, places) == written).all()), 12)
    asymmetry = (numbers.upper - numbers.lower) ** 2 / (8 * numbers.estimate)
    return bool(np.nanmax(asymmetry) < 10.0**-decimals)


# The names of terms.


def _terms(table: SmallTable, variables: Collection[str]) -> list[str]:
    columns = {}
    for name in table.columns.keys() & set(_NAMES_OF_TERMS):
        columns[name] = [(text or "").strip() for text in values.texts(table.columns[name]).to_pylist()]
    is_from_r = not table.columns.keys().isdisjoint(("std.error", "conf.low", "p.value"))
    terms = []
    for fields in zip(*columns.values(), strict=True):
        row = dict(zip(columns, fields, strict=True))
        term = row.get("term") or _term_of_variables(row)
        if is_from_r:
            term = ":".join(_factor_of_r(factor, variables) for factor in term.split(":"))
        terms.append(term)
    return terms


def _term_of_variables(row: Mapping[str, str]) -> str:
    """Return the term of a row that has `variable` and `level`, and for a product `variable2` and `level2`."""
    factors = []
    for suffix in ("", "2"):
        variable = row.get(f"variable{suffix}")
        level = row.get(f"level{suffix}")
        if variable:
            factors.append(f"{variable}[{level}]" if level else variable)
    return ":".join(factors)


def _factor_of_r(factor: str, variables: Collection[str]) -> str:
    """Return `sex[male]` for R's `sexmale`, and `grade[3]` for its `factor(grade)3`."""
    match = _R_FACTOR.fullmatch(factor)
    if match:
        return f"{match['variable']}[{match['level']}]"
    if factor in variables or "[" in factor or "(" in factor:
        return factor
    variable = max(filter(factor.startswith, variables), key=len, default=None)
    return f"{variable}[{factor.removeprefix(variable)}]" if variable else factor
