"""The errors that DeepCORD raises on purpose."""


class DeepCordError(Exception):
    """Base of every error that DeepCORD raises on purpose."""


class InputError(DeepCordError, ValueError):
    """A file, array or option is unusable. The message names the cause and a remedy."""


def require_count(name: str, value: object, least: int) -> None:
    """Raise `InputError` unless the setting `name` is an integer of at least `least`."""
    if not isinstance(value, int) or value < least:
        raise InputError(f"{name} must be an integer from {least}, not {value!r}.")
