"""Folders of parts, files that are cut short, and columns of odd types."""

import gzip
import io
from datetime import date, datetime, timedelta
from decimal import Decimal
from uuid import UUID

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from support import cohort, pandas, score

from riskspark.core.errors import InputError, listing
from riskspark.engine import open_engine
from riskspark.inputs import values
from riskspark.inputs.settings import Input
from riskspark.inputs.text_files import dialect_of


def parquet(**columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file)
    return file.getvalue()


def saved(folder, files):
    """Write each file, and return the keys that name their folder."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return {"path": str(folder), "format": "parquet" if name.endswith(".parquet") else "csv"}


def x_by_id(keys, engine="local"):
    """Return the column x as text, in the order of the column id."""
    table = open_engine(engine).read(Input(**keys))
    positions = [table.header.index("id"), table.header.index("x")]
    if engine == "local":
        batches = pa.Table.from_batches(table.source.read(positions))
    else:
        batches = table.source.select(positions).frame.toArrow()
    ids, x = (values.texts(column.combine_chunks()).to_pylist() for column in batches.columns[:2])
    return [value for _, value in sorted(zip(ids, x, strict=True))]


def parts_of(*columns):
    """Return a Parquet part of one row for each of these columns x."""
    return {f"{row}.parquet": parquet(id=[row], x=column) for row, column in enumerate(columns)}


FOLDERS = ["01", "001", "a%2Fb%3Dc", "K%C3%B6ln", "a b+c", "10%down", "__HIVE_DEFAULT_PARTITION__", ""]
FOLDER_VALUES = ["01", "001", "a/b=c", "Köln", "a b+c", "10%down", None, None]
ODD_COLUMNS = {
    "half": pa.array([1.0]).cast(pa.float16()),
    "clock": pa.array([1], pa.time32("ms")),
    "wide": pa.array([Decimal(1)], pa.decimal256(50, 0)),
    "pairs": pa.array([[("a", 1)]], pa.map_(pa.string(), pa.int8())),
    "uuid": pa.array([bytes(16)], pa.uuid()),
    "note": ["a"],
    "NOTE": ["b"],
}
READ = {
    "folders of CSV": (
        {f"y=1/x={folder}/part.csv": f"id,z\n{row},0\n" for row, folder in enumerate(FOLDERS)},
        FOLDER_VALUES,
    ),
    "folders of Parquet": (
        {f"x={folder}/_y=1/part.parquet": parquet(id=[row]) for row, folder in enumerate(FOLDERS)},
        FOLDER_VALUES,
    ),
    "a column in the files too": ({"x=1/a.parquet": parquet(id=[1], x=["01"])}, ["01"]),
    "an unread folder that a part lacks": ({"y=1/a.csv": "id,x\n1,a\n", "b.csv": "id,x\n2,b\n"}, ["a", "b"]),
    "CSV in another order": (
        {"a.csv": "id,x,y\n1,a,0\n", "b.csv.gz": gzip.compress(b"x,y,id\nb,0,2\n"), "c.csv": ""},
        ["a", "b"],
    ),
    "Parquet in another order": (
        {"a.parquet": parquet(id=[1], x=["a"]), "b.parquet": parquet(x=["b"], id=[2])},
        ["a", "b"],
    ),
    "blank under other types": (
        parts_of(pa.nulls(1), [float("nan")], ["007"], pa.array([None], pa.bool_())),
        [None, None, "007", None],
    ),
    "blank text beside long ids": (
        parts_of([""], [2**53 + 1], pa.array([None], pa.float64())),
        [None, "9007199254740993", None],
    ),
    "blank everywhere": (parts_of(pa.nulls(1), pa.nulls(1)), [None, None]),
    "widths of integers": (
        parts_of(pa.array([1], pa.int32()), [2**53 + 1], pa.array([200], pa.uint8())),
        ["1", "9007199254740993", "200"],
    ),
    "unsigned beside signed": (parts_of(pa.array([2**63], pa.uint64()), [-1]), [str(2**63), "-1"]),
    "kinds of numbers": (
        parts_of([1], pa.array([61.4], pa.float32()), [0.1], [Decimal("2.5")]),
        ["1", "61.4", "0.1", "2.5"],
    ),
    "kinds of text": (
        parts_of(["a"], pa.array(["b"], pa.large_string()), pa.array(["c"]).dictionary_encode()),
        ["a", "b", "c"],
    ),
    "a UUID beside its text": (
        parts_of(ODD_COLUMNS["uuid"], [str(UUID(int=1))]),
        [str(UUID(int=0)), str(UUID(int=1))],
    ),
    "an unread column whose types clash": (
        {"a.parquet": parquet(id=[1], x=["a"], y=[1]), "b.parquet": parquet(id=[2], x=["b"], y=["one"])},
        ["a", "b"],
    ),
    "unread columns of odd types": ({"a.parquet": parquet(id=[1], x=["a"], **ODD_COLUMNS)}, ["a"]),
}

WHOLE_PARQUET = parquet(id=[1], x=[1])
REFUSED = {
    "Parquet that lacks a column": (
        {"a.parquet": WHOLE_PARQUET, "b.parquet": parquet(id=[2])},
        r"b.parquet and .*a.parquet differ in their columns: x \(int64\)",
    ),
    "CSV that lacks a column": ({"a.csv": "id,x,y\n1,2,3\n", "b.csv": "id,y\n2,3\n"}, "only one has x"),
    "a part outside the folders": (
        {"x=1/a.csv": "id,y\n1,0\n", "b.csv": "id,y\n2,0\n"},
        "b.csv lacks the column x",
    ),
    "text beside numbers": (parts_of(["007"], [7]), "x is string in .*0.parquet and int64 in .*1.parquet"),
    "long ids beside floats": (parts_of([2**53 + 1], [1.0]), "no one type holds all its values"),
    "cut Parquet": ({"a.parquet": WHOLE_PARQUET, "b.parquet": WHOLE_PARQUET[:-20]}, "b.parquet is cut short"),
    "Parquet of no bytes": ({"a.parquet": WHOLE_PARQUET, "b.parquet": b""}, "b.parquet is cut short"),
    "cut gzip": ({"a.csv.gz": gzip.compress(b"id,x\n1,2\n" * 99)[:-12]}, "a.csv.gz: it is cut short"),
    "an open quote": ({"a.csv": 'id,x\n1,"a"\n2,"b'}, "never closed. If the file is cut short"),
    "an open quote on an earlier line": ({"a.csv": 'id,x\n1,"a\nb"\n2,"b\nc'}, "never closed"),
}


@pytest.mark.parametrize("name", READ)
def test_parts_that_differ_harmlessly_are_one_table(tmp_path, name):
    files, expected = READ[name]

    assert x_by_id(saved(tmp_path / "above=1", files)) == expected


@pytest.mark.parametrize("name", REFUSED)
def test_parts_that_cannot_be_one_table_are_refused(tmp_path, name):
    files, message = REFUSED[name]

    with pytest.raises(InputError, match=message):
        x_by_id(saved(tmp_path, files))


def test_dates_and_durations_may_differ_in_their_units(tmp_path):
    day = datetime(2015, 3, 28)
    dates = parts_of([day.date()], pa.array([day], pa.timestamp("ns")), pa.array([day], pa.timestamp("ms")))
    durations = parts_of(*(pa.array([timedelta(days=400)], pa.duration(unit)) for unit in ("s", "ns")))

    assert [date.fromisoformat(text[:10]) for text in x_by_id(saved(tmp_path / "a", dates))] == [day.date()] * 3
    assert len(set(x_by_id(saved(tmp_path / "b", durations)))) == 1


def test_each_order_of_columns_proves_the_notation_of_its_own_columns(tmp_path):
    files = {
        "a.csv": "person_id;birth_date;entry_date\n1;01/02/1950;01/02/2000\n",
        "b.csv": "entry_date;person_id;birth_date\n28/03/2010;2;03/28/1950\n",
    }

    scores = score(saved(tmp_path, files)["path"], engine="local").scores

    assert scores.entry_age.tolist() == pytest.approx([50 + 30 / 365.25, 60], abs=0.002)


def test_a_period_is_not_read_as_the_number_that_stores_it(tmp_path):
    periods = pa.table(pd.DataFrame({"x": pd.period_range("2020", periods=1, freq="M")}))["x"]

    with pytest.raises(InputError, match=r"The column x of .* has the type pandas\.period"):
        x_by_id(saved(tmp_path, parts_of(periods)))


def test_an_unread_column_of_an_odd_type_does_no_harm_in_delta_or_pandas(tmp_path):
    odd = {"pairs": ODD_COLUMNS["pairs"], "lists": [[1, 2]], "records": [{"a": 1}]}
    table = pa.table({"person_id": [1], "entry_age": [50], **odd})
    write_deltalake(tmp_path, table)

    for data in (tmp_path, table.to_pandas().assign(complex=1j)):
        assert len(score(data, engine="local").scores) == 1


@pytest.mark.spark
def test_spark_reads_and_refuses_the_same_parts(spark, tmp_path):
    for name in ("folders of CSV", "folders of Parquet", "CSV in another order", "blank under other types"):
        files, expected = READ[name]
        keys = saved(tmp_path / name.replace(" ", "-"), files)
        assert x_by_id(keys | {"path": f"file://{keys['path']}"}, "spark") == expected, name
    for name in ("Parquet that lacks a column", "an open quote"):
        files, message = REFUSED[name]
        keys = saved(tmp_path / name.replace(" ", "-"), files)
        with pytest.raises(InputError, match=message):
            x_by_id(keys | {"path": f"file://{keys['path']}"}, "spark")
    for name in ("unread columns of odd types", "a UUID beside its text"):
        files, expected = READ[name]
        assert x_by_id(saved(tmp_path / name, files), "spark") == expected, name

    twins = saved(tmp_path / "twins", {"a.parquet": parquet(id=[1], x=[1], X=[2])})
    with pytest.raises(InputError, match="'x' and 'X', which differ only by case"):
        x_by_id(twins, "spark")
    with pytest.raises(InputError, match=r"The column x of .* has the type halffloat"):
        x_by_id(saved(tmp_path / "half", parts_of(ODD_COLUMNS["half"])), "spark")
    with pytest.raises(InputError, match="The column entry_age of Spark DataFrame has the type variant"):
        score(spark.sql("select 1 person_id, parse_json('50') entry_age"))

    cut = saved(tmp_path / "cut", {"a.csv": "id,x,y\n1,2,3\n", "b.csv": "id,x,y\n2,2,3\n3,2"})
    (warning,) = open_engine("spark").read(Input(path=f"file://{cut['path']}", format="csv")).header.notes
    assert "b.csv may be cut short" in warning


# The check file_cut_short.

PEOPLE = cohort(site=["north", "south"] * 100, visit="2015-03-28").to_csv(index=False)


def warnings_on(folder, content):
    path = folder / "a.csv"
    path.write_bytes(content)
    return [note for note in dialect_of([path], Input()).header.notes if note.code == "file_cut_short"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("line_break", ["\n", "\r\n"])
def test_every_cut_inside_a_record_is_seen_and_no_other(tmp_path, encoding, line_break):
    *lines, last = PEOPLE.splitlines()
    start = line_break.join([*lines, ""])

    is_seen = [
        bool(warnings_on(tmp_path, (start + last[:end]).encode(encoding))) for end in range(len(last) + 1)
    ]

    assert is_seen == [False, *[True] * (len(last) - 1), False]


@pytest.mark.parametrize("end", ["", "\n", "\n\n", "\n,,\n", "\n(200 rows)\n"])
def test_an_ordinary_end_is_no_sign_of_a_cut(tmp_path, end):
    assert not warnings_on(tmp_path, (PEOPLE.rstrip() + end).encode())


def test_a_whole_block_without_a_line_break_is_a_sign(tmp_path):
    content = b"id,x\n1," + b"7" * 5000

    assert "multiple of 4,096 bytes" in warnings_on(tmp_path, content[:4096])[0]
    assert not warnings_on(tmp_path, content[:4097])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_half_a_letter_proves_a_cut(tmp_path, encoding):
    with pytest.raises(InputError, match="cut short: it ends in the middle of a letter"):
        warnings_on(tmp_path, "id,x\n1,Köln\n2,Kö".encode(encoding)[:-1])


def test_a_run_names_the_part_that_may_be_cut(tmp_path):
    saved(tmp_path, {"a.csv": PEOPLE[:2000], "b.csv": "person_id,entry_age,site,visit\n999,50,north,"})

    (warning,) = pandas(score(tmp_path, engine="local").warnings).itertuples()

    assert warning.check == "file_cut_short"
    assert "a.csv may be cut short" in warning.message
    assert "b.csv" not in warning.message


# Notes on a folder.


def notes_on(folder, files, engine):
    """Return the notes of opening a folder, which needs no session of Spark."""
    source = Input(**saved(folder, files))
    if engine == "spark":
        spark_reading = pytest.importorskip("riskspark.engine.spark_reading")
        return spark_reading.open_source(pytest.fail, source, None).header.notes
    return open_engine("local").read(source).header.notes


PART = {"csv": "id,x\n1,1\n", "parquet": parquet(id=[1], x=[1])}


@pytest.mark.parametrize("engine", ["local", "spark"])
@pytest.mark.parametrize("ending", PART)
def test_a_skipped_file_is_noted_if_it_looks_like_a_part(tmp_path, ending, engine):
    part = PART[ending]
    usual = {"_SUCCESS": "", f".a.{ending}.crc": "", f"._a.{ending}": "", f"a.{ending}": part}
    assert notes_on(tmp_path, usual, engine) == []

    (note,) = notes_on(tmp_path, {f"_2020.{ending}": part, f".old/b.{ending}": part}, engine)

    assert note.fields["names"] == listing([f".old/b.{ending}", f"_2020.{ending}"])
    assert x_by_id({"path": str(tmp_path)}) == ["1"]


@pytest.mark.parametrize("engine", ["local", "spark"])
@pytest.mark.parametrize("ending", PART)
def test_a_column_of_both_the_files_and_the_folders_is_noted(tmp_path, ending, engine):
    (note,) = notes_on(tmp_path, {f"y=1/x=2/a.{ending}": PART[ending]}, engine)

    assert note.code == "column_in_files_and_folders"
    assert note.fields["columns"] == listing(["x"])
