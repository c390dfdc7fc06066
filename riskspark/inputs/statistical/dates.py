"""Dates in SAS, Stata and SPSS. Each is a number, and only its display format says what the number counts."""

import re
from datetime import date
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import Floats
from riskspark.inputs import values

Unit = Literal[
    "day",
    "second",
    "second of a date",
    "millisecond",
    "leap millisecond",
    "week",
    "month",
    "quarter",
    "half",
    "span",
]
"""What is counted from the package's origin. A span is a length of time in seconds, and has no origin."""

PERIODS = ("week", "month", "quarter", "half")
"""The units that are longer than a day. Such a date is read as the first day of its period."""

_FORMATS: dict[str, dict[Unit, str]] = {
    "stata": {
        "day": r"%-?t?d.*",
        "millisecond": r"%-?tc.*",
        "leap millisecond": r"%-?tC.*",
        "week": r"%-?tw.*",
        "month": r"%-?tm.*",
        "quarter": r"%-?tq.*",
        "half": r"%-?th.*",
    },
    "spss": {
        "second of a date": r"[AEJS]?DATE|MOYR|QYR|WKYR",
        "second": r"DATETIME|YMDHMS",
        "span": r"[DM]?TIME",
    },
    "sas": {
        "second": (
            r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)"
            r"|NLDATM(?!T[MZ])[A-Z]*|[A-Z]{3}DFDT"
        ),
        "day": (
            r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|WEEKDAT[EX]|WORDDAT[EX]"
            r"|([BE]|IS)8601DA|JULIAN|PDJUL[GI]|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO"
            r"|H(EB)?DATE|(YY)?WEEK[UVW]"
        ),
        "span": r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|([BE]|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)",
    },
}
"""The display formats of each unit. Those that show one part of a date, such as SAS's YEAR and Stata's %ty, are
left out, since they are also put on a number that is a year."""

_ORIGINS = {"stata": date(1960, 1, 1), "sas": date(1960, 1, 1), "spss": date(1582, 10, 14)}
_MONTHS_IN = {"month": 1, "quarter": 3, "half": 6}
_WEEKS_IN_STATA_YEAR = 52
_SECONDS_PER_DAY = 86_400
_FIRST_DAY = values.day_number(date.min)
_LAST_DAY = values.day_number(date.max)
_LEAP_DAYS_THAT_SAS_LACKS = 2
"""SAS has no 29 February in the years 4000 and 8000, so its 9999-12-31 is two days short of everyone else's."""
_AFTER_LEAP_SECONDS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    dtype="datetime64[s]",
)
"""The midnights before which a second was added to the clock. Stata's %tC counts these seconds."""


def unit_of(package: str, display_format: str | None) -> Unit | None:
    """Return what the numbers under a display format count, or None if they are not times."""
    name = display_format or ""
    if package != "stata":
        name = name.upper().rstrip("0123456789.")  # the width and the decimals
    return next((unit for unit, pattern in _FORMATS[package].items() if re.fullmatch(pattern, name)), None)


def as_times(column: pa.Array, package: str, unit: Unit) -> pa.Array:
    """Return a column of numbers as dates, timestamps or durations.

    If some are beyond the calendar, it is returned as text, so that only their rows are rejected.
    """
    counts = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
    is_missing = np.isnan(counts)
    if unit == "span":
        microseconds = np.where(is_missing, 0, np.clip(counts, -1e12, 1e12)) * 1e6
        return pa.array(np.rint(microseconds).astype(np.int64), pa.duration("us"), mask=is_missing)

    counts = np.where(is_missing, 0, np.clip(counts, -1e15, 1e15))
    if unit in PERIODS:
        seconds = _first_days(counts, unit) * _SECONDS_PER_DAY
    else:
        seconds = _seconds_since_1970(counts, package, unit, is_single=pa.types.is_float32(column.type))
    days = np.floor(seconds / _SECONDS_PER_DAY)
    is_beyond = (days < _FIRST_DAY) | (days > _LAST_DAY)
    is_no_date = is_missing | is_beyond

    if unit in ("day", "second of a date", *PERIODS):
        times = pa.array(np.where(is_no_date, 0, days).astype(np.int32), pa.date32(), mask=is_no_date)
    else:
        milliseconds = np.rint(np.where(is_no_date, 0, seconds) * 1000).astype(np.int64)
        times = pa.array(milliseconds * 1000, pa.timestamp("us"), mask=is_no_date)
    return pc.coalesce(values.texts(times), values.texts(column)) if is_beyond.any() else times


def _seconds_since_1970(counts: Floats, package: str, unit: Unit, is_single: bool) -> Floats:
    seconds_in_unit = {"day": _SECONDS_PER_DAY, "second": 1, "second of a date": 1}.get(unit, 0.001)
    seconds = counts * seconds_in_unit + values.day_number(_ORIGINS[package]) * _SECONDS_PER_DAY
    if unit == "leap millisecond":
        midnights = np.sort(_AFTER_LEAP_SECONDS).astype(np.int64)
        seconds -= np.searchsorted(midnights + np.arange(len(midnights)), seconds, side="right")
    if is_single:  # Single precision holds a clock time to about a minute, so midnight may fall a day early.
        nearest_midnight = np.rint(seconds / _SECONDS_PER_DAY) * _SECONDS_PER_DAY
        rounding_error = np.spacing(np.abs(counts).astype(np.float32)) * seconds_in_unit / 2
        seconds = np.where(np.abs(seconds - nearest_midnight) <= rounding_error, nearest_midnight, seconds)
    if package == "sas":
        is_last_day = np.floor(seconds / _SECONDS_PER_DAY) == _LAST_DAY - _LEAP_DAYS_THAT_SAS_LACKS
        seconds[is_last_day] += _LEAP_DAYS_THAT_SAS_LACKS * _SECONDS_PER_DAY
    return seconds


def _first_days(periods: Floats, unit: Unit) -> Floats:
    """Return the day since 1970 on which each of Stata's periods starts. Its week 1 starts on 1 January."""
    whole_periods = np.floor(np.clip(periods, -1e7, 1e7)).astype(np.int64)
    if unit == "week":
        years, weeks = np.divmod(whole_periods, _WEEKS_IN_STATA_YEAR)
        starts = (np.datetime64("1960") + years).astype("datetime64[D]") + 7 * weeks
    else:
        starts = (np.datetime64("1960-01") + whole_periods * _MONTHS_IN[unit]).astype("datetime64[D]")
    return np.asarray(starts.astype(np.int64), dtype=np.float64)
