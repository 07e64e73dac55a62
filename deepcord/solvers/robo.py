"""ROBO: each robot optimises a block that overlaps its neighbours', and keeps its own part."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from deepcord.costs import Factors, edge_costs, linearize
from deepcord.errors import InputError
from deepcord.graph import Reach, Views
from deepcord.linalg import BlockMatrix, BlockPattern, solve
from deepcord.network import Note, Packets
from deepcord.network.wire import Reader, Writer
from deepcord.solvers.base import Solver, State

DAMPING_GROWTH, DAMPING_DECAY, MAX_DAMPING = 10.0, 3.0, 1e4


@dataclass(frozen=True, eq=False)
class HeldRows(Note, kind=9):
    """The rows of a packet whose nodes never move, which an overlapping robot must hold too."""

    rows: Tensor

    def write(self, writer: Writer) -> None:
        writer.counts(len(self.rows))
        writer.integers(self.rows)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        nodes = reader.layout.nodes
        return cls(torch.from_numpy(reader.integers(reader.count(nodes), least=0, most=nodes - 1)))


@dataclass(frozen=True, eq=False)
class Blocks:
    """The robots' local problems.

    Attributes:
        free: [V] the nodes that they optimise.
        factors: the edges that touch a free node.
        edge_view: the view that holds each of those.
        pattern: the sparsity of their Hessians, with a block row for each free node.
    """

    free: Tensor
    factors: Factors
    edge_view: Tensor
    pattern: BlockPattern

    @classmethod
    def over(cls, views: Views, free: Tensor) -> "Blocks":
        factors = Factors.joined([views.factors, views.halo])
        factors = factors.select(free[factors.edges].any(1))
        rows = torch.where(free, free.cumsum(0) - 1, -1)
        pattern = BlockPattern.from_pairs(int(free.sum()), rows[factors.edges])
        return cls(free, factors, views.node_view[factors.edges[:, 0]], pattern)


@dataclass(frozen=True, eq=False, kw_only=True)
class RoboState(State):
    """Adds the local problems, their [R] damping, and the [n, dof] twists of the last step."""

    blocks: Blocks
    damping: Tensor
    twists: Tensor


@dataclass(frozen=True)
class Robo(Solver[RoboState]):
    """Restricted additive Schwarz, with Levenberg-Marquardt as the local solver.

    Attributes:
        overlap: a robot optimises the nodes within this many edges of its own, and holds the next
            ring at its ghosts. 0 is block Jacobi.
        steps: how many Levenberg-Marquardt steps it tries in a round.
        min_damping: the least damping, relative to the Hessian's diagonal.
        smoothing: b in step = (1 - b) local solution + b last step. This leaves a steady drift at
            full speed. With 0, robots can swap errors for ever or diverge, since each counts on
            moves that nobody makes.
    """

    overlap: int = 1
    steps: int = 1
    min_damping: float = 1e-12
    smoothing: float = 0.4

    def __post_init__(self) -> None:
        if self.overlap < 0:
            raise InputError(f"The overlap is {self.overlap}. Give a number of hops, 0 or more.")
        if self.steps < 1 or not (self.min_damping > 0 and 0 <= self.smoothing < 1):
            raise InputError(
                f"{self} cannot step. Give steps >= 1, min_damping > 0 and 0 <= smoothing < 1."
            )

    @property
    def reach(self) -> Reach:
        return Reach(hops=self.overlap + 1, any_robot=True)

    def init(self, views: Views, start: Tensor) -> RoboState:
        edges = torch.cat([views.factors.edges, views.halo.edges])
        free = torch.arange(len(start), device=views.device) < views.own_count
        for _ in range(self.overlap):
            free[edges[free[edges].any(1)]] = True
        free[: views.own_count] = ~views.held
        return RoboState(
            views=views,
            poses=start[: views.own_count],
            ghosts=Packets.at_rest(views, start, with_velocities=False),
            blocks=Blocks.over(views, free),
            damping=start.new_full((len(views),), self.min_damping),
            twists=start.new_zeros(views.own_count, views.group.dof),
        )

    def send(self, state: RoboState) -> Packets:
        views, packets = state.views, super().send(state)
        if self.overlap == 0 or state.round > 0:
            return packets
        held, starts = views.held[views.shared], views.shared_offsets
        return packets.with_notes(
            (link, HeldRows(held[starts[link] : starts[link + 1]].nonzero()[:, 0]))
            for link in views.shared_link[held].unique().tolist()
        )

    def step(self, state: RoboState, arrivals: Packets) -> RoboState:
        views, group = state.views, state.views.group
        ghosts = state.ghosts.overlaid(arrivals, views)
        blocks = _with_held_ghosts(state.blocks, views, arrivals)
        local, damping = state.with_ghosts(ghosts), state.damping
        for _ in range(self.steps):
            local, damping = self._descend(views, blocks, local, damping)
        proposal = group.log_or_nan(group.between(state.poses, local[: views.own_count]))
        twists = proposal.lerp(state.twists, self.smoothing).masked_fill(views.held[:, None], 0.0)
        return replace(
            state,
            round=state.round + 1,
            poses=group.retract(state.poses, twists),
            ghosts=ghosts,
            blocks=blocks,
            damping=damping,
            twists=twists,
        )

    def _descend(
        self, views: Views, blocks: Blocks, poses: Tensor, damping: Tensor
    ) -> tuple[Tensor, Tensor]:
        """One trial step from `poses` [V, size, size], which a robot keeps unless its cost rose."""
        costs, gradient, entries = linearize(poses, blocks.factors, blocks.pattern)
        row_view = views.node_view[blocks.free]
        hessian = BlockMatrix(blocks.pattern, entries).damped(damping[row_view])
        trial = poses.clone()
        twists = -solve(hessian, gradient, row_view)
        trial[blocks.free] = views.group.retract(poses[blocks.free], twists)
        # The margin keeps rounding errors from deciding the matter near a minimum.
        rises = edge_costs(trial, blocks.factors) - (1 + 1e-12) * costs
        accepted = torch.zeros_like(damping).index_add(0, blocks.edge_view, rises) <= 0
        damping = torch.where(accepted, damping / DAMPING_DECAY, damping * DAMPING_GROWTH)
        poses = torch.where(accepted[views.node_view, None, None], trial, poses)
        return poses, damping.clamp(self.min_damping, MAX_DAMPING)


def _with_held_ghosts(blocks: Blocks, views: Views, arrivals: Packets) -> Blocks:
    free = blocks.free.clone()
    for link, note in arrivals.notes_of(HeldRows):
        free[views.own_count + int(views.ghost_offsets[link]) + note.rows] = False
    return blocks if free.equal(blocks.free) else Blocks.over(views, free)
