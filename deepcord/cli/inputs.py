"""What the commands that read a graph share."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepcord import choices
from deepcord.report.text import printable

if TYPE_CHECKING:
    from deepcord.graph import FactorGraph


def add_inputs(parser: ArgumentParser) -> None:
    formats = "g2o, TORO, JRL, PyFG or dpgo CSV files, a folder of them, or ROS 2 bags"
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help=formats)
    parser.add_argument("--ignore-priors", action="store_true", help="drop priors and FIX lines")
    parser.add_argument(
        "--model",
        choices=choices.MODELS,
        help="full uses all that the input states, and chordal two weights of each whole pose "
        "(default: full, unless the input has only such weights)",
    )
    parser.add_argument(
        "--times", type=Path, metavar="PATH", help="the poses' times, if they have none"
    )
    parser.add_argument(
        "--skip-unsupported", action="store_true", help="leave out measurements that cannot be used"
    )
    add_topics(parser)


def add_topics(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--topics", type=lambda text: text.split(","), metavar="A,B", help="to read of a ROS 2 bag"
    )


def graph_of(arguments: Namespace) -> "FactorGraph":
    from deepcord.io import load

    return load(arguments.inputs, **reading_options(arguments))


def reading_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `load`."""
    names = "ignore_priors", "model", "times", "skip_unsupported", "topics"
    return {name: getattr(arguments, name) for name in names}


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"deepcord: warning: {printable(warning)}", file=sys.stderr)
