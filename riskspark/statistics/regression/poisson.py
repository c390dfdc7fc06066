"""The likelihood of Poisson regression with a log link and an offset."""

import numpy as np
from scipy import sparse

from riskspark.core.arrays import Floats
from riskspark.statistics.regression.newton import Likelihood


def poisson_likelihood(
    design: Floats | sparse.csr_array, observed: Floats, expected: Floats, beta: Floats
) -> Likelihood:
    """Return the log likelihood at `beta`, for a design matrix [row, term].

    With x a row's terms, its count O is Poisson with the mean mu = E exp(beta' x):

        log likelihood = sum (O beta' x - mu), less the parts that do not involve beta
        score          = sum (O - mu) x
        information    = sum mu x x'
    """
    matrix = sparse.csr_array(design)
    linear = matrix @ beta
    with np.errstate(over="ignore", invalid="ignore"):  # The solver shortens a step that overflows.
        mu = expected * np.exp(linear)
        value = float(observed @ linear - mu.sum())
        score = matrix.T @ (observed - mu)
        information = (matrix.T @ (matrix * mu[:, None])).toarray()
    return Likelihood(value, score, information)
