"""The `deepcord` command.

Each subcommand is a module with `add_arguments` and `run`. It imports the library inside `run`, so
that help and usage errors do not wait for torch.
"""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from deepcord import __version__
from deepcord.cli import (
    agent,
    certify,
    compilation,
    convert,
    fuse,
    generate,
    info,
    keygen,
    replay,
    robot,
    solve,
    split,
)
from deepcord.errors import DeepCordError, InputError
from deepcord.report.text import printable

_COMMANDS = {
    "solve": solve,
    "fuse": fuse,
    "info": info,
    "convert": convert,
    "generate": generate,
    "certify": certify,
    "split": split,
    "keygen": keygen,
    "agent": agent,
    "robot": robot,
    "replay": replay,
    "compile": compilation,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand. The status is 0 when done, 2 for bad input or usage, and otherwise 1."""
    arguments = build_parser().parse_args(argv)
    try:
        _load_libraries()
        from deepcord.cli.kernel_events import announcing_compilation

        with announcing_compilation():
            _COMMANDS[arguments.command].run(arguments)
        sys.stdout.flush()
    except InputError as error:
        return _fail(str(error), 2)
    except BrokenPipeError:
        # The reader has left, as `head` does, and Python's last flush must not complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (DeepCordError, OSError) as error:
        return _fail(str(error), 1)
    except KeyboardInterrupt:
        return _fail("interrupted.", 1)
    return 0


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="deepcord",
        description="Distributed factor graph optimisation on matrix Lie groups.",
        epilog="deepcord-train trains a policy, and deepcord-eval compares solvers.",
    )
    parser.add_argument("--version", action="version", version=f"deepcord {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        # An abbreviation that works today would break when a flag is added.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
    return parser


def _load_libraries() -> None:
    """Hide their objects from the garbage collector, whose scans of them take about a second."""
    if "torch" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        for name in ("torch", "numba", "scipy.spatial"):
            import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _fail(message: str, status: int) -> int:
    print(f"deepcord: error: {printable(message)}", file=sys.stderr)
    return status
