"""The flags of the commands that talk over Zenoh."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from deepcord import choices


def add_network(parser: ArgumentParser, bandwidth_help: str) -> None:
    add = parser.add_argument_group("network (default: loopback only)").add_argument
    endpoint: dict[str, Any] = {"action": "append", "default": [], "metavar": "ENDPOINT"}
    add("--listen", **endpoint, help="such as tcp/192.168.1.7:7447; may be repeated")
    add("--connect", **endpoint, help="a neighbour's or a router's endpoint; may be repeated")
    add("--zenoh-config", type=Path, metavar="FILE", help="Zenoh's own settings, as for mutual TLS")
    add("--bandwidth", type=float, metavar="B", help=bandwidth_help)
    add("--mtu", type=int, metavar="BYTES", help=f"the largest packet ({choices.MTU})")
