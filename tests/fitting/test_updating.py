"""Updating a model with new markers, against R, the book's equations and a simulated truth."""

import json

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


def log_factor(model, data, old=OLD):
    new, before = (
        score(data.drop(columns="weight", errors="ignore"), it).scores.cumulative_hazard for it in (model, old)
    )
    return np.log(new / before).to_numpy()


def people(size, seed, dependence):
    """The log hazard ratio is 0.5 for z; and for x, 0.7 once z is left out."""
    random = np.random.default_rng(seed)
    x = random.binomial(1, 0.4, size)
    z, grade = dependence * x + random.normal(size=size), random.choice(3, size, p=[0.5, 0.3, 0.2])
    by_grade = np.array([1, 1.5, 2.5]) / 1.45
    truth = 0.5 * (z - dependence * x) - 0.125 + np.log(by_grade[grade])
    onset = random.exponential(1 / (0.002 * np.exp(0.7 * x + truth)))
    times = np.stack([random.uniform(4, 8, size), onset, random.exponential(100, size)])
    return cohort(x=x, z=z, grade=grade, follow_up=times.min(axis=0), event=times.argmin(axis=0), truth=truth)


@pytest.fixture(scope="module")
def studies():
    """By whether the marker depends on x: a cohort, and a case-control study drawn from it."""
    whole = {dependence: people(150_000, 1, dependence) for dependence in (0, 1)}
    return {
        key: (it, it[(it.event == 1) | (it.person_id % 20 == 0)].assign(event=lambda d: d.event == 1))
        for key, it in whole.items()
    }


@pytest.mark.parametrize("design", ["cohort", "case_control"])
@pytest.mark.parametrize(
    ("method", "dependence"),
    [("offset", 0), ("independent", 0), ("shrinkage", 0), ("joint", 1), ("separate", 1)],
)
def test_each_method_recovers_the_true_factor_where_its_assumption_holds(studies, method, dependence, design):
    data = studies[dependence][design == "case_control"].astype({"event": int})
    given = {"given": "x"} if dependence else {}
    model = update(data, method, "z + C(grade)", design=design, **given).models["m"]
    some = studies[dependence][0].head(3000)
    found = log_factor(model, some)
    # With 2,400 cases, each fitted coefficient adds about 0.02 of noise.
    assert np.sqrt(np.mean((found - some.truth) ** 2)) < 0.1 * some.truth.std() + 0.03 * dependence
    assert np.exp(found) @ np.exp(0.7 * some.x) == pytest.approx(
        np.exp(some.truth + 0.7 * some.x).sum(), rel=0.04
    )


def test_shrinkage_undoes_some_of_the_double_counting(studies):
    data = studies[1][0]
    power = rows(update(data, "shrinkage").coefficients, fit="shrinkage").iloc[0]
    naive = json.loads(update(data, "independent").models["m"].to_json())["ratios"][0]
    slope = (naive["coefficients"][1][0] - naive["coefficients"][0][0]) / naive["sd"][0] ** 2
    assert power.upper < 0.85
    assert power.estimate * slope == pytest.approx(estimates(update(data, "offset"))[0], rel=1e-7)


@pytest.fixture(scope="module")
def small():
    return pd.read_csv(FIXTURES / "markers.csv")


@pytest.mark.parametrize("budget", [512, 0])
def test_the_regressions_are_those_of_r(small, budget):
    answers, job = pd.read_csv(FIXTURES / "updating.csv"), {"driver_budget_mb": budget}
    plain, sample = small.drop(columns="weight"), small.drop(columns=["weight", "follow_up"])
    found = {
        "poisson": update(plain, "offset", "z + b", given="x", job=job),
        "weighted": update(small, "offset", "z + b", job=job),
        "logistic": update(sample, "offset", "z + b", design="case_control", job=job),
        "joint": update(plain, "joint", "z + b", given="x", job=job),
        "separate": update(plain, "separate", "z + b", given="x", job=job),
    }
    for name, results in found.items():
        for column in ("estimate", "se"):
            np.testing.assert_allclose(
                results.coefficients[column], rows(answers, fit=name)[column], rtol=1e-6, err_msg=name
            )


def test_the_factor_is_the_likelihood_ratio_of_8_19_8_20_and_8_24(small, tmp_path):
    data = small.drop(columns="weight")
    results = update(data, "separate", "z + b", given="x")
    c, logs = results.coefficients.set_index("term").estimate, []
    for group in ("non-cases", "cases"):
        z, b = (f"{name} ({group}): " for name in "zb")
        chance = expit(c[b + "intercept"] + c[b + "x"] * data.x + c[b + "z"] * data.z)
        logs.append(
            stats.norm.logpdf(data.z, c[z + "intercept"] + c[z + "x"] * data.x, c[z + "sd"])
            + stats.bernoulli.logpmf(data.b, chance)
        )
    saved = results.models["m"].save(tmp_path / "m.json")
    np.testing.assert_allclose(log_factor(saved, data), logs[1] - logs[0], atol=1e-10)
    assert score(data.head(1).assign(b=2), saved).rejected.column.tolist() == ["b"]


def test_an_update_keeps_the_cases_that_the_model_expects_and_improves_it_in_cross_validation(small, engine):
    data, old = small.drop(columns="weight"), OLD | {"name": "old"}
    new = {"name": "new", "type": "updated", "model": old, "markers": "z + b"}
    results = fit(data, [old, new], folds=3, analyses=["discrimination", "comparison"], engine=engine)
    assert metric(results, "auc_difference").lower > 0
    expected = [
        score(data, it, horizons="exit").scores.cumulative_hazard.sum() for it in (old, results.models["new"])
    ]
    assert expected[0] == pytest.approx(expected[1], rel=1e-10)


@pytest.mark.parametrize(
    ("method", "keys", "message"),
    [
        ("joint", {}, "needs `given`"),
        ("independent", {"markers": "x"}, "no new marker"),
        ("independent", {"markers": "z * b"}, "without products"),
        ("offset", {"markers": "z + I(2 * z)"}, r"I\(2 \* z\) is constant, or is a combination"),
        ("offset", {"old": {"type": "precomputed", "risk": {5: "b"}}}, "risks but no hazards"),
        ("offset", {"design": "case_control", "job": {"folds": 3}}, "A case-control study is no cohort"),
    ],
)
def test_a_wrong_update_says_what_to_write(small, method, keys, message):
    with pytest.raises(RiskSparkError, match=message):
        update(small, method, **keys)
