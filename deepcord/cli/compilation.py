"""Tells the user why a first run is slow."""

import sys
from contextlib import AbstractContextManager

from numba.core import event

_KEPT = "deepcord: compiling kernels, which can take a minute. Later runs reuse them."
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
