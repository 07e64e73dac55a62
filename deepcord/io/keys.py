"""GTSAM's symbol keys: a letter in the top byte, an optional label in the next, then an index."""

import re
from collections.abc import Mapping
from string import ascii_letters
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deepcord.errors import InputError

INDEX_BITS = 48
NUMBERED_ROBOTS = 26 + 26 * 256
_LETTERS = ascii_letters.encode()


def are_symbols(keys: NDArray[np.uint64]) -> bool:
    return bool(np.isin(keys >> np.uint64(56), list(_LETTERS)).all())


def is_owner(prefix: int) -> bool:
    """Whether a robot's keys can have these top 16 bits."""
    return prefix >> 8 in _LETTERS


def robots_of(
    keys: NDArray[np.uint64], names: Mapping[int, str]
) -> tuple[NDArray[np.int64], tuple[str, ...]]:
    """Each symbol's robot, as an index into the robots' names. `names` renames by prefix."""
    prefixes, owners = np.unique(keys >> np.uint64(INDEX_BITS), return_inverse=True)
    return owners, tuple(names.get(prefix, name_of(prefix)) for prefix in prefixes.tolist())


def indices_of(keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The index in each symbol, or the ids themselves if they are plain."""
    return keys & np.uint64(2**INDEX_BITS - 1) if are_symbols(keys) else keys


def numbered_keys(robots: NDArray[Any], indices: NDArray[Any]) -> NDArray[np.uint64]:
    """Symbols for robots numbered from 0: a to z, and then capitals with a label."""
    numbers = robots.astype(np.int64)
    prefixes = np.where(numbers < 26, (ord("a") + numbers) * 256, ord("A") * 256 + numbers - 26)
    return prefixes.astype(np.uint64) << np.uint64(INDEX_BITS) | indices.astype(np.uint64)


def landmark_keys(indices: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Symbols with the letter l, which GTSAM gives to landmarks that it reads."""
    return np.uint64(ord("l") << 56) | indices & np.uint64(2**56 - 1)


def name_of(prefix: int) -> str:
    """The robot whose keys have these top 16 bits."""
    letter, label = divmod(prefix, 256)
    if not label:
        return chr(letter)
    return chr(letter) + (chr(label) if label in _LETTERS else str(label))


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


def symbol(name: str, index: int) -> int:
    """The key of a robot's pose, as `gtsam.symbol` makes it."""
    if not isinstance(index, int | np.integer) or not 0 <= index < 2**INDEX_BITS:
        raise InputError(f"an index must be a whole number below 2**{INDEX_BITS}, not {index!r}.")
    return owner_named(name) << INDEX_BITS | int(index)
