"""CORD: damped second-order dynamics on the group, with a policy choosing m, d and dt."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.compiled import kernels_apply
from deepcord.graph import Reach, Views
from deepcord.linalg import REGULARIZATION, BlockMatrix, device_tensor, host_array, solve
from deepcord.network import Packets
from deepcord.policy import Observation, Parameters, Policy
from deepcord.policy.stability import (
    NARROW_MARGIN,
    STALE_AGE,
    TWO_LEVEL_MARGIN,
    WIDE_MARGIN,
    Margin,
    tracked_ages,
)
from deepcord.solvers import kernels
from deepcord.solvers.autodiff import AUTODIFF, Autodiff
from deepcord.solvers.base import Solver, State
from deepcord.solvers.safeguard import Guard, calmed, checked_step, confine


@dataclass(frozen=True, eq=False, kw_only=True)
class CordState(State):
    """Adds [n, dof] body velocities, [R] integration times, and what the last round left.

    Attributes:
        asked: the policy's parameters, before the safeguard made them `parameters`.
        refused: [R] the robots whose last step the safeguard replaced, if any.
    """

    parameters: Parameters
    velocity: Tensor
    time: Tensor
    memory: Any
    hessian: BlockMatrix | None = None
    guard: Guard | None = None
    asked: Parameters | None = None
    refused: Tensor | None = None


@dataclass(frozen=True)
class Cord(Solver[CordState]):
    """Integrates m H xi' = -g - d H xi + ad*_xi(m H xi) - m H' xi by semi-implicit Euler.

    Attributes:
        policy: chooses every robot's m, d and dt in every round.
        dynamics: "simplified" leaves out the last two terms, as the paper does for training.
        lockstep: every packet arrives in the round that it is sent in, so none needs velocities.
        predict: extrapolate a late ghost along its velocity.
        linear_solver: "cholesky" or "pcg".
        safeguard: confine the parameters to the stable region, and check every step.
        autodiff: how gradients pass through the geometry.
    """

    policy: Policy
    dynamics: Literal["simplified", "full"] = "simplified"
    lockstep: bool = False
    predict: bool = True
    linear_solver: str = "cholesky"
    safeguard: bool = False
    autodiff: Autodiff = AUTODIFF["exact"]

    @property
    def reach(self) -> Reach:
        return self.policy.reach

    @property
    def sends_velocities(self) -> bool:
        return self.policy.reads_ghost_velocity or (self.predict and not self.lockstep)

    def init(self, views: Views, start: Tensor) -> CordState:
        ones = start.new_ones(len(views))
        # A step predicts by the share that the one before it chose, and the first has none.
        prediction = torch.zeros_like(ones) if self.safeguard else None
        return CordState(
            views=views,
            poses=start[: views.own_count],
            ghosts=Packets.at_rest(views, start, self.sends_velocities),
            parameters=Parameters(ones, ones, ones, prediction),
            velocity=start.new_zeros(views.own_count, views.group.dof),
            time=torch.zeros_like(ones),
            memory=self.policy.init(views),
            guard=Guard.at_rest(ones, views.link_count) if self.safeguard else None,
        )

    def reweighted(self, state: CordState, views: Views) -> CordState:
        """Only the robots whose weights have changed come to rest."""
        changed, guard, last = (
            state.views.changed_by(views.edge_trust, views.as_measured),
            state.guard,
            state.parameters,
        )
        if guard is not None:
            guard = replace(guard, energy=np.where(changed.numpy(force=True), np.inf, guard.energy))
            assert last.prediction is not None
            last = replace(last, prediction=last.prediction.masked_fill(changed, 0.0))
        velocity = state.velocity.masked_fill(_per_node(changed, views), 0.0)
        return replace(state, views=views, velocity=velocity, parameters=last, guard=guard)

    def send(self, state: CordState) -> Packets:
        motion = (state.velocity, state.parameters.step) if self.sends_velocities else ()
        return Packets.of_boundary(state.views, state.round, state.poses, *motion)

    def step(self, state: CordState, arrivals: Packets) -> CordState:
        views = state.views
        state = replace(state, ghosts=state.ghosts.overlaid(arrivals, views))
        observation = self._observe(state)
        parameters, memory = self.policy(observation, state.memory)
        guard, asked, refused = state.guard, parameters, None
        if guard is not None:
            guard = replace(guard, ages=tracked_ages(guard.ages, observation))
            rounds, margin = observation.rounds_uncorrected, self._margin(state)
            parameters = confine(parameters, guard.ages, rounds, views, margin)
            if state.cycle is not None and not self.lockstep:
                delays = guard.delays.after(observation.link_age_on_host, views.link_view)
                guard, parameters = replace(guard, delays=delays), calmed(parameters, delays, views)
        velocity = self._next_velocity(state, observation, parameters)
        twists = velocity * _per_node(parameters.step, views)
        if guard is None:
            poses = self.autodiff.retract(views.group, state.poses, twists)
        else:
            poses, refused, guard = checked_step(guard, observation, twists, self.autodiff)
            if refused is not None:
                velocity = velocity.masked_fill(_per_node(refused, views), 0.0)
        return replace(
            state,
            round=state.round + 1,
            poses=poses,
            velocity=velocity,
            time=state.time + parameters.step,
            parameters=parameters,
            memory=memory,
            guard=guard,
            asked=asked,
            refused=refused,
            hessian=observation.hessian if self.dynamics == "full" else None,
        )

    def _margin(self, state: CordState) -> Margin:
        if state.cycle is not None:
            return TWO_LEVEL_MARGIN
        return NARROW_MARGIN if self.policy.near_edge else WIDE_MARGIN

    def _observe(self, state: CordState) -> Observation:
        views, ghosts = state.views, state.ghosts
        age = device_tensor(ages := _ages(state), views.device)
        poses = torch.cat([state.poses, self._predicted_ghosts(state, age)])
        costs, gradient, blocks = self.autodiff.linearize(poses, views.factors, views.pattern)
        damping: float | Tensor = REGULARIZATION
        if state.guard is not None:
            damping = (damping + state.guard.caution).index_select(0, views.own_view)
        hessian = BlockMatrix(views.pattern, blocks).damp_(damping)
        return Observation(
            views=views,
            round=state.round,
            time=state.time,
            lockstep=self.lockstep,
            poses=poses,
            velocity=state.velocity,
            ghost_velocity=ghosts.velocities,
            link_age=age,
            link_age_on_host=ages,
            link_step=ghosts.steps,
            edge_costs=costs,
            gradient=gradient,
            hessian=hessian,
            newton=solve(hessian, gradient, views.own_view, self.linear_solver),
            previous=state.parameters,
            cycle=state.cycle,
        )

    def _predicted_ghosts(self, state: CordState, age: Tensor) -> Tensor:
        views, ghosts = state.views, state.ghosts
        if not self.predict or self.lockstep or ghosts.velocities is None or ghosts.steps is None:
            return ghosts.poses
        horizon = age * ghosts.steps
        if self.safeguard:
            horizon = horizon * (age <= STALE_AGE)
        if state.parameters.prediction is not None:
            horizon = horizon * views.per_link(state.parameters.prediction)
        twists = ghosts.velocities * horizon[views.ghost_link, None]
        return self.autodiff.retract(views.group, ghosts.poses, twists)

    def _next_velocity(
        self, state: CordState, observation: Observation, parameters: Parameters
    ) -> Tensor:
        views = state.views
        velocity = _heavy_ball(views, parameters, state.velocity, observation.newton)
        if state.hessian is None:
            return velocity
        momentum = observation.momentum
        coadjoint = (views.group.ad(state.velocity).mT @ momentum[..., None])[..., 0]
        mass_change = momentum - state.hessian @ state.velocity
        force = coadjoint - mass_change / _per_node(state.parameters.step, views)
        geometric = solve(observation.hessian, force, views.own_view, self.linear_solver)
        return velocity + _per_node(parameters.step, views) * geometric


def _ages(state: CordState) -> NDArray[np.float64]:
    """[L] the rounds since each link's ghosts were sent."""
    return np.maximum(state.round - state.ghosts.stamps, 0.0)


def _heavy_ball(views: Views, parameters: Parameters, velocity: Tensor, newton: Tensor) -> Tensor:
    """[n, dof] (1 - d dt / m) xi - dt / m H^-1 g."""
    inputs = parameters.mass, parameters.damping, parameters.step, velocity, newton
    if kernels_apply(*inputs) and all(values.shape == (len(views),) for values in inputs[:3]):
        return torch.from_numpy(kernels.heavy_ball(views.own_offsets, *map(host_array, inputs)))
    kept = _per_node(parameters.momentum, views) * velocity
    return kept - _per_node(parameters.step / parameters.mass, views) * newton


def _per_node(values: Tensor, views: Views) -> Tensor:
    return values.index_select(0, views.own_view).unsqueeze(1)
