"""The best fixed gains for one kind of link, which are the rival of a learned policy."""

from collections.abc import Callable, Mapping
from functools import cache

Gains = dict[str, float]

# The arguments of `FixedGains`, each with the values that it may take.
GRIDS: Mapping[str, tuple[float, ...]] = {
    "fineness": (0.5, 1, 2, 4, 8, 16, 32),
    "rate": (0.6, 0.7, 0.85, 1, 1.15, 1.3),
    "ramp": (2, 4, 8, 20, 1000),
    "mixing": (0, 0.4, 0.7, 1, 1.3),
    "gain": (0.8, 1, 1.2, 1.4, 1.7),
    "momentum": (0, 0.1, 0.2, 0.35),
    "prediction": (0, 0.3, 0.6, 1),
}
START: Mapping[str, float] = {
    "fineness": 4,
    "rate": 1,
    "ramp": 8,
    "mixing": 0.7,
    "gain": 1.2,
    "momentum": 0.1,
    "prediction": 0,
}


def best_gains(score: Callable[[Gains], float]) -> tuple[Gains, float]:
    """Gains from which no step along one grid lowers `score`, and their score."""

    @cache
    def score_at(*values: float) -> float:
        return score(dict(zip(START, values, strict=True)))

    best, before = dict(START), None
    while best != before:
        before = best
        for name, grid in GRIDS.items():
            for direction in (1, -1):
                while 0 <= (place := grid.index(best[name]) + direction) < len(grid):
                    tried = best | {name: grid[place]}
                    if not score_at(*tried.values()) < score_at(*best.values()):
                        break
                    best = tried
    return best, score_at(*best.values())
