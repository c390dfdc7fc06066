"""A column `start` in a job that does not read start-stop rows. All of the data are simulated."""

import numpy as np
import pandas as pd
import pytest
from support import cohort, estimates, fit, flat, oe, score, validate

from riskspark import RiskSparkError

HAZARD = 0.05
COX = {"type": "cox", "formula": "x"}


def entering_late(rows=400):
    """Return people who are seen from `start` on, if they have had no event by then."""
    random = np.random.default_rng(1)
    time = random.exponential(1 / HAZARD, rows)
    start = random.uniform(0, 4, rows)
    people = cohort(start=start, follow_up=time.clip(max=10), event=1 * (time < 10), x=random.normal(size=rows))
    return people[time > start]


def ratio(data, **keys):
    return oe(validate(data, flat(HAZARD, competing=None), analyses="calibration", **keys)).oe.item()


@pytest.mark.parametrize(
    "job",
    [
        validate,
        lambda data: fit(data, COX),
        lambda data: score(data, horizons="exit"),
        lambda data: score(data, landmarks=[1]),
    ],
    ids=["validate", "fit", "score to exit", "landmark"],
)
def test_late_entry_is_an_error_wherever_it_would_be_ignored(job):
    with pytest.raises(RiskSparkError, match=r"start looks like late entry.*\{start: null\}"):
        job(entering_late())


def test_late_entry_is_seen_however_it_is_written():
    data = entering_late()
    entry_date = pd.Timestamp("2010-01-01")
    written = [
        (data.eval("start = start * 365.25").eval("follow_up = follow_up * 365.25"), {"follow_up": "days"}),
        (data.eval("start = start * 12"), {"start": "months"}),
        (data.eval("start = start + entry_age"), {}),
        (data.assign(entry_date=entry_date, start=entry_date + pd.to_timedelta(data.start * 365, "D")), {}),
        (data.assign(start=data.start + 20, stop=data.follow_up + 20), {}),
        (data.assign(start=data.start.where(data.x > 1, 0)), {}),
    ]

    for people, units in written:
        with pytest.raises(RiskSparkError, match="late entry"):
            validate(people, units=units)


def test_the_mends_give_the_truth():
    data = entering_late(20_000)
    from_start = data.eval("entry_age = entry_age + start").eval("follow_up = follow_up - start")
    from_start = from_start.drop(columns="start")

    start_stop = fit(data[:500], COX, start_stop=True, columns={"stop": "follow_up"})

    assert ratio(data, columns={"start": None}) < 0.8
    assert ratio(from_start) == pytest.approx(1, abs=0.03)
    assert estimates(start_stop) == pytest.approx(estimates(fit(from_start[:500], COX)))


@pytest.mark.parametrize("unit", ["years", "days"])
@pytest.mark.parametrize(
    "start", [0, None, "2010-03-04", pd.Timestamp("2010-03-04"), 2010, 20100304, "early", 50.4]
)
def test_a_start_that_is_no_late_entry_changes_nothing(start, unit):
    data = entering_late().drop(columns="start")
    in_unit = data.assign(start=start, follow_up=data.follow_up * {"years": 1, "days": 365.25}[unit])

    assert ratio(in_unit, units={"follow_up": unit}) == pytest.approx(ratio(data))


def test_a_start_that_the_job_reads_or_that_cannot_matter_is_allowed():
    data = entering_late()
    without = data.drop(columns="start")

    assert len(estimates(fit(data, COX | {"formula": "start"}))) == 1
    assert len(score(data).scores) == len(data)
    assert ratio(data, landmarks=[4]) == ratio(without, landmarks=[4])


def test_columns_that_may_change_the_outcome_are_noted():
    data = entering_late().assign(competing=0, count=2).eval("start = start * 20")

    notes = " ".join(validate(data).notes)

    assert "start was not taken as late entry" in notes
    assert "competing was not used" in notes
    assert "count was not used" in notes


@pytest.mark.parametrize("name", ["tstart", "start_time", "entry_time", "time1", "entry", "_t0", "StartAge"])
def test_late_entry_under_another_name_is_warned_of_until_it_is_hidden(name):
    data = entering_late().rename(columns={"start": name})

    (warning,) = validate(data, analyses="calibration").warnings.itertuples()

    assert warning.check == "late_entry_ignored"
    assert f"in {len(data)} rows" in warning.message
    assert f"input.columns: {{{name}: null}}" in warning.message
    assert validate(data, analyses="calibration", columns={name: None}).warnings.empty


@pytest.mark.parametrize("tstart", ["0", "entry_age", "2005", "3 * start", "start / 1000", "follow_up", "'a'"])
def test_such_a_name_alone_is_not_warned_of(tstart):
    data = entering_late().eval(f"tstart = {tstart}").drop(columns="start")

    assert validate(data, analyses="calibration").warnings.empty


def test_such_a_column_is_not_warned_of_if_the_job_reads_it_or_its_like():
    data = entering_late().rename(columns={"start": "tstart"})
    in_rows = data.rename(columns={"follow_up": "stop"})

    assert list(fit(data, COX).warnings["check"]) == ["late_entry_ignored"]
    assert fit(in_rows, COX, start_stop=True, columns={"start": "tstart"}).warnings.empty
    assert fit(in_rows.eval("start = tstart"), COX, start_stop=True).warnings.empty
