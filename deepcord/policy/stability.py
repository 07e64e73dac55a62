"""What the safeguard and the smooth head share: the largest stable rate, and the ghosts' ages."""

from typing import NamedTuple

import torch
from torch import Tensor

from deepcord.policy.base import Observation

# Older ghosts are neither predicted nor counted as late: their robot is taken to have stopped.
STALE_AGE = 25
_AGE_MEMORY = 0.9


class Margin(NamedTuple):
    """A rate is at most `share` * min(1 + momentum, `most`), but `least` is always allowed."""

    share: float
    most: float
    least: float


WIDE_MARGIN, NARROW_MARGIN = Margin(0.92, 1.7, 1.0), Margin(0.98, 2.0, 1.0)
# Near the limit, neighbours swap their errors in every round, almost undamped. A team-wide
# correction comes late, and feeds that swing. So it must die out even under plain Jacobi steps.
TWO_LEVEL_MARGIN = WIDE_MARGIN._replace(least=0.0)


def tracked_ages(ages: Tensor, observation: Observation) -> Tensor:
    """[R, 2] running means of the age of each robot's ghosts and of its cube, one round on."""
    if observation.lockstep:
        return ages
    age = observation.link_age * (observation.link_age <= STALE_AGE)
    now = observation.views.mean_over_links(torch.stack([age, age**3], dim=1))
    return ages.lerp(now, max(1 - _AGE_MEMORY, 1 / (observation.round + 1)))


def largest_rate(momentum: Tensor, margin: Margin = WIDE_MARGIN) -> Tensor:
    """The eigenvalues of H_block^-1 H lie in [0, 2], so a rate below 1 + momentum is stable.

    That is without delay, and this keeps a margin.
    """
    return (margin.share * (1 + momentum).clamp(max=margin.most)).clamp(min=margin.least)
