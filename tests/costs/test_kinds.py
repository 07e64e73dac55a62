"""Every kind of factor in every group that it fits: Jacobians, and kernels against torch."""

import numpy as np
import pytest
import torch

from deepcord.costs import Factors, cost_of, edge_costs, full, linearize
from deepcord.costs.assembly import assemble
from deepcord.costs.information import with_information
from deepcord.costs.kinds import BEARING, KINDS, POSE, RANGE
from deepcord.groups import GROUPS, SE2, SE3
from deepcord.linalg import BlockPattern

CASES = [
    pytest.param(group, kind, id=f"{group}-{kind.name}")
    for group in GROUPS.values()
    for kind in KINDS
    if kind.fits(group)
]
NODES, EDGES = 8, 30


def sample(group, kind, seed=0):
    """Poses, and factors whose errors are large, small and tiny in turn."""
    random = np.random.default_rng(seed)

    def normal(*shape):
        return torch.from_numpy(random.standard_normal(shape))

    poses = group.exp(0.4 * normal(NODES, group.dof))
    edges = torch.from_numpy(np.array([random.permutation(NODES)[:2] for _ in range(EDGES)]))
    sizes = torch.tensor([0.3, 1e-2, 1e-9], dtype=torch.float64).repeat(EDGES // 3)[:, None]
    relatives = group.between(poses[edges[:, 0]], poses[edges[:, 1]])
    seen = group.retract(relatives, sizes * normal(EDGES, group.dof))
    roots = normal(EDGES, group.dof, group.dof)
    roots[:, kind.rows(group) :] = 0
    weights = torch.ones(EDGES, cost_of(group).weight_count, dtype=torch.float64)
    kinds = torch.full((EDGES,), KINDS.index(kind))
    measured = kind.exact(group, seen, group.exp(normal(EDGES, group.dof)))
    return poses, Factors(group, edges, measured, weights, roots @ roots.mT, kinds)


@pytest.mark.parametrize(("group", "kind"), CASES)
def test_jacobians_are_the_slopes_of_the_residuals(group, kind):
    poses, factors = sample(group, kind)
    twists = torch.from_numpy(np.random.default_rng(1).standard_normal((NODES, group.dof)))
    ahead, behind = (
        full.residuals(group.retract(poses, h * twists), factors) for h in (1e-6, -1e-6)
    )
    steps = (twists[ends, :, None] for ends in factors.edges.T)
    predicted = sum(map(torch.matmul, full.jacobians(poses, factors), steps))[..., 0]
    torch.testing.assert_close(predicted, (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("group", "kind"), CASES)
def test_kernels_equal_torch(group, kind):
    poses, factors = sample(group, kind)
    factors = Factors.joined([factors, sample(group, POSE, seed=1)[1]])
    pattern = BlockPattern.from_pairs(NODES - 1, factors.edges - 1)
    defined = assemble(full.edge_terms(poses, factors, factors.information), pattern)
    torch.testing.assert_close(tuple(linearize(poses, factors, pattern)), tuple(defined))
    torch.testing.assert_close(edge_costs(poses, factors), defined.costs)
    torch.testing.assert_close(edge_costs(poses.requires_grad_(), factors), defined.costs)


@pytest.mark.parametrize(("group", "kind"), CASES)
def test_measurements_can_be_met_and_written(group, kind):
    poses, factors = sample(group, kind)
    relatives, met = group.between(*factors.ends(poses)), factors.met_by(poses)
    assert kind.residuals(group, relatives, met).abs().max() < 1e-10
    again = kind.elements(group, kind.values(group, factors.measurements))
    residuals = (kind.residuals(group, relatives, each) for each in (again, factors.measurements))
    torch.testing.assert_close(*residuals)


@pytest.mark.parametrize("group", [SE2, SE3])
@pytest.mark.parametrize("kind", [RANGE, BEARING])
@pytest.mark.parametrize("x", [0.0, -2.0], ids=["coincident", "behind"])
def test_a_target_with_no_direction_has_finite_terms(group, kind, x):
    poses, measured = group.identity(2), group.identity(1)
    poses[1, 0, -1], measured[0, 0, -1] = x, 1.0
    information, ends = torch.eye(group.dof).double()[None], torch.tensor([[0, 1]])
    kinds = torch.tensor([KINDS.index(kind)])
    factors = Factors(group, ends, measured, torch.ones(1, 2).double(), information, kinds)
    pattern = BlockPattern.from_pairs(2, ends)
    defined = assemble(full.edge_terms(poses, factors, information), pattern)
    torch.testing.assert_close(tuple(linearize(poses, factors, pattern)), tuple(defined))
    assert float(defined.costs) == pytest.approx(1 + np.pi**2 * (kind is BEARING and x < 0))


def test_an_indefinite_matrix_is_repaired_and_a_singular_one_is_kept():
    _, factors = sample(SE2, POSE)
    matrices = torch.tensor(
        [
            [[4, 0, 9], [0, 4, 0], [9, 0, 1]],
            [[1, 3, 0], [3, 1, 0], [0, 0, 1]],
            [[1, 1, 0], [1, 1, 0], [0, 0, 0]],
        ]
    ).double()
    repaired, (warning,) = with_information(factors.select(slice(3)), matrices)
    assert warning.startswith("2 information matrices are indefinite")
    expected = [[[4, 0, 0], [0, 4, 0], [0, 0, 1]], [[2, 2, 0], [2, 2, 0], [0, 0, 1]], matrices[2]]
    np.testing.assert_allclose(repaired.information, np.array(expected), atol=1e-12)
    assert repaired.rigid.tolist() == [True, False, False] and (repaired.weights > 0).all()
