"""Reading cohorts from each kind of input, on both engines where they read differently."""

import gzip
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from support import cohort, oe, pandas, score, validate

from riskspark import RiskSparkError

MESSY = '''person_id,entry_age,follow_up,event,"site, [a.b] `x`",note
007,50,2,1,north,fine
9007199254740993, 51.5 ,3,0,"south, ""deep""",fine

,50,2,0,north,no id
dup,50,2,0,north,
 dup,60,2,0,north,
a,fifty,2,0,north,
b,50,NA,0,north,
c,50,1e-10,0,north,
d,50,-1,0,north,
e,50,2,3,north,
f,50,2,0,north,too,many
g,50,2,0,north
h,600,2,0,north,
#i,52,1,2.0,Århus,5'6" tall
'''
MESSY_FROM_WINDOWS = "\ufeff" + MESSY.replace("fine", '"two\nlines"').replace("\n", "\r\n")


@pytest.mark.parametrize("text", [MESSY, MESSY_FROM_WINDOWS], ids=["unix", "windows"])
def test_every_row_of_a_messy_csv_is_scored_or_rejected_with_its_place(tmp_path, engine, text):
    path = tmp_path / "my [cohort] 100%.csv"
    path.write_bytes(text.encode())

    results = validate(path, group_by="model", columns={"model": "site, [a.b] `x`"}, engine=engine)

    assert sorted(pandas(results.scores).person_id) == ["#i", "007", "9007199254740993"]
    assert oe(results, "model").group.tolist() == ["north", 'south, "deep"', "Århus"]
    rejected = pandas(results.rejected).sort_values("row").fillna("-")
    assert set(rejected.source) == {str(path)}
    rejections = [
        (row.row, row.person_id, row.column, row.value, row.reason.partition(":")[0])
        for row in rejected.itertuples()
    ]
    assert rejections == [
        (3, "-", "person_id", "-", "missing"),
        (4, "dup", "person_id", "dup", "duplicate id"),
        (5, " dup", "person_id", " dup", "duplicate id"),
        (6, "a", "entry_age", "fifty", "not a number"),
        (7, "b", "follow_up", "NA", "missing"),
        (8, "c", "follow_up", "1e-10", "no follow-up"),
        (9, "d", "follow_up", "-1", "exit is before entry"),
        (10, "e", "event", "3", "not an event code (0, censored, 1, disease, 2, competing)"),
        (11, "f", "-", "-", "not as many fields as the header"),
        (12, "g", "-", "-", "not as many fields as the header"),
        (13, "h", "entry_age", "600", "the entry age is not 0 to 130"),
    ]
    assert results.runs[["rows_in", "rows_scored", "rows_rejected"]].iloc[0].tolist() == [14, 3, 11]


def test_rows_are_numbered_within_each_file_of_a_folder(tmp_path, engine, request):
    for part, ids in (("a.csv", range(1, 3001)), ("b.csv.gz", range(3001, 3011))):
        ages = [-1 if person % 1001 == 0 else 50 for person in ids]
        cohort(person_id=ids, entry_age=ages).to_csv(tmp_path / part, index=False)
    (tmp_path / "_SUCCESS").touch()
    if engine == "spark":  # so that one file is read in several pieces
        spark = request.getfixturevalue("spark")
        spark.conf.set("spark.sql.files.maxPartitionBytes", "6000")
        request.addfinalizer(lambda: spark.conf.unset("spark.sql.files.maxPartitionBytes"))

    results = score(tmp_path, engine=engine)

    rejected = pandas(results.rejected).sort_values("person_id")
    places = [(row.source.rpartition("/")[2], row.row) for row in rejected.itertuples()]
    assert places == [("a.csv", 1001), ("a.csv", 2002), ("b.csv.gz", 3)]


def stored_as(kind, table, folder):
    """Return the data argument for a table that is stored in this way."""
    if kind == "pandas":
        return table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    if kind == "parquet":
        pq.write_table(table, folder / "cohort.parquet")
        return folder / "cohort.parquet"
    if kind == "partitioned":
        pq.write_to_dataset(table, folder / "cohort", partition_cols=["site"])
    else:
        entry_date = table["entry_date"].cast(pa.timestamp("us", "UTC"))
        write_deltalake(folder / "cohort", table.set_column(2, "entry_date", entry_date))
    return folder / "cohort"


@pytest.mark.parametrize("kind", ["parquet", "partitioned", "delta", "pandas"])
def test_typed_inputs_keep_long_ids_and_read_dates(tmp_path, engine, kind):
    table = pa.table(
        {
            "person_id": pa.array([2**53 + 1, None, 2**53 + 3], pa.int64()),
            "birth_date": pa.array([date(1950, 1, 1)] * 3),
            "entry_date": pa.array(np.array(["2010-01-01"] * 3, dtype="datetime64[ns]")),
            "exit_date": pa.array([date(2014, 1, 1), date(2014, 1, 1), date(9999, 12, 31)]),
            "event": pa.array([True, False, False]),
            "site": pa.array(["a", "a", "b"]).dictionary_encode(),
        }
    )
    data = stored_as(kind, table, tmp_path)
    events = {"censored": False, "disease": True}

    results = validate(data, events=events, end_of_follow_up="2018-01-01", group_by="site", engine=engine)

    scores = pandas(results.scores)
    assert sorted(scores.person_id) == ["9007199254740993", "9007199254740995"]
    assert scores.entry_age.tolist() == [60, 60]
    assert oe(results, "site").person_years.tolist() == [4, 8]
    assert oe(results, "site").observed.tolist() == [1, 0]
    assert results.runs.rows_rejected.item() == 1


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (b"", {}, "is empty"),
        (b"person_id,entry_age\n", {}, "has no rows"),
        (b"person_id entry_age\n1 50\n", {}, "separate the fields by commas"),
        (b"person_id,entry_ages\n1,50\n", {}, "Did you mean 'entry_ages'"),
        (b"person_id,entry_age,entry_age\n1,50,51\n", {}, "two columns named 'entry_age'"),
        (b'person_id,entry_age,note\n1,50,"open\n2,50,x\n', {}, "starts on line 2 has a quote"),
        (b"id,entry_age\n1,50\n", {"columns": {"id": "person_id"}}, "our name comes first"),
        (b"person_id,entry_age,x\n1,50,1\n", {"columns": {"entry_ages": "x"}}, "Did you mean 'entry_age'"),
        (b"person_id,entry_age\n1,50\n", {"constants": {"entry_age": 40}}, "which the input has too"),
        (
            b"person_id,entry_age\n1,50\n",
            {"horizons": "exit"},
            "the horizon exit needs: follow_up, or exit_age",
        ),
        (b"person_id,entry_age\n1,50\n", {"format": "parquet"}, "as Parquet"),
    ],
)
def test_a_file_that_cannot_be_read_names_the_cause(tmp_path, engine, content, keys, message):
    (tmp_path / "cohort.csv").write_bytes(content)

    with pytest.raises(RiskSparkError, match=message):
        score(tmp_path / "cohort.csv", engine=engine, **keys)


def test_parquet_parts_that_differ_are_refused(tmp_path, engine):
    cohort(x=[1]).to_parquet(tmp_path / "a.parquet")
    cohort(y=[1]).to_parquet(tmp_path / "b.parquet")

    with pytest.raises(RiskSparkError, match=r"differ in their columns: x \(int64\), y \(int64\)"):
        score(tmp_path, engine=engine)


@pytest.mark.parametrize(
    "content",
    [b"person_id,entry_age\n", gzip.compress(b"person_id,entry_age\n1,50\n")[:-9]],
    ids=["not gzip", "cut short"],
)
def test_a_broken_gzip_file_is_named(tmp_path, content):
    (tmp_path / "a.csv.gz").write_bytes(content)

    with pytest.raises(RiskSparkError, match=r"Cannot read .*a\.csv\.gz"):
        score(tmp_path / "a.csv.gz", engine="local")
