"""The errors that DeepCORD raises on purpose."""

from collections.abc import Sequence
from numbers import Integral


class DeepCordError(Exception):
    """Base of every error that DeepCORD raises on purpose."""


class InputError(DeepCordError, ValueError):
    """A file, array or option is unusable. The message names the cause and a remedy."""


def require_count(name: str, value: object, least: int) -> None:
    """Raise `InputError` unless the setting `name` is a whole number of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")


def check_count(name: str, value: object, least: int) -> None:
    """Like `require_count`, for an option that may be None."""
    if value is not None:
        require_count(name, value, least)


def check_choice(name: str, value: object, allowed: Sequence[object]) -> None:
    if value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(str, allowed))}, not {value!r}.")
