"""What it costs a team that a base station collects its map."""

from typing import Any, NamedTuple

import numpy as np
import torch

from deepcord.network.wire.envelope import PLAIN_OVERHEAD
from deepcord.network.wire.header import HEAD_BYTES
from deepcord.replay import Log, Radio, RobotTeam, play
from deepcord.replay.log import Call
from deepcord.replay.protocol import REUNION_TICKS, Tick, Timeline
from deepcord.robot import Robot
from deepcord.robot.records.packets import is_trail, parsed, part_bytes


class Collection(NamedTuple):
    """`share` is the bytes spent on trails over those of each packed pose in float32.

    Attributes:
        whole: the same for all that the team sent.
        distance: the furthest that the station ends with a position from where its owner has it.
    """

    share: float
    whole: float
    distance: float


class _WithStation(RobotTeam):
    """The station hears every robot, and leaves their contacts with each other as they are."""

    def __init__(self, log: Log, radio: Radio) -> None:
        super().__init__(log, radio)
        self.station = Robot("Z", **self.options, collect=True)
        self.trail_bytes = 0
        self._random, self._loss = np.random.default_rng(radio.seed), radio.loss
        self._broadcast: list[bytes] = []

    def step(self, tick: Tick) -> None:
        self._broadcast = [packet for _, packet in self.station.update(tick.now)]
        self.trail_bytes += sum(map(self._trail_bytes, self._broadcast))
        super().step(tick)

    def _serve(
        self, index: int, calls: list[Call], inbox: list[bytes], now: float
    ) -> tuple[list[int], list[bytes]]:
        numbers, packets = super()._serve(index, calls, inbox + self._heard(self._broadcast), now)
        self.trail_bytes += sum(map(self._trail_bytes, packets))
        for packet in self._heard(packets):
            self.station.receive(packet)
        return numbers, packets

    def _trail_bytes(self, packet: bytes) -> int:
        """Its runs, offers, requests and receipts of trails, and its whole head if it has any."""
        content = parsed(self.station._exchange.envelope.open(packet))
        parts: list[Any] = [*content.runs, *content.offers, *content.requests, *content.holdings]
        size = sum(len(part_bytes(part)) for part in parts if is_trail(part.author))
        return size and size + PLAIN_OVERHEAD + HEAD_BYTES

    def _heard(self, packets: list[bytes]) -> list[bytes]:
        return [each for each in packets if self._random.random() >= self._loss]


def collected(log: Log, radio: Radio) -> Collection:
    """From one replay, whose reunion goes on until all have settled."""
    team, group = _WithStation(log, radio), log.graph.group
    robots, apart = [*team.robots, team.station], ~np.eye(len(log.names), dtype=bool)
    play(log, team, radio.reach)
    for number in range(end := len(Timeline(log, radio.reach)), end + REUNION_TICKS):
        if not all(robot.settled for robot in robots):
            team.step(Tick(number, np.arange(0), apart))
    once = np.float32().itemsize * group.packed_size * log.graph.pose_count
    held = team.station.team_poses, torch.cat([robot.poses for robot in team.robots])
    furthest = (group.positions(held[0]) - group.positions(held[1])).norm(dim=1).max()
    sent = sum(robot.bytes_sent for robot in robots)
    return Collection(team.trail_bytes / once, sent / once, float(furthest))
