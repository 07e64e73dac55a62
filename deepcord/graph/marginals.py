"""Marginal covariances, from the Gauss-Newton matrix of the whole graph."""

from collections.abc import Iterable, Iterator, Mapping

import torch
from torch import Tensor

from deepcord.costs import linearize
from deepcord.costs.kinds.base import translation_axis
from deepcord.errors import InputError
from deepcord.graph.factor_graph import FactorGraph
from deepcord.graph.frames import OpenFrame, open_frames
from deepcord.graph.gauge import free_nodes, gauge_nodes, listed
from deepcord.linalg import BlockMatrix, BlockPattern, factorize
from deepcord.linalg.selected_inverse import selected_inverse

_PIN = 100.0


class Covariances(Mapping[int, Tensor]):
    """By key: [dof, dof] of the twist d in X exp(d) for a pose, and [space_dim, space_dim] of a
    landmark's position in the world.

    Attributes:
        held: the keys of the nodes that count as exact, and so have no covariance. They are the
            fixed ones, and the first pose of each part of the graph that has no prior.
        partly_held: the first pose of each part whose priors leave some motions open, as gravity
            does. It counts as exact along those.
    """

    held: tuple[int, ...]
    partly_held: tuple[int, ...]

    def __init__(self, graph: FactorGraph, nodes: Tensor, keys: Iterable[int] | None) -> None:
        """`nodes` [n, size, size] are a minimum, with no rotation in the landmarks."""
        variables = graph.keys[: graph.variable_count].tolist()
        rows = dict(zip(variables, range(len(variables)), strict=True))
        try:
            self._rows = rows if keys is None else {int(key): rows[key] for key in keys}
        except (KeyError, TypeError) as error:
            raise InputError(f"keys must list the graph's poses and landmarks: {error}.") from None
        graph, frames, precision = determined(graph, nodes)
        held = gauge_nodes(graph)
        self.held = tuple(graph.keys[held & ~graph.anchors].tolist())
        self.partly_held = tuple(int(graph.keys[frame.members[0]]) for frame in frames)
        factor = factorize(gauss_newton(graph, nodes)[0].damp_(0.0))
        if factor.failed.any():
            raise InputError("the information is singular in double precision. Add a weak prior.")
        self._blocks = selected_inverse(factor, graph.node_count)
        self._blocks[torch.from_numpy(held)] = 0
        for frame in frames:
            self._blocks[frame.members] -= frame.pin_covariances(nodes, frame.members, precision)
        axis = translation_axis(graph.group)
        self._pose_count, self._shift = graph.pose_count, slice(axis, axis + graph.group.space_dim)

    @property
    def gauge(self) -> str:
        """What the covariances are relative to, in words."""
        if not self.held + self.partly_held:
            return "the world frame of the priors"
        partly = (f"{key} where the priors leave it open" for key in self.partly_held)
        return (
            f"any priors, with these nodes held exact: {', '.join([*map(str, self.held), *partly])}"
        )

    def __getitem__(self, key: int) -> Tensor:
        block = self._blocks[row := self._rows[key]]
        return block if row < self._pose_count else block[self._shift, self._shift]

    def __iter__(self) -> Iterator[int]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"Covariances({len(self)} nodes, relative to {self.gauge})"


def determined(graph: FactorGraph, nodes: Tensor) -> tuple[FactorGraph, list[OpenFrame], float]:
    """The graph with a pin appended for each open frame, those frames, and the pins' precision.

    Raises `InputError` if nodes are free to move even so.
    """
    frames, precision = list(open_frames(graph, nodes)), _PIN * float(graph.factors.weights.max())
    for frame in frames:
        graph = frame.pinned(graph, nodes, precision)
    if (free := free_nodes(graph, nodes)).any():
        raise InputError(
            f"the data leave {listed(graph, free)} free, so there is no covariance or gradient. "
            "Add a weak prior, or leave those out."
        )
    return graph, frames, precision


def gauss_newton(graph: FactorGraph, nodes: Tensor) -> tuple[BlockMatrix, Tensor]:
    """J^T J and [n, dof] J^T r, with empty rows for the nodes that hold the gauge."""
    pattern = BlockPattern.holding(gauge_nodes(graph), graph.factors.edges)
    _, gradient, blocks = linearize(nodes, graph.factors, pattern)
    return BlockMatrix(pattern, blocks), gradient
