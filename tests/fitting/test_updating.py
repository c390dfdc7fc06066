"""Updating a model with new markers, against R, the book's equations and a simulated truth."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from support import FIXTURES, cohort, estimates, fit, flat, metric, rows, score

from riskspark import RiskSparkError

OLD = flat(0.002, 0.01, coefficients={"x": 0.7})


def update(data, method, markers="z", old=OLD, job=None, **keys):
    return fit(
        data, {"type": "updated", "model": old, "markers": markers, "method": method, **keys}, **job or {}
    )


def log_factor(model, data):
    """The log of the model's hazard over that of the old model, for each person."""
    unweighted = data.drop(columns="weight", errors="ignore")
    new_hazard = score(unweighted, model).scores.cumulative_hazard
    old_hazard = score(unweighted, OLD).scores.cumulative_hazard
    return np.log(new_hazard / old_hazard).to_numpy()


def people(size, seed, dependence):
    """The log hazard ratio is 0.5 for z; and for x, 0.7 once z is left out."""
    random = np.random.default_rng(seed)
    x = random.binomial(1, 0.4, size)
    z = dependence * x + random.normal(size=size)
    grade = random.choice(3, size, p=[0.5, 0.3, 0.2])
    by_grade = np.array([1, 1.5, 2.5]) / 1.45
    truth = 0.5 * (z - dependence * x) - 0.125 + np.log(by_grade[grade])
    onset = random.exponential(1 / (0.002 * np.exp(0.7 * x + truth)))
    times = np.stack([random.uniform(4, 8, size), onset, random.exponential(100, size)])
    return cohort(x=x, z=z, grade=grade, follow_up=times.min(axis=0), event=times.argmin(axis=0), truth=truth)


@pytest.fixture(scope="module")
def studies():
    """A cohort, and a case-control study drawn from it, for each dependence of the marker on x."""
    by_design = {}
    for dependence in (0, 1):
        everyone = people(150_000, 1, dependence)
        sample = everyone[(everyone.event == 1) | (everyone.person_id % 20 == 0)]
        by_design["cohort", dependence] = everyone
        by_design["case_control", dependence] = sample.assign(event=(sample.event == 1).astype(int))
    return by_design


@pytest.mark.parametrize("design", ["cohort", "case_control"])
@pytest.mark.parametrize(
    ("method", "dependence"),
    [("offset", 0), ("independent", 0), ("shrinkage", 0), ("joint", 1), ("separate", 1)],
)
def test_each_method_recovers_the_true_factor_where_its_assumption_holds(studies, method, dependence, design):
    keys = {"given": "x"} if dependence else {}
    women = studies["cohort", dependence].head(3000)

    model = update(studies[design, dependence], method, "z + C(grade)", design=design, **keys).models["m"]

    fitted = log_factor(model, women)
    root_mean_square_error = np.sqrt(np.mean((fitted - women.truth) ** 2))
    # With 2,400 cases, each fitted coefficient adds about 0.02 of noise.
    assert root_mean_square_error < 0.1 * women.truth.std() + 0.03 * dependence
    old_relative_risk = np.exp(0.7 * women.x)
    assert np.exp(fitted) @ old_relative_risk == pytest.approx(
        np.exp(women.truth) @ old_relative_risk, rel=0.04
    )


def test_shrinkage_undoes_some_of_the_double_counting(studies):
    fit_by = partial(update, studies["case_control", 1], design="case_control")
    naive_ratio = json.loads(fit_by("independent").models["m"].to_json())["ratios"][0]
    (mean_of_non_cases,), (mean_of_cases,) = naive_ratio["coefficients"]
    naive_slope = (mean_of_cases - mean_of_non_cases) / naive_ratio["sd"][0] ** 2

    power = rows(fit_by("shrinkage").coefficients, fit="shrinkage").iloc[0]

    assert power.upper < 0.85
    assert power.estimate * naive_slope == pytest.approx(estimates(fit_by("offset"))[0], rel=1e-7)


@pytest.fixture(scope="module")
def small():
    return pd.read_csv(FIXTURES / "markers.csv")


@pytest.mark.parametrize("budget", [512, 0])
@pytest.mark.parametrize(
    ("run", "hidden_columns", "method", "keys"),
    [
        ("poisson", ["weight"], "offset", {"given": "x"}),
        ("weighted", [], "offset", {}),
        ("logistic", ["weight", "follow_up"], "offset", {"design": "case_control"}),
        ("joint", ["weight", "follow_up"], "joint", {"given": "x", "design": "case_control"}),
        ("separate", ["weight", "follow_up"], "separate", {"given": "x", "design": "case_control"}),
        ("joint_in_cohort", ["weight"], "joint", {"given": "x"}),
        ("separate_in_cohort", ["weight"], "separate", {"given": "x"}),
    ],
)
def test_the_regressions_are_those_of_r(small, run, hidden_columns, method, keys, budget):
    answers = rows(pd.read_csv(FIXTURES / "updating.csv"), fit=run)

    results = update(
        small.drop(columns=hidden_columns), method, "z + b", job={"driver_budget_mb": budget}, **keys
    )

    np.testing.assert_allclose(results.coefficients.estimate, answers.estimate, rtol=1e-6)
    np.testing.assert_allclose(results.coefficients.se, answers.se, rtol=1e-6)


def log_density(results, group, data):
    """The log density of z given x, and of b given both, from the coefficients of one group."""
    estimate = results.coefficients.set_index("term").estimate

    def coefficient(marker, term):
        return estimate[f"{marker} ({group}): {term}"]

    mean_of_z = coefficient("z", "intercept") + coefficient("z", "x") * data.x
    logit_of_b = coefficient("b", "intercept") + coefficient("b", "x") * data.x + coefficient("b", "z") * data.z
    of_z = stats.norm.logpdf(data.z, mean_of_z, coefficient("z", "sd"))
    return of_z + stats.bernoulli.logpmf(data.b, expit(logit_of_b))


def test_the_factor_is_the_likelihood_ratio_of_8_19_8_20_and_8_24(small, tmp_path):
    data = small.drop(columns="weight")

    results = update(data, "separate", "z + b", given="x")

    saved = results.models["m"].save(tmp_path / "m.json")
    log_ratio = log_density(results, "cases", data) - log_density(results, "non-cases", data)
    old_hazard = np.exp(0.7 * data.x) * data.follow_up
    log_level = np.log(np.average(np.exp(log_ratio), weights=old_hazard))
    np.testing.assert_allclose(log_factor(saved, data), log_ratio - log_level, atol=1e-10)
    assert score(data.head(1).assign(b=2), saved).rejected.column.tolist() == ["b"]


def test_an_update_keeps_the_cases_that_the_model_expects_and_improves_it_in_cross_validation(small, engine):
    data = small.drop(columns="weight")
    old = OLD | {"name": "old"}
    new = {"name": "new", "type": "updated", "model": old, "markers": "z + b"}

    results = fit(data, [old, new], folds=3, analyses=["discrimination", "comparison"], engine=engine)

    def expected_cases(model):
        return score(data, model, horizons="exit").scores.cumulative_hazard.sum()

    assert metric(results, "auc_difference").lower > 0
    assert expected_cases(results.models["new"]) == pytest.approx(expected_cases(old), rel=1e-10)


@pytest.mark.parametrize(
    ("method", "keys", "message"),
    [
        ("joint", {}, "needs `given`"),
        ("independent", {"markers": "x"}, "no new marker"),
        ("independent", {"markers": "z * b"}, "without products"),
        ("offset", {"markers": "z + I(2 * z)"}, r"I\(2 \* z\) is constant, or is a combination"),
        ("offset", {"old": {"type": "precomputed", "risk": {5: "b"}}}, "risks but no hazards"),
        ("offset", {"design": "case_control", "job": {"horizons": 5}}, "cannot go with horizons"),
    ],
)
def test_a_wrong_update_says_what_to_write(small, method, keys, message):
    with pytest.raises(RiskSparkError, match=message):
        update(small, method, **keys)
