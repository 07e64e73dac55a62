"""Notices links whose delay hardly varies, and says how far a robot must slow down for them.

With a steady delay of q rounds and a rate near 1, a robot's error comes back from its neighbour
again and again, almost undamped. A team-wide correction sees one phase of that echo, and amplifies
the others. Delays that vary smear the echo out by themselves.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from deepcord.compiled import kernel
from deepcord.policy.stability import STALE_AGE

Array = NDArray[np.float64]

_MEMORY = 0.01
# Uniform delays from 0 have a spread of about half their mean, or more.
_STEADY_SPREAD, _LEAST_AGE, _ECHOES_WATCHED = 0.28, 0.5, 3


@dataclass(frozen=True, eq=False)
class SteadyDelays:
    """What the robots remember of their ghosts' ages.

    Attributes:
        links: [L, 3] for each link, the rounds counted, a running mean of the age, and its spread:
            a running mean of the age's distance from that.
        rates: [R] the highest rate that damps each robot's echoes. Infinite if it has none.
    """

    links: Array
    rates: Array

    @classmethod
    def none(cls, links: int, robots: int) -> "SteadyDelays":
        return cls(np.zeros((links, 3)), np.full(robots, np.inf))

    def after(self, ages: Array, link_view: NDArray[np.int64]) -> "SteadyDelays":
        """One round on, in which the ghosts have these [L] ages."""
        return SteadyDelays(*_tracked(self.links, ages, link_view, len(self.rates)))


@kernel
def _tracked(
    before: Array, ages: Array, link_view: NDArray[np.int64], robots: int
) -> tuple[Array, Array]:
    links, rates = before.copy(), np.full(robots, np.inf)
    for link, age in enumerate(ages):
        if age > STALE_AGE:
            continue
        count, mean, spread = links[link]
        weight = max(_MEMORY, 1 / (count + 1))
        # A short outage should not pass for a delay that varies.
        departure = min(age - mean, mean + 1)
        mean, spread = mean + weight * departure, spread + weight * (abs(departure) - spread)
        links[link] = count + 1, mean, spread
        known = count >= _ECHOES_WATCHED * (mean + 1)
        if known and mean >= _LEAST_AGE and spread <= _STEADY_SPREAD * mean:
            rates[link_view[link]] = min(rates[link_view[link]], 1 / (1 + np.sqrt(mean)))
    return links, rates
