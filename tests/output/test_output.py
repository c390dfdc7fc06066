"""Delta tables, always read back with deltalake itself."""

import json

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from support import cohort, pandas, score, validate

import riskspark
from riskspark import RiskSparkError
from riskspark.output.tables import RUN_ID, SCHEMAS, TABLES

PEOPLE = cohort(entry_age=[50, 60, 70, -1], follow_up=[1.0, 6, 3, 1], event=[1, 0, 2, 0])
VALIDATION_TABLES = ("scores", "rejected", "calibration", "metrics", "coefficients", "curves", "runs")

FIRST_COLUMN_ADDED = {
    "scores": "brca1_probability",
    "rejected": "landmark",
    "calibration": "landmark",
    "metrics": "reference",
    "coefficients": "df",
    "curves": "cause",
    "runs": "rows_not_eligible",
}
"""The earliest release's tables end before these columns."""


def stored(output, table):
    delta_table = DeltaTable(output / table)
    declared_schema = pa.schema(delta_table.schema().to_arrow())
    return pa.table(delta_table.scan()).cast(declared_schema)


def run_ids(output, table):
    return sorted(stored(output, table)["run_id"].to_pylist())


@pytest.mark.parametrize("table", TABLES.values(), ids=list(TABLES))
def test_a_table_and_its_columns_are_described(table):
    for described in (table, RUN_ID, *table.columns):
        assert described.description.endswith("."), described.name


def test_a_run_writes_every_table_and_the_other_engine_replaces_it(tmp_path, engine):
    output = tmp_path / "my out"
    run_id = "2026-01-01T00:00:00+00:00"
    results = validate(PEOPLE, output=output, run_id=run_id, engine=engine)

    for name in VALIDATION_TABLES:
        table = stored(output, name)
        assert table.schema.remove(0).equals(SCHEMAS[name]), name
        assert table["run_id"].to_pylist() == [run_id] * len(pandas(getattr(results, name)))
    assert stored(output, "calibration").to_pandas().equals(results.calibration)
    (run,) = stored(output, "runs").to_pylist()
    assert run["status"] == "complete"
    assert (run["rows_in"], run["rows_scored"], run["rows_rejected"]) == (4, 3, 1)
    assert json.loads(run["settings"])["models"][0]["type"] == "rates"
    writer = next(iter(DeltaTable(output / "scores").history()))["engineInfo"]
    assert ("Apache-Spark" if engine == "spark" else "delta-rs") in writer

    score(PEOPLE.head(2), output=output, run_id="other", engine="local")
    score(PEOPLE.head(1), output=output, run_id=run_id, engine="local")
    assert run_ids(output, "scores") == [run_id, "other", "other"]
    assert run_ids(output, "runs") == [run_id, "other"]
    assert run_ids(output, "calibration") == []
    assert run_ids(output, "rejected") == []


@pytest.mark.spark
def test_spark_replaces_a_run_of_the_local_engine(tmp_path, spark):
    run_id = "a:b+c"
    score(PEOPLE, output=tmp_path, run_id="kept")
    score(PEOPLE, output=tmp_path, run_id=run_id)
    score(PEOPLE.head(1), output=tmp_path, run_id=run_id, engine="spark")
    assert run_ids(tmp_path, "scores") == [run_id, "kept", "kept", "kept"]
    assert run_ids(tmp_path, "rejected") == ["kept"]
    assert riskspark.read_table(tmp_path, "scores", run_id="kept", engine="spark").count() == 3


def write_as_the_earliest_release(results, output, run_id):
    for name in VALIDATION_TABLES:
        rows = getattr(results, name).assign(run_id=run_id)
        if name == "runs":
            settings = json.loads(rows.settings.item())
            rows["settings"] = json.dumps({key: settings[key] for key in ("models", "horizons", "group_by")})
        table = pa.Table.from_pandas(rows, SCHEMAS[name].insert(0, pa.field("run_id", pa.string())))
        earliest_columns = range(table.column_names.index(FIRST_COLUMN_ADDED[name]))
        write_deltalake(output / name, table.select(earliest_columns), partition_by=["run_id"])


def test_tables_with_fewer_columns_from_an_earlier_release_open_and_take_new_runs(tmp_path, engine):
    write_as_the_earliest_release(validate(PEOPLE, analyses="calibration"), tmp_path, "old")
    before = riskspark.read_table(tmp_path, "metrics")
    assert "there were 1." in riskspark.write_report(tmp_path).read_text()

    new = validate(PEOPLE, output=tmp_path, engine=engine, report=False)

    after = riskspark.read_table(tmp_path, "metrics", run_id="old")
    assert after[before.columns].equals(before)
    assert after.reference.isna().all()
    assert new.curves.cause.count() > 0
    assert riskspark.read_table(tmp_path, "curves").cause.count() == new.curves.cause.count()


def test_a_table_that_is_not_ours_is_left_alone(tmp_path):
    write_deltalake(tmp_path / "scores", pa.table({"exam": [1]}))
    with pytest.raises(RiskSparkError, match="not ours"):
        score(PEOPLE, output=tmp_path)
    assert DeltaTable(tmp_path / "scores").version() == 0


def test_a_user_s_own_table_of_exams_is_in_no_other_job_s_way(tmp_path):
    write_deltalake(tmp_path / "exams", pa.table({"person_id": [1], "run_id": ["a"]}))
    score(PEOPLE, output=tmp_path, run_id="a")
    assert riskspark.prune(tmp_path, 1, abandoned_after_hours=0).kept == ["a"]
    assert DeltaTable(tmp_path / "exams").version() == 0


def test_an_output_of_a_later_format_is_refused(tmp_path):
    score(PEOPLE, output=tmp_path)
    DeltaTable(tmp_path / "runs").update(new_values={"format_version": 2})
    with pytest.raises(RiskSparkError, match="later riskspark"):
        score(PEOPLE, output=tmp_path)


@pytest.mark.parametrize("run_id", ["x' OR '1'='1", "../up", ""])
def test_a_run_id_cannot_be_sql_or_a_path(tmp_path, run_id):
    with pytest.raises(RiskSparkError, match="will not do"):
        score(PEOPLE, output=tmp_path, run_id=run_id)


def test_a_notebook_shows_users_text_as_text():
    results = validate(PEOPLE.assign(site="<script>\x1b[2J"), group_by="site")
    html = results._repr_html_()
    assert "&lt;script&gt;\\x1b[2J" in html
    assert "<script>" not in html
