"""From a network's unconstrained outputs to valid solver parameters."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from deepcord.policy.base import Parameters

_FLOOR = 1e-2
_WARMUP = 15


def free_parameters(outputs: Tensor) -> Parameters:
    """The paper's map of [R, 3] outputs: softplus + 0.01 for m and d, and a sigmoid for dt."""
    mass, damping, step = outputs.unbind(1)
    return Parameters(softplus(mass) + _FLOOR, softplus(damping) + _FLOOR, step.sigmoid())


def anchored_parameters(outputs: Tensor, round_: int, lockstep: bool) -> Parameters:
    """A bounded departure, by [R, 4] outputs, from a fixed schedule. Zero outputs follow it.

    The simplified dynamics depends on m, d and dt through the rate dt^2 / m and the friction
    d dt / m = 1 - momentum. The outputs scale those two, and dt stays 1. Each regime has its own
    pair, since their best departures point opposite ways and would cancel in training.

    Stored weights mean departures from the numbers below, so these cannot follow `tuned_schedule`.
    """
    if lockstep:
        rate, friction = _synchronous(outputs[:, :2], round_)
    else:
        rate, friction = _lossy(outputs[:, 2:], round_)
    # The warm-up's long steps must not be extrapolated over a late ghost's age.
    prediction = None if lockstep or round_ >= _WARMUP else torch.zeros_like(rate)
    return Parameters(1 / rate, friction / rate, torch.ones_like(rate), prediction)


def _synchronous(outputs: Tensor, round_: int) -> tuple[Tensor, Tensor]:
    """Around rate 1.5 and momentum k / (k + 3)."""
    scheduled = 3 / (round_ + 3)
    friction = (scheduled * _factor(outputs[:, 1], 0.8, 2.0)).clamp(max=1)
    # The stable rates end at 1 + momentum, so the rate must yield as the momentum does.
    rate = 1.5 * (2 - friction) / (2 - scheduled)
    return rate * _factor(outputs[:, 0], 0.4, 1.05), friction


def _lossy(outputs: Tensor, round_: int) -> tuple[Tensor, Tensor]:
    """Around Jacobi steps during the warm-up, and rate 0.03 and momentum k / (k + 3) after it."""
    if round_ < _WARMUP:
        return _factor(outputs[:, 0], 0.4, 1.05), torch.ones_like(outputs[:, 0])
    friction = 3 / (round_ - _WARMUP + 3) * _factor(outputs[:, 1], 0.8, 4.0)
    return 0.03 * _factor(outputs[:, 0], 0.25, 2.0), friction.clamp(max=1)


def _factor(output: Tensor, low: float, high: float) -> Tensor:
    """A sigmoid from `low` to `high` that is 1 at zero."""
    return low + (high - low) * (output + math.log((1 - low) / (high - 1))).sigmoid()
