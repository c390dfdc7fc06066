"""Running sums whose terms fade from one cell to the next, at a rate of its own for each node.

`kept[cell, node]` is the share that is left in the next cell. It is 0 in the last cell of a stratum. A product
of such shares may underflow, but unlike a ratio of two survival curves it cannot overflow.
"""

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.kernels.jit import compiled


@compiled
def faded_earlier(values: Floats, kept: Floats) -> Floats:
    """Return what is left in each cell of the earlier cells' values. Both are [cell, node, measure]."""
    cells, nodes, measures = values.shape
    sums = np.zeros((cells, nodes, measures))
    for cell in range(cells - 1):
        for node in range(nodes):
            for measure in range(measures):
                so_far = sums[cell, node, measure] + values[cell, node, measure]
                sums[cell + 1, node, measure] = kept[cell, node] * so_far
    return sums


@compiled
def faded_later(values: Floats, kept: Floats) -> Floats:
    """Return the sum of the later cells' values, each times the share that is left by then.

    The values are [cell, measure], and the sums are [cell, node, measure].
    """
    cells, measures = values.shape
    nodes = kept.shape[1]
    sums = np.zeros((cells, nodes, measures))
    for cell in range(cells - 2, -1, -1):
        for node in range(nodes):
            for measure in range(measures):
                from_next = sums[cell + 1, node, measure] + values[cell + 1, measure]
                sums[cell, node, measure] = kept[cell, node] * from_next
    return sums
