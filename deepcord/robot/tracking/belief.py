"""What one solve hands on to the next."""

from typing import NamedTuple

import numpy as np

from deepcord.robot.arrays import Array, Indices, Keys, Mask, selected
from deepcord.robot.geometry import Geometry
from deepcord.robot.keys import owners_of


class Nodes(NamedTuple):
    """The estimate of every pose and landmark in the last solve.

    Attributes:
        bodies: equal for nodes whose places have been fitted to one another through whole poses.
        evidence: how many other factors held a node's body when that was last placed afresh.
    """

    keys: Keys
    poses: Array
    is_point: Mask
    bodies: Indices
    evidence: Indices


class Verdicts(NamedTuple):
    """Whether each measurement was kept or rejected.

    Attributes:
        kept: whether it counts.
        doubted: what its author thought of it then.
        costs: at the end of the last solve that weighed it.
    """

    ids: Keys
    kept: Mask
    doubted: Mask
    costs: Array


class Noise(NamedTuple):
    """[c] classes of own measurements, and [c, dof] their log variances over the stated ones."""

    classes: Indices
    log_variances: Array

    @classmethod
    def of_stated(cls, dof: int) -> "Noise":
        return cls(np.zeros(0, np.int64), np.zeros((0, dof)))

    def of(self, classes: Indices) -> Array:
        """[k, dof]. A class that has no estimate is as stated."""
        return np.asarray((classes[:, None] == self.classes) @ self.log_variances)


class Belief(NamedTuple):
    """The last solve's results."""

    nodes: Nodes
    verdicts: Verdicts
    noise: Noise

    @classmethod
    def empty(cls, geometry: Geometry) -> "Belief":
        keys, flags, counts = np.zeros(0, np.uint64), np.zeros(0, bool), np.zeros(0, np.int64)
        nodes = Nodes(keys, geometry.identity(0), flags, counts, counts)
        return cls(nodes, Verdicts(keys, flags, flags, np.zeros(0)), Noise.of_stated(geometry.dof))

    def without(self, robots: set[int], poses: Keys) -> "Belief":
        """Forget all of these robots, and where these poses are."""
        gone, keys = np.array([*robots], np.uint64), self.nodes.keys
        return self._replace(
            nodes=selected(self.nodes, ~np.isin(owners_of(keys), gone) & ~np.isin(keys, poses)),
            verdicts=selected(self.verdicts, ~np.isin(owners_of(self.verdicts.ids), gone)),
        )
