"""Information matrices in twist order: their repair, and the weights that sum them up."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepcord.costs.evaluate import cost_of
from deepcord.costs.factors import Factors
from deepcord.costs.kinds import POSE
from deepcord.costs.kinds.base import turning_axes
from deepcord.groups import Group

# On a unit diagonal, printing with six digits can take an eigenvalue this far below zero.
_ROUNDING = 1e-5
# A direction with no information counts with this share of the best one's.
_UNOBSERVED = 1e-9


def with_information(factors: Factors, information: Tensor) -> tuple[Factors, tuple[str, ...]]:
    """The factors under the full model, and a warning if any [m, dof, dof] matrix was repaired."""
    group, poses = factors.group, factors.of_kind(POSE)
    information, count = _repaired(group, information, poses)
    diagonals = information.diagonal(dim1=1, dim2=2)
    means = diagonals.sum(1) / (diagonals > 0).sum(1).clamp(min=1)
    weights = means[:, None].repeat(1, cost_of(group).weight_count)
    weights[poses] = _pose_weights(group, information[poses])
    weights = weights.clamp(min=torch.finfo(weights.dtype).tiny ** 0.25)
    warning = (
        f"{count} information matrices are indefinite. Their terms between rotation and "
        "translation were dropped, and then any negative eigenvalue."
    )
    return replace(factors, weights=weights, information=information), (warning,) * (count > 0)


def rescaled(information: Tensor | None, log_variances: Tensor) -> Tensor:
    """[m, dof, dof] with the same correlations, and each variance times exp of [m, dof]."""
    assert information is not None
    scales = (-log_variances / 2).exp()
    return information * (scales[:, None] * scales[..., None])


def inverted(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses of [m, k, k] symmetric matrices, and [m] which are positive definite."""
    roots, failed = torch.linalg.cholesky_ex((matrices + matrices.mT).div_(2.0))
    # The rest is NumPy's, whose calls cost less.
    definite = failed.numpy() == 0
    if not definite.all():
        roots.numpy()[~definite] = np.eye(matrices.shape[-1])
    inverses = torch.cholesky_inverse(roots)
    return inverses, torch.from_numpy(definite & np.isfinite(inverses.numpy()).all((1, 2)))


def covariances_of(information: Tensor, unmeasured: float = 0.0) -> Tensor:
    """[m, k, k]. A direction with no information gets `unmeasured` times the largest variance."""
    found, definite = inverted(information)
    scaled = np.einsum("mii,mii->m", information.numpy(), found.numpy())
    if (singular := ~(definite.numpy() & (scaled < 1 / _UNOBSERVED))).any():
        values, vectors = np.linalg.eigh(information.numpy()[singular])
        measured = values > _UNOBSERVED**1.5 * values[:, -1:]
        variances = np.divide(1, values, out=np.zeros_like(values), where=measured)
        largest = variances.max(1, keepdims=True)
        variances = np.where(measured, variances, unmeasured * np.where(largest > 0, largest, 1))
        found.numpy()[singular] = vectors * variances[:, None] @ vectors.mT
    return found


def isotropic(group: Group, weights: Tensor) -> Tensor:
    """[m, dof, dof] the diagonal matrices that [m, w] weights stand for."""
    if cost_of(group).weight_count == 1:
        return torch.diag_embed(weights.expand(-1, group.dof))
    rotation, translation = (weights / cost_of(group).weights_from_sigmas(1.0, 1.0)).split(1, 1)
    return torch.diag_embed(torch.where(turning_axes(group), rotation, translation))


def stiffness(group: Group, information: Tensor, beside: Tensor | None = None) -> Tensor:
    """[m] how much stiffer each pose factor is in its stiffest direction than in a typical one.

    Rotation and translation are each measured in their own mean deviation, so units do not matter,
    and an isotropic matrix gives 1. With the information of other factors `beside`, typical is the
    median of those.
    """
    turning, typical = turning_axes(group), information if beside is None else beside
    diagonals = typical.diagonal(dim1=1, dim2=2)
    floors = torch.diag_embed(_UNOBSERVED * diagonals.where(diagonals > 0, diagonals.amax(1, True)))
    variances = torch.linalg.inv_ex(typical + floors).inverse.diagonal(dim1=1, dim2=2)
    turn, shift = (variances[:, axes].mean(1, keepdim=True) for axes in (turning, ~turning))
    deviations = turn.where(turning, shift).sqrt().nan_to_num(0.0, 0.0)
    deviations = deviations if beside is None else deviations.median(0, keepdim=True).values
    scaled = information * deviations[:, None] * deviations[:, :, None]
    stiffest: Tensor = torch.linalg.eigvalsh(scaled)[:, -1]
    return stiffest


def _repaired(group: Group, information: Tensor, poses: Tensor) -> tuple[Tensor, int]:
    doubtful = (torch.linalg.cholesky_ex(information).info != 0).nonzero()[:, 0]
    # Scaling to a unit diagonal makes the repair the same in any units.
    scales = information[doubtful].diagonal(dim1=1, dim2=2).abs().sqrt()
    units = scales[:, :, None] * scales[:, None]
    scaled = information[doubtful] / units.where(units > 0, 1.0)
    least = torch.linalg.eigvalsh(scaled)[:, 0]
    turning, indefinite = turning_axes(group), least < -_ROUNDING
    scaled[(indefinite & poses[doubtful])[:, None, None] & (turning[:, None] != turning)] = 0
    negative = least < -1e-14
    values, vectors = torch.linalg.eigh(scaled[negative])
    mended = vectors * values.clamp(min=0)[:, None] @ vectors.mT * units[negative]
    return information.index_copy(0, doubtful[negative], mended), int(indefinite.sum())


def _pose_weights(group: Group, information: Tensor) -> Tensor:
    """From the mean variances of the two diagonal blocks, as for the chordal cost."""
    turning = turning_axes(group)
    whole = torch.ones_like(turning)
    blocks = (turning, ~turning) if cost_of(group).weight_count > 1 else (whole, whole)
    floors = _UNOBSERVED * information.diagonal(dim1=1, dim2=2).amax(1, keepdim=True) + 1e-200
    variances = [
        (1 / torch.linalg.eigvalsh(information[:, axes][:, :, axes]).maximum(floors)).mean(1)
        for axes in blocks
    ]
    return cost_of(group).weights_from_sigmas(*(variance.sqrt() for variance in variances))
