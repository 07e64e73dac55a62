"""Live robots on a simulated radio."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.replay.log import Call, Log
from deepcord.replay.protocol import TICK, Contacts, Indices, Tick
from deepcord.replay.radio import Airwaves, Radio
from deepcord.robot import Robot
from deepcord.robot.arrays import find


class RobotTeam:
    """A `Robot` for each robot of a log, built with the keywords `options`.

    Attributes:
        options: all the keywords that each robot was built with.
        seconds: [R] the processor time of all that each robot was asked to do.
        updates: the processor time of every call of `update`.
    """

    def __init__(self, log: Log, radio: Radio, **options: Any) -> None:
        self._log, self._air = log, Airwaves(radio, len(log.names), TICK)
        options = {"bandwidth": radio.bandwidth, "mtu": radio.mtu} | options
        options = {"noise": "estimate"} | options if log.graph.guessed_noise else options
        self.options: dict[str, Any] = options | {"group": log.graph.group, "landmarks": "#"}
        self.robots = [Robot(name, **self.options) for name in log.names]
        self.seconds, self.updates = np.zeros(len(log.names)), list[float]()
        # By robot: each factor, or ~node for the survey of a fixed node, and the number it got.
        self._given: list[dict[int, int]] = [{} for _ in log.names]

    def step(self, tick: Tick) -> None:
        log, air = self._log, self._air
        surveys = [] if tick.number else log.surveys()
        for index in range(len(self.robots)):
            own = {~node: call for node, maker, call in surveys if maker == index}
            due = tick.due[log.makers[tick.due] == index].tolist()
            calls = [*own.values(), *map(log.call, due)]
            numbers, packets = self._serve(index, calls, air.arrivals(index), tick.now)
            self._given[index].update(zip([*own, *due], numbers, strict=True))
            for packet in packets:
                air.send(index, None, packet)
        air.advance(tick.contacts.item)

    def settle(
        self, seconds: float, contacts: Callable[[float], Contacts] | None = None, stride: int = 1
    ) -> bool:
        """Give the robots the whole log at once, and say whether they settle in so many seconds.

        `contacts` takes the time, or else all are in range. They update every `stride` ticks.
        """
        everyone = np.ones((len(self.robots),) * 2, dtype=bool)
        for tick in range(0, round(seconds / TICK), stride):
            near = everyone if contacts is None else contacts(tick * TICK)
            self.step(Tick(tick, np.arange(0 if tick else self._log.graph.edge_count), near))
            if all(robot.settled for robot in self.robots):
                return True
        return False

    @property
    def rejected(self) -> NDArray[np.bool_]:
        """[m] the factors that their makers hold to be outliers."""
        return np.isin(np.arange(self._log.graph.edge_count), self._rejected())

    @property
    def rejected_surveys(self) -> NDArray[np.bool_]:
        """[n] the fixed nodes whose places have been outvoted."""
        return np.isin(~np.arange(self._log.graph.node_count), self._rejected())

    def estimates(self) -> tuple[Indices, Tensor]:
        keys = np.concatenate([robot.keys for robot in self.robots])
        return find(self._log.graph.keys, keys), torch.cat([robot.poses for robot in self.robots])

    def _rejected(self) -> list[int]:
        pairs = zip((set(robot.rejected) for robot in self.robots), self._given, strict=True)
        return [x for false, given in pairs for x, number in given.items() if number in false]

    def _serve(
        self, index: int, calls: list[Call], inbox: list[bytes], now: float
    ) -> tuple[list[int], list[bytes]]:
        began = time.process_time()
        numbers, packets, seconds = served(self.robots[index], calls, inbox, now)
        self.seconds[index] += time.process_time() - began
        self.updates.append(seconds)
        return numbers, packets


def served(
    robot: Robot, calls: list[Call], inbox: list[bytes], now: float
) -> tuple[list[int], list[bytes], float]:
    """One tick of one robot. Returns the calls' numbers, its packets, and its `update`'s time."""
    numbers = [getattr(robot, f"add_{name}")(**arguments) for name, arguments in calls]
    for packet in inbox:
        robot.receive(packet)
    began = time.process_time()
    return numbers, [packet for _, packet in robot.update(now)], time.process_time() - began
