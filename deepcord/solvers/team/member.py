"""One robot's side of the cycle: report to the leader, wait, apply the answer."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deepcord.costs import edge_costs
from deepcord.network import NOTHING, Note
from deepcord.network.coarse_model import ModelUpdate, numbers_in
from deepcord.network.messages import Answer, Report
from deepcord.network.router import Router
from deepcord.network.topology import Topology
from deepcord.solvers.team.allowance import Allowance
from deepcord.solvers.team.clusters import Clustering
from deepcord.solvers.team.coarse_space import CoarseSpace, Snapshot
from deepcord.solvers.team.coarse_step import CoarseStep
from deepcord.solvers.team.labels import Labels
from deepcord.solvers.team.leader import Leader
from deepcord.solvers.team.local_view import LocalView
from deepcord.solvers.team.options import TeamOptions
from deepcord.solvers.team.reporter import Reporter

# Clusters are sized so that the budget allows a report this often.
_PLANNED_PERIOD = 4
_CORRECTIONS_KEPT, _PATIENCES_A_HOP = 3, 4
_RELATIVE_ROUNDING = 1e-26


@dataclass(frozen=True, eq=False)
class Correction:
    """[nodes, dof] body twists for a view's own nodes and ghosts."""

    epoch: int
    commit: int
    twists: Tensor


@dataclass(eq=False)
class _Outstanding:
    report: Report
    topology: Topology | None
    space: CoarseSpace | None
    snapshot: Snapshot | None
    sendings: int = 0

    def answered_by(self, answer: Answer) -> bool:
        clusters = 0 if self.report.update is None else len(self.report.update.pinned)
        fits = answer.twists is None or len(answer.twists) == clusters
        return fits and answer.taken == self.report.taken


class Member:
    """A robot has at most one report outstanding, and keeps taking local steps meanwhile.

    Attributes:
        epoch: the last correction that the robot's poses include.
        corrections: the latest few, for ghosts that were sent before them.
        verdict: the leader's last answer.
        holds: the reasons why the robot's weights may still change. Any keeps the team going.
    """

    def __init__(self, view: LocalView, options: TeamOptions, joined: int = 0) -> None:
        self.view, self._options = view, options
        self.router = Router(view.robot, list(view.links), options.lockstep, joined)
        self.holds: set[str] = set()
        self.epoch = 0
        self.corrections: deque[Correction] = deque(maxlen=_CORRECTIONS_KEPT)
        self.verdict: Answer | None = None
        group, policy = view.owned.group, options.coarse_policy
        boundary = sum(map(len, view.shared.values())) * group.packed_size
        budget = max(options.budget * boundary, options.least_budget)
        self._allowance = Allowance(budget, options.credit)
        self._clustering, step = None, None
        if policy is not None:
            numbers = _PLANNED_PERIOD * budget
            self._clustering = Clustering(view, self.router, numbers, policy, options)
            step = CoarseStep(group, self._clustering, policy, options)
        self._leader = Leader(self.router, options, step)
        self._space: CoarseSpace | None = None
        self._reporter: Reporter | None = None
        self._outstanding: _Outstanding | None = None
        self._refreshed: set[int] = set()

    @property
    def waiting(self) -> bool:
        return self._outstanding is not None

    @property
    def may_reweight(self) -> bool:
        """False while a report that calls the robust weights final could stop the team."""
        return self._outstanding is None or self._outstanding.report.provisional

    def hold(self, reason: str, applies: bool) -> None:
        self.holds = self.holds | {reason} if applies else self.holds - {reason}

    def place(self, round_: int) -> tuple[float, ...]:
        """The robot's entries of a `Cycle`, after the first, as this round's step begins."""
        waiting, topology, clustering = self._outstanding, self.router.topology, self._clustering
        assert clustering is not None
        due = waiting is None and topology is not None and clustering.ready
        return (
            NOTHING if waiting is None else round_ - waiting.report.taken,
            max(math.ceil(self._allowance.next_report) - round_, 1) if due else 0,
            0 if topology is None else topology.radius,
            clustering.size,
            0.0 if self.verdict is None else self.verdict.curvature,
        )

    def reweight(self, view: LocalView) -> None:
        """Take a view that differs from the present one in its factors' values only."""
        self.view = view
        if self._space is not None:
            self._space = self._space.reweighted(view)

    def receive(
        self, round_: int, heard: Mapping[int, int], notes: Mapping[int, Sequence[Note]]
    ) -> Correction | None:
        """Take in a round's stamps and notes, by neighbour. Returns any correction that is due."""
        self.router.receive(round_, heard, notes)
        self._refreshed.update(heard)
        for peer, carried in notes.items():
            for note in carried:
                if isinstance(note, Labels) and self._clustering is not None:
                    self._clustering.receive(peer, note)
        routed = self.router.collect()
        for message in routed:
            if isinstance(message, Report):
                self._leader.receive(round_, message)
        self._leader.decide(round_)
        for message in routed + self.router.collect():
            waiting = self._outstanding
            if isinstance(message, Answer) and waiting and waiting.answered_by(message):
                return self._accept(round_, message, waiting)
        return None

    def cluster(self, poses: Tensor) -> None:
        """Take the clustering as far as it can go, at the batch's [V, size, size] poses."""
        if self._clustering is not None:
            self._clustering.advance(poses)

    def report(self, round_: int, poses: Tensor) -> None:
        """Report on the batch's poses if it is time, or repeat a report."""
        self.cluster(poses)
        topology, waiting = self.router.topology, self._outstanding
        if topology is None:
            return
        if waiting is not None:
            allowed = _PATIENCES_A_HOP * self.router.patience * (topology.radius + 1)
            overdue = round_ - waiting.report.stamp > allowed * waiting.sendings
            if overdue or waiting.topology != topology or waiting.report.peers - self.router.alive:
                self._send(round_, waiting, topology)
        elif round_ >= self._allowance.next_report and self._has_news():
            self._refreshed.clear()
            self._outstanding = self._measure(round_, self.view.poses_from(poses))
            self._send(round_, self._outstanding, topology)
            self._charge(round_, self._outstanding.report)

    def _has_news(self) -> bool:
        """A cost that is steady because a neighbour's poses do not arrive proves nothing."""
        clustered = self._clustering is None or self._clustering.ready
        return clustered and self.router.alive <= self._refreshed

    def _charge(self, round_: int, report: Report) -> None:
        if self._space is None or report.update is None:
            return
        pattern, dof = self._space.pattern, self.view.owned.group.dof
        numbers = whole = numbers_in(pattern.size, len(pattern.lower), dof)
        if report.destination == report.origin:
            numbers = 0
        elif report.update.matrix is None:
            numbers = report.update.gradient.numel()
        self._allowance.charge(round_, numbers, whole)

    def _measure(self, round_: int, poses: Tensor) -> _Outstanding:
        snapshot, clustering, owned = None, self._clustering, self.view.owned
        if clustering is not None:
            if self._space is None or self._space.version != clustering.version:
                self._space = CoarseSpace(self.view, clustering, self._options.autodiff)
                self._reporter = Reporter(self._space.pattern) if self._options.quantize else None
            snapshot = self._space.snapshot(poses)
        plain = poses.detach()
        report = Report(
            origin=self.view.robot,
            destination=self.view.robot,
            stamp=round_,
            taken=round_,
            epoch=self.epoch,
            cost=float(edge_costs(plain, owned).sum()),
            rounding=_RELATIVE_ROUNDING * float(owned.weights.sum() * plain.abs().max() ** 2),
            peers=self.router.alive,
            complete=False,
            update=None,
            provisional=bool(self.holds),
        )
        return _Outstanding(report, None, self._space, snapshot)

    def _send(self, round_: int, waiting: _Outstanding, topology: Topology) -> None:
        peers = waiting.report.peers & self.router.alive & topology.members
        absent, update = self.view.links.keys() - peers, None
        if waiting.space is not None and waiting.snapshot is not None:
            model = waiting.space.model(waiting.snapshot, absent)
            update = ModelUpdate(None, model.matrix, model.pinned, model.gradient)
            if self._reporter is not None and topology.leader != self.view.robot:
                leader = topology.leader, topology.leader_joined
                update = self._reporter.update(model, waiting.report.taken, leader)
        waiting.topology, waiting.sendings = topology, waiting.sendings + 1
        waiting.report = replace(
            waiting.report,
            destination=topology.leader,
            stamp=round_,
            peers=peers,
            complete=not absent,
            update=update,
        )
        self.router.route(waiting.report)

    def _accept(self, round_: int, answer: Answer, waiting: _Outstanding) -> Correction | None:
        self._outstanding, self.verdict, self.epoch = None, answer, answer.epoch
        if self._clustering is not None and (topology := self.router.topology) is not None:
            # The robots' gradients nearly cancel, so they should be of one round: the first in
            # which the furthest robot can report.
            journey = round(topology.radius * self.router.hop_rounds)
            self._allowance.wait_until(min(answer.stamp, round_) + journey + 1)
        if self._reporter is not None and waiting.sendings == 1:
            self._reporter.answered(answer)
        if answer.twists is None or waiting.space is None or waiting.snapshot is None:
            return None
        twists = waiting.space.extend(waiting.snapshot, answer.twists)
        twists = torch.nan_to_num(twists, 0.0, 0.0, 0.0)
        self.corrections.append(Correction(answer.epoch, answer.commit, twists))
        return self.corrections[-1]
