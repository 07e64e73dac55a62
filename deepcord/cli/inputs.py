"""What the commands that read a graph share."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from deepcord import choices
from deepcord.report.text import printable

if TYPE_CHECKING:
    from deepcord.graph import FactorGraph


def add_inputs(parser: ArgumentParser) -> None:
    formats = "g2o, TORO, JRL, PyFG or dpgo CSV files, or a folder of them"
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help=formats)
    parser.add_argument("--ignore-priors", action="store_true", help="drop priors and FIX lines")
    parser.add_argument(
        "--model",
        choices=choices.MODELS,
        help="full keeps whole information matrices, landmarks, ranges and GPS "
        "(default: chordal, unless that cannot take the input)",
    )
    parser.add_argument(
        "--times", type=Path, metavar="PATH", help="the poses' times, if they have none"
    )


def graph_of(arguments: Namespace) -> "FactorGraph":
    from deepcord.io import load

    options = {name: getattr(arguments, name) for name in ("ignore_priors", "model", "times")}
    return load(arguments.inputs, **options)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"deepcord: warning: {printable(warning)}", file=sys.stderr)
