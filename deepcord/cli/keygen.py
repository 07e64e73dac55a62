"""Make a key file with a new secret, for the --secret of a team's robots."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from deepcord.report.text import printable


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a new file, such as team.key")


def run(arguments: Namespace) -> None:
    from deepcord.deployment.key_file import write_key_file

    write_key_file(arguments.file)
    print(printable(f"{arguments.file}: copy it to each robot, and give it as --secret."))
