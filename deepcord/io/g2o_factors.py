"""The lines of a g2o or TORO file that only the full model reads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from deepcord.costs.kinds import BEARING, DIRECTION, KINDS, POSE, POSITION, Kind
from deepcord.groups import GROUPS, SE2, SE3, Group, Sim3
from deepcord.io.collected import inverted
from deepcord.io.information import from_triangle
from deepcord.io.rows import Rows

Parsed = tuple[Tensor, Tensor]

POINT_VERTICES = {"VERTEX_XY": SE2, "VERTEX_TRACKXYZ": SE3, "VERTEX_SIM3:POINT": Sim3}
_PAIR, _PRIOR, _COVARIANCE = ("from", "to"), ("id",), "the covariance is not positive definite."


@dataclass(frozen=True)
class FactorTag:
    """A line holds `ids`, then `width` numbers, from which `parse` gives a factor.

    Attributes:
        parse: from the rows and their numbers, to measurements and information in residual order.
        on_point: whether the last node is a landmark. None leaves that to the other lines.
        renames: its landmark's id counts apart from the poses', as GTSAM takes it to.
    """

    group: Group
    kind: Kind
    ids: tuple[str, ...]
    fields: str
    width: int
    parse: Callable[[Rows, Tensor], Parsed]
    on_point: bool | None = None
    renames: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether it holds the kind's `values` and its information, as they are."""
        return isinstance(self.parse, partial)

    @property
    def is_prior(self) -> bool:
        return self.ids[0] == "id"


def own_tag(group: Group, kind: Kind, is_prior: bool) -> str:
    """Every kind has these two tags, with its `values` and then its information."""
    return f"{'PRIOR' if is_prior else 'EDGE'}_{group.name}:{kind.name}".upper()


def planar_covariances(rows: Rows, entries: Tensor) -> Tensor:
    """Information from six entries of a covariance, in TORO's order or else in g2o's."""
    in_toro_order = (entries[:, [1, 4, 5]] == 0).all(1, keepdim=True)
    triangles = entries[:, [0, 1, 4, 2, 5, 3]].where(in_toro_order, entries)
    information, definite = inverted(from_triangle(triangles, 3))
    rows.require(definite, f"{_COVARIANCE} Write its upper triangle row by row.")
    return information


def _plain(group: Group, kind: Kind, rows: Rows, numbers: Tensor) -> Parsed:
    size = kind.rows(group)
    values, entries = numbers.tensor_split([-size * (size + 1) // 2], 1)
    measurements = kind.elements(group, values)
    usable = measurements.isfinite().all((1, 2)) & (torch.linalg.det(measurements) > 0)
    rows.require(usable, f"these values are not a {kind.name} in {group.name}. Correct them.")
    measurements = group.normalize(measurements) if kind is POSE else measurements
    return measurements, from_triangle(entries, size)


def _spec(group: Group, kind: Kind, ids: tuple[str, ...], on_point: bool | None) -> FactorTag:
    count, size = kind.values(group, group.identity(1)).shape[1], kind.rows(group)
    entries = size * (size + 1) // 2
    fields = f"<{count} values> <{entries} information entries>"
    return FactorTag(
        group, kind, ids, fields, count + entries, partial(_plain, group, kind), on_point
    )


def _polar(angles: Tensor, distances: Tensor) -> Tensor:
    measurements = SE2.unpack(pad(angles[:, None], (2, 0)))
    measurements[:, :2, 2] = distances[:, None] * measurements[:, :2, 0]
    return measurements


def _bearing(rows: Rows, numbers: Tensor) -> Parsed:
    return _polar(numbers[:, 0], torch.ones_like(numbers[:, 0])), numbers[:, 1:, None]


def _bearing_and_range(rows: Rows, numbers: Tensor) -> Parsed:
    rows.require(
        (numbers[:, 1:] > 0).all(1), "the range or a deviation is not positive. Correct it."
    )
    return _polar(numbers[:, 0], numbers[:, 1]), torch.diag_embed(numbers[:, 2:] ** -2)


def _landmark(rows: Rows, numbers: Tensor) -> Parsed:
    """GTSAM turns the sighting into a bearing and a range, with these variances."""
    first, last = numbers[:, 2:3], numbers[:, 4:]
    rows.require((first > 0)[:, 0], f"{_COVARIANCE} Correct it.")
    variances = torch.cat([first / 10, first], 1).where((first - last).abs() < 1e-4, 1.0)
    return BEARING.elements(SE2, numbers[:, :2]), torch.diag_embed(1 / variances)


def _odometry(rows: Rows, numbers: Tensor) -> Parsed:
    return SE2.unpack(numbers[:, :3]), planar_covariances(rows, numbers[:, 3:])


def _ground_position(rows: Rows, numbers: Tensor) -> Parsed:
    return POSITION.elements(SE3, pad(numbers[:, :2], (0, 1))), from_triangle(numbers[:, 2:], 2)


def _rotation(rows: Rows, numbers: Tensor) -> Parsed:
    rows.require_quaternions(numbers[:, :4])
    return SE3.unpack(pad(numbers[:, :4].roll(-1, 1), (3, 0))), from_triangle(numbers[:, 4:], 3)


_TRIANGLE = "<3 information entries>"
FACTOR_TAGS = {
    "EDGE_SE2_XY": _spec(SE2, POSITION, _PAIR, True),
    "EDGE_PRIOR_SE2_XY": _spec(SE2, POSITION, _PRIOR, False),
    "EDGE_PRIOR_XY": _spec(SE2, POSITION, _PRIOR, True),
    "EDGE_SE3_TRACKXYZ": _spec(SE3, POSITION, (*_PAIR, "offset"), True),
    "EDGE_SE3_PRIORXYZ": _spec(SE3, POSITION, _PRIOR, False),
    "EDGE_SE3_XYZ_PRIOR": _spec(SE3, POSITION, (*_PRIOR, "unused"), False),
    "EDGE_XYZ_PRIOR": _spec(SE3, POSITION, _PRIOR, True),
    "EDGE_SE3_PRIORVEC": _spec(SE3, DIRECTION, _PRIOR, False),
    "EDGE_SE3_PRIORXY": FactorTag(SE3, POSITION, _PRIOR, f"x y {_TRIANGLE}", 5, _ground_position),
    "EDGE_SE3_PRIORQUAT": FactorTag(SE3, POSE, _PRIOR, "qw qx qy qz <6 entries>", 10, _rotation),
    "EDGE_BEARING_SE2_XY": FactorTag(SE2, BEARING, _PAIR, "bearing information", 2, _bearing, True),
    "BR": FactorTag(
        SE2, BEARING, _PAIR, "bearing range <2 deviations>", 4, _bearing_and_range, True, True
    ),
    "LANDMARK": FactorTag(SE2, BEARING, _PAIR, "x y <3 covariances>", 5, _landmark, True, True),
    "ODOMETRY": FactorTag(SE2, POSE, _PAIR, "x y theta <6 covariances>", 9, _odometry),
    **{
        own_tag(group, kind, ids is _PRIOR): _spec(group, kind, ids, None)
        for group in GROUPS.values()
        for kind in KINDS
        for ids in (_PAIR, _PRIOR)
        if kind.fits(group)
    },
}
