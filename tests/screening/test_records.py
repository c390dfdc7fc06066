"""Rounds that are derived from dated exams, diagnoses and deaths."""

import pandas as pd
import pytest
from screening_support import derived_rounds, ready_rounds

import riskspark
from riskspark import cli

RECORDS = """
    a1 2010-01-01 no,  a2 2011-01-01 yes, a3 2012-09-01 yes, a4 2013-09-01 no,
    b1 2010-01-01 no,  b2 2011-06-30 no,
    c1 2008-01-01 no,  c2 2011-01-01 no,
    d1 2010-01-01 no,  d2 2011-01-01 yes,
    e1 2010-01-01 no,  e2 2010-06-01 no,  e3 2014-06-01 no,
    f1 2007-01-01 yes, f2 2012-06-01 no,  f3 2014-06-01 no,  f4 2015-06-01 no,
    g1 2010-01-01 no,  g2 01/02/2011 no,
    h1 2010-01-01 no,  h2 2011-01-01 no
"""
DIAGNOSES = [
    ("a", "2012-10-01", "DCIS"),
    ("b", "2012-02-01", "dcis"),
    ("d", "2011-02-01", "dcis"),
    ("d", "2011-02-01", "invasive"),
    ("h", "soon", "dcis"),
    ("z", "2012-01-01", "dcis"),
]
ROUND_COLUMNS = ["interval", "outcome", "competing", "false_positive"]
ROUNDS_BY_HAND = {
    "screen_detected": {
        "a2": "1 0 0 0",
        "a3": "2 1 0 1",
        "b2": "1 0 0 0",
        "c2": "3 0 1 0",
        "d2": "1 0 1 0",
        "f3": "2 0 nan 0",
    },
    "false_positive": {
        "a2": "1 1 0 0",
        "a3": "2 0 1 1",
        "b2": "1 0 1 0",
        "c2": "3 0 1 0",
        "d2": "1 0 1 0",
        "f3": "2 0 nan 0",
    },
    "interval_cancer": {"a2": "1 0 0 0", "a3": "2 0 1 1", "b2": "1 1 0 0", "c2": "3 0 1 0", "d2": "1 0 1 0"},
}
"""The `ROUND_COLUMNS` of each round, by the job's outcome."""


def dated_exams():
    fields = [record.split() for record in RECORDS.split(",")]
    exams = pd.DataFrame(fields, columns=["exam_id", "exam_date", "positive"])
    return exams.assign(person_id=exams.exam_id.str[0], birth_date="1960-06-15")[::-1]


@pytest.mark.parametrize("outcome", ROUNDS_BY_HAND)
def test_records_worked_by_hand(outcome):
    exams = dated_exams()

    results = riskspark.screening(
        exams,
        {"formula": "1", "coefficients": {"intercept": -3}},
        diagnoses=pd.DataFrame(DIAGNOSES, columns=["person_id", "date", "type"]),
        deaths={"data": pd.DataFrame({"id": ["c"], "date": ["2013-12-31"]}), "columns": {"person_id": "id"}},
        records={"outcome": outcome, "types": [] if outcome == "false_positive" else ["dcis"]},
        end_of_follow_up="2015-12-31",
        max_rejected=0.5,
    )

    rounds = results.exams.set_index("exam_id")
    as_text = rounds[ROUND_COLUMNS].map("{:g}".format).agg(" ".join, axis=1)
    faulty = results.rejected[~results.rejected.reason.str.startswith("not eligible")]
    assert as_text.to_dict() == ROUNDS_BY_HAND[outcome]
    assert rounds.age["a2"] == 50
    assert len(results.rejected) + len(rounds) == len(exams)
    assert sorted(faulty.person_id) == list("gghh")
    assert any("1 people have no exam" in note for note in results.notes)


def test_rounds_derived_from_simulated_records_are_the_ready_ones(tmp_path):
    exams, diagnoses, deaths = (str(tmp_path / f"{name}.csv") for name in ("exams", "diagnoses", "deaths"))
    outputs = ["--output", exams, "--diagnoses", diagnoses, "--deaths", deaths]
    cli.invoke(["simulate", "exams", "--rows", "6000", "--risk", "0.03", *outputs])

    results = riskspark.screening(
        exams,
        {"formula": "age + interval"},
        diagnoses=diagnoses,
        deaths=deaths,
        records={"types": "dcis"},
        engine="local",
        folds=0,
    )

    rounds = derived_rounds(results)
    pd.testing.assert_frame_equal(rounds, ready_rounds()[rounds.columns], check_dtype=False)
    assert set(results.rejected.reason) == {"not eligible: her first exam has no interval"}
