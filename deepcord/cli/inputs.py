"""What the commands that read a graph share."""

import sys
from argparse import ArgumentParser
from collections.abc import Iterable
from pathlib import Path

from deepcord.report.text import printable


def add_inputs(parser: ArgumentParser) -> None:
    formats = "g2o, TORO, JRL or dpgo CSV files, or a folder of them"
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help=formats)
    parser.add_argument("--ignore-priors", action="store_true", help="drop priors and FIX lines")


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"deepcord: warning: {printable(warning)}", file=sys.stderr)
