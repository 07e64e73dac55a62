"""Horizons that are longer on slower kinds of link."""

import math
from collections.abc import Mapping

from deepcord.errors import InputError


def stretched(rounds: int, stretch: Mapping[str, float], regime: str) -> int:
    return math.ceil(rounds * stretch.get(regime, 1))


def check_stretch(key: str, stretch: Mapping[str, float]) -> None:
    for name, factor in stretch.items():
        if not (isinstance(factor, int | float) and 0 < factor < math.inf):
            raise InputError(f"{key}.{name} must be finite and above 0, not {factor!r}.")
