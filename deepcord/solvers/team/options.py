"""What a team does together, beyond exchanging boundary poses."""

from dataclasses import dataclass

from deepcord.choices import COARSE_BUDGET
from deepcord.policy import Policy
from deepcord.solvers.autodiff import AUTODIFF, Autodiff


@dataclass(frozen=True)
class TeamOptions:
    """The settings that all robots of a team share.

    Attributes:
        lockstep: every packet arrives in the round that it is sent in.
        coarse_policy: sets the gains of the team-wide correction. None turns the correction off.
        autodiff: how gradients pass through the geometry.
        budget: a robot's coarse models average at most this many times the numbers in its boundary
            poses, or `least_budget` numbers a round if that is more.
        safeguard: bound the correction, and shrink it when it does harm.
        tolerance: stop when the cost is steady to this relative change. None never stops.
        quantize: round reports and answers, and send a matrix again only as it drifts.
        credit: how many whole reports a robot may be ahead of its budget.
        bandwidth: the bytes that a link carries in a round, which bounds a policy's fineness.
        may_be_thin: the links have a rate that nobody has stated, so a policy cannot ask for finer
            clusters than the budget's.
    """

    lockstep: bool
    coarse_policy: Policy | None = None
    autodiff: Autodiff = AUTODIFF["exact"]
    budget: float = COARSE_BUDGET
    least_budget: int = 512
    safeguard: bool = True
    tolerance: float | None = None
    quantize: bool = False
    credit: float = 3.0
    bandwidth: float | None = None
    may_be_thin: bool = False
