"""Keeps CORD stable whatever its policy says, from what each robot knows by itself."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.compiled import kernels_apply
from deepcord.costs import edge_costs
from deepcord.graph import Views
from deepcord.linalg import device_tensor, host_array
from deepcord.policy import Observation, Parameters
from deepcord.policy.stability import WIDE_MARGIN, Margin, largest_rate
from deepcord.solvers import kernels
from deepcord.solvers.autodiff import Autodiff
from deepcord.solvers.kernels import (
    DELAY_SHARE,
    FALLBACK_RATE,
    LEAST_RATE,
    LEAST_STEP,
    MOMENTUM_HEAD_START,
    MOST_MOMENTUM,
    MOST_STEP,
)
from deepcord.solvers.steady_delay import SteadyDelays

_BACKTRACKS, _CALM_RATE = 8, 0.7


@dataclass(frozen=True, eq=False)
class Guard:
    """What the safeguard remembers, for each robot.

    Attributes:
        ages: [R, 2] running means of the age of its ghosts, and of the cube of that.
        energy: [R] a running mean of its local cost plus kinetic energy. Infinite when unknown.
        caution: [R] the Levenberg-Marquardt damping of its Hessian, raised by failed steps.
        delays: how steady its links' delays are. Kept only with two levels, unless in lockstep.
    """

    ages: Tensor
    energy: NDArray[np.float64]
    caution: Tensor
    delays: SteadyDelays

    @classmethod
    def at_rest(cls, like: Tensor, links: int) -> "Guard":
        zeros, delays = torch.zeros_like(like), SteadyDelays.none(links, len(like))
        return cls(like.new_zeros(len(like), 2), np.full(len(like), np.inf), zeros, delays)


def confine(
    parameters: Parameters, ages: Tensor, rounds: Tensor, views: Views, margin: Margin = WIDE_MARGIN
) -> Parameters:
    """The nearest parameters at which the linearised iteration is stable.

    Ghosts of age q, predicted over a share p of it, feed an oscillation between two neighbours.
    Expanding in q, rate a and momentum b need 1 - b > a (1 - p) q + 2/3 p a^2 q^3. Where
    no momentum is left, the robot takes plain Jacobi steps. A robot alone takes Newton steps.

    Stable is not enough, as a robot with b near 1 swings for ever. So b is at most 1 - 1 / (s + 2),
    where s is its entry of `rounds` [R], those since the start or the last team-wide correction.
    """
    prediction = parameters.prediction
    prediction = torch.ones_like(parameters.step) if prediction is None else prediction
    inputs = parameters.mass, parameters.damping, parameters.step, prediction
    if kernels_apply(*inputs, ages) and all(values.shape == (len(views),) for values in inputs):
        chosen = np.array([host_array(values) for values in inputs])
        confined = kernels.confine(
            chosen, host_array(ages), host_array(rounds), views.link_offsets, margin
        )
        return Parameters(*map(torch.from_numpy, confined))

    step = parameters.step.nan_to_num(1.0).clamp(LEAST_STEP, MOST_STEP)
    rate = parameters.rate.nan_to_num(FALLBACK_RATE).clamp(min=LEAST_RATE)
    momentum = parameters.momentum.nan_to_num(0.0).clamp(0, MOST_MOMENTUM)
    momentum = torch.minimum(momentum, 1 - 1 / (rounds + MOMENTUM_HEAD_START))
    prediction = prediction.nan_to_num(0.0).clamp(0, 1)

    rate = torch.minimum(rate, largest_rate(momentum, margin))
    age, cubed = ages.unbind(1)
    needed = rate * (1 - prediction) * age + 2 / 3 * prediction * rate.square() * cubed
    needed = DELAY_SHARE * needed
    momentum = torch.minimum(momentum, (1 - needed).clamp(min=0))
    prediction = prediction * (2 - needed).clamp(0, 1)
    rate = torch.minimum(rate, 1 + momentum)

    alone = views.link_counts == 0
    rate, momentum = rate.masked_fill(alone, 1.0), momentum.masked_fill(alone, 0.0)
    mass = step.square() / rate
    return Parameters(mass, (1 - momentum) * mass / step, step, prediction)


def calmed(parameters: Parameters, delays: SteadyDelays, views: Views) -> Parameters:
    """The parameters for late corrections: the same momentum, and a lower rate where it is needed.

    At a rate near 1, neighbours swap their errors in every round. A late correction can meet that
    swing in the wrong phase, and amplify it. That happens where the edges between the robots are
    not inside clusters, and where a steady delay makes the swing last.
    """
    if views.loosely_tied is None and np.isinf(delays.rates).all():
        return parameters
    most = device_tensor(delays.rates, views.device)
    if views.loosely_tied is not None:
        most = most.clamp(max=_CALM_RATE).where(views.loosely_tied, most)
    heavier = (parameters.rate / most).clamp(min=1)
    mass, damping = parameters.mass * heavier, parameters.damping * heavier
    return Parameters(mass, damping, parameters.step, parameters.prediction)


def checked_step(
    guard: Guard, observation: Observation, twists: Tensor, autodiff: Autodiff
) -> tuple[Tensor, Tensor | None, Guard]:
    """New own poses, a mask [R] of the robots that fell back if any did, and the new guard.

    A step is refused if the local cost lands far above what the linearisation promised, which
    covers NaN and a missing logarithm, or if the robot's energy has doubled. That robot takes a
    damped Newton step instead, shortened until its local cost falls, or else stays where it is.
    """
    views = observation.views
    own, ghosts = observation.poses[: views.own_count], observation.poses[views.own_count :]
    poses = autodiff.retract(views.group, own, twists)
    after = _local_costs(poses.detach(), ghosts.detach(), views)
    # The one time in a round that the host waits for a device.
    readings = host_array(torch.cat([observation.along(twists), after[None]]))
    usual = guard.energy
    if observation.cycle is not None:
        usual = np.where(observation.cycle.since_correction == 0, np.inf, usual)
    refusals, energy = kernels.judge(readings[:4], readings[4], usual)
    refused, caution = None, guard.caution / 4
    if refusals.any():
        refused, before = (device_tensor(array, views.device) for array in (refusals, readings[0]))
        fallback, shortened = _damped_newton(observation, own, ghosts, before, refused)
        twists = fallback.where(refused[views.own_view, None], twists)
        poses = autodiff.retract(views.group, own, twists)
        caution = torch.where(shortened, (10 * guard.caution).clamp(1e-8, 1.0), caution)
    return poses, refused, Guard(guard.ages, energy, caution, guard.delays)


def _damped_newton(
    observation: Observation, own: Tensor, ghosts: Tensor, before: Tensor, refused: Tensor
) -> tuple[Tensor, Tensor]:
    """[n, dof] twists that lower the refused robots' local costs, and who had to shorten them."""
    views = observation.views
    newton = observation.newton.nan_to_num(0.0, 0.0, 0.0)
    rate, failing = torch.full_like(before, FALLBACK_RATE), refused
    with torch.no_grad():
        for _ in range(_BACKTRACKS):
            trial = views.group.retract(own, -rate[views.own_view, None] * newton)
            failing = failing & ~(_local_costs(trial, ghosts, views) < before)
            if failing.is_cpu and not failing.any():
                break
            rate = torch.where(failing, rate / 3, rate)
    rate = rate.masked_fill(failing, 0.0)
    return -rate[views.own_view, None] * newton, rate < FALLBACK_RATE


def _local_costs(own: Tensor, ghosts: Tensor, views: Views) -> Tensor:
    return views.sum_over_edges(edge_costs(torch.cat([own, ghosts]), views.factors))
