"""ROS 2 bags, as db3 or MCAP. Each namespace with odometry is a robot."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from string import ascii_lowercase
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import torch

from deepcord.errors import InputError
from deepcord.groups import SE2, SE3, Group
from deepcord.io.atomic import write_bytes
from deepcord.io.builder import GraphBuilder
from deepcord.io.keys import INDEX_BITS
from deepcord.io.records import KeyedPoses, Records
from deepcord.io.ros import conventions as ros
from deepcord.io.ros.front_end import FrontEnd
from deepcord.io.ros.geodesy import Datum

SUFFIXES = (".mcap", ".db3")
MOST_MESSAGES = 2_000_000
TRUTH_TOPIC, PRIOR_TOPIC, ODOMETRY_TOPIC = "ground_truth", "initialpose", "odom"
RESTART_TOPIC = "restart_odometry"

# Other topics of these types mean other things.
_NAMED = {ros.PRIOR: PRIOR_TOPIC, ros.RESTART: RESTART_TOPIC, ros.POSE: TRUTH_TOPIC}
_NUMBERED = re.compile(r"pose_graph_tools\w*/msg/PoseGraph|cslam\w*/msg/KeyframeOdom")
_CLOSURES = re.compile(rf"{ros.CLOSURE}|cslam\w*/msg/Int(er|ra)RobotLoopClosure")


class Message(NamedTuple):
    nanoseconds: int
    topic: str
    type: str
    content: Any


def is_bag(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES or (path / "metadata.yaml").is_file()


def read_bag(path: Path, topics: Sequence[str] | None = None) -> Records:
    """From the `topics`, or from all that a robot's node would take."""
    messages, robots = _messages(path, topics)
    group = SE2 if all(map(_is_planar, messages)) else SE3
    builder, datum, problems = GraphBuilder(group), Datum(may_choose=True), Counter[str]()
    ends = {x: FrontEnd(builder, group, name, builder.retract, datum) for x, name in robots.items()}
    for _, topic, kind, content in (each for each in messages if not _is_truth(each.topic)):
        own = ends.get(_namespace(topic))
        for end in [own] if own else ends.values() if _CLOSURES.fullmatch(kind) else ():
            problems.update(f"{topic}, {text}" for text in end.take(kind, content))
    problems.update(text for end in ends.values() for text in end.unfinished())
    truth = _truth(group, messages, robots, records := builder.records(path))
    known = np.isin(records.ends, np.array([*records.nanoseconds], np.uint64)).all(1)
    problems["a closure names a pose that the bag lacks."] += int((~known).sum())
    warnings = [f"{path}: left out {count}: {text}" for text, count in (+problems).items()]
    if datum.origin is not None:
        warnings.append(f"{path}: the map's origin is its first GPS fix, {datum.origin}.")
    factors = records.factors.select(torch.from_numpy(known))
    records = replace(
        records, ends=records.ends[known], factors=factors, truth=truth, warnings=(*warnings,)
    )
    return records if any(_NUMBERED.fullmatch(x.type) for x in messages) else _counted(records)


def write_bag(path: Path, messages: Iterable[Message]) -> None:
    """One file, of the kind that its suffix names. Each content is a dictionary of fields."""
    rosbag2, store = _rosbags().rosbag2, _typestore()
    storage = rosbag2.StoragePlugin["MCAP" if path.suffix == ".mcap" else "SQLITE3"]
    with TemporaryDirectory() as folder:
        with rosbag2.Writer(Path(folder, "bag"), version=9, storage_plugin=storage) as writer:
            connections = {}
            for nanoseconds, topic, kind, fields in messages:
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, kind, typestore=store)
                data = store.serialize_cdr(_built(store, kind, fields), kind)
                writer.write(connections[topic], nanoseconds, data)
        write_bytes({path: [Path(folder, "bag", f"bag{path.suffix or '.db3'}").read_bytes()]})


def _messages(path: Path, topics: Sequence[str] | None) -> tuple[list[Message], dict[str, str]]:
    """In the order recorded, and the robots' names by namespace."""
    reader_of, store = _rosbags().highlevel.AnyReader, _typestore()
    try:
        with reader_of([path], default_typestore=store) as reader:
            chosen, robots = _chosen(path, {x.topic: x.msgtype for x in reader.connections}, topics)
            connections = [each for each in reader.connections if each.topic in chosen]
            if sum(each.msgcount for each in connections) > MOST_MESSAGES:
                raise InputError(f"{path} has over {MOST_MESSAGES:,} messages. Thin its odometry.")
            if unknown := {x.msgtype for x in connections} - reader.typestore.types.keys():
                raise InputError(f"{path} does not define {min(unknown)}. Record it as MCAP.")
            return [
                Message(time, each.topic, each.msgtype, reader.deserialize(data, each.msgtype))
                for each, time, data in reader.messages(connections)
            ], robots
    except InputError:
        raise
    except Exception as error:  # Each storage library has errors of its own.
        raise InputError(f"{path} is no ROS 2 bag, or is damaged: {error}") from error


def _chosen(
    path: Path, types: dict[str, str], topics: Sequence[str] | None
) -> tuple[set[str], dict[str, str]]:
    if missing := set(topics or ()) - types.keys():
        raise InputError(f"{path} has no topic {min(missing)}. It has {', '.join(sorted(types))}.")
    chosen, sources = set(), defaultdict[tuple[str, bool], list[str]](list)
    for topic in sorted(topics or types):
        kind = types[topic]
        if _is_truth(topic) or _CLOSURES.fullmatch(kind) or _leaf(topic) == _NAMED.get(kind):
            chosen.add(topic)
        elif kind in (ros.ODOMETRY, ros.FIX) or _NUMBERED.fullmatch(kind):
            sources[_namespace(topic), kind == ros.FIX].append(topic)
    for rivals in sources.values():
        numbered = [each for each in rivals if _NUMBERED.fullmatch(types[each])]
        best = numbered or [each for each in rivals if _leaf(each) == ODOMETRY_TOPIC] or rivals
        if len(best) > 1:
            raise InputError(
                f"{path} has {' and '.join(best)} for one robot. Choose with --topics."
            )
        chosen.update(best)
    spaces = [space for space, is_fix in sources if not is_fix]
    if not spaces:
        raise InputError(f"{path} has no odometry. Its topics are {', '.join(sorted(types))}.")
    return chosen, _names(path, spaces)


def _names(path: Path, spaces: list[str]) -> dict[str, str]:
    """A namespace is a letter, or ends in the number by which front ends know its robot."""

    def name(space: str) -> str | None:
        if re.fullmatch("[a-zA-Z]", space):
            return space
        number = re.search(r"\d+$", space)
        return ascii_lowercase[int(number[0]) :][:1] or None if number else None

    names = {space: name(space) or "a" * (len(spaces) == 1) for space in spaces}
    if len(set(names.values()) - {""}) < len(spaces):
        raise InputError(
            f"{path} has odometry in the namespaces /{', /'.join(spaces)}. Each robot's must be a "
            "letter, or end in its number from 0. Leave others out with --topics."
        )
    return names


def _namespace(topic: str) -> str:
    """The first part of a topic that has several."""
    first, slash, _ = topic.strip("/").partition("/")
    return first if slash else ""


def _leaf(topic: str) -> str:
    return topic.rpartition("/")[2]


def _is_truth(topic: str) -> bool:
    return _leaf(topic) == TRUTH_TOPIC


def _poses_in(content: Any) -> Iterator[Any]:
    if hasattr(content, "position") or hasattr(content, "translation"):
        yield content
    for inner in (
        *(getattr(content, x, None) for x in ("odom", "pose", "transform")),
        *getattr(content, "edges", ()),
    ):
        yield from () if inner is None else _poses_in(inner)


def _is_planar(message: Message) -> bool:
    """Whether its height, roll and pitch are exactly zero. NaN says nothing against that."""
    poses = () if _is_truth(message.topic) else _poses_in(message.content)
    return not any((np.abs(ros.numbers_of(pose)[2:5]) > 0).any() for pose in poses)


def _truth(
    group: Group, messages: list[Message], robots: dict[str, str], records: Records
) -> KeyedPoses | None:
    """The true poses whose stamps are those of keyframes, to a millisecond."""
    keys = {(chr(key >> 56), round(time, -6)): key for key, time in records.nanoseconds.items()}
    poses = {}
    for _, topic, _, content in (each for each in messages if _is_truth(each.topic)):
        for pose in _poses_in(content) if hasattr(content, "header") else ():
            when = (
                robots.get(_namespace(topic), ""),
                round(ros.nanoseconds_of(content.header.stamp), -6),
            )
            if when in keys and np.isfinite(ros.numbers_of(pose)).all():
                poses[keys[when]] = ros.element_of(group, pose)
    if not poses:
        return None
    return KeyedPoses(np.array([*poses], np.uint64), torch.from_numpy(np.array([*poses.values()])))


def _counted(records: Records) -> Records:
    """With each robot's poses numbered from 0, and not by their stamps."""
    keys = np.sort(np.array([*records.nanoseconds], np.uint64))
    prefixes = keys >> np.uint64(INDEX_BITS) << np.uint64(INDEX_BITS)
    counted = prefixes + (np.arange(len(keys)) - np.searchsorted(keys, prefixes)).astype(np.uint64)
    truth = records.truth and replace(
        records.truth, keys=counted[np.searchsorted(keys, records.truth.keys)]
    )
    times = {
        int(new): records.nanoseconds[int(old)] for old, new in zip(keys, counted, strict=True)
    }
    return replace(
        records, ends=counted[np.searchsorted(keys, records.ends)], truth=truth, nanoseconds=times
    )


def _built(store: Any, kind: str, fields: dict[str, Any]) -> Any:
    """A message of the store's. A field that is not given is zero or empty."""
    values = {}
    for name, (node, detail) in store.fielddefs[kind][1]:
        if node.name == "NAME":
            values[name] = _built(store, detail, fields.get(name, {}))
        elif node.name == "ARRAY":
            values[name] = np.array(fields.get(name, [0] * detail[1]), np.float64)
        else:
            values[name] = fields.get(name, "" if detail[0] == "string" else 0)
    return store.types[kind](**values)


def _typestore() -> Any:
    """Humble's bags do not define their messages."""
    typesys = _rosbags().typesys
    store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    store.register(typesys.get_types_from_msg(ros.CLOSURE_FIELDS, ros.CLOSURE))
    return store


def _rosbags() -> Any:
    try:
        import rosbags.highlevel
        import rosbags.rosbag2
        import rosbags.typesys
    except ImportError:
        raise InputError("bags need rosbags. In a clone, run: pip install '.[ros]'") from None
    return rosbags
