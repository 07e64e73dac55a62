"""How many threads work, and work that is shared among them."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import TypeVar

import torch

from deepcord.errors import InputError

Job = TypeVar("Job")

# The helpers of the calling thread, and how many those are with it. A helper has none of its own.
_crew: ContextVar[tuple[ThreadPoolExecutor | None, int]] = ContextVar("crew", default=(None, 1))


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


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Give torch's threads to `in_parallel`, whose results do not depend on their number."""
    if (count := torch.get_num_threads()) == 1:
        yield
        return
    helpers = ThreadPoolExecutor(count - 1, initializer=torch.set_num_threads, initargs=(1,))
    with torch_threads(1), helpers:
        token = _crew.set((helpers, count))
        try:
            yield
        finally:
            _crew.reset(token)


def thread_count() -> int:
    return _crew.get()[1]


def in_parallel(work: Callable[[Job], None], jobs: Sequence[Job]) -> None:
    """Each job must write to places of its own, and spend its time in kernels."""
    helpers, count = _crew.get()

    def share(first: int) -> None:
        for job in jobs[first::count]:
            work(job)

    others = [helpers.submit(share, k) for k in range(1, min(count, len(jobs)))] if helpers else []
    try:
        share(0)
    finally:
        for other in others:
            other.result()


def slices_of(count: int, least: int) -> list[slice]:
    """An even number of equal ranges of `least` or more, or one. Threads do not change them."""
    parts = max(count // (2 * least) * 2, 1)
    return [slice(*ends) for ends in pairwise(count * k // parts for k in range(parts + 1))]
