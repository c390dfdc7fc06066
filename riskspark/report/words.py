"""Names and numbers as the summary, the figures and the page print them.

A metric's label, and whether it is a percentage, come from the `MetricSpec` beside its estimator. The registry
of job kinds imports every estimator, so the specs are defined before any run is reported.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from riskspark.core.metrics import find_metric
from riskspark.core.result_rows import Row

AGE_PREFIX = "age:"
"""The start of a horizon or a landmark that is an age."""

ESTIMATE_COLUMNS = ("estimate", "lower", "upper")
RATIO_COLUMNS = ("oe", "oe_lower", "oe_upper")
"""The columns of a value and its limits: in `metrics` and `coefficients`, and in `calibration`."""

_HEADINGS = {"risk_group": "risk group", "follow_up_year": "follow-up year", "age_band": "attained age"}
_LARGEST_EXPONENT = 600
"""A logarithm is capped at this, so that its exponential, even as a rate per 100,000, does not overflow."""


class Interval(NamedTuple):
    """An estimate and its 95% limits. Any of them can be missing."""

    value: float | None
    lower: float | None
    upper: float | None

    @classmethod
    def of(cls, row: Row, columns: tuple[str, str, str] = ESTIMATE_COLUMNS) -> "Interval":
        """Read the three columns from a row."""
        return cls(*(row[column] for column in columns))

    def transformed(self, function: Callable[[float], float]) -> "Interval":
        """Apply a function to each number that is not missing."""
        return Interval(*(None if number is None else function(number) for number in self))

    def in_percent(self) -> "Interval":
        """Return shares as percentages."""
        return self.transformed(lambda share: 100 * share)

    def exponential(self, factor: float = 1.0) -> "Interval":
        """Return `factor` times the exponential of numbers that are on the log scale."""
        return self.transformed(lambda logarithm: factor * math.exp(min(logarithm, _LARGEST_EXPONENT)))

    def reciprocal(self) -> "Interval":
        """Return an O/E as an E/O. The limits change places, and the reciprocal of 0 is infinite."""
        swapped = Interval(self.value, self.upper, self.lower)
        return swapped.transformed(lambda number: 1 / number if number else math.inf)

    def text(self, decimals: int = 2, unit: str = "") -> str:
        """Return "1.20 (1.05 to 1.37)", or the value alone if a limit is missing. The value must be known."""
        assert self.value is not None
        value = _rounded(self.value, decimals, unit)
        if self.lower is None or self.upper is None:
            return value
        return f"{value} ({_rounded(self.lower, decimals, unit)} to {_rounded(self.upper, decimals, unit)})"


def _rounded(number: float, decimals: int, unit: str) -> str:
    if math.isinf(number):
        return "infinite"
    is_large = abs(number) >= 1000 and decimals > 0
    text = f"{number:.5g}" if is_large else f"{number:.{decimals}f}"
    if float(text) == 0:
        text = text.removeprefix("-")
    return text + unit


def label(metric: str) -> str:
    """Return what a table or a sentence calls a metric: its spec's label or, if it has no spec, its name."""
    spec = find_metric(metric)
    return spec.label if spec else metric


def _is_percentage(metric: str) -> bool:
    spec = find_metric(metric)
    return spec is not None and spec.as_percentage


def heading(grouping: str) -> str:
    """Return the heading of a column of groups. A user's own column keeps its name."""
    return _HEADINGS.get(grouping, grouping)


def group(row: Row) -> str:
    """Return the name of a row's group. People with no value in the column form a group of their own."""
    return "(blank)" if row["group"] is None else row["group"]


def span(horizon: str) -> str:
    """Return a horizon as a phrase: "over 5 years" or "to age 90"."""
    if horizon.startswith(AGE_PREFIX):
        return f"to age {horizon.removeprefix(AGE_PREFIX)}"
    return "over 1 year" if horizon == "1" else f"over {horizon} years"


def period(row: Row) -> str:
    """Return the time over which a row's O/E counts events: "over 5 years" or "over all follow-up"."""
    return span(row["horizon"]) if row["horizon"] else "over all follow-up"


def count(value: float | None) -> str:
    """Return a count, with one decimal if it is not whole."""
    if value is None:
        return "-"
    return f"{value:,.0f}" if float(value).is_integer() else f"{value:,.1f}"


def percent(share: float) -> str:
    """Return a share as a percentage of up to four digits."""
    return f"{100 * share:.4g}%"


def p_value(value: float | None) -> str:
    """Return "p = 0.042" or "p < 0.001", or nothing if there was no test."""
    if value is None:
        return ""
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def absent(row: Row | None) -> str:
    """Return what stands where a row has no number: the start of its note, such as "hidden", or a dash."""
    note = row["note"] if row else None
    # A note that the method is biased does not say why the number is missing.
    if not note or note.startswith("biased"):
        return "-"
    return note.partition(":")[0]


def chi_square(row: Row | None) -> str:
    """Return a chi-square test, with its degrees of freedom and p-value."""
    if row is None or row["p_value"] is None:
        return absent(row)
    statistic = "infinite" if row["estimate"] is None else f"{row['estimate']:.1f} on {row['df']} df"
    # The note of a test whose p-value is not that of its chi-square says how it was found.
    adjusted = ", allowing for small groups" if "the p-value" in (row["note"] or "") else ""
    return f"chi-square {statistic}, {p_value(row['p_value'])}{adjusted}"


def estimate(row: Row | None, decimals: int = 2) -> str:
    """Return a row's estimate and interval, to a fixed number of decimals."""
    if row is None or row["estimate"] is None:
        return absent(row)
    return Interval.of(row).text(decimals)


def ratio(row: Row | None, inverted: bool = False) -> str:
    """Return the O/E of a row of `calibration` or of `metrics`, or its E/O if `inverted`."""
    if row is None:
        return "-"
    interval = Interval.of(row, RATIO_COLUMNS if "oe" in row else ESTIMATE_COLUMNS)
    if interval.value is None:
        return absent(row)
    return (interval.reciprocal() if inverted else interval).text()


def multiplier(row: Row, inverted: bool = False) -> str:
    """Return a coefficient of log O/E as the factor on O/E, or on E/O if `inverted`."""
    interval = Interval.of(row).exponential()
    return (interval.reciprocal() if inverted else interval).text()


def exponentiated(row: Row, per: float = 1.0) -> str:
    """Return an estimate on the log scale as a ratio, or as a rate per `per`, to about three digits.

    A narrow interval gets more digits, so that its upper limit does not round to the estimate.
    """
    interval = Interval.of(row).exponential(per)
    if interval.value is None:
        return absent(row)
    margin = (interval.upper or math.inf) - interval.value
    size = min(interval.value, 10 * margin) or 1.0
    return interval.text(_decimals_for(3 * size, digits=3, most=6))


def measure(row: Row | None) -> str:
    """Return a row of `metrics` with its interval, as a percentage if the metric is one."""
    if row is None:
        return absent(row)
    return to_its_precision(row, as_percentage=_is_percentage(row["metric"]))


def to_its_precision(row: Row, as_percentage: bool = False) -> str:
    """Return an estimate and its interval to the digits that its standard error warrants.

    The decimals are those that give two digits of three standard errors. Without a standard error, they are
    those that give three digits of the estimate.
    """
    if row["estimate"] is None:
        return absent(row)
    resolution = 3 * row["se"] if row["se"] else abs(row["estimate"]) / 10
    interval = Interval.of(row)
    if as_percentage:
        resolution *= 100
        interval = interval.in_percent()
    decimals = _decimals_for(resolution, digits=2, most=8) if resolution else 0
    text = interval.text(decimals, unit="%" if as_percentage else "")
    if (row["note"] or "").startswith("unreliable"):
        text += " (unreliable)"
    return text


def _decimals_for(number: float, digits: int, most: int) -> int:
    """Return the decimal places, from 0 to `most`, that give a positive number so many significant digits."""
    decimals = digits - 1 - math.floor(math.log10(number))
    return min(max(decimals, 0), most)
