"""Optimise a graph with a team of robots."""

import json
from argparse import ArgumentParser, Namespace
from collections import defaultdict
from operator import truediv
from pathlib import Path
from typing import Any

from deepcord import choices
from deepcord.cli.inputs import add_inputs, graph_of, warn
from deepcord.cli.method import add_method, method_of, picked
from deepcord.errors import DeepCordError, InputError
from deepcord.report.text import printable

_EDGES_SHOWN = 5


def add_arguments(parser: ArgumentParser) -> None:
    add_inputs(parser)
    add = add_method(parser, choices.SOLVERS).add_argument
    add("--overlap", type=int, metavar="HOPS", help="how far robo's blocks overlap (default: 1)")
    add("--init", choices=choices.STARTS, help="the start (default: chordal for SE(2) and SE(3))")
    add = parser.add_argument_group("team and network").add_argument
    add("--robots", type=int, metavar="N", help="share a graph that names no robots among N")
    add("--delay", type=int, default=0, metavar="D", help="delay each packet by 0 to D rounds")
    add("--drop", type=float, default=0.0, metavar="P", help="lose each packet with probability P")
    add("--burst", type=float, metavar="N", help="losses come in runs of N packets on average")
    add("--bandwidth", type=float, metavar="B", help="a link carries B bytes a round, each way")
    add("--mtu", type=int, metavar="BYTES", help="the largest packet; longer messages are cut up")
    add("--seed", type=int, default=0, metavar="S", help="fixes the delays and losses")
    add("--processes", action="store_true", help="run each robot as a process, over Zenoh")
    add(
        "--free-running",
        action="store_true",
        help="with --processes: no lockstep, and each robot starts in its own frame",
    )
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help="write the solution, trajectories and report")
    add("--ground-truth", type=Path, metavar="PATH", help="true poses, for the trajectory error")
    add("--json", action="store_true", help="print the summary as one JSON object")


def run(arguments: Namespace) -> None:
    _check_network(arguments)
    if arguments.noise not in (None, "stated") and arguments.model == "chordal":
        raise InputError("the chordal model has no deviation for each axis. Leave out --model.")
    from deepcord.api import solve
    from deepcord.cli.progress import round_progress
    from deepcord.solvers import Status

    if arguments.out is not None:
        _check_out(arguments)
    graph = graph_of(arguments)
    options = method_of(arguments) | picked(arguments, "robots", "init", "ground_truth", "mtu")
    if arguments.processes:
        from deepcord.deployment.processes import solve_in_processes

        solution = solve_in_processes(graph, free_running=arguments.free_running, **options)
    else:
        options |= picked(arguments, "delay", "drop", "burst", "bandwidth", "seed")
        with round_progress(arguments.rounds) as progress:
            solution = solve(graph, progress=progress, **options)
    warn(solution.warnings)
    if arguments.out is not None:
        solution.save(arguments.out)
    summary = solution.summary()
    print(json.dumps(summary) if arguments.json else _describe(summary, arguments.out))
    if solution.status in (Status.INTERRUPTED, Status.INCOMPLETE):
        raise DeepCordError(f"the run was {solution.status.value}.")


def _check_out(arguments: Namespace) -> None:
    from deepcord.io.results_folder import GRAPH_FILE, check_results_folder, earlier_results

    folder = arguments.out
    check_results_folder(folder, ground_truth=arguments.ground_truth, times=arguments.times)
    # An earlier solution may be solved further in place.
    replaced = (folder / GRAPH_FILE).resolve() in map(Path.resolve, arguments.inputs)
    if replaced and GRAPH_FILE not in earlier_results(folder):
        raise InputError(f"the results would replace the input in {folder}. Change --out.")


def _check_network(arguments: Namespace) -> None:
    if arguments.free_running and not arguments.processes:
        raise InputError("--free-running needs --processes. To simulate it, use --delay.")
    simulated = (
        arguments.delay or arguments.drop or picked(arguments, "burst", "bandwidth", "overlap")
    )
    if arguments.processes and simulated:
        raise InputError(
            "--delay, --drop, --burst, --bandwidth and --overlap belong to the simulator. "
            "Leave them or --processes out."
        )


def _describe(summary: dict[str, Any], folder: Path | None) -> str:
    priors = ", priors: {priors}" if summary["priors"] else ""
    points = ", landmarks: {landmarks}" if summary["landmarks"] else ""
    templates = {
        "graph": "{group}, poses: {poses}"
        + points
        + ", edges: {edges}"
        + priors
        + ", robots: {robots}",
        "solver": "{solver}, rounds: {rounds}, status: {status}",
        "cost": "{initial_cost:.7g} -> {cost:.7g}",
    }
    rows = {name: template.format_map(summary) for name, template in templates.items()}
    rows["cost"] += " under the full model" * (summary["model"] == "full")
    rows["cost"] += ", without what was rejected" * bool(summary["rejected_edges"])
    if summary["robust"]:
        rows["rejected"] = _describe_rejected(summary["rejected_edges"])
    if summary["noise"] is not None:
        rows["noise"] = _describe_noise(summary["noise"])
    if summary["trajectory_error"] is not None:
        rows["error"] = (
            "{trajectory_error:.4g} m RMS from the true trajectory, "
            "over {matched_poses} of {poses} poses"
        ).format_map(summary)
    rows["effort"] = f"{summary['seconds']:.2f} s, {summary['bytes_sent']:,} bytes sent"
    rows["saved"] = "nothing; add --out DIR to keep the solution"
    if folder is not None:
        rows["saved"] = f"{folder}; open {folder / 'report.html'} to see it"
    return "\n".join(f"{name:<9}{printable(text)}" for name, text in rows.items())


def _describe_rejected(edges: list[dict[str, Any]]) -> str:
    from deepcord.report.rejected import rejected_tally

    if not edges:
        return "nothing"
    if len(edges) > _EDGES_SHOWN:
        return f"{rejected_tally(edges)}; listed by --json and in the rejected.csv of --out"
    return "; ".join(map(_describe_edge, edges))


def _describe_noise(classes: list[dict[str, Any]]) -> str:
    """The range of each class's deviations over the stated ones, among its axes and robots."""
    ratios = defaultdict[str, list[float]](list)
    for row in classes:
        ratios[row["class"]] += map(truediv, row["found"], row["stated"])
    parts = (f"{name} {min(each):.2g} to {max(each):.2g}" for name, each in ratios.items())
    return f"estimated, in stated deviations: {'; '.join(parts)}"


def _describe_edge(edge: dict[str, Any]) -> str:
    place = "at" if edge["from"] is None else f"from {edge['from_name']} to"
    return f"{edge['kind']} {place} {edge['to_name']}"
