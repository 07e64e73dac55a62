"""Live robots on a simulated radio."""

import math
import time
from collections import deque
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.replay.log import Call, Log
from deepcord.replay.protocol import TICK, Contacts, Indices, Radio, Tick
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
        self._log, self._radio, self._random = log, radio, np.random.default_rng(radio.seed)
        options = {"bandwidth": radio.bandwidth, "mtu": radio.mtu} | options
        self.options: dict[str, Any] = options | {"group": log.graph.group, "landmarks": "#"}
        self.robots = [Robot(name, **self.options) for name in log.names]
        self.seconds, self.updates = np.zeros(len(log.names)), list[float]()
        self._inboxes: list[list[bytes]] = [[] for _ in log.names]
        self._queues = [deque[bytes]() for _ in log.names]
        # By robot, the bytes of its queue's first packet that have left already.
        self._begun = [0.0 for _ in log.names]
        # By robot and measurement number: a factor, or ~node for the survey of a fixed node.
        self._given: list[list[int]] = [[] for _ in log.names]

    def step(self, tick: Tick) -> None:
        log, inboxes = self._log, self._inboxes
        self._inboxes = [[] for _ in log.names]
        surveys = [] if tick.number else log.surveys()
        for index, inbox in enumerate(inboxes):
            own = {~node: call for node, maker, call in surveys if maker == index}
            due = tick.due[log.makers[tick.due] == index].tolist()
            self._given[index] += [*own, *due]
            calls = [*own.values(), *map(log.call, due)]
            self._broadcast(index, self._serve(index, calls, inbox, tick.now), tick.contacts)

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
        pairs = zip(self.robots, self._given, strict=True)
        return [given[number] for robot, given in pairs for number in robot.rejected]

    def _serve(self, index: int, calls: list[Call], inbox: list[bytes], now: float) -> list[bytes]:
        began = time.process_time()
        packets, seconds = served(self.robots[index], calls, inbox, now)
        self.seconds[index] += time.process_time() - began
        self.updates.append(seconds)
        return packets

    def _broadcast(self, sender: int, packets: list[bytes], contacts: Contacts) -> None:
        """Even on the thinnest link, a tick has room for one packet."""
        radio, queue = self._radio, self._queues[sender]
        room = max(radio.bandwidth * (TICK + radio.buffer), radio.mtu) - sum(map(len, queue))
        for packet in packets:
            room -= len(packet)
            queue += [packet] * (len(packet) <= radio.mtu and room >= 0)
        budget = self._begun[sender] + radio.bandwidth * TICK if radio.buffer else math.inf
        while queue and len(queue[0]) <= budget:
            budget -= len(packet := queue.popleft())
            heard = contacts[sender] & (self._random.random(len(contacts)) >= radio.loss)
            for receiver in np.flatnonzero(heard):
                self._inboxes[receiver].append(packet)
        self._begun[sender] = budget if queue else 0.0


def served(
    robot: Robot, calls: list[Call], inbox: list[bytes], now: float
) -> tuple[list[bytes], float]:
    """One tick of one robot. Returns what it sends, and the processor time of its `update`."""
    for name, arguments in calls:
        getattr(robot, f"add_{name}")(**arguments)
    for packet in inbox:
        robot.receive(packet)
    began = time.process_time()
    return [packet for _, packet in robot.update(now)], time.process_time() - began
