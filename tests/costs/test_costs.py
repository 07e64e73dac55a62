"""Costs against their formulas, Jacobians against autograd, and kernels against torch."""

from dataclasses import replace
from types import SimpleNamespace

import gtsam
import pytest
import scipy.linalg
import torch
from torch.autograd import gradcheck

from deepcord.costs import Factors, cost_of, edge_costs, linearize
from deepcord.errors import InputError
from deepcord.groups import GROUPS, SE2, SE3, SL4, Sim3

# Both directions, a repeated pair, and edges with one or both ends held (poses 3 and 4).
EDGES = torch.tensor([[0, 1], [1, 0], [0, 1], [2, 1], [0, 2], [3, 0], [2, 4], [3, 4], [1, 2]])
ROWS = torch.tensor([2, 0, 1, -1, -1])
LAYOUT = SimpleNamespace(
    size=3, block_count=6, rows=ROWS[EDGES], slots=torch.tensor([4, 4, 4, 3, 5, -1, -1, -1, 3])
)
BLOCKS = [(0, 0), (1, 1), (2, 2), (1, 0), (2, 0), (2, 1)]


@pytest.fixture(params=GROUPS.values(), ids=GROUPS)
def group(request):
    return request.param


@pytest.fixture(params=["compiled", "torch"])
def path(request):
    return lambda poses: poses.clone().requires_grad_(request.param == "torch")


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def close(actual, expected, tolerance=1e-9):
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)


def problem(group, seed=0):
    """A third of the errors are near zero, and one is near a half turn."""
    torch.manual_seed(seed)
    poses = group.exp(0.4 * randn(5, group.dof))
    errors = (
        randn(9, group.dof) * torch.tensor([0.4, 1e-6, 0.03, 0, 0.5, 1e-3, 0.1, 0.2, 0])[:, None]
    )
    axis = torch.tensor([0.0, 0, 1]) if group is SE2 else randn(3)
    errors[8] = group.twist(3.1 * axis.double() / axis.norm(), randn(3))
    measurements = group.between(*poses[EDGES.T]) @ group.exp(-errors)
    weights = 0.5 + torch.rand(9, cost_of(group).weight_count, dtype=torch.float64)
    return poses, Factors(group, EDGES, measurements, weights)


def dense_jacobian(poses, factors):
    """d residuals / d twists, [m, r, n, dof], by autograd."""
    group = factors.group
    return torch.autograd.functional.jacobian(
        lambda twists: cost_of(group).residuals(group.retract(poses, twists), factors),
        torch.zeros(len(poses), group.dof, dtype=torch.float64),
    )


@pytest.mark.parametrize("rigid", [SE2, SE3], ids=str)
def test_chordal_formula(rigid, path):
    poses, factors = problem(rigid)
    squares = (poses[EDGES[:, 0]] @ factors.measurements - poses[EDGES[:, 1]]).square().sum(1)
    kappa, tau = factors.weights.T
    close(edge_costs(path(poses), factors), kappa * squares[:, :-1].sum(1) + tau * squares[:, -1])


def test_sl4_cost_matches_scipy(path):
    poses, factors = problem(SL4)
    errors = torch.linalg.inv(poses[EDGES[:, 0]] @ factors.measurements) @ poses[EDGES[:, 1]]
    squares = torch.tensor([(scipy.linalg.logm(error.numpy()) ** 2).sum() for error in errors])
    close(edge_costs(path(poses), factors), factors.weights[:, 0] * squares)


def test_sim3_cost_is_twice_gtsams(path):
    def similarity(matrix):
        scale = torch.linalg.det(matrix) ** (1 / 3)
        top = (matrix[:3] / scale).numpy()
        return gtsam.Similarity3(gtsam.Rot3(top[:, :3]), top[:, 3], scale.item())

    poses, factors = problem(Sim3)
    values = gtsam.Values()
    for key, pose in enumerate(poses):
        values.insert(key, similarity(pose))
    costs = edge_costs(path(poses), factors)
    for e, (u, v) in enumerate(EDGES.tolist()):
        noise = gtsam.noiseModel.Isotropic.Precision(7, factors.weights[e].item())
        factor = gtsam.BetweenFactorSimilarity3(u, v, similarity(factors.measurements[e]), noise)
        assert costs[e].item() == pytest.approx(2 * factor.error(values), abs=1e-8)


def test_jacobians_match_autograd_and_differences(group):
    poses, factors = problem(group)
    cost, every = cost_of(group), torch.arange(9)
    along_u, along_v = cost.jacobians(poses, factors)
    dense = dense_jacobian(poses, factors)
    close(along_u, dense[every, :, EDGES[:, 0]], 1e-7)
    close(along_v, dense[every, :, EDGES[:, 1]], 1e-7)
    # SL(4)'s backward pass shares a formula with its Jacobians, so check without autograd too.
    step = randn(5, group.dof)
    ahead, behind = (cost.residuals(group.retract(poses, h * step), factors) for h in (1e-7, -1e-7))
    close((ahead - behind) / 2e-7, (dense * step).sum((2, 3)), 1e-5)


def test_linearization_is_the_normal_equations(group, path):
    poses, factors = problem(group)
    cost = cost_of(group)
    residuals = cost.residuals(poses, factors)
    assert residuals.shape == (9, cost.residual_size)
    jacobian = torch.zeros(4, 9, cost.residual_size, group.dof, dtype=torch.float64)
    for rows, block in zip(LAYOUT.rows.T, cost.jacobians(poses, factors), strict=True):
        jacobian[rows, torch.arange(9)] = block
    columns = jacobian[:3].flatten(1, 2)
    costs, gradient, blocks = linearize(path(poses), factors, LAYOUT)
    close(costs, residuals.square().sum(1))
    close(gradient, columns.mT @ residuals.flatten())
    close(blocks, torch.stack([columns[i].T @ columns[j] for i, j in BLOCKS]))


@pytest.mark.parametrize("seed", range(1, 6))
def test_compiled_equals_torch(group, seed):
    poses, factors = problem(group, seed)
    tracked = poses.clone().requires_grad_()
    close(edge_costs(poses, factors), edge_costs(tracked, factors))
    close(linearize(poses, factors, LAYOUT), linearize(tracked, factors, LAYOUT), 1e-7)


def test_batched_equals_one_at_a_time(group, path):
    poses, factors = problem(group)
    singles = [edge_costs(path(poses), factors.select(torch.tensor([e]))) for e in range(9)]
    close(edge_costs(path(poses), factors), torch.cat(singles))


def test_gradcheck_through_linearization(group):
    poses, factors = problem(group)

    def run(twists, weights):
        return linearize(group.retract(poses, twists), replace(factors, weights=weights), LAYOUT)

    inputs = (0 * randn(5, group.dof), factors.weights)
    assert gradcheck(run, [x.clone().requires_grad_() for x in inputs], eps=1e-7, fast_mode=True)


def test_utm_coordinates_change_nothing(group, path):
    poses, factors = problem(group)
    shift = group.identity()
    shift[:2, -1] = torch.tensor([6.5e5, 5.3e6])
    close(linearize(path(shift @ poses), factors, LAYOUT), linearize(poses, factors, LAYOUT), 1e-4)


def test_the_sign_of_a_homography_does_not_matter(path):
    poses, factors = problem(SL4)
    flipped = poses * torch.tensor([1, -1, 1, -1, 1])[:, None, None]
    close(linearize(path(flipped), factors, LAYOUT), linearize(poses, factors, LAYOUT))


@pytest.mark.parametrize("diagonal", [(-1, -1, 1, 1), (-2, -0.5, 1, 1), (0, 1, 1, 1)])
def test_no_logarithm_gives_nan(diagonal, path):
    poses = SL4.identity(5)
    poses[4] = torch.diag(torch.tensor(diagonal))
    factors = Factors(SL4, EDGES, SL4.identity(9), torch.ones(9, 1, dtype=torch.float64))
    for costs in (edge_costs(path(poses), factors), linearize(path(poses), factors, LAYOUT).costs):
        assert costs.isnan().equal((EDGES == 4).any(1))


def test_a_failed_pose_spoils_only_its_own_edges(group, path):
    poses, factors = problem(group)
    poses[0] = torch.nan
    assert linearize(path(poses), factors, LAYOUT).costs.isnan().equal((EDGES == 0).any(1))


def test_no_edges(group, path):
    poses, factors = problem(group)
    layout = SimpleNamespace(size=3, block_count=3, rows=LAYOUT.rows[:0], slots=LAYOUT.slots[:0])
    costs, gradient, blocks = linearize(path(poses), factors.select(slice(0)), layout)
    assert costs.shape == (0,)
    close(gradient, 0 * randn(3, group.dof))
    close(blocks, 0 * randn(3, group.dof, group.dof))


def test_bad_indices_never_reach_a_kernel():
    poses, factors = problem(SE2)
    with pytest.raises(InputError, match="missing pose"):
        edge_costs(poses[:4], factors)
    with pytest.raises(InputError, match="shapes"):
        edge_costs(poses, replace(factors, weights=factors.weights[:, :1]))
    with pytest.raises(InputError, match="layout"):
        linearize(poses, factors, SimpleNamespace(**{**vars(LAYOUT), "block_count": 5}))


def test_weights_from_sigmas(group):
    expected = {SE2: [100.0, 4.0], SE3: [50.0, 4.0]}.get(group, [2 / 0.26])
    weights = cost_of(group).weights_from_sigmas(0.1 + 0 * randn(2), 0.5)
    close(weights, torch.tensor([expected] * 2, dtype=torch.float64))
    with pytest.raises(InputError, match="standard deviation"):
        cost_of(group).weights_from_sigmas(0.0, 0.5)
