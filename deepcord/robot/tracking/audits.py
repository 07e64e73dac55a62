"""When a solve is an audit, which screens every closure and solves again from the odometry."""

# While it drives, a robot audits once its graph has grown by this factor,
_GROWTH = 1.1
# and after so many seconds,
_INTERVAL = 5.0
# and for at most this share of its effort, since the estimate runs on odometry meanwhile.
_SHARE = 0.05
# Once something is rejected, the share is this, and this much growth waits for nothing.
_SHARE_IN_DOUBT = 0.2
_GROWTH_IN_DOUBT = 2.0


class Audits:
    """A graph's `size` is its count of measurements and records. A `final` solve is one at rest."""

    def __init__(self, effort: float) -> None:
        self._effort, self._ended, self._seconds = effort, 0.0, 0.0
        self._size = self._size_at_rest = 0

    def is_due(self, now: float, size: int, final: bool, in_doubt: bool) -> bool:
        if final:
            return size > self._size_at_rest
        pause = self._seconds / (self._effort * (_SHARE_IN_DOUBT if in_doubt else _SHARE))
        hurried = in_doubt and size > _GROWTH_IN_DOUBT * self._size
        return hurried or (
            size > _GROWTH * self._size and now - self._ended >= max(pause, _INTERVAL)
        )

    def note(self, now: float, size: int, final: bool, seconds: float) -> None:
        """An audit has ended, and took so many `seconds` of one core."""
        self._size, self._size_at_rest = size, size if final else self._size_at_rest
        self._ended, self._seconds = now, seconds
