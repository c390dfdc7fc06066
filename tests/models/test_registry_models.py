"""Relative risks with a registry's rates, and recalibration: against iCARE, and formulas written out."""

from pathlib import Path
from typing import NamedTuple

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
EXIT_AGE = (DATA.entry_age + DATA.follow_up).round(6)
RATES = pd.DataFrame(
    {"start_age": [30, 60], "end_age": [60, 100], "hazard": [0.004, 0.01], "competing_hazard": 0.02}
)
ICARE_COLUMNS = {"person_id": "id", "entry_age": "age_interval_start", "exit_age": "age_interval_end"}


def years_between(low, high):
    return EXIT_AGE.clip(low, high) - DATA.entry_age.clip(low, high)


def hazard_at(model, age, **columns):
    scores = score(cohort(entry_age=[age], **columns), model, horizons=0.25, max_rejected=0).scores
    return scores.cumulative_hazard.item() / 0.25


def fitted_model(data, keys):
    return fit(data, keys).models["m"]


class Bpc3(NamedTuple):
    """The BPC3 model of iCARE, and the results of a fit job on iCARE's grid of women."""

    inputs: Path
    expected: Path
    entry: dict
    results: riskspark.Results


@pytest.fixture(scope="module")
def bpc3(shared, tmp_path_factory):
    inputs = shared / "reference" / "icare" / "bpc3"
    expected = shared / "reference" / "icare" / "expected"
    entry = {
        "name": "bpc3",
        "type": "relative_risks",
        "formula": (inputs / "breast_cancer_covariate_model_formula.txt").read_text(),
        "coefficients": str(inputs / "log_odds_ratios_tidy.csv"),
        "rates": str(inputs / "age_specific_breast_cancer_incidence_rates.csv"),
        "competing_rates": str(inputs / "age_specific_all_cause_mortality_rates.csv"),
        "reference": str(inputs / "reference_covariate_data.csv"),
    }
    source = {"path": str(expected / "bpc3_grid.csv"), "columns": ICARE_COLUMNS}
    job = tmp_path_factory.mktemp("icare") / "job.yaml"
    job.write_text(yaml.safe_dump({"job": "fit", "input": source, "models": [entry], "horizons": ["exit"]}))
    return Bpc3(inputs, expected, entry, riskspark.run(job, output=job.parent / "out", engine="local"))


def icare_baseline(bpc3):
    return rows(pd.read_csv(bpc3.expected / "baseline_hazards.csv"), model="bpc3")


def test_the_baseline_equals_icares(bpc3):
    icare = icare_baseline(bpc3)

    baseline = curve(bpc3.results, "baseline_hazard", cause="disease")

    np.testing.assert_array_equal(baseline.x, icare.age)
    np.testing.assert_allclose(baseline.y, icare.baseline_hazard, rtol=1e-6)


def test_risks_equal_icares_sum_with_depletion_within_each_year_put_in(bpc3):
    grid = pd.read_csv(bpc3.expected / "bpc3_grid.csv", dtype={"id": str})
    ages = np.arange(85)
    mortality = pd.read_csv(bpc3.inputs / "age_specific_all_cause_mortality_rates.csv").rate[:85].to_numpy()
    start = grid.age_interval_start.to_numpy()[:, None]
    end = grid.age_interval_end.to_numpy()[:, None]
    at_risk = (start <= ages) & (ages < end)
    disease = at_risk * np.outer(np.exp(grid.linear_predictors), icare_baseline(bpc3).baseline_hazard[:85])
    both_causes = disease + at_risk * mortality
    icare_terms = disease * np.exp(both_causes - both_causes.cumsum(axis=1))
    depletion = -np.expm1(-both_causes) / np.where(at_risk, both_causes, 1)

    risk = bpc3.results.scores.set_index("person_id").absolute_risk[grid.id].to_numpy()

    np.testing.assert_allclose(icare_terms.sum(axis=1), grid.risk_estimates, rtol=1e-6)
    np.testing.assert_allclose(risk, (icare_terms * depletion).sum(axis=1), rtol=1e-6)


def test_icare_with_missing_factors_and_its_own_coefficient_file(bpc3):
    grid = pd.read_csv(bpc3.expected / "bpc3_grid_missing_covariates.csv", dtype=str)
    entry = bpc3.entry | {"coefficients": bpc3.inputs / "breast_cancer_model_log_odds_ratios.json"}
    keys = {"columns": ICARE_COLUMNS, "horizons": "exit", "max_rejected": 0}

    direct = score(grid, entry, **keys).scores.absolute_risk
    saved = score(grid, bpc3.results.models["bpc3"], **keys).scores.absolute_risk

    np.testing.assert_allclose(direct, saved, rtol=1e-12)
    # iCARE gives a person her bin's mean, where we keep her own answers; and it has no depletion in a year.
    ratio = direct / grid.risk_estimates.astype(float)
    assert abs(np.median(ratio) - 1) < 0.01
    assert np.quantile(abs(ratio - 1), 0.9) < 0.03


def test_a_missing_factor_gives_the_mean_risk_of_those_like_her():
    reference = {
        "a": [0, 0, 1, 1, 1] * 40,
        "b": ["no", "some", "no", "some", "much"] * 40,
        "weight": [1, 2, 3, 4, 5] * 40,
    }
    model = {
        "type": "relative_risks",
        "formula": "a * b + a:I(attained_age >= 55)",
        "coefficients": {
            "a": 0.9,
            "b[some]": 0.5,
            "b[much]": 1.5,
            "a:b[some]": 0.1,
            "b[much]:a": -0.3,
            "a:I(attained_age >= 55)": 0.2,
        },
        "rates": RATES,
        "reference": pd.DataFrame(reference),
    }
    women = cohort(
        entry_age=50.5, a=[1, 1, 1, 0, 0, 1, 0, None], b=["no", "some", "much", "no", "some", None, "NA", None]
    )

    results = score(women, model, horizons=19.5)

    risk = results.scores.absolute_risk.to_numpy()
    mean_with_a = np.average(risk[:3], weights=[3, 4, 5])
    mean_without_a = np.average(risk[3:5], weights=[1, 2])
    mean_of_all = np.average(risk[:5], weights=[3, 4, 5, 1, 2])
    # The tolerance allows for the mixed hazard being constant within each year.
    np.testing.assert_allclose(risk[5:], [mean_with_a, mean_without_a, mean_of_all], rtol=2e-5)
    assert any("averaged missing risk factors" in note and "3 of" in note for note in results.notes)


def one_minus_attributable_risk(source, low, high):
    relative = np.exp(0.5 * DATA.x)
    if source == "cases":
        cases = (DATA.event == 1) & EXIT_AGE.between(low, high, "right")
        return np.mean(1 / relative[cases])
    weights = years_between(low, high) if source == "cohort" else DATA.entry_age.between(low, high, "left")
    return 1 / np.average(relative, weights=weights)


@pytest.mark.parametrize("source", ["cases", "cohort", "population"])
def test_the_baseline_is_the_rate_times_one_minus_the_attributable_risk(source):
    model = {"type": "relative_risks", "formula": "x", "coefficients": {"x": 0.5}, "rates": RATES}
    under_55 = one_minus_attributable_risk(source, 0, 55)
    from_55 = one_minus_attributable_risk(source, 55, 130)

    results = fit(DATA, model | {"attributable_risk": source, "attributable_risk_ages": 55})

    shares = np.exp(estimates(results, "one_minus_attributable_risk"))
    np.testing.assert_allclose(shares, [under_55, from_55], rtol=1e-12)
    hazards = [hazard_at(results.models["m"], age, x=[2.0]) for age in (54, 57, 61)]
    baseline = np.array([0.004 * under_55, 0.004 * from_55, 0.01 * from_55])
    np.testing.assert_allclose(hazards, np.e * baseline, rtol=1e-12)


def test_fitted_relative_risks_reproduce_the_composite_rate_of_each_stratum():
    rates = pd.DataFrame({"sex": ["m", "f"], "start_age": 0, "end_age": 120, "hazard": [0.02, 0.005]})
    model = fitted_model(DATA, {"type": "cox", "formula": "x + site", "rates": rates, "by": "sex"})

    by_sex = oe(validate(DATA, model, group_by="sex", analyses="calibration"), "sex")

    np.testing.assert_allclose(by_sex.expected / by_sex.person_years, [0.005, 0.02], rtol=1e-10)


def test_the_recalibrated_gail_model_is_that_of_pastor_barriuso():
    women = riskspark.simulate_cohort(6000).assign(race="white", atypical_hyperplasia="unknown")
    exit_age = (women.entry_age + women.follow_up).round(6)
    lowest_risk = {"biopsies": 0, "age_menarche": 14, "age_first_birth": 18, "affected_relatives": 0}
    cases = women.assign(entry_age=exit_age - 1e-4)[women.event == 1]
    at_diagnosis = score(cases, "bcrat", horizons=1e-5).scores.cumulative_hazard
    at_lowest_risk = score(cases.assign(**lowest_risk), "bcrat", horizons=1e-5).scores.cumulative_hazard
    unattributed_share = np.mean(at_lowest_risk / at_diagnosis)
    person_years = (exit_age.clip(60, 90) - women.entry_age.clip(60, 90)).sum()
    incidence = ((women.event == 1) & (exit_age > 60)).sum() / person_years
    mortality = ((women.event == 2) & (exit_age > 60)).sum() / person_years
    keys = {"type": "recalibrated", "model": "bcrat", "method": "attributable_risk", "breaks": [40, 60, 90]}

    model = fitted_model(women, keys)

    scores = score(women[:1].assign(entry_age=70, **lowest_risk), model, horizons=1).scores.iloc[0]
    assert scores.cumulative_hazard == pytest.approx(incidence * unattributed_share, rel=1e-7)
    assert scores.competing_cumulative_hazard == pytest.approx(mortality, rel=1e-7)


def test_scaled_hazards_expect_what_was_observed():
    model = fitted_model(DATA, {"type": "recalibrated", "model": FIXTURE_MODEL, "breaks": [40, 57, 71, 85]})

    results = validate(DATA, model, horizons=1, age_bands=[57, 71], analyses="calibration")

    for cause in ("disease", "competing"):
        np.testing.assert_allclose(oe(results, "age_band", cause).oe, [1, 1, 1], rtol=1e-10)


@pytest.mark.parametrize(
    "method", [{"method": "scale"}, {"method": "attributable_risk", "attributable_risk_ages": 60}]
)
def test_a_model_that_is_recalibrated_to_local_rates_expects_them(method):
    keys = {"type": "recalibrated", "model": FIXTURE_MODEL, "rates": RATES, "attributable_risk": "cohort"}
    model = fitted_model(DATA, keys | method)

    results = validate(DATA, model, horizons=1, age_bands=[60], analyses="calibration")

    for cause, rates in (("disease", [0.004, 0.01]), ("competing", [0.02, 0.02])):
        by_age = oe(results, "age_band", cause)
        np.testing.assert_allclose(by_age.expected / by_age.person_years, rates, rtol=1e-10)


def test_local_rates_need_no_outcomes():
    people = cohort(entry_age=[45.0, 50.0, 70.0], x=[0, 1, 1])
    base = flat(coefficients={"x": np.log(3)})
    keys = {"type": "recalibrated", "model": base, "rates": RATES, "attributable_risk": "population"}

    model = fitted_model(people, keys)

    np.testing.assert_allclose(hazard_at(model, 40, x=[0]), 0.002, rtol=1e-12)
    np.testing.assert_allclose(hazard_at(model, 80, x=[1]), 0.01, rtol=1e-12)


def test_risks_are_recalibrated_by_the_intercept_and_slope_of_a_validation():
    keys = {"horizons": [3, 5], "analyses": "horizon_calibration"}
    before = validate(DATA, FIXTURE_MODEL, **keys)

    results = fit(DATA, {"type": "recalibrated", "model": FIXTURE_MODEL, "method": "logistic"}, horizons=[3, 5])

    after = validate(DATA, results.models["m"], **keys)
    for horizon in ("3", "5"):
        for parameter, ideal in (("intercept", 0), ("slope", 1)):
            term = f"{parameter}[{horizon}]"
            validated = metric(before, f"logistic_{parameter}", horizon=horizon)
            for column in ("estimate", "se"):
                fitted = estimates(results, "logistic", column, term=term)[0]
                assert fitted == pytest.approx(validated[column], rel=1e-9)
            revalidated = metric(after, f"logistic_{parameter}", horizon=horizon)
            assert revalidated.estimate == pytest.approx(ideal, abs=1e-7)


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
def test_wrong_keys_of_published_relative_risks_are_refused(keys, message):
    model = {"type": "relative_risks", "formula": "x", "coefficients": {"x": 1}, "rates": RATES}

    with pytest.raises(riskspark.RiskSparkError, match=message):
        fit(DATA, model | keys)
