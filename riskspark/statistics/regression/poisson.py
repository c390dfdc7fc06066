"""The Poisson likelihood with a log link and an offset."""

from typing import Any

import numpy as np
from scipy import sparse

from riskspark.core.arrays import Floats
from riskspark.statistics.regression.newton import Likelihood


def poisson_likelihood(design: Any, observed: Floats, expected: Floats, beta: Floats) -> Likelihood:
    """For `observed ~ Poisson(expected * exp(design @ beta))`, less the terms that do not involve beta."""
    design = sparse.csr_array(design)
    linear = design @ beta
    with np.errstate(over="ignore", invalid="ignore"):  # a step too far is halved by the solver
        mean = expected * np.exp(linear)
        information = (design.T @ (design * mean[:, None])).toarray()
        return Likelihood(float(observed @ linear - mean.sum()), design.T @ (observed - mean), information)
