"""What only the Spark engine does."""

import json
from datetime import date
from importlib import import_module

import pandas as pd
import pyarrow as pa
import pytest
from support import (
    assert_same_numbers,
    cohort,
    flat,
    given_risks,
    oe,
    pandas,
    score,
    tied_cohort,
    validate,
)

import riskspark
from riskspark import RiskSparkError
from riskspark.core.limits import Limits
from riskspark.engine import open_store, spark_keys

pytestmark = pytest.mark.spark


def test_a_cohort_of_many_batches_takes_three_passes_and_equals_the_local_run(spark, tmp_path):
    riskspark.simulate_cohort(150_000).to_parquet(tmp_path / "cohort.parquet")
    on_spark = riskspark.validate(tmp_path / "cohort.parquet", "bcrat", group_by="site", engine="spark")
    local = riskspark.validate(tmp_path / "cohort.parquet", "bcrat", group_by="site", engine="local")
    assert on_spark.runs.passes.item() == 3
    assert_same_numbers(on_spark, local)


def test_every_analysis_of_a_survey_in_several_partitions_equals_the_local_run(spark):
    people = tied_cohort(500, 6)
    models = [flat(0.1, 0.05, relative_risk="rr"), *given_risks("a")]
    keys = {
        "analyses": "all",
        "group_by": "site",
        "sampling": {"design": "survey", "strata": "stratum", "cluster": "psu"},
    }
    on_spark = validate(spark.createDataFrame(people).repartition(3), models, **keys)
    assert on_spark.runs.passes.item() == 4
    assert_same_numbers(on_spark, validate(people, models, **keys))


class Counting(riskspark.Model):
    """It logs the size of each batch that it is given."""

    def __init__(self, log):
        self.log = log

    def hazards(self, people):
        with self.log.open("a") as file:
            print(len(people), file=file)
        return riskspark.Hazards([0, 130], [0.01])


def test_a_model_sees_each_person_once(spark, tmp_path):
    people = spark.createDataFrame(cohort(follow_up=[1.0, 2, 3], event=[0, 1, 0]))
    results = validate(people, Counting(tmp_path / "log"))
    assert results.scores.count() == 3
    assert results.rejected.count() == 0
    batch_sizes = [int(line) for line in (tmp_path / "log").read_text().split()]
    assert sum(batch_sizes) == 3


def test_the_executors_cut_batches_by_the_runs_limits(spark, tmp_path, set_limits):
    set_limits(batch_rows=4)
    people = spark.createDataFrame(cohort(x=range(10))).coalesce(1)
    score(people, Counting(tmp_path / "log"))
    assert (tmp_path / "log").read_text().split() == ["4", "4", "2"]


def test_a_session_that_refuses_caching_and_settings_still_runs(spark, monkeypatch):
    people = spark.createDataFrame(cohort(follow_up=[1.0, 2, 3], event=[0, 1, 0]))

    def refuse(*arguments):
        raise RuntimeError("not supported on serverless compute")

    monkeypatch.setattr(type(people), "persist", refuse)
    monkeypatch.setattr(type(spark.conf), "set", refuse)
    results = validate(people)
    assert oe(results).expected.item() == pytest.approx(0.06)
    assert results.scores.count() == 3


def test_the_sessions_settings_are_as_they_were(spark, tmp_path):
    score(spark.createDataFrame(cohort(x=[1])), output=tmp_path)
    assert spark.conf.get("spark.sql.maxConcurrentOutputFileWriters") == "0"
    assert spark.conf.get("spark.sql.inMemoryColumnarStorage.batchSize") == "10000"


@pytest.mark.parametrize(("last_id", "repeated_ids"), [("z", set()), (" 7", {"7", " 7"})])
def test_a_large_tables_repeated_ids_are_found_by_their_hashes(spark, last_id, repeated_ids):
    limits = Limits(hash_keys_from_rows=0, hashes_at_once=20)
    ids = [*map(str, range(50)), None, None, last_id]
    rows = spark.createDataFrame(pd.DataFrame({"c0": ids})).repartition(2)
    flagged = spark_keys.with_repeated(rows, 0, len(ids), limits).where("repeated").collect()
    assert {row.c0 for row in flagged} == repeated_ids


def test_a_file_that_has_changed_is_read_afresh(spark, tmp_path):
    for age in (50, 60):
        cohort(entry_age=[age]).to_csv(tmp_path / "cohort.csv", index=False)
        assert pandas(score(tmp_path / "cohort.csv").scores).entry_age.item() == age


def test_a_csv_at_a_uri(spark, tmp_path):
    (tmp_path / "cohort.csv").write_text('person_id,entry_age,note\n1,50,"two\nlines"\n2,x,\n')
    results = score((tmp_path / "cohort.csv").as_uri())
    assert pandas(results.rejected)[["person_id", "row"]].values.tolist() == [["2", 2]]


@pytest.mark.slow
def test_catalog_tables_in_and_out(spark):
    spark.sql("CREATE DATABASE registry")
    spark.createDataFrame(cohort(x=[1, 2])).write.format("delta").saveAsTable("registry.cohort")
    for run_id in ("nightly", "other", "nightly"):
        results = score("registry.cohort", output="spark_catalog.registry", run_id=run_id)
    assert json.loads(results.runs.input_identity.item()) == {"format": "delta", "version": 0}
    assert spark.table("registry.scores").count() == 4
    assert riskspark.read_table("spark_catalog.registry", "runs").count() == 1
    with pytest.raises(RiskSparkError, match=r"Cannot read registry\.absent"):
        score("registry.absent")
    with pytest.raises(RiskSparkError, match=r"write \./results\.v2"):
        score("registry.cohort", output="results.v2")


def test_the_local_engine_honours_deletion_vectors_and_renamed_columns(spark, tmp_path):
    people = spark.createDataFrame(cohort(entry_age=[50, 60, 70]).rename(columns={"entry_age": "Age (y)"}))
    features = {"delta.enableDeletionVectors": "true", "delta.columnMapping.mode": "name"}
    people.coalesce(1).write.format("delta").options(**features).save(str(tmp_path))
    spark.sql(f"DELETE FROM delta.`{tmp_path}` WHERE person_id = 2")
    results = score(tmp_path, columns={"entry_age": "Age (y)"}, engine="local")
    assert results.scores.entry_age.tolist() == [50, 70]


def test_more_stored_rows_than_are_collected_at_once_are_streamed(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("riskspark.engine.spark_store.ROWS_COLLECTED_AT_ONCE", 4)
    scores = score(cohort(x=range(10)), output=tmp_path, run_id="a", report=False).scores
    batches = list(open_store(tmp_path.as_uri(), "spark").batches("scores", "a"))
    assert [len(batch) for batch in batches] == [4, 4, 2]
    pd.testing.assert_frame_equal(pa.concat_tables(batches).to_pandas(), scores)


def test_risk_column_is_a_pandas_udf_with_the_jobs_numbers(spark, capsys):
    women = riskspark.simulate_cohort(50).rename(columns={"entry_age": "age.now"})
    women.loc[3, "age.now"] = 95
    frame = spark.createDataFrame(women)
    mapping = {"entry_age": "age.now"}
    scored = frame.withColumn("risk", riskspark.risk_column(frame, "bcrat", 10, columns=mapping))
    scored.explain()
    assert "ArrowEvalPython" in capsys.readouterr().out

    risks = pandas(scored.orderBy("person_id").select("risk.*"))
    expected = score(women, "bcrat", horizons=10, columns=mapping).scores
    pd.testing.assert_frame_equal(
        risks.drop(index=3, columns="reason").reset_index(drop=True),
        expected.loc[:, "entry_age":"absolute_risk_upper"],
    )
    assert risks.reason.dropna().index.tolist() == [3]
    assert risks.reason[3].startswith("age.now: the entry age is outside the ages of bcrat (20 to 90)")


def test_risk_column_reads_dates(spark):
    frame = spark.createDataFrame([(date(1950, 1, 1), date(2010, 1, 1))], "birth_date date, entry_date date")
    (row,) = frame.select(riskspark.risk_column(frame, flat(), "age:70").alias("risk")).collect()
    assert row.risk.cumulative_hazard == pytest.approx(0.1)


def test_a_model_that_the_executors_cannot_import_says_how_to_ship_it(spark, tmp_path, monkeypatch):
    (tmp_path / "driver_only.py").write_text(
        "import riskspark\nclass Own(riskspark.Model):\n    def hazards(self, people): ..."
    )
    monkeypatch.syspath_prepend(tmp_path)
    model = import_module("driver_only").Own()
    with pytest.raises(RiskSparkError, match=r"No module named 'driver_only'.*--py-files"):
        score(cohort(x=[1]), model, engine="spark")


def test_an_error_on_an_executor_arrives_as_itself(spark):
    people = spark.createDataFrame(cohort(N=range(20_001), follow_up=1.0, event=0)).coalesce(1)
    with pytest.raises(RiskSparkError, match=r"^The column N has more than 20,000 values"):
        validate(people, group_by="N")


def test_the_session_listens_on_loopback_only(spark):
    assert spark.conf.get("spark.driver.bindAddress") == "127.0.0.1"
    assert spark.conf.get("spark.driver.host") == "127.0.0.1"
    assert spark.conf.get("spark.ui.enabled") == "false"
