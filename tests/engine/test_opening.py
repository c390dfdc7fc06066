"""Choosing an engine, and what it is given."""

import pytest
from support import cohort, score

import riskspark
from riskspark import cli
from riskspark.core.errors import JobError
from riskspark.core.limits import Limits
from riskspark.core.statistic import Total
from riskspark.engine import open_engine
from riskspark.engine.base import ProcessedBatch
from riskspark.inputs.settings import Input

PEOPLE = cohort(x=range(10))


@pytest.fixture
def job_with_jars(tmp_path):
    riskspark.simulate_cohort(5).to_csv(tmp_path / "cohort.csv", index=False)
    job_file = tmp_path / "job.yaml"
    job_file.write_text("{job: score, input: {path: cohort.csv}, models: bcrat, output: out, delta_jars: jars}")
    return job_file


@pytest.mark.parametrize("name", ["local", None])
def test_the_local_engine_refuses_delta_jars(name):
    with pytest.raises(JobError, match=r"delta_jars is for Spark.*remove it"):
        score(PEOPLE, delta_jars=["jars"], engine=name)


@pytest.mark.parametrize("command", ["run", "check"])
def test_the_command_line_refuses_delta_jars_on_the_local_engine(job_with_jars, command):
    with pytest.raises(JobError, match="RISKSPARK_DELTA_JARS"):
        cli.invoke([command, str(job_with_jars), "--engine", "local"])


def test_jars_in_the_environment_do_not_stop_the_local_engine(monkeypatch):
    monkeypatch.setenv("RISKSPARK_DELTA_JARS", "jars")
    assert len(score(PEOPLE, engine="local").scores) == len(PEOPLE)


def test_the_spark_engine_takes_delta_jars():
    assert open_engine("spark", delta_jars=["jars"]).name == "spark"


def test_the_local_engine_cuts_batches_by_its_limits():
    def keep_size(rows):
        return ProcessedBatch({}, [len(rows.positions)], None)

    table = open_engine("local", limits=Limits(batch_rows=4)).read(Input(), PEOPLE)
    _, sizes = table.scan([0], 0, keep_size, Total(lambda processed: processed.batch), [], False, {})
    assert sizes == [4, 4, 2]
