"""The full model: the sum of r^T I r, over factors of any kind."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from deepcord.compiled import static_size
from deepcord.costs.assembly import EdgeTerms
from deepcord.costs.factors import Factors, OneKind
from deepcord.costs.kernels import normal_equations
from deepcord.costs.kinds.base import turning_axes
from deepcord.costs.kinds.custom import Custom
from deepcord.groups import Group
from deepcord.groups.affine import AffineGroup
from deepcord.groups.kernels import Array, Indices
from deepcord.threads import in_parallel, slices_of

# Sim(3) has its scale after these.
_RIGID_AXES = 6
_EDGES_A_JOB = 1500


def residuals(poses: Tensor, factors: Factors) -> Tensor:
    """[m, dof] not whitened, and padded with zeros."""
    group, out = factors.group, poses.new_zeros(len(factors), factors.group.dof)
    relatives = group.between(*factors.ends(poses))
    for part in factors.by_kind:
        errors = part.kind.residuals(group, relatives[part.chosen], part.measurements)
        out = out.index_copy(0, part.chosen, pad(errors, (0, group.dof - errors.shape[1])))
    return out


def jacobians(poses: Tensor, factors: Factors) -> tuple[Tensor, Tensor]:
    """[m, dof, dof] the derivatives of `residuals` along X_u exp(d) and X_v exp(d)."""
    group, dof = factors.group, factors.group.dof
    relatives = group.between(*factors.ends(poses))
    along_u = along_v = poses.new_zeros(len(factors), dof, dof)
    for part in factors.by_kind:
        slopes = part.kind.slopes(group, relatives[part.chosen], part.measurements)
        slopes = pad(slopes, (0, 0, 0, dof - slopes.shape[1]))
        adjoints = _adjoints(group, part, relatives[part.chosen])
        along_u = along_u.index_copy(0, part.chosen, -slopes @ adjoints)
        along_v = along_v.index_copy(0, part.chosen, slopes)
    return along_u, along_v


def costs(poses: Tensor, factors: Factors, information: Tensor) -> Tensor:
    errors = residuals(poses, factors)
    return (errors[:, None] @ information @ errors[..., None]).flatten().clamp(min=0)


def edge_terms(poses: Tensor, factors: Factors, information: Tensor) -> EdgeTerms:
    return terms_of(residuals(poses, factors), *jacobians(poses, factors), information)


def terms_of(errors: Tensor, along_u: Tensor, along_v: Tensor, information: Tensor) -> EdgeTerms:
    """From `residuals` and `jacobians`."""
    errors = errors[..., None]
    weighted_u, weighted_v = along_u.mT @ information, along_v.mT @ information
    return EdgeTerms(
        costs=(errors.mT @ information @ errors).flatten().clamp(min=0),
        gradient_u=(weighted_u @ errors)[..., 0],
        gradient_v=(weighted_v @ errors)[..., 0],
        block_uu=weighted_u @ along_u,
        block_vv=weighted_v @ along_v,
        block_uv=weighted_u @ along_v,
    )


def compiled_costs(poses: Array, factors: Factors, out: Array) -> None:
    dof = static_size(factors.group.dof)
    for part in factors.by_kind:
        _, errors, _ = _evaluated(factors.group, poses, part, with_slopes=False)
        normal_equations.costs(dof, part.chosen.numpy(), part.information.numpy(), errors, out)


def compiled_slopes(poses: Array, factors: Factors) -> tuple[Tensor, Tensor]:
    """`residuals`, and the second of the `jacobians`."""
    count, dof = len(factors), factors.group.dof
    errors, slopes = np.empty((count, dof)), np.empty((count, dof, dof))
    for part in factors.by_kind:
        rows = part.chosen.numpy()
        _, errors[rows], slopes[rows] = _evaluated(factors.group, poses, part, with_slopes=True)
    return torch.from_numpy(errors), torch.from_numpy(slopes)


def compiled_linearize(
    poses: Array, factors: Factors, rows: Indices, slots: Indices, *out: Array
) -> None:
    """Linearise by kernel into `out`: the costs, and a gradient and blocks that start at zero."""
    group, dof = factors.group, static_size(factors.group.dof)
    for part in factors.by_kind:
        relatives, errors, slopes = _evaluated(group, poses, part, with_slopes=True)
        adjoints = _adjoints(group, part, torch.from_numpy(relatives)).numpy()
        terms = part.chosen.numpy(), part.information.numpy(), errors, slopes, adjoints
        normal_equations.accumulate(dof, *terms, rows, slots, *out)


def _adjoints(group: Group, part: OneKind, relatives: Tensor) -> Tensor:
    """[m, dof, dof] the A for which J_u = -J_v A."""
    adjoints = group.transport(relatives, group.identity().to(relatives))
    if part.kind.has_heading:
        return adjoints
    turns = turning_axes(group) & (torch.arange(group.dof) < _RIGID_AXES)
    return adjoints.masked_fill(turns.to(adjoints.device), 0.0)


def _evaluated(
    group: Group, poses: Array, part: OneKind, with_slopes: bool
) -> tuple[Array, Array, Array]:
    """The relative poses, residuals and slopes of one kind's factors."""
    edges, dof = part.edges.numpy(), group.dof
    relatives, measurements = np.empty((len(edges), *poses.shape[1:])), part.measurements.numpy()
    errors, slopes = np.zeros((len(edges), dof)), np.zeros((len(edges) * with_slopes, dof, dof))

    def fill(rows: slice) -> None:
        if isinstance(group, AffineGroup):
            space = static_size(group.space_dim)
            normal_equations.relatives(space, poses, edges[rows], relatives[rows])
        else:
            relatives[rows] = group.between(*torch.from_numpy(poses[edges[rows].T])).numpy()
        part.kind.fill(group, relatives[rows], measurements[rows], errors[rows], slopes[rows])

    # A user's own residual need not be safe to call from two threads.
    least = len(edges) if isinstance(part.kind, Custom) else _EDGES_A_JOB
    in_parallel(fill, slices_of(len(edges), least))
    return relatives, errors, slopes
