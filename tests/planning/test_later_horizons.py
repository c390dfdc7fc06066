"""Someone who has no risk at a later horizon keeps her others, and is left out of the results at that one."""

import numpy as np
import pandas as pd
import pytest
from planning.examples import (
    EVERY_QUESTION,
    LIFESTYLE,
    LIFESTYLE_TO_85,
    has_note,
    model_with_covariance,
    plan,
    population,
    risk_of,
    value,
)
from support import cohort, flat, pandas, reasons, rows

PEOPLE = population(200).assign(entry_age=np.tile([50, 55, 60, 70], 50))
YOUNGER = PEOPLE[PEOPLE.entry_age < 70]


def at_horizon(table, horizon):
    """The rows at a horizon, without the deciles, which are those of everyone who has the first horizon."""
    table = rows(pandas(table), horizon=str(horizon)).drop(columns="run_id")
    return table[table.grouping != "decile"].reset_index(drop=True)


def assert_same_at(horizon, left, right):
    for name in ("metrics", "curves"):
        tables = [at_horizon(getattr(results, name), horizon) for results in (left, right)]
        pd.testing.assert_frame_equal(*tables, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("later", [20, "age:65"], ids=["beyond the model's ages", "already reached"])
def test_each_horizon_has_the_results_of_the_people_who_have_a_risk_there(later, engine, set_limits):
    of_everyone = plan(PEOPLE, LIFESTYLE_TO_85, horizons=5, **EVERY_QUESTION)
    of_the_younger = plan(YOUNGER, LIFESTYLE_TO_85, horizons=[5, later], **EVERY_QUESTION)
    set_limits(batch_rows=20)  # With the rows in order of age, some batches have nobody at the later horizon.

    results = plan(
        PEOPLE.sort_values("entry_age"), LIFESTYLE_TO_85, horizons=[5, later], engine=engine, **EVERY_QUESTION
    )

    assert reasons(results) == {}
    assert_same_at(5, results, of_everyone)
    assert_same_at(later, results, of_the_younger)
    assert has_note(results, f"at the horizon {later} leaves out the people who lack a risk there: 50 of")


def test_her_scores_are_blank_at_that_horizon_alone():
    results = plan(PEOPLE, LIFESTYLE_TO_85, horizons=[5, 20], **EVERY_QUESTION)

    her_scores = rows(results.scores, person_id="4")
    numbers = ["absolute_risk", "risk_reduction", "net_benefit", "benefit_threshold"]
    assert rows(her_scores, horizon="5").absolute_risk.notna().tolist() == [True] * 3
    assert rows(her_scores, horizon="20")[numbers].isna().all(axis=None)


def test_the_deciles_are_those_of_everyone_at_the_first_horizon():
    people = PEOPLE.drop(columns="weight")
    top_decile = people.loc[risk_of(people.alcohol, people.bmi, 5).nlargest(20).index].query("entry_age < 70")

    results = plan(people, LIFESTYLE_TO_85, horizons=[5, 20], scenarios={"s": {"alcohol": 0}})

    where = {"grouping": "decile", "group": "10", "horizon": "20"}
    assert value(results, "people", **where) == len(top_decile)
    expected = risk_of(top_decile.alcohol, top_decile.bmi, 20).mean()
    assert value(results, "mean_risk", **where) == pytest.approx(expected)


def test_the_models_intervals_are_those_of_the_people_who_have_a_risk():
    people = cohort(x=np.linspace(-2, 2, 40), entry_age=[50, 95] * 20)
    model = model_with_covariance()
    keys = {"scenarios": {"s": {"x": {"at_most": 0}}}, "horizons": [5, 20]}

    results = plan(people, model, **keys)

    assert reasons(results) == {}
    assert_same_at(20, results, plan(people.query("entry_age == 50"), model, **keys))


def test_someone_beyond_the_ages_of_another_outcomes_model_is_left_out_too():
    stroke = {"model": flat(0.003, end=85), "relative_risk": 1.6}
    treatments = {"t": {"relative_risk": 0.5, "outcomes": {"stroke": stroke}}}
    keys = EVERY_QUESTION | {"treatments": treatments, "horizons": [5, 20]}

    results = plan(PEOPLE, LIFESTYLE, **keys)

    assert reasons(results) == {}
    assert_same_at(20, results, plan(YOUNGER, LIFESTYLE, **keys))


def test_someone_whom_a_scenario_moves_to_rates_that_end_sooner_is_left_out_too():
    rates = pd.DataFrame({"site": ["a", "b"], "start_age": 0, "end_age": [100, 85], "hazard": [0.01, 0.005]})
    model = {"name": "by_site", "type": "rates", "rates": rates, "by": ["site"]}
    keys = {"scenarios": {"move": {"site": "b"}}, "horizons": [5, 20]}

    results = plan(PEOPLE, model, **keys)

    assert reasons(results) == {}
    assert_same_at(20, results, plan(YOUNGER, model, **keys))


def test_the_first_horizon_is_still_required():
    results = plan(PEOPLE, LIFESTYLE_TO_85, horizons=[20, 5], **EVERY_QUESTION)

    assert len(reasons(results)) == 50
    assert "the horizon 20 ends beyond" in reasons(results)["4"]


def test_a_horizon_at_which_nobody_has_a_risk_has_no_means(tmp_path):
    page = tmp_path / "plan.html"

    results = plan(PEOPLE, LIFESTYLE_TO_85, horizons=[5, 40], report=page, **EVERY_QUESTION)

    assert value(results, "people", scenario="lean", horizon="40") == 0
    assert np.isnan(value(results, "mean_risk", horizon="40"))
    assert has_note(results, "gives nobody any risk at the horizon 40")
    assert "over 40 years" in page.read_text()


def test_a_later_horizon_is_hidden_if_it_would_reveal_the_few_who_are_left_out():
    people = population(200).assign(entry_age=[70] * 3 + [50] * 197)

    results = plan(people, LIFESTYLE_TO_85, horizons=[5, 20], min_cell_count=5, **EVERY_QUESTION)

    assert value(results, "people", scenario="lean", horizon="5") > 0
    assert np.isnan(value(results, "people", scenario="lean", horizon="20"))
    assert np.isnan(value(results, "trial_eligible", threshold=0, horizon="20"))
    assert has_note(results, "lack a risk there: fewer than 5")
