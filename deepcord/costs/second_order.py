"""The cost's exact gradient and Hessian, of which Gauss-Newton keeps only J^T J."""

from dataclasses import replace

import torch
from torch import Tensor

from deepcord.costs import full
from deepcord.costs.assembly import EdgeTerms
from deepcord.costs.evaluate import cost_of, edge_costs
from deepcord.costs.factors import Factors

# Central differences over this twist are right to about 1e-10.
_STEP = 1e-5


@torch.enable_grad()
def newton_terms(poses: Tensor, factors: Factors) -> EdgeTerms:
    """As in `Linearization`, at constant poses. Only the gradient is differentiable, in `factors`.

    An edge's cost depends on T = X_u^-1 X_v alone, so it need only be expanded along T exp(d).
    Steps of the two ends give d = a + b + [a, b] / 2, where b = d_v and a = -Ad(T^-1) d_u.
    """
    group, count = factors.group, len(factors)
    relatives = group.between(*factors.ends(poses))
    twists = relatives.new_zeros(count, group.dof, requires_grad=True)
    moved = relatives + relatives @ group.hat(twists)
    apart = replace(factors, edges=torch.arange(2 * count).view(2, count).T)
    costs = edge_costs(torch.cat([group.identity(count), moved]), apart)
    (slopes,) = torch.autograd.grad(costs.sum() / 2, twists, create_graph=True)
    curvatures, carry = _curvatures(relatives, apart), -group.adjoint(group.inverse(relatives))
    brackets = group.ad(torch.eye(group.dof, dtype=poses.dtype))
    crossed = curvatures + torch.einsum("mk,ikj->mij", slopes.detach(), brackets) / 2
    return EdgeTerms(
        costs=costs.detach(),
        gradient_u=(slopes[:, None] @ carry)[:, 0],
        gradient_v=slopes,
        block_uu=carry.mT @ curvatures @ carry,
        block_vv=curvatures,
        block_uv=carry.mT @ crossed,
    )


@torch.no_grad()
def _curvatures(relatives: Tensor, apart: Factors) -> Tensor:
    """[m, dof, dof] J^T I J, and the change of J times the force I r.

    That change comes from differences of the analytic J, at a fifth of autograd's time.
    """
    group, information = apart.group, apart.information
    if information is not None:
        information = information.detach()
        apart = replace(apart, measurements=apart.measurements.detach(), information=information)

    def linearized(twist: Tensor) -> tuple[Tensor, Tensor]:
        poses = torch.cat([group.identity(len(apart)), relatives @ group.exp(twist)])
        if information is not None:
            return full.compiled_slopes(poses.numpy(), apart)
        return cost_of(group).residuals(poses, apart), cost_of(group).jacobians(poses, apart)[1]

    errors, slopes = linearized(relatives.new_zeros(group.dof))
    weighted = slopes if information is None else information @ slopes
    forces = errors[:, None] if information is None else errors[:, None] @ information
    steps = _STEP * torch.eye(group.dof, dtype=relatives.dtype)
    changes = torch.cat([forces @ (linearized(x)[1] - linearized(-x)[1]) for x in steps], 1)
    return slopes.mT @ weighted + (changes + changes.mT) / (4 * _STEP)
