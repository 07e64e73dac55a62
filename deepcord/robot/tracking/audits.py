"""When a solve is an audit, which screens every closure and solves again from the odometry."""

# While it drives, a robot audits once its graph has grown by this factor,
_GROWTH = 1.1
# and after so many seconds,
_INTERVAL = 5.0
# and for at most this share of its effort, since the estimate runs on odometry meanwhile.
_SHARE = 0.2
# Once something is rejected, this much growth waits for neither.
_GROWTH_IN_DOUBT = 2.0


class Audits:
    """A graph's `size` is its count of measurements and records. A `final` solve is one at rest."""

    def __init__(self, effort: float) -> None:
        self._effort, self._next = effort, _INTERVAL
        self._size = self._size_at_rest = 0

    def is_due(self, now: float, size: int, final: bool, in_doubt: bool) -> bool:
        if final:
            return size > self._size_at_rest
        hurried = in_doubt and size > _GROWTH_IN_DOUBT * self._size
        return hurried or (size > _GROWTH * self._size and now >= self._next)

    def note(self, now: float, size: int, final: bool, seconds: float) -> None:
        """An audit has ended, and took so many `seconds` of one core."""
        self._size, self._size_at_rest = size, size if final else self._size_at_rest
        self._next = now + max(seconds / (_SHARE * self._effort), _INTERVAL)
