"""A factor graph of relative measurements between elements of one matrix Lie group."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from deepcord.costs import Factors, edge_costs
from deepcord.costs.information import with_information
from deepcord.costs.kinds.base import shifts
from deepcord.errors import InputError
from deepcord.graph import checks
from deepcord.groups import SE3, Group, group_named
from deepcord.linalg.adjacency import label_components

NODE_COLUMNS = ("keys", "fixed", "poses", "robots", "ground_truth", "stamps", "nanoseconds")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FactorGraph:
    """Nodes X_u and measurements Z_uv ~ X_u^-1 X_v. Build one with `from_arrays`, or load it.

    A prior on a pose is an edge to it from an anchor: a node of the same robot, fixed at the
    identity. Each pose with priors has one. Anchors come after the poses, and no file shows them.

    Under the full model, landmarks lie between the poses and the anchors. Each is a node whose
    rotation means nothing, and is the second node of its edges.

    Attributes:
        keys: [n] the ids of the poses, then of the landmarks, each ascending, and of the anchors.
            Every per-node array is in this order.
        factors: the edges, as indices into `keys`, with their measurements and weights.
        fixed: [n] nodes that stay at their entry of `poses`.
        poses: [n, size, size] the estimate that came with the graph, if any.
        robots: [n] each node's index into `robot_names`, if the source names robots.
        information: [m, dof, dof] the source's information matrices in g2o's order, where `factors`
            lacks them: under the chordal model, and after indefinite ones were repaired.
        ground_truth: [n, size, size] true poses, if any are known. The others are NaN.
        stamps: [n] times in seconds, if known.
        nanoseconds: [n] the same times as integers, if the source has them. A double rounds today's
            date to 240 ns.
        anchor_count: how many of the nodes are anchors.
        landmark_count: how many are landmarks.
        default_model: whether `model` is the reader's default, which a method that needs the
            chordal one may change.
        guessed_noise: whether some factor came without any, so that `solve` estimates the noise.
        inputs: the names of the files that it was read from.
        warnings: what a user should know about how the source was read.
    """

    keys: NDArray[np.uint64]
    factors: Factors
    fixed: NDArray[np.bool_]
    poses: Tensor | None = None
    robots: NDArray[np.int64] | None = None
    robot_names: tuple[str, ...] = ()
    information: Tensor | None = None
    ground_truth: Tensor | None = None
    stamps: NDArray[np.float64] | None = None
    nanoseconds: NDArray[np.uint64] | None = None
    anchor_count: int = 0
    landmark_count: int = 0
    default_model: bool = False
    guessed_noise: bool = False
    inputs: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        # A graph that is derived with other factors no longer has the source's matrices for them.
        if self.information is not None and len(self.information) != len(self.factors):
            object.__setattr__(self, "information", None)

    @classmethod
    def from_arrays(
        cls,
        group: Group | str,
        edges: ArrayLike,
        measurements: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        poses: Mapping[int, ArrayLike] | ArrayLike | None = None,
        robots: Mapping[int, Any] | ArrayLike | None = None,
        information: ArrayLike | None = None,
    ) -> "FactorGraph":
        """Check and copy NumPy arrays or tensors into a graph.

        Args:
            group: "SE2", "SE3", "Sim3" or "SL4".
            edges: [m, 2] node ids, any non-negative integers of up to 64 bits.
            measurements: [m, size, size] matrices Z_uv.
            weights: (kappa, tau) per edge for SE(2) and SE(3), omega otherwise. Broadcast over
                the edges, and 1 when left out.
            poses: a start, as a mapping by id or in the order of the ascending ids.
            robots: each node's robot, given in the same way, as integers or names.
            information: [m, dof, dof] in twist order, in place of `weights`. It selects the full
                model. `GraphBuilder` takes the other kinds of factor.
        """
        group = group_named(group) if isinstance(group, str) else group
        ends = checks.edge_keys(edges)
        keys, indices = np.unique(ends, return_inverse=True)
        factors = Factors(
            group,
            torch.from_numpy(indices.reshape(-1, 2)),
            checks.elements(group, measurements, len(ends), "measurements"),
            checks.weights(group, weights, len(ends)),
        )
        graph = cls(keys=keys, factors=factors, fixed=np.zeros(len(keys), dtype=bool))
        if information is not None:
            if weights is not None:
                raise InputError("give weights or information, and not both.")
            graph = graph.with_information(checks.information(information, len(ends), group.dof))
        if poses is not None:
            listed = checks.per_node(poses, keys, "poses")
            graph = replace(graph, poses=checks.elements(group, listed, len(keys), "poses"))
        if robots is not None:
            names, owners = np.unique(checks.per_node(robots, keys, "robots"), return_inverse=True)
            graph = replace(graph, robots=owners, robot_names=tuple(str(name) for name in names))
        return graph

    @property
    def group(self) -> Group:
        return self.factors.group

    @property
    def node_count(self) -> int:
        return len(self.keys)

    @property
    def model(self) -> str:
        """Either "full", or "chordal" for the cost that has one or two weights an edge."""
        return "chordal" if self.factors.information is None else "full"

    @property
    def pose_count(self) -> int:
        """How many nodes are neither landmarks nor anchors. They come first."""
        return self.variable_count - self.landmark_count

    @property
    def variable_count(self) -> int:
        """How many nodes are not anchors."""
        return self.node_count - self.anchor_count

    @property
    def anchors(self) -> NDArray[np.bool_]:
        """[n] the nodes that only stand for the world frame of a prior."""
        return np.arange(self.node_count) >= self.variable_count

    @property
    def points(self) -> NDArray[np.bool_]:
        """[n] the landmarks."""
        return (np.arange(self.node_count) >= self.pose_count) & ~self.anchors

    @property
    def landmark_keys(self) -> NDArray[np.uint64]:
        return self.keys[self.points]

    @property
    def landmarks(self) -> Tensor | None:
        """[p, space_dim] the landmarks of the estimate that came with the graph, if any."""
        return None if self.poses is None else self.landmarks_of(self.poses)

    def landmarks_of(self, nodes: Tensor) -> Tensor:
        return nodes[self.pose_count : self.variable_count, :-1, -1]

    @property
    def priors(self) -> NDArray[np.bool_]:
        """[m] the edges that are priors on their second node."""
        return self.factors.edges[:, 0].numpy() >= self.pose_count

    @property
    def edge_count(self) -> int:
        return len(self.factors)

    def cost(self, poses: ArrayLike, landmarks: ArrayLike | None = None) -> float:
        """The sum of the weighted squared residuals at `poses`, with no factor of one half."""
        return float(edge_costs(self.node_poses(poses, landmarks), self.factors).sum())

    def node_poses(self, poses: ArrayLike, landmarks: ArrayLike | None = None) -> Tensor:
        """[n, size, size] from a caller's poses and landmarks, or from all nodes as they are."""
        group, matrices = self.group, torch.as_tensor(poses, dtype=torch.float64)
        expected = (self.pose_count, group.size, group.size)
        if matrices.shape == (self.node_count, *expected[1:]):
            return matrices
        if matrices.shape != expected:
            raise InputError(f"poses must have shape {expected}, not {tuple(matrices.shape)}.")
        shape = (self.landmark_count, group.space_dim)
        given = torch.empty(0, group.space_dim) if landmarks is None else landmarks
        points = torch.as_tensor(given, dtype=torch.float64)
        if points.shape != shape:
            raise InputError(f"the graph has landmarks. Give them too, with shape {shape}.")
        return torch.cat([matrices, shifts(group, points), group.identity(self.anchor_count)])

    def with_information(self, information: Tensor) -> "FactorGraph":
        """The graph under the full model, with these [m, dof, dof] matrices in twist order."""
        factors, repairs = with_information(self.factors, information)
        assert factors.information is not None
        changed = not torch.equal(factors.information, information)
        stated = swap_blocks(self.group, information) if changed else None
        return replace(self, factors=factors, information=stated, warnings=self.warnings + repairs)

    def without_doubts(self) -> "FactorGraph":
        """With no factor marked as doubtful, so that `to_gtsam` gives plain least squares."""
        return replace(self, factors=replace(self.factors, doubtful=None))

    def with_one_anchor(self) -> "FactorGraph":
        """The same cost with all priors on one anchor, which a certificate needs to be tight."""
        edges = self.factors.edges.clamp(max=self.variable_count)
        shared = replace(self, factors=replace(self.factors, edges=edges))
        return shared.subgraph(np.arange(self.node_count) <= self.variable_count)

    def with_anchors(self, values: NDArray[Any]) -> NDArray[Any]:
        """Extend [pose_count] values to [n].

        A landmark gets the commonest value among the poses that see it, and an anchor its node's.
        """
        ends, priors = self.factors.edges.numpy(), self.priors
        extended = values[np.minimum(np.arange(self.node_count), self.pose_count - 1)]
        observers, seen = ends[~priors & self.points[ends[:, 1]]].T
        known, ranks = np.unique(values[observers], return_inverse=True)
        pairs, counts = np.unique(np.column_stack([seen, ranks]), axis=0, return_counts=True)
        pairs = pairs[np.argsort(-counts, kind="stable")]
        points, commonest = np.unique(pairs[:, 0], return_index=True)
        extended[points] = known[pairs[commonest, 1]]
        extended[ends[priors, 0]] = extended[ends[priors, 1]]
        return extended

    def pieces(self, edges: NDArray[np.bool_]) -> NDArray[np.int64]:
        """[m, 2] the parts that each edge joins, of the map that the masked `edges` hold together.

        All priors lead to one world.
        """
        ends = self.factors.edges.numpy().clip(max=self.variable_count)
        return label_components(self.variable_count + 1, ends[edges])[ends]

    def components(self) -> NDArray[np.int64]:
        """[n] the index of each node's connected component."""
        return label_components(self.node_count, self.factors.edges.numpy())

    def with_edges(self, edges: NDArray[np.bool_]) -> "FactorGraph":
        """All nodes, and the masked edges."""
        return self.subgraph(np.ones(self.node_count, dtype=bool), edges)

    def without(self, edges: NDArray[np.bool_] | None, fixed: NDArray[np.int64]) -> "FactorGraph":
        """The graph less any masked edges, and with these fixed nodes set free."""
        held = self.fixed & ~np.isin(np.arange(self.node_count), fixed)
        return replace(self if edges is None else self.with_edges(~edges), fixed=held)

    def subgraph(
        self, nodes: NDArray[np.bool_], edges: NDArray[np.bool_] | None = None
    ) -> "FactorGraph":
        """The masked nodes, with those of the masked edges that join two of them."""
        ends = self.factors.edges.numpy()
        inside = nodes[ends].all(axis=1)
        kept = torch.from_numpy(inside if edges is None else inside & edges)
        factors = self.factors.select(kept)
        renumbered = torch.from_numpy(np.cumsum(nodes) - 1)[factors.edges]
        present = {name: getattr(self, name) for name in NODE_COLUMNS}
        return replace(
            self,
            factors=replace(factors, edges=renumbered),
            anchor_count=int(nodes[self.anchors].sum()),
            landmark_count=int(nodes[self.points].sum()),
            information=None if self.information is None else self.information[kept],
            **{name: values[nodes] for name, values in present.items() if values is not None},
        )

    def __repr__(self) -> str:
        priors = int(self.priors.sum())
        sizes = f"{self.pose_count} nodes, {self.edge_count - priors} edges"
        sizes += f", {self.landmark_count} landmarks" * bool(self.landmark_count)
        return f"FactorGraph({self.group.name}, {sizes}{f', {priors} priors' if priors else ''})"


def swap_blocks(group: Group, matrices: Tensor) -> Tensor:
    """Between twist order and g2o's. They differ in SE(3), where twists have rotation first."""
    return matrices.roll((3, 3), (1, 2)) if group is SE3 else matrices
