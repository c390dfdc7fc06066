"""One cohort, written in every format and column type that can hold it, gives the same tables."""

import tempfile
from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt
from deltalake import write_deltalake
from hypothesis import HealthCheck, Phase, given, note, settings
from hypothesis import strategies as st
from support import assert_same_numbers, flat, pandas, validate

PEOPLE = 24
MODEL = flat(hazard=0.05, coefficients={"x": 0.4, "smoker": 0.5})

# The types that can hold each kind of value.

TEXTS = [pa.string(), pa.large_string(), pa.dictionary(pa.int32(), pa.string())]
LONG_INTEGERS = [pa.int64(), pa.uint64(), pa.decimal128(38, 0), pa.decimal128(38, 10), *TEXTS]
INTEGERS = [pa.int32(), pa.uint32(), pa.float32(), pa.float64(), *LONG_INTEGERS]
CODES = [pa.int8(), pa.uint8(), *INTEGERS]
NUMBERS = [pa.float64(), pa.float32(), pa.decimal128(9, 2), pa.decimal128(38, 18), *TEXTS]
DATES = [
    *(pa.date32(), pa.date64(), pa.string()),
    *(pa.timestamp(unit) for unit in ("s", "us", "ns")),
    *(pa.timestamp("us", zone) for zone in ("UTC", "Asia/Tokyo", "America/New_York")),
]


class Column(NamedTuple):
    values: list
    types: list[pa.DataType]

    def as_type(self, kind):
        """Return the values in one of their types. A date in a time zone is at that zone's midnight."""
        if pa.types.is_temporal(kind):
            dates = pa.array(self.values, pa.date32())
            if getattr(kind, "tz", None):
                # Where summer time began at midnight, as in Tokyo in 1950, the day began at one.
                midnights = dates.cast(pa.timestamp(kind.unit))
                return pc.assume_timezone(midnights, kind.tz, nonexistent="latest", ambiguous="earliest")
            return dates.cast(kind)
        return pa.array([None if value is None else str(value) for value in self.values]).cast(kind)


def simulated_cohort(seed, ids, sites, by_dates):
    """Return each column of a small cohort. One person has no x, and is rejected."""
    random = np.random.default_rng(seed)

    def hundredths(low, high):
        return [Decimal(int(value)).scaleb(-2) for value in random.integers(100 * low, 100 * high, PEOPLE)]

    def days_after(starts, fewest, most):
        return [start + timedelta(days=int(random.integers(fewest, most))) for start in starts]

    person_ids = {
        "short": Column([100_000 * row for row in range(PEOPLE)], INTEGERS),
        "long": Column([2**53 + row for row in range(PEOPLE)], LONG_INTEGERS),
        "padded": Column([f"{row:04}" for row in range(PEOPLE)], TEXTS),
    }
    site_labels = {
        "codes": Column([0, 1, 10] * (PEOPLE // 3), CODES),
        "padded": Column(["01", "001", "02"] * (PEOPLE // 3), TEXTS),
        "names": Column(["Köln", "a/b", "north east"] * (PEOPLE // 3), TEXTS),
    }
    columns = {
        "person_id": person_ids[ids],
        "site": site_labels[sites],
        "event": Column(random.permutation([0, 1, 1, 2] * (PEOPLE // 4)).tolist(), CODES),
        "smoker": Column(random.permutation([0, 1] * (PEOPLE // 2)).tolist(), [pa.bool_(), *CODES]),
        "x": Column([*hundredths(-2, 2)[1:], None], NUMBERS),
    }
    if not by_dates:
        follow_up = [Decimal(5), *hundredths(0.5, 9)[1:]]
        return columns | {
            "entry_age": Column(hundredths(40, 70), NUMBERS),
            "follow_up": Column(follow_up, NUMBERS),
        }
    births = days_after([date(1945, 1, 1)] * PEOPLE, 0, 7000)
    entries = days_after([date(2005, 1, 1)] * PEOPLE, 0, 2000)
    dates = {"birth_date": births, "entry_date": entries, "exit_date": days_after(entries, 100, 3000)}
    return columns | {name: Column(days, DATES) for name, days in dates.items()}


COHORTS = st.builds(
    simulated_cohort,
    seed=st.integers(0, 2**16),
    ids=st.sampled_from(["short", "long", "padded"]),
    sites=st.sampled_from(["codes", "padded", "names"]),
    by_dates=st.booleans(),
)

# The types that each format has, and how it is written.


def any_type(kind):
    return True


def has_no_zone(kind):
    return not getattr(kind, "tz", None)


def keeps_its_spelling(kind):
    """Say whether a code is written as its plain text. 1.0000000000 is another label than 1."""
    return has_no_zone(kind) and kind != pa.decimal128(38, 10)


def in_delta(kind):
    is_date = pa.types.is_temporal(kind)
    return kind in (pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")) or not is_date


def in_a_cell(kind):
    """Say whether a type is one of those of a spreadsheet and a statistics package."""
    return kind in (pa.string(), pa.float64(), pa.int32(), pa.date32(), pa.timestamp("s"))


def in_stata(kind):
    return kind in (pa.float32(), pa.int8()) or (in_a_cell(kind) and kind != pa.date32())


def as_pandas(table):
    return table.to_pandas(coerce_temporal_nanoseconds=True)


def write_csv(table, path):
    with pa.output_stream(path) as file:  # It compresses by the ending.
        pacsv.write_csv(table, file)


def write_csv_folders(table, path):
    ds.write_dataset(table, path, format="csv", partitioning=["site"], partitioning_flavor="hive")


def write_parquet_folders(table, path):
    pq.write_to_dataset(table, path, partition_cols=["site"])


def write_int96(table, path):
    pq.write_table(table, path, use_deprecated_int96_timestamps=True)


def write_uneven_parts(table, path):
    """Write parts as several programs might. The last has only the person with no x, and no type for it."""
    path.mkdir()
    pq.write_table(table[:10], path / "0.parquet")
    pq.write_table(table[10:-1].select(table.column_names[::-1]), path / "1.parquet", store_schema=False)
    pq.write_table(table[-1:].drop_columns("x").append_column("x", pa.nulls(1)), path / "2.parquet")


def write_workbook(table, path):
    as_pandas(table).to_excel(str(path), index=False)


def write_xls(table, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("cohort")
    date_style = xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for column, (name, values) in enumerate(table.to_pydict().items()):
        for row, value in enumerate([name, *values]):
            sheet.write(row, column, value, *([date_style] if isinstance(value, date) else []))
    book.save(path)


FORMATS = {
    "a.csv": (keeps_its_spelling, write_csv),
    "a.csv.gz": (keeps_its_spelling, write_csv),
    "csv-folders": (keeps_its_spelling, write_csv_folders),
    "a.parquet": (any_type, pq.write_table),
    "int96.parquet": (has_no_zone, write_int96),
    "parquet-folders": (keeps_its_spelling, write_parquet_folders),
    "uneven-parts": (has_no_zone, write_uneven_parts),
    "delta": (in_delta, lambda table, path: write_deltalake(path, table)),
    "pandas": (any_type, None),
    "a.xlsx": (in_a_cell, write_workbook),
    "a.ods": (in_a_cell, write_workbook),
    "a.xls": (in_a_cell, write_xls),
    "a.dta": (in_stata, lambda table, path: as_pandas(table).to_stata(path, write_index=False, version=118)),
    "a.sav": (in_a_cell, lambda table, path: pyreadstat.write_sav(as_pandas(table), path)),
    "a.xpt": (in_a_cell, lambda table, path: pyreadstat.write_xport(as_pandas(table), path)),
}


def results_of(data, engine):
    return validate(data, MODEL, horizons=5, group_by="site", analyses="calibration", engine=engine)


def assert_same_tables(columns, file_format, random, engine):
    """Compare the cohort as plain text with the cohort in a format, and in types that are drawn at random."""
    can_hold, write = FORMATS[file_format]
    types = {
        name: random.choice([kind for kind in column.types if can_hold(kind)])
        for name, column in columns.items()
    }
    note(str(types))
    table = pa.table({name: column.as_type(types[name]) for name, column in columns.items()})
    as_text = pa.table({name: column.as_type(pa.string()) for name, column in columns.items()})
    expected = results_of(as_text.to_pandas(), "local")
    assert len(expected.scores) == PEOPLE - 1

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, file_format)
        if write:
            write(table, path)
        results = results_of(path if write else as_pandas(table), engine)

        assert_same_numbers(expected, results, ["scores", "calibration", "metrics"])
        rejection = ["person_id", "column", "reason"]
        pd.testing.assert_frame_equal(pandas(results.rejected)[rejection], expected.rejected[rejection])


def holds(file_formats, engine, examples):
    @settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(COHORTS, st.randoms(use_true_random=True))
    def check(columns, random):
        for file_format in file_formats:
            random.seed(f"{random.random()} {file_format}")
            assert_same_tables(columns, file_format, random, engine)

    check()


@pytest.mark.parametrize("file_format", FORMATS)
def test_a_cohort_gives_the_same_tables_in_any_format(file_format):
    holds([file_format], "local", examples=3)


@pytest.mark.spark
def test_spark_gives_the_same_tables(spark):
    holds(["uneven-parts"], "spark", examples=2)


@pytest.mark.slow
@pytest.mark.parametrize("file_format", FORMATS)
def test_many_cohorts_give_the_same_tables_on_both_engines(engine, file_format):
    holds([file_format], engine, examples=60 if engine == "local" else 6)
