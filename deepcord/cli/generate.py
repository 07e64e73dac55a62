"""Write a synthetic multi-robot graph."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path
from string import ascii_letters
from typing import TYPE_CHECKING

from deepcord.cli.method import picked
from deepcord.errors import InputError

if TYPE_CHECKING:
    from deepcord.graph import FactorGraph

_NODES_FOR_EACH_CYCLE = 12
_POSES, _SUBMAPS, _MOST_SUBMAPS, _PIXELS = 500, 24, 1000, (72, 96)


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "topology",
        nargs="?",
        help="grid (default), sphere, torus, helix, random_walk, mission or submaps",
    )
    add("--trajectory", type=Path, metavar="FILE", help="simulate SL4 submaps along this instead")
    add("--edges", type=int, metavar="M", help="about how many, with --trajectory")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help="g2o, or .jrl, .mcap or .db3 for a mission, or a new folder for submaps",
    )
    add("--ground-truth", type=Path, metavar="FILE", help="also write it with the true poses")
    add("--group", help="SE2, SE3 (default), Sim3 or SL4")
    add("--poses", type=int, metavar="N", help=f"in all (default: {_POSES}, or {_SUBMAPS} submaps)")
    add("--robots", type=int, default=4, metavar="N", help="default: %(default)s")
    add("--seed", type=int, default=0, metavar="S", help="default: %(default)s")
    add("--noise", type=float, default=1.0, metavar="X", help="scales the measurements' noise")
    add("--start-noise", type=float, default=1.0, metavar="X", help="scales the vertices' noise")
    add("--loop-density", type=float, default=1.0, metavar="X", help="scales the loop closures")
    add("--anisotropy", type=float, default=1.0, metavar="X", help="makes the noise uneven")
    add("--landmarks", type=int, default=0, metavar="N", help="each is seen from 12 poses")
    add("--ranges", type=int, default=0, metavar="N", help="between robots, and to landmarks")
    add("--outliers", type=float, default=0.0, metavar="P", help="a mission's share of false loops")


def run(arguments: Namespace) -> None:
    from deepcord.io.atomic import write_files
    from deepcord.io.g2o_writer import g2o_lines

    if arguments.poses is None:
        arguments.poses = _SUBMAPS if arguments.topology == "submaps" else _POSES
    if arguments.topology == "submaps":
        print(_point_maps(arguments))
        return
    contents: dict[Path, Iterable[str]] = {}
    truth = arguments.ground_truth
    if truth is not None and truth.resolve() == arguments.out.resolve():
        raise InputError("--out and --ground-truth name the same file. Give two names.")
    if arguments.topology == "mission":
        graph = _mission(arguments, contents)
    elif arguments.outliers:
        raise InputError("only a mission has --outliers. Name that as the topology.")
    else:
        graph = (
            _from_topology(arguments)
            if arguments.trajectory is None
            else _along_trajectory(arguments)
        )
        contents[arguments.out] = g2o_lines(graph, graph.poses)
    if truth is not None:
        contents[truth] = g2o_lines(graph, graph.ground_truth)
    write_files(contents)
    kind = "" if arguments.trajectory is None else "simulated "
    print(
        f"{arguments.out}: {kind}{graph.group.name}, poses: {graph.pose_count}, "
        f"edges: {graph.edge_count}, robots: {len(graph.robot_names)}"
    )


def _from_topology(arguments: Namespace) -> "FactorGraph":
    from deepcord.synthetic import generate

    if arguments.edges is not None:
        raise InputError("--edges needs --trajectory. For a topology, use --loop-density.")
    return generate(
        arguments.topology or "grid",
        group=arguments.group or "SE3",
        poses=arguments.poses,
        robots=arguments.robots,
        seed=arguments.seed,
        noise=arguments.noise,
        start_noise=arguments.start_noise,
        loop_density=arguments.loop_density,
        anisotropy=arguments.anisotropy,
        landmarks=arguments.landmarks,
        ranges=arguments.ranges,
    )


def _mission(arguments: Namespace, contents: dict[Path, Iterable[str]]) -> "FactorGraph":
    """A bag is written at once, and JRL is added to the `contents`."""
    from deepcord.groups import SE2, SE3, group_named
    from deepcord.io.jrl_writer import jrl_text
    from deepcord.io.ros.bag import SUFFIXES, write_bag
    from deepcord.replay import Log
    from deepcord.replay.messages import ros_messages
    from deepcord.synthetic.missions import mission

    others = arguments.trajectory, arguments.edges, arguments.landmarks, arguments.ranges
    if any(others) or arguments.anisotropy != 1 or arguments.start_noise != 1:
        raise InputError("a mission has its own noise, and only poses. Leave the other flags out.")
    group = group_named(arguments.group or "SE3")
    if group not in (SE2, SE3) or arguments.robots > len(ascii_letters):
        raise InputError(f"a mission holds SE2 or SE3, and up to {len(ascii_letters)} robots.")
    if not (is_bag := arguments.out.suffix in SUFFIXES) and ".jrl" not in arguments.out.suffixes:
        raise InputError(
            "a mission needs a format with times. End the name in .jrl, .mcap or .db3."
        )
    options = picked(arguments, "poses", "robots", "seed", "noise", "loop_density", "outliers")
    graph, outliers = mission(group=group, **options)
    if is_bag:
        write_bag(arguments.out, ros_messages(Log.of(graph)))
    else:
        keys = graph.keys[: graph.pose_count]
        contents[arguments.out] = [jrl_text(graph, keys, arguments.out.stem, outliers)]
    return graph


def _along_trajectory(arguments: Namespace) -> "FactorGraph":
    from deepcord.groups import SL4, group_named
    from deepcord.io.trajectories import read_trajectory
    from deepcord.synthetic import simulated_sessions

    if arguments.topology is not None or group_named(arguments.group or "SL4") is not SL4:
        raise InputError("--trajectory makes SL4 submaps. Leave out the topology and --group.")
    if arguments.anisotropy != 1 or arguments.landmarks or arguments.ranges:
        raise InputError("submaps have no anisotropy, landmarks or ranges. Use a topology.")
    if not 0 <= arguments.loop_density < float("inf"):
        raise InputError("--loop-density must be a finite number from 0.")
    cycles = round(arguments.loop_density * arguments.poses / _NODES_FOR_EACH_CYCLE)
    return simulated_sessions(
        read_trajectory(arguments.trajectory)[1],
        nodes=arguments.poses,
        edges=arguments.poses - 1 + cycles if arguments.edges is None else arguments.edges,
        sessions=arguments.robots,
        seed=arguments.seed,
        noise=arguments.noise,
        start_noise=arguments.start_noise,
    )


def _point_maps(arguments: Namespace) -> str:
    """Write them, and say what was written."""
    from deepcord.errors import require_count
    from deepcord.groups import SL4, Sim3, group_named
    from deepcord.io.submaps import write_submaps
    from deepcord.synthetic.point_maps import FrontEnd
    from deepcord.synthetic.room import room

    count, group = arguments.poses, group_named(arguments.group or "SL4")
    others = "trajectory", "edges", "ground_truth", "landmarks", "ranges", "outliers"
    scales = arguments.anisotropy, arguments.start_noise, arguments.loop_density
    if any(picked(arguments, *others).values()) or set(scales) != {1} or group not in (SL4, Sim3):
        raise InputError("submaps take --poses, --robots, --seed, --noise, and SL4 or Sim3 alone.")
    if not 2 <= count <= _MOST_SUBMAPS:
        raise InputError(f"--poses counts submaps here. Ask for 2 to {_MOST_SUBMAPS}.")
    require_count("seed", arguments.seed, least=0)
    front_end = FrontEnd(arguments.robots, noise=arguments.noise, projective=group is SL4)
    recording = room(front_end.stride * count + 1, *_PIXELS, arguments.seed)
    write_submaps(arguments.out, front_end.submaps(recording, count, arguments.seed))
    return f"{arguments.out}: {count} simulated submaps of a room, sessions: {arguments.robots}"
