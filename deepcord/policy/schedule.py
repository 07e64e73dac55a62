"""Hand-set CORD: the policy that looks at nothing but the clock."""

from typing import Any

import torch

from deepcord.policy.base import Observation, Parameters, Policy


class Schedule(Policy):
    """Constant mass and step, and the damping d(t) = damping + decaying / (t + offset).

    The damping is capped at mass / step, beyond which it would reverse the velocity.
    """

    def __init__(
        self,
        mass: float,
        step: float,
        damping: float = 0.0,
        decaying: float = 0.0,
        offset: float = 0.0,
        prediction: float = 1.0,
    ) -> None:
        super().__init__()
        self.mass, self.step, self.prediction = mass, step, prediction
        self.damping, self.decaying, self.offset = damping, decaying, offset

    def forward(self, observation: Observation, memory: Any) -> tuple[Parameters, Any]:
        elapsed = (observation.time + self.offset).clamp(min=1e-12)
        damping = (self.damping + self.decaying / elapsed).clamp(max=self.mass / self.step)
        mass, step, prediction = (
            torch.full_like(damping, value) for value in (self.mass, self.step, self.prediction)
        )
        return Parameters(mass, damping, step, prediction), memory


def tuned_schedule(lockstep: bool) -> Schedule:
    """Our best fixed schedule."""
    if lockstep:
        return Schedule(mass=1 / 1.5, step=1.0, decaying=2.0, offset=3.0)
    return Schedule(mass=1 / 0.03, step=1.0, damping=0.1 / 0.03)


def published_schedule(lockstep: bool) -> Schedule:
    """The constants that the paper gives for CORD."""
    return Schedule(mass=0.7, step=0.7 if lockstep else 0.15, decaying=4.0)
