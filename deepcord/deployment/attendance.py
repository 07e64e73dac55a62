"""When each neighbour was last heard, and how long one is worth waiting for."""

from collections import Counter
from collections.abc import Callable, Iterable

_MARGIN = 3


class Attendance:
    """A neighbour that keeps coming back is out of range now and then, and not lost.

    A team that carries on without it converges only over very many meetings, while one that waits
    passes every message on at the next. So from a neighbour's second return, the robot waits
    several times as long as any absence that it has seen end.

    Attributes:
        patience: the seconds without a packet after which a neighbour is not waited for.
    """

    def __init__(self, peers: Iterable[int], patience: float, clock: Callable[[], float]) -> None:
        self.patience = self._usual = patience
        self._clock, self._longest = clock, 0.0
        self._heard = dict.fromkeys(peers, -float("inf"))
        self._returns: Counter[int] = Counter()

    def open(self) -> None:
        """Start the neighbours' time to answer."""
        self._heard = dict.fromkeys(self._heard, self._clock())

    def hear(self, peer: int) -> None:
        absence, self._heard[peer] = self._quiet_for(peer), self._clock()
        if self._usual < absence < float("inf"):
            self._returns[peer] += 1
            self._longest = max(self._longest, absence)
            if self._returns[peer] > 1:
                self.patience = _MARGIN * self._longest

    def away(self, peer: int) -> bool:
        return self._quiet_for(peer) > self._usual

    def lost(self, peer: int) -> bool:
        return self._quiet_for(peer) > self.patience

    def _quiet_for(self, peer: int) -> float:
        return self._clock() - self._heard[peer]
