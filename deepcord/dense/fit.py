"""The transform between two point maps of the same pixels, and its information."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from deepcord.errors import DeepCordError
from deepcord.groups import SL4, Group, Sim3

Array = NDArray[np.floating[Any]]

_LEAST_PIXELS, _PIXELS, _SCORED = 20, 4096, 512
_GUESSES, _STEPS, _STILL = 128, 30, 1e-3
# In median errors. Tukey's biweight ignores a pixel that is further off.
_CUTOFF = 4.0
# A homography that fits so much better than any proper one shows what is wrong with the points.
_DECISIVE = 3.0
# A median error of this share of the points' spread is no fit.
_NO_FIT = 0.25
# The rest are shares of a submap's size. This is what single precision keeps of a point.
_ROUNDING = 1e-6
# The front end misplaces a frame as a whole by about this, which no residual of a fit can show.
_PLACEMENT = 0.01
# No fit is trusted beyond this, since a front end's errors are smooth across a frame.
_SHAPE = 0.002
# In a direction that the points leave open, two submaps are taken to differ by up to this.
_OPEN = 1.0


class NoFitError(DeepCordError):
    """The message completes "the fit ..."."""


class Fit(NamedTuple):
    """Z, and the [dof, dof] information of the twist d in Z exp(d)."""

    transform: Array
    information: Array


class _Pixels(NamedTuple):
    source: Array
    target: Array
    weights: Array

    def errors(self, inverses: Array) -> Array:
        """[..., n] distances in the source's frame, for [..., 4, 4] inverse transforms."""
        distances = np.linalg.norm(moved(inverses, self.target) - self.source, axis=-1)
        return np.nan_to_num(distances, nan=np.inf, posinf=np.inf)

    def median(self, errors: Array) -> Any:
        middle = np.quantile(errors, 0.5, axis=-1, weights=self.weights, method="inverted_cdf")
        return np.maximum(middle, _ROUNDING)


def moved(transforms: Array, points: NDArray[Any]) -> Array:
    """[..., n, 3] the [n, 3] points under [..., 4, 4] homographies."""
    homogeneous = points @ transforms[..., :3].mT + transforms[..., None, :, 3]
    with np.errstate(divide="ignore", invalid="ignore"):
        return homogeneous[..., :3] / homogeneous[..., 3:]


def depths(transform: Array, points: NDArray[Any]) -> Array:
    """[n] the homogeneous coordinate, which changes sign where points pass through infinity."""
    return points @ transform[3, :3] + transform[3, 3]


def sampled(count: int) -> NDArray[np.int64]:
    """As many of `count` pixels as a fit needs, in random order."""
    return np.random.default_rng(0).choice(count, min(count, _PIXELS), replace=False)


def fit(group: Group, source: Array, target: Array, weights: Array) -> Fit:
    """Z with `target` near Z `source`, for [n, 3] points of which half the weight may be wrong.

    The points come in random order, and in frames in which their submaps have a size of 1.

    Raises:
        NoFitError: no element of the group relates them.
    """
    if len(source) < _LEAST_PIXELS:
        raise NoFitError(
            f"has {len(source)} pixels with a point in both, of {_LEAST_PIXELS} needed"
        )
    pixels = _Pixels(source, target, weights / weights.sum())
    drawn = np.random.default_rng(0).choice(len(source), (_GUESSES, 6), p=pixels.weights)
    similarity = _best(pixels, similarities(target[drawn[:, :4]], source[drawn[:, :4]]))
    inverse, error, metric = _refined(SL4, pixels, similarity)
    free = _best(pixels, homographies(target[drawn], source[drawn]))
    if _DECISIVE * pixels.median(pixels.errors(free)) < error:
        inverse, error, metric = _refined(SL4, pixels, free)
    if not error < _NO_FIT * pixels.median(np.linalg.norm(source - np.median(source, 0), axis=1)):
        raise NoFitError("finds no transform on which most of their pixels agree")
    signs = depths(inverse, target[pixels.errors(inverse) < _CUTOFF * error])
    if signs.min() * signs.max() <= 0:
        raise NoFitError("would pass through infinity")
    if np.linalg.det(inverse) <= 0:
        raise NoFitError("would mirror the scene")
    if group is not SL4:
        inverse, error, metric = _refined(group, pixels, similarity)
    transform = np.linalg.inv(inverse * np.sign(signs[0]) if group is SL4 else inverse)
    transform = group.renormalize(torch.from_numpy(transform)).numpy()
    return Fit(transform, _information(group, metric, error))


def similarities(source: Array, target: Array) -> Array:
    """[..., 4, 4] the least-squares similarity between each two sets of [..., n, 3] points."""
    centres = [each.mean(-2, keepdims=True) for each in (source, target)]
    source, target = source - centres[0], target - centres[1]
    left, values, right = np.linalg.svd(target.mT @ source)
    signs = np.ones_like(values)
    signs[..., 2] = np.sign(np.linalg.det(left @ right))
    scales = (values * signs).sum(-1) / np.maximum(np.square(source).sum((-2, -1)), 1e-300)
    found = np.zeros((*scales.shape, 4, 4))
    found[..., :3, :3] = scales[..., None, None] * (left * signs[..., None, :]) @ right
    found[..., :3, 3] = (centres[1] - centres[0] @ found[..., :3, :3].mT)[..., 0, :]
    found[..., 3, 3] = 1
    return found


def homographies(source: Array, target: Array) -> Array:
    """The same for homographies of any determinant, by the direct linear transform."""
    ones = np.ones_like(source[..., :1])
    lifted = np.concatenate([source, ones], -1)
    across = np.concatenate([ones[..., None] * np.eye(3), -target[..., None]], -1)
    rows = (across[..., None] * lifted[..., None, None, :]).reshape(*source.shape[:-2], -1, 16)
    return np.linalg.eigh(rows.mT @ rows)[1][..., 0].reshape(*source.shape[:-2], 4, 4)


def _best(pixels: _Pixels, inverses: Array) -> Array:
    """By the least median error, which needs no threshold."""
    some = _Pixels(*(column[:_SCORED] for column in pixels))
    return inverses[np.argmin(some.median(some.errors(inverses)))]


def _refined(group: Group, pixels: _Pixels, inverse: Array) -> tuple[Array, float, Array]:
    """Reweighted Gauss-Newton: Z^-1, its median error, and how far twists move the good pixels.

    That is a [dof, dof] mean of squares, and zero in the directions that the pixels leave open.
    """
    metric = np.zeros((group.dof, group.dof))
    for _ in range(_STEPS):
        error = float(pixels.median(errors := pixels.errors(inverse)))
        if not np.isfinite(error):
            break
        good = errors < _CUTOFF * error
        weights = pixels.weights[good] * np.square(1 - np.square(errors[good] / (_CUTOFF * error)))
        source, seen = pixels.source[good], moved(inverse, pixels.target[good])
        # Both sides are noisy. Slopes at either one would shrink the fit along thin directions.
        roots = np.sqrt(weights / weights.sum())[:, None]
        slopes = (roots[..., None] * _slopes(group, (source + seen) / 2)).reshape(-1, group.dof)
        values, axes = np.linalg.eigh(slopes.T @ slopes)
        # Noise alone gives a flat wall a thickness, and a twist that moves no more than that.
        measured = values > 2 * error**2
        values, axes = values[measured], axes[:, measured]
        metric = axes * values @ axes.T
        step = axes @ (axes.T @ (slopes.T @ (roots * (seen - source)).ravel()) / values)
        inverse = group.exp(torch.from_numpy(-step)).numpy() @ inverse
        if step @ metric @ step < (_STILL * error) ** 2:
            break
    return inverse, error, metric


def _slopes(group: Group, points: Array) -> Array:
    """[n, 3, dof] of exp(d) p by d."""
    generators = _generators(group).reshape(-1, 4, 4)
    velocities = np.tensordot(np.c_[points, np.ones(len(points))], generators.T, 1)
    return velocities[:, :3] - points[..., None] * velocities[:, 3:]


def _information(group: Group, metric: Array, error: float) -> Array:
    """The pixels' errors are not independent, so all together count as one, at their median."""
    identity = np.eye(group.dof)
    shape = metric / (error**2 / 3 + _SHAPE**2) + identity / _OPEN**2
    # The twists that a similarity has, in this group's basis.
    rigid = group.vee(torch.from_numpy(_generators(Sim3).reshape(-1, 4, 4))).numpy().T
    placed = rigid.T @ (metric / _PLACEMENT**2 + identity / _OPEN**2) @ rigid
    information = np.linalg.inv(np.linalg.inv(shape) + rigid @ np.linalg.solve(placed, rigid.T))
    return (information + information.T) / 2


def _generators(group: Group) -> Array:
    return group.generators(torch.empty(0, dtype=torch.float64)).numpy()
