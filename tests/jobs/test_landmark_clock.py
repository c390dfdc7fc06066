"""At a landmark, years since entry run on, and a formula's entry_age stays the age at entry."""

import json

import numpy as np
import pandas as pd
import pytest
from support import assert_same_numbers, cohort, fit, oe, one, pandas, reasons, score, validate

import riskspark
from riskspark import RiskSparkError

DEATH = 0.02
EARLY = 0.08
LATE = 0.01
"""The hazard of the disease falls from EARLY to LATE after two years."""
KEYS = {"time_scale": "follow_up", "formula": "x + entry_age"}


def relative_risk(x, entry_age):
    return np.exp(0.4 * x + 0.03 * (entry_age - 55))


def simulated(size, death=DEATH):
    random = np.random.default_rng(16)
    age = random.uniform(40, 70, size)
    x = random.normal(size=size)
    hazard = random.exponential(size=size) / relative_risk(x, age)
    onset = np.where(hazard < 2 * EARLY, hazard / EARLY, 2 + (hazard - 2 * EARLY) / LATE)
    times = np.stack([np.full(size, 40.0), onset, random.exponential(1 / death, size)])
    follow_up = np.ceil(100 * times.min(axis=0)) / 100
    marker = random.normal(size=size)
    return cohort(entry_age=age, x=x, marker=marker, follow_up=follow_up, event=times.argmin(axis=0))


def true_risk(people, years):
    """The risk over these years, from any landmark after the fall."""
    hazard = LATE * relative_risk(people.x, people.entry_age)
    return hazard / (hazard + DEATH) * -np.expm1(-(hazard + DEATH) * years)


PEOPLE = simulated(3_000)
NEW = cohort(entry_age=[45.0, 55.0, 57.5], x=[-1.0, 0.0, 1.0], marker=0.5)


class Falling(riskspark.Model):
    name = "falling"
    columns = ("x",)

    def hazards(self, people):
        relative = relative_risk(people.number("x"), people.entry_age)
        return riskspark.Hazards([0, 2, 90], [EARLY, LATE], [DEATH, DEATH], relative=relative, from_entry=True)


@pytest.fixture(scope="module")
def models():
    from_scratch = [
        {"name": "cox", "type": "cox", "risk_intervals": True, **KEYS},
        {"name": "piecewise", "type": "piecewise", "breaks": [0, 2, 40], **KEYS},
        {"name": "on age", "type": "piecewise", "formula": "x + entry_age"},
        {"name": "fine-gray", "type": "fine_gray", **KEYS},
    ]
    fitted = fit(PEOPLE, from_scratch).models
    base = fitted["piecewise"]
    built = [
        {"name": "scaled", "type": "recalibrated", "model": base, "breaks": [0, 4, 40]},
        {
            "name": "updated",
            "type": "updated",
            "model": base,
            "method": "offset",
            "markers": "marker * entry_age",
        },
    ]
    return fitted | fit(PEOPLE, built).models


@pytest.mark.parametrize("name", ["cox", "piecewise", "on age", "scaled", "updated"])
def test_the_risk_from_a_landmark_is_the_risk_from_entry_given_no_event_by_then(models, name):
    from_entry = score(NEW, models[name], horizons=[3, 8]).scores.set_index("horizon")
    by_3, by_8 = (from_entry.loc[horizon].reset_index() for horizon in ("3", "8"))
    event_free = 1 - by_3.absolute_risk - by_3.competing_absolute_risk

    later = score(NEW, models[name], landmarks=3, horizons=5).scores

    assert list(later.absolute_risk) == pytest.approx(
        list((by_8.absolute_risk - by_3.absolute_risk) / event_free)
    )
    assert list(later.cumulative_hazard) == pytest.approx(list(by_8.cumulative_hazard - by_3.cumulative_hazard))


@pytest.mark.parametrize("landmark", [3, "age:60"])
def test_a_users_hazards_from_entry_run_on(landmark):
    scores = score(NEW, Falling(), landmarks=landmark, horizons=5).scores

    assert list(scores.absolute_risk) == pytest.approx(list(true_risk(NEW, 5)))


@pytest.mark.parametrize("landmark", [3, "age:65"])
def test_each_expected_count_at_a_landmark_is_by_the_clock_that_runs_on(landmark):
    people = PEOPLE[PEOPLE.entry_age < 63].assign(potential_follow_up=40.0)
    years = 3 if landmark == 3 else 65 - people.entry_age
    cut = people.assign(
        rr=relative_risk(people.x, people.entry_age),
        entry_age=people.entry_age + years,
        follow_up=people.follow_up - years,
        potential_follow_up=40 - years,
    ).query("follow_up > 1e-8")
    rates = pd.DataFrame({"start_age": [0], "end_age": [130], "hazard": [LATE], "competing_hazard": [DEATH]})
    same_hazards = {"name": "falling", "type": "rates", "rates": rates, "relative_risk": "rr"}
    methods = ["cumulative_hazard", "potential_follow_up", "censoring_weighted"]

    at_landmark = validate(people, Falling(), landmarks=landmark, methods=methods, analyses="calibration")
    by_age = validate(cut, same_hazards, methods=methods, analyses="calibration")

    assert list(at_landmark.calibration.expected) == pytest.approx(
        list(by_age.calibration.expected), nan_ok=True
    )


def test_a_fitted_model_is_calibrated_at_a_landmark_whatever_the_batches(models, engine, set_limits):
    keys = {"landmarks": "age:65", "horizons": 5, "analyses": "calibration"}
    whole = validate(PEOPLE[:1500], models["cox"], engine="local", **keys)
    set_limits(batch_rows=400)
    in_batches = validate(PEOPLE[:1500], models["cox"], engine=engine, **keys)

    ratio = one(oe(whole))
    assert ratio.oe_lower < 1 < ratio.oe_upper
    assert pandas(in_batches.scores).absolute_risk_se.notna().all()
    assert_same_numbers(whole, in_batches, ["calibration", "scores"])


def test_a_horizon_beyond_the_fitted_follow_up_is_counted_from_entry(models):
    results = score(NEW, models["cox"], landmarks=36, horizons=[3, 5])

    assert results.scores.groupby("horizon").absolute_risk.count().to_dict() == {"3": 3, "5": 0}


@pytest.mark.parametrize("kind", ["cox", "fine_gray"])
def test_a_model_that_is_fitted_at_a_landmark_starts_there(kind, tmp_path):
    cut = PEOPLE.assign(entry_age=PEOPLE.entry_age + 3, follow_up=PEOPLE.follow_up - 3).query(
        "follow_up > 1e-8"
    )
    keys = {"horizons": 5, "folds": 2, "analyses": "calibration"}
    on_cut_cohort = fit(cut, {"type": kind, **KEYS}, **keys)
    at_landmark = fit(PEOPLE, {"type": kind, **KEYS}, landmarks=3, **keys)
    saved = at_landmark.models["m@3"].save(tmp_path / "m.json")

    assert list(at_landmark.scores.absolute_risk) == pytest.approx(list(on_cut_cohort.scores.absolute_risk))
    expected = score(NEW.assign(entry_age=NEW.entry_age + 3), on_cut_cohort.models["m"]).scores.absolute_risk
    assert list(score(NEW, saved, landmarks=3).scores.absolute_risk) == pytest.approx(list(expected))


def test_a_recalibration_at_a_landmark_is_of_a_base_whose_clock_runs_on(models):
    results = fit(PEOPLE, {"type": "recalibrated", "model": models["piecewise"]}, landmarks=3)
    factor = np.exp(one(results.coefficients, fit="disease_factor").estimate)
    of_base = score(NEW, models["piecewise"], landmarks=3).scores.cumulative_hazard
    as_of_landmark = NEW.assign(entry_age=NEW.entry_age + 3)

    assert factor == pytest.approx(1, abs=0.03)
    for scored in (
        score(NEW, results.models["m@3"], landmarks=3),
        score(as_of_landmark, results.models["m@3"]),
    ):
        assert list(scored.scores.cumulative_hazard) == pytest.approx(list(factor * of_base))

    from_first_release = json.loads(results.models["m@3"].to_json())
    del from_first_release["development"]
    restarted = score(as_of_landmark, models["piecewise"]).scores.cumulative_hazard
    scores = score(NEW, {"type": "saved", "definition": from_first_release}, landmarks=3).scores
    assert list(scores.cumulative_hazard) == pytest.approx(list(factor * restarted))


def test_rows_as_of_an_age_do_not_tell_a_base_its_years_since_entry(models):
    results = fit(PEOPLE, {"type": "recalibrated", "model": models["piecewise"]}, landmarks="age:60")

    with pytest.raises(RiskSparkError, match="needs the years since entry"):
        score(NEW.assign(entry_age=60), results.models["m@age:60"], max_rejected=0)


def test_fine_and_grays_model_starts_later_only_if_nothing_competes(models):
    with pytest.raises(RiskSparkError, match="cannot tell who is still alive"):
        score(NEW, models["fine-gray"], landmarks=[0, 3])

    model = fit(simulated(2_000, death=1e-9), {"type": "fine_gray", **KEYS}).models["m"]
    by_3, by_8 = (score(NEW, model, horizons=years).scores.absolute_risk for years in (3, 8))
    later = score(NEW, model, landmarks=3, horizons=5).scores.absolute_risk
    assert list(later) == pytest.approx(list((by_8 - by_3) / (1 - by_3)))


def test_a_precomputed_risk_that_was_not_measured_anew_is_rejected_at_a_landmark():
    measurements = pd.DataFrame({"person_id": [1, 2, 2], "time": [3, 0, 4], "r": 0.05})
    model = {"type": "precomputed", "risk": {5: "r"}}

    results = score(cohort(r=[0.2, 0.2]), model, measurements=measurements, landmarks=3)

    assert results.scores.absolute_risk.tolist() == [0.05]
    assert "runs from entry" in reasons(results)["2"]
