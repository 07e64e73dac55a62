"""Turn a caller's arrays into a graph's, or say what is wrong with them.

A robot checks one measurement at a time, so the arithmetic is NumPy's, whose calls cost less.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import cost_of
from deepcord.errors import InputError
from deepcord.groups import Group

# Wide enough for matrices printed with three decimals, and far below a transposed pose.
_OFF_GROUP_TOLERANCE = 1e-2
_ASYMMETRY = 1e-5
_ROUNDING = 1e-14

Array = NDArray[np.float64]


def edge_keys(edges: Any) -> NDArray[np.uint64]:
    """[m, 2] ids. They never pass through a float, which would round a symbol key."""
    ends = np.asarray(_plain(edges), dtype=object)
    if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends):
        raise InputError(f"edges must have shape (m, 2) with m at least 1, not {ends.shape}.")
    for key in ends.flat:
        if not isinstance(key, int | np.integer) or not 0 <= int(key) < 2**64:
            raise InputError(f"node ids must be integers from 0 to 2**64 - 1, not {key!r}.")
    keys = ends.astype(np.uint64)
    if len(loops := np.flatnonzero(keys[:, 0] == keys[:, 1])):
        raise InputError(f"edge {loops[0]} joins node {keys[loops[0], 0]} to itself. Remove it.")
    return keys


def elements(group: Group, values: Any, count: int, name: str) -> Tensor:
    """[count, size, size] float64 matrices, projected onto the group."""
    matrices = numbers(values, name)
    expected = (count, group.size, group.size)
    if matrices.shape != expected:
        raise InputError(f"{name} must have shape {expected}, not {matrices.shape}.")
    return torch.from_numpy(projected(group, matrices, name))


def projected(group: Group, given: Array, name: str) -> Array:
    """The elements that finite [m, size, size] matrices stand for."""
    if _are_exact(group, given):
        return given
    near = group.normalize(torch.from_numpy(given)).numpy()
    with np.errstate(all="ignore"):
        # A homography is defined up to a factor, so compare directions and leave the factor out.
        factor = (given * near).sum((1, 2)) / np.square(near).sum((1, 2))
        distance = np.abs(given / factor[:, None, None] - near).max((1, 2))
    limit = _OFF_GROUP_TOLERANCE * np.abs(near[:, :-1, :-1]).max((1, 2), initial=1)
    if len(strays := np.flatnonzero(~(distance <= limit))):
        raise InputError(
            f"{name}[{int(strays[0])}] is not an element of {group.name}. "
            "Pass homogeneous matrices with the translation in the last column."
        )
    return near


def _are_exact(group: Group, given: Array) -> bool:
    """Whether exp(log(X)) gives each X back. To ask takes a tenth of the time of a projection."""
    origins = torch.from_numpy(np.eye(group.size)[None].repeat(len(given), 0))
    again = group.retract(origins, group.difference(origins, torch.from_numpy(given))).numpy()
    close = np.abs(again - given) <= _ROUNDING * np.abs(given).max(1, keepdims=True)
    return bool(close.all())


def weights(group: Group, values: Any, count: int) -> Tensor:
    """[count, weight_count] positive weights."""
    shape = (count, cost_of(group).weight_count)
    given = finite(1.0 if values is None else values, "weights")
    if given.ndim == 1 and len(given) == count and count != shape[1]:
        given = given[:, None]
    try:
        expanded = given.expand(shape).clone()
    except RuntimeError:
        raise InputError(f"weights must broadcast to {shape}, not {tuple(given.shape)}.") from None
    if len(bad := (expanded <= 0).any(1).nonzero()):
        raise InputError(f"edge {int(bad[0])} has a weight that is not positive. Remove the edge.")
    return expanded


def information(values: Any, count: int, size: int) -> Tensor:
    return torch.from_numpy(symmetric(numbers(values, "information"), count, size, "information"))


def symmetric(given: Array, count: int, size: int, name: str) -> Array:
    """[count, size, size] symmetric matrices, from those or from one for all."""
    if given.shape not in ((size, size), (count, size, size)):
        raise InputError(f"{name} must have shape {(count, size, size)}, not {given.shape}.")
    matrices = given.reshape(-1, size, size)
    means = (matrices + matrices.mT) / 2
    if (means != matrices).any():
        limit = _ASYMMETRY * np.abs(matrices).max((1, 2))
        if len(bad := np.flatnonzero(np.abs(matrices - matrices.mT).max((1, 2)) > limit)):
            raise InputError(f"{name}[{bad[0]}] is not symmetric. Give the whole matrix.")
    return means.repeat(count if given.ndim == 2 else 1, axis=0)


def per_node(values: Any, keys: NDArray[np.uint64], name: str) -> NDArray[Any]:
    """One entry for each key, from a mapping by id or a sequence in key order."""
    if isinstance(values, Mapping):
        if missing := [key for key in keys.tolist() if key not in values]:
            raise InputError(f"{name} has no entry for node {missing[0]}.")
        values = [values[key] for key in keys.tolist()]
    listed = np.asarray(_plain(values))
    if listed.ndim == 0 or len(listed) != len(keys):
        raise InputError(f"{name} needs one entry for each of the {len(keys)} nodes in edges.")
    return listed


def _plain(values: Any) -> Any:
    if isinstance(values, Tensor):
        if values.requires_grad and torch.is_grad_enabled():
            warnings.warn(
                "a graph keeps no gradients. Give such tensors to deepcord.differentiable_solve.",
                stacklevel=2,
            )
        return values.detach().cpu().numpy()
    return [_plain(value) for value in values] if isinstance(values, list | tuple) else values


def finite(values: Any, name: str) -> Tensor:
    return torch.from_numpy(numbers(values, name))


def numbers(values: Any, name: str) -> Array:
    try:
        array = np.array(_plain(values), dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None
    if not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
        raise InputError(f"{name}[{bad[0, 0]}] holds NaN or infinity. Correct or remove it.")
    return array
