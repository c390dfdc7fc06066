"""Chained equations on simulated data, whose true coefficients are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import assert_same_numbers, cohort, curve, estimates, fit, score

import riskspark

FORMULA = "z + flag + C(kind) + C(grade) + dose"
TRUTH = np.array([-1.5, 0.5, 0.7, 0.5, -0.5, 0.4, 0.8, 0.4])
"""The intercept, and then the coefficients of the formula."""


def true_predictors(random, rows):
    """Return a predictor of each kind, and their linear predictor."""
    z = random.normal(size=rows)
    noise = random.logistic(size=(2, rows))
    flag = 1.0 * (0.5 * z + noise[0] > 0.5)
    kind = random.integers(0, 3, rows)
    grade = np.digitize(0.6 * flag + noise[1], [-0.5, 1])
    dose = 0.4 * z + random.normal(size=rows)
    linear = TRUTH @ [np.ones(rows), z, flag, kind == 1, kind == 2, grade == 1, grade == 2, dose]
    predictors = {"z": z, "flag": flag, "kind": np.array(list("abc"))[kind], "grade": grade, "dose": dose}
    return pd.DataFrame(predictors), linear


def with_blanks(random, predictors, is_case):
    """Every predictor but z is missing at random, given z and the outcome."""
    chance = expit(-1.6 + np.where(is_case, 1, -1) * predictors.z.to_numpy())
    incomplete = predictors.copy()
    for name in ("flag", "kind", "grade", "dose"):
        incomplete[name] = predictors[name].mask(random.random(len(predictors)) < chance)
    return incomplete


def incomplete_exams(rows, seed):
    random = np.random.default_rng(seed)
    predictors, linear = true_predictors(random, rows)
    is_case = random.random(rows) < expit(linear)
    exams = cohort(age=np.full(rows, 55), outcome=is_case).drop(columns="entry_age")
    return exams.join(with_blanks(random, predictors, is_case))


def incomplete_cohort(rows, seed):
    random = np.random.default_rng(seed)
    predictors, linear = true_predictors(random, rows)
    censoring = random.uniform(1, 9, rows)
    onset = random.exponential(12 * np.exp(-linear))
    death = random.exponential(40, rows)
    times = np.stack([censoring, onset, death])
    event = times.argmin(axis=0)
    people = cohort(follow_up=times.min(axis=0).round(1) + 0.05, event=event)
    return people.join(with_blanks(random, predictors, event == 1))


def screen(exams, **keys):
    return riskspark.screening(exams, {"formula": FORMULA}, **keys)


def coverage(replicates, imputation):
    """Return the share of the intervals of each coefficient that hold its true value."""
    covered = []
    for seed in range(replicates):
        results = screen(incomplete_exams(1000, seed), imputation=imputation, folds=0, max_rejected=1)
        lower = estimates(results, column="lower")
        upper = estimates(results, column="upper")
        covered.append((lower < TRUTH) & (upper > TRUTH))
    return np.mean(covered, axis=0)


def test_pooled_intervals_cover_where_complete_cases_do_not():
    replicates = 120
    monte_carlo_error = np.sqrt(0.95 * 0.05 / replicates)

    imputed = coverage(replicates, {"sets": 5, "sweeps": 3, "variables": {"grade": "ordinal"}})
    complete_cases = coverage(replicates, False)

    assert (abs(imputed - 0.95) < 3 * monte_carlo_error).all()
    assert abs(imputed.mean() - 0.95) < 0.02
    assert complete_cases[1] < 0.2


def standardised_errors(results):
    return (estimates(results) - TRUTH[1:]) / estimates(results, column="se")


def test_a_cohort_s_fit_is_pooled_too():
    data = incomplete_cohort(12_000, 1)
    model = {"type": "cox", "formula": FORMULA, "competing_formula": 1, "time_scale": "follow_up"}
    woman = cohort(z=[0.0], flag=1, kind="a", grade=1, dose=0)

    pooled = fit(data, model, imputation={"sets": 8})
    complete_cases = fit(data, model, max_rejected=1)

    assert abs(standardised_errors(pooled)).max() < 3
    assert standardised_errors(complete_cases)[0] < -5
    assert pooled.runs.rows_rejected.item() == 0
    assert (estimates(pooled, column="missing_information")[1:] > 0.02).all()
    np.testing.assert_allclose(pooled.models["m"].predictors[0].beta, estimates(pooled), rtol=1e-12)
    her_hazard = score(woman, pooled.models["m"], horizons=4).scores.cumulative_hazard.item()
    assert her_hazard == pytest.approx(4 / 12 * np.exp(-1.5 + 0.7 + 0.4), rel=0.1)


def test_a_sample_drawn_by_outcome_gives_the_same_answer_within_monte_carlo_error():
    exams = incomplete_exams(12_000, 2)

    whole = screen(exams, imputation={"sample": 12_000, "sweeps": 3}, folds=0)
    sampled = screen(exams, imputation={"sample": 8_000, "sweeps": 3}, folds=0)

    errors = estimates(whole, column="se")
    assert any("fitted to 8,000 rows" in note for note in sampled.notes)
    assert sampled.runs.passes.item() > whole.runs.passes.item()
    assert (abs(estimates(sampled) - estimates(whole)) < 0.75 * errors).all()
    np.testing.assert_allclose(estimates(sampled, column="se"), errors, rtol=0.2)


def test_the_seed_matters_but_not_the_order_nor_the_batches_nor_the_missing_codes(set_limits):
    exams = incomplete_exams(1500, 3)
    coded_and_reversed = exams.fillna({"flag": 9, "dose": -99, "kind": "Unknown"})[::-1]
    codes = {"flag": 9, "dose": ["-99.0", 999], "kind": "unknown"}
    keys = {"imputation": {"sets": 3, "sweeps": 2, "sample": 1000}, "intervals": 2, "folds": 2}

    first = screen(exams, **keys)
    set_limits(batch_rows=400)
    rearranged = screen(coded_and_reversed, missing=codes, **keys)
    reseeded = screen(exams, seed=2, **keys)

    assert len(curve(first, "imputation_trace", "dose")) == 3 * 2
    assert_same_numbers(first, rearranged, fitted=True)
    assert (estimates(first) != estimates(reseeded)).all()


def test_perfect_prediction_and_positive_values_survive():
    exams = incomplete_exams(1500, 4)
    exams["dose"] = np.exp(2 * exams.dose)
    exams["twin"] = exams.kind.fillna("a")

    results = riskspark.screening(
        exams, {"formula": "C(kind) + log(dose)"}, imputation={"sets": 3, "auxiliary": "twin"}, folds=0
    )

    assert np.isfinite(estimates(results)).all()
    assert curve(results, "imputation_trace", "kind").y.max() < 0.3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"imputation": {"variables": {"kind": "ordinal"}}}, "list the levels of kind in their order"),
        ({"imputation": {"variables": {"kind": ["a", "b"]}}}, "without c"),
        ({"imputation": {"variables": {"dose": "nominal"}}}, "dose cannot be nominal"),
        ({"imputation": {"variables": {"doze": "continuous"}}}, "Did you mean 'dose'"),
        ({"imputation": {"auxiliary": "empty"}}, "empty has no value at all"),
        ({"missing": {"flg": 9}}, "Did you mean 'flag'"),
    ],
)
def test_a_variable_that_cannot_be_imputed_as_asked_is_refused(keys, message):
    exams = incomplete_exams(300, 5).assign(empty=None)

    with pytest.raises(riskspark.RiskSparkError, match=message):
        screen(exams, **keys)


def mostly_cases(seed, product):
    """x goes with s, which has a strong effect of its own."""
    random = np.random.default_rng(seed)
    s = random.binomial(1, 0.5, 4000)
    x = random.binomial(1, 0.2 + 0.6 * s)
    onset = random.exponential(3 * np.exp(-0.5 * x + 1.5 * s - product * x * s))
    return cohort(x=x, s=s, follow_up=np.minimum(onset, 40).round(2) + 0.01, event=(onset < 40).astype(int))


@pytest.mark.parametrize(("keys", "product"), [({"formula": "x", "strata": "s"}, 0), ({"formula": "x * s"}, 1)])
def test_strata_and_products_with_the_hazard_are_among_the_predictors(keys, product):
    """Without them the estimates would be 0.08 for 0.5, and 0.6 for 1."""
    data = mostly_cases(1, product)
    half_missing = data.assign(x=data.x.where(data.person_id % 2 == 0))
    model = {"type": "cox", "time_scale": "follow_up", **keys}

    imputed = fit(half_missing, model, imputation={"sets": 5})

    gap = estimates(imputed) - estimates(fit(data, model))
    assert (abs(gap) < 2 * estimates(imputed, column="se")).all()
