"""A group's operations and its factors' terms, on NumPy arrays."""

from typing import NamedTuple

import numpy as np
import torch

from deepcord.costs import Factors, cost_of, linearize
from deepcord.costs.information import covariances_of, inverted
from deepcord.costs.kinds import KINDS, Kind
from deepcord.costs.kinds.base import turning_axes
from deepcord.groups import Group
from deepcord.linalg import BlockPattern
from deepcord.robot.arrays import Array, Indices, Mask


class Terms(NamedTuple):
    """Each factor's cost [m], and J^T r [m, dof] and J^T J [m, dof, dof] at its second node.

    A factor reads only the relative pose, so these settle the terms at its first node too.
    """

    costs: Array
    forces: Array
    stiffness: Array


class Geometry:
    """A `Group` whose methods take and return NumPy arrays."""

    def __init__(self, group: Group) -> None:
        self.group, self.dof, self.size = group, group.dof, group.size
        self.turning: Mask = turning_axes(group).numpy()
        # The axes of a twist, in the order of the residual of a point.
        self.shifts_first = np.argsort(self.turning, kind="stable")

    def identity(self, count: int) -> Array:
        return np.tile(np.eye(self.size), (count, 1, 1))

    def inverse(self, elements: Array) -> Array:
        return self.group.inverse(torch.from_numpy(elements)).numpy()

    def between(self, first: Array, second: Array) -> Array:
        return self.group.between(torch.from_numpy(first), torch.from_numpy(second)).numpy()

    def retract(self, elements: Array, twists: Array) -> Array:
        return self.group.retract(torch.from_numpy(elements), torch.from_numpy(twists)).numpy()

    def difference(self, bases: Array, elements: Array) -> Array:
        return self.group.difference(torch.from_numpy(bases), torch.from_numpy(elements)).numpy()

    def transport(self, elements: Array, frames: Array) -> Array:
        return self.group.transport(torch.from_numpy(elements), torch.from_numpy(frames)).numpy()

    def normalize(self, matrices: Array) -> Array:
        return self.group.renormalize(torch.from_numpy(matrices)).numpy()

    def factors(
        self,
        edges: Indices,
        kinds: Indices,
        measurements: Array,
        information: Array,
        known: tuple[Kind, ...] = KINDS,
    ) -> Factors:
        weights = np.ones((len(edges), cost_of(self.group).weight_count))
        ends, measured, weighted, informed, indices = (
            torch.from_numpy(np.ascontiguousarray(column))
            for column in (edges, measurements, weights, information, kinds)
        )
        return Factors(self.group, ends, measured, weighted, informed, indices, known)

    def terms(self, poses: Array, factors: Factors) -> Terms:
        count = len(factors)
        rows = torch.stack([torch.full((count,), -1), torch.arange(count)], 1)
        apart = BlockPattern(count, rows, rows[:, 0], rows[:0])
        return Terms(*(part.numpy() for part in linearize(torch.from_numpy(poses), factors, apart)))

    def terms_at(
        self, relatives: Array, kinds: Indices, measurements: Array, information: Array
    ) -> Terms:
        """For factors whose nodes have these relative poses."""
        edges = np.column_stack([np.zeros(len(kinds), np.int64), np.arange(len(kinds)) + 1])
        poses = np.concatenate([self.identity(1), relatives])
        return self.terms(poses, self.factors(edges, kinds, measurements, information))


def inverses(matrices: Array) -> tuple[Array, Mask]:
    """Of [m, k, k] symmetric matrices, and which of them are positive definite."""
    found, definite = inverted(torch.from_numpy(matrices))
    return found.numpy(), definite.numpy()


def covariances(information: Array, unmeasured: float) -> Array:
    """`covariances_of`, for arrays."""
    return covariances_of(torch.from_numpy(information), unmeasured).numpy()
