"""Which measurements share their noise, and what was found of each class."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from deepcord.costs import Factors
from deepcord.costs.information import covariances_of
from deepcord.costs.kinds import POSE, Kind

Indices = NDArray[np.int64]

ODOMETRY, _WITHIN, _BETWEEN, _PRIOR, _ROLES = range(5)


def classes_of(
    kinds: ArrayLike, odometry: ArrayLike, between_robots: ArrayLike, priors: ArrayLike
) -> Indices:
    """[m] a number for each factor's kind and role, from [m] kind indices and three masks."""
    masks = [np.asarray(mask) for mask in (priors, odometry, between_robots)]
    return _ROLES * np.asarray(kinds) + np.select(masks, [_PRIOR, ODOMETRY, _BETWEEN], _WITHIN)


def between_robots(factors: Factors, owners: ArrayLike, points: ArrayLike) -> NDArray[np.bool_]:
    """[m] from each node's robot. Who holds one of the `points` says nothing of a sensor."""
    ends = factors.edges.numpy()
    return np.asarray(np.not_equal(*np.asarray(owners)[ends].T) & ~np.asarray(points)[ends[:, 1]])


def class_name(number: int, kinds: Sequence[Kind]) -> str:
    """Such as 'closures between robots', or 'position priors' for GPS."""
    kind = kinds[number // _ROLES]
    plain = "closures" if isinstance(kind, type(POSE)) else f"{kind.name} factors"
    return ("odometry", plain, f"{plain} between robots", f"{kind.name} priors")[number % _ROLES]


def deviation_table(
    stated: Tensor, found: Tensor, classes: Indices, robots: NDArray[Any], kinds: Sequence[Kind]
) -> list[dict[str, Any]]:
    """A row for each robot and class, from [m, dof, dof] information and [m] robots' names.

    A deviation is the geometric mean over the class, on each axis that the class measures.
    """
    variances = [covariances_of(each).diagonal(dim1=1, dim2=2) for each in (stated, found)]
    both = torch.stack(variances).log().where(stated.diagonal(dim1=1, dim2=2) > 0, torch.nan)
    rows = []
    for robot, number in sorted(set(zip(robots.tolist(), classes.tolist(), strict=True))):
        members = torch.from_numpy((robots == robot) & (classes == number))
        deviations = (both[:, members].nanmean(1) / 2).exp()
        before, after = deviations[:, deviations.isfinite().all(0)].tolist()
        name, count = class_name(number, kinds), int(members.sum())
        rows.append(
            {"robot": robot, "class": name, "count": count, "stated": before, "found": after}
        )
    return rows
