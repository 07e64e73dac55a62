"""Keeps CORD stable whatever its policy says, from what each robot knows by itself."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deepcord.costs import edge_costs
from deepcord.graph import Views
from deepcord.policy import Observation, Parameters
from deepcord.solvers.calculus import Calculus

# Older ghosts are neither predicted nor counted as late: their robot is taken to have stopped.
STALE_AGE = 25

_MOST_MOMENTUM = 0.995
_LEAST_RATE = 1e-3
_STABILITY_MARGIN = 0.92
# The expansion takes the worst mode and a steady delay. On generated graphs half of it is the edge.
_DELAY_SHARE = 0.5
_AGE_MEMORY = 0.9
_ENERGY_MEMORY, _ENERGY_RISE = 0.9, 2.0
_FALLBACK_RATE, _BACKTRACKS = 0.7, 8
_RELATIVE_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Guard:
    """What the safeguard remembers, for each robot.

    Attributes:
        ages: [R, 2] running means of the age of its ghosts, and of the cube of that.
        energy: [R] a running mean of its local cost plus kinetic energy. Infinite when unknown.
        caution: [R] the Levenberg-Marquardt damping of its Hessian, raised by failed steps.
        fallbacks: [R] how many of its steps were replaced.
    """

    ages: Tensor
    energy: Tensor
    caution: Tensor
    fallbacks: Tensor

    @classmethod
    def at_rest(cls, like: Tensor) -> "Guard":
        zeros = torch.zeros_like(like)
        return cls(like.new_zeros(len(like), 2), zeros + torch.inf, zeros, zeros)


def track_ages(guard: Guard, observation: Observation) -> Guard:
    """The guard, with this round's ages in its means."""
    views = observation.views
    if observation.lockstep:
        return guard
    age = observation.link_age * (observation.link_age <= STALE_AGE)
    now = views.mean_over_links(torch.stack([age, age**3], dim=1))
    weight = max(1 - _AGE_MEMORY, 1 / (observation.round + 1))
    return replace(guard, ages=guard.ages.lerp(now, weight))


def confine(parameters: Parameters, ages: Tensor, views: Views) -> Parameters:
    """The nearest parameters at which the linearised iteration is stable.

    The eigenvalues of H_block^-1 H lie in [0, 2], so rate a and momentum b are stable without delay
    if a < 1 + b. Ghosts of age q, predicted over a share p of it, feed an oscillation between two
    neighbours. Expanding in q, the damping 1 - b has to exceed a (1 - p) q + 2/3 p a^2 q^3. Where
    no momentum is left, the robot takes plain Jacobi steps. A robot alone takes Newton steps.
    """
    step = parameters.step.nan_to_num(1.0).clamp(1e-2, 10)
    rate = parameters.rate.nan_to_num(_FALLBACK_RATE).clamp(min=_LEAST_RATE)
    momentum = parameters.momentum.nan_to_num(0.0).clamp(0, _MOST_MOMENTUM)
    prediction = torch.ones_like(rate) if parameters.prediction is None else parameters.prediction
    prediction = prediction.nan_to_num(0.0).clamp(0, 1)

    rate = torch.minimum(rate, _STABILITY_MARGIN * (1 + momentum).clamp(1 / _STABILITY_MARGIN, 1.7))
    age, cubed = ages.unbind(1)
    needed = rate * (1 - prediction) * age + 2 / 3 * prediction * rate.square() * cubed
    needed = _DELAY_SHARE * needed
    momentum = torch.minimum(momentum, (1 - needed).clamp(min=0))
    prediction = prediction * (2 - needed).clamp(0, 1)
    rate = torch.minimum(rate, 1 + momentum)

    alone = views.link_counts == 0
    rate, momentum = rate.masked_fill(alone, 1.0), momentum.masked_fill(alone, 0.0)
    mass = step.square() / rate
    return Parameters(mass, (1 - momentum) * mass / step, step, prediction)


def checked_step(
    guard: Guard, observation: Observation, twists: Tensor, calculus: Calculus
) -> tuple[Tensor, Tensor, Guard]:
    """New own poses, a mask [R] of the robots that fell back, and the safeguard's memory.

    A step is refused if the local cost lands far above what the linearisation promised, which
    covers NaN and a missing logarithm, or if the robot's energy has doubled. That robot takes a
    damped Newton step instead, shortened until its local cost falls, or else stays where it is.
    """
    views = observation.views
    own, ghosts = observation.poses.split([views.own_count, len(views.ghost_link)])
    poses = calculus.retract(views.group, own, twists)
    with torch.no_grad():
        pushes = observation.gradient, observation.hessian @ twists
        products = [(push * twists).sum(1) for push in pushes]
        products.append((observation.gradient * observation.newton).sum(1))
        slope, kinetic, decrement = views.sum_over_nodes(torch.stack(products, 1)).unbind(1)
        before = views.sum_over_edges(observation.edge_costs)
        after = _local_costs(poses, ghosts, views)
        slack = _RELATIVE_ROUNDING * before + 0.5 * (kinetic + decrement)
        mispredicted = ~(after <= before + 2 * slope + kinetic + slack)
        energy, usual = before + kinetic, _forgotten_after_correction(guard, observation)
        refused = mispredicted | (energy > _ENERGY_RISE * usual)
        usual = torch.where(usual.isfinite(), usual.lerp(energy, 1 - _ENERGY_MEMORY), energy)
    caution = guard.caution / 4
    if bool(refused.any()):
        fallback, shortened = _damped_newton(observation, own, ghosts, before, refused)
        twists = fallback.where(refused[views.own_view, None], twists)
        poses = calculus.retract(views.group, own, twists)
        caution = torch.where(shortened, (10 * guard.caution).clamp(1e-8, 1.0), caution)
    usual = usual.nan_to_num(torch.inf, torch.inf)
    return poses, refused, Guard(guard.ages, usual, caution, guard.fallbacks + refused)


def _forgotten_after_correction(guard: Guard, observation: Observation) -> Tensor:
    since = observation.since_correction
    if since is None or not (since == 0).any():
        return guard.energy
    return guard.energy.masked_fill(torch.from_numpy(since == 0).to(guard.energy.device), torch.inf)


def _damped_newton(
    observation: Observation, own: Tensor, ghosts: Tensor, before: Tensor, refused: Tensor
) -> tuple[Tensor, Tensor]:
    """[n, dof] twists that lower the refused robots' local costs, and who had to shorten them."""
    views = observation.views
    newton = observation.newton.nan_to_num(0.0, 0.0, 0.0)
    rate, failing = torch.full_like(before, _FALLBACK_RATE), refused
    with torch.no_grad():
        for _ in range(_BACKTRACKS):
            trial = views.group.retract(own, -rate[views.own_view, None] * newton)
            failing = failing & ~(_local_costs(trial, ghosts, views) < before)
            if not failing.any():
                break
            rate = torch.where(failing, rate / 3, rate)
    rate = rate.masked_fill(failing, 0.0)
    return -rate[views.own_view, None] * newton, rate < _FALLBACK_RATE


def _local_costs(own: Tensor, ghosts: Tensor, views: Views) -> Tensor:
    return views.sum_over_edges(edge_costs(torch.cat([own, ghosts]), views.factors))
