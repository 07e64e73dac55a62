"""Who owns a key. Inside, a robot is known by the top 16 bits of its keys."""

import numpy as np

from deepcord.io.keys import INDEX_BITS, name_of
from deepcord.robot.arrays import Indices, Keys

WORLD = 0
"""The first node of every prior. No symbol is 0."""


def owner_of(key: int) -> int:
    return key >> INDEX_BITS


def owners_of(keys: Keys) -> Keys:
    return keys >> np.uint64(INDEX_BITS)


def numbers_of(ids: Keys) -> Indices:
    """The numbers that `ids_of` was given."""
    return (ids % np.uint64(2**INDEX_BITS)).astype(np.int64)


def ids_of(authors: Keys | int, numbers: Indices) -> Keys:
    """Measurements' authors and numbers, in the form of keys."""
    return np.asarray(authors, np.uint64) << np.uint64(INDEX_BITS) | numbers.astype(np.uint64)


def shown(key: int) -> str:
    return f"{name_of(owner_of(key))}:{key % 2**INDEX_BITS}" if key >> 56 else str(key)
