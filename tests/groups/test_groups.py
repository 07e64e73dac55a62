"""One set of properties, checked for every group and batch shape."""

import copy
import math
import pickle

import gtsam
import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.spatial.transform import Rotation
from torch.autograd import gradcheck, gradgradcheck

from deepcord.errors import InputError
from deepcord.groups import GROUPS, SE2, SE3, SL4, NoLogarithmError, Sim3, group_named

GTSAM = {SE2: gtsam.Pose2, SE3: gtsam.Pose3, Sim3: gtsam.Similarity3, SL4: gtsam.SL4}
UTM = torch.tensor([6.5e5, 5.3e6, 400.0], dtype=torch.float64)


@pytest.fixture(params=GROUPS.values(), ids=GROUPS)
def group(request):
    torch.manual_seed(0)
    return request.param


@pytest.fixture(params=[(), (0,), (1,), (60,), (3, 4)], ids=str)
def batch(request):
    return request.param


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def close(actual, expected, tolerance=1e-10):
    if isinstance(expected, np.ndarray):
        expected = torch.tensor(expected)
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)


def turns(group, angles):
    axes = randn(len(angles), 3)
    if group is SE2:
        axes[:, :2] = 0
    return group.twist(angles[:, None] * axes / axes.norm(dim=1, keepdim=True), randn(*axes.shape))


def twists(group, *batch):
    """A third near zero, and a sixth near a half turn."""
    count = math.prod(batch)
    samples = 0.4 * randn(count, group.dof)
    samples[1::3] *= 10 ** (-10 * torch.rand(len(samples[1::3]), 1))
    samples[2::6] = turns(group, math.pi - 10 ** (-1 - 2 * torch.rand(len(samples[2::6])).double()))
    return samples.reshape(*batch, group.dof)


def elements(group, *batch):
    return group.exp(twists(group, *batch))


def apply(matrix, vector):
    return (matrix @ vector[..., None])[..., 0]


def test_inverse_and_between(group, batch):
    a, b = elements(group, *batch), elements(group, *batch)
    close(a @ group.inverse(a), group.identity(*batch))
    close(a @ group.between(a, b), b)
    close(group.normalize(a @ b).abs(), (a @ b).abs())


def test_exp_is_the_matrix_exponential_and_log_undoes_it(group, batch):
    v = twists(group, *batch)
    close(group.vee(group.hat(v)), v)
    close(group.exp(v), torch.matrix_exp(group.hat(v)))
    close(group.log(group.exp(v)), v, 1e-8)


def test_adjoints(group, batch):
    x, v, w = elements(group, *batch), twists(group, *batch), twists(group, *batch)
    a, b = group.hat(v), group.hat(w)
    close(group.hat(apply(group.adjoint(x), v)), x @ a @ group.inverse(x))
    close(group.hat(apply(group.ad(v), w)), a @ b - b @ a)


def test_pack_round_trip(group, batch):
    x = elements(group, *batch)
    assert group.pack(x).shape == (*batch, group.packed_size)
    close(group.unpack(group.pack(x)), x, 1e-13)


def test_action_composes(group, batch):
    a, b = group.exp(0.1 * randn(2, *batch, group.dof))
    points = randn(*batch, group.space_dim)
    close(group.act(a @ b, points), group.act(a, group.act(b, points)))
    close(group.positions(a), group.act(a, 0 * points))


def test_compiled_equals_torch(group, batch):
    x, y, v = elements(group, *batch), elements(group, *batch), twists(group, *batch)
    for element in (x, elements(group)):
        tracked = element.clone().requires_grad_()
        close(group.retract(element, v), group.retract(tracked, v), 1e-12)
        close(group.transport(element, y), group.transport(tracked, y))


def test_batched_equals_one_at_a_time(group):
    v = twists(group, 9)
    close(group.exp(v), torch.stack([group.exp(one) for one in v]))
    for method in (group.log, group.adjoint, group.normalize, group.pack, group.to_rigid):
        close(method(group.exp(v)), torch.stack([method(one) for one in group.exp(v)]), 1e-8)


def test_conventions_match_gtsam(group):
    for v in 0.4 * randn(10, group.dof):
        theirs, ours = GTSAM[group].Expmap(v.numpy()), group.exp(v)
        matrix = theirs.matrix()
        close(ours, matrix / matrix[3, 3] if group is Sim3 else matrix, 1e-8)
        close(group.adjoint(ours), theirs.AdjointMap(), 1e-8)


def test_log_matches_scipy(group):
    for x in group.exp(0.7 * randn(10, group.dof)):
        close(group.hat(group.log(x)), scipy.linalg.logm(x.numpy()), 1e-9)


def test_quaternions_are_xyzw():
    x = elements(SE3, 30)
    close(SE3.pack(x)[:, 3:], Rotation.from_matrix(x[:, :3, :3].numpy()).as_quat(canonical=True))


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
def test_log_near_a_half_turn(group, gap):
    v = turns(group, torch.full((20,), math.pi - gap, dtype=torch.float64))
    # Among all homographies, the logarithm's condition number grows as 1 / gap.
    close(group.log(group.exp(v)), v, 1e-13 / gap if group is SL4 else 1e-12)


@pytest.mark.parametrize("rigid", [SE2, SE3, Sim3], ids=str)
def test_log_at_an_exact_half_turn(rigid):
    x = rigid.identity()
    x[0, 0], x[1, 1], x[0, -1] = -1, -1, 2
    close(rigid.exp(rigid.log(x)), x)


def test_gradients_including_at_the_identity(group):
    v = torch.cat([twists(group, 3), 0 * randn(1, group.dof)]).requires_grad_()
    x = group.exp(v).detach().requires_grad_()
    assert gradcheck(group.exp, v, fast_mode=True)
    assert gradcheck(lambda v: group.log(group.exp(v)), v, fast_mode=True)
    assert gradgradcheck(group.log, x[::3].detach().requires_grad_(), fast_mode=True)
    for method in (group.adjoint, group.inverse, group.normalize, group.pack):
        assert gradcheck(method, x, fast_mode=True)
    assert torch.autograd.grad(group.distortion(v).sum(), v)[0].isfinite().all()


def test_inverse_right_jacobian_matches_its_series(group):
    v = twists(group, 30)
    n = group.dof
    stacked = torch.zeros(30, 2 * n, 2 * n, dtype=torch.float64)
    stacked[:, :n, :n], stacked[:, :n, n:] = -group.ad(v), torch.eye(n)
    jacobian = torch.matrix_exp(stacked)[:, :n, n:]
    close(group.inverse_right_jacobian(v), torch.linalg.inv(jacobian), 1e-6)


def test_retraction_stays_on_the_group(group):
    x = elements(group, 4)
    for step in 0.005 * randn(5000, 4, group.dof):
        x = group.retract(x, step)
    close(group.normalize(x).abs(), x.abs(), 1e-11)


def test_utm_coordinates(group):
    shift = group.exp(group.twist(0 * UTM, UTM))
    a, b = group.exp(0.2 * randn(2, 20, group.dof))
    close(group.between(shift @ a, shift @ b), group.between(a, b), 1e-7)
    close(group.transport(shift @ a, shift @ b), group.transport(a, b), 1e-7)
    far = shift @ group.exp(turns(group, torch.rand(20).double()))
    close(group.exp(group.log(far))[:, :-1, :-1], far[:, :-1, :-1])
    close(group.positions(group.exp(group.log(far))), group.positions(far), 1e-9)


def test_a_far_rigid_motion_stays_exactly_affine(group):
    twists = group.twist(randn(64, 3), UTM * randn(64, 3))
    assert not group.hat(twists)[:, -1, :-1].any()
    assert not group.retract(group.identity(64), twists)[:, -1, :-1].any()


def test_rigid_motions(group):
    rotation, translation = randn(2, 10, 3)
    if group is SE2:
        rotation[:, :2], translation[:, 2] = 0, 0
    rigid = SE3.exp(SE3.twist(rotation, translation))
    close(group.exp(group.twist(rotation, translation)), group.from_rigid(rigid))
    close(group.to_rigid(group.from_rigid(rigid)), rigid)
    nearest = group.to_rigid(elements(group, 10))
    close(SE3.normalize(nearest), nearest)


def test_distortion_ignores_only_translation(group):
    v, slide = twists(group, 9), group.twist(0 * randn(9, 3), randn(9, 3))
    close(group.distortion(v + slide), group.distortion(v))
    assert (group.distortion(torch.eye(group.dof)) > 0).sum() >= group.dof - group.space_dim


def test_normalize_removes_noise(group):
    x = group.exp(0.3 * randn(10, group.dof))
    cleaned = group.normalize(x + 1e-4 * randn(*x.shape))
    close(cleaned, x, 2e-3)
    close(group.exp(group.log(cleaned)), cleaned)


def test_homographies_lose_their_scale_and_sign():
    torch.manual_seed(0)
    x = SL4.exp(0.3 * randn(20, 15))
    close(SL4.normalize(-3 * x), x)
    close(SL4.error_twist(-x), SL4.log(x))


@pytest.mark.parametrize("diagonal", [(-1, -1, 1, 1), (-2, -0.5, 1, 1), (0, 1, 1, 1), [np.nan] * 4])
def test_a_missing_logarithm_is_reported(diagonal):
    x = SL4.identity(3)
    x[1] = torch.diag(torch.tensor(diagonal))
    assert SL4.log_or_nan(x).isnan().any(1).tolist() == [False, True, False]
    with pytest.raises(NoLogarithmError, match="batch index 1"):
        SL4.log(x)


@pytest.mark.parametrize("scaled", [Sim3, SL4], ids=str)
def test_reflections_are_refused(scaled):
    x = scaled.identity(2)
    x[1, 0, 0] = -1
    with pytest.raises(InputError, match="index 1 has determinant -1"):
        scaled.normalize(x)


def test_wrong_shapes_never_reach_a_kernel(group):
    with pytest.raises(InputError, match="shapes"):
        group.retract(group.identity(2), randn(2, group.dof - 1))


def test_retraction_never_reads_a_value_on_the_host(group):
    moved = group.retract(group.identity(2).to("meta"), randn(2, group.dof).to("meta"))
    assert moved.is_meta


def test_groups_are_singletons(group):
    assert pickle.loads(pickle.dumps(group)) is group
    assert copy.deepcopy(group) is group
    assert group_named(f"{group.name[:-1].lower()}({group.name[-1]})") is group


def test_unknown_name():
    with pytest.raises(InputError, match="SE2, SE3, Sim3, SL4"):
        group_named("SO3")
