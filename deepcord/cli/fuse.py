"""Fuse the dense submaps of one or more sessions into a point cloud."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from deepcord.cli.inputs import warn
from deepcord.cli.solving import add_solving, print_summary, solving_options


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("submaps", type=Path, metavar="SUBMAPS", help="a folder with one for each session")
    add("--out", type=Path, required=True, metavar="DIR", help="for map.ply, the graph and report")
    add("--group", default="SL4", help="SL4 (default), or Sim3 for calibrated cameras")
    add("--voxel", type=float, metavar="SIZE", help="default: a fiftieth of a submap's radius")
    add("--json", action="store_true", help="print the summary as one JSON object")
    add_solving(parser)


def run(arguments: Namespace) -> None:
    from deepcord.cli.progress import progress_bar
    from deepcord.dense.fusion import fuse
    from deepcord.io.results_folder import check_results_folder

    check_results_folder(arguments.out)
    with progress_bar() as show:
        fused = fuse(
            arguments.submaps,
            arguments.group,
            voxel=arguments.voxel,
            show=show,
            progress=lambda round_, cost: show(round_, arguments.rounds, f"round {round_}"),
            **solving_options(arguments),
        )
        summary = fused.save(arguments.out)
    warn(summary["warnings"])
    print_summary(summary, arguments)
