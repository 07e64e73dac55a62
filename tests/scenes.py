"""Small folders of submaps."""

from functools import cache

import numpy as np

from deepcord.io.submaps import write_submaps
from deepcord.synthetic.point_maps import FrontEnd
from deepcord.synthetic.room import room

COUNT = 20


@cache
def recording():
    return room(3 * COUNT + 1, 30, 40, seed=7)


def written(folder, count=COUNT, seed=0, **front_end):
    submaps = list(FrontEnd(**front_end).submaps(recording(), count, seed))
    write_submaps(folder, submaps)
    return submaps


def changed(path, **changes):
    """Each is an array, a function of the old one, or None to remove it."""
    with np.load(path) as file:
        arrays = dict(file)
    for name, change in changes.items():
        arrays[name] = change(arrays[name]) if callable(change) else change
    np.savez(path, **{name: each for name, each in arrays.items() if each is not None})


def read_ply(path):
    header, body = path.read_bytes().split(b"end_header\n", 1)
    words = [line.split() for line in header.decode().splitlines()]
    types = {"float": "<f4", "double": "<f8", "uchar": "u1"}
    vertices = np.frombuffer(body, [(x[2], types[x[1]]) for x in words if x[0] == "property"])
    assert ["element", "vertex", str(len(vertices))] in words
    return (
        np.column_stack([vertices[name] for name in names])
        for names in ("xyz", ("red", "green", "blue"))
    )
