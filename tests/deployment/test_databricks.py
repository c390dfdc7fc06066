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
NIGHTLY_JOB = RESOURCES["jobs"]["nightly"]
DASHBOARD = RESOURCES["dashboards"]["validation"]
TASKS = {task["task_key"]: task["python_wheel_task"] for task in NIGHTLY_JOB["tasks"]}

REFERENCE = re.compile(r"\$?\{+\w+\.(\w+)\}+")
"""A value that Databricks fills in, such as ${var.schema} or {{job.run_id}}."""


def test_databricks_own_package_accepts_the_resources():
    assert Job.from_dict(NIGHTLY_JOB).as_dict() == NIGHTLY_JOB
    assert Dashboard.from_dict(DASHBOARD).as_dict() == DASHBOARD
    with pytest.raises(ValueError, match="shedule"):
        Job.from_dict({"shedule": {}})


def run_task(name, monkeypatch, **values):
    """Run a task as Databricks does: by its entry point, with the parameters in sys.argv."""
    task = TASKS[name]
    values["file_path"] = ROOT
    (entry_point,) = distribution(task["package_name"]).entry_points.select(name=task["entry_point"])
    parameters = [REFERENCE.sub(lambda match: str(values[match[1]]), word) for word in task["parameters"]]
    monkeypatch.setattr(sys, "argv", ["task", *parameters])
    monkeypatch.setattr(sys, "exit", pytest.fail)
    return entry_point.load()()


def query_datasets(spark, dashboard, schema):
    datasets = {}
    spark.catalog.setCurrentDatabase(schema)
    try:
        for dataset in dashboard["datasets"]:
            datasets[dataset["name"]] = spark.sql("".join(dataset["queryLines"])).toPandas()
    finally:
        spark.catalog.setCurrentDatabase("default")
    return datasets


def assert_widgets_have_their_fields(dashboard, datasets):
    for place in dashboard["pages"][0]["layout"]:
        widget = place["widget"]
        query = widget["queries"][0]["query"]
        shown = set(re.findall(r'"fieldName": "(\w+)"', json.dumps(widget["spec"])))
        queried = {field["name"] for field in query["fields"]}
        assert shown == queried
        assert queried <= set(datasets[query["datasetName"]].columns)


@pytest.mark.spark
def test_the_tasks_fill_a_schema_and_the_dashboard_shows_its_latest_complete_run(spark, monkeypatch):
    spark.sql("CREATE DATABASE nightly")
    women = riskspark.simulate_cohort(3000, calibrated=True)
    women.loc[0, "entry_age"] = 5
    spark.createDataFrame(women).write.saveAsTable("nightly.cohort")
    values = {"catalog": "spark_catalog", "schema": "nightly", "run_id": 7}

    assert run_task("validate", monkeypatch, cohort="nightly.cohort", **values) is None
    with pytest.raises(RiskSparkError):
        run_task("validate", monkeypatch, cohort="nightly.absent", **values)
    unfinished_run = spark.table("nightly.calibration").replace("nightly-7", "nightly-8")
    unfinished_run.write.format("delta").mode("append").saveAsTable("nightly.calibration")

    dashboard = json.loads((ROOT / DASHBOARD["file_path"]).read_text())
    datasets = query_datasets(spark, dashboard, "nightly")
    assert_widgets_have_their_fields(dashboard, datasets)
    assert datasets["run"].run_id.tolist() == ["nightly-7"]
    assert datasets["rejections"].people.tolist() == [1]
    assert len(datasets["deciles"]) == 10
    assert len(datasets["history"]) == 1
    assert len(datasets["metrics"]) == 5
    assert datasets["groups"].n[0] == 2999


@pytest.mark.spark
def test_prune_on_spark(spark):
    spark.sql("CREATE DATABASE pruned")
    columns = "run_id string, person_id string, model string, horizon string"
    rows = spark.createDataFrame([("old", "a", "m", "5"), ("it's", "b", "m", "5")], columns)
    rows.coalesce(1).write.format("delta").partitionBy("run_id").saveAsTable("pruned.scores")

    assert riskspark.prune("spark_catalog.pruned", 1, dry_run=True).abandoned == []
    assert riskspark.prune("spark_catalog.pruned", 1, abandoned_after_hours=0).abandoned == ["it's", "old"]
    assert spark.table("pruned.scores").count() == 0


@pytest.mark.spark
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.py")), ids=lambda path: path.stem)
def test_a_notebook_runs(spark, path):
    assert path.read_text().startswith("# Databricks notebook source\n")
    displayed = []

    runpy.run_path(path, {"spark": spark, "display": displayed.append})

    results, *figures_and_tables = displayed
    assert "on the spark engine" in results._repr_html_()
    for shown in figures_and_tables:
        contents = shown.axes if hasattr(shown, "savefig") else pandas(shown)
        assert len(contents) > 0
