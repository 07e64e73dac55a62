"""What is done while Numba compiles: a notice for the user, and turns at the cache."""

import sys
from contextlib import AbstractContextManager
from typing import Any

from numba.core import event

_KEPT = "deepcord: compiling kernels, which can take a minute. `deepcord compile` does all at once."
_NOT_KEPT = (
    "deepcord: compiling kernels, which can take a minute. Every run will, "
    "until NUMBA_CACHE_DIR names a writable folder."
)


def announcing_compilation() -> AbstractContextManager[object]:
    """Within this context, the first kernel that is not in the cache says so on stderr."""
    return event.install_listener("numba:compile", _Announcer())


class _Announcer(event.Listener):
    def __init__(self) -> None:
        self._said = False

    def on_start(self, compilation: event.Event) -> None:
        if not self._said:
            self._said = True
            kept = compilation.data["dispatcher"].stats.cache_path is not None
            print(_KEPT if kept else _NOT_KEPT, file=sys.stderr, flush=True)

    def on_end(self, compilation: event.Event) -> None:
        pass


def take_turns_at_the_cache(lock: Any) -> None:
    """Hold a `lock` between processes while this one stores a kernel.

    Two that stored one function at the same time could file its types under each other's code.
    """
    turns = _Turns(lock)
    for kind in ("numba:compile", "numba:compiler_lock"):
        event.register(kind, turns)


class _Turns(event.Listener):
    """Numba stores a kernel after compiling it, and before it lets go of its own nested lock."""

    def __init__(self, lock: Any) -> None:
        self._lock, self._depth, self._held_at = lock, 0, 0

    def on_start(self, began: event.Event) -> None:
        self._depth += began.kind == "numba:compiler_lock"

    def on_end(self, ended: event.Event) -> None:
        if ended.kind == "numba:compile":
            self._lock.acquire()
            self._held_at = self._depth
            return
        if self._depth == self._held_at:
            self._held_at = 0
            self._lock.release()
        self._depth -= 1
