"""Optimise a graph with a team of robots."""

import json
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from pathlib import Path
from typing import Any

from deepcord import choices
from deepcord.cli.inputs import add_inputs, warn
from deepcord.errors import InputError
from deepcord.report.text import printable

_EDGES_SHOWN = 5


def add_arguments(parser: ArgumentParser) -> None:
    add_inputs(parser)
    add = parser.add_argument_group("method").add_argument
    add("--solver", choices=choices.SOLVERS, default="deepcord", help="default: %(default)s")
    add("--robust", action="store_true", help="find and reject false loop closures")
    add("--levels", type=int, choices=choices.LEVELS, help="1: robots hear only their neighbours")
    add("--policy", metavar="NAME_OR_FILE", help="the policy that steers deepcord")
    add("--overlap", type=int, metavar="HOPS", help="how far robo's blocks overlap (default: 1)")
    add("--faithful", action="store_true", help="run the method as published")
    add(
        "--safeguard",
        action=BooleanOptionalAction,
        help="limit harmful steps of deepcord and cord (default: on, unless --faithful)",
    )
    add("--init", choices=choices.STARTS, help="the start (default: chordal for SE(2) and SE(3))")
    add("--rounds", type=int, metavar="K", help="run exactly K rounds (default: until converged)")
    add(
        "--tolerance",
        type=float,
        default=choices.TOLERANCE,
        metavar="T",
        help="the relative decrease of the cost that counts as converged (default: %(default)s)",
    )
    add = parser.add_argument_group("team and network").add_argument
    add("--robots", type=int, metavar="N", help="share a graph that names no robots among N")
    add("--delay", type=int, default=0, metavar="D", help="delay each packet by 0 to D rounds")
    add("--drop", type=float, default=0.0, metavar="P", help="lose each packet with probability P")
    add("--seed", type=int, default=0, metavar="S", help="fixes the delays and losses")
    add(
        "--coarse-budget",
        type=float,
        metavar="B",
        help="a robot's traffic for the team-wide correction, as a multiple of its boundary "
        f"poses' bytes (default: {choices.COARSE_BUDGET:g})",
    )
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help="write the solution, trajectories and report")
    add("--ground-truth", type=Path, metavar="PATH", help="true poses, for the trajectory error")
    add("--json", action="store_true", help="print the summary as one JSON object")


def run(arguments: Namespace) -> None:
    try:
        _solve(arguments)
    except InputError as error:
        # The message may quote a file's name or content.
        raise InputError(printable(str(error))) from None


def _solve(arguments: Namespace) -> None:
    from deepcord.api import solve
    from deepcord.cli.progress import round_progress
    from deepcord.io import load
    from deepcord.io.atomic import check_writable
    from deepcord.solution import SUMMARY_FILE

    if arguments.out is not None:
        check_writable(arguments.out / SUMMARY_FILE)
    graph = load(arguments.inputs, ignore_priors=arguments.ignore_priors)
    with round_progress(arguments.rounds) as progress:
        solution = solve(
            graph,
            robots=arguments.robots,
            solver=arguments.solver,
            levels=arguments.levels,
            policy=arguments.policy,
            overlap=arguments.overlap,
            init=arguments.init,
            rounds=arguments.rounds,
            delay=arguments.delay,
            drop=arguments.drop,
            seed=arguments.seed,
            tolerance=arguments.tolerance,
            faithful=arguments.faithful,
            robust=arguments.robust,
            safeguard=arguments.safeguard,
            coarse_budget=arguments.coarse_budget,
            ground_truth=arguments.ground_truth,
            progress=progress,
        )
    warn(map(printable, solution.warnings))
    if arguments.out is not None:
        solution.save(arguments.out)
    summary = solution.summary()
    print(json.dumps(summary) if arguments.json else _describe(summary, arguments.out))


def _describe(summary: dict[str, Any], folder: Path | None) -> str:
    priors = ", priors: {priors}" if summary["priors"] else ""
    templates = {
        "graph": "{group}, poses: {poses}, edges: {edges}" + priors + ", robots: {robots}",
        "solver": "{solver}, rounds: {rounds}, status: {status}",
        "cost": "{initial_cost:.7g} -> {cost:.7g}",
    }
    rows = {name: template.format_map(summary) for name, template in templates.items()}
    if summary["robust"]:
        rows["cost"] += ", without the rejected edges"
        rows["rejected"] = _describe_edges(summary["rejected_edges"])
    if summary["trajectory_error"] is not None:
        rows["error"] = f"{summary['trajectory_error']:.4g} m RMS from the true trajectory"
    rows["effort"] = f"{summary['seconds']:.2f} s, {summary['bytes_sent']:,} bytes sent"
    rows["saved"] = "nothing; add --out DIR to keep the solution"
    if folder is not None:
        rows["saved"] = f"{folder}; open {folder / 'report.html'} to see it"
    return "\n".join(f"{name:<9}{printable(text)}" for name, text in rows.items())


def _describe_edges(edges: list[dict[str, Any]]) -> str:
    if not edges:
        return "no edges"
    count = f"{len(edges)} edge{'s' * (len(edges) > 1)}"
    if len(edges) > _EDGES_SHOWN:
        return f"{count}, listed by --json and in the rejected.csv of --out"
    names = (
        f"the prior on {edge['to']}" if edge["from"] is None else f"{edge['from']} -> {edge['to']}"
        for edge in edges
    )
    return f"{count}: {', '.join(names)}"
