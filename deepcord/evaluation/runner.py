"""Run cases, here or in worker processes, and keep each finished one in the cache."""

import multiprocessing
import pickle
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.errors import InputError
from deepcord.evaluation.cache import Cache
from deepcord.evaluation.metrics import Array, within_gap
from deepcord.evaluation.plan import Case
from deepcord.graph import FactorGraph, Partition, Problem
from deepcord.graph.starts import chordal_start, default_start, file_start, perturbed, tree_start
from deepcord.solvers import Status, run
from deepcord.solvers.align import align_start
from deepcord.threads import torch_threads

_STARTS = {
    "default": default_start,
    "chordal": chordal_start,
    "tree": tree_start,
    "file": file_start,
}
_WARM_UP_ROUNDS = 3
_ROUNDING = 1e-9


class Outcome(StrEnum):
    FINISHED = "finished"
    DIVERGED = "diverged"
    NOT_APPLICABLE = "n/a"
    FAILED = "failed"


@dataclass(frozen=True, eq=False)
class Record:
    """A run's history. Index k is the value after k rounds, up to where it stopped.

    Attributes:
        costs: [K + 1] empty if the run could not be made.
        bytes_sent: [K + 1] by the whole team in all.
        seconds: [K - 1] what each round after the first took.
        parameters: [K, robots, 3] m, d and dt, if a policy steered.
        poses: the last estimate, kept if there is a truth or a central solution to compare with.
    """

    outcome: Outcome
    costs: Array
    bytes_sent: NDArray[np.int64]
    seconds: Array
    parameters: Array | None = None
    poses: Array | None = None
    reason: str = ""

    @classmethod
    def empty(cls, outcome: Outcome, reason: str) -> "Record":
        return cls(outcome, np.empty(0), np.empty(0, np.int64), np.empty(0), reason=reason)

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Record":
        texts = {"outcome": Outcome(str(stored["outcome"])), "reason": str(stored["reason"])}
        return cls(**{**stored, **texts})


def run_cases(cases: Sequence[Case], cache: Cache, workers: int) -> Iterator[tuple[Case, Record]]:
    """Each case with its record, in the order that they finish."""
    if workers == 1 or len(cases) < 2 or any(case.timed for case in cases):
        yield from ((case, _run_and_store(case, cache)) for case in cases)
        return
    # Plain pickling, because torch would share every tensor through a file descriptor of its own.
    work = pickle.dumps((cases, cache))
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _receive, (work,))
    try:
        futures = {pool.submit(_run_received, index): case for index, case in enumerate(cases)}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)


def run_case(case: Case) -> Record:
    """Run one case. A run diverges if its cost is lost, or ends above where it began."""
    clock: list[float] = []
    try:
        problem = _problem(case)
        solver = case.method.solver(case.links.synchronous, case.links.bandwidth)
        if case.timed:
            run(solver, problem, case.links, _WARM_UP_ROUNDS)
        result = run(
            solver,
            problem,
            case.links,
            case.rounds,
            lambda *_: clock.append(time.perf_counter()),
            None if case.stop_gap is None else within_gap(case.stop_gap, case.instance.optimum),
        )
    except InputError as error:
        return Record.empty(Outcome.DIVERGED if clock else Outcome.NOT_APPLICABLE, str(error))
    except Exception as error:  # One run's defect must not cost the hours of the others.
        return Record.empty(Outcome.FAILED, f"{type(error).__name__}: {error}")
    first, last = result.costs[0], result.costs[-1]
    diverged = result.status is Status.DIVERGED or last > first + _ROUNDING * (1 + first)
    comparable = case.instance.central is not None or problem.graph.ground_truth is not None
    return Record(
        Outcome.DIVERGED if diverged else Outcome.FINISHED,
        result.costs,
        result.bytes_sent.sum(axis=1),
        np.diff(clock),
        result.parameters,
        result.poses.numpy() if comparable else None,
    )


def _problem(case: Case) -> Problem:
    graph, partition, sigma = case.instance.graph, case.partition(), case.condition.perturbation
    if case.condition.start == "align":
        start = _aligned(graph, partition.owners.astype(np.int64).tobytes(), partition.names)
    else:
        start = _start(graph, case.condition.start)
    if sigma:
        moved = perturbed(graph.group, start, sigma, sigma, case.seed)
        start = torch.where(torch.from_numpy(graph.fixed)[:, None, None], start, moved)
    if case.method.options["name"] == "central":
        partition = Partition.contiguous(graph.node_count, 1)
    return Problem(graph, partition, start.clone())


# The plan keeps the cases of a graph together, so remembering one start is enough.
@lru_cache(maxsize=1)
def _start(graph: FactorGraph, name: str) -> Tensor:
    return _STARTS[name](graph)


@lru_cache(maxsize=1)
def _aligned(graph: FactorGraph, owners: bytes, names: tuple[str, ...]) -> Tensor:
    return align_start(graph, Partition(np.frombuffer(owners, np.int64).copy(), names))


def _run_and_store(case: Case, cache: Cache) -> Record:
    with torch_threads(case.threads):
        record = run_case(case)
    if case.method.cached and record.outcome is not Outcome.FAILED:
        cache.store(case.key, {**vars(record), "outcome": record.outcome.value})
    return record


_received: list[Any] = []


def _receive(work: bytes) -> None:
    _received[:] = pickle.loads(work)


def _run_received(index: int) -> Record:
    cases, cache = _received
    return _run_and_store(cases[index], cache)
