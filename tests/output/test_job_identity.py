"""Which runs are of one job, for drift and for pruning alike."""

import pytest
from support import cohort, flat, score, validate

import riskspark
from riskspark.engine import open_store
from riskspark.output.runs import complete_runs, runs_of_same_job

PEOPLE = cohort(follow_up=[1.0, 6, 3], event=[1, 0, 2])
JOBS = [["a-1", "a-2"], ["b"], ["a-and-b"], ["validation-of-a"], ["named-1", "named-2"]]
"""The ids of each job's runs, oldest first."""


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    folder = tmp_path_factory.mktemp("output")
    a = flat(name="a")
    b = flat(name="b")
    keys = {"output": folder, "report": False}
    score(PEOPLE, a, run_id="a-1", **keys)
    score(PEOPLE, b, run_id="b", **keys)
    score(PEOPLE, [a, b], run_id="a-and-b", **keys)
    score(PEOPLE, a, run_id="named-1", name="a", **keys)
    score(PEOPLE, b, run_id="named-2", name="a", **keys)
    validate(PEOPLE, a, run_id="validation-of-a", **keys)
    score(PEOPLE.head(2), a, run_id="a-2", **keys)
    return folder


@pytest.mark.parametrize("run_ids", JOBS)
def test_a_job_is_known_by_its_kind_and_by_its_name_or_else_its_models(output, run_ids):
    runs = complete_runs(open_store(output, None))
    (latest,) = [run for run in runs if run["run_id"] == run_ids[-1]]
    assert [run["run_id"] for run in runs_of_same_job(runs, latest)] == run_ids


def test_prune_keeps_the_latest_run_of_each_of_those_jobs(output):
    kept = riskspark.prune(output, keep=1, dry_run=True).kept
    assert sorted(kept) == sorted(run_ids[-1] for run_ids in JOBS)
