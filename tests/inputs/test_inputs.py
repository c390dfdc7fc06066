"""Reading cohorts: formats, column mapping, dates, and bad rows. Both engines where they read differently."""

import gzip
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from hypothesis import given
from hypothesis import strategies as st
from support import cohort, flat, oe, pandas, reasons, score, validate

import riskspark
from riskspark import RiskSparkError
from riskspark.inputs import values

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


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_every_row_of_a_messy_csv_is_scored_or_rejected_with_its_place(tmp_path, engine, ending):
    path = tmp_path / "my [cohort] 100%.csv"
    text = MESSY if ending == "\n" else "\ufeff" + MESSY.replace("fine", '"two\nlines"').replace("\n", ending)
    path.write_bytes(text.encode())
    results = validate(path, group_by="model", columns={"model": "site, [a.b] `x`"}, engine=engine)
    assert sorted(pandas(results.scores).person_id) == ["#i", "007", "9007199254740993"]
    assert oe(results, "model").group.tolist() == ["north", 'south, "deep"', "Århus"]
    rejected = pandas(results.rejected).sort_values("row").fillna("-")
    assert set(rejected.source) == {str(path)}
    assert [(r.row, r.person_id, r.column, r.value, r.reason.split(":")[0]) for r in rejected.itertuples()] == [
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
        people = cohort(person_id=ids, entry_age=[-1 if i % 1001 == 0 else 50 for i in ids])
        people.to_csv(tmp_path / part, index=False)
    (tmp_path / "_SUCCESS").touch()
    if engine == "spark":  # so that one file is read in several pieces
        spark = request.getfixturevalue("spark")
        spark.conf.set("spark.sql.files.maxPartitionBytes", "6000")
        request.addfinalizer(lambda: spark.conf.unset("spark.sql.files.maxPartitionBytes"))
    rejected = pandas(score(tmp_path, engine=engine).rejected).sort_values("person_id")
    places = [(row.source.rpartition("/")[2], row.row) for row in rejected.itertuples()]
    assert places == [("a.csv", 1001), ("a.csv", 2002), ("b.csv.gz", 3)]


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
    data = tmp_path / "cohort"
    if kind == "parquet":
        pq.write_table(table, data := tmp_path / "cohort.parquet")
    elif kind == "partitioned":
        pq.write_to_dataset(table, data, partition_cols=["site"])
    elif kind == "delta":
        write_deltalake(
            data, table.set_column(2, "entry_date", table["entry_date"].cast(pa.timestamp("us", "UTC")))
        )
    else:
        data = table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    events = {"censored": False, "disease": True}
    results = validate(data, events=events, end_of_follow_up="2018-01-01", group_by="site", engine=engine)
    scores = pandas(results.scores)
    assert sorted(scores.person_id) == ["9007199254740993", "9007199254740995"]
    assert scores.entry_age.tolist() == [60, 60]
    assert oe(results, "site").person_years.tolist() == [4, 8]
    assert oe(results, "site").observed.tolist() == [1, 0]
    assert results.runs.rows_rejected.item() == 1


def dated(**columns):
    people = cohort(**{"birth_date": "1950-01-01", "entry_date": "2010-01-01", "event": 0, **columns})
    return people.drop(columns="entry_age")


def test_bad_dates_are_rejected_and_a_far_future_one_names_the_mend():
    found = reasons(
        validate(dated(exit_date=["9999-12-31", "01/02/2014", "2014-02-30", None, "2014-01-01 12:00:00"]))
    )
    assert "set input.end_of_follow_up" in found["1"]
    assert found["2"] == found["3"] == f"exit_date: {values.NOT_A_DATE}"
    assert found["4"].startswith("exit_date: missing: fill it in; for someone still followed")
    assert "5" not in found


def test_the_end_of_follow_up_censors_later_events_and_says_so():
    people = dated(exit_date=["2014-01-01 09:30:00+01:00", "2014-01-02", "9999-12-31"], event=1)
    results = validate(people, flat(0.1, None), end_of_follow_up=date(2014, 1, 1))
    assert oe(results).observed.item() == 1
    assert oe(results, method="potential_follow_up").expected.item() == pytest.approx(2 * (1 - np.exp(-0.4)))
    assert "An event after end_of_follow_up was left out: 1 of the scored rows." in results.notes
    assert reasons(results) == {"3": "exit_date: an event after age 130: give its true time"}


def test_events_can_be_mapped():
    people = cohort(follow_up=2.0, status=["Alive", "cancer", "dead", "emigrated", None, "1"])
    events = {"censored": ["alive", "emigrated", None], "disease": "cancer", "competing": "dead"}
    results = validate(people, columns={"event": "status"}, events=events)
    assert [oe(results, cause=cause).observed.item() for cause in ("disease", "competing")] == [1, 1]
    assert results.rejected[["person_id", "column"]].values.tolist() == [["6", "status"]]


def test_a_mapped_column_wins_over_one_that_happens_to_have_our_name():
    results = validate(cohort(follow_up=[24.0], left=52.0, event=0), columns={"exit_age": "left"})
    assert oe(results).person_years.item() == 2
    assert "follow_up is there too, unused" in results.notes[0]


def test_float_ids_are_whole_numbers_until_they_have_lost_digits():
    results = score(cohort(person_id=[1.0, 123456789012345.0, 2.0**53, np.nan]))
    assert results.scores.person_id.tolist() == ["1", "123456789012345"]
    assert [reason[:8] for reason in results.rejected.reason] == ["missing:", "too long"]


def test_a_weight_column_is_never_ignored():
    people = cohort(follow_up=[2.0], event=0, weight=70)
    weighted = validate(people)
    assert oe(weighted).person_years.item() == 140
    assert any("taken as a sampling weight" in note for note in weighted.notes)
    for columns in ({"weight": None}, {"kg": "weight"}):
        assert oe(validate(people, columns=columns)).person_years.item() == 2


def test_too_many_bad_rows_fail_the_job_with_the_commonest_reasons_and_write_nothing(tmp_path):
    people = cohort(entry_age=["x"] * 3 + ["-4"] + ["50"] * 96)
    with pytest.raises(RiskSparkError, match=r"(?s)4 of 100 rows.*3  entry_age \(such as 'x'\).*1  entry_age"):
        riskspark.score(people, flat(), output=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert riskspark.score(people, flat(), max_rejected=0.04).runs.rows_rejected.item() == 4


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


def test_parts_with_their_columns_in_another_order_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("person_id,entry_age\n1,50\n")
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(b"entry_age,person_id\n50,2\n"))
    with pytest.raises(RiskSparkError, match="same header"):
        score(tmp_path, engine="local")


def test_a_column_with_too_many_values_to_group_by_is_refused(monkeypatch):
    monkeypatch.setattr("riskspark.statistics.validation.MOST_GROUPS", 2)
    with pytest.raises(RiskSparkError, match="N has more than 2 values"):
        validate(cohort(N=[1, 2, 3], follow_up=1.0, event=0), group_by="N")


@given(st.text("0123456789.+-eE naNifx_,", max_size=5) | st.floats().map(repr))
def test_a_number_reads_the_same_whatever_is_beside_it(text):
    alone, beside = (values.numbers(pa.array(column)) for column in ([text], [text, "word"]))
    np.testing.assert_equal([alone[0][0], alone[1][0]], [beside[0][0], beside[1][0]])
    if np.isfinite(alone[0][0]):
        assert alone[0][0] == float(text)


def test_an_anniversary_is_a_whole_number_of_years():
    people = dated(birth_date="1931-06-01", entry_date="2016-06-01", exit_date=["2021-06-01", "2021-05-31"])
    scores = score(people, flat(end=90), horizons=["exit", 5]).scores
    assert scores.entry_age.tolist() == [85] * 4
    assert scores.end_age.tolist() == [90, 85 + 1825 / 365.25, 90, 90]


def test_pandas_types_read_as_they_are_meant(engine):
    people = dated(
        entry_date=[pd.Timestamp("2010-01-01", tz="Europe/Berlin")] * 2,
        follow_up=pd.to_timedelta([1461, 2922], unit="D"),
        band=pd.cut([1, 7], [0, 5, 10]),
        rr=np.array([1.1, 1.1], dtype=np.float32),
    )
    results = validate(people, flat(relative_risk="rr"), group_by="band", engine=engine)
    assert pandas(results.scores).entry_age.tolist() == [60, 60]
    assert oe(results, "band").group.tolist() == ["(0, 5]", "(5, 10]"]
    assert oe(results, "band").expected.tolist() == pytest.approx([0.044, 0.088], rel=1e-13)


def test_ncis_projection_age_is_the_last_resort_for_the_end_of_follow_up():
    people = dated(exit_date=["2014-01-01"], T2=75)
    assert oe(validate(people)).person_years.item() == 4
    assert score(people, horizons="exit").scores.end_age.item() == 75
    assert any(note.startswith("T2 was taken") for note in validate(people.drop(columns="exit_date")).notes)


def test_a_mapped_birth_date_wins_over_an_age():
    people = cohort(born=["1950-01-01"], entry_date="2010-01-01")
    assert score(people, columns={"birth_date": "born"}).scores.entry_age.item() == 60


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
