"""Hand-set CORD: the policy that looks at nothing but the clock."""

import math
from typing import Any

import torch

from deepcord.policy.base import Observation, Parameters, Policy


class Schedule(Policy):
    """Constant mass and step, and the damping d(t) = damping + decaying / (t + offset).

    The damping is capped at mass / step, beyond which it would reverse the velocity. The first
    `warmup` rounds are Jacobi steps without prediction, and t starts after them.
    """

    def __init__(
        self,
        mass: float,
        step: float,
        damping: float = 0.0,
        decaying: float = 0.0,
        offset: float = 0.0,
        warmup: int = 0,
    ) -> None:
        super().__init__()
        self.mass, self.step, self.warmup = mass, step, warmup
        self.damping, self.decaying, self.offset = damping, decaying, offset

    def forward(self, observation: Observation, memory: Any) -> tuple[Parameters, Any]:
        ones = torch.ones_like(observation.time)
        step = self.step * ones
        if observation.round < self.warmup:
            return Parameters(step.square(), step, step, prediction=0 * ones), memory
        elapsed = max((observation.round - self.warmup) * self.step + self.offset, 1e-12)
        damping = min(self.damping + self.decaying / elapsed, self.mass / self.step)
        return Parameters(self.mass * ones, damping * ones, step), memory


class TwoLevelSchedule(Policy):
    """A constant rate, and the momentum s / (s + ramp) in the s-th round after a correction.

    With the soft modes left to the coarse level, little momentum is needed. It builds up only when
    corrections are rare, as in a long chain of robots. An infinite `ramp` gives none at all.
    """

    def __init__(self, rate: float, ramp: float) -> None:
        super().__init__()
        self.rate, self.ramp = rate, ramp

    def forward(self, observation: Observation, memory: Any) -> tuple[Parameters, Any]:
        ones = torch.ones_like(observation.time)
        rounds = observation.rounds_uncorrected + 1
        damping = (1 - rounds / (rounds + self.ramp)) / self.rate
        return Parameters(ones / self.rate, damping, ones, prediction=0 * ones), memory


def heavy_ball(rate: float, ramp: float, momentum: float = 1.0, warmup: int = 0) -> Schedule:
    """The schedule u <- b u - rate H^-1 g, with b = momentum - ramp / (k + ramp) in round k."""
    return Schedule(1 / rate, 1.0, (1 - momentum) / rate, ramp / rate, ramp, warmup)


def tuned_schedule(lockstep: bool, levels: int = 1) -> Policy:
    """Our best fixed schedule for these links."""
    if levels == 2:
        return TwoLevelSchedule(1.0, 4) if lockstep else TwoLevelSchedule(0.7, math.inf)
    return heavy_ball(1.5, 3) if lockstep else heavy_ball(0.03, 3, warmup=15)


def published_schedule(lockstep: bool) -> Schedule:
    """The paper's constants for CORD, with the time offset of its damping regulariser."""
    return Schedule(mass=0.7, step=0.7 if lockstep else 0.15, decaying=4.0, offset=5.0)
