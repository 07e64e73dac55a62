"""Where the linearised iteration is stable, for the safeguard and for heads that stay inside.

The eigenvalues of H_block^-1 H lie in [0, 2], so rate a and momentum b are stable without delay if
a < 1 + b. Ghosts of age q, predicted over a share p of it, feed an oscillation between two
neighbours. Expanding in q, the friction 1 - b has to exceed a (1 - p) q + 2/3 p a^2 q^3.
"""

import torch
from torch import Tensor

from deepcord.policy.base import Observation

# Older ghosts are neither predicted nor counted as late: their robot is taken to have stopped.
STALE_AGE = 25
STABILITY_MARGIN, MOST_HEADROOM = 0.92, 1.7
# The expansion takes the worst mode and a steady delay. On generated graphs half of it is the edge.
DELAY_SHARE = 0.5
_AGE_MEMORY = 0.9


def tracked_ages(ages: Tensor, observation: Observation) -> Tensor:
    """[R, 2] running means of the age of each robot's ghosts and of its cube, one round on."""
    if observation.lockstep:
        return ages
    age = observation.link_age * (observation.link_age <= STALE_AGE)
    now = observation.views.mean_over_links(torch.stack([age, age**3], dim=1))
    return ages.lerp(now, max(1 - _AGE_MEMORY, 1 / (observation.round + 1)))


def largest_rate(momentum: Tensor) -> Tensor:
    """Without delay, and with a margin. A plain Jacobi step is always allowed."""
    return (STABILITY_MARGIN * (1 + momentum).clamp(max=MOST_HEADROOM)).clamp(min=1)


def least_friction(rate: Tensor, prediction: Tensor, ages: Tensor) -> Tensor:
    """What it takes to absorb the energy that late ghosts feed in. It may well exceed 1."""
    age, cubed = ages.unbind(1)
    return DELAY_SHARE * (
        rate * (1 - prediction) * age + 2 / 3 * prediction * rate.square() * cubed
    )


def bearable_prediction(prediction: Tensor, friction_needed: Tensor) -> Tensor:
    """Where no momentum is left to give up, the prediction has to yield."""
    return prediction * (2 - friction_needed).clamp(0, 1)
