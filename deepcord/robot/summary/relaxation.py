"""Damps the changes of a summary's factors.

Two robots that each answer the other's last summary in full can swing for ever. So a factor that
keeps changing its direction goes only part of the way.
"""

import numpy as np

from deepcord.robot.arrays import Array, applied, lengths

_STEADY, _MOST_UNREST = 0.7, 3

Ends = tuple[int, int]


class UnderRelaxation:
    """Remembers each factor's last move. `unfinished` says whether any was held back."""

    def __init__(self) -> None:
        self._unrest: dict[Ends, int] = {}
        self._directions: dict[Ends, Array] = {}
        self.unfinished = False

    def gains(self, factors: list[Ends], moves: Array, information: Array) -> Array:
        """The shares to take of the [k, dof] `moves` of all factors that have drifted."""
        directions = moves / lengths(moves, information)[:, None]
        unrest = {ends: level - 1 for ends, level in self._unrest.items() if level > 1}
        for ends, pull in zip(factors, applied(information, directions), strict=True):
            if ends in self._directions and not pull @ self._directions[ends] > _STEADY:
                unrest[ends] = min(self._unrest.get(ends, 0) + 1, _MOST_UNREST)
        self._directions = {ends: self._directions[ends] for ends in unrest}
        self._directions |= zip(factors, directions, strict=True)
        self._unrest, levels = unrest, np.array([unrest.get(ends, 0) for ends in factors])
        self.unfinished = bool(levels.any())
        return np.asarray(2 / (2 + levels))
