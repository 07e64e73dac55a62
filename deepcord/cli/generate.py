"""Write a synthetic multi-robot graph."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path

from deepcord.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("topology", nargs="?", default="grid", help="grid, sphere, torus, helix or random_walk")
    add("--out", type=Path, required=True, metavar="FILE", help="the g2o file to write")
    add("--ground-truth", type=Path, metavar="FILE", help="also write it with the true poses")
    add("--group", default="SE3", help="SE2, SE3, Sim3 or SL4 (default: %(default)s)")
    add("--poses", type=int, default=500, metavar="N", help="in all (default: %(default)s)")
    add("--robots", type=int, default=4, metavar="N", help="default: %(default)s")
    add("--seed", type=int, default=0, metavar="S", help="default: %(default)s")
    add("--noise", type=float, default=1.0, metavar="X", help="scales the measurements' noise")
    add("--start-noise", type=float, default=1.0, metavar="X", help="scales the vertices' noise")
    add("--loop-density", type=float, default=1.0, metavar="X", help="scales the loop closures")


def run(arguments: Namespace) -> None:
    from deepcord.io.atomic import write_files
    from deepcord.io.g2o_writer import g2o_lines
    from deepcord.synthetic import generate

    graph = generate(
        arguments.topology,
        group=arguments.group,
        poses=arguments.poses,
        robots=arguments.robots,
        seed=arguments.seed,
        noise=arguments.noise,
        start_noise=arguments.start_noise,
        loop_density=arguments.loop_density,
    )
    contents: dict[Path, Iterable[str]] = {arguments.out: g2o_lines(graph, graph.poses)}
    if arguments.ground_truth is not None:
        if arguments.ground_truth.resolve() == arguments.out.resolve():
            raise InputError("--out and --ground-truth name the same file. Give two names.")
        contents[arguments.ground_truth] = g2o_lines(graph, graph.ground_truth)
    write_files(contents)
    print(
        f"{arguments.out}: {graph.group.name}, poses: {graph.node_count}, "
        f"edges: {graph.edge_count}, robots: {len(graph.robot_names)}"
    )
