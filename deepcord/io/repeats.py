"""Telling that a measurement has come before, also from its other end."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import torch

from deepcord.costs.kinds import POSE, RANGE, Kind
from deepcord.graph.checks import Array
from deepcord.groups import Group

# Copies may have passed through float32. Coordinates on the globe have not, and must stay apart.
ABSOLUTE, RELATIVE = 1e-6, 1e-11


class Repeats:
    """Numbers of measurements, found by their kind, their ends and their value.

    Two whose `information` is on different axes are different. None stands for any.
    """

    def __init__(self, group: Group) -> None:
        self._group = group
        self._known: dict[Hashable, dict[int, Array]] = defaultdict(dict)

    def add(
        self,
        kind: Kind,
        ends: tuple[int, int],
        measured: Array,
        information: Array | None,
        number: int,
    ) -> None:
        self._known[_what(kind, information), ends][number] = measured

    def of(
        self,
        kind: Kind,
        ends: tuple[int, int],
        measured: Array,
        information: Array | None,
        absolute: float = ABSOLUTE,
        relative: float = RELATIVE,
    ) -> list[int]:
        """The numbers of those whose entries all agree with this one's, to within these errors."""
        what, sides, numbers = _what(kind, information), [(ends, measured)], []
        if kind in (POSE, RANGE) and ends[0] != ends[1] and (what, ends[::-1]) in self._known:
            inverse = self._group.inverse(torch.from_numpy(measured)).numpy()
            sides.append((ends[::-1], measured if kind is RANGE else inverse))
        for pair, value in sides:
            if known := self._known.get((what, pair)):
                close = np.isclose(value, [*known.values()], relative, absolute)
                numbers += np.array([*known])[close.reshape(len(known), -1).all(1)].tolist()
        return numbers


def _what(kind: Kind, information: Array | None) -> Hashable:
    """A user's own kind is made anew after a restart, from the same function."""
    axes = None if information is None else (information.diagonal() > 0).tobytes()
    return getattr(kind, "residual", kind), axes
