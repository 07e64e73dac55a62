"""Move rigid bodies of nodes so that the factors between them are met."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors, edge_costs, linearize
from deepcord.costs.kinds import POSE, RANGE
from deepcord.graph.factor_graph import FactorGraph
from deepcord.graph.starts import tree_start
from deepcord.linalg import BlockPattern, Contraction
from deepcord.linalg.adjacency import label_components
from deepcord.linalg.levenberg_marquardt import Array, LevenbergMarquardt, Quadratic

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

_TRIES, _ROUNDS, _FACTORS_A_PAIR = 16, 30, 24
_FIRST_DAMPING, _SETTLED = 1e-4, 1e-3
# A robust fit sets its weights this often, to Cauchy's at this many median costs.
_REWEIGHTINGS, _CAUCHY_WIDTH = 5, 10.0


def placed(
    factors: Factors,
    poses: Tensor,
    bodies: Indices,
    free: Mask,
    tries: int = _TRIES,
    most: int = _FACTORS_A_PAIR,
    robust: bool = False,
) -> Tensor:
    """[n, size, size] poses, with each `free` body moved to the best place of several tries.

    `bodies` [n] index `free`. A few ranges fit in many ways, so all tries but the first begin at
    random. Bodies that no factor joins are judged apart. Each needs a way to one that is not free.
    Only the `most` factors between any two bodies count. If `robust`, a minority of them may
    be wrong by any amount.
    """
    pairs = bodies[factors.edges.numpy()]
    useful = np.flatnonzero((pairs[:, 0] != pairs[:, 1]) & free[pairs].any(axis=1))
    if not len(useful):
        return poses
    chosen = useful[thinned(np.sort(pairs[useful], axis=1), most)]
    fit = BodyFit(factors.select(torch.from_numpy(chosen)), poses, bodies, free, tries)
    if robust:
        return fit.poses(*fit.reweighted(fit.scattered()))
    return fit.poses(fit.improved(fit.scattered(), _ROUNDS))


def relaxed(factors: Factors, poses: Tensor, free: Mask, rounds: int) -> Tensor:
    """[n, size, size] poses after some rounds in which each `free` node is a body of its own."""
    if not free[factors.edges.numpy()].any():
        return poses
    fit = BodyFit(factors, poses, np.arange(len(poses)), free, 1)
    return fit.poses(fit.improved(fit.frames, rounds))


def thinned(labels: NDArray[np.int64], most: int) -> Mask:
    """A mask that keeps up to `most` evenly spaced ones of each distinct row of `labels`."""
    _, groups, counts = np.unique(labels, axis=0, return_inverse=True, return_counts=True)
    groups, places = groups.ravel(), np.empty(len(labels), np.int64)
    places[np.argsort(groups, kind="stable")] = np.arange(len(labels))
    places -= (np.cumsum(counts) - counts)[groups]
    return np.asarray(places * most % counts[groups] < most)


class BodyFit:
    """Least squares over the frames of copies of the bodies, which all take steps at once.

    A part is a connected set of free bodies in one copy, and has a damping of its own.
    """

    def __init__(
        self, factors: Factors, poses: Tensor, bodies: Indices, free: Mask, copies: int
    ) -> None:
        group, ends = factors.group, factors.edges.numpy().ravel()
        self._group, self._poses, self._bodies, self._copies = group, poses, bodies, copies
        self._used, firsts, local = np.unique(bodies[ends], return_index=True, return_inverse=True)
        count, moving, frames = len(self._used), free[self._used], poses[ends[firsts]]
        pairs = local.reshape(-1, 2)
        parts = label_components(count, pairs[moving[pairs].all(axis=1)])
        shifts = count * np.arange(copies)[:, None]
        self.frames, self._moving = frames.repeat(copies, 1, 1), np.tile(moving, copies)
        self._ends, self._parts = (shifts + local).ravel(), (shifts + parts).ravel()
        self._offsets = group.between(frames[local], poses[ends]).repeat(copies, 1, 1)
        own_ends = torch.arange(len(self._ends)).view(-1, 2)
        self._factors = replace(Factors.joined([factors] * copies), edges=own_ends)
        end_parts = np.where(self._moving, self._parts, 0)[self._ends].reshape(-1, 2)
        self._edge_parts = torch.from_numpy(end_parts.max(axis=1))
        self.moving_bodies, moves = self._used[moving], self._moving[self._ends]
        rows = torch.from_numpy(np.where(moves, np.cumsum(moves) - 1, -1)).view(-1, 2)
        self._pattern = BlockPattern.from_pairs(int(moves.sum()), rows)
        self._targets = (np.cumsum(self._moving) - 1)[self._ends[moves]]
        self._contraction = Contraction(self._pattern, self._targets, plain=0)
        self._bases = group.transport(self._offsets[moves], group.identity())

    def linearized(self, frames: Tensor) -> Quadratic:
        """Over the twists of the free bodies."""
        costs, gradient, blocks = linearize(self._nodes(frames), self._factors, self._pattern)
        forces = gradient.new_zeros(self._contraction.pattern.size, self._group.dof)
        pulls = (self._bases * gradient[..., None]).sum(1)
        forces.index_add_(0, torch.from_numpy(self._targets), pulls)
        return Quadratic(self._by_part(costs), forces, self._contraction(blocks, self._bases))

    def scattered(self) -> Tensor:
        """Frames that meet one factor of each body, at random in what that leaves open."""
        group, factors, random = self._group, self._factors, np.random.default_rng(0)
        spins = torch.from_numpy(3 * random.standard_normal((2, len(factors), 3)))
        turns, aims = group.exp(group.twist(spins, torch.zeros(3, dtype=spins.dtype)))
        guesses, ranges = turns.clone(), factors.of_kind(RANGE)[:, None, None]
        guesses[..., -1] = (aims @ factors.measurements).where(ranges, factors.measurements)[
            ..., -1
        ]
        guesses = factors.measurements.where(factors.of_kind(POSE)[:, None, None], guesses)
        steps = self._offsets[::2] @ guesses @ group.inverse(self._offsets[1::2])
        edges = torch.from_numpy(self._ends).view(-1, 2)
        order = torch.from_numpy(random.permutation(len(factors)))
        tree = FactorGraph(
            keys=2 * np.arange(len(self.frames), dtype=np.uint64),
            factors=Factors(group, edges, steps, factors.weights).select(order),
            fixed=~self._moving,
            poses=self.frames,
        )
        count = len(self._used)
        return torch.cat([self.frames[:count], tree_start(tree)[count:]])

    def improved(self, frames: Tensor, rounds: int) -> Tensor:
        rows = torch.from_numpy(np.flatnonzero(self._moving))
        method = LevenbergMarquardt(
            self._group,
            self._parts[self._moving],
            len(frames),
            lambda moving: self.linearized(frames.index_copy(0, rows, moving)),
            lambda moving: self._costs(frames.index_copy(0, rows, moving)),
            least_share=_SETTLED,
        )
        iterate = method.begin(frames[rows], _FIRST_DAMPING)
        for _ in range(rounds):
            if (iterate := method.step(iterate)[0]).done.all():
                break
        return frames.index_copy(0, rows, iterate.poses)

    def reweighted(self, frames: Tensor) -> tuple[Tensor, Array]:
        """Frames that most factors agree on, and each part's loss, which grows as a logarithm."""
        measured, parts = self._factors, self._edge_parts
        counts = parts.bincount(minlength=len(frames))
        middles = (counts.cumsum(0) - counts + (counts - 1) // 2)[parts]
        for _ in range(_REWEIGHTINGS):
            costs = self._edge_costs(frames, measured)
            by_cost = costs.argsort()
            medians = costs[by_cost[parts[by_cost].argsort(stable=True)]][middles]
            weights = 1 / (1 + costs / (_CAUCHY_WIDTH * medians.clamp(min=1.0)))
            self._factors = measured.scaled(weights.nan_to_num(0.0))
            frames = self.improved(frames, _ROUNDS // _REWEIGHTINGS)
        self._factors, losses = measured, self._edge_costs(frames, measured).log1p()
        return frames, self._by_part(losses)

    def poses(self, frames: Tensor, losses: Array | None = None) -> Tensor:
        """All nodes, with each part as in its best copy, by cost or else by these `losses`."""
        count, losses = len(self._used), self._costs(frames) if losses is None else losses
        best = torch.from_numpy(losses).view(self._copies, count).argmin(0)[self._parts[:count]]
        chosen = frames[best * count + torch.arange(count)]
        slots = np.searchsorted(self._used, self._bodies).clip(max=count - 1)
        moved = (self._used[slots] == self._bodies) & self._moving[slots]
        poses, slots = self._poses.clone(), slots[moved]
        placed = chosen[slots] @ self._group.between(self.frames[slots], poses[moved])
        # Each such product would otherwise multiply the distance from the group.
        poses[moved] = self._group.unpack(self._group.pack(placed))
        return poses

    def _nodes(self, frames: Tensor) -> Tensor:
        return frames[self._ends] @ self._offsets

    def _edge_costs(self, frames: Tensor, factors: Factors) -> Tensor:
        return edge_costs(self._nodes(frames), factors).nan_to_num(torch.inf)

    def _costs(self, frames: Tensor) -> Array:
        return self._by_part(self._edge_costs(frames, self._factors))

    def _by_part(self, costs: Tensor) -> Array:
        return costs.new_zeros(len(self.frames)).index_add(0, self._edge_parts, costs).numpy()
