"""Zenoh's configuration: the user's, with safe values wherever it says nothing."""

import hashlib
import ipaddress
import json
import re
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from deepcord import choices
from deepcord.deployment.share import Share
from deepcord.errors import InputError
from deepcord.network.wire import MOST_BYTES

_SECURE = ("tls", "quic")
_TLS = "transport/link/tls"
_DEFAULTS = {
    "mode": "peer",
    "scouting/multicast/enabled": False,
    "scouting/gossip/enabled": False,
    "scouting/delay": 0,
    "connect/retry": {"period_init_ms": 200, "period_max_ms": 1000, "period_increase_factor": 2},
    "transport/shared_memory/enabled": False,
    # Twice the limit, so that it is the agent that drops and counts a packet somewhat above it.
    "transport/link/rx/max_message_size": 2 * MOST_BYTES,
    # In microseconds. Zenoh's own values drop large packets on a busy computer.
    "transport/link/tx/queue/congestion_control/drop": {
        "wait_before_drop": 20_000,
        "max_wait_before_drop_fragments": 500_000,
    },
}


class Seat(NamedTuple):
    """The fields of a `Share` that say where a robot listens, and whom it talks to."""

    team: str
    robot: int
    neighbours: Sequence[int]

    @classmethod
    def shared_by(cls, team: str) -> "Seat":
        """All live robots of a team publish and subscribe under one key, whatever its name."""
        return cls(hashlib.sha256(team.encode(errors="replace")).hexdigest()[:16], 0, [0])


def import_zenoh() -> ModuleType:
    try:
        import zenoh
    except ImportError:
        raise InputError(
            "agents talk over Zenoh, which is not installed. Run: pip install 'deepcord[zenoh]'"
        ) from None
    return zenoh


def explained(error: Exception) -> str:
    """A Zenoh error without the places in its Rust source."""
    return re.sub(r" at \S+\.rs:\d+\.?", "", str(error)).strip().rstrip(".")


def configure(
    share: Share | Seat,
    listen: Sequence[str],
    connect: Sequence[str],
    file: Path | None,
    may_expose: bool = False,
) -> tuple[Any, list[str]]:
    """A `zenoh.Config`, and warnings about it. Given endpoints replace those of the file.

    Going beyond loopback without mutual TLS is refused, unless the robot `may_expose` its packets.
    """
    zenoh = import_zenoh()
    try:
        stock, config = zenoh.Config(), zenoh.Config() if file is None else _read(file)

        def unset(key: str) -> bool:
            return bool(config.get_json(key) == stock.get_json(key))

        mutual = config.get_json(f"{_TLS}/enable_mtls") == "true"
        defaults = {**_DEFAULTS, "transport/link/protocols": _SECURE} if mutual else _DEFAULTS
        for key in filter(unset, defaults):
            config.insert_json5(key, json.dumps(defaults[key]))
        if not (listen or connect) and unset("listen/endpoints") and unset("connect/endpoints"):
            protocol = "tls" if mutual else "tcp"
            listen = [_local(protocol, share.robot)]
            connect = [_local(protocol, peer) for peer in share.neighbours if peer < share.robot]
        for key, given in (("listen/endpoints", listen), ("connect/endpoints", connect)):
            if given or unset(key):
                config.insert_json5(key, json.dumps(list(given)))
    except zenoh.ZError as error:
        raise InputError(
            f"Zenoh cannot use this configuration: {explained(error)}. "
            "An endpoint looks like tcp/192.168.1.7:7447."
        ) from None
    return config, _review(config, mutual, may_expose)


def as_client(config: Any, endpoint: str) -> Any:
    """The same settings, certificates included, for a client of that one endpoint."""
    settings = {**json.loads(str(config)), "mode": "client"}
    settings.pop("id", None)
    client = import_zenoh().Config.from_json5(json.dumps(settings))
    client.insert_json5("listen/endpoints", "[]")
    client.insert_json5("connect/endpoints", json.dumps([endpoint]))
    return client


def _read(file: Path) -> Any:
    zenoh = import_zenoh()
    try:
        return zenoh.Config.from_file(file)
    except zenoh.ZError as error:
        raise InputError(
            f"cannot use {file}: {explained(error)}. Give a Zenoh configuration in JSON5."
        ) from None


def _local(protocol: str, robot: int) -> str:
    return f"{protocol}/127.0.0.1:{choices.FIRST_PORT + robot}"


def _review(config: Any, mutual: bool, may_expose: bool) -> list[str]:
    """Refuse what would let outsiders in, and return warnings."""
    exposures = []
    for key, verb in (("listen", "listening on"), ("connect", "connecting to")):
        for endpoint in endpoints(config, key):
            if mutual and endpoint.partition("/")[0] not in _SECURE:
                raise InputError(f"{endpoint} would get round mutual TLS. Use a tls/ endpoint.")
            if not mutual and not _is_local(endpoint):
                exposures.append(f"{verb} {endpoint}")
    # Scouting connects to whatever it finds, by any protocol that is allowed.
    protocols = json.loads(config.get_json("transport/link/protocols"))
    if not (mutual and protocols is not None and set(protocols) <= set(_SECURE)):
        for kind in ("multicast", "gossip"):
            if config.get_json(f"scouting/{kind}/enabled") != "false":
                exposures.append(f"{kind} scouting")
    if exposures and not may_expose:
        raise InputError(
            f"{exposures[0]} would let anyone on that network read and move the map. Give every "
            "robot --secret with one file from 'deepcord keygen', or mutual TLS by "
            "--zenoh-config. To accept the risk, give --insecure."
        )
    if mutual and config.get_json(f"{_TLS}/verify_name_on_connect") == "false":
        return [
            "verify_name_on_connect is off, so any certificate of a public authority passes for "
            "a neighbour's. Turn it on."
        ]
    return []


def endpoints(config: Any, key: str) -> list[str]:
    listed = json.loads(config.get_json(f"{key}/endpoints"))
    if isinstance(listed, dict):
        listed = listed.get(json.loads(config.get_json("mode"))) or []
    groups = (entry["locators"] if isinstance(entry, dict) else [entry] for entry in listed)
    return [endpoint for group in groups for endpoint in group]


def _is_local(endpoint: str) -> bool:
    protocol, _, address = re.split(r"[?#]", endpoint)[0].partition("/")
    host = address.rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or protocol.startswith("unix")
