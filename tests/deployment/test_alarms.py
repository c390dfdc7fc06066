"""A scheduled job's limits on its own numbers, and on their drift."""

import pytest
from support import assert_same_numbers, cohort, flat, score, validate

import riskspark
from riskspark import LimitError, RiskSparkError

PEOPLE = cohort(follow_up=[5.0] * 100, event=[1] * 10 + [0] * 90, site=["a"] * 50 + ["b"] * 50)
DRIFT_LIMITS = [{"metric": "mean_score", "max_relative_change": 0.1}]


@pytest.mark.parametrize(
    ("limit", "expected_parts"),
    [
        ({"metric": "oe", "at_least": 0.5, "at_most": 3}, []),
        (
            {"metric": "oe", "at_most": 1.25},
            ["oe, model flat, cause disease, method cumulative_hazard is 2, above 1.25."],
        ),
        ({"metric": "oe", "at_most": 1.25, "by_interval": True}, []),
        (
            {"metric": "oe", "at_least": 0.5, "where": {"grouping": "site"}},
            ["group b, cause disease, method cumulative_hazard is 0, below"],
        ),
        (
            {"metric": "c_index", "at_least": 0.6, "where": {"horizon": 5.0}},
            ["c_index, model flat, horizon 5 is 0.5, below 0.6."],
        ),
        ({"metric": "c_idnex", "at_least": 0.6}, ["no number for c_idnex. Did you mean 'c_index'?"]),
        ({"metric": "rejected_share", "at_most": 0}, []),
    ],
)
def test_a_limit_warns(limit, expected_parts):
    limits = [limit | {"action": "warn"}]
    alarms = validate(PEOPLE, limits=limits, group_by="site", analyses=["calibration", "discrimination"]).alarms
    for part, alarm in zip(expected_parts, alarms, strict=True):
        assert part in alarm


def test_drift_fails_a_complete_run_and_its_retry(tmp_path):
    def score_with(hazard, run_id):
        return score(PEOPLE, flat(hazard), output=tmp_path, limits=DRIFT_LIMITS, run_id=run_id)

    first = score_with(0.01, "first")
    assert any("drift was not checked" in note for note in first.notes)
    assert not score_with(0.0105, "second").alarms

    for _attempt in ("first try", "retry"):
        with pytest.raises(LimitError, match=r"went from 0\.04869\d* in run second to 0\.09") as raised:
            score_with(0.02, "third")
    failed = raised.value
    assert failed.exit_code == 5
    assert "Limit failed" in failed.results.report.read_text()
    assert riskspark.read_table(tmp_path, "runs").alarms.item().startswith("Limit failed: mean_score")
    assert_same_numbers(failed.results, score(PEOPLE, flat(0.02)), ["scores"])

    riskspark.prune(tmp_path, 1)
    with pytest.raises(LimitError, match="in run second"):
        score_with(0.02, "fourth")


def test_a_run_that_replaces_another_measures_its_drift_from_that_one(tmp_path):
    keys = {"limits": [{"metric": "oe", "max_change": 0.1}], "output": tmp_path, "run_id": "a", "report": False}
    validate(PEOPLE, flat(0.01), **keys)
    with pytest.raises(LimitError, match="went from 2 in run a to 1"):
        validate(PEOPLE, flat(0.02), **keys)


def test_a_limit_on_drift_needs_an_output():
    with pytest.raises(RiskSparkError, match="give one"):
        score(PEOPLE, limits=DRIFT_LIMITS)
