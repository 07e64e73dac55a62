"""When a solve is an audit, which screens every closure and solves again from the odometry."""

# The most of its effort that a driving robot gives to audits, since it runs on odometry meanwhile.
_SHARE = 0.2
# A graph that has grown by this factor is audited at once.
_GROWTH = 2.0


class Audits:
    """A graph's `size` is its count of measurements and records.

    Attributes:
        doubts: the ids that the last solve rejected.
        noise_changes: how many audits have changed the noise since the graph last doubled.
    """

    def __init__(self, effort: float) -> None:
        self._effort, self._free_at, self._size = effort, 0.0, 0
        self.doubts = self._audited_doubts = frozenset[int]()
        self.noise_changes, self._doubled_size = 0, 0

    def is_due(self, now: float, size: int, at_rest: bool) -> bool:
        grown = size > self._size * (1 if at_rest else _GROWTH)
        return grown or self.is_due_to_verdicts(now, at_rest)

    def is_due_to_verdicts(self, now: float, at_rest: bool) -> bool:
        """A change of verdicts may be the first sign that something kept is false."""
        return self.doubts != self._audited_doubts and (at_rest or now >= self._free_at)

    def begin(self, size: int) -> None:
        if size > _GROWTH * self._doubled_size:
            self.noise_changes, self._doubled_size = 0, size

    def repeat(self) -> None:
        """The noise has changed, so the next solve weighs everything again."""
        self.noise_changes, self._size = self.noise_changes + 1, 0

    def note(self, now: float, size: int, seconds: float) -> None:
        """An audit has ended with the present `doubts`, and took so many `seconds` of one core."""
        self._size, self._audited_doubts = size, self.doubts
        self._free_at = now + seconds / (self._effort * _SHARE)
