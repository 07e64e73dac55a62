"""A tiny mission that compiles or loads every kernel, so that no real update waits for one."""

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from deepcord.costs.kinds import DIRECTION, RANGE
from deepcord.groups import Group
from deepcord.io.keys import symbol
from deepcord.robot.own.trajectory import SEGMENT

if TYPE_CHECKING:
    from deepcord.robot.robot import Robot

_MOST_UPDATES = 60
_warmed_up: set[Group] = set()


def warm_up(group: Group, make: Callable[[str], "Robot"]) -> None:
    """Run the mission, once for each group. `make` builds a robot from a name."""
    if group in _warmed_up:
        return
    _warmed_up.add(group)
    robots, still, ahead = [make("a"), make("b")], np.eye(group.size), np.eye(group.space_dim)[0]
    for robot in robots:
        keys = [symbol(robot.name, index) for index in range(SEGMENT + 2)]
        for first, second in [*pairwise(keys), (keys[0], keys[-1])]:
            robot.add_between(first, second, still, 1.0)
        if RANGE.fits(group):
            robot.add_sighting(keys[0], symbol("l", 0), ahead, 1.0)
            robot.add_bearing(keys[1], symbol("l", 0), ahead, 1.0)
            robot.add_range(keys[2], symbol("l", 0), 1.0, 1.0)
        if DIRECTION.fits(group):
            robot.add_direction_prior(keys[0], ahead, ahead, 1.0)
    for index in (1, SEGMENT):
        robots[0].add_between(symbol("a", index), symbol("b", index), still, 1.0)
    for now in range(_MOST_UPDATES):
        for robot, other in zip(robots, robots[::-1], strict=True):
            for _, packet in robot.update(now):
                other.receive(packet)
        if all(robot.settled and robot.rounds for robot in robots):
            break
    _ = robots[0].covariance, robots[0].aligned
