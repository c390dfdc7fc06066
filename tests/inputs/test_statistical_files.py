"""The files of SAS, Stata and SPSS are read as they declare their missing codes, dates and encodings."""

import struct
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import FIXTURES

from riskspark import RiskSparkError
from riskspark.inputs import values
from riskspark.inputs.packaged import read_packaged
from riskspark.inputs.settings import Reading

PACKAGES = {".dta": "stata", ".sav": "spss", ".zsav": "spss", ".xpt": "sas", ".sas7bdat": "sas"}
WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}
SAVED_BY_R = ["haven.sas7bdat", "haven.xpt", "haven.dta", "haven.sav", "haven.zsav", "foreign.dta"]


def save(folder, ending, columns, **keys):
    path = folder / f"a.{ending}"
    WRITERS[ending](pd.DataFrame(columns), str(path), **keys)
    return path


def read(path, **keys):
    """Return a file's columns, and the codes of its notes."""
    packaged = read_packaged(path, PACKAGES[path.suffix], Reading(**keys))
    arrays = packaged.columns(list(range(len(packaged.header))))
    return dict(zip(packaged.header, arrays, strict=True)), {note.code for note in packaged.header.notes}


def dates_in(column):
    return [date(1970, 1, 1) + timedelta(days) for days in values.days(column).values]


@pytest.mark.parametrize("name", SAVED_BY_R)
def test_a_cohort_that_r_saved_is_read_alike_from_every_format(name):
    columns, _ = read(FIXTURES / "packaged" / name)

    assert columns["person_id"].to_pylist() == ["007", "b", "c", "d"]
    assert columns["site"].to_pylist() == ["Köln", "Århus", "Köln", "Paris"]
    assert dates_in(columns["birth_date"])[:2] == [date(1950, 3, 28), date(1948, 1, 2)]
    assert dates_in(columns["entry_date"])[:2] == [date(2005, 2, 1), date(2006, 11, 30)]
    assert dates_in(columns["exit_date"])[1] == date(9999, 12, 31)
    bmi = values.numbers(columns["bmi"])
    np.testing.assert_array_equal(bmi.values, [21.5, 30.25, np.nan, np.nan])
    assert not bmi.unreadable.any()


# Missing codes.


@pytest.mark.parametrize("value_labels", [True, False])
def test_spss_declares_single_codes_ranges_and_texts_missing(tmp_path, value_labels):
    path = save(
        tmp_path,
        "sav",
        {"x": [1.5, -9, 900, 950.5, 999], "site": ["n", "ZZ", "s", "?", "n"], "day": [86400.0, 1, 1, 1, 1]},
        missing_ranges={"x": [-9, {"lo": 900, "hi": 998}], "site": ["ZZ", "?"], "day": [1]},
        variable_value_labels={"x": {-9: "refused"}, "site": {"ZZ": "abroad"}},
        variable_format={"day": "DATE11"},
    )

    columns, notes = read(path, value_labels=value_labels)

    np.testing.assert_array_equal(values.numbers(columns["x"]).values, [1.5, np.nan, np.nan, np.nan, 999])
    assert values.blank(columns["site"]).tolist() == [False, True, False, True, False]
    assert columns["day"].to_pylist() == [date(1582, 10, 15), None, None, None, None]
    assert notes == {"declared_missing"}


def test_stata_s_extended_missing_values_are_blank(tmp_path):
    path = save(tmp_path, "dta", {"x": [1.5, "a", "z", None]}, missing_user_values={"x": ["a", "z"]})

    assert read(path)[0]["x"].to_pylist() == [1.5, None, None, None]


# Dates.

DAY = date(2012, 1, 1)
DAYS_SINCE_1960 = 18_993
SECONDS_SINCE_1960 = DAYS_SINCE_1960 * 86_400
SECONDS_SINCE_1582 = (DAY - date(1582, 10, 14)).days * 86_400
SAS_DATES = (
    "DATE9.",
    "YYMMDD10.",
    "DDMMYYS10.",
    "MONYY7.",
    "WORDDATX20.",
    "E8601DA.",
    "NLDATE20.",
    "EURDFDE9.",
)


@pytest.mark.parametrize(
    ("ending", "formats", "number", "meant"),
    [
        ("dta", ("%td", "%d", "%-td", "%tdnn/dd/CCYY", "%dD_m_Y"), DAYS_SINCE_1960, DAY),
        ("dta", ("%tc", "%tcDDmonCCYY_HH:MM"), SECONDS_SINCE_1960 * 1000, datetime(2012, 1, 1)),
        # 24 leap seconds had been added by then.
        ("dta", ("%tC",), (SECONDS_SINCE_1960 + 23) * 1000, datetime(2011, 12, 31, 23, 59, 59)),
        ("dta", ("%tw",), 52 * 52 + 51, date(2012, 12, 23)),
        ("dta", ("%tm", "%tmMon_CCYY"), -1, date(1959, 12, 1)),
        ("dta", ("%tq",), 52 * 4 + 1, date(2012, 4, 1)),
        ("dta", ("%th",), 52 * 2 + 1, date(2012, 7, 1)),
        ("dta", ("%ty", "%9.0g"), 2012, 2012),
        ("xpt", SAS_DATES, DAYS_SINCE_1960, DAY),
        ("xpt", ("DATETIME20.", "DTDATE9.", "E8601DZ.", "NLDATM."), SECONDS_SINCE_1960, datetime(2012, 1, 1)),
        ("xpt", ("DATE9.",), 2_936_547, date(9999, 12, 31)),
        ("xpt", ("TIME8.",), 3600, timedelta(hours=1)),
        ("xpt", ("BEST12.", "DOLLAR8.", "YEAR4."), 2012, 2012),
        ("sav", ("DATE11", "ADATE10", "EDATE10", "SDATE10", "MOYR8", "QYR8"), SECONDS_SINCE_1582, DAY),
        ("sav", ("DATETIME20",), SECONDS_SINCE_1582 + 60, datetime(2012, 1, 1, 0, 1)),
        ("sav", ("DTIME12",), 86_400 * 400, timedelta(400)),
    ],
)
def test_a_display_format_says_what_a_number_counts(tmp_path, ending, formats, number, meant):
    formats_by_name = {f"x{position}": name for position, name in enumerate(formats)}
    numbers = dict.fromkeys(formats_by_name, (float(number), np.nan))

    columns, _ = read(save(tmp_path, ending, numbers, variable_format=formats_by_name))

    assert [column.to_pylist() for column in columns.values()] == [[meant, None]] * len(formats)


@pytest.mark.parametrize(("display_format", "per_day"), [(b"%td  ", 1), (b"%tc  ", 86_400_000)])
def test_dates_in_single_precision_keep_their_day(tmp_path, display_format, per_day):
    path = tmp_path / "a.dta"
    days = DAYS_SINCE_1960 + np.arange(50.0)
    pd.DataFrame({"x": (days * per_day).astype(np.float32)}).to_stata(path, write_index=False)
    path.write_bytes(path.read_bytes().replace(b"%9.0g", display_format.replace(b" ", b"\0")))

    assert dates_in(read(path)[0]["x"]) == [DAY + timedelta(day) for day in range(50)]


def test_a_number_beyond_the_calendar_spoils_only_its_row(tmp_path):
    path = save(tmp_path, "dta", {"x": [DAYS_SINCE_1960, 1e12]}, variable_format={"x": "%td"})

    days = values.days(read(path)[0]["x"])

    assert days.values[0] == values.day_number(DAY)
    assert days.unreadable.tolist() == [False, True]


# Encodings.


def with_legacy_text(folder, ending, word, encoding, rows_before=0, **keys):
    placeholder = "Q" * len(word.encode(encoding))
    path = save(folder, ending, {"site": ["x"] * rows_before + [placeholder]}, **keys)
    path.write_bytes(path.read_bytes().replace(placeholder.encode(), word.encode(encoding)))
    return path


@pytest.mark.parametrize(("ending", "keys"), [("xpt", {}), ("sav", {}), ("dta", {}), ("dta", {"version": 12})])
def test_text_that_is_not_utf_8_is_windows_1252_unless_the_job_says(tmp_path, ending, keys):
    columns, notes = read(with_legacy_text(tmp_path, ending, "Köln\u2019s", "cp1252", **keys))
    assert (columns["site"].to_pylist(), notes) == (["Köln\u2019s"], {"assumed_code_page"})

    late = with_legacy_text(tmp_path, ending, "Genève", "cp1252", rows_before=2_500, **keys)
    assert read(late)[0]["site"].to_pylist()[-1] == "Genève"

    for word, encoding in (("Пермь", "cp1251"), ("東京都", "shift_jis"), ("Zürich", "mac-roman")):
        columns, notes = read(with_legacy_text(tmp_path, ending, word, encoding, **keys), encoding=encoding)
        assert (columns["site"].to_pylist(), notes) == ([word], set())


def test_a_stated_encoding_that_does_not_fit_is_refused(tmp_path):
    with pytest.raises(RiskSparkError, match="has text that is not utf-8: mend `encoding`"):
        read(with_legacy_text(tmp_path, "xpt", "Köln", "cp1252"), encoding="utf-8")


# Files that are cut short.


def assert_refused_when_cut(path, sizes):
    content = path.read_bytes()
    for size in sizes:
        path.write_bytes(content[:size])
        with pytest.raises(RiskSparkError, match="cut short"):
            read(path)


@pytest.mark.parametrize("name", SAVED_BY_R)
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    path = tmp_path / name
    size = path.write_bytes((FIXTURES / "packaged" / name).read_bytes())

    assert_refused_when_cut(path, (size // 2, size - 80, size - 9, size - 1))


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_may_be_cut_at_the_end_of_a_card(tmp_path, version):
    path = save(tmp_path, "xpt", dict.fromkeys("abc", np.arange(1.0, 101)), file_format_version=version)
    size = path.stat().st_size

    assert_refused_when_cut(path, (size - 80, size - 160))  # A row has 24 bytes.


@pytest.mark.parametrize("compressed", [False, True])
def test_a_file_of_spss_that_states_no_number_of_rows_may_be_cut_within_one(tmp_path, compressed):
    path = save(tmp_path, "sav", dict.fromkeys("abc", np.arange(100.0) / 2), row_compress=compressed)
    content = path.read_bytes()
    content = content[:80] + struct.pack("<i", -1) + content[84:]
    size = path.write_bytes(content)
    assert len(read(path)[0]["a"]) == 100

    assert_refused_when_cut(path, (size - 8, size - 30))


def test_an_old_file_of_stata_may_be_cut_within_its_labels(tmp_path):
    path = save(tmp_path, "dta", {"x": [1, 2]}, variable_value_labels={"x": {1: "no", 2: "yes"}}, version=12)
    size = path.stat().st_size

    assert_refused_when_cut(path, (size - 1, size - 20, size - 50))


def test_a_transport_file_of_several_data_sets_is_refused(tmp_path):
    path = save(tmp_path, "xpt", {"x": np.arange(10.0)})
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])

    with pytest.raises(RiskSparkError, match="several data sets"):
        read(path)
