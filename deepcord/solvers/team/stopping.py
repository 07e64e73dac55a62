"""When a team is done."""

from collections import deque

_LEAST_REPORTS, _LEAST_ROUNDS = 3, 30
# Clusters move rigidly, so the coarse decrement may show only this share of what is left to gain.
_VISIBLE_SHARE = 1e-2


class StoppingRule:
    """Done when the team's cost has stayed within `tolerance` of itself over a long window.

    A small gradient is no evidence: a bent map has one at every robot. Such a map still creeps, so
    the window is the latter half of the run and at least 30 rounds. With two levels, the coarse
    decrement measures the bend directly and must be within the tolerance. Once it is far below
    that, a quarter of the run is enough.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._history: deque[tuple[int, float]] = deque()
        self._first_round: int | None = None

    def __call__(self, round_: int, cost: float, rounding: float, decrement: float | None) -> bool:
        """Take in the team's cost, its rounding noise, and the coarse decrement if there is one."""
        self._first_round = round_ if self._first_round is None else self._first_round
        elapsed, history = round_ - self._first_round, self._history
        window, allowed = max(_LEAST_ROUNDS, elapsed // 2), self._tolerance * cost + rounding
        history.append((round_, cost))
        while len(history) > _LEAST_REPORTS and history[1][0] <= round_ - window:
            history.popleft()
        if decrement is not None:
            if not decrement <= allowed:
                return False
            if decrement <= _VISIBLE_SHARE * self._tolerance * cost + rounding:
                window = elapsed // 4
        for count, (then, earlier) in enumerate(reversed(history), 1):
            if not abs(earlier - cost) <= allowed:
                return False
            if count >= _LEAST_REPORTS and then <= round_ - window:
                return True
        return False
