"""What the safeguard and the smooth head share: the largest stable rate, and the ghosts' ages."""

import torch
from torch import Tensor

from deepcord.policy.base import Observation

# Older ghosts are neither predicted nor counted as late: their robot is taken to have stopped.
STALE_AGE = 25
# The share of 1 + momentum that a rate may have, and the most that this sum counts for.
WIDE_MARGIN, NARROW_MARGIN = (0.92, 1.7), (0.98, 2.0)
_AGE_MEMORY = 0.9


def tracked_ages(ages: Tensor, observation: Observation) -> Tensor:
    """[R, 2] running means of the age of each robot's ghosts and of its cube, one round on."""
    if observation.lockstep:
        return ages
    age = observation.link_age * (observation.link_age <= STALE_AGE)
    now = observation.views.mean_over_links(torch.stack([age, age**3], dim=1))
    return ages.lerp(now, max(1 - _AGE_MEMORY, 1 / (observation.round + 1)))


def largest_rate(momentum: Tensor, margin: tuple[float, float] = WIDE_MARGIN) -> Tensor:
    """The eigenvalues of H_block^-1 H lie in [0, 2], so a rate below 1 + momentum is stable.

    That is without delay, and this keeps a margin. A plain Jacobi step is always allowed.
    """
    share, most = margin
    return (share * (1 + momentum).clamp(max=most)).clamp(min=1)
