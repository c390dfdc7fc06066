"""Relative risks with a registry's rates, and recalibration: against iCARE, and formulas written out."""

import numpy as np
import pandas as pd
import pytest
import yaml
from support import (
    FIXTURE_MODEL,
    cohort,
    curve,
    estimates,
    fit,
    fixture_cohort,
    flat,
    metric,
    oe,
    rows,
    score,
    validate,
)

import riskspark

DATA = fixture_cohort()
EXIT = (DATA.entry_age + DATA.follow_up).round(6)
RATES = pd.DataFrame(
    {"start_age": [30, 60], "end_age": [60, 100], "hazard": [0.004, 0.01], "competing_hazard": 0.02}
)


def years(low, high):
    return EXIT.clip(low, high) - DATA.entry_age.clip(low, high)


def hazard(model, age, **columns):
    found = score(cohort(entry_age=[age], **columns), model, horizons=0.25, max_rejected=0).scores
    return found.cumulative_hazard.item() / 0.25


@pytest.fixture(scope="module")
def bpc3(shared, tmp_path_factory):
    folder, job = shared / "reference" / "icare", tmp_path_factory.mktemp("icare") / "job.yaml"
    model = {
        "name": "bpc3",
        "type": "relative_risks",
        "formula": (folder / "bpc3" / "breast_cancer_covariate_model_formula.txt").read_text(),
        "coefficients": str(folder / "bpc3" / "log_odds_ratios_tidy.csv"),
        "rates": str(folder / "bpc3" / "age_specific_breast_cancer_incidence_rates.csv"),
        "competing_rates": str(folder / "bpc3" / "age_specific_all_cause_mortality_rates.csv"),
        "reference": str(folder / "bpc3" / "reference_covariate_data.csv"),
    }
    columns = {"person_id": "id", "entry_age": "age_interval_start", "exit_age": "age_interval_end"}
    source = {"path": str(folder / "expected" / "bpc3_grid.csv"), "columns": columns}
    job.write_text(yaml.safe_dump({"job": "fit", "input": source, "models": [model], "horizons": ["exit"]}))
    return folder, model, columns, riskspark.run(job, output=job.parent / "out", engine="local")


def test_icare_baseline_and_risks(bpc3):
    folder, _, _, results = bpc3
    wanted = rows(pd.read_csv(folder / "expected" / "baseline_hazards.csv"), model="bpc3")
    found = curve(results, "baseline_hazard", cause="disease")
    np.testing.assert_array_equal(found.x, wanted.age)
    np.testing.assert_allclose(found.y, wanted.baseline_hazard, rtol=1e-6)

    grid = pd.read_csv(folder / "expected" / "bpc3_grid.csv", dtype={"id": str})
    risk = results.scores.set_index("person_id").absolute_risk[grid.id].to_numpy()
    # iCARE has no depletion within a year. Putting that into its own sum gives ours.
    ages, deaths = (
        np.arange(85),
        pd.read_csv(folder / "bpc3" / "age_specific_all_cause_mortality_rates.csv").rate[:85],
    )
    inside = (grid.age_interval_start.to_numpy()[:, None] <= ages) & (
        ages < grid.age_interval_end.to_numpy()[:, None]
    )
    own = inside * np.outer(np.exp(grid.linear_predictors), wanted.baseline_hazard[:85])
    total = own + inside * deaths.to_numpy()
    theirs = own * np.exp(total - total.cumsum(axis=1))
    np.testing.assert_allclose(theirs.sum(axis=1), grid.risk_estimates, rtol=1e-6)
    np.testing.assert_allclose(
        risk, (theirs * -np.expm1(-total) / np.where(inside, total, 1)).sum(axis=1), rtol=1e-6
    )


def test_icare_with_missing_factors_and_its_own_coefficient_file(bpc3):
    folder, model, columns, results = bpc3
    grid = pd.read_csv(folder / "expected" / "bpc3_grid_missing_covariates.csv", dtype=str)
    model = model | {"coefficients": folder / "bpc3" / "breast_cancer_model_log_odds_ratios.json"}
    direct, saved = (
        score(grid, it, columns=columns, horizons="exit", max_rejected=0).scores
        for it in (model, results.models["bpc3"])
    )
    np.testing.assert_allclose(direct.absolute_risk, saved.absolute_risk, rtol=1e-12)
    ratio = direct.absolute_risk / grid.risk_estimates.astype(float)
    # iCARE gives a person her bin's mean, where we keep her own answers; and it has no depletion in a year.
    assert abs(np.median(ratio) - 1) < 0.01 and np.quantile(abs(ratio - 1), 0.9) < 0.03


def test_a_missing_factor_gives_the_mean_risk_of_those_like_her():
    reference = pd.DataFrame(
        {
            "a": [0, 0, 1, 1, 1] * 40,
            "b": ["no", "some", "no", "some", "much"] * 40,
            "weight": [1, 2, 3, 4, 5] * 40,
        }
    )
    coefficients = {
        "a": 0.9,
        "b[some]": 0.5,
        "b[much]": 1.5,
        "a:b[some]": 0.1,
        "b[much]:a": -0.3,
        "a:I(attained_age >= 55)": 0.2,
    }
    model = {
        "type": "relative_risks",
        "formula": "a * b + a:I(attained_age >= 55)",
        "coefficients": coefficients,
    }
    women = cohort(
        entry_age=50.5, a=[1, 1, 1, 0, 0, 1, 0, None], b=["no", "some", "much", "no", "some", None, "NA", None]
    )
    results = score(women, model | {"rates": RATES, "reference": reference}, horizons=19.5)
    risk = results.scores.absolute_risk.to_numpy()
    wanted = [
        np.average(risk[at], weights=w)
        for at, w in ((np.s_[:3], [3, 4, 5]), (np.s_[3:5], [1, 2]), (np.s_[:5], [3, 4, 5, 1, 2]))
    ]
    np.testing.assert_allclose(risk[5:], wanted, rtol=2e-5)  # the mixed hazard is constant within each year
    assert any("averaged missing risk factors" in note and "3 of" in note for note in results.notes)


@pytest.mark.parametrize("source", ["cases", "cohort", "population"])
def test_attributable_risk(source):
    model = {"type": "relative_risks", "formula": "x", "coefficients": {"x": 0.5}, "rates": RATES}
    results = fit(DATA, model | {"attributable_risk": source, "attributable_risk_ages": 55})
    relative, wanted = np.exp(0.5 * DATA.x), []
    for low, high in ((0, 55), (55, 130)):
        weights = years(low, high) if source == "cohort" else DATA.entry_age.between(low, high, "left")
        cases = (DATA.event == 1) & EXIT.between(low, high, "right")
        wanted.append(
            np.mean(1 / relative[cases]) if source == "cases" else 1 / np.average(relative, weights=weights)
        )
    np.testing.assert_allclose(np.exp(estimates(results, "one_minus_attributable_risk")), wanted, rtol=1e-12)
    found = [hazard(results.models["m"], age, x=[2.0]) for age in (54, 57, 61)]
    np.testing.assert_allclose(
        found, np.e * np.array([0.004 * wanted[0], 0.004 * wanted[1], 0.01 * wanted[1]]), rtol=1e-12
    )


def test_fitted_relative_risks_reproduce_each_stratum_s_composite_rate():
    rates = pd.DataFrame({"sex": ["m", "f"], "start_age": 0, "end_age": 120, "hazard": [0.02, 0.005]})
    made = fit(DATA, {"type": "cox", "formula": "x + site", "rates": rates, "by": "sex"}).models["m"]
    found = oe(validate(DATA, made, group_by="sex", analyses="calibration"), "sex")
    np.testing.assert_allclose(found.expected / found.person_years, [0.005, 0.02], rtol=1e-10)


def test_recalibrated_gail_is_pastor_barriuso_s():
    women = riskspark.simulate_cohort(6000).assign(race="white", atypical_hyperplasia="unknown")
    made = fit(
        women, {"type": "recalibrated", "model": "bcrat", "method": "attributable_risk", "breaks": [40, 60, 90]}
    ).models["m"]
    exit, case = (women.entry_age + women.follow_up).round(6), women.event == 1
    lowest = {"biopsies": 0, "age_menarche": 14, "age_first_birth": 18, "affected_relatives": 0}
    at_diagnosis = women[case].assign(entry_age=exit[case] - 1e-4)
    own, least = (
        score(it, "bcrat", horizons=1e-5).scores.cumulative_hazard
        for it in (at_diagnosis, at_diagnosis.assign(**lowest))
    )
    person_years = (exit.clip(60, 90) - women.entry_age.clip(60, 90)).sum()
    found = score(women[:1].assign(entry_age=70, **lowest), made, horizons=1).scores.iloc[0]
    rates = [((women.event == event) & (exit > 60)).sum() / person_years for event in (1, 2)]
    assert found.cumulative_hazard == pytest.approx(rates[0] * np.mean(least / own), rel=1e-7)
    assert found.competing_cumulative_hazard == pytest.approx(rates[1], rel=1e-7)


def test_scaled_hazards_expect_what_was_observed():
    made = fit(DATA, {"type": "recalibrated", "model": FIXTURE_MODEL, "breaks": [40, 57, 71, 85]}).models["m"]
    results = validate(DATA, made, horizons=1, age_bands=[57, 71], analyses="calibration")
    for cause in ("disease", "competing"):
        np.testing.assert_allclose(oe(results, "age_band", cause).oe, [1, 1, 1], rtol=1e-10)


@pytest.mark.parametrize("method", ["scale", "attributable_risk"])
def test_recalibration_to_local_rates(method):
    model = {
        "type": "recalibrated",
        "model": FIXTURE_MODEL,
        "method": method,
        "rates": RATES,
        "attributable_risk": "cohort",
    }
    made = fit(DATA, model | ({} if method == "scale" else {"attributable_risk_ages": 60})).models["m"]
    results = validate(DATA, made, horizons=1, age_bands=[60], analyses="calibration")
    for cause, rates in (("disease", [0.004, 0.01]), ("competing", [0.02, 0.02])):
        found = oe(results, "age_band", cause)
        np.testing.assert_allclose(found.expected / found.person_years, rates, rtol=1e-10)


def test_local_rates_need_no_outcomes():
    people, base = cohort(entry_age=[45.0, 50.0, 70.0], x=[0, 1, 1]), flat(coefficients={"x": np.log(3)})
    made = fit(
        people, {"type": "recalibrated", "model": base, "rates": RATES, "attributable_risk": "population"}
    ).models["m"]
    np.testing.assert_allclose([hazard(made, 40, x=[0]), hazard(made, 80, x=[1])], [0.002, 0.01], rtol=1e-12)


def test_risks_recalibrated_by_intercept_and_slope():
    results = fit(DATA, {"type": "recalibrated", "model": FIXTURE_MODEL, "method": "logistic"}, horizons=[3, 5])
    before, after = (
        validate(DATA, it, horizons=[3, 5], analyses="horizon_calibration")
        for it in (FIXTURE_MODEL, results.models["m"])
    )
    for horizon in "35":
        for term, ideal in (("intercept", 0), ("slope", 1)):
            wanted = metric(before, f"logistic_{term}", horizon=horizon)
            found = [
                estimates(results, "logistic", name, term=f"{term}[{horizon}]")[0]
                for name in ("estimate", "se")
            ]
            assert found == pytest.approx([wanted.estimate, wanted.se], rel=1e-9)
            assert metric(after, f"logistic_{term}", horizon=horizon).estimate == pytest.approx(ideal, abs=1e-7)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"coefficients": {"x": 1, "bmi": 2}}, "the formula has no term 'bmi'"),
        ({"formula": "x + bmi"}, "give one for bmi"),
        (
            {"formula": "x + site", "coefficients": {"x": 1, "site[B]": 1}},
            "one must have no coefficient, not A, C",
        ),
        ({"covariance": [[1, 0]]}, "symmetric, 1 by 1"),
        ({"attributable_risk_ages": [10, 20]}, "no people at the ages <10, 10 to <20"),
        ({"reference": DATA[["bmi"]]}, "has no column 'x'"),
        ({"reference": pd.DataFrame({"x": [1, None]})}, "row 2: x is None; missing"),
        ({"attributable_risk": "reference"}, "give `reference`"),
    ],
)
def test_faults(keys, message):
    with pytest.raises(riskspark.RiskSparkError, match=message):
        fit(DATA, {"type": "relative_risks", "formula": "x", "coefficients": {"x": 1}, "rates": RATES} | keys)
