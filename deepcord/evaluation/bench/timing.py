"""What all parts of the benchmark share: the clock, the solver, and the form of a result."""

import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from deepcord import choices
from deepcord.evaluation.table import Table
from deepcord.solvers import Solver
from deepcord.solvers.catalog import make_solver
from deepcord.threads import torch_threads

Record = dict[str, Any]
# Of the parts that time what a user waits for.
USERS_CORES = 2

# A case is not repeated once it has taken this many seconds in all.
_ENOUGH = 3.0
_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


@dataclass(frozen=True)
class Ratio:
    """A measured figure, which should be at most `target`. None if nothing could be measured."""

    name: str
    value: float | None
    target: float

    @property
    def met(self) -> bool:
        return self.value is not None and self.value <= self.target


@dataclass(frozen=True)
class Part:
    """One part's raw figures, its table, and how it stands against its targets."""

    records: Sequence[Record]
    table: Table
    ratios: Sequence[Ratio] = ()


class Stopwatch:
    """Adds up the `seconds` of processor time, over all threads, spent in its `with` blocks."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def __enter__(self) -> "Stopwatch":
        self._began = time.process_time()
        return self

    def __exit__(self, *_: object) -> None:
        self.seconds += time.process_time() - self._began


def seconds_of(work: Callable[[], object]) -> float:
    with Stopwatch() as watch:
        work()
    return watch.seconds


def wall_seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def best_of(repeats: int, measure: Callable[[], float]) -> float:
    """The least of up to `repeats` measurements."""
    results: list[float] = []
    watch = Stopwatch()
    while len(results) < repeats and watch.seconds < _ENOUGH:
        with watch:
            results.append(measure())
    return min(results)


@contextmanager
def on_cores(count: int) -> Iterator[int]:
    """Keep every library, and every child process, on so many cores, or all. It counts them."""
    before, cores = os.sched_getaffinity(0), _CORES[-count:]
    os.sched_setaffinity(0, cores)
    try:
        with torch_threads(len(cores)):
            yield len(cores)
    finally:
        os.sched_setaffinity(0, before)


def default_solver(name: str = "deepcord") -> Solver[Any]:
    """The solver as `deepcord.solve` builds it, with its stopping rule."""
    return make_solver(name, lockstep=True, tolerance=choices.TOLERANCE)


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:.{2 if seconds < 0.01 else 1 if seconds < 0.1 else 0}f}"


def resident_bytes(field: str) -> int:
    """`getrusage` would not do, since a child inherits its parent's peak."""
    status = Path("/proc/self/status").read_text(encoding="utf-8")
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", status)[0])
