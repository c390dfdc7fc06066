"""What a cohort's columns mean: their names, ids, numbers, dates and events, and which rows are rejected."""

from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same_numbers, cohort, flat, oe, pandas, reasons, score, validate

import riskspark
from riskspark import RiskSparkError
from riskspark.inputs import values


def dated_cohort(**columns):
    """People with dates of birth and entry in place of an entry age."""
    people = cohort(**{"birth_date": "1950-01-01", "entry_date": "2010-01-01", "event": 0, **columns})
    return people.drop(columns="entry_age")


# Names.


def test_a_mapped_column_wins_over_one_that_happens_to_have_our_name():
    people = cohort(follow_up=[24.0], left=52.0, event=0)

    results = validate(people, columns={"exit_age": "left"})

    assert oe(results).person_years.item() == 2
    assert "follow_up is there too, unused" in results.notes[0]


def test_a_mapped_birth_date_wins_over_an_age():
    people = cohort(born=["1950-01-01"], entry_date="2010-01-01")

    results = score(people, columns={"birth_date": "born"})

    assert results.scores.entry_age.item() == 60


def test_ncis_projection_age_is_the_last_resort_for_the_end_of_follow_up():
    people = dated_cohort(exit_date=["2014-01-01"], T2=75)

    validated = validate(people)
    scored = score(people, horizons="exit")
    without_exit_date = validate(people.drop(columns="exit_date"))

    assert oe(validated).person_years.item() == 4
    assert scored.scores.end_age.item() == 75
    assert any(note.startswith("T2 was taken") for note in without_exit_date.notes)


def test_a_weight_column_is_never_ignored():
    results = validate(cohort(follow_up=[2.0], event=0, weight=70))

    assert oe(results).person_years.item() == 140
    assert any("taken as a sampling weight" in note for note in results.notes)


@pytest.mark.parametrize("columns", [{"weight": None}, {"kg": "weight"}])
def test_a_weight_column_can_be_hidden_or_given_another_meaning(columns):
    results = validate(cohort(follow_up=[2.0], event=0, weight=70), columns=columns)

    assert oe(results).person_years.item() == 2


def test_a_weight_column_in_another_letter_case_is_not_guessed_at():
    people = cohort(follow_up=[2.0], event=0, Weight=70)

    results = validate(people, analyses="calibration")

    assert oe(results).person_years.item() == 2
    assert "Weight was not taken as a sampling weight" in results.notes[0]
    with pytest.raises(RiskSparkError, match="Is WEIGHT a sampling weight"):
        validate(people.rename(columns=str.upper))


def test_two_loose_matches_are_refused_unless_one_is_exact():
    model = flat(relative_risk="rr")

    with pytest.raises(RiskSparkError, match="two columns named"):
        score(cohort(Rr=[1], RR=[2]), model)
    assert reasons(score(cohort(rr=[1], RR=["x"]), model)) == {}


# Ids, numbers and units.


def test_float_ids_are_whole_numbers_until_they_have_lost_digits():
    results = score(cohort(person_id=[1.0, 123456789012345.0, 2.0**53, np.nan]))

    assert results.scores.person_id.tolist() == ["1", "123456789012345"]
    assert [reason[:8] for reason in results.rejected.reason] == ["missing:", "too long"]


@given(st.text("0123456789.+-eE naNifx_,", max_size=5) | st.floats().map(repr))
def test_a_number_reads_the_same_whatever_is_beside_it(text):
    alone = values.numbers(pa.array([text]))
    beside_a_word = values.numbers(pa.array([text, "word"]))

    np.testing.assert_equal(alone.values[0], beside_a_word.values[0])
    assert alone.unreadable[0] == beside_a_word.unreadable[0]
    if np.isfinite(alone.values[0]):
        assert alone.values[0] == float(text)


def test_pandas_types_read_as_they_are_meant(engine):
    people = dated_cohort(
        entry_date=[pd.Timestamp("2010-01-01", tz="Europe/Berlin")] * 2,
        follow_up=pd.to_timedelta([1461, 2922], unit="D"),
        band=pd.cut([1, 7], [0, 5, 10]),
        rr=np.array([1.1, 1.1], dtype=np.float32),
    )

    results = validate(people, flat(relative_risk="rr"), group_by="band", engine=engine)

    assert pandas(results.scores).entry_age.tolist() == [60, 60]
    assert oe(results, "band").group.tolist() == ["(0, 5]", "(5, 10]"]
    assert oe(results, "band").expected.tolist() == pytest.approx([0.044, 0.088], rel=1e-13)


def validate_given_risks(people, **keys):
    model = {"type": "precomputed", "risk": {5: "risk"}}
    return validate(people, model, analyses="calibration", max_rejected=0, **keys)


@pytest.mark.parametrize(
    ("column", "factor", "unit"),
    [("entry_age", 12, "months"), ("follow_up", 12, "months"), ("risk", 100, "percent")],
)
def test_months_and_percent_are_caught_and_can_be_stated(column, factor, unit):
    people = cohort(entry_age=np.arange(40, 60), follow_up=5.5, event=[1] + [0] * 19, risk=0.025)
    in_other_unit = people.assign(**{column: people[column] * factor})

    with pytest.raises(RiskSparkError, match=r"input\.units"):
        validate_given_risks(in_other_unit)
    assert_same_numbers(validate_given_risks(people), validate_given_risks(in_other_unit, units={column: unit}))


def test_percentages_below_one_get_a_note_when_far_too_few_cases_follow():
    people = cohort(follow_up=[6.0] * 200, event=[1] + [0] * 199, risk=0.5)

    results = validate_given_risks(people)

    assert any("not in percent" in note for note in results.notes)


# Dates and events.


def test_bad_dates_are_rejected_and_a_far_future_one_names_the_mend():
    people = dated_cohort(exit_date=["9999-12-31", "01/02/2014", "2014-02-30", None, "2014-01-01 12:00:00"])

    reason_of = reasons(validate(people))

    assert "set input.end_of_follow_up" in reason_of["1"]
    assert reason_of["2"] == reason_of["3"] == f"exit_date: {values.NOT_A_DATE}"
    assert reason_of["4"].startswith("exit_date: missing: fill it in; for someone still followed")
    assert "5" not in reason_of


def test_the_end_of_follow_up_censors_later_events_and_says_so():
    people = dated_cohort(exit_date=["2014-01-01 09:30:00+01:00", "2014-01-02", "9999-12-31"], event=1)

    results = validate(people, flat(0.1, None), end_of_follow_up=date(2014, 1, 1))

    assert oe(results).observed.item() == 1
    assert oe(results, method="potential_follow_up").expected.item() == pytest.approx(2 * (1 - np.exp(-0.4)))
    assert "An event after end_of_follow_up was left out: 1 of the scored rows." in results.notes
    assert reasons(results) == {"3": "exit_date: an event after age 130: give its true time"}


def test_an_anniversary_is_a_whole_number_of_years():
    people = dated_cohort(
        birth_date="1931-06-01", entry_date="2016-06-01", exit_date=["2021-06-01", "2021-05-31"]
    )

    scores = score(people, flat(end=90), horizons=["exit", 5]).scores

    assert scores.entry_age.tolist() == [85] * 4
    assert scores.end_age.tolist() == [90, 85 + 1825 / 365.25, 90, 90]


def test_events_can_be_mapped():
    people = cohort(follow_up=2.0, status=["Alive", "cancer", "dead", "emigrated", None, "1"])
    events = {"censored": ["alive", "emigrated", None], "disease": "cancer", "competing": "dead"}

    results = validate(people, columns={"event": "status"}, events=events)

    assert oe(results, cause="disease").observed.item() == 1
    assert oe(results, cause="competing").observed.item() == 1
    assert results.rejected[["person_id", "column"]].values.tolist() == [["6", "status"]]


# Limits.


def test_too_many_bad_rows_fail_the_job_with_the_commonest_reasons_and_write_nothing(tmp_path):
    people = cohort(entry_age=["x"] * 3 + ["-4"] + ["50"] * 96)

    with pytest.raises(RiskSparkError, match=r"(?s)4 of 100 rows.*3  entry_age \(such as 'x'\).*1  entry_age"):
        riskspark.score(people, flat(), output=tmp_path / "out")

    assert not (tmp_path / "out").exists()
    assert riskspark.score(people, flat(), max_rejected=0.04).runs.rows_rejected.item() == 4


def test_a_column_with_too_many_values_to_group_by_is_refused(set_limits):
    set_limits(groups=2)

    with pytest.raises(RiskSparkError, match="N has more than 2 values"):
        validate(cohort(N=[1, 2, 3], follow_up=1.0, event=0), group_by="N")
