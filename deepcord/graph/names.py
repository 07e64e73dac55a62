"""What users call a graph's nodes and factors, for messages and reports."""

from string import ascii_letters

from deepcord.costs.kinds import BEARING, MOUNTED, POSE, POSITION, RANGE, REVERSED_POSE
from deepcord.graph.factor_graph import FactorGraph


def key_name(key: int) -> str:
    """A symbol as GTSAM prints it, such as a12, and any other id as its number."""
    packed = key.to_bytes(8)
    letter, label, index = chr(packed[0]), chr(packed[1]), int.from_bytes(packed[2:])
    if letter not in ascii_letters + "#":
        return str(key)
    if label in ascii_letters:
        return f"{letter}{label}{index}"
    return f"{letter}{index}" if label == "\0" else f"{letter}{ord(label)}:{index}"


def node_name(graph: FactorGraph, node: int) -> str:
    """Such as 'pose a12' or 'landmark 100'. `node` is an index into the keys, and no anchor."""
    return f"{'pose' if node < graph.pose_count else 'landmark'} {key_name(int(graph.keys[node]))}"


def factor_name(graph: FactorGraph, edge: int) -> str:
    """What kind of measurement an edge is, such as 'loop closure', 'sighting' or 'GPS fix'."""
    factors = graph.factors
    first, second = factors.edges[edge].tolist()
    kind = POSE if factors.kinds is None else factors.known_kinds[int(factors.kinds[edge])]
    if kind in MOUNTED:
        kind = POSITION if isinstance(kind, type(POSITION)) else RANGE
    if first >= graph.variable_count:
        if kind is POSITION and second < graph.pose_count:
            return "GPS fix"
        return "prior" if kind in (POSE, REVERSED_POSE, POSITION) else f"{kind.name} prior"
    if kind is POSE:
        one_robot = graph.robots is None or graph.robots[first] == graph.robots[second]
        successive = abs(int(graph.keys[first]) - int(graph.keys[second])) == 1
        return "odometry edge" if one_robot and successive else "loop closure"
    if kind is POSITION:
        return "sighting"
    return kind.name if kind in (RANGE, BEARING) else f"{kind.name} factor"
