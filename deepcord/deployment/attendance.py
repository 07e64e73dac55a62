"""When each neighbour was last heard, and how long one is worth waiting for."""

from collections import deque
from collections.abc import Callable, Iterable

_MARGIN, _REMEMBERED = 3, 16


class Attendance:
    """Waits longer for a neighbour that has come back before, as it may only be out of range.

    A team that carries on without it converges only over very many meetings, while one that waits
    passes every message on at the next. So once a neighbour has come after a wait for the
    second time, the robot waits several times as long as the recent absences have lasted.

    Attributes:
        patience: the seconds without a packet after which a neighbour is not waited for.
    """

    def __init__(self, peers: Iterable[int], patience: float, clock: Callable[[], float]) -> None:
        self.patience = self._usual = patience
        self._clock = clock
        self._heard = dict.fromkeys(peers, -float("inf"))
        self._late: set[int] = set()
        self._met: set[int] = set()
        self._absences: deque[float] = deque(maxlen=_REMEMBERED)

    @property
    def extension(self) -> float:
        """By how much the patience has grown."""
        return self.patience - self._usual

    def open(self) -> None:
        """Start the neighbours' time to answer."""
        self._heard = dict.fromkeys(self._heard, self._clock())

    def hear(self, peer: int) -> None:
        absence, self._heard[peer] = self._quiet_for(peer), self._clock()
        if self._usual < absence < float("inf"):
            # How late a robot was switched on says nothing about its radio.
            self._absences.extend([absence] * (peer in self._met))
            if peer in self._late:
                self.patience = _MARGIN * max(self._absences)
            self._late.add(peer)
        self._met.add(peer)

    def away(self, peer: int) -> bool:
        return self._quiet_for(peer) > self._usual

    def lost(self, peer: int) -> bool:
        return self._quiet_for(peer) > self.patience

    def _quiet_for(self, peer: int) -> float:
        return self._clock() - self._heard[peer]
