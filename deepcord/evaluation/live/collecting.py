"""What it costs a team that a base station collects its map."""

from typing import NamedTuple

import numpy as np
import torch

from deepcord.replay import Log, Radio, RobotTeam, play
from deepcord.replay.log import Call
from deepcord.replay.protocol import Tick
from deepcord.robot import Robot


class Collection(NamedTuple):
    """`share` is the added bytes over those of each packed pose in float32.

    Attributes:
        whole: the same for all that the team sent.
        distance: the furthest that the station ends with a position from where its owner has it.
    """

    share: float
    whole: float
    distance: float


class _WithStation(RobotTeam):
    """The station hears every robot, and leaves their contacts with each other as they are."""

    def __init__(self, log: Log, radio: Radio, collect: bool) -> None:
        super().__init__(log, radio)
        self.station = Robot("Z", **self.options, collect=collect)
        self._random, self._loss = np.random.default_rng(radio.seed), radio.loss
        self._broadcast: list[bytes] = []

    def step(self, tick: Tick) -> None:
        self._broadcast = [packet for _, packet in self.station.update(tick.now)]
        super().step(tick)

    def _serve(
        self, index: int, calls: list[Call], inbox: list[bytes], now: float
    ) -> tuple[list[int], list[bytes]]:
        numbers, packets = super()._serve(index, calls, inbox + self._heard(self._broadcast), now)
        for packet in self._heard(packets):
            self.station.receive(packet)
        return numbers, packets

    def _heard(self, packets: list[bytes]) -> list[bytes]:
        return [each for each in packets if self._random.random() >= self._loss]


def collected(log: Log, radio: Radio) -> Collection:
    """From two replays, with a station that collects and with one that only relays."""
    sent, group = [], log.graph.group
    for collect in (False, True):
        play(log, team := _WithStation(log, radio, collect), radio.reach)
        sent.append(sum(robot.bytes_sent for robot in (*team.robots, team.station)))
    once = np.float32().itemsize * group.packed_size * log.graph.pose_count
    held = team.station.team_poses, torch.cat([robot.poses for robot in team.robots])
    apart = (group.positions(held[0]) - group.positions(held[1])).norm(dim=1).max()
    return Collection((sent[1] - sent[0]) / once, sent[1] / once, float(apart))
