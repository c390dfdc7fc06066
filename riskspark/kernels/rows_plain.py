"""What each operation of `rows.py` means, in plain NumPy. Read this file first.

The product never runs this code. Tests hold every operation of `rows.py` to it bit for bit, and run the
peeling of pedigrees on both. Here a row is an array of `WIDTH` floats, so + and * are NumPy's own.
"""

from typing import TypeAlias

import numpy as np

from riskspark.core.arrays import Floats

WIDTH = 32
Row: TypeAlias = Floats


def zeros(rows: int) -> Floats:
    """Return a matrix of zeros with `WIDTH` columns."""
    return np.zeros((rows, WIDTH))


def get_row(matrix: Floats, index: int) -> Row:
    """Return a copy of one row of a matrix."""
    return matrix[index].copy()


def set_row(matrix: Floats, index: int, row: Row) -> None:
    """Overwrite one row of a matrix."""
    matrix[index] = row


def filled(number: float) -> Row:
    """Return a row that has this number in every place."""
    return np.full(WIDTH, number)


def shifted(row: Row, places: int) -> Row:
    """Move the values towards the end, or towards the start if `places` is negative. Zeros come in."""
    moved = np.zeros(WIDTH)
    for place in range(WIDTH):
        if 0 <= place - places < WIDTH:
            moved[place] = row[place - places]
    return moved


def summed(row: Row) -> float:
    """Return the sum of a row, by adding its second half to its first until one number is left."""
    while len(row) > 1:
        half = len(row) // 2
        row = row[:half] + row[half:]
    return float(row[0])
