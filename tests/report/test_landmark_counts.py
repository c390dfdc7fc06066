"""With `min_cell_count`, the numbers of people at the landmarks reveal no small count."""

import json
from collections import Counter

import pytest
from report.pages import Page
from support import cohort, validate

from riskspark.output.tables import to_arrow
from riskspark.pipelines.validate.report import REPORT
from riskspark.report.finished import FinishedRun
from riskspark.report.flow import cohort_flow
from riskspark.report.landmarks import landmark_overview

COHORT_SIZE = 500


def run_with(people_at_landmarks, min_cell_count=10, hidden_landmark=None):
    settings = {
        "models": [{"name": "m", "landmark": landmark} for landmark in people_at_landmarks],
        "horizons": ["5"],
        "landmarks": list(people_at_landmarks),
        "rows_at_landmarks": people_at_landmarks,
        "min_cell_count": min_cell_count,
    }
    read = COHORT_SIZE * len(people_at_landmarks)
    analysed = sum(people_at_landmarks.values())
    record = {
        "settings": json.dumps(settings),
        "rows_in": read,
        "rows_scored": analysed,
        "rows_rejected": read - analysed,
    }
    overall = {"model": "m", "grouping": "overall", "cause": "disease", "biased": False}
    calibration = [
        overall | {"landmark": landmark, "n": None if landmark == hidden_landmark else people}
        for landmark, people in people_at_landmarks.items()
    ]
    tables = {"runs": to_arrow("runs", [record]), "calibration": to_arrow("calibration", calibration)}
    return FinishedRun("one", tables, Counter({(None, "no longer at risk"): read - analysed}))


def people_shown(run):
    (overview,) = landmark_overview(REPORT, run)
    return [row[overview.header.index("people")] for row in overview.rows]


def flow_shown(run):
    flow, reasons = cohort_flow(run)
    return [count for _, count in [*flow.rows, *reasons.rows]]


@pytest.mark.parametrize(
    "run",
    [
        pytest.param(run_with({"0": 500, "2": 400, "4": 397}), id="two landmarks differ by few"),
        pytest.param(run_with({"0": 500, "2": 400, "4": 3}), id="few are left"),
        pytest.param(run_with({"1": 497, "2": 400, "4": 300}), id="few left before the first"),
        pytest.param(run_with({"0": 500, "2": 400, "4": 300}, hidden_landmark="2"), id="the table hides one"),
    ],
)
def test_the_people_and_their_totals_are_hidden_if_they_would_reveal_a_count(run):
    assert set(people_shown(run)) == {"hidden"}
    assert set(flow_shown(run)) == {"hidden"}


def test_the_people_are_shown_if_no_difference_is_small():
    run = run_with({"0": 500, "2": 500, "4": 490})

    assert people_shown(run) == ["500", "500", "490"]
    assert flow_shown(run) == ["1,500", "10", "1,490", "10"]


def test_nothing_is_hidden_without_min_cell_count():
    run = run_with({"0": 500, "2": 497}, min_cell_count=None)

    assert people_shown(run) == ["500", "497"]


def test_a_page_whose_landmarks_differ_by_three_people_hides_them_in_its_overview_and_flow(tmp_path):
    people = cohort(follow_up=[1.0] * 3 + [6.0] * 434, event=[0] * 337 + [1] * 100)

    results = validate(people, landmarks=[0, 2], analyses="calibration", min_cell_count=10, report=tmp_path)

    text = Page(results.report).text
    assert "entry flat hidden" in text
    assert "Rows read hidden Rejected hidden Analysed hidden" in text
    assert "year 2 flat hidden" in text
