"""One robot's estimate of its noise, from the loops that it can close by itself."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from deepcord.costs import Factors, edge_costs
from deepcord.graph import FactorGraph, Partition, Views
from deepcord.noise.classes import ODOMETRY, Indices, between_robots, classes_of
from deepcord.noise.estimation import Estimate, Evidence, estimating, is_material
from deepcord.noise.likelihood import Adjustment, Likelihood
from deepcord.solvers.noise.notes import Deviations, Path, short
from deepcord.solvers.robust.standing import Standing
from deepcord.work import completed

# An estimate waits until an answer has moved the cost less than this, or for so many answers.
_STEADY_COST, _MOST_WAITS = 0.05, 8
# A rough start would pass for noise. So the robot takes Gauss-Newton steps on a copy of its own,
# until none turns a pose by more radians than this.
_MOST_STEPS, _LINEAR = 3, 0.01
# A network's log variances are multiples of this, so that few distinct ones are sent.
_NETWORK_STEP = 2**-2

Network = Callable[[Adjustment], Tensor]


class Neighbourhood:
    """The robot's view, and its neighbours' odometry between the ghosts.

    Those are true measurements, so the estimate is unbiased. What the neighbours find from
    their own loops comes as evidence. Nobody sees a loop through two other robots.

    Args:
        view: a batch of one, with the stated information.
        owners: [V] each node's robot, if the view holds a whole team.
        network: gives each factor a log variance of its own, on top of its class's.

    Attributes:
        is_open: whether the estimate at the start is complete.
        settled: whether the deviations in use fit the present map and verdicts.
    """

    def __init__(self, view: Views, owners: Tensor | None, network: Network | None) -> None:
        self._network, self._own_variances = network, torch.zeros(len(view.factors)).double()
        self._view, standing = view, Standing.in_view(view)
        if owners is None:
            owners = pad(view.ghost_link + 1, (view.own_count, 0))
        between = between_robots(view.factors, owners, view.points)
        classes = classes_of(view.factors.kind_indices, standing.chained, between, standing.priors)
        self.classes, columns = np.unique(np.append(ODOMETRY, classes), return_inverse=True)
        self._places = torch.stack([owners[view.factors.edges[:, 0]], torch.tensor(columns[1:])], 1)
        self._steps = view.as_measured.select(standing.chained & view.as_measured.rigid)
        self._in_use = np.zeros((int(owners.max()) + 1, len(self.classes), view.group.dof))
        self._estimate = Estimate.of_stated(self._in_use.shape)
        self._paths: dict[int, Path] = {}
        self._heard: dict[int, Deviations] = {}
        self._moved: Tensor | None = None
        self._cost, self._waits, self._changes = math.inf, 0, 0
        self._trust, self._has_told = view.edge_trust, False
        self.is_open = self.settled = False

    @property
    def by_edge(self) -> Tensor:
        """[E, dof] the log variances in use. They are right for the edges that the robot owns."""
        return torch.from_numpy(self._in_use)[*self._places.T] + self._own_variances[:, None]

    @property
    def evidence(self) -> Evidence:
        """[classes, dof] of the robot's own measurements."""
        return short(Evidence(*(each[0] for each in self._estimate.found)))

    def own_paths(self) -> list[Path]:
        view = self._view
        shared = view.shared.split(np.diff(view.shared_offsets).tolist())
        return Path.along(self._steps, view.own_count, [*shared])

    def hear(self, link: int, note: Path | Deviations) -> None:
        self.settled = False
        if isinstance(note, Path):
            self._paths[link] = note
        else:
            self._heard[link] = note

    def opens(self, start: Tensor, trust: Tensor, overdue: bool) -> bool:
        """Estimate at the start, and say whether it did. It waits for all links until `overdue`.

        It does so twice: with the neighbours' paths, and then with their evidence too.
        """
        links, self._trust = self._view.link_count, trust
        if not overdue and len(self._heard if self._has_told else self._paths) < links:
            return False
        poses = start if self._moved is None else self._moved
        for _ in range(_MOST_STEPS):
            likelihood = self._refit(poses)
            twists = likelihood.at(self._estimate.found.log_variances).twists[: len(poses)]
            if not _LINEAR < self._view.group.distortion(twists).max() < math.pi:
                break
            poses = self._moved = self._view.group.retract(poses, twists)
        self._in_use = short(self._estimate.found).log_variances
        self.is_open, self._has_told = self._has_told or overdue or not links, True
        return True

    def revises(self, poses: Tensor, working: Views, judging: bool) -> bool:
        """Estimate again if it is time, and say whether other deviations are now in use.

        `working` has the solver's weights, and `judging` says that they are not yet verdicts.
        """
        cost, trust = float(edge_costs(poses, working.factors).nansum()), working.edge_trust
        same = trust.equal(self._trust)
        steady = same and abs(cost - self._cost) <= _STEADY_COST * cost
        self._cost, self._trust, self._waits = cost, trust, self._waits + 1
        self.settled &= same
        if self.settled or judging or not (steady or self._waits >= _MOST_WAITS):
            return False
        likelihood = self._refit(poses)
        found, precisions = short(self._estimate.found)
        material = is_material(found - self._in_use, precisions, self._changes)
        owned = self._places[self._view.edge_owned].numpy()
        self.settled = not material[*owned.T].any()
        if not self.settled:
            self._in_use, self._changes = found, self._changes + 1
        elif self._network is not None:
            self._weigh(self._network, likelihood)
        return not self.settled

    def _weigh(self, network: Network, likelihood: Likelihood) -> None:
        """Only once, since the weights move the map, and so would move again."""
        found = torch.zeros(len(likelihood.usable)).double()
        found[likelihood.usable] = network(likelihood.at(self._estimate.found.log_variances))
        kept = self._trust == 1
        self._own_variances[kept] = (found[: kept.sum()] / _NETWORK_STEP).round() * _NETWORK_STEP
        self._network, self.settled = None, False

    def _refit(self, poses: Tensor) -> Likelihood:
        view, kept = self._view, self._trust == 1
        parts, places = [view.as_measured.select(kept)], [self._places[kept]]
        for link, path in sorted(self._paths.items()):
            ghosts = view.own_count + torch.arange(*view.ghost_offsets[link : link + 2])
            pieces, poses = path.factors(view.group, ghosts, poses)
            parts.append(pieces)
            places.append(torch.tensor([link + 1, 0]).expand(len(pieces), 2))
        held = np.pad(view.held, (0, len(poses) - view.own_count))
        shape = self._in_use.shape[:2]
        likelihood = Likelihood(Factors.joined(parts), poses, held, torch.cat(places), shape)
        heard = Estimate.of_stated(self._in_use.shape).found
        for link, note in self._heard.items():
            _, ours, theirs = np.intersect1d(self.classes, note.classes, return_indices=True)
            for whole, part in zip(heard, note.evidence, strict=True):
                whole[link + 1, ours] = part[theirs]
        self._estimate, self._waits = completed(estimating(likelihood, self._estimate, heard)), 0
        return likelihood


def classes_in(graph: FactorGraph, partition: Partition) -> Indices:
    """[m] the classes that the robots give the graph's factors."""
    factors, odometry = graph.factors, Standing.in_graph(graph, partition).chained
    between = between_robots(factors, partition.owners, graph.points)
    return classes_of(factors.kind_indices, odometry, between, graph.priors)
