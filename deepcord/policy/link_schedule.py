"""A schedule that follows the age of a robot's ghosts, from which policies learn departures.

Changing its constants changes what every stored policy that is anchored to it does.
"""

import math

import numpy as np

from deepcord.compiled import kernel
from deepcord.policy.stability import STALE_AGE

_MEMORY = 0.03


@kernel
def mean_weight(count: float) -> float:
    """Of the `count`-th value in a long mean. Ages start at 0 on any link, so the first fade."""
    return max(_MEMORY, 2 / (count + 1))


@kernel
def usual_ages(
    before: np.ndarray, count: float, link_age: np.ndarray, link_offsets: np.ndarray
) -> np.ndarray:
    """[R] the long mean of the age of each robot's ghosts, in the `count`-th round."""
    usual = before.copy()
    for view in range(len(usual)):
        ages, age = link_age[link_offsets[view] : link_offsets[view + 1]], 0.0
        for each in ages:
            age += min(each, STALE_AGE) / len(ages)
        usual[view] += mean_weight(count) * (age - usual[view])
    return usual


@kernel
def scheduled_logits(
    rounds_uncorrected: np.ndarray, usual_age: np.ndarray, two_levels: bool
) -> np.ndarray:
    """[R, 3] the logits of `steered` at zero output, which pass smoothly from fresh to late."""
    logits = np.empty((len(usual_age), 3))
    for view, rounds in enumerate(rounds_uncorrected):
        age = usual_age[view]
        if two_levels:
            fresh, late = (0.7, 4 / (rounds + 5), 0.3), (0.72, 0.93, 0.2)
            lateness = age / (age + 0.1)
        else:
            # On late links, Jacobi steps give way to slow steps with much momentum.
            warmup = 2.2 * age + 0.3 * age * age
            jacobi = 1 / (1 + math.exp(min(5 * (rounds - warmup) / (warmup + 1), 30.0)))
            slow = 0.35 / (1 + 2.5 * age) ** 1.45
            friction = 3.5 / (max(rounds - warmup, 0.3) + 3.5)
            fresh = 0.88, 3.5 / (rounds + 4.5), 0.7
            late = slow + (0.75 - slow) * jacobi, friction, 0.97 - 0.9 * jacobi
            lateness = age / (age + 0.05)
        for index in range(3):
            logits[view, index] = (1 - lateness) * _logit(fresh[index])
            logits[view, index] += lateness * _logit(late[index])
    return logits


@kernel
def _logit(share: float) -> float:
    return math.log(share / (1 - share))
