"""Write each robot's own file, for `deepcord agent`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from deepcord import choices
from deepcord.cli.inputs import add_inputs, graph_of, warn
from deepcord.report.text import printable


def add_arguments(parser: ArgumentParser) -> None:
    add_inputs(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the robots' files")
    add("--robots", type=int, metavar="N", help="share a graph that names no robots among N")
    add("--init", choices=choices.STARTS, help="hand out this start (default: robots' own frames)")
    add(
        "--hops",
        type=int,
        default=1,
        metavar="N",
        help="how far a file reaches; gps policies need 2",
    )


def run(arguments: Namespace) -> None:
    from deepcord.deployment import Share, split

    graph = graph_of(arguments)
    paths = split(
        graph, arguments.out, robots=arguments.robots, init=arguments.init, hops=arguments.hops
    )
    warn(graph.warnings)
    if arguments.robots not in (None, len(paths)):
        warn([f"the graph names {len(paths)} robots, so {arguments.robots} were not used."])
    for path in paths:
        share = Share.load(path)
        names = ", ".join(share.partition.names[peer] for peer in share.neighbours)
        print(printable(f"{path}: robot {share.robot}, neighbours: {names or 'none'}"))
