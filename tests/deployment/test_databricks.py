"""The bundle, the dashboard and the notebooks, as far as they can be run without a workspace."""

import json
import re
import runpy
import sys
from importlib.metadata import distribution

import pytest
import yaml
from databricks.bundles.dashboards import Dashboard
from databricks.bundles.jobs import Job
from support import ROOT, pandas

import riskspark
from riskspark import RiskSparkError

RESOURCES = yaml.safe_load((ROOT / "databricks.yml").read_text())["resources"]
TASKS = {it["task_key"]: it["python_wheel_task"] for it in RESOURCES["jobs"]["nightly"]["tasks"]}


def test_databricks_own_package_accepts_the_resources():
    for kind, resource in (
        (Job, RESOURCES["jobs"]["nightly"]),
        (Dashboard, RESOURCES["dashboards"]["validation"]),
    ):
        assert kind.from_dict(resource).as_dict() == resource
    with pytest.raises(ValueError, match="shedule"):
        Job.from_dict({"shedule": {}})


def run_task(name, monkeypatch, **values):
    """As Databricks does: by its entry point, with the parameters in sys.argv."""
    task, values = TASKS[name], values | {"file_path": ROOT}
    (entry,) = distribution(task["package_name"]).entry_points.select(name=task["entry_point"])
    words = [re.sub(r"\$?\{+\w+\.(\w+)\}+", lambda it: str(values[it[1]]), word) for word in task["parameters"]]
    monkeypatch.setattr(sys, "argv", ["task", *words])
    monkeypatch.setattr(sys, "exit", pytest.fail)
    return entry.load()()


@pytest.mark.spark
def test_the_tasks_fill_a_schema_and_the_dashboard_shows_its_latest_complete_run(spark, monkeypatch):
    spark.sql("CREATE DATABASE nightly")
    women = riskspark.simulate_cohort(3000, calibrated=True)
    women.loc[0, "entry_age"] = 5
    spark.createDataFrame(women).write.saveAsTable("nightly.cohort")
    values = {"catalog": "spark_catalog", "schema": "nightly", "cohort": "nightly.cohort", "run_id": 7}
    assert run_task("validate", monkeypatch, **values) is None
    with pytest.raises(RiskSparkError):
        run_task("validate", monkeypatch, **values | {"cohort": "nightly.absent"})
    half = spark.table("nightly.calibration").replace("nightly-7", "nightly-8")
    half.write.format("delta").mode("append").saveAsTable("nightly.calibration")

    dashboard = json.loads((ROOT / RESOURCES["dashboards"]["validation"]["file_path"]).read_text())
    spark.catalog.setCurrentDatabase("nightly")
    try:
        found = {it["name"]: spark.sql("".join(it["queryLines"])).toPandas() for it in dashboard["datasets"]}
    finally:
        spark.catalog.setCurrentDatabase("default")
    for widget in (it["widget"] for it in dashboard["pages"][0]["layout"]):
        query = widget["queries"][0]["query"]
        shown = set(re.findall(r'"fieldName": "(\w+)"', json.dumps(widget["spec"])))
        assert shown == {it["name"] for it in query["fields"]} <= set(found[query["datasetName"]])
    assert found["run"].run_id.tolist() == ["nightly-7"] and found["rejections"].people.tolist() == [1]
    assert (len(found["deciles"]), len(found["history"]), len(found["metrics"])) == (10, 1, 5)
    assert found["groups"].n[0] == 2999


@pytest.mark.spark
def test_prune_on_spark(spark):
    spark.sql("CREATE DATABASE pruned")
    rows = spark.createDataFrame([("old", "a"), ("it's", "b")], "run_id string, person_id string")
    rows = rows.selectExpr("*", "'m' AS model", "'5' AS horizon")
    rows.coalesce(1).write.format("delta").partitionBy("run_id").saveAsTable("pruned.scores")
    assert riskspark.prune("spark_catalog.pruned", 1, dry_run=True).abandoned == []
    assert riskspark.prune("spark_catalog.pruned", 1, abandoned_after_hours=0).abandoned == ["it's", "old"]
    assert spark.table("pruned.scores").count() == 0


@pytest.mark.spark
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.py")), ids=lambda path: path.stem)
def test_a_notebook_runs(spark, path):
    shown = []
    assert path.read_text().startswith("# Databricks notebook source\n")
    runpy.run_path(path, {"spark": spark, "display": shown.append})
    assert "on the spark engine" in shown[0]._repr_html_()
    for it in shown[1:]:
        assert len(it.axes if hasattr(it, "savefig") else pandas(it))
