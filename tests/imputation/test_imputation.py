"""Chained equations and Rubin's rules: against R, which fixtures/make_imputation.R ran, and by simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import (
    FIXTURES,
    assert_same_numbers,
    cohort,
    curve,
    estimates,
    fit,
    fixture_cohort,
    metric,
    oe,
    rows,
    score,
)

import riskspark
from riskspark.fitting.fitter import Estimates
from riskspark.fitting.tables import regression_results
from riskspark.kernels import chained
from riskspark.statistics.pooling import Pooled

R = pd.read_csv(FIXTURES / "imputation.csv")


def answer(run, name):
    return rows(R, run=run, name=name).value.to_numpy()


def test_pooling_equals_mice_on_the_same_fits():
    each = answer("pool", "estimates").reshape(6, 8), answer("pool", "covariances").reshape(6, 8, 8)
    unpooled = Estimates("disease", list("abcdefgh"), each[0][0], each[1][0], 100, {"site": list(range(2, 8))})
    found = regression_results(unpooled.pooled(Pooled.of(*each, answer("pool", "dfcom")[0]))).rows
    table = pd.DataFrame(found["coefficients"]).assign(
        t=lambda it: it.se**2, fmi=lambda it: it.missing_information
    )
    for name in ("estimate", "t", "df", "fmi", "p_value", "lower"):
        np.testing.assert_allclose(table[name], answer("pool", name), rtol=1e-9, atol=1e-15)
    test = found["metrics"][-1]
    assert [test["estimate"] / test["df"], test["p_value"]] == pytest.approx(answer("pool", "d1"), rel=1e-9)


@pytest.mark.parametrize("run", ["polr", "multinom"])
def test_the_regressions_likelihoods_are_r_s(run):
    data, ordinal = fixture_cohort(), run == "polr"
    band = np.digitize(data.x + data.bmi / 10, [1.8, 2.6, 3.5])
    table = np.column_stack([np.ones(len(data)), data.bmi, data.sex == "m", band]).astype(float)
    coding, theta = chained.Coding(np.arange(4), np.zeros(4, bool), 4), answer(run, "estimate")
    if ordinal:
        sums, theta, used = (
            chained.ordinal_sums,
            np.array([[0, *theta[:2], 0, *theta[2:]]]).T.copy(),
            [1, 2, 4, 5, 6],
        )
    else:
        sums, theta, used = (
            chained.nominal_sums,
            np.vstack([theta.reshape(3, 3).T, np.zeros(3)]),
            np.arange(9).reshape(3, 3).T.ravel(),
        )
    theta = np.ascontiguousarray(theta)
    found, nothing = (
        sums(table, np.arange(n), np.ones(len(data)), 3, coding, theta, True) for n in (len(data), 0)
    )
    value, score, information = (a - b for a, b in zip(found, nothing, strict=True))
    covariance = np.linalg.inv(information[np.ix_(used, used)])
    assert value == pytest.approx(answer(run, "log_likelihood")[0], rel=1e-10)
    assert score.ravel()[used] @ covariance @ score.ravel()[used] < 1e-7
    # R's Hessian is numerical.
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), answer(run, "se"), rtol=1e-3)


def test_real_exams_agree_with_mice_within_monte_carlo_error(shared):
    results = riskspark.screening(
        shared / "reference" / "cohorts" / "bcsc_digital_mammography.csv.gz",
        {"formula": "age + C(density_c) + famhx_c + hrt_c + biophx_c + bmi_c"},
        columns={"person_id": "ptid", "age": "age_c", "outcome": "cancer_c"},
        missing={"famhx_c": 9, "hrt_c": 9, "biophx_c": 9, "bmi_c": -99},
        engine="local",
    )
    assert (
        metric(results, "missing", term="bmi_c").estimate == 23_209
        and results.runs.rows_scored.item() == 40_000
    )
    between, total = answer("bcsc", "b"), answer("bcsc", "t")
    assert (
        abs(estimates(results) - answer("bcsc", "estimate")) < 3.5 * np.sqrt(between * (1 / 20 + 1 / 40))
    ).all()
    assert (
        abs(estimates(results, column="se") ** 2 - total)
        < 3.5 * between * np.sqrt(2 / 19 + 2 / 39) + 0.002 * total
    ).all()
    aucs = answer("bcsc", "auc")
    assert abs(metric(results, "auc").estimate - aucs.mean()) < 3.5 * aucs.std() * np.sqrt(1 / 20 + 1 / 40)
    assert (
        0 < metric(results, "auc_optimism").estimate < 0.05
        and oe(results, method="cross_validated").observed.item() == 259
    )
    assert results.scores.empty and not len(rows(results.coefficients, fit="competing"))


TRUTH = np.array([-1.5, 0.5, 0.7, 0.5, -0.5, 0.4, 0.8, 0.4])
FORMULA = "z + flag + C(kind) + C(grade) + dose"


def incomplete(rows, seed, survival=False):
    """Each kind of variable is missing at random, given z and the outcome."""
    random = np.random.default_rng(seed)
    z, noise = random.normal(size=rows), random.logistic(size=(2, rows))
    flag, kind = 1.0 * (0.5 * z + noise[0] > 0.5), random.integers(0, 3, rows)
    grade, dose = np.digitize(0.6 * flag + noise[1], [-0.5, 1]), 0.4 * z + random.normal(size=rows)
    linear = TRUTH @ [np.ones(rows), z, flag, kind == 1, kind == 2, grade == 1, grade == 2, dose]
    if survival:
        times = np.stack([random.uniform(1, 9, rows), *random.exponential([12 * np.exp(-linear), 40 + 0 * z])])
        outcome, data = (
            times.argmin(axis=0) == 1,
            cohort(follow_up=times.min(axis=0).round(1) + 0.05, event=times.argmin(axis=0)),
        )
    else:
        outcome = random.random(rows) < expit(linear)
        data = cohort(age=np.full(rows, 55), outcome=outcome).drop(columns="entry_age")
    lost = random.random((4, rows)) < expit(-1.6 + np.where(outcome, 1, -1) * z)
    own = {"flag": flag, "kind": np.array(list("abc"))[kind], "grade": grade, "dose": dose}
    return data.assign(
        z=z, **{name: pd.Series(each).mask(gone) for (name, each), gone in zip(own.items(), lost, strict=True)}
    )


def covered(results, truth):
    return (estimates(results, column="lower") < truth) & (truth < estimates(results, column="upper"))


def test_pooled_intervals_cover_where_complete_cases_do_not():
    replicates, settings = 120, {"sets": 5, "sweeps": 3, "variables": {"grade": "ordinal"}}
    found = np.mean(
        [
            [
                covered(
                    riskspark.screening(
                        incomplete(1000, seed), {"formula": FORMULA}, imputation=it, folds=0, max_rejected=1
                    ),
                    TRUTH,
                )
                for it in (settings, False)
            ]
            for seed in range(replicates)
        ],
        axis=0,
    )
    assert (abs(found[0] - 0.95) < 3 * np.sqrt(0.95 * 0.05 / replicates)).all() and abs(
        found[0].mean() - 0.95
    ) < 0.02
    assert found[1][1] < 0.2


def test_a_cohort_s_fit_is_pooled_too():
    data, model = (
        incomplete(12_000, 1, survival=True),
        {"type": "cox", "formula": FORMULA, "competing_formula": 1, "time_scale": "follow_up"},
    )
    pooled, complete = fit(data, model, imputation={"sets": 8}), fit(data, model, max_rejected=1)
    z = [(estimates(it) - TRUTH[1:]) / estimates(it, column="se") for it in (pooled, complete)]
    assert abs(z[0]).max() < 3 and z[1][0] < -5 and pooled.runs.rows_rejected.item() == 0
    assert (estimates(pooled, column="missing_information")[1:] > 0.02).all()
    np.testing.assert_allclose(pooled.models["m"].predictors[0].beta, estimates(pooled), rtol=1e-12)
    woman = cohort(z=[0.0], flag=1, kind="a", grade=1, dose=0)
    found = score(woman, pooled.models["m"], horizons=4).scores.cumulative_hazard.item()
    assert found == pytest.approx(4 / 12 * np.exp(-1.5 + 0.7 + 0.4), rel=0.1)


def test_a_sample_drawn_by_outcome_gives_the_same_answer_within_monte_carlo_error():
    data = incomplete(12_000, 2)
    whole, sampled = (
        riskspark.screening(data, {"formula": FORMULA}, imputation={"sample": n, "sweeps": 3}, folds=0)
        for n in (12_000, 8_000)
    )
    assert (
        any("fitted to 8,000 rows" in note for note in sampled.notes)
        and sampled.runs.passes.item() > whole.runs.passes.item()
    )
    assert (abs(estimates(sampled) - estimates(whole)) < 0.75 * estimates(whole, column="se")).all()
    np.testing.assert_allclose(estimates(sampled, column="se"), estimates(whole, column="se"), rtol=0.2)


def test_neither_the_order_nor_the_batches_nor_the_missing_codes_matter(set_limits):
    data, keys = (
        incomplete(1500, 3),
        {"imputation": {"sets": 3, "sweeps": 2, "sample": 1000}, "intervals": 2, "folds": 2},
    )
    first = riskspark.screening(data, {"formula": FORMULA}, **keys)
    assert len(curve(first, "imputation_trace", "dose")) == 3 * 2
    set_limits(batch_rows=400)
    coded = data.fillna({"flag": 9, "dose": -99, "kind": "Unknown"})[::-1]
    assert_same_numbers(
        first,
        riskspark.screening(
            coded, {"formula": FORMULA}, missing={"flag": 9, "dose": ["-99.0", 999], "kind": "unknown"}, **keys
        ),
        fitted=True,
    )
    assert (
        estimates(first) != estimates(riskspark.screening(data, {"formula": FORMULA}, seed=2, **keys))
    ).all()


def test_perfect_prediction_and_positive_values_survive():
    data = incomplete(1500, 4).assign(dose=lambda it: np.exp(2 * it.dose), twin=lambda it: it.kind.fillna("a"))
    results = riskspark.screening(
        data, {"formula": "C(kind) + log(dose)"}, imputation={"sets": 3, "auxiliary": "twin"}, folds=0
    )
    assert np.isfinite(estimates(results)).all() and curve(results, "imputation_trace", "kind").y.max() < 0.3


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
def test_faults(keys, message):
    with pytest.raises(riskspark.RiskSparkError, match=message):
        riskspark.screening(incomplete(300, 5).assign(empty=None), {"formula": FORMULA}, **keys)


def mostly_cases(seed, product):
    """x is half missing, and goes with s, which has a strong effect of its own."""
    random, size = np.random.default_rng(seed), 4000
    s = random.binomial(1, 0.5, size)
    x = random.binomial(1, 0.2 + 0.6 * s)
    onset = random.exponential(3 * np.exp(-0.5 * x + 1.5 * s - product * x * s))
    return cohort(x=x, s=s, follow_up=np.minimum(onset, 40).round(2) + 0.01, event=(onset < 40).astype(int))


@pytest.mark.parametrize(("keys", "product"), [({"formula": "x", "strata": "s"}, 0), ({"formula": "x * s"}, 1)])
def test_strata_and_products_with_the_hazard_are_among_the_predictors(keys, product):
    """Without them these came out at 0.08 for 0.5, and at 0.6 for 1."""
    data, model = mostly_cases(1, product), {"type": "cox", "time_scale": "follow_up", **keys}
    imputed = fit(data.assign(x=data.x.where(data.person_id % 2 == 0)), model, imputation={"sets": 5})
    gap = estimates(imputed) - estimates(fit(data, model))
    assert (abs(gap) < 2 * estimates(imputed, column="se")).all()
