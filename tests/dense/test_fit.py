import numpy as np
import pytest
import torch

from deepcord.dense.fit import NoFitError, fit, moved
from deepcord.groups import SL4, Sim3

COUNT, NOISE = 3000, 0.003
EVEN = np.ones(COUNT)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def element(group, random, size=0.08):
    """A large similarity, and a small twist of the group."""
    twist = torch.from_numpy(random.normal(0, size, group.dof))
    return (
        Sim3.exp(torch.from_numpy(random.normal(0, [1.5] * 3 + [0.4] * 4))) @ group.exp(twist)
    ).numpy()


def noisy(random, *sides):
    return [each + random.normal(0, NOISE, each.shape) for each in sides]


def miss(found, true, points):
    return np.linalg.norm(
        moved(np.linalg.solve(true, found.transform), points) - points, axis=1
    ).max()


@pytest.mark.parametrize("group", [SL4, Sim3], ids=str)
@pytest.mark.parametrize("bad", [0, 0.4])
def test_bad_pixels_do_not_move_a_fit(random, group, bad):
    for _ in range(4):
        points, true = random.uniform(-1, 1, (COUNT, 3)), element(group, random)
        source, target = noisy(random, points, moved(true, points))
        # They all agree on another transform, as a moving object's do.
        target[random.random(COUNT) < bad] += 0.5
        assert miss(fit(group, source, target, EVEN), true, points) < 2 * NOISE


@pytest.mark.parametrize("group", [SL4, Sim3], ids=str)
def test_exact_points_give_the_exact_transform(random, group):
    points, true = random.uniform(-1, 1, (COUNT, 3)), element(group, random, 0.15)
    assert miss(fit(group, points, moved(true, points), EVEN), true, points) < 1e-7


def test_confidence_outvotes_a_majority(random):
    points, true = random.uniform(-1, 1, (COUNT, 3)), element(SL4, random)
    source, target = noisy(random, points, moved(true, points))
    target[wrong := random.random(COUNT) < 0.7] += 0.5
    assert miss(fit(SL4, source, target, EVEN), true, points) > 0.1
    assert miss(fit(SL4, source, target, np.where(wrong, 0.1, 1)), true, points) < 2 * NOISE


@pytest.mark.parametrize("noise", [0, 1, 3])
def test_a_flat_wall_leaves_four_directions_open(random, noise):
    box, true = random.uniform(-1, 1, (COUNT, 3)), element(Sim3, random)
    wall = box * [1, 1, 0]
    sides = (x + random.normal(0, noise * NOISE, x.shape) for x in (wall, moved(true, wall)))
    found = fit(SL4, *sides, EVEN)
    values, axes = np.linalg.eigh(found.information)
    assert values[3] < 1.5 and values[4] > 500
    # Those are the twists that leave the wall where it is. Along them, the fit stays a similarity.
    for twist in torch.from_numpy(0.1 * axes[:, :4].T.copy()):
        assert np.abs(moved(SL4.exp(twist).numpy(), wall) - wall).max() < 1e-3
    assert miss(found, true, box) < 0.01
    assert (
        np.linalg.eigvalsh(fit(SL4, *noisy(random, box, moved(true, box)), EVEN).information)[0]
        > 500
    )


@pytest.mark.parametrize("group", [SL4, Sim3], ids=str)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x * [-1, 1, 1], "mirror"),
        (lambda x: x / (x[:, 2:] + 0.3), "infinity"),
        (lambda x: x[::-1], "agree"),
        (np.zeros_like, "agree"),
        (lambda x: x[:5], "has 5 pixels"),
    ],
)
def test_what_no_element_explains_is_named(random, group, change, message):
    target = change(points := random.uniform(-1, 1, (COUNT, 3)))
    with pytest.raises(NoFitError, match=message):
        fit(
            group,
            points[: len(target)] + random.normal(0, NOISE, target.shape),
            target,
            EVEN[: len(target)],
        )
