"""Holds a robot's packets back to its bandwidth, and to what its links turn out to carry."""

import math
from collections.abc import Collection

from deepcord.network.rate import RateEstimator

# In bytes a second.
UNLIMITED = 1e12
# In seconds. So much of the bandwidth may be saved up, or that of the time between two updates.
_BURST = 0.2
_LONGEST_BURST = 0.5
# In seconds. A robot that is held up asks again this often, as a probe or its answer may be lost.
_PROBE_INTERVAL = 0.19
# After fewer bytes a probe would cost too much. Without a backlog, it takes thrice as many.
_PROBED_BYTES = 1000
# In bytes a second. Traffic below this adds up to no burst, however often the robot updates.
_HARMLESS_RATE = 1000
# In seconds. A neighbour that leaves probes unanswered for longer may not hear the robot at all.
_ANSWER_TIME = 3.0


class Throttle:
    """A probe follows each burst of packets, and the neighbours answer with its time of arrival.

    Traffic that never has to wait needs no probes.
    """

    def __init__(self, bandwidth: float, mtu: int) -> None:
        self._bandwidth, self._mtu = bandwidth, mtu
        self._links: dict[int, RateEstimator] = {}
        # By neighbour, the time of the first probe since its last answer.
        self._asked: dict[int, float] = {}
        self._heeded: list[RateEstimator] = []
        self._now, self._step, self._probed = 0.0, 0.0, -math.inf
        self._credit = max(mtu, _BURST * bandwidth)
        self._probes = self._burst = 0

    @property
    def rate(self) -> float:
        """In bytes a second, that of the slowest link."""
        return min([self._bandwidth, *(link.rate or math.inf for link in self._heeded)])

    @property
    def is_limited(self) -> bool:
        """Whether a rate has been given or found."""
        return self.rate < UNLIMITED

    @property
    def is_open(self) -> bool:
        """Whether a packet of any length may leave."""
        return self._credit >= self._mtu and not any(
            self._awaits(link) or self._now < link.resume for link in self._heeded
        )

    @property
    def credit(self) -> float:
        """The bytes that the rate allows just now."""
        return self._credit

    def advance(self, now: float, neighbours: Collection[int]) -> None:
        self._links = {robot: self._links.get(robot) or RateEstimator() for robot in neighbours}
        self._asked = {robot: time for robot, time in self._asked.items() if robot in neighbours}
        self._step = step = now - self._now
        self._now = now
        since, asked = now - _ANSWER_TIME, self._asked
        self._heeded = [x for robot, x in self._links.items() if asked.get(robot, since) >= since]
        span = min(max(step, _BURST), _LONGEST_BURST)
        most = min(max(2 * self._mtu, span * self.rate), max(self._mtu, span * self._bandwidth))
        self._credit = min(self._credit + step * self.rate, most)

    def spend(self, size: int) -> None:
        self._credit -= size
        self._burst += size

    def probe(self, waiting: bool) -> int | None:
        """The number of the probe to send after this update's packets, if one is due."""
        held_up = any(map(self._awaits, self._links.values()))
        held_up &= self._now - self._probed >= _PROBE_INTERVAL
        long = self._burst >= _PROBED_BYTES * (1 if waiting else 3)
        if not (long or (waiting and held_up)):
            self._burst = max(self._burst - round(self._step * _HARMLESS_RATE) * (not waiting), 0)
            return None
        self._probes, self._probed = self._probes + 1, self._now
        for robot, link in self._links.items():
            link.sent(self._probes, self._burst, self._now)
            self._asked.setdefault(robot, self._now)
        self._burst = 0
        return self._probes

    def answered(self, robot: int, probe: int, stamp: int) -> None:
        if robot in self._links:
            self._links[robot].arrived(probe, stamp, self._now)
            self._asked.pop(robot, None)

    def _awaits(self, link: RateEstimator) -> bool:
        """Whether a report must come first, since more is under way than it is known to bear."""
        return self._burst > link.allowance
