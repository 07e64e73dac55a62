"""The errors that DeepCORD raises on purpose."""


class DeepCordError(Exception):
    """Base of every error that DeepCORD raises on purpose."""


class InputError(DeepCordError, ValueError):
    """A file, array or option is unusable. The message names the cause and a remedy."""
