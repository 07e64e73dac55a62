"""From a network's unconstrained outputs to valid solver parameters."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from deepcord.policy.base import Parameters

_FLOOR = 1e-2


def free_parameters(outputs: Tensor) -> Parameters:
    """The paper's map of [R, 3] outputs: softplus + 0.01 for m and d, and a sigmoid for dt."""
    mass, damping, step = outputs.unbind(1)
    return Parameters(softplus(mass) + _FLOOR, softplus(damping) + _FLOOR, step.sigmoid())


@dataclass(frozen=True)
class _Anchor:
    """A heavy-ball schedule, and the least and greatest factors by which a policy may scale it.

    In round k the momentum is 1 - friction - fading_friction / (k + 3).
    """

    rate: float
    friction: float
    fading_friction: float
    rate_factors: tuple[float, float]
    friction_factors: tuple[float, float]


# Stored weights mean departures from these numbers, so they cannot follow `tuned_schedule`.
_SYNCHRONOUS = _Anchor(1.5, 0.0, 3.0, rate_factors=(0.4, 1.1), friction_factors=(0.8, 2.0))
_LOSSY = _Anchor(0.03, 0.1, 0.0, rate_factors=(0.25, 2.0), friction_factors=(0.8, 4.0))


def anchored_parameters(outputs: Tensor, round_: int, lockstep: bool) -> Parameters:
    """A bounded departure, by [R, 2] outputs, from a fixed schedule. Zero outputs follow it.

    The simplified dynamics depends on m, d and dt through the rate dt^2 / m and the friction
    d dt / m. The outputs scale those two, and dt stays 1.
    """
    anchor = _SYNCHRONOUS if lockstep else _LOSSY
    rate = anchor.rate * _factor(outputs[:, 0], *anchor.rate_factors)
    scheduled = anchor.friction + anchor.fading_friction / (round_ + 3)
    friction = (scheduled * _factor(outputs[:, 1], *anchor.friction_factors)).clamp(max=1)
    return Parameters(1 / rate, friction / rate, torch.ones_like(rate))


def _factor(output: Tensor, low: float, high: float) -> Tensor:
    """A sigmoid from `low` to `high` that is 1 at zero."""
    return low + (high - low) * (output + math.log((1 - low) / (high - 1))).sigmoid()
