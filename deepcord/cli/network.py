"""The flags of the commands that talk over Zenoh."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepcord import choices
from deepcord.cli.inputs import warn

if TYPE_CHECKING:
    from deepcord.deployment import Share
    from deepcord.deployment.endpoints import Seat


def add_network(parser: ArgumentParser, bandwidth_help: str) -> None:
    add = parser.add_argument_group("network (default: loopback only)").add_argument
    endpoint: dict[str, Any] = {"action": "append", "default": [], "metavar": "ENDPOINT"}
    add("--listen", **endpoint, help="such as tcp/192.168.1.7:7447; may be repeated")
    add("--connect", **endpoint, help="a neighbour's or a router's endpoint; may be repeated")
    add("--secret", type=Path, metavar="FILE", help="the team's key file, from deepcord keygen")
    add("--insecure", action="store_true", help="go beyond loopback with no secret or mutual TLS")
    add("--zenoh-config", type=Path, metavar="FILE", help="Zenoh's own settings, as for mutual TLS")
    add("--bandwidth", type=float, metavar="B", help=bandwidth_help)
    add("--mtu", type=int, metavar="BYTES", help=f"the largest packet ({choices.MTU})")


def network_of(arguments: Namespace, seat: "Share | Seat") -> tuple[Any, dict[str, Any]]:
    """Zenoh's configuration, and the robot's keyword `secret` if a key file was given."""
    from deepcord.deployment.endpoints import configure
    from deepcord.deployment.key_file import read_key_file

    secret = {} if arguments.secret is None else {"secret": read_key_file(arguments.secret)}
    config, warnings = configure(
        seat,
        arguments.listen,
        arguments.connect,
        arguments.zenoh_config,
        may_expose=bool(secret) or arguments.insecure,
    )
    warn(warnings)
    return config, secret
