"""What the most central robot does for the team: sum the reports, and answer them."""

import math
from dataclasses import replace

from deepcord.network.coarse_model import CoarseModel
from deepcord.network.messages import Answer, Report
from deepcord.network.router import Router
from deepcord.solvers.team.coarse_step import CoarseStep
from deepcord.solvers.team.options import TeamOptions
from deepcord.solvers.team.stopping import StoppingRule

# Room for the unluckiest of the answers, which all have to arrive before the commit.
_SPARE_HOPS = 2
_PROMPT_HOP = 1.05


class Leader:
    """The leader's duties. Every robot holds one, which acts only while that robot is elected."""

    def __init__(self, router: Router, options: TeamOptions, step: CoarseStep | None) -> None:
        self._router, self._options, self._step = router, options, step
        self._reports: dict[int, Report] = {}
        self._models: dict[int, tuple[int, CoarseModel]] = {}
        self._answers: dict[int, Answer] = {}
        self._rule: StoppingRule | None = None
        self._shape: dict[int, frozenset[int]] = {}
        self._settled = False

    def receive(self, round_: int, report: Report) -> None:
        answer = self._answers.get(report.origin)
        if answer is not None and answer.taken == report.taken:
            self._router.route(replace(answer, stamp=round_))
            return
        if (update := report.update) is not None:
            taken, earlier = self._models.get(report.origin, (None, None))
            model = update.applied_to(earlier if taken == update.base else None)
            if model is None:
                # Its robot will repeat the report, and whole.
                return
            self._models[report.origin] = report.taken, model
        self._reports[report.origin] = report

    def decide(self, round_: int) -> None:
        """Answer, once every member has reported and none counts on a robot that is not one."""
        topology = self._router.topology
        if topology is not None and topology.leader != self._router.robot:
            self._reports.clear()
        # A report can come before the last roster, which shows this robot that it leads.
        if topology is None or not topology.members <= self._reports.keys():
            return
        reports = [self._reports[member] for member in sorted(topology.members)]
        if any(not report.peers <= topology.members for report in reports):
            return
        self._reports.clear()

        cost = sum(report.cost for report in reports)
        latency = round_ - min(report.stamp for report in reports)
        models = [self._models[each.origin][1] for each in reports if each.update is not None]
        twists = None if self._step is None else self._step(models, cost, latency)
        if any(report.provisional for report in reports):
            self._rule, self._settled = None, False
        else:
            self._review(round_, reports, cost)
        twists = None if self._settled else twists
        margin = self._margin(topology.radius)
        epoch = max(report.epoch for report in reports) + (twists is not None)
        for index, report in enumerate(reports):
            self._answers[report.origin] = answer = Answer(
                origin=self._router.robot,
                destination=report.origin,
                stamp=round_,
                taken=report.taken,
                epoch=epoch,
                commit=round_ + margin,
                settled=self._settled,
                complete=all(report.complete for report in reports),
                twists=None if twists is None else twists[index],
                curvature=0.0 if self._step is None else self._step.curvature / len(reports),
            )
            self._router.route(answer)

    def _margin(self, radius: int) -> int:
        """The rounds in which every answer should arrive."""
        hop = self._router.hop_rounds
        if self._options.lockstep:
            return radius
        if self._step is not None and hop < _PROMPT_HOP:
            # Where packets are seldom late, one more copy of the answer is enough.
            return math.floor(radius * hop) + 1
        return math.ceil((radius + _SPARE_HOPS) * hop)

    def _review(self, round_: int, reports: list[Report], cost: float) -> None:
        if self._options.tolerance is None:
            return
        # A team that has settled around a cut link has more to do once that link is back.
        shape = {report.origin: report.peers for report in reports}
        if self._rule is None or shape != self._shape:
            self._rule = StoppingRule(self._options.tolerance)
            self._shape, self._settled = shape, False
        decrement = None if self._step is None else self._step.decrement
        # A safeguarded robot alone takes Newton steps, so nothing is hidden from it.
        decrement = 0.0 if len(reports) == 1 and self._options.safeguard else decrement
        rounding = sum(report.rounding for report in reports)
        self._settled |= self._rule(round_, cost, rounding, decrement)
