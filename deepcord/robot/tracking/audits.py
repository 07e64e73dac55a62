"""When a solve is an audit, which screens every closure and solves again from the odometry."""

# The most of its effort that a driving robot gives to audits, since it runs on odometry meanwhile.
_SHARE = 0.2
# A graph that has grown by this factor is audited at once.
_GROWTH = 2.0


class Audits:
    """A graph's `size` is its count of measurements and records. `doubts` are the rejected ids."""

    def __init__(self, effort: float) -> None:
        self._effort, self._free_at = effort, 0.0
        self._size, self._doubts = 0, frozenset[int]()

    def is_due(self, now: float, size: int, doubts: frozenset[int], at_rest: bool) -> bool:
        """A change of verdicts may be the first sign that something kept is false."""
        if at_rest:
            return size > self._size or doubts != self._doubts
        return size > _GROWTH * self._size or (doubts != self._doubts and now >= self._free_at)

    def note(self, now: float, size: int, doubts: frozenset[int], seconds: float) -> None:
        """An audit has ended, and took so many `seconds` of one core."""
        self._size, self._doubts = size, doubts
        self._free_at = now + seconds / (self._effort * _SHARE)
