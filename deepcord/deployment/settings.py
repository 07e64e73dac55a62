"""How an agent solves, and how long it waits."""

import hashlib
import math
from dataclasses import dataclass
from os import PathLike
from typing import Any

from deepcord import choices
from deepcord.api import check_count, check_method, loaded_policy
from deepcord.deployment.share import Share
from deepcord.errors import InputError
from deepcord.policy import Policy
from deepcord.solvers import Solver
from deepcord.solvers.catalog import make_solver
from deepcord.solvers.separately import Separately

MOST_ROUNDS = 10**6


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The first nine are as in `deepcord.solve`.

    Attributes:
        lockstep: take a round only with every neighbour's packet of that round.
        rate: when free-running, the most rounds in a second.
        patience: the seconds without a packet after which a neighbour is not waited for.
        timeout: the seconds that a settled team waits for its missing robots.
    """

    solver: str = "deepcord"
    levels: int | None = None
    policy: Policy | str | PathLike[str] | None = None
    robust: bool = False
    faithful: bool = False
    safeguard: bool | None = None
    coarse_budget: float | None = None
    tolerance: float = choices.TOLERANCE
    rounds: int | None = None
    lockstep: bool = False
    rate: float = choices.RATE
    patience: float = choices.PATIENCE
    timeout: float = choices.TIMEOUT

    def __post_init__(self) -> None:
        if self.solver not in choices.AGENT_SOLVERS:
            raise InputError(
                f"agents run {', '.join(choices.AGENT_SOLVERS)}, and not {self.solver!r}. "
                "Choose one of those, or use the simulator."
            )
        check_method(
            self.solver,
            levels=self.levels,
            has_policy=self.policy is not None,
            faithful=self.faithful,
            safeguard=self.safeguard,
            coarse_budget=self.coarse_budget,
            tolerance=self.tolerance,
        )
        check_count("rounds", self.rounds, least=0)
        if (self.rounds or 0) > MOST_ROUNDS:
            raise InputError(f"an agent takes at most {MOST_ROUNDS} rounds, not {self.rounds}.")
        for name in ("rate", "patience", "timeout"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be finite and above 0, not {getattr(self, name)}.")

    def make_solver(self, align: bool) -> Solver[Any]:
        """The simulator's solver, for a batch of one view."""
        solver = make_solver(
            self.solver,
            lockstep=self.lockstep,
            levels=self.levels,
            policy=loaded_policy(self.policy),
            faithful=self.faithful,
            safeguard=self.safeguard,
            tolerance=self.tolerance if self.rounds is None else None,
            coarse_budget=self.coarse_budget or choices.COARSE_BUDGET,
            robust=self.robust,
            align=align,
        )
        if solver.reach.hops > 1:
            raise InputError(
                f"this policy reads {solver.reach.hops} hops of the graph, and a robot's file "
                "holds one. Leave out the policy, or use a compact one."
            )
        return solver.single if isinstance(solver, Separately) else solver

    def tag(self, share: Share, moving: bool, coarse: bool) -> bytes:
        """Four bytes that are equal for robots that can work together."""
        shared = share.team, self.lockstep, self.robust, self.rounds is None, moving, coarse
        return hashlib.sha256(repr(shared).encode()).digest()[:4]
