"""How an agent solves, and how long it waits."""

import math
from dataclasses import dataclass, field
from typing import Any

from deepcord import choices
from deepcord.deployment.checkpoint import Checkpoint
from deepcord.deployment.share import Share
from deepcord.errors import InputError
from deepcord.network.links import check_capacity
from deepcord.robot.refining.codec import team_tag
from deepcord.solvers import Solver
from deepcord.solvers.catalog import stack_for
from deepcord.solvers.method import Method

MOST_ROUNDS = 10**6


@dataclass(frozen=True, kw_only=True)
class Settings(Method):
    """A method, and the timing of the robot that runs it.

    Attributes:
        lockstep: take a round only with every neighbour's packet of that round.
        rate: when free-running, the most rounds in a second.
        patience: the seconds without a packet after which a neighbour is missing. It is then not
            waited for, unless neighbours keep leaving and coming back.
        absence: the seconds that a settled team waits for its missing robots.
        timeout: the seconds that a robot with the verdict waits for the others to get it too.
        bandwidth: the most bytes in a second to each neighbour.
        mtu: the largest packet, in bytes.
    """

    overlap: None = field(default=None, init=False)
    lockstep: bool = False
    rate: float = choices.RATE
    patience: float = choices.PATIENCE
    absence: float = choices.ABSENCE
    timeout: float = choices.TIMEOUT
    bandwidth: float | None = None
    mtu: int = choices.MTU

    def __post_init__(self) -> None:
        if self.solver not in choices.AGENT_SOLVERS:
            raise InputError(
                f"agents run {', '.join(choices.AGENT_SOLVERS)}, and not {self.solver!r}. "
                "Choose one of those, or use the simulator."
            )
        super().__post_init__()
        if (self.rounds or 0) > MOST_ROUNDS:
            raise InputError(f"an agent takes at most {MOST_ROUNDS} rounds, not {self.rounds}.")
        for name in ("rate", "patience", "timeout", "absence"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be finite and above 0, not {getattr(self, name)}.")
        check_capacity(self.bandwidth, self.mtu)

    def make_solver(self, align: bool, screen: bool = False, alone: bool = False) -> Solver[Any]:
        """The simulator's solver, for a batch of one view."""
        each_round = None if self.bandwidth is None else self.bandwidth / self.rate
        return stack_for(
            self,
            lockstep=self.lockstep,
            align=align,
            screen=screen,
            alone=alone,
            bandwidth=each_round,
            # In lockstep no report is late, so the simulator's clusters serve on any link.
            may_be_thin=each_round is None and not self.lockstep,
        )

    def accepts_verdict_of(self, saved: Checkpoint) -> bool:
        same_kind = self.rounds is None and self.is_robust == (saved.rejected is not None)
        same_kind &= self.estimates_noise == (saved.log_variances is not None)
        return same_kind and saved.tolerance is not None and saved.tolerance <= self.tolerance

    def tag(self, share: Share, solver: Solver[Any]) -> bytes:
        switches = self.lockstep, self.is_robust, self.rounds is None
        noise = ["estimate"] * self.estimates_noise
        return team_tag(self, solver, share.team, *map(bool, switches), *noise)
