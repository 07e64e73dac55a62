"""When each neighbour was last heard, and how long one is worth waiting for."""

from collections import deque
from collections.abc import Iterable, Mapping

# The patience grows to this many times the longest of so many absences.
_MARGIN = 3
_REMEMBERED = 16


class Attendance:
    """Waits longer for a neighbour that has come back before, as it may only be out of range.

    A team that carries on without it converges only over very many meetings, while one that waits
    passes every message on at the next. So once a neighbour has come after a wait for the
    second time, the robot waits several times as long as the recent absences have lasted.

    Attributes:
        patience: the seconds without a packet after which a neighbour is not waited for.
    """

    def __init__(self, peers: Iterable[int], patience: float) -> None:
        self.patience = self._usual = patience
        self._quiet = dict.fromkeys(peers, 0.0)
        self._heard: dict[int, float] = {}
        self._late: set[int] = set()
        self._absences: deque[float] = deque(maxlen=_REMEMBERED)

    @property
    def extension(self) -> float:
        """By how much the patience has grown."""
        return self.patience - self._usual

    @property
    def contacts(self) -> set[int]:
        """The neighbours that have been heard, and are still waited for."""
        return {peer for peer in self._heard if self._quiet[peer] <= self.patience}

    @property
    def away(self) -> set[int]:
        return {peer for peer, quiet in self._quiet.items() if quiet > self._usual}

    @property
    def expects_strangers(self) -> bool:
        """Whether a neighbour has not answered yet, and still may."""
        return bool(self._quiet.keys() - self._heard.keys() - self.away)

    def watch(self, heard: Mapping[int, float], now: float) -> None:
        """`heard` has the time of each neighbour's latest packet. The robot began at time 0."""
        for peer, time in heard.items():
            if (absence := time - self._heard.get(peer, 0.0)) > self._usual:
                # How late a robot was switched on says nothing about its radio.
                self._absences.extend([absence] * (peer in self._heard))
                if peer in self._late:
                    self.patience = _MARGIN * max(self._absences)
                self._late.add(peer)
        self._heard = dict(heard)
        self._quiet = {peer: now - heard.get(peer, 0.0) for peer in self._quiet}
