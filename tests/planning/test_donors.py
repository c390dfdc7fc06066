"""Scenarios for people whose missing risk factors come from a reference population. All are simulated."""

import numpy as np
import pandas as pd
import pytest
from planning.examples import has_note, plan, value
from support import cohort, fit, rows

RATES = pd.DataFrame({"start_age": [50], "end_age": [51], "hazard": [0.001]})


def reference(size=2000):
    """Drinkers smoke more, and have more children."""
    random = np.random.default_rng(0)
    drinks = random.binomial(1, 0.5, size)
    return pd.DataFrame(
        {
            "drinks": drinks,
            "smokes": random.binomial(3, 0.1 + 0.6 * drinks),
            "parity": random.binomial(2, 0.2 + 0.5 * drinks),
        }
    )


REFERENCE = reference()
DRINKERS = REFERENCE[REFERENCE.drinks == 1]


def model(of_drinks, formula="drinks + smokes", **coefficients):
    coefficients = {"drinks": of_drinks, **(coefficients or {"smokes": 0.5})}
    return {
        "name": "m",
        "type": "relative_risks",
        "formula": formula,
        "coefficients": coefficients,
        "rates": RATES,
        "reference": REFERENCE,
    }


def a_drinker():
    return cohort(drinks=[1], smokes=np.nan, parity=np.nan)


def risk_ratio(results):
    return value(results, "mean_scenario_risk") / value(results, "mean_risk")


@pytest.mark.parametrize("of_drinks", [1e-6, 0.3, -0.3])
def test_a_scenario_changes_her_risk_by_the_effect_of_the_factor_that_it_changes(of_drinks):
    results = plan(a_drinker(), model(of_drinks), scenarios={"dry": {"drinks": 0}}, horizons=1)

    assert np.log(risk_ratio(results)) == pytest.approx(-of_drinks, rel=0.005)


@pytest.mark.parametrize(
    ("change", "new_smokes"),
    [(0, 0), ({"at_most": 1}, DRINKERS.smokes.clip(upper=1)), ({"times": 0.5}, DRINKERS.smokes / 2)],
)
def test_a_scenario_that_changes_the_missing_factor_changes_her_donors_answers(change, new_smokes):
    results = plan(a_drinker(), model(0.3), scenarios={"s": {"smokes": change, "drinks": 0}}, horizons=1)

    def mean_risk(drinks, smokes):
        baseline = 0.001 / np.exp(0.3 * REFERENCE.drinks + 0.5 * REFERENCE.smokes).mean()
        return np.mean(-np.expm1(-baseline * np.exp(0.3 * drinks + 0.5 * smokes)))

    assert value(results, "mean_risk") == pytest.approx(mean_risk(1, DRINKERS.smokes))
    assert value(results, "mean_scenario_risk") == pytest.approx(mean_risk(0, new_smokes))
    assert not has_note(results, "as it was")


def test_filling_in_one_missing_factor_leaves_the_donors_of_another():
    both = model(0.3, "drinks + smokes + parity", smokes=1e-6, parity=0.5)

    results = plan(a_drinker(), both, scenarios={"s": {"smokes": 0}}, horizons=1)

    assert risk_ratio(results) == pytest.approx(1, abs=1e-5)


def test_a_missing_category_is_changed_too_and_a_level_that_the_model_lacks_is_rejected():
    by_parity = model(0.3, "drinks + C(parity)", **{"parity[1]": 0.2, "parity[2]": 0.9})
    women = cohort(drinks=[1, 1], parity=[np.nan, 0])

    capped = plan(women.head(1), by_parity, scenarios={"s": {"parity": {"at_most": 1}}}, horizons=1)
    raised = plan(women, by_parity, scenarios={"s": {"parity": {"add": 1}}}, horizons=1)

    relative = np.exp([0, 0.2, 0.9])
    expected = relative[DRINKERS.parity.clip(upper=1)].mean() / relative[DRINKERS.parity].mean()
    assert risk_ratio(capped) == pytest.approx(expected, rel=0.001)
    assert raised.rejected.reason.str.startswith("under the scenario s").tolist() == [True]


def test_a_model_that_builds_on_another_keeps_the_donors_too(engine):
    random = np.random.default_rng(1)
    study = cohort(**REFERENCE, z=random.normal(size=2000), follow_up=1, event=random.binomial(1, 0.1, 2000))
    updated = fit(study, {"type": "updated", "model": model(1e-6), "markers": "z"}).models["m"]
    women = a_drinker().assign(z=0.0)

    results = plan(women, updated, scenarios={"dry": {"drinks": 0}}, horizons=1, engine=engine)

    assert risk_ratio(results) == pytest.approx(1, abs=1e-5)


def test_a_model_that_was_fitted_with_imputation_imputes_nothing_in_a_plan():
    random = np.random.default_rng(2)
    study = cohort(**REFERENCE.head(400), follow_up=1, event=random.binomial(1, 0.2, 400))
    study["smokes"] = study.smokes.mask(study.person_id % 5 == 0)
    keys = {"type": "piecewise", "formula": "drinks + smokes", "breaks": [50, 51]}
    pooled = fit(study, keys, imputation={"sets": 2}).models["m"]

    results = plan(study, pooled, scenarios={"dry": {"drinks": 0}}, horizons=1)

    assert len(rows(results.rejected, column="smokes")) == 80
