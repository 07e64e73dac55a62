"""The lines of a g2o or TORO file that each give one factor."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from deepcord.costs.information import inverted
from deepcord.costs.kinds import BEARING, DIRECTION, KINDS, MOUNTED, POSE, POSITION, RANGE, Kind
from deepcord.graph.factor_graph import swap_blocks
from deepcord.groups import GROUPS, SE2, SE3, Group, Sim3
from deepcord.io.g2o_tags import TAGS, TORO_TAGS, Tags
from deepcord.io.g2o_vertices import SIM3_FIELDS, similarities
from deepcord.io.information import from_triangle
from deepcord.io.rows import Rows

Parser = Callable[[Rows, Tensor], Tensor]

_PAIR = ("from", "to")
_PRIOR = ("id",)
_NOT_DEFINITE = "the covariance is not positive definite."


@dataclass(frozen=True)
class FactorTag:
    """A line holds `ids`, `width` numbers of a measurement, and then its noise.

    Attributes:
        ids: "from" and "to", or a prior's "id". Then "from_offset" and "to_offset" name the sensors
            that the measurement is between, and any other is not read.
        measure: from the rows and those numbers, to group elements.
        size: how many rows the stated information has. The line ends in its upper triangle, or
            else in `entries` other numbers.
        weigh: from the rows and those numbers to information in the order of the residual, or to
            [m, 1] isotropic weights. None if they are that information.
        optional_noise: lines that end after the measurement get unit weights.
        on_point: whether the last node is a landmark. None leaves that to the other lines.
        renames: its landmark's id counts apart from the poses', as GTSAM takes it to.
        doubtful: the tag itself says that the measurement may be false.
        mixture: the weight of a null hypothesis, which is not read, may precede the measurement.
    """

    group: Group
    kind: Kind
    ids: tuple[str, ...]
    fields: str
    width: int
    measure: Parser
    size: int = 0
    weigh: Parser | None = None
    entries: int = 0
    optional_noise: bool = True
    on_point: bool | None = None
    renames: bool = False
    doubtful: bool = False
    mixture: bool = False

    @property
    def is_prior(self) -> bool:
        return self.ids[0] == "id"

    @property
    def noise_width(self) -> int:
        return self.entries or self.size * (self.size + 1) // 2

    @property
    def layout(self) -> str:
        noise = f"<{self.noise_width} information entries>"
        return " ".join([*self.ids, self.fields, *[noise] * bool(self.size)])

    def information(self, rows: Rows, entries: Tensor) -> Tensor:
        return (self.weigh or partial(_triangle, self.size))(rows, entries)


def own_tag(group: Group, kind: Kind, is_prior: bool) -> str:
    """Every kind has these two tags, with its `values` and then its information."""
    return f"{'PRIOR' if is_prior else 'EDGE'}_{group.name}:{kind.name}".upper()


def _plain(group: Group, kind: Kind, ids: tuple[str, ...], **others: Any) -> FactorTag:
    """A line with the kind's `values` and its information, as they are."""
    count, measure = kind.values(group, group.identity(1)).shape[1], partial(_elements, group, kind)
    fields = f"<{count} values>"
    return FactorTag(group, kind, ids, fields, count, measure, kind.rows(group), **others)


def _pose(tags: Tags, ids: tuple[str, ...] = _PAIR, **others: Any) -> FactorTag:
    """A line with a whole pose, and omega or information in the format's order."""
    line = FactorTag(tags.group, POSE, ids, tags.pose_fields, tags.pose_width, tags.read, **others)
    if tags.matrix:
        return replace(line, fields=f"{line.fields} omega", weigh=_omega, entries=1)
    return replace(line, size=tags.group.dof, weigh=partial(_pose_information, tags))


def _elements(group: Group, kind: Kind, rows: Rows, values: Tensor) -> Tensor:
    measurements = kind.elements(group, values)
    usable = measurements.isfinite().all((1, 2))
    usable &= (torch.linalg.det(measurements) > 0) | (kind in MOUNTED)
    rows.require(usable, f"these values are not a {kind.name} in {group.name}. Correct them.")
    if isinstance(kind, type(RANGE)):
        rows.require(values[:, 0] >= 0, "the distance is negative. Correct it.")
    return group.normalize(measurements) if kind is POSE else measurements


def _polar(rows: Rows, values: Tensor) -> Tensor:
    """From an angle and a distance, or from an angle alone."""
    distances = values[:, 1:] if values.shape[1] > 1 else torch.ones_like(values)
    rows.require(distances[:, 0] > 0, "the range or a deviation is not positive. Correct it.")
    measurements = SE2.unpack(pad(values[:, :1], (2, 0)))
    measurements[:, :2, 2] = distances * measurements[:, :2, 0]
    return measurements


def _ground_position(rows: Rows, values: Tensor) -> Tensor:
    return POSITION.elements(SE3, pad(values, (0, 1)))


def _rotation(rows: Rows, values: Tensor) -> Tensor:
    rows.require_quaternions(values)
    return SE3.unpack(pad(values.roll(-1, 1), (3, 0)))


def _triangle(size: int, rows: Rows, entries: Tensor) -> Tensor:
    return from_triangle(entries, size)


def _omega(rows: Rows, entries: Tensor) -> Tensor:
    rows.require(entries[:, 0] > 0, "omega is not positive. Correct it or remove the edge.")
    return entries


def _pose_information(tags: Tags, rows: Rows, entries: Tensor) -> Tensor:
    if tags.order is None:
        return swap_blocks(tags.group, from_triangle(entries, tags.group.dof))
    if (entries[:, [1, 2, 4]] == 0).all() and (entries[:, [0, 3, 5]] > 0).all():
        rows.warnings.append(
            f"the {tags.edge} lines are not in TORO's order. They were read as gtsam.load2D "
            "reads them: as covariances, in g2o's order."
        )
        return _planar_covariances(rows, entries)
    return from_triangle(entries[:, np.argsort(tags.order)], tags.group.dof)


def _planar_covariances(rows: Rows, entries: Tensor) -> Tensor:
    """From six entries of a covariance, in TORO's order or else in g2o's."""
    in_toro_order = (entries[:, [1, 4, 5]] == 0).all(1, keepdim=True)
    triangles = entries[:, [0, 1, 4, 2, 5, 3]].where(in_toro_order, entries)
    information, definite = inverted(from_triangle(triangles, 3))
    rows.require(definite, f"{_NOT_DEFINITE} Write its upper triangle row by row.")
    return information


def _deviations(rows: Rows, entries: Tensor) -> Tensor:
    rows.require((entries > 0).all(1), "the range or a deviation is not positive. Correct it.")
    return torch.diag_embed(entries**-2)


def _landmark_variances(rows: Rows, entries: Tensor) -> Tensor:
    """GTSAM turns the sighting into a bearing and a range, with these variances."""
    first, last = entries[:, :1], entries[:, 2:]
    rows.require((first > 0)[:, 0], f"{_NOT_DEFINITE} Correct it.")
    variances = torch.cat([first / 10, first], 1).where((first - last).abs() < 1e-4, 1.0)
    return torch.diag_embed(1 / variances)


_BOTH_OFFSETS = (*_PAIR, "from_offset", "to_offset")
_G2O = {
    **{tags.edge: _pose(tags) for tags in (*TAGS.values(), *TORO_TAGS.values())},
    "EDGE_PRIOR_SE2": _pose(TAGS[SE2], _PRIOR),
    "EDGE_SE3_PRIOR": _pose(TAGS[SE3], (*_PRIOR, "to_offset")),
    "EDGE_SE2_OFFSET": _pose(TAGS[SE2], _BOTH_OFFSETS),
    "EDGE_SE3_OFFSET": _pose(TAGS[SE3], _BOTH_OFFSETS),
    "EDGE_CAM": _pose(TAGS[SE3]),
    # The information of these two has rotation first, as twists do.
    "EDGE_SE3:EXPMAP": replace(_pose(TAGS[SE3]), weigh=None),
    "EDGE_SIM3:EXPMAP": FactorTag(Sim3, POSE, _PAIR, SIM3_FIELDS, 7, similarities, size=7),
    "EDGE_SE2_XY": _plain(SE2, POSITION, _PAIR, on_point=True),
    "EDGE_SE3_TRACKXYZ": _plain(SE3, POSITION, (*_PAIR, "from_offset"), on_point=True),
    "EDGE_BEARING_SE2_XY": FactorTag(SE2, BEARING, _PAIR, "angle", 1, _polar, 1, on_point=True),
    "EDGE_SCALE": _plain(SE3, RANGE, _PAIR, on_point=False),
    "EDGE_PRIOR_SE2_XY": _plain(SE2, POSITION, _PRIOR, on_point=False),
    # g2o's errors for these two do not use the offset that they name.
    "EDGE_SE2_POINTXY_OFFSET": _plain(SE2, POSITION, (*_PAIR, "offset"), on_point=True),
    "EDGE_SE3_XYZ_PRIOR": _plain(SE3, POSITION, (*_PRIOR, "offset"), on_point=False),
    "EDGE_PRIOR_XY": _plain(SE2, POSITION, _PRIOR, on_point=True),
    # g2o has it on a landmark, and RTAB-Map writes it for GPS on a pose.
    "EDGE_POINTXYZ_PRIOR": _plain(SE3, POSITION, _PRIOR),
}
_RTABMAP_AND_VERTIGO = {
    # A marker is a pose with the id after the last one, so its sighting can look like odometry.
    "EDGE_SE3": _pose(TAGS[SE3], doubtful=True),
    "EDGE_SE2_SWITCHABLE": _pose(TAGS[SE2], (*_PAIR, "switch"), doubtful=True),
    "EDGE_SE3_SWITCHABLE": _pose(TAGS[SE3], (*_PAIR, "switch"), doubtful=True),
    "EDGE_SE2_MAXMIX": _pose(TAGS[SE2], doubtful=True, mixture=True),
    "EDGE_SE3_MAXMIX": _pose(TAGS[SE3], doubtful=True, mixture=True),
}
_HDL_GRAPH_SLAM = {
    "EDGE_SE3_PRIORXYZ": _plain(SE3, POSITION, _PRIOR, on_point=False),
    "EDGE_SE3_PRIORXY": FactorTag(
        SE3, POSITION, _PRIOR, "x y", 2, _ground_position, 2, on_point=False
    ),
    "EDGE_SE3_PRIORVEC": _plain(SE3, DIRECTION, _PRIOR),
    "EDGE_SE3_PRIORQUAT": FactorTag(SE3, POSE, _PRIOR, "qw qx qy qz", 4, _rotation, size=3),
}
_sighting = partial(
    FactorTag, SE2, BEARING, _PAIR, width=2, optional_noise=False, on_point=True, renames=True
)
_GTSAM = {
    "BR": _sighting("bearing range <2 deviations>", measure=_polar, weigh=_deviations, entries=2),
    "LANDMARK": _sighting(
        "x y <3 covariances>",
        measure=partial(_elements, SE2, BEARING),
        weigh=_landmark_variances,
        entries=3,
    ),
    "ODOMETRY": FactorTag(
        SE2,
        POSE,
        _PAIR,
        "x y theta <6 covariances>",
        3,
        TAGS[SE2].read,
        weigh=_planar_covariances,
        entries=6,
        optional_noise=False,
    ),
}
OWN_TAGS = {
    own_tag(group, kind, ids is _PRIOR): _plain(group, kind, ids, optional_noise=False)
    for group in GROUPS.values()
    for kind in KINDS
    for ids in (_PAIR, _PRIOR)
    if kind.fits(group)
}
FACTOR_TAGS = {
    **_G2O,
    **_RTABMAP_AND_VERTIGO,
    **_HDL_GRAPH_SLAM,
    **_GTSAM,
    **OWN_TAGS,
    # Stored files have this in place of g2o's EDGE_POINTXYZ_PRIOR.
    "EDGE_XYZ_PRIOR": _plain(SE3, POSITION, _PRIOR, on_point=True),
}
