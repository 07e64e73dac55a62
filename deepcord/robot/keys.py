"""Who owns a key. Inside, a robot is known by the top 16 bits of its keys."""

import re

import numpy as np

from deepcord.errors import InputError
from deepcord.io.keys import INDEX_BITS, name_of
from deepcord.robot.arrays import Indices, Keys

WORLD = 0
"""The first node of every prior. No symbol is 0."""


def owner_named(name: str) -> int:
    if isinstance(name, str) and (parts := re.fullmatch(r"([a-zA-Z])([a-zA-Z]|\d{0,3})", name)):
        letter, label = parts.groups()
        owner = ord(letter) << 8 | (ord(label) if label.isalpha() else int(label or 0) % 256)
        if name_of(owner) == name:
            return owner
    raise InputError(
        f"a robot's name is the letter of its keys, with their label if they have one, as in 'a' "
        f"or 'ab', and not {name!r}."
    )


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


def symbol(name: str, index: int) -> int:
    """The key of a robot's pose, as `gtsam.symbol` makes it."""
    if not isinstance(index, int | np.integer) or not 0 <= index < 2**INDEX_BITS:
        raise InputError(f"an index must be a whole number below 2**{INDEX_BITS}, not {index!r}.")
    return owner_named(name) << INDEX_BITS | int(index)


def shown(key: int) -> str:
    return f"{name_of(owner_of(key))}:{key % 2**INDEX_BITS}" if key >> 56 else str(key)
