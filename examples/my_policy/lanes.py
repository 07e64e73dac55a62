"""Training graphs with a kind of factor that DeepCORD does not have."""

from itertools import product

import numpy as np
from torch import Tensor

import deepcord

_DEVIATION = 0.05


def off_lane(poses: Tensor, lanes: Tensor) -> Tensor:
    """A camera sees how far the robot is from the middle of its lane."""
    return poses[:, 1, 2] - lanes


class Lanes(deepcord.Source):
    """Planar robots that drive side by side, and now and then see the one in the next lane."""

    def graph(self, request: deepcord.Request, random: np.random.Generator) -> deepcord.FactorGraph:
        def measured(x: float, y: float) -> np.ndarray:
            x, y, turn = random.normal([x, y, 0], _DEVIATION)
            cos, sin = np.cos(turn), np.sin(turn)
            return np.array([[cos, -sin, x], [sin, cos, y], [0, 0, 1]])

        builder, variance = deepcord.GraphBuilder("SE2"), _DEVIATION**2
        steps = request.poses // request.robots
        for lane, step in product(range(request.robots), range(steps)):
            key = lane * steps + step
            if step:
                builder.add_between(key - 1, key, measured(1, 0), variance)
            if step % 4 == 0:
                builder.add_factor(off_lane, [key], random.normal(lane, _DEVIATION), variance)
            if step % 3 == 0 and lane:
                builder.add_between(key - steps, key, measured(0, 1), variance)
        return builder.build()
