"""Run one live robot over Zenoh: measurements in and estimates out, as JSON lines."""

import json
import math
import sys
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from contextlib import closing
from functools import partial
from pathlib import Path
from string import ascii_letters

from deepcord import choices
from deepcord.cli.method import add_noise, picked
from deepcord.cli.network import add_network, network_of
from deepcord.errors import InputError

# The default ports of live robots lie above those of agents.
_FIRST_SEAT = 700


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="NAME", help="the letter of the robot's keys")
    add("--team", help="robots ignore those of other teams")
    add("--group", help="SE2, SE3 (default), Sim3 or SL4")
    add("--robust", action=BooleanOptionalAction, help="reject false measurements (default: on)")
    add_noise(parser)
    add("--policy", metavar="NAME|FILE", help="what steers the solver's rounds")
    add("--storage", type=Path, metavar="FILE", help="keep everything here, and resume from it")
    add("--landmarks", metavar="LETTERS", help=f"of landmarks' keys ({choices.LANDMARK_LETTERS})")
    add(
        "--effort", type=float, metavar="SHARE", help=f"of one core, for solving ({choices.EFFORT})"
    )
    add(
        "--keyframe-distance", type=float, metavar="M", help="make a pose of odometry only so often"
    )
    add("--keyframe-angle", type=float, metavar="RAD", help="or after such a turn")
    add = parser.add_argument_group("the team's map").add_argument
    add("--collect", action="store_true", help="ask for the teammates' whole trajectories")
    add("--out", type=Path, metavar="DIR", help="collect, and save each minute and at the end")
    add("--rerun", metavar="URL|FILE", help="collect, and stream to a Rerun viewer or an .rrd file")
    add = parser.add_argument_group("ROS 2").add_argument
    add("--ros", action="store_true", help="take and give ROS messages, as the node does")
    add("--datum", type=_numbers, metavar="LAT,LON,HEIGHT", help="of the map, for the whole team")
    add("--antenna", type=_numbers, default=(0, 0, 0), metavar="X,Y,Z", help="of GPS, on the robot")
    add_network(parser, f"send at most B bytes a second ({choices.LIVE_BANDWIDTH})")
    add = parser.add_argument_group("timing").add_argument
    add("--rate", type=float, default=5.0, metavar="HZ", help="of the estimates (%(default)g)")
    add("--linger", type=float, default=20.0, metavar="SECONDS", help="after the input ends (20)")
    add("--speed", type=float, default=1.0, metavar="X", help="for a log played X times as fast")


def run(arguments: Namespace) -> None:
    from deepcord.deployment.bridge import Bridge
    from deepcord.deployment.driving import stop_requests
    from deepcord.deployment.endpoints import Seat
    from deepcord.deployment.showing import Showing
    from deepcord.deployment.stream import Stream, serve
    from deepcord.deployment.transport import Transport
    from deepcord.io.keys import owner_named
    from deepcord.io.ros.geodesy import Datum
    from deepcord.robot import Robot

    timing = picked(arguments, "rate", "speed", "linger")
    if not (
        0 < timing["rate"] < math.inf and 0 < timing["speed"] < math.inf and timing["linger"] >= 0
    ):
        raise InputError("--rate and --speed must be finite and above 0, and --linger from 0.")
    owner_named(arguments.name)
    if len(arguments.name) > 1 and not (
        arguments.listen or arguments.connect or arguments.zenoh_config
    ):
        raise InputError(
            "only names of one letter have a default port. Give --listen or --connect."
        )
    number = _FIRST_SEAT + ascii_letters.index(arguments.name[0])
    seat = Seat("", number, range(_FIRST_SEAT, number))
    config, secret = network_of(arguments, seat)
    options = (
        "team",
        "group",
        "robust",
        "noise",
        "policy",
        "storage",
        "landmarks",
        "effort",
        "keyframe_distance",
        "keyframe_angle",
        "bandwidth",
        "mtu",
    )
    datum, collect = (
        Datum(arguments.datum),
        bool(arguments.collect or arguments.out or arguments.rerun),
    )
    showing = Showing(arguments.out, arguments.rerun)
    with (
        stop_requests() as stopping,
        Robot(arguments.name, **picked(arguments, *options), **secret, collect=collect) as robot,
        closing(Transport(Seat.shared_by(robot.team), config)) as transport,
    ):
        bridge = Bridge(robot, collect, datum, arguments.antenna) if arguments.ros else None
        stream = Stream(robot, _print, bridge, partial(showing.tend, robot))
        try:
            serve(stream, transport, sys.stdin.fileno(), stopping, **timing)
        finally:
            showing.close(robot)


def _print(event: object) -> None:
    print(json.dumps(event), flush=True)


def _numbers(text: str) -> tuple[float, ...]:
    return tuple(map(float, text.split(",")))
