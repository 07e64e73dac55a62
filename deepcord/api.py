"""Solve a graph in one call."""

import time
from dataclasses import replace
from os import PathLike

from deepcord import choices
from deepcord.conclusion import solution_of
from deepcord.errors import InputError, check_count
from deepcord.graph import FactorGraph, Partition
from deepcord.io.ground_truth import attach_ground_truth
from deepcord.network import Links
from deepcord.policy import Policy
from deepcord.solution import Solution
from deepcord.solvers import Progress, run
from deepcord.solvers.catalog import solver_for
from deepcord.solvers.method import Method
from deepcord.solvers.starts import outset_of
from deepcord.threads import sharing_cores


@sharing_cores()
def solve(
    graph: FactorGraph,
    *,
    robots: int | None = None,
    solver: str = "deepcord",
    levels: int | None = None,
    policy: Policy | str | PathLike[str] | None = None,
    overlap: int | None = None,
    init: str | None = None,
    rounds: int | None = None,
    delay: int = 0,
    drop: float = 0.0,
    burst: float | None = None,
    bandwidth: float | None = None,
    mtu: int | None = None,
    seed: int = 0,
    tolerance: float = choices.TOLERANCE,
    faithful: bool = False,
    robust: bool | None = None,
    noise: str | PathLike[str] | None = None,
    safeguard: bool | None = None,
    coarse_budget: float | None = None,
    quantize: bool | None = None,
    ground_truth: str | PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Optimise `graph` with a team of robots that talk over a simulated network.

    Args:
        robots: how many robots share a graph that names none, in contiguous ranges of ids.
        solver: "deepcord", "cord", "central", or one of the baselines "dj", "amm" and "robo".
        levels: 1 if robots hear only their neighbours, 2 to add the team-wide correction. By
            default, those that the policy was trained at.
        policy: what steers `deepcord`: a policy, the name of one, or its file.
        overlap: how many hops beyond its own nodes a `robo` robot optimises; 1 by default.
        init: "chordal", "align", "tree" or "file". By default chordal for SE(2) and SE(3), and
            otherwise the graph's poses, or the tree if it has none.
        rounds: run exactly this many. By default, run until converged, or 2000 rounds.
        delay: each packet is late by 0 to this many rounds.
        drop: the probability that a packet is lost.
        burst: losses come in runs of this many packets on average.
        bandwidth: the bytes that a link carries in a round.
        mtu: the largest packet, in bytes. Longer messages go in pieces.
        seed: fixes the delays and losses.
        tolerance: the relative decrease of the cost that counts as converged.
        faithful: run the method as published, without any of our changes.
        robust: find false measurements, and leave them out of the cost. On by default for
            `deepcord` and `central`, unless `faithful`.
        noise: "stated" trusts the graph's information. "estimate" takes it as a first guess, finds
            the deviations from the residuals, and solves under the full model. That is the
            default where the source gave no information. "learned", or the path of a trained
            noise network, then weighs each measurement too.
        safeguard: limit harmful steps of `deepcord` and `cord`. On by default, unless `faithful`.
        coarse_budget: the size of a robot's coarse model in each round, as a multiple of its
            boundary poses; 2 by default.
        quantize: send rounded differences, and not exact numbers. On by default, unless `faithful`.
        ground_truth: a file or folder of true poses, in place of any that the graph has.
        progress: called with the round and its cost after every round.

    Raises:
        InputError: an option is unusable, or does not suit the graph.
    """
    if not isinstance(graph, FactorGraph):
        raise InputError("solve needs a FactorGraph. Read a file with deepcord.load first.")
    method = Method(
        solver=solver,
        levels=levels,
        policy=policy,
        overlap=overlap,
        robust=robust,
        noise=noise,
        faithful=faithful,
        safeguard=safeguard,
        coarse_budget=coarse_budget,
        quantize=quantize,
        tolerance=tolerance,
        rounds=rounds,
    )
    check_count("robots", robots, least=1)
    check_count("seed", seed, least=0)
    links = Links(delay, drop, seed, burst=burst, bandwidth=bandwidth, mtu=mtu)
    if solver == "central" and not links.synchronous:
        raise InputError("central uses no network. Leave out delay, drop and bandwidth.")
    if ground_truth is not None:
        graph = attach_ground_truth(graph, ground_truth)

    began = time.perf_counter()
    method = method.for_graph(graph)
    graph = method.under_its_model(graph)
    partition = Partition.of(graph, robots)
    outset = outset_of(graph, partition, init, method.is_robust)
    problem, owners = outset.problem, None
    if solver == "central":
        owners = tuple(problem.partition.owners.tolist())
        problem = replace(problem, partition=Partition.contiguous(problem.graph.node_count, 1))
    stack = solver_for(
        method,
        lockstep=links.synchronous,
        screen=outset.suspicious,
        alone=len(partition) == 1,
        bandwidth=bandwidth,
        owners=owners,
    )
    result = run(stack, problem, links, choices.ROUND_CAP if rounds is None else rounds, progress)
    return solution_of(graph, outset, result, partition, method, robots, init, began)
