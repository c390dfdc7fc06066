"""The named checks of a cohort's events and weights. All of the data are simulated."""

import numpy as np
import pandas as pd
import pytest
import screening_support
from support import cohort, fit, flat, oe, one, validate

import riskspark
from riskspark import RiskSparkError
from riskspark.pipelines.cohort.event_checks import means_censored

COX = {"type": "cox", "formula": "x", "time_scale": "follow_up"}
BODY_WEIGHT = "weight_is_not_a_sampling_weight"


def people(rows=1000, **columns):
    random = np.random.default_rng(1)
    outcomes = {
        "follow_up": random.uniform(1, 6, rows),
        "event": random.choice(3, rows, p=[0.85, 0.1, 0.05]),
        "x": random.normal(size=rows),
    }
    return cohort(**outcomes | columns)


def bodies(rows=1000):
    random = np.random.default_rng(2)
    height = random.normal(168, 9, rows)
    bmi = random.lognormal(np.log(27), 0.18, rows)
    return people(rows, height=height.round(), bmi=bmi.round(1), weight=(bmi * (height / 100) ** 2).round(1))


def fired(results):
    return list(results.warnings["check"])


def calibrate(data, **keys):
    return validate(data, analyses="calibration", **keys)


def lacking(data, column, event, rows):
    """Return the data without a value in the first so many rows that have an outcome."""
    data = data.copy()
    data.loc[data.index[data.event == event][:rows], column] = np.nan
    return data


@pytest.mark.parametrize(("event", "kind"), [(1, "the outcome of interest"), (2, "a competing event")])
def test_rejected_rows_that_are_mostly_events_fire(event, kind):
    warning = one(calibrate(lacking(people(), "follow_up", event, 8)).warnings)

    assert warning["check"] == "events_rejected"
    assert pd.isna(warning.model)
    assert f"8 of them have {kind}" in warning.message


def test_rows_that_are_rejected_whatever_their_outcome_do_not_fire():
    data = people()
    data.loc[::3, "follow_up"] = np.nan

    assert fired(calibrate(data)) == []


def test_a_loss_of_events_that_is_certain_but_slight_does_not_fire():
    assert fired(calibrate(lacking(people(20_000), "follow_up", 1, 20))) == []


def test_the_count_of_rejected_events_obeys_min_cell_count():
    results = calibrate(lacking(people(), "follow_up", 1, 8), min_cell_count=10)

    assert "fewer than 10 of them" in one(results.warnings).message


def test_events_before_a_landmark_are_not_lost_to_it():
    data = people()
    data.loc[data.index[data.event == 1][:30], "follow_up"] = 0.0

    warnings = calibrate(data, landmarks=[0, 2]).warnings

    assert list(warnings.landmark) == ["0"]


def test_an_error_names_the_check_that_explains_it():
    with pytest.raises(RiskSparkError, match=r"(?s)max_rejected allows.*events_rejected"):
        fit(lacking(people(), "x", 1, 50), COX)
    with pytest.raises(RiskSparkError, match=r"(?s)nobody has the disease.*events_rejected"):
        fit(lacking(people(), "x", 1, 1000), COX, max_rejected=1)
    with pytest.raises(RiskSparkError, match=r"(?s)not an event code.*nobody_censored"):
        fit(people().eval("event = event + 1"), COX)


def test_a_screening_job_counts_its_rejected_outcomes():
    exams = screening_support.ready_rounds().copy()
    exams.loc[exams.index[exams.outcome == 1][:25], "age"] = np.nan

    results = riskspark.screening(exams, {"name": "m", "formula": "age"}, folds=0)

    assert "events_rejected" in fired(results)


def test_the_coding_of_r_fires_until_the_job_states_its_codes():
    data = people(event=np.tile([1, 1, 2], 20), rows=60)

    assert fired(calibrate(data)) == ["nobody_censored"]
    assert fired(calibrate(data, events={"censored": 1, "disease": 2})) == []
    assert fired(calibrate(data, events={"disease": 1, "competing": 2})) == []


def test_censoring_at_the_end_of_follow_up_does_not_hide_the_coding():
    data = people(event=np.tile([1, 2], 30), rows=60, entry_date="2010-01-01")

    assert fired(calibrate(data, end_of_follow_up="2013-01-01")) == ["nobody_censored"]


def test_a_censoring_flag_fires_until_the_job_states_its_codes():
    data = people().rename(columns={"event": "CNSR"})
    keys = {"columns": {"event": "CNSR"}}

    assert fired(calibrate(data, **keys)) == ["event_is_a_censoring_flag"]
    assert fired(calibrate(data, events={"censored": [1, 2], "disease": 0}, **keys)) == []


def test_the_names_that_mean_censored():
    assert all(map(means_censored, ["CNSR", "OS_CNSR", "cnsr1", "isCensored", "Censor flag", "cens", "alive"]))
    assert all(map(means_censored, ["CNSRFL", "cnsrfn", "PFSCNSR", "CENSFL", "CENSORYN", "censoredflag"]))
    assert not any(map(means_censored, ["NOTCNSR", "EVNTFL", "DTHFL"]))
    assert not any(map(means_censored, ["event", "status", "not_censored", "uncensored", "census", "licensed"]))


@pytest.mark.parametrize("per_kilogram", [1, 2.2046])
def test_body_weight_alone_is_used_with_a_warning(per_kilogram):
    data = bodies().drop(columns=["height", "bmi"]).eval(f"weight = weight * {per_kilogram}")

    results = calibrate(data)

    assert fired(results) == [BODY_WEIGHT]
    assert oe(results).observed.item() == pytest.approx(data.weight[data.event == 1].sum())


@pytest.mark.parametrize("other", ["height", "bmi"])
def test_body_weight_beside_height_or_bmi_is_not_used_and_costs_no_pass(other):
    data = bodies().drop(columns=other)
    data.loc[::3, "weight"] = np.nan

    results = calibrate(data)

    assert fired(results) == [BODY_WEIGHT]
    assert oe(results).observed.item() == (data.event == 1).sum()
    assert results.runs.passes.item() == calibrate(data.drop(columns="weight")).runs.passes.item()


def test_survey_weights_beside_height_and_bmi_are_still_used():
    data = bodies()
    data["weight"] = data.weight.to_numpy()[::-1]

    results = calibrate(data)

    assert "was used as a sampling weight" in one(results.warnings).message
    assert oe(results).observed.item() == pytest.approx(data.weight[data.event == 1].sum())
    assert fired(calibrate(data, sampling={"design": "survey"})) == []


def test_a_weight_that_the_job_names_is_used_without_a_warning():
    data = bodies()

    results = calibrate(data, columns={"weight": "weight"})

    assert fired(results) == []
    assert oe(results).observed.item() == pytest.approx(data.weight[data.event == 1].sum())


@pytest.mark.parametrize(
    "weight",
    [np.tile([60.0, 90.0], 500), np.geomspace(20, 600, 1000), np.linspace(1, 30, 1000)],
    ids=["two strata", "skewed", "small"],
)
def test_ordinary_sampling_weights_do_not_fire(weight):
    assert fired(calibrate(people(weight=weight))) == []


def test_body_weight_can_be_a_predictor():
    model = COX | {"formula": "weight"}
    renamed = fit(bodies().rename(columns={"weight": "kg"}), COX | {"formula": "kg"})

    assert list(fit(bodies(), model).coefficients.estimate) == list(renamed.coefficients.estimate)


def test_a_plan_and_a_screening_job_see_body_weight():
    exams = screening_support.ready_rounds().drop(columns="bmi").join(bodies(6000)[["weight", "bmi"]])

    plan = riskspark.plan(bodies(), flat(coefficients={"x": 0.5}), scenarios={"lower": {"x": 0}})
    screening = riskspark.screening(exams, {"formula": "age"}, folds=0, sampling={"design": "survey"})

    assert BODY_WEIGHT in fired(plan)
    assert BODY_WEIGHT in fired(screening)


def test_a_check_of_a_file_shows_the_signs(tmp_path, engine):
    lacking(bodies(), "follow_up", 1, 8).to_csv(tmp_path / "cohort.csv", index=False)
    job = tmp_path / "job.yaml"
    job.write_text("job: fit\ninput: {path: cohort.csv}\nmodels: [{type: cox, formula: x}]\n")

    printed = " ".join(str(riskspark.check(job, engine=engine)).split())

    assert "events_rejected" in printed
    assert "It was not used as a sampling weight" in printed


def test_body_weight_in_a_reference_population_fires():
    model = {"type": "relative_risks", "formula": "x", "coefficients": {"x": 0.3}}
    model["rates"] = flat()["rates"].assign(end_age=99)
    reference = bodies()

    in_kilograms = riskspark.score(people(), model | {"reference": reference})
    rescaled = riskspark.score(people(), model | {"reference": reference.eval("weight = weight / 75")})

    assert fired(in_kilograms) == [BODY_WEIGHT]
    assert fired(rescaled) == []
    assert list(rescaled.scores.absolute_risk) == pytest.approx(list(in_kilograms.scores.absolute_risk))


def test_rejected_rows_that_are_mostly_non_cases_fire():
    assert fired(calibrate(lacking(people(), "follow_up", 0, 200))) == ["non_cases_rejected"]


def test_a_loss_of_non_cases_that_is_certain_but_slight_does_not_fire():
    assert fired(calibrate(lacking(people(20_000), "follow_up", 0, 200))) == []
