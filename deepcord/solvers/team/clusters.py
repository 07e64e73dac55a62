"""One robot's clusters: every robot offers cells, and the coarser offer on a link is taken."""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.groups import Group
from deepcord.linalg.adjacency import label_components
from deepcord.network.coarse_model import numbers_in
from deepcord.network.rounding import rounded
from deepcord.network.router import Router
from deepcord.policy import ClusterObservation, Policy
from deepcord.solvers.team.labels import FINAL, OFFER, Labels
from deepcord.solvers.team.local_view import Indices, LocalView
from deepcord.solvers.team.options import TeamOptions
from deepcord.solvers.team.voronoi import FAR, NO_CELL, Voronoi, coupled_pairs

# An edge between robots is the shorter, so that its two ends tend to fall into one cluster.
_INTRA_LENGTH, _INTER_LENGTH = 3, 1
# A cluster moves rigidly, so it must not join the two distant places of a false loop closure, nor
# those of a range. A landmark is therefore a cluster by itself.
_SLACK_LENGTH = 2**25
# At the first, a cluster is one node and its partners. At a radius of 0 it is one node.
_RADII = [_INTER_LENGTH, *np.unique(np.geomspace(2, 2**22, 43).round().astype(int)).tolist()]
_LEAST_FINENESS, _MOST_FINENESS = 1 / 8, 32
# The first packets are short and do not show a thin link, so its stated bandwidth is the limit.
_ROUNDS_FOR_A_MODEL, _BYTES_A_NUMBER = 8, 3
_IDS_PER_ROBOT = 2**20
_FRAME_STEP, _MOST_FRAME_ERROR = 2**-8, 0.1
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Clustering:
    """Clusters are Voronoi cells that reach across robots, and hold interface nodes only.

    They form in two exchanges, neither of which waits for a silent neighbour. A robot's model holds
    at most `model_numbers` times the fineness that `policy` chooses. Before that choice, the robot
    watches its links for as long as the policy asks.

    Attributes:
        cells: each node's cluster, or NO_CELL for interior nodes and ghosts of unknown cluster.
        frames: by cluster, its packed frame.
        settled_peers: the neighbours whose final labels are in.
        size: its own interface nodes for each of their clusters, or 0 before they have any.
        version: changes whenever `cells` does.
    """

    def __init__(
        self,
        view: LocalView,
        router: Router,
        model_numbers: float,
        policy: Policy,
        options: TeamOptions,
    ) -> None:
        self._view, self._router, self._quantize = view, router, options.quantize
        self._model_numbers, self._policy = model_numbers, policy
        self._listening = 0 if options.lockstep else policy.listening
        carried = _ROUNDS_FOR_A_MODEL * (options.bandwidth or math.inf) / _BYTES_A_NUMBER
        self._most_fineness = min(max(carried / model_numbers, 1), _MOST_FINENESS)
        self._most_chosen = 1 if options.may_be_thin else self._most_fineness
        self._inter = (view.edges >= view.own_count).any(axis=1)
        lengths = np.where(self._inter, _INTER_LENGTH, _INTRA_LENGTH)
        lengths[view.slack] = _SLACK_LENGTH
        self._voronoi = Voronoi(view.node_count, view.edges, lengths)
        self._on_interface = np.zeros(view.node_count, dtype=bool)
        self._on_interface[view.edges[self._inter]] = True
        self._interface = np.flatnonzero(self._on_interface[: view.own_count])
        inside = view.edges[~self._on_interface[view.edges].any(axis=1)]
        self._pieces = label_components(view.node_count, inside)
        self._received: dict[int, Labels] = {}
        self._phase, self._own_ids = 0, range(0)
        self._radius = self._fitting_radius(model_numbers, _RADII)
        self._grown, self._distances = self._empty()
        self.cells = self._grown.copy()
        self.frames: dict[int, NDArray[np.float64]] = {}
        self.settled_peers: frozenset[int] = frozenset()
        self.version, self.size = 0, 0.0

    @property
    def ready(self) -> bool:
        return self._phase == FINAL and self._router.alive <= self.settled_peers

    def receive(self, peer: int, labels: Labels) -> None:
        self.frames.update(zip(labels.clusters.tolist(), labels.frames, strict=True))
        if labels.phase == FINAL:
            ghosts, cells = self._view.ghosts[peer], labels.cells
            self.version += not np.array_equal(self.cells[ghosts], cells)
            self.cells[ghosts] = cells
            self.settled_peers |= {peer}
        if labels.phase == FINAL or peer not in self.settled_peers:
            self._received[peer] = labels

    def advance(self, poses: Tensor) -> None:
        """Go through every phase whose inputs are in. `poses` are the batch's."""
        if self._phase < OFFER and self._has_listened():
            self._radius = self._chosen_radius()
            self._sow(poses)
            self._enter(OFFER)
        if self._phase == OFFER and self._router.alive <= self._received.keys():
            self._take_offers()
            self.cells[self._interface] = self._grown[self._interface]
            self.version += 1
            self.size = len(self._interface) / max(len(np.unique(self.cells[self._interface])), 1)
            self._enter(FINAL)

    def frames_of(self, clusters: Indices) -> NDArray[np.float64]:
        """[k, packed_size]."""
        frames = np.array([self.frames[cluster] for cluster in clusters.tolist()])
        return frames.reshape(len(clusters), self._view.owned.group.packed_size)

    def _empty(self) -> tuple[Indices, Indices]:
        return np.full(self._view.node_count, NO_CELL), np.full(self._view.node_count, FAR)

    def _has_listened(self) -> bool:
        heard = self._router.alive <= self._router.stamps.keys()
        return heard or self._radius == _RADII[0] or self._router.waited >= self._listening

    def _chosen_radius(self) -> int:
        if self._view.stiff:
            # A cluster would lock an edge's soft directions, and a local step is held back by its
            # stiff ones. Neither level could then move along the soft ones.
            return self._fitting_radius(self._most_fineness * self._model_numbers, [0, *_RADII])
        if self._radius == _RADII[0]:
            return self._radius
        fineness = np.nan_to_num(self._policy.fineness(self._observe()), nan=1.0)
        fineness = min(max(fineness, _LEAST_FINENESS), self._most_chosen)
        if fineness == 1:
            return self._radius
        place = _RADII.index(self._radius)
        radii = _RADII[: place + 1] if fineness > 1 else _RADII[place:]
        return self._fitting_radius(fineness * self._model_numbers, radii)

    def _observe(self) -> ClusterObservation:
        view, router, waited = self._view, self._router, self._router.waited
        covered = [router.stamps.get(peer, -1) + 1 - router.joined for peer in view.links]
        measured = max(len(view.owned.edges), 1) * view.owned.group.packed_size
        return ClusterObservation(
            waited=waited,
            punctuality=float(np.clip(covered, 0, waited).mean() / waited) if waited else 1.0,
            links=len(view.links),
            dof=view.owned.group.dof,
            radius=self._radius,
            interface_share=len(self._interface) / view.own_count,
            model_share=self._model_numbers / measured,
            finest=self._model_size(_RADII[0]) / self._model_numbers,
        )

    def _fitting_radius(self, model_numbers: float, radii: Sequence[int]) -> int:
        """The least of `radii` at which a model of cells seeded by this robot alone would fit."""

        def fits(radius: int) -> bool:
            return self._model_size(radius, model_numbers) <= model_numbers

        return radii[bisect_left(radii, True, hi=len(radii) - 1, key=fits)]

    def _model_size(self, radius: int, enough: float = math.inf) -> int:
        """The numbers in a report on clusters of this radius. Counting stops above `enough`."""
        dof = self._view.owned.group.dof
        poses = self._interface[~self._view.points[self._interface]]
        cells, distances = self._empty()
        count = len(self._voronoi.sow(poses, radius, 0, cells, distances))
        if (uncoupled := numbers_in(count, 0, dof)) > enough:
            return uncoupled
        cells[~self._on_interface] = NO_CELL
        return numbers_in(count, coupled_pairs(self._view.edges, cells, self._pieces), dof)

    def _sow(self, poses: Tensor) -> None:
        first = _first_id(self._view.robot, self._router.joined)
        seeds = self._voronoi.sow(
            self._interface, self._radius, first, self._grown, self._distances
        )
        self._voronoi.spread(self._grown, self._distances)
        self._own_ids = range(first, first + len(seeds))
        if len(seeds):
            seed_poses = poses.detach()[self._view.nodes[torch.from_numpy(seeds)]].cpu()
            group = self._view.owned.group
            frames = _near(seed_poses, group) if self._quantize else group.pack(seed_poses).numpy()
            self.frames.update(enumerate(frames, first))

    def _take_offers(self) -> None:
        ranks = {peer: self._rank(peer, labels) for peer, labels in self._received.items()}
        own_rank = False, self._radius, -self._view.robot
        # The best offer comes last, and so prevails at a node that has several partners.
        for peer in sorted(ranks, key=ranks.__getitem__):
            if ranks[peer] > own_rank and self._received[peer].radius > 0:
                self._join_partners(peer, self._received[peer])

    def _rank(self, peer: int, labels: Labels) -> tuple[bool, int, int]:
        """A neighbour that settled without this robot's offer can no longer yield."""
        took_ours = any(cluster in self._own_ids for cluster in labels.clusters.tolist())
        return labels.phase == FINAL and not took_ours, labels.radius, -peer

    def _join_partners(self, peer: int, labels: Labels) -> None:
        """Put each node that has partners at `peer` into the cell of the most central one."""
        span = self._view.ghosts[peer]
        own, ghosts = np.sort(self._view.edges[self._inter & ~self._view.slack], axis=1).T
        linked = (span.start <= ghosts) & (ghosts < span.stop)
        own, places = own[linked], ghosts[linked] - span.start
        cells, distances = labels.cells[places], labels.distances[places]
        order = np.lexsort((cells, distances, own))
        order = order[cells[order] != NO_CELL]
        nodes, first = np.unique(own[order], return_index=True)
        self._grown[nodes], self._distances[nodes] = cells[order[first]], distances[order[first]]

    def _enter(self, phase: int) -> None:
        """Tell the neighbours how the cells stand."""
        self._phase = phase
        for peer, nodes in self._view.shared.items():
            cells = self._grown[nodes]
            clusters = np.unique(cells[cells != NO_CELL])
            members = np.where(cells == NO_CELL, NO_CELL, np.searchsorted(clusters, cells))
            frames, distances = self.frames_of(clusters), self._distances[nodes]
            labels = Labels(phase, self._radius, clusters, frames, members, distances)
            self._router.tell(peer, labels)


def _near(seeds: Tensor, group: Group) -> NDArray[np.float64]:
    """Packed frames that are short on the wire. Any pose near its seed serves a cluster."""
    exact = group.pack(seeds).numpy()
    short = rounded(exact, _FRAME_STEP * exact.std(axis=0))
    errors = group.distortion(group.difference(seeds, group.unpack(torch.from_numpy(short))))
    return short if (errors < _MOST_FRAME_ERROR).all() else exact


def _first_id(robot: int, joined: int) -> int:
    """Neighbours keep the frames of a robot's earlier life, so each life has ids of its own.

    Multiples of the golden ratio put the ranges of different rounds far apart.
    """
    return robot * _IDS_PER_ROBOT + int(joined * _GOLDEN_RATIO % 1 * _IDS_PER_ROBOT / 2)
