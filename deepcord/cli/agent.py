"""Run one robot from its own file, with its team over Zenoh."""

import json
import sys
from argparse import ArgumentParser, Namespace
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deepcord import choices
from deepcord.cli.inputs import warn
from deepcord.cli.method import add_method, method_of, picked
from deepcord.cli.network import add_network, network_of
from deepcord.errors import DeepCordError
from deepcord.report.text import printable

if TYPE_CHECKING:
    from deepcord.deployment import Agent
    from deepcord.deployment.transport import Transport

_MISMATCHES = {
    "other_team": "robots of another team are in reach. All robots of one team need files from one "
    "split, and the same method and --lockstep.",
    "unauthentic": "packets with another secret or none, or altered ones, are being dropped. All "
    "robots of one team need the same --secret.",
    "other_version": "packets of another format are being dropped. All robots need the same "
    "version of DeepCORD.",
}
_BLOCKED = (
    "long packets to robot {} are lost again and again, while short ones arrive. Lower --mtu."
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the robot's file, from split")
    add_network(parser, "send each neighbour at most B bytes a second")
    add_method(parser, choices.AGENT_SOLVERS)
    add = parser.add_argument_group("timing").add_argument
    add("--lockstep", action="store_true", help="wait for every neighbour in every round")
    for flag, default, unit, meaning in (
        ("--rate", choices.RATE, "HZ", "the most rounds in a second, when free-running"),
        ("--patience", choices.PATIENCE, "SECONDS", "until a quiet neighbour counts as missing"),
        ("--absence", choices.ABSENCE, "SECONDS", "how long a settled team awaits missing robots"),
        ("--timeout", choices.TIMEOUT, "SECONDS", "how long the verdict may take to spread"),
    ):
        add(flag, type=float, metavar=unit, help=f"{meaning} ({default:g})")
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help="for results and the checkpoint (default: FILE's)")
    add("--json", action="store_true", help="print the summary as one JSON object")


def run(arguments: Namespace) -> None:
    from deepcord.deployment import Agent, Share
    from deepcord.deployment.driving import drive, stop_requests
    from deepcord.deployment.results import result_path
    from deepcord.deployment.transport import Transport
    from deepcord.io.atomic import check_writable
    from deepcord.solvers import Status

    share, folder = Share.load(arguments.file), arguments.out or arguments.file.parent
    check_writable(result_path(folder, share))
    config, secret = network_of(arguments, share)
    timing = "lockstep", "rate", "patience", "absence", "timeout"
    settings = method_of(arguments) | picked(arguments, *timing, "bandwidth", "mtu") | secret
    with stop_requests() as stopping:
        agent = Agent(share, checkpoint=folder / f"{share.stem}.checkpoint", **settings)
        with closing(Transport(share, config)) as transport:
            drive(agent, transport, stopping, _Narrator(agent, transport), folder)
    summary = agent.summary()
    print(json.dumps(summary) if arguments.json else _describe(summary, folder))
    if agent.status is not None and agent.status not in (Status.CONVERGED, Status.ROUND_LIMIT):
        missing = f" Missing: {', '.join(agent.missing)}." if agent.missing else ""
        raise DeepCordError(f"{agent.status.value}.{missing} {agent.status.advice}")
    if agent.status is Status.ROUND_LIMIT and arguments.rounds is None:
        warn([agent.status.advice])


class _Narrator:
    """Says on stderr what has changed."""

    def __init__(self, agent: "Agent", transport: "Transport") -> None:
        self._agent, self._transport, self._running = agent, transport, False
        self._unwritten: str | None = None
        self._missing: list[str] = []
        self._blocked: set[str] = set()
        self._unsaid = dict(_MISMATCHES)
        self._say("is calling its team" + (", and has its checkpoint" if agent.resumed else ""))

    def __call__(self) -> None:
        agent = self._agent
        if agent.steps and not self._running:
            self._running = True
            self._say(f"is running, from round {agent.round - 1}")
        if agent.missing != self._missing:
            self._missing = agent.missing
            self._say(f"is missing {', '.join(self._missing) or 'nobody'}, in round {agent.round}")
        # Another split has other keys, so its robots are seen though none of their packets come.
        strangers = bool(agent.missing and self._transport.other_teams)
        seen = {**agent.dropped, "other_team": agent.dropped["other_team"] or strangers}
        warn([self._unsaid.pop(fault) for fault in list(self._unsaid) if seen[fault]])
        blocked = [name for name in agent.blocked if name not in self._blocked]
        self._blocked.update(blocked)
        warn([_BLOCKED.format(name) for name in blocked])
        if agent.checkpoint_error != self._unwritten:
            self._unwritten = agent.checkpoint_error
            warn(
                [f"{self._unwritten} The robot carries on, and keeps trying."]
                * bool(self._unwritten)
            )

    def _say(self, news: str) -> None:
        print(printable(f"deepcord: robot {self._agent.share.name} {news}"), file=sys.stderr)


def _describe(summary: dict[str, Any], folder: Path) -> str:
    dropped = ", ".join(f"{count} {fault}" for fault, count in summary["dropped"].items() if count)
    rows = {
        "robot": "{robot}, rounds: {steps}, status: {status}".format_map(summary),
        "cost": "{cost:.7g} on its own edges".format_map(summary),
        "effort": "{seconds:.2f} s, {bytes_sent:,} bytes sent".format_map(summary),
        "dropped": dropped or "no packets",
        "saved": str(folder),
    }
    return "\n".join(f"{name:<9}{printable(text)}" for name, text in rows.items())
