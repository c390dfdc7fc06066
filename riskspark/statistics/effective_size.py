"""What unequal weights and clusters leave of a sample's size, and when that is too little for an interval."""

from typing import Any

import numpy as np
from scipy import sparse

from riskspark.core.arrays import Floats, over
from riskspark.statistics.sampling import SamplingDesign


def effective_number(total: Floats, sum_of_squares: Floats) -> Floats:
    """Return Kish's (sum x)² / sum x²: the number of equal parts that unequal parts x are worth."""
    return over(total**2, sum_of_squares)


def effective_clusters(sizes: Any) -> Floats:
    """Return the effective number of clusters in each group, from a sparse array [cluster, group] of sizes."""
    return effective_number(sizes.sum(axis=0), sizes.power(2).sum(axis=0))


def cluster_df(design: SamplingDesign, sizes: Any) -> Floats:
    """Return the degrees of freedom of each group's variance, from a sparse array [cluster, group] of sizes.

    For clusters of one size they are the group's clusters less its strata. Unequal
    clusters count as their effective number.
    """
    is_present = sparse.csr_array(sizes > 0, dtype=np.float64)
    units = np.arange(design.units)
    clusters_by_stratum = (
        sparse.csr_array((np.ones(design.units), (design.stratum_of_unit, units))) @ is_present
    )
    clusters = is_present.sum(axis=0)
    # A group's only cluster in a stratum still varies about the stratum's mean, and so counts in full.
    strata = np.maximum((clusters_by_stratum > 1).sum(axis=0), 1)
    effective = effective_clusters(sizes)
    return np.maximum(np.minimum(effective - 1, effective * (1 - over(strata, clusters))), 0.0)
