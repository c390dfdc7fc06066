"""Cox's, Fine and Gray's and the piecewise likelihood on seven rows with ties, written out by hand."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import cohort, estimates, fit, metric

SEVEN_ROWS = cohort(
    follow_up=[1.0, 1, 2, 2, 3, 4, 5],
    event=[1, 1, 2, 0, 1, 0, 1],
    x=[1, 0, 1, 0, 1, 0, 0],
)


def breslow(r):
    """Here r is exp(beta). Both cases at 1 have all seven at risk, and the case at 3 has three."""
    return r / (3 * r + 4) ** 2 * r / (r + 2)


def efron(r):
    """Half of each tied case has gone before the second of them fails."""
    return r / ((3 * r + 4) * (3 * r + 4 - (r + 1) / 2)) * r / (r + 2)


def fine_gray(r):
    """The competing event at 2 stays, weighted by the censoring survival: 4/5 at 3, and 2/5 at 5."""
    return r / (3 * r + 4) ** 2 * r / (r + 2 + 4 / 5 * r) / (1 + 2 / 5 * r)


def piecewise(r):
    """The band (0, 2] has two cases in 5 exposed and 7 other years, and (2, 5] has two in 1 and 5."""
    return r / (5 * r + 7) ** 2 * r / (r + 5) ** 2


@pytest.mark.parametrize(
    ("keys", "likelihood"),
    [
        ({"type": "cox", "ties": "breslow", "competing_formula": 1}, breslow),
        ({"type": "cox", "ties": "efron", "competing_formula": 1}, efron),
        ({"type": "fine_gray"}, fine_gray),
        ({"type": "piecewise", "breaks": [0, 2, 5], "competing_formula": 1}, piecewise),
    ],
)
def test_the_fit_maximises_the_likelihood(keys, likelihood):
    best = minimize_scalar(lambda beta: -np.log(likelihood(np.exp(beta))))

    results = fit(SEVEN_ROWS, keys | {"formula": "x", "time_scale": "follow_up"})

    assert estimates(results) == pytest.approx(best.x, abs=1e-6)
    assert metric(results, "log_likelihood", cause="disease").estimate == pytest.approx(-best.fun, rel=1e-12)
