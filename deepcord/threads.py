"""Torch's thread count, changed for a while and then restored."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from deepcord.errors import InputError


@contextmanager
def torch_threads(count: int | None) -> Iterator[None]:
    """Use `count` threads, or leave the number as it is for None.

    Our operations are small, and threads that share a core spin while waiting for each other.
    """
    if count is not None and (not isinstance(count, int) or count < 1):
        raise InputError(f"threads must be a positive integer or null, not {count!r}.")
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)
