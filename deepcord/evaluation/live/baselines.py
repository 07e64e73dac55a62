"""Teams that pass on whole measurements: to nobody, at every contact, or to all at once."""

import numpy as np
import torch
from torch import Tensor

from deepcord.evaluation.live.batch import BatchSolver
from deepcord.evaluation.live.smoother import Converted, Smoother
from deepcord.replay import Log
from deepcord.replay.protocol import Indices, Tick

BASELINES = ("alone", "gossip", "central")

_KEY_BYTES, _NUMBER_BYTES = 8, 4


class Baseline:
    """Each robot solves all that it has, to convergence, whenever it is scored.

    Gossip loses nothing and has no cap. It knows for free what each neighbour lacks, and one
    broadcast serves them all. Unless `incremental`, the same optimum is found in less memory,
    as it is for a log without priors.

    Attributes:
        bytes_sent: [R] by gossip, in float32.
        arrivals: for each robot, the factors that reached it in each tick that brought any.
    """

    def __init__(self, log: Log, kind: str, incremental: bool = True) -> None:
        self._log, self._kind, count = log, kind, len(log.names)
        converted = Converted(log) if incremental and log.graph.priors.any() else None
        solvers = range(1 if kind == "central" else count)
        self._smoothers = [
            Smoother(converted, exact=True) if converted else BatchSolver(log) for _ in solvers
        ]
        self._solved = [0 for _ in solvers]
        self._made: list[list[int]] = [[] for _ in log.names]
        # What a robot holds of each author is always a beginning of what that author has made.
        self._held = np.zeros((count, count), np.int64)
        self._sizes = _sizes(log)
        self.bytes_sent = np.zeros(count, np.int64)
        self.arrivals: list[list[list[int]]] = [[] for _ in log.names]

    def step(self, tick: Tick) -> None:
        before = self._held.copy()
        for factor in tick.due.tolist():
            self._made[self._log.makers[factor]].append(factor)
        made = [len(factors) for factors in self._made]
        np.fill_diagonal(self._held, made)
        if self._kind == "central":
            self._held[0] = made
        elif self._kind == "gossip":
            self._gossip(tick)
        for robot in np.flatnonzero((self._held > before).any(1)):
            spans = zip(self._made, before[robot], self._held[robot], strict=True)
            self.arrivals[robot].append([f for made, a, b in spans for f in made[a:b]])

    def estimates(self) -> tuple[Indices, Tensor]:
        for index, smoother in enumerate(self._smoothers):
            smoother.add(f for batch in self.arrivals[index][self._solved[index] :] for f in batch)
            self._solved[index] = len(self.arrivals[index])
        smoothers = self._smoothers * (len(self._made) // len(self._smoothers))
        nodes, poses = zip(*(each.poses(r) for r, each in enumerate(smoothers)), strict=True)
        return np.concatenate(nodes).astype(np.int64), torch.cat(poses)

    def _gossip(self, tick: Tick) -> None:
        """The robots speak in turn, and what one hears it passes on in the next tick."""
        spoken = self._held.copy()
        for sender in np.flatnonzero(tick.contacts.any(1)):
            near = tick.contacts[sender]
            least = self._held[near].min(0)
            for author in np.flatnonzero(least < spoken[sender]):
                sent = self._made[author][least[author] : spoken[sender, author]]
                self.bytes_sent[sender] += self._sizes[sent].sum()
            self._held[near] = np.maximum(self._held[near], spoken[sender])


def _sizes(log: Log) -> Indices:
    """[m] bytes: the keys, the packed pose, and the covariance's triangle, or only its diagonal."""
    group, information = log.graph.group, log.graph.factors.information
    assert information is not None
    full = (information.count_nonzero(dim=(1, 2)) > group.dof).numpy()
    numbers = group.packed_size + np.where(full, group.dof * (group.dof + 1) // 2, group.dof)
    sizes: Indices = _KEY_BYTES * (2 - log.graph.priors) + _NUMBER_BYTES * numbers
    return sizes
