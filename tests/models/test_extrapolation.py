"""The checks that a fitted model is asked for risks that its data cannot support."""

import json

import numpy as np
import pandas as pd
import pytest
from support import cohort, fit, flat, one, rows, score, validate

import riskspark
from riskspark.fitting.data_summary import BINS_PER_YEAR, _person_years

THIN = "thin_risk_set"
OUTSIDE = "outside_development_range"
COX = {"type": "cox", "formula": "x + bmi"}


def simulated(size=2_000, seed=1):
    random = np.random.default_rng(seed)
    x = random.normal(size=size)
    onset = random.exponential(100 * np.exp(-0.4 * x))
    times = np.stack([np.full(size, 10.0), onset, random.exponential(100, size)])
    return cohort(
        entry_age=random.uniform(40, 70, size),
        follow_up=times.min(axis=0),
        event=times.argmin(axis=0),
        x=x,
        bmi=random.lognormal(3.25, 0.15, size),
    )


def with_three_young(first_event):
    """Three people enter at 30, and one of them leaves early."""
    people = simulated()
    people.loc[:2, ["entry_age", "follow_up", "event"]] = [[30, 0.3, first_event], [30, 15, 0], [30, 15, 0]]
    return people


def message(results, check):
    return one(results.warnings, check=check, model="m").message


@pytest.fixture(scope="module")
def model():
    return fit(simulated(), COX).models["m"]


def test_person_years_by_bin_are_those_of_brute_force():
    start, length = np.random.default_rng(2).uniform(0, 3, (2, 50))

    years = _person_years(start, start + length)

    edges = np.arange(len(years) + 1) / BINS_PER_YEAR
    expected = np.diff(np.clip(edges, start[:, None], (start + length)[:, None])).sum(axis=0)
    assert years == pytest.approx(expected, abs=1e-12)


def test_a_sound_cohort_fires_neither_check(model):
    assert fit(simulated(), COX, horizons=[1, 5], folds=3, analyses="calibration").warnings.empty
    assert score(simulated(seed=2), model, horizons=5).warnings.empty


@pytest.mark.parametrize("keys", [COX, COX | {"type": "piecewise", "breaks": [30, 31, 45, 60, 80]}])
def test_a_risk_that_leans_on_one_case_among_three_is_warned_of(keys):
    results = fit(with_three_young(1), keys, horizons=3)

    assert "For 3 of the scored people, the risk leans on events" in message(results, THIN)
    assert "the ages 30 to" in message(results, THIN)
    assert results.scores.absolute_risk[:3].min() > 0.1


def test_a_death_among_very_few_is_warned_of_if_it_changes_the_risk():
    people = with_three_young(2).drop(index=2)
    fitted = fit(people, COX | {"competing_formula": "1"}).models["m"]
    young = cohort(entry_age=[30.0], x=0.0, bmi=25.0)

    assert "leans on events" in message(score(young, fitted, horizons=30), THIN)
    assert "leans on events" not in message(score(young, fitted, horizons=3), THIN)


def test_a_thin_tail_of_follow_up_is_warned_of_only_at_a_horizon_that_reaches_it():
    people = simulated()
    people.loc[:1, ["follow_up", "event"]] = [[11, 1], [12, 0]]
    fitted = fit(people, {"type": "fine_gray", "formula": "x"}).models["m"]

    assert score(people, fitted, horizons=10).warnings.empty
    assert "10 to 12 years of follow-up" in message(score(people, fitted, horizons=[5, 12]), THIN)


def test_ages_with_almost_no_follow_up_are_warned_of_through_a_saved_recalibration(tmp_path):
    base = fit(with_three_young(0), COX).models["m"]
    saved = fit(simulated(), {"type": "recalibrated", "model": base}).models["m"].save(tmp_path / "m.json")
    young = simulated(200).assign(entry_age=32.0)

    assert "For 200 of the scored people, much of the horizon" in message(score(young, saved), THIN)
    assert score(simulated(200), saved).warnings.empty


def test_a_recalibration_has_thin_bands_of_its_own():
    keys = {"type": "recalibrated", "model": flat(), "breaks": [30, 40, 80]}
    fitted = fit(with_three_young(1).drop(index=2).assign(follow_up=lambda p: p.follow_up.clip(upper=5)), keys)

    assert "the ages 30 to 40" in message(score(cohort(entry_age=[32.0]), fitted.models["m"]), THIN)


@pytest.mark.parametrize("factor", [2.2, 0.1])
def test_a_column_in_another_unit_is_warned_of_in_every_job(model, factor):
    people = simulated(500, seed=2).assign(bmi=lambda people: factor * people.bmi)
    update = {"type": "updated", "model": model, "method": "offset", "markers": "z"}

    for results in (
        score(people, model),
        validate(people, model, analyses="calibration"),
        riskspark.plan(people, model, scenarios={"lower": {"x": 0}}),
        fit(people.assign(z=np.arange(500) % 2), update, horizons=5),
    ):
        assert "bmi is far outside" in message(results, OUTSIDE)
        assert " x is" not in message(results, OUTSIDE)


def test_a_scenario_that_leaves_the_range_is_warned_of(model):
    results = riskspark.plan(simulated(300), model, scenarios={"thin": {"bmi": 5}})

    assert "For 300 of the scored people, bmi is moved by a scenario" in message(results, OUTSIDE)


def test_a_few_wild_values_neither_fire_the_check_nor_widen_the_range():
    people = simulated()
    people.loc[:2, "bmi"] = 999
    results = fit(people, COX, horizons=5)

    assert rows(results.warnings, check=OUTSIDE).empty
    assert "For 1 of" in message(score(people[:1], results.models["m"]), OUTSIDE)


def test_the_entry_age_has_a_range_if_it_is_in_a_formula():
    fitted = fit(simulated(), {"type": "cox", "time_scale": "follow_up", "formula": "entry_age"}).models["m"]

    assert "entry_age is far outside" in message(score(cohort(entry_age=[85.0]), fitted), OUTSIDE)
    assert score(cohort(entry_age=[70.0]), fitted, landmarks=9, horizons=0.5).warnings.empty


def test_both_checks_work_where_predictors_are_imputed():
    people = with_three_young(1)
    people.loc[::7, "bmi"] = np.nan

    assert "For 3 of" in message(fit(people, COX, horizons=3, imputation={"sets": 2}), THIN)


def test_no_bound_and_no_count_gives_away_a_few_people():
    people = simulated().assign(start=0.0, stop=lambda people: people.follow_up).drop(columns="follow_up")
    people.loc[:9, ["bmi", "stop", "event"]] = [123.4, 1.0, 0]
    later_rows = [people[:10].assign(start=year, stop=year + 1.0) for year in (1.0, 2.0)]
    fitted = fit(pd.concat([people, *later_rows]), COX, start_stop=True, min_cell_count=11).models["m"]

    bounds = json.loads(fitted.to_json())["development"]["ranges"]["bmi"]
    assert bounds["high"] < 50
    assert not {bounds["low"], bounds["high"]} & set(people.bmi)
    heavy = people[:3].drop(columns=["start", "stop"]).assign(follow_up=1.0)
    results = validate(heavy, fitted, min_cell_count=11, analyses="calibration")
    assert "For fewer than 11 of" in message(results, OUTSIDE)


def test_a_model_without_the_facts_is_silent():
    document = json.loads(fit(with_three_young(1), COX).models["m"].to_json())
    del document["development"]

    results = score(with_three_young(1).assign(bmi=99), {"type": "saved", "definition": document}, horizons=3)

    assert results.warnings.empty


def test_the_facts_and_the_warnings_are_the_same_on_any_engine_and_batches(engine, set_limits):
    whole = fit(with_three_young(1), COX, horizons=3, engine="local")
    set_limits(batch_rows=300)
    in_batches = fit(with_three_young(1), COX, horizons=3, engine=engine)

    assert in_batches.models["m"].development.ranges == whole.models["m"].development.ranges
    assert message(in_batches, THIN) == message(whole, THIN)


def test_a_mild_distortion_needs_a_share_of_the_people_and_a_gross_one_does_not():
    people = simulated().assign(x=0.0, bmi=25.0)
    people.loc[:7, ["entry_age", "follow_up", "event"]] = [[30, 0.3, 1], *[[30, 15, 0]] * 7]

    results = fit(people, {"type": "cox", "formula": "1"}, horizons=2)

    assert results.scores.absolute_risk[:8].to_numpy() == pytest.approx(1 / 8, abs=0.01)
    assert results.warnings.empty
    young = score(people[:200], results.models["m"], horizons=2)
    assert "For 8 of the scored people, the risk leans on events" in message(young, THIN)
