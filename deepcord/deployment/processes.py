"""A whole team on this computer: one `deepcord agent` process for each robot, on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from os import PathLike, fspath
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from deepcord.conclusion import solution_of
from deepcord.costs import edge_costs
from deepcord.costs.information import rescaled
from deepcord.costs.kinds.base import shifts
from deepcord.deployment.driving import stop_requests
from deepcord.deployment.endpoints import import_zenoh
from deepcord.deployment.results import result_path
from deepcord.deployment.settings import Settings
from deepcord.deployment.share import Share, shares_from, write_shares
from deepcord.errors import DeepCordError, InputError, check_count
from deepcord.graph import FactorGraph, Partition, Problem
from deepcord.io.ground_truth import attach_ground_truth
from deepcord.network.wire import MOST_BYTES
from deepcord.policy import Policy
from deepcord.solution import Solution
from deepcord.solvers import Run, Status
from deepcord.solvers.robust import odometry_start
from deepcord.solvers.starts import outset_of

# Each process holds its own copy of torch.
_MOST_PROCESSES = 64
# A process that dies is noticed at once, so one that is quiet is only loading or compiling.
_PATIENCE, _GRACE, _POLL = 600.0, 30.0, 0.05
# In seconds. On loopback no robot drives out of range, so one that is missing will not return.
_ABSENCE = 60.0
_WORST_FIRST = (Status.DIVERGED, Status.INTERRUPTED, Status.INCOMPLETE, Status.ROUND_LIMIT)


def solve_in_processes(
    graph: FactorGraph,
    *,
    robots: int | None = None,
    init: str | None = None,
    free_running: bool = False,
    ground_truth: str | PathLike[str] | None = None,
    **method: Any,
) -> Solution:
    """Like `deepcord.solve`, in lockstep from the same start. `method` are fields of `Settings`.

    If `free_running`, each robot keeps its own pace, and starts in its own frame unless `init` is
    given. Ctrl-C and SIGTERM end the run early, with the estimate so far.
    """
    loopback: dict[str, Any] = {"patience": _PATIENCE, "absence": _ABSENCE, "mtu": MOST_BYTES}
    loopback["lockstep"] = not free_running
    settings = Settings(**loopback | method)
    if isinstance(settings.policy, Policy):
        raise InputError("a process loads its policy by name or from a file. Give one of those.")
    check_count("robots", robots, least=1)
    import_zenoh()
    hops = settings.make_solver(align=False).reach.hops
    if ground_truth is not None:
        graph = attach_ground_truth(graph, ground_truth)
    settings = settings.for_graph(graph)
    graph = settings.under_its_model(graph)
    began, partition = time.perf_counter(), Partition.of(graph, robots)
    if len(partition) > _MOST_PROCESSES:
        raise InputError(
            f"{len(partition)} robots are more than the {_MOST_PROCESSES} processes that one "
            "computer is given. Use fewer robots, or the simulator."
        )
    outset = outset_of(graph, partition, init, settings.is_robust)
    aligning = free_running and init is None
    if aligning:
        start = odometry_start(outset.problem.graph, outset.problem.partition)
        outset = replace(outset, problem=replace(outset.problem, start=start))
    results = _run_team(shares_from(outset, not aligning, hops), settings)
    run = _gathered(outset.problem, results)
    return solution_of(graph, outset, run, partition, settings, robots, init, began)


def free_ports(count: int) -> list[int]:
    """Loopback ports that nothing is using at the moment."""
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in range(count)]
        for one in sockets:
            one.bind(("127.0.0.1", 0))
        return [one.getsockname()[1] for one in sockets]


def _run_team(shares: Sequence[Share], settings: Settings) -> list[dict[str, Any]]:
    endpoints = [f"tcp/127.0.0.1:{port}" for port in free_ports(len(shares))]
    environment = {"OMP_NUM_THREADS": "1", **os.environ}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="deepcord-")))
        stopping, processes = stack.enter_context(stop_requests()), []
        for share, path in zip(shares, write_shares(shares, folder), strict=True):
            command = [sys.executable, "-P", "-m", "deepcord.cli", "agent", str(path)]
            command += [f"--out={folder}", f"--listen={endpoints[share.robot]}", *_flags(settings)]
            command += [f"--connect={endpoints[p]}" for p in share.neighbours if p < share.robot]
            log = stack.enter_context(path.with_suffix(".log").open("wb"))
            # In a session of its own, an agent gets Ctrl-C once, from here.
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=log,
                env=environment,
                start_new_session=True,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            processes.append(process)
        results = [result_path(folder, share) for share in shares]
        while not (stopping() or all(path.exists() for path in results)):
            for share, process in zip(shares, processes, strict=True):
                if process.poll() is not None and not result_path(folder, share).exists():
                    raise _failure(folder, share, process.returncode)
            time.sleep(_POLL)
        _wind_down(processes)
        for share, process in zip(shares, processes, strict=True):
            if not result_path(folder, share).exists():
                raise KeyboardInterrupt if stopping() else _failure(folder, share, process.poll())
        return [json.loads(path.read_bytes()) for path in results]


def _wind_down(processes: Sequence["subprocess.Popen[bytes]"]) -> None:
    deadline = time.monotonic() + _GRACE
    for process in processes:
        process.terminate()
    while time.monotonic() < deadline and any(process.poll() is None for process in processes):
        time.sleep(_POLL)


def _failure(folder: Path, share: Share, status: int | None) -> DeepCordError:
    lines = (folder / f"{share.stem}.log").read_text(errors="replace").strip().splitlines()
    said = f" It said: {lines[-1]}" if lines else ""
    return DeepCordError(f"robot {share.name} ended with status {status} and no result.{said}")


def _flags(settings: Settings) -> list[str]:
    flags = []
    for field in fields(settings):
        name, value = field.name.replace("_", "-"), getattr(settings, field.name)
        if value == field.default:
            continue
        if isinstance(value, bool):
            flags.append(f"--{name}" if value else f"--no-{name}")
        else:
            flags.append(f"--{name}={fspath(value) if isinstance(value, PathLike) else value}")
    return flags


def _gathered(problem: Problem, results: Sequence[dict[str, Any]]) -> Run:
    """The first and last costs are exact, and the others are sums of the robots' own accounts."""
    graph, poses = problem.graph, problem.start.clone()
    kept = np.ones(graph.edge_count, dtype=bool)
    for robot, result in enumerate(results):
        own = torch.from_numpy((problem.partition.owners == robot) & ~graph.anchors)
        points = torch.tensor(result["landmarks"], dtype=torch.float64)
        landmarks = shifts(graph.group, points.view(-1, graph.group.space_dim))
        poses[own] = torch.cat([torch.tensor(result["poses"], dtype=torch.float64), landmarks])
        kept[result["rejected_edges"] or []] = False
    rounds = max(result["round"] for result in results)
    factors, found = graph.factors, None
    if rows := [row for result in results for row in result["log_variances"] or []]:
        table, found = (
            torch.tensor(rows, dtype=torch.float64),
            poses.new_zeros(len(kept), graph.group.dof),
        )
        found[table[:, 0].long()] = table[:, 1:]
        factors = replace(factors, information=rescaled(factors.information, found))
    factors = factors.select(torch.from_numpy(kept))
    costs, parameters = np.full(rounds + 1, float(edge_costs(problem.start, factors).sum())), None
    if all(result["history"] for result in results):
        by_round = np.stack([_resampled(result["history"], rounds) for result in results], axis=1)
        costs[1:] = by_round[:, :, 1].sum(axis=1)
        parameters = by_round[:, :, 2:] if by_round.shape[2] > 2 else None
    costs[-1] = float(edge_costs(poses, factors).sum())
    statuses = {Status(result["status"]) for result in results}
    return Run(
        poses,
        costs,
        np.array([[result["bytes_sent"] for result in results]]),
        parameters,
        next((status for status in _WORST_FIRST if status in statuses), Status.CONVERGED),
        None if results[0]["rejected_edges"] is None else ~kept,
        found,
    )


def _resampled(history: list[list[float]], rounds: int) -> np.ndarray:
    """[rounds, k] the robot's latest row after each of the team's rounds."""
    rows = np.array(history)
    return rows[(np.searchsorted(rows[:, 0], np.arange(1, rounds + 1), "right") - 1).clip(min=0)]
