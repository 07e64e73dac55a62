"""Holds one link's packets back to its bandwidth."""

from collections import deque
from typing import Generic, TypeVar

Packet = TypeVar("Packet")


class Pacer(Generic[Packet]):
    """A packet leaves when the link has had the time to carry it, and all those before it."""

    def __init__(self, bandwidth: float | None) -> None:
        self._bandwidth = bandwidth
        self._queue: deque[tuple[float, Packet]] = deque()

    @property
    def busy(self) -> bool:
        return bool(self._queue)

    def add(self, packet: Packet, size: int, now: float) -> None:
        begins = max(now, self._queue[-1][0]) if self._queue else now
        self._queue.append((begins + (size / self._bandwidth if self._bandwidth else 0), packet))

    def release(self, now: float) -> list[Packet]:
        released = []
        while self._queue and self._queue[0][0] <= now:
            released.append(self._queue.popleft()[1])
        return released
