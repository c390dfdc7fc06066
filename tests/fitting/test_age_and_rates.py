"""Relative risks that are joined to rates by age must neither count age twice, nor ignore it."""

import json

import numpy as np
import pandas as pd
import pytest
from support import cohort, fit, flat, one, rows, score

from riskspark import RiskSparkError

CHECK = "attributable_risk_varies_with_age"
BASELINE = 0.01
RELATIVE_RISK = 3.0
AGES = np.arange(40.0, 81.0)


def prevalence(age, rises):
    return 0.1 + 0.015 * (age - 40) if rises else 0.4 + 0 * age


def registry(rises):
    mean_relative_risk = 1 + (RELATIVE_RISK - 1) * prevalence(AGES[:-1] + 0.5, rises)
    return pd.DataFrame({"start_age": AGES[:-1], "end_age": AGES[1:], "hazard": BASELINE * mean_relative_risk})


def people(rises, size=30_000, times_the_rates=4):
    """A simulated cohort that is followed for a year, so that the prevalence at each age is as at entry."""
    random = np.random.default_rng(4)
    age = random.uniform(40, 79, size)
    x = (random.random(size) < prevalence(age, rises)).astype(int)
    onset = random.exponential(1 / (times_the_rates * BASELINE * RELATIVE_RISK**x))
    return cohort(entry_age=age, x=x, follow_up=np.ceil(365 * onset.clip(max=1)) / 365, event=1 * (onset < 1))


def published(rises, **keys):
    coefficients = {"x": np.log(RELATIVE_RISK)}
    return {
        "type": "relative_risks",
        "formula": "x",
        "coefficients": coefficients,
        "rates": registry(rises),
        **keys,
    }


def joined(kind, rises):
    base = flat(coefficients={"x": np.log(RELATIVE_RISK)})
    return {
        "cohort": published(rises),
        "cases": published(rises, attributable_risk="cases"),
        "population": published(rises, attributable_risk="population"),
        "reference": published(rises, reference=people(rises, 5_000)[["entry_age", "x"]]),
        "cox": {"type": "cox", "formula": "x", "rates": registry(rises)},
        "case_control": {"type": "case_control", "formula": "x", "rates": registry(rises)},
        "recalibrated": {"type": "recalibrated", "model": base, "method": "attributable_risk"},
    }[kind]


@pytest.mark.parametrize(
    "kind", ["cohort", "cases", "population", "reference", "cox", "case_control", "recalibrated"]
)
def test_one_attributable_risk_is_warned_of_only_if_prevalence_rises_with_age(kind):
    warning = one(fit(people(True), joined(kind, True)).warnings, check=CHECK)

    assert warning.model == "m"
    assert "attributable_risk_ages: [50, 60, 70]" in warning.message
    assert rows(fit(people(False), joined(kind, False)).warnings, check=CHECK).empty


def test_the_bands_that_the_warning_names_mend_the_risks_and_silence_it(tmp_path):
    unexposed = cohort(entry_age=[44.0, 74.0], x=0)
    population = people(True, times_the_rates=1)
    one_band = fit(population, published(True)).models["m"].save(tmp_path / "m.json")
    by_decade = fit(population, published(True, attributable_risk_ages=[50, 60, 70]))

    wrong = score(unexposed, one_band, horizons=2)
    right = score(unexposed, by_decade.models["m"], horizons=2)

    # The mean relative risk is 1.35 at age 45, 2.25 at 75, and 1.77 over all of the person-years.
    assert list(wrong.scores.cumulative_hazard / (2 * BASELINE)) == pytest.approx(
        [1.35 / 1.77, 2.25 / 1.77], abs=0.02
    )
    assert list(right.scores.cumulative_hazard / (2 * BASELINE)) == pytest.approx([1, 1], abs=0.02)
    assert list(wrong.warnings["check"]) == [CHECK]
    assert by_decade.warnings.empty
    assert right.warnings.empty


@pytest.mark.parametrize("formula", ["x + entry_age", "x + x:entry_age", "x + offset(0.03 * entry_age)"])
def test_published_relative_risks_may_not_have_the_entry_age(formula):
    with pytest.raises(RiskSparkError, match="rates hold the effect of age"):
        fit(people(False, 100), published(False, formula=formula))
    with pytest.raises(RiskSparkError, match="rates hold the effect of age"):
        score(people(False, 100), published(False, formula=formula, reference=people(False, 100)))


def test_a_new_baseline_is_refused_for_relative_risks_that_have_the_entry_age():
    base = fit(people(False, 2_000), {"type": "piecewise", "formula": "x + entry_age"}).models["m"]

    with pytest.raises(RiskSparkError, match="rates hold the effect of age"):
        fit(people(False, 2_000), {"type": "recalibrated", "model": base, "method": "attributable_risk"})


def test_a_table_of_rates_by_age_with_a_coefficient_for_age_is_warned_of():
    by_age = {"type": "rates", "rates": registry(True), "coefficients": {"entry_age": 0.01}}

    assert list(score(cohort(x=[0]), by_age).warnings["check"]) == ["age_counted_twice"]
    assert score(cohort(x=[0]), flat(coefficients={"entry_age": 0.01})).warnings.empty


def test_a_saved_model_of_the_first_release_that_counts_age_twice_is_warned_of():
    keys = published(False, formula="x + zz", coefficients={"x": 1, "zz": 0.01})
    model = fit(people(False, 200).assign(zz=50), keys).models["m"]
    document = json.loads(model.to_json().replace("zz", "entry_age"))
    del document["development"]

    results = score(cohort(x=[0]), {"type": "saved", "definition": document})

    assert list(results.warnings["check"]) == ["age_counted_twice"]


def with_age(kind, column):
    """Return each model that joins relative risks to rates, with a column beside x."""
    formula = f"x + {column}"
    if kind == "relative_risks":
        return published(True, formula=formula, coefficients={"x": 1, column: 0.01})
    if kind == "recalibrated":
        data = people(False, 2_000).eval(f"{column} = entry_age")
        base = fit(data, {"type": "piecewise", "formula": formula}).models["m"]
        return {"type": "recalibrated", "model": base, "method": "attributable_risk"}
    return {"type": kind, "formula": formula, "rates": registry(True)}


ON_RATES = ["relative_risks", "cox", "piecewise", "case_control", "recalibrated"]


@pytest.mark.parametrize("kind", ON_RATES)
def test_the_entry_age_is_refused_under_the_inputs_own_name(kind):
    data = people(False, 100).rename(columns={"entry_age": "age"})

    with pytest.raises(RiskSparkError, match="rates hold the effect of age, and age is the entry age"):
        fit(data, with_age(kind, "age"), columns={"entry_age": "age"})


@pytest.mark.parametrize("kind", ON_RATES)
def test_a_copy_of_the_entry_age_is_warned_of(kind):
    data = people(False, 2_000).eval("z = entry_age // 1")

    assert "have z, which" in one(fit(data, with_age(kind, "z")).warnings, check="age_counted_twice").message


@pytest.mark.parametrize(
    ("z", "term", "fires"),
    [
        ("(entry_age - 60) / 10", "z", True),
        ("2000 - entry_age", "spline(z)", True),
        ("entry_age // 10", "C(z)", True),
        ("entry_age // 60", "z", False),
        ("entry_age + 15 * noise", "z", False),
        ("noise > 0", "C(z)", False),
    ],
)
def test_only_a_column_that_follows_age_closely_is_warned_of(z, term, fires, set_limits):
    set_limits(batch_rows=700)
    data = people(False, 2_000).assign(noise=np.random.default_rng(1).normal(size=2_000)).eval(f"z = {z}")

    results = fit(
        data, {"type": "piecewise", "breaks": [40, 80], "formula": f"x + {term}", "rates": registry(True)}
    )

    assert ("age_counted_twice" in set(results.warnings["check"])) == fires


def test_age_under_another_name_is_warned_of_where_a_model_only_scores():
    data = people(False, 200).eval("z = entry_age")
    by_age = {"type": "rates", "rates": registry(True), "coefficients": {"z": 0.01}}
    by_reference = with_age("relative_risks", "z") | {"reference": data[["x", "z"]]}

    for model in (by_age, by_reference):
        copied = score(data, model, horizons=1)
        mapped = score(data[:1].drop(columns="entry_age"), model, horizons=1, columns={"entry_age": "z"})
        assert list(copied.warnings["check"]) == list(mapped.warnings["check"]) == ["age_counted_twice"]
    assert score(data, flat(coefficients={"z": 0.01})).warnings.empty
