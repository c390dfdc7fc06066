"""The joint Wald test and the logistic likelihood, against their formulas."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from riskspark.statistics.inference import NO_VARIANCE, joint_wald_test
from riskspark.statistics.regression.logistic import logistic_likelihood


def test_the_joint_wald_test_of_two_correlated_terms_by_hand():
    """The inverse of [[2, 1], [1, 2]] is [[2, -1], [-1, 2]] / 3, so (1, 2) gives (2 - 4 + 8) / 3 = 2."""
    covariance = np.array([[2.0, 0.5, 1.0], [0.5, 7.0, 0.5], [1.0, 0.5, 2.0]])

    test = joint_wald_test(np.array([1.0, 9.0, 2.0]), covariance, [0, 2])

    assert test == pytest.approx({"estimate": 2, "df": 2, "p_value": stats.chi2.sf(2, 2)})


@pytest.mark.parametrize("covariance", [np.ones((2, 2)), np.diag([1.0, 0.0])])
def test_a_singular_covariance_gives_no_joint_wald_test(covariance):
    assert joint_wald_test(np.array([1.0, 2.0]), covariance, [0, 1]) == {"note": NO_VARIANCE}


@pytest.mark.parametrize("lowest_weight", [0.5, -0.5])
def test_the_logistic_likelihood_follows_its_formula_whatever_the_sign_of_the_weights(lowest_weight):
    random = np.random.default_rng(0)
    design = random.normal(size=(3, 2000))
    case = random.uniform(size=2000) < 0.3
    weight = random.uniform(lowest_weight, 2, 2000)
    beta = np.array([0.5, -1.0, 0.2])

    likelihood = logistic_likelihood(beta, design, case, weight, offset=0.3)

    risk = expit(beta @ design + 0.3)
    assert likelihood.value == pytest.approx(weight @ np.log(np.where(case, risk, 1 - risk)))
    assert likelihood.score == pytest.approx(design @ (weight * (case - risk)))
    assert likelihood.information == pytest.approx(design * weight * risk * (1 - risk) @ design.T)
