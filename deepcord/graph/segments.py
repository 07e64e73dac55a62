"""Sums over the consecutive rows of each view, given the [R + 1] offsets where those begin."""

import numpy as np
from numpy.typing import NDArray

from deepcord.compiled import kernel

Array = NDArray[np.float64]


@kernel
def segment_sums(offsets: NDArray[np.int64], values: Array) -> Array:
    """[rows] -> [R]."""
    sums = np.zeros(len(offsets) - 1)
    for segment in range(len(sums)):
        total = 0.0
        for value in values[offsets[segment] : offsets[segment + 1]]:
            total += value
        sums[segment] = total
    return sums


@kernel
def segment_dots(offsets: NDArray[np.int64], first: Array, second: Array) -> Array:
    """[rows, k] and [rows, k] -> [R] inner products."""
    dots = np.zeros(len(offsets) - 1)
    for segment in range(len(dots)):
        rows = slice(offsets[segment], offsets[segment + 1])
        left, right, total = first[rows].ravel(), second[rows].ravel(), 0.0
        for index in range(len(left)):
            total += left[index] * right[index]
        dots[segment] = total
    return dots
