"""The most probable deviations, given the residuals and the stated ones as a first guess.

The logarithm of a variance over its stated value is a sum of four effects: of its class, of its
axis in that class, and of the same two on its robot. An effect x adds log(1 + (x / w)^2) to the
deviance. So it stays within its width w until the data insist, and is then hardly held back.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from deepcord.noise.likelihood import Adjustment, Array, Likelihood
from deepcord.work import Work

# The priors' widths, for the four effects in turn.
_WIDTHS = 0.5, 0.35, 0.14, 0.07
# A step that promises less deviance than this is not taken. One standard error is worth 1.
_NEGLIGIBLE = 0.05
_MOST_STEPS, _BACKTRACKS, _LONGEST_STEP = 40, 6, 3.0
# A rough start takes so many steps, each of at most this size.
_ROUGH_STEPS, _LONGEST_ROUGH_STEP = 6, 6.0
# It gives an axis the lesser of so much redundancy a factor, and this share of an average axis's.
_FAIR_REDUNDANCY, _FAIR_SHARE = 0.2, 0.3
# An estimate starts afresh if it leaves an axis less than this share of that.
_STARVED = 0.02
# An axis that cannot have this much redundancy starts as stated.
_LEAST_REDUNDANCY = 2.0
# New deviations replace those in use if a log variance differs by this.
_MATERIAL = 0.2
# A millionfold deviation. Exact measurements would otherwise have no end.
_MOST_LOG_VARIANCE = 2 * np.log(1e6)
# No deviation falls below this share of the largest of its class and unit, unless stated so.
_FLATTEST = 1 / 100


class Evidence(NamedTuple):
    """Log variances over the stated ones, with the precision that the residuals give each."""

    log_variances: Array
    precisions: Array


class Estimate(NamedTuple):
    """`found` is by robot, class and axis. `effects` let a later search go on from here."""

    found: Evidence
    effects: Array | None = None

    @classmethod
    def of_stated(cls, shape: tuple[int, ...]) -> "Estimate":
        return cls(Evidence(np.zeros(shape), np.zeros(shape)))


def estimating(
    likelihood: Likelihood, last: Estimate, heard: Evidence | None = None
) -> Work[Estimate]:
    """The estimate that follows `last`.

    `heard` is what other measurements have shown of the same variances.
    """
    (design, widths), effects = _design(*likelihood.shape), last.effects
    told, precisions = map(np.ravel, heard or Estimate.of_stated(likelihood.shape).found)
    if (rough := (yield from _rough_start(likelihood, last))) is not None:
        levels, effects = np.median(rough, axis=1), np.zeros(len(widths))
        effects[: rough.size + len(levels)] = np.append(levels, rough - levels[:, None])
    if effects is None:
        return last

    def objective(effects: Array) -> tuple[Adjustment, float]:
        values = design @ effects
        adjusted = likelihood.at(values.reshape(likelihood.shape))
        prior = np.log1p((effects / widths) ** 2).sum()
        return adjusted, adjusted.deviance + precisions @ (values - told) ** 2 + prior

    adjusted, value = objective(effects)
    if not np.isfinite(value):
        return last
    for _ in range(_MOST_STEPS):
        values, pulls = design @ effects, 2 / (widths**2 + effects**2)
        slope = design.T @ (adjusted.slope.ravel() + 2 * precisions * (values - told))
        slope += pulls * effects
        curvature = sparse.block_diag(adjusted.curvature) + sparse.diags(2 * precisions)
        step = -spsolve((design.T @ curvature @ design + sparse.diags(pulls)).tocsc(), slope)
        if not -slope @ step / 2 > _NEGLIGIBLE:
            break
        step *= min(1, _LONGEST_STEP / np.abs(design @ step).max())
        for _ in range(_BACKTRACKS):
            yield likelihood.seconds
            tried, lower = objective(effects + step)
            if lower < value and np.abs(tried.log_variances).max() <= _MOST_LOG_VARIANCE:
                break
            step /= 3
        else:
            break
        effects, adjusted, value = effects + step, tried, lower
    found = _floored(adjusted.log_variances, likelihood)
    return Estimate(Evidence(found, _precisions(adjusted)), effects)


def is_material(differences: Array, precisions: Array, changes: int) -> NDArray[np.bool_]:
    """Which log variances differ enough to be worth a new solve, and by half their own error.

    A change moves the map and the verdicts, and so them again. So each of the `changes` before
    doubles what it takes.
    """
    return (np.abs(differences) > _MATERIAL * 2.0**changes) & (4 * differences**2 * precisions >= 1)


def _design(robots: int, classes: int, dof: int) -> tuple[sparse.csr_matrix, Array]:
    """The matrix from effects to log variances, and each effect's prior width."""
    teams = np.ones((robots, 1)), sparse.eye(robots)
    axes = np.ones((dof, 1)), sparse.eye(dof)
    blocks = [sparse.kron(sparse.kron(a, sparse.eye(classes)), b) for a in teams for b in axes]
    return sparse.hstack(blocks).tocsr(), np.repeat(_WIDTHS, [each.shape[1] for each in blocks])


def _rough_start(likelihood: Likelihood, last: Estimate) -> Work[Array | None]:
    """[classes, dof] by Förstner's iteration for all robots alike, or None if `last` needs none.

    A variance that is far too small has no redundancy, so no slope would show it. It is raised
    until it has its share. From above, the slope leads back to any that was right.
    """
    counts, values = likelihood.counts.sum(0), np.median(last.found.log_variances, axis=0)
    for step in range(_ROUGH_STEPS):
        adjusted = likelihood.at(np.broadcast_to(values, likelihood.shape))
        yield likelihood.seconds
        if not np.isfinite(adjusted.deviance):
            return None
        expected, found = adjusted.redundancy.sum(0), adjusted.squares.sum(0)
        average = expected.sum() / max((counts > 0).sum(), 1)
        fair = np.minimum(_FAIR_REDUNDANCY * counts, _FAIR_SHARE * average)
        movable = fair > _LEAST_REDUNDANCY
        if (
            step == 0
            and last.effects is not None
            and not (movable & (expected < _STARVED * fair)).any()
        ):
            return None
        steps = movable * np.log(found / expected * np.maximum(fair / expected, 1))
        values = values + steps.clip(-_LONGEST_ROUGH_STEP, _LONGEST_ROUGH_STEP)
        values = values.clip(-_MOST_LOG_VARIANCE / 2, _MOST_LOG_VARIANCE / 2)
        if np.abs(steps).max() < 1:
            break
    return values


def _floored(log_variances: Array, likelihood: Likelihood) -> Array:
    """An axis that the data meet exactly, as a planar robot's height, must not become rigid."""
    measured, turning = likelihood.stated > 0, likelihood.turning
    stated = np.log(np.where(measured, likelihood.stated, 1.0))
    alike = measured[..., None, :] & (turning[..., None] == turning[..., None, :])
    flatness = stated[..., None, :] - stated[..., None] + 2 * np.log(_FLATTEST)
    floors = np.where(alike, log_variances[..., None, :] + flatness.clip(max=0), -np.inf)
    return np.where(measured, floors.max(-1).clip(min=log_variances), log_variances)


def _precisions(adjusted: Adjustment) -> Array:
    """Of each log variance, if the robot's others are known only to about 1."""
    information = adjusted.curvature / 2
    variances = np.linalg.inv(information + np.eye(information.shape[1])).diagonal(0, 1, 2)
    return np.asarray((1 / variances - 1).clip(min=0).reshape(adjusted.likelihood.shape))
