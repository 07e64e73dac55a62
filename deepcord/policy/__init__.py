"""Policies: from a robot's observation to its solver parameters."""

from deepcord.policy.base import Observation, Parameters, Policy
from deepcord.policy.schedule import Schedule, published_schedule, tuned_schedule

__all__ = [
    "Observation",
    "Parameters",
    "Policy",
    "Schedule",
    "published_schedule",
    "tuned_schedule",
]
