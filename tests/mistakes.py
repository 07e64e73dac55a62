"""A solution that has rejected one measurement of each kind."""

from dataclasses import replace

import numpy as np

import deepcord

EXPECTED = [
    ("odometry edge", "pose a1", "pose a2"),
    ("loop closure", "pose a0", "pose b3"),
    ("sighting", "pose a1", "landmark l7"),
    ("range", "pose a2", "pose b1"),
    ("bearing", "pose b0", "landmark l7"),
    ("GPS fix", "", "pose b2"),
    ("prior", "", "pose a3"),
    ("prior", "", "landmark l7"),
]


def at(x, y):
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1.0]])


def every_mistake():
    """Robots a and b drive side by side, past a landmark. The verdicts are given, not found."""
    builder, mark = deepcord.GraphBuilder("SE2"), deepcord.symbol("l", 7)
    a, b = ([deepcord.symbol(name, index) for index in range(4)] for name in "ab")
    builder.add_prior(a[0], at(0, 0), 0.01)
    for index in range(4):
        builder.add_between(a[index], b[index], at(0, 2), 0.01)
        builder.add_sighting(a[index], mark, [1.5 - index, 1], 0.01)
    for keys in a, b:
        for index in range(3):
            builder.add_between(keys[index], keys[index + 1], at(1, 0), 0.01)
    clean = deepcord.solve(builder.build(), solver="central")
    builder.add_between(a[1], a[2], at(9, 0), 0.01)
    builder.add_between(a[0], b[3], at(0, 0), 0.01)
    builder.add_sighting(a[1], mark, [9, 9], 0.01)
    builder.add_range(a[2], b[1], 9, 0.01)
    builder.add_bearing(b[0], mark, [-1, 0], 0.01)
    builder.add_position_prior(b[2], [9, 9], 0.01)
    builder.add_prior(a[3], at(9, 9), 0.01)
    builder.add_position_prior(mark, [9, 9], 0.01)
    graph = builder.build()
    return replace(
        deepcord.solve(graph, solver="central", rounds=0),
        poses=clean.poses,
        landmarks=clean.landmarks,
        rejected=np.arange(graph.edge_count) >= clean.graph.edge_count,
    )
