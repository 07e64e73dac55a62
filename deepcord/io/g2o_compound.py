"""The lines of a g2o file that each give several factors."""

from collections import Counter

import numpy as np
import torch
from torch import Tensor

from deepcord.costs.kinds import DIRECTION, POSITION
from deepcord.groups import SE2, SE3, Group
from deepcord.io.collected import Collected
from deepcord.io.information import from_triangle, to_triangle
from deepcord.io.numbers import spelled
from deepcord.io.rows import Rows, distinct
from deepcord.io.text import Text

PLANE_VERTEX = "VERTEX_PLANE"
PLANE_EDGE = "EDGE_SE3_PLANE"
# The number of ids, and the layout.
PLANE_TAGS = {
    PLANE_VERTEX: (1, "id a b c d red green blue"),
    PLANE_EDGE: (2, "id plane a b c d <6 information entries>"),
}
SEVERAL_SIGHTINGS = {
    "EDGE_SE2_TWOPOINTSXY": SE2,
    "EDGE_SE2_LOTSOFXY": SE2,
    "EDGE_SE3_LOTSOF_XYZ": SE3,
}


def single_sightings(text: Text, number: int, tag: str, fields: str) -> list[str] | None:
    """The fields of a line for each landmark that this one sees, or None if they are correlated."""
    group: Group = SEVERAL_SIGHTINGS[tag]
    ids, bars, rest = fields.partition("||")
    count, d = max(len(ids.split()) - 1, 1) if bars else 2, group.space_dim
    layout = f"{tag} from <landmarks>{' || count' * bool(bars)} <positions> <information>"
    rows, size = Rows(text, 1 + count + bool(bars), layout), count * d
    rows.add(number, f"{ids} {rest}")
    values = rows.values([size + size * (size + 1) // 2])[0]
    information = from_triangle(values[None, size:], size)[0]
    blocks = information.view(count, d, count, d).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    if blocks.count_nonzero() < information.count_nonzero():
        return None
    pose, *points = rows.keys[0, : 1 + count].tolist()
    numbers = spelled(torch.cat([values[:size].view(count, d), to_triangle(blocks)], 1))
    return [f"{pose} {point} {each}" for point, each in zip(points, numbers, strict=True)]


def add_planes(collected: Collected, vertices: Rows, edges: Rows, fixed: set[int]) -> Counter[str]:
    """Add how poses see fixed planes a x + b y + c z + d = 0, and count the other sightings.

    Each is a prior on the direction of the normal, and another on the position along it.
    """
    coefficients = _normalised(vertices, vertices.values([7, 4]))
    planes = distinct(vertices, vertices.keys[:, 0], coefficients, coefficients)
    numbers, named = edges.values([10]), edges.keys[:, 1]
    seen, information = _normalised(edges, numbers), from_triangle(numbers[:, 4:], 3)
    edges.require(
        (information.diagonal(dim1=1, dim2=2) > 0).all(1),
        "the information is negative or zero. Write its upper triangle, or remove the line.",
    )
    held = np.isin(named, np.intersect1d(planes.keys, np.array([*fixed], dtype=np.uint64)))
    usable = held & ~information[:, :2, 2].any(1).numpy()
    plane = planes.poses[np.searchsorted(planes.keys, named[usable])]
    seen, information, normals = seen[usable], information[usable], plane[:, :3]
    ends, places = edges.keys[usable][:, [0, 0]], np.array(edges.numbers)[usable]

    directions = DIRECTION.elements(SE3, torch.cat([normals, seen[:, :3]], 1))
    collected.add(DIRECTION, ends, directions, _on_normal(seen[:, :3], information), places)
    feet = POSITION.elements(SE3, normals * (seen[:, 3:] - plane[:, 3:]))
    along = information[:, 2:, 2:] * normals[:, :, None] * normals[:, None]
    collected.add(POSITION, ends, feet, along, places)
    return Counter(
        {
            f"{PLANE_EDGE} of a plane that has no FIX": int((~held).sum()),
            f"{PLANE_EDGE} with correlated noise": int((held & ~usable).sum()),
        }
    )


def _normalised(rows: Rows, numbers: Tensor) -> Tensor:
    lengths: Tensor = numbers[:, :3].norm(dim=1, keepdim=True)
    rows.require(lengths[:, 0] > 1e-100, "the plane's normal is zero. Correct it.")
    return numbers[:, :4] / lengths


def _on_normal(normals: Tensor, information: Tensor) -> Tensor:
    """[m, 3, 3] on a difference of unit vectors, from g2o's on their azimuth and elevation."""
    azimuths = normals[:, 1].atan2(normals[:, 0])
    east = torch.stack([-azimuths.sin(), azimuths.cos(), torch.zeros_like(azimuths)], 1)
    axes = torch.stack([east, torch.linalg.cross(normals, east), normals], 2)
    turns = information.clone()
    # With no weight along the normal, the opposite direction would cost nothing either.
    turns[:, 2, 2] = (information[:, 0, 0] + information[:, 1, 1]) / 2
    return axes @ turns @ axes.mT
