"""Tells a pause in a robot's measurements from the usual time between them."""

# A lull is this many usual gaps long, and between these many seconds.
_GAPS, _SHORTEST, _LONGEST = 3.0, 2.0, 10.0
# The weight of the newest gap in the usual one.
_NEWEST = 0.25


class Lull:
    """Watches a count that rises with each event."""

    def __init__(self) -> None:
        self._count, self._last, self._gap = 0, 0.0, 0.0
        self.has_begun = False

    def watch(self, count: int, now: float) -> None:
        if count != self._count:
            gap = min(now - self._last, _LONGEST) if self._count else 0.0
            self._count, self._last = count, now
            self._gap += _NEWEST * (gap - self._gap)
        self.has_begun = now - self._last >= min(max(_GAPS * self._gap, _SHORTEST), _LONGEST)
