"""Chained equations and Rubin's rules against R, which fixtures/make_imputation.R ran."""

import numpy as np
import pandas as pd
import pytest
from support import FIXTURES, estimates, fixture_cohort, metric, oe, rows

import riskspark
from riskspark.fitting.fitter import Estimates
from riskspark.fitting.tables import regression_results
from riskspark.kernels import chained
from riskspark.statistics.pooling import Pooled

R_ANSWERS = pd.read_csv(FIXTURES / "imputation.csv")
OUR_SETS = 20
R_SETS = 40


def from_r(run, name):
    return rows(R_ANSWERS, run=run, name=name).value.to_numpy()


def test_pooling_equals_mice_on_the_same_fits():
    by_set = from_r("pool", "estimates").reshape(6, 8)
    covariances = from_r("pool", "covariances").reshape(6, 8, 8)
    unpooled = Estimates("disease", list("abcdefgh"), by_set[0], covariances[0], 100, {"site": [*range(2, 8)]})
    rubin = Pooled.of(by_set, covariances, from_r("pool", "dfcom")[0])

    tables = regression_results(unpooled.pooled(rubin)).rows

    ours = pd.DataFrame(tables["coefficients"])
    ours["t"] = ours.se**2
    ours["fmi"] = ours.missing_information
    for name in ("estimate", "t", "df", "fmi", "p_value", "lower"):
        np.testing.assert_allclose(ours[name], from_r("pool", name), rtol=1e-9, atol=1e-15)
    joint_test = tables["metrics"][-1]
    d1 = joint_test["estimate"] / joint_test["df"]
    assert [d1, joint_test["p_value"]] == pytest.approx(from_r("pool", "d1"), rel=1e-9)


def assert_is_the_maximum_that_r_found(run, sums, theta, fitted_by_r):
    """Regress a band of x and BMI on BMI and sex. `fitted_by_r` has the places of R's parameters in theta."""
    data = fixture_cohort()
    band = np.digitize(data.x + data.bmi / 10, [1.8, 2.6, 3.5])
    table = np.column_stack([np.ones(len(data)), data.bmi, data.sex == "m", band]).astype(float)
    coding = chained.Coding(np.arange(4), np.zeros(4, bool), 4)
    theta = np.ascontiguousarray(theta)
    weight = np.ones(len(data))

    with_rows = sums(table, np.arange(len(data)), weight, 3, coding, theta, True)
    pseudo_rows_alone = sums(table, np.arange(0), weight, 3, coding, theta, True)

    log_likelihood = with_rows[0] - pseudo_rows_alone[0]
    score = (with_rows[1] - pseudo_rows_alone[1]).ravel()[fitted_by_r]
    information = with_rows[2] - pseudo_rows_alone[2]
    covariance = np.linalg.inv(information[np.ix_(fitted_by_r, fitted_by_r)])
    assert log_likelihood == pytest.approx(from_r(run, "log_likelihood")[0], rel=1e-10)
    assert score @ covariance @ score < 1e-7
    # R's Hessian is numerical.
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), from_r(run, "se"), rtol=1e-3)


def test_the_ordinal_likelihood_is_that_of_polr():
    bmi, male, *cut_points = from_r("polr", "estimate")
    theta = np.array([0, bmi, male, 0, *cut_points])[:, None]

    assert_is_the_maximum_that_r_found("polr", chained.ordinal_sums, theta, [1, 2, 4, 5, 6])


def test_the_nominal_likelihood_is_that_of_multinom():
    by_level = from_r("multinom", "estimate").reshape(3, 3)
    theta = np.vstack([by_level.T, np.zeros(3)])
    level_by_level = np.arange(9).reshape(3, 3).T.ravel()

    assert_is_the_maximum_that_r_found("multinom", chained.nominal_sums, theta, level_by_level)


@pytest.fixture(scope="module")
def real_exams(shared):
    return riskspark.screening(
        shared / "reference" / "cohorts" / "bcsc_digital_mammography.csv.gz",
        {"formula": "age + C(density_c) + famhx_c + hrt_c + biophx_c + bmi_c"},
        columns={"person_id": "ptid", "age": "age_c", "outcome": "cancer_c"},
        missing={"famhx_c": 9, "hrt_c": 9, "biophx_c": 9, "bmi_c": -99},
        engine="local",
    )


def test_every_real_exam_is_used(real_exams):
    assert metric(real_exams, "missing", term="bmi_c").estimate == 23_209
    assert real_exams.runs.rows_scored.item() == 40_000
    assert oe(real_exams, method="cross_validated").observed.item() == 259
    assert real_exams.scores.empty
    assert rows(real_exams.coefficients, fit="competing").empty


def test_the_coefficients_of_real_exams_agree_with_mice_within_monte_carlo_error(real_exams):
    between = from_r("bcsc", "b")
    total = from_r("bcsc", "t")
    error_of_estimate = np.sqrt(between * (1 / OUR_SETS + 1 / R_SETS))
    error_of_variance = between * np.sqrt(2 / (OUR_SETS - 1) + 2 / (R_SETS - 1))

    gap_in_estimate = abs(estimates(real_exams) - from_r("bcsc", "estimate"))
    gap_in_variance = abs(estimates(real_exams, column="se") ** 2 - total)

    assert (gap_in_estimate < 3.5 * error_of_estimate).all()
    assert (gap_in_variance < 3.5 * error_of_variance + 0.002 * total).all()


def test_the_auc_of_real_exams_agrees_with_mice_within_monte_carlo_error(real_exams):
    aucs = from_r("bcsc", "auc")
    error = aucs.std() * np.sqrt(1 / OUR_SETS + 1 / R_SETS)

    assert abs(metric(real_exams, "auc").estimate - aucs.mean()) < 3.5 * error
    assert 0 < metric(real_exams, "auc_optimism").estimate < 0.05
