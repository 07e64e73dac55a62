"""Policies: from a robot's observation to its solver parameters."""

from deepcord.policy.base import (
    ClusterObservation,
    CoarseGains,
    CoarseObservation,
    Cycle,
    Observation,
    Parameters,
    Policy,
)
from deepcord.policy.schedule import Schedule, published_schedule, tuned_schedule

__all__ = [
    "ClusterObservation",
    "CoarseGains",
    "CoarseObservation",
    "Cycle",
    "Observation",
    "Parameters",
    "Policy",
    "Schedule",
    "published_schedule",
    "tuned_schedule",
]
