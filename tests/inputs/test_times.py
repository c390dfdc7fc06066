"""Times that are stored or rounded in another way give the results of the times that were meant."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same_numbers, cohort, estimates, fit, given_risks, oe, one, reasons, score, validate

from riskspark import RiskSparkError

SCALES = ["age", "follow_up"]


def cox(scale="follow_up"):
    return {"type": "cox", "time_scale": scale, "formula": "x"}


def coefficient(rows, scale="follow_up", **keys):
    return estimates(fit(rows, cox(scale), max_rejected=0, **keys), term="x")[0]


# Durations.


@pytest.mark.parametrize("unit", [None, "days", "months", "weeks", "years"])
def test_a_duration_is_read_in_its_own_unit_whatever_the_job_states(unit):
    people = cohort(follow_up=pd.to_timedelta([400, 900, 1500], unit="D"), event=[1, 0, 0])

    results = validate(people, units={"follow_up": unit} if unit else {})

    assert oe(results).expected.item() == pytest.approx(0.01 * 2800 / 365.25, rel=1e-10)


def test_a_code_for_missing_matches_a_duration_in_the_stated_unit():
    people = cohort(follow_up=pd.to_timedelta([400, 9999], unit="D"), event=[1, 0])

    results = validate(people, units={"follow_up": "days"}, missing={"follow_up": 9999})

    assert reasons(results) == {"2": "follow_up: missing: fill it in"}


# Float32.


def cut_at_five_years(rows=400):
    random = np.random.default_rng(1)
    risk = random.uniform(0.05, 0.5, rows)
    time = random.exponential(5 / risk)
    time[:20] = 5.0
    event = (time <= 5).astype(int)
    return cohort(entry_age=random.uniform(40, 70, rows), follow_up=np.minimum(time, 5), event=event, risk=risk)


@pytest.mark.parametrize("stored_as", ["float32", "widened", "text", "six decimals", "difference"])
def test_float32_ages_that_are_five_years_apart_reach_the_horizon(stored_as):
    meant = cut_at_five_years()
    ages = meant.assign(exit_age=meant.entry_age + meant.follow_up)[["entry_age", "exit_age"]].astype("float32")
    stored = {
        "float32": ages,
        "widened": ages.astype(float),
        "text": ages.astype(str),
        "six decimals": ages.astype(float).round(6),
        "difference": ages[["entry_age"]].assign(follow_up=ages.exit_age - ages.entry_age),
    }[stored_as]

    results = validate(meant.drop(columns=["entry_age", "follow_up"]).join(stored), given_risks("risk"))

    wanted = validate(meant, given_risks("risk"))
    for metric in ("auc", "brier", "observed_risk"):
        where = {"metric": metric, "grouping": "overall"}
        assert one(results.metrics, **where).estimate == pytest.approx(
            one(wanted.metrics, **where).estimate, 1e-12
        )


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("steps_per_year", [365.25, 12, 10])
def test_float32_ages_tie_where_their_days_or_months_do(scale, steps_per_year):
    random = np.random.default_rng(2)
    entry = int(63 * steps_per_year) + random.integers(0, 20, 200)
    ages = pd.DataFrame({"entry_age": entry, "exit_age": entry + random.integers(1, 30, 200)}) / steps_per_year
    meant = cohort(**ages, event=random.integers(0, 2, 200), x=random.normal(size=200))
    widened = meant.assign(**ages.astype("float32").astype(float))

    assert coefficient(widened, scale) == pytest.approx(coefficient(meant, scale), rel=1e-9)


def test_a_double_that_is_just_past_the_horizon_stays_there():
    people = cohort(exit_age=[55.000001, 55.0, 60.0], event=[1, 1, 0], risk=0.1)

    assert one(
        validate(people, given_risks("risk")).metrics, metric="observed_risk", grouping="overall"
    ).estimate == pytest.approx(1 / 3)


@pytest.mark.parametrize("days", [1825, 1826, 1827])
def test_follow_up_that_was_cut_at_five_years_of_days_reaches_the_horizon(days):
    people = cohort(follow_up=[200, 600, *[days] * 18], event=[1, 1, *[0] * 18], risk=0.1)

    results = validate(people, given_risks("risk"), units={"follow_up": "days"})

    assert one(results.metrics, metric="observed_risk", grouping="overall").estimate == pytest.approx(0.1)


# Start-stop rows.


def yearly_rows(people=80):
    """Return people by their dates, and the same follow-up in a row for each year."""
    random = np.random.default_rng(3)
    born = pd.Timestamp("1950-01-01") + pd.to_timedelta(random.integers(0, 2000, people), "D")
    entered = pd.Timestamp("2009-03-01") + pd.to_timedelta(random.integers(0, 700, people), "D")
    left = entered + pd.to_timedelta(random.integers(30, 2000, people), "D")
    whole = pd.DataFrame({"person_id": range(people), "birth_date": born, "entry_date": entered})
    whole = whole.assign(exit_date=left, event=random.integers(0, 2, people), x=random.normal(size=people))
    years = []
    for year in range(6):
        start, stop = (whole.entry_date + pd.DateOffset(years=year + k) for k in (0, 1))
        is_last = whole.exit_date <= stop
        rows = whole.assign(entry_date=start, exit_date=stop.where(~is_last, left), event=whole.event * is_last)
        years.append(rows.assign(is_last=is_last, year=year)[start < whole.exit_date])
    return whole, pd.concat(years, ignore_index=True).sample(frac=1, random_state=1)


def stopping_the_day_before(rows):
    return rows.assign(exit_date=rows.exit_date - pd.to_timedelta(1 - rows.is_last, "D"))


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("written", [lambda rows: rows, stopping_the_day_before])
def test_yearly_rows_by_date_give_the_fit_of_one_row_each(scale, written):
    whole, rows = yearly_rows()

    assert coefficient(written(rows), scale, start_stop=True) == pytest.approx(
        coefficient(whole, scale), rel=1e-9
    )


def test_rows_that_stop_the_day_before_the_next_are_validated_to_their_end(set_limits):
    whole, rows = yearly_rows()
    keys = {"folds": 2, "horizons": 3, "end_of_follow_up": "2020-01-01"}
    wanted = fit(whole, cox(), **keys)
    set_limits(batch_rows=50)

    results = fit(stopping_the_day_before(rows), cox(), start_stop=True, **keys)

    assert_same_numbers(results, wanted, tables=["calibration", "scores"], fitted=True)
    assert any("the day before the next" in note for note in results.notes)


@pytest.mark.parametrize("ages", ["at entry", "completed years"])
def test_dates_place_the_rows_whose_ages_are_coarse(ages):
    whole, rows = yearly_rows()
    rows = rows.assign(entry_age=50 + rows.year * (ages == "completed years")).drop(columns="birth_date")

    assert coefficient(rows, start_stop=True) == pytest.approx(coefficient(whole), rel=1e-9)


def quarterly_rows(people=60):
    random = np.random.default_rng(4)
    quarters = random.integers(1, 12, people)
    whole = cohort(
        entry_age=random.uniform(62, 65, people), follow_up=quarters / 4, x=random.normal(size=people)
    )
    whole["event"] = random.integers(0, 2, people)
    rows = whole.loc[whole.index.repeat(quarters)]
    start = rows.groupby("person_id").cumcount() / 4
    event = rows.event * (start + 0.25 == rows.follow_up)
    return whole, rows.assign(entry_age=rows.entry_age + start, follow_up=0.25, event=event)


@pytest.mark.parametrize("rounding", [lambda ages: ages.round(1), lambda ages: ages.astype("float32")])
def test_rows_whose_ages_were_rounded_keep_their_lengths(rounding):
    whole, rows = quarterly_rows()
    rows["entry_age"] = rounding(rows.entry_age)

    assert coefficient(rows, start_stop=True) == pytest.approx(coefficient(whole), rel=1e-9)


def test_rows_whose_ages_and_lengths_were_both_rounded_meet():
    whole, rows = yearly_rows()
    ages = (rows.entry_date - rows.birth_date).dt.days / 365.25
    lengths = (rows.exit_date - rows.entry_date).dt.days / 365.25
    rounded = rows[["person_id", "event", "x"]].assign(entry_age=ages.round(2), follow_up=lengths.round(2))
    rounded = rounded.assign(follow_up=rounded.follow_up.clip(0.01))

    results = fit(rounded, cox(), start_stop=True, folds=2, horizons=3, max_rejected=0)

    assert estimates(results, term="x")[0] == pytest.approx(coefficient(whole), abs=0.01)
    assert not any("first gap" in note for note in results.notes)


def test_a_short_row_comes_first_of_two_that_start_at_the_same_rounded_age():
    whole, _ = quarterly_rows()
    whole["entry_age"] = whole.entry_age.round(2)
    rows = pd.concat([whole.assign(follow_up=whole.follow_up - 0.003), whole.assign(follow_up=0.003, event=0)])

    assert coefficient(rows, start_stop=True) == pytest.approx(coefficient(whole), rel=1e-9)


@pytest.mark.parametrize("in_years", [False, True])
def test_rows_after_the_end_of_follow_up_are_left_out_and_are_no_fault(in_years):
    whole, rows = yearly_rows()
    if in_years:
        first = rows.groupby("person_id").entry_date.transform("min")
        stop = np.where(rows.is_last, (rows.exit_date - first).dt.days / 365.25, rows.year + 1)
        rows = rows.assign(entry_date=first, start=rows.year, stop=stop)
    end = {"end_of_follow_up": "2012-06-30"}

    assert coefficient(rows, start_stop=True, **end) == pytest.approx(coefficient(whole, **end), rel=1e-9)


def test_days_that_stop_one_before_the_next_start_meet():
    whole, rows = quarterly_rows()
    start = 100 * rows.groupby("person_id").cumcount()
    is_last = ~rows.person_id.duplicated(keep="last")
    rows = rows.drop(columns="follow_up").assign(entry_age=60, start=start, stop=start + 99 + is_last)

    in_days = coefficient(rows, start_stop=True, units={"start": "days", "stop": "days"})

    assert in_days == pytest.approx(coefficient(whole), rel=1e-9)


@pytest.mark.parametrize(
    "overlapping",
    [
        {"entry_date": ["2010-01-01", "2010-12-31"], "exit_date": ["2011-01-01", "2012-01-01"]},
        {"entry_age": [50.0, 50.8], "follow_up": [1.0, 1.0]},
        {"entry_age": [50.12, 51.09], "follow_up": [1.0, 1.0]},
        {"entry_age": [50.0, 50.9], "exit_age": [51.0, 52.0]},
    ],
)
def test_an_overlap_that_rounding_cannot_explain_rejects_the_person(overlapping):
    hers = cohort(**overlapping, event=0, x=0.0).assign(person_id=0)
    others = hers.iloc[[0] * 4].assign(person_id=[1, 2, 3, 4], event=[1, 1, 0, 0], x=[0, 1, 1, 0])

    results = fit(pd.concat([hers, others]), cox(), start_stop=True, max_rejected=1)

    assert list(reasons(results)) == ["0"]
    assert "overlap" in reasons(results)["0"]


# An exit on the day of entry.

DAY_OF_ENTRY = cohort(
    follow_up=[0, 0.25, 0.5, 1, 1.25, 2, 3, 3, 4, 5],
    event=[1, 1, 1, 1, 0, 1, 1, 0, 0, 0],
    x=[1, 1, 0, 1, 0, 1, 0, 0, 1, 0],
)
COXPH = 1.131056
"""R survival's coxph(Surv(follow_up, event) ~ x), which takes a time of zero."""


def test_an_exit_on_the_day_of_entry_is_rejected_with_the_key_that_keeps_it():
    assert "input.keep_zero_follow_up" in reasons(validate(DAY_OF_ENTRY))["1"]


@pytest.mark.parametrize("scale", SCALES)
def test_a_kept_event_on_the_day_of_entry_is_the_first_of_a_cox_fit(scale):
    assert coefficient(DAY_OF_ENTRY, scale, keep_zero_follow_up=True) == pytest.approx(COXPH, abs=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        {"type": "fine_gray", "formula": "x"},
        {"type": "piecewise", "time_scale": "follow_up", "formula": "x", "breaks": [0, 1, 5]},
    ],
)
def test_other_fits_take_it_as_the_limit_of_a_short_follow_up(model):
    short = DAY_OF_ENTRY.replace({"follow_up": {0: 1e-7}})

    results = fit(DAY_OF_ENTRY, model, keep_zero_follow_up=True, max_rejected=0)

    assert estimates(results, term="x") == pytest.approx(estimates(fit(short, model), term="x"), abs=1e-5)


def test_a_validation_counts_a_kept_event_and_no_time_for_it():
    people = cohort(
        entry_date=["2015-01-01", "2015-01-01", "2020-01-01"],
        exit_date=["2015-01-01", "2019-01-01", "2020-01-01"],
        event=[1, 0, 1],
    )

    results = validate(people, keep_zero_follow_up=True, end_of_follow_up="2020-01-01", max_rejected=0)

    assert oe(results).observed.item() == 2
    assert oe(results).expected.item() == pytest.approx(0.04, abs=1e-7)


def test_a_last_row_without_time_ties_with_the_events_at_that_time():
    rows = DAY_OF_ENTRY.rename(columns={"follow_up": "stop"}).assign(start=0.0)
    hers = rows.iloc[[6] * 3].assign(start=[0, 3, 3], event=[0, 1, 0], x=[0, 0, 9])

    results = fit(pd.concat([rows.drop(6), hers]), cox(), start_stop=True, keep_zero_follow_up=True)

    assert estimates(results, term="x")[0] == pytest.approx(COXPH, abs=1e-6)


def test_an_exit_before_entry_is_never_kept_and_a_job_without_exits_refuses_the_key():
    people = cohort(follow_up=[-0.01, 1.0], event=1)

    assert list(reasons(validate(people, keep_zero_follow_up=True))) == ["1"]
    with pytest.raises(RiskSparkError, match="reads no follow-up"):
        score(people, keep_zero_follow_up=True)
