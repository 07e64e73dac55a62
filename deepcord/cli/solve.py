"""Optimise a graph with a team of robots."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from deepcord.cli.inputs import add_inputs, graph_of, warn
from deepcord.cli.method import method_of, picked
from deepcord.cli.solving import add_solving, print_summary, solving_options
from deepcord.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    add_inputs(parser)
    add = add_solving(parser).add_argument
    add("--robots", type=int, metavar="N", help="share a graph that names no robots among N")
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

    if arguments.out is not None:
        _check_out(arguments)
    graph = graph_of(arguments)
    options = picked(arguments, "robots", "ground_truth")
    if arguments.processes:
        from deepcord.deployment.processes import solve_in_processes

        options |= method_of(arguments) | picked(arguments, "init", "mtu")
        solution = solve_in_processes(graph, free_running=arguments.free_running, **options)
    else:
        with round_progress(arguments.rounds) as progress:
            solution = solve(graph, progress=progress, **options, **solving_options(arguments))
    warn(solution.warnings)
    summary = solution.summary() if arguments.out is None else solution.save(arguments.out)
    print_summary(summary, arguments)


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
