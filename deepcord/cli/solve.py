"""Optimise a graph with a team of robots."""

import json
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from deepcord import choices


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", type=Path, metavar="INPUT", help="g2o files, or a folder of them"
    )
    add = parser.add_argument_group("method").add_argument
    add("--solver", choices=choices.SOLVERS, default="deepcord", help="default: %(default)s")
    add("--levels", type=int, choices=choices.LEVELS, help="1: robots hear only their neighbours")
    add("--policy", metavar="NAME_OR_FILE", help="the policy that steers deepcord")
    add("--overlap", type=int, metavar="HOPS", help="how far robo's blocks overlap (default: 1)")
    add("--faithful", action="store_true", help="run the method as published")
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
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help="write the solution, summary and trajectories")
    add("--json", action="store_true", help="print the summary as one JSON object")


def run(arguments: Namespace) -> None:
    from deepcord.api import solve
    from deepcord.cli.progress import round_progress
    from deepcord.io import load
    from deepcord.io.atomic import check_writable
    from deepcord.solution import SUMMARY_FILE

    if arguments.out is not None:
        check_writable(arguments.out / SUMMARY_FILE)
    graph = load(arguments.inputs)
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
            progress=progress,
        )
    for warning in solution.warnings:
        print(f"deepcord: warning: {warning}", file=sys.stderr)
    if arguments.out is not None:
        solution.save(arguments.out)
    summary = solution.summary()
    print(json.dumps(summary) if arguments.json else _describe(summary, arguments.out))


def _describe(summary: dict[str, Any], folder: Path | None) -> str:
    template = (
        "graph    {group}, poses: {poses}, edges: {edges}, robots: {robots}\n"
        "solver   {solver}, rounds: {rounds}, status: {status}\n"
        "cost     {initial_cost:.7g} -> {cost:.7g}\n"
        "effort   {seconds:.2f} s, {bytes_sent:,} bytes sent\n"
    )
    saved = "nothing; add --out DIR to keep the solution" if folder is None else folder
    return f"{template.format_map(summary)}saved    {saved}"
