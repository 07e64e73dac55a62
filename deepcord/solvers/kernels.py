"""The compiled arithmetic of `cord.py` and `safeguard.py`, on the few numbers of each robot."""

import numpy as np

from deepcord.compiled import kernel
from deepcord.policy.stability import Margin

MOST_MOMENTUM, MOMENTUM_HEAD_START = 0.995, 2
LEAST_RATE, FALLBACK_RATE = 1e-3, 0.7
LEAST_STEP, MOST_STEP = 1e-2, 10.0
# The bound under delay takes the worst mode and a steady age. On generated graphs half is the edge.
DELAY_SHARE = 0.5
_ENERGY_MEMORY, _ENERGY_RISE = 0.9, 2.0
_RELATIVE_ROUNDING = 1e-10


@kernel
def heavy_ball(
    offsets: np.ndarray,
    mass: np.ndarray,
    damping: np.ndarray,
    step: np.ndarray,
    velocity: np.ndarray,
    newton: np.ndarray,
) -> np.ndarray:
    """`cord._heavy_ball` without gradients."""
    result = np.empty_like(velocity)
    for view in range(len(mass)):
        push = step[view] / mass[view]
        kept = 1 - damping[view] * push
        for node in range(offsets[view], offsets[view + 1]):
            for i in range(velocity.shape[1]):
                result[node, i] = kept * velocity[node, i] - push * newton[node, i]
    return result


@kernel
def confine(
    chosen: np.ndarray,
    ages: np.ndarray,
    rounds: np.ndarray,
    link_offsets: np.ndarray,
    margin: Margin,
) -> np.ndarray:
    """`safeguard.confine` without gradients, on [4, R] rows in the order of `Parameters`."""
    confined = np.empty_like(chosen)
    for view in range(len(ages)):
        mass, damping, step, prediction = chosen[:, view]
        rate = _clamp(step * step / mass, FALLBACK_RATE, LEAST_RATE, np.inf)
        momentum = _clamp(1 - damping * step / mass, 0.0, 0.0, MOST_MOMENTUM)
        momentum = min(momentum, 1 - 1 / (rounds[view] + MOMENTUM_HEAD_START))
        prediction = _clamp(prediction, 0.0, 0.0, 1.0)
        step = _clamp(step, 1.0, LEAST_STEP, MOST_STEP)

        rate = min(rate, max(margin.least, margin.share * min(1 + momentum, margin.most)))
        age, cubed = ages[view, 0], ages[view, 1]
        needed = rate * (1 - prediction) * age + 2 / 3 * prediction * rate * rate * cubed
        needed = DELAY_SHARE * needed
        momentum = min(momentum, max(1 - needed, 0.0))
        prediction = prediction * _clamp(2 - needed, 0.0, 0.0, 1.0)
        rate = min(rate, 1 + momentum)

        if link_offsets[view] == link_offsets[view + 1]:
            rate, momentum = 1.0, 0.0
        mass = step * step / rate
        confined[0, view], confined[1, view] = mass, (1 - momentum) * mass / step
        confined[2, view], confined[3, view] = step, prediction
    return confined


@kernel
def _clamp(value: float, for_nan: float, low: float, high: float) -> float:
    return for_nan if np.isnan(value) else min(max(value, low), high)


@kernel
def judge(
    readings: np.ndarray, after: np.ndarray, usual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[R] which steps are refused, and the running means of the energy that follow `usual`."""
    refused, means = np.empty(len(usual), dtype=np.bool_), np.empty_like(usual)
    for view in range(len(usual)):
        before, decrement, slope, kinetic = readings[:, view]
        energy, slack = before + kinetic, _RELATIVE_ROUNDING * before + 0.5 * (kinetic + decrement)
        as_predicted = after[view] <= energy + 2 * slope + slack
        refused[view] = not as_predicted or energy > _ENERGY_RISE * usual[view]
        if np.isfinite(usual[view]):
            energy = usual[view] + (1 - _ENERGY_MEMORY) * (energy - usual[view])
        means[view] = np.inf if np.isnan(energy) else energy
    return refused, means
