"""When a team is done."""

from collections import deque

_LEAST_REPORTS = 3
# Clusters move rigidly, so the coarse decrement may show only this share of what is left to gain.
_VISIBLE_SHARE = 1e-2


class StoppingRule:
    """Done when the team's cost has stayed within `tolerance` of itself over a long window.

    A small gradient is no evidence: a bent map has one at every robot. With one level, such a map
    still creeps, so the window is the latter half of the run and at least 30 rounds. With two, the
    coarse decrement measures the bend directly, and a quarter of the run is enough. That aims at a
    cost within `tolerance` of the optimum, which a few rounded reports alone cannot show.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._history: deque[tuple[int, float]] = deque()
        self._first_round: int | None = None

    def __call__(self, round_: int, cost: float, rounding: float, decrement: float | None) -> bool:
        """Take in the team's cost, its rounding noise, and the coarse decrement if there is one."""
        self._first_round = round_ if self._first_round is None else self._first_round
        elapsed = round_ - self._first_round
        window = max(30, elapsed // 2) if decrement is None else elapsed // 4
        history = self._history
        history.append((round_, cost))
        while len(history) > _LEAST_REPORTS and history[1][0] <= round_ - window:
            history.popleft()
        if len(history) < _LEAST_REPORTS or history[0][0] > round_ - window:
            return False
        allowed = self._tolerance * cost + rounding
        steady = all(abs(earlier - cost) <= allowed for _, earlier in history)
        return steady and (decrement or 0.0) <= _VISIBLE_SHARE * self._tolerance * cost + rounding
