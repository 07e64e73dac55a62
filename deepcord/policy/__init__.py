"""Policies: from a robot's observation to its solver parameters."""

from deepcord.policy.base import CoarseGains, CoarseObservation, Observation, Parameters, Policy
from deepcord.policy.schedule import Schedule, published_schedule, tuned_schedule

__all__ = [
    "CoarseGains",
    "CoarseObservation",
    "Observation",
    "Parameters",
    "Policy",
    "Schedule",
    "published_schedule",
    "tuned_schedule",
]
