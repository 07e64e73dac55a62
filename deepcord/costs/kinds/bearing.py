"""The direction and distance in which a pose sees a point, or another pose."""

import math

import numpy as np
import torch
from torch import Tensor

from deepcord.compiled import kernel
from deepcord.costs.kinds.base import Sight, SightKernel, facing
from deepcord.groups import Group
from deepcord.groups.affine import affine
from deepcord.groups.kernels import Array

# Nearer to the measured line than this tangent, an angle equals its tangent to 1e-12.
_STRAIGHT = 1e-6


class Bearing(Sight):
    """The turn from the measured direction to t, in d - 1 numbers, and then |t| - z.

    A bearing alone has no information on that last one. The measurement faces the target, and
    lies at it. In a file, it is the target's position.
    """

    name = "bearing"

    def rows(self, group: Group) -> int:
        return group.space_dim

    def elements(self, group: Group, values: Tensor) -> Tensor:
        seen = values.any(1, keepdim=True)
        return affine(facing(values.where(seen, torch.eye(group.space_dim)[0])), values)

    def values(self, group: Group, measurements: Tensor) -> Tensor:
        return measurements[:, :-1, -1]

    def exact(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        return self.elements(group, relatives[:, :-1, -1])

    def residuals(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        seen = (relatives[:, None, :-1, -1] @ measurements[:, :-1, :-1])[:, 0]
        ahead, aside = seen[:, :1], seen[:, 1:]
        square = aside.square().sum(1, keepdim=True)
        straight = (square <= (_STRAIGHT * ahead).square()) & (ahead > 0)
        # Right behind, or at the pose itself, no way to turn is better than another.
        undefined = (square == 0) & ~straight
        off = square.masked_fill(straight | undefined, 1.0).sqrt()
        ratio = torch.where(straight, 1 / ahead.where(straight, 1.0), off.atan2(ahead) / off)
        half_turn = math.pi * (ahead < 0) * torch.eye(aside.shape[1]).to(aside)[0]
        turn = torch.where(undefined, half_turn, ratio * aside)
        distance = seen.norm(dim=1) - measurements[:, :-1, -1].norm(dim=1)
        return torch.cat([turn, distance[:, None]], 1)

    def kernel(self) -> SightKernel:
        return _fill


@kernel
def _fill(axis: int, relatives: Array, measurements: Array, errors: Array, slopes: Array) -> None:
    d = relatives.shape[1] - 1
    seen, by_seen = np.empty(d), np.empty((d, d))
    for e in range(len(errors)):
        measured, square = 0.0, 0.0
        for i in range(d):
            seen[i] = 0.0
            for k in range(d):
                seen[i] += measurements[e, k, i] * relatives[e, k, d]
            measured += measurements[e, i, d] * measurements[e, i, d]
            square += seen[i] * seen[i] if i else 0.0
        _turn(seen, square, errors[e], by_seen)
        distance = math.sqrt(square + seen[0] * seen[0])
        errors[e, d - 1] = distance - math.sqrt(measured)
        for i in range(d if len(slopes) and distance > 0 else 0):
            by_seen[d - 1, i] = seen[i] / distance
            for j in range(d):
                moves = 0.0
                for k in range(d):
                    moves += measurements[e, k, i] * relatives[e, k, j]
                for row in range(d):
                    slopes[e, row, axis + j] += by_seen[row, i] * moves


@kernel
def _turn(seen: Array, square: float, turn: Array, by_seen: Array) -> None:
    """The first d - 1 errors, and their derivatives by `seen`. `square` is of all but seen[0]."""
    ahead, whole = seen[0], square + seen[0] * seen[0]
    by_seen[:] = 0.0
    if ahead > 0 and square <= (_STRAIGHT * ahead) ** 2:
        ratio, bend = 1 / ahead, 0.0
    elif square == 0:
        turn[0] = math.pi if ahead < 0 else 0.0
        return
    else:
        ratio = math.atan2(math.sqrt(square), ahead) / math.sqrt(square)
        bend = (ahead / whole - ratio) / square
    for i in range(1, len(seen)):
        turn[i - 1] = ratio * seen[i]
        by_seen[i - 1, 0] = -seen[i] / whole
        for j in range(1, len(seen)):
            by_seen[i - 1, j] = bend * seen[i] * seen[j] + (ratio if i == j else 0.0)
