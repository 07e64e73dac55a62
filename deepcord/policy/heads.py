"""From a network's unconstrained outputs to valid solver parameters."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from deepcord.linalg import device_tensor
from deepcord.policy.base import Observation, Parameters
from deepcord.policy.link_schedule import scheduled_logits
from deepcord.policy.stability import largest_rate
from deepcord.policy.steering import departed

_FLOOR = 1e-2
_WARMUP = 15
_MOST_LOGITS = 4.0
# Training cannot see an oscillation that grows more slowly, so the friction stops falling there.
_TRAINED_ROUNDS = 100
# The mean ages that have outputs of their own. They are those of largest delays of 2, 5 and 8.
_AGE_KNOTS = (0.8, 1.7, 2.6)
SMOOTH_OUTPUTS = 2 + 3 * len(_AGE_KNOTS)
# These reach from synchronous links to largest delays of 30.
_ALL_AGE_KNOTS = (0.0, 0.8, 2.5, 4.5, 7.0)
ADAPTIVE_OUTPUTS = 3 * len(_ALL_AGE_KNOTS)
# Rounds for each round of age. Without them easy graphs swing, which short training does not mend.
_LONGER_WARMUP = 1.5


def free_parameters(outputs: Tensor) -> Parameters:
    """The paper's map of [R, 3] outputs: softplus + 0.01 for m and d, and a sigmoid for dt."""
    mass, damping, step = outputs.unbind(1)
    return Parameters(softplus(mass) + _FLOOR, softplus(damping) + _FLOOR, step.sigmoid())


def free_outputs(mass: float, damping: float, step: float) -> Tensor:
    """[3] the outputs that `free_parameters` maps to these values."""
    positive = (torch.tensor([mass, damping]) - _FLOOR).expm1().log()
    return torch.cat([positive, torch.tensor([step]).logit()])


def smooth_parameters(outputs: Tensor, round_: int, lockstep: bool, age: Tensor) -> Parameters:
    """A departure, by [R, SMOOTH_OUTPUTS] outputs, from a schedule without jumps. dt stays 1.

    The outputs move the rate and the friction 1 - momentum on synchronous links, and those two and
    the prediction of late ghosts on lossy links, where `age` [R] is the ghosts' mean age.

    Stored weights mean departures from the numbers below and from `largest_rate`.
    """
    departures = _MOST_LOGITS * (outputs / _MOST_LOGITS).tanh()
    prediction = None
    if lockstep:
        friction = (3 / (round_ + 3) * (0.3 * departures[:, 1]).exp()).clamp(max=1)
        rate = largest_rate(1 - friction) * _shifted(0.95, departures[:, 0])
    else:
        # Jacobi steps give way to slow steps with much momentum and full prediction.
        jacobi = 0.5 - 0.5 * math.tanh((round_ - 10) / 4)
        by_rate, by_friction, by_prediction = _at_age(departures[:, 2:], age, _AGE_KNOTS).unbind(1)
        rate = _shifted(0.03 + 0.6 * jacobi, by_rate)
        friction = _shifted(3 / min(max(round_ - 8, 3.3), _TRAINED_ROUNDS), by_friction)
        prediction = _shifted(0.97 - 0.9 * jacobi, by_prediction)
    return Parameters(1 / rate, friction / rate, torch.ones_like(rate), prediction)


def adaptive_parameters(
    outputs: Tensor, observation: Observation, usual_age: np.ndarray
) -> Parameters:
    """A departure, by [R, ADAPTIVE_OUTPUTS] outputs, from the schedule of the adaptive policy."""
    departures = _MOST_LOGITS * (outputs / _MOST_LOGITS).tanh()
    departures = _at_age(departures, device_tensor(usual_age, outputs.device), _ALL_AGE_KNOTS)
    rounds = (observation.rounds_uncorrected_on_host - _LONGER_WARMUP * usual_age).clip(min=0)
    anchor = scheduled_logits(rounds, usual_age, observation.cycle is not None)
    return departed(departures, anchor, relative=True)


def _at_age(departures: Tensor, age: Tensor, knots: tuple[float, ...]) -> Tensor:
    """[R, 3 knots] -> [R, 3]. With one set for all, short delays would drag the long ones along."""
    at_knots = departures.unflatten(1, (len(knots), 3))
    lows, widths = device_tensor(np.array([knots[:-1], np.diff(knots)]), age.device)
    ramps = ((age[:, None] - lows) / widths).clamp(0, 1)
    return at_knots[:, 0] + (ramps[:, :, None] * at_knots.diff(dim=1)).sum(1)


def anchored_parameters(outputs: Tensor, round_: int, lockstep: bool) -> Parameters:
    """A bounded departure, by [R, 4] outputs, from the fixed schedule with its abrupt warm-up.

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
    return low + (high - low) * _shifted((1 - low) / (high - low), output)


def _shifted(share: float, logits: Tensor) -> Tensor:
    """A sigmoid that is `share` at zero."""
    return (logits + math.log(share / (1 - share))).sigmoid()
