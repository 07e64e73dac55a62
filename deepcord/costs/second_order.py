"""The cost's exact gradient and Hessian, of which Gauss-Newton keeps only J^T J."""

from dataclasses import replace

import torch
from torch import Tensor

from deepcord.costs.assembly import EdgeTerms
from deepcord.costs.evaluate import edge_costs
from deepcord.costs.factors import Factors


@torch.enable_grad()
def newton_terms(poses: Tensor, factors: Factors) -> EdgeTerms:
    """As in `Linearization`, at constant poses. Only the gradient is differentiable, in `factors`.

    An edge's cost depends on T = X_u^-1 X_v alone, so autograd need only expand it along T exp(d).
    Steps of the two ends give d = a + b + [a, b] / 2, where b = d_v and a = -Ad(T^-1) d_u.
    """
    group, count = factors.group, len(factors)
    relatives = group.between(*factors.ends(poses))
    twists = relatives.new_zeros(count, group.dof, requires_grad=True)
    steps = group.hat(twists)
    moved = relatives + relatives @ (steps + steps @ steps / 2)
    apart = replace(factors, edges=torch.arange(2 * count).view(2, count).T)
    costs = edge_costs(torch.cat([group.identity(count), moved]), apart)
    (slopes,) = torch.autograd.grad(costs.sum() / 2, twists, create_graph=True)
    rows = [torch.autograd.grad(each.sum(), twists, retain_graph=True)[0] for each in slopes.T]
    curvatures, carry = torch.stack(rows, 1), -group.adjoint(group.inverse(relatives))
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
