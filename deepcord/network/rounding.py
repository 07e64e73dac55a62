"""Rounding to powers of two, which is all that makes a message inexact, and what makes it short."""

import math

import numpy as np
import torch
from torch import Tensor

from deepcord.compiled import kernel
from deepcord.network.wire.tables import Array

_TINY = 1e-200


def in_place_of(exact: Tensor, values: Array) -> Tensor:
    """Rounded `values`, through which a gradient reaches `exact` as if nothing had been rounded."""
    tensor = torch.from_numpy(values).to(exact.device)
    return tensor + (exact - exact.detach()) if exact.requires_grad else tensor


@kernel
def sizes_of(values: Array) -> Array:
    """[columns] the root mean square of the rows that are not zero."""
    sums, count = np.zeros(values.shape[1]), 0
    for row in values:
        moved = False
        for column in range(len(row)):
            sums[column] += row[column] * row[column]
            moved |= row[column] != 0
        count += moved
    return np.sqrt(sums / max(count, 1))


@kernel
def rounded(values: Array, steps: Array) -> Array:
    """[rows, columns] values in multiples of the power of two at or below each column's step."""
    out = np.empty_like(values)
    for column in range(len(steps)):
        exponent = math.frexp(max(steps[column], _TINY))[1] - 1
        step, inverse = math.ldexp(1.0, exponent), math.ldexp(1.0, -exponent)
        for row in range(len(values)):
            out[row, column] = np.rint(values[row, column] * inverse) * step
    return out
