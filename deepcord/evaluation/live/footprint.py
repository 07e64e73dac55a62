"""The processor time and memory of one robot, which gets its recorded inputs in a new process."""

import ctypes
import gc
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

from deepcord.evaluation.bench.timing import Stopwatch, resident_bytes
from deepcord.evaluation.live.smoother import Converted, Smoother
from deepcord.replay import Log, Radio, RobotTeam
from deepcord.replay.log import Call
from deepcord.replay.team import served
from deepcord.robot import Robot

Inputs = list[tuple[list[Call], list[bytes], float]]


class Footprint(NamedTuple):
    """`memory` is the peak of the resident bytes, less those of the warm process before."""

    seconds: float
    memory: int


class RecordedTeam(RobotTeam):
    """A team that records the inputs of the robots in `sample`, to play them again later."""

    def __init__(self, log: Log, radio: Radio, sample: Sequence[int]) -> None:
        super().__init__(log, radio)
        self._inputs: dict[int, Inputs] = {index: [] for index in sample}

    def footprint(self, index: int) -> Footprint:
        return _apart(_live, self.robots[index].name, self.options, self._inputs[index])

    def _serve(
        self, index: int, calls: list[Call], inbox: list[bytes], now: float
    ) -> tuple[list[int], list[bytes]]:
        if index in self._inputs:
            self._inputs[index].append((calls, inbox, now))
        return super()._serve(index, calls, inbox, now)


def gossip_footprint(log: Log, arrivals: list[list[int]]) -> Footprint:
    """What iSAM2's defaults take, with one update a batch. Building its factors is not timed."""
    return _apart(_incremental, log, arrivals)


def _apart(function: Callable[..., Footprint], *arguments: Any) -> Footprint:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_unpickled, function, pickle.dumps(arguments)).result()


def _unpickled(function: Callable[..., Footprint], arguments: bytes) -> Footprint:
    """Plain pickles, since torch would pass each tensor through a file descriptor of its own."""
    return function(*pickle.loads(arguments))


def _live(name: str, options: dict[str, Any], inputs: Inputs) -> Footprint:
    robot = Robot(name, **options)
    return _measured(lambda each: served(robot, *each), inputs)


def _incremental(log: Log, arrivals: list[list[int]]) -> Footprint:
    smoother = Smoother(Converted(log), exact=False)
    return _measured(smoother.add, arrivals)


def _measured(take: Callable[[Any], object], inputs: Sequence[Any]) -> Footprint:
    gc.collect()
    # Memory that was freed but kept would be used again unseen.
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    Path("/proc/self/clear_refs").write_text("5", encoding="ascii")
    idle = resident_bytes("VmRSS")
    with Stopwatch() as watch:
        for each in inputs:
            take(each)
    return Footprint(watch.seconds, resident_bytes("VmHWM") - idle)
