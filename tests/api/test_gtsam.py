"""The full model's costs and covariances are GTSAM's."""

from dataclasses import replace

import numpy as np
import pytest

import deepcord
from deepcord import InputError
from deepcord.graph.starts import perturbed, tree_start

gtsam = pytest.importorskip("gtsam")


def every_kind(d):
    """A graph with each type of factor that `from_gtsam` takes, and values near its optimum."""
    random, dof = np.random.default_rng(d), 3 * d - 3
    pose_type = getattr(gtsam, f"Pose{d}")
    poses = [pose_type.Expmap(random.normal(size=dof)) for _ in range(6)]
    points = dict(enumerate(4 * random.normal(size=(3, d)), 100))
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()

    def add(name, size, *arguments, isotropic=False):
        root = np.eye(size) + (0 if isotropic else 0.3 * random.normal(size=(size, size)))
        noise = gtsam.noiseModel.Gaussian.Covariance(0.01 * root @ root.T)
        graph.add(getattr(gtsam, name)(*arguments, noise))

    def near(pose):
        return pose.retract(0.05 * random.normal(size=dof))

    for key, pose in enumerate(poses):
        values.insert(key, pose)
        other, seen, before = poses[key - 1], near(pose), (key - 1) % 6
        add(f"BetweenFactorPose{d}", dof, before, key, other.between(near(pose)))
        add(f"RangeFactorPose{d}", 1, key, before, seen.range(other.translation()))
        add(f"PoseTranslationPrior{d}D", d, key, near(pose))
        add(f"PoseRotationPrior{d}D", dof - d, key, near(pose))
        for name, point in points.items():
            bearing, distance = seen.bearing(point), seen.range(point)
            add(f"RangeFactor{d}D", 1, key, name, distance)
            add(f"BearingFactor{d}D", d - 1, key, name, bearing, isotropic=True)
            add(f"BearingRangeFactor{d}D", d, key, name, bearing, distance, isotropic=d == 3)
    add(f"PriorFactorPose{d}", dof, 0, near(poses[0]))
    add(f"PriorFactorPoint{d}", d, 100, points[100] + 0.05)
    if d == 3:
        add("GPSFactor", 3, 2, near(poses[2]).translation())
    for name, point in points.items():
        (values.insertPoint3 if d == 3 else values.insert)(name, point)
    return graph, values


@pytest.mark.parametrize("d", [2, 3])
def test_every_kind_has_gtsams_error_there_and_back(d):
    theirs, values = every_kind(d)
    graph = deepcord.from_gtsam(theirs, values)
    assert graph.cost(graph.poses) == pytest.approx(2 * theirs.error(values), rel=1e-9)
    solution = deepcord.solve(graph, robots=2, tolerance=1e-10)
    again, solved = deepcord.to_gtsam(solution)
    assert 2 * again.error(solved) == pytest.approx(solution.cost, rel=1e-9)
    best = gtsam.LevenbergMarquardtOptimizer(theirs, values).optimize()
    assert theirs.error(solved) == pytest.approx(theirs.error(best), rel=1e-4)


@pytest.mark.parametrize("group", ["SE2", "SE3"])
def test_covariances_equal_gtsams_marginals(group):
    graph = deepcord.generate("grid", group=group, poses=64, anisotropy=5, landmarks=4, ranges=20)
    if group == "SE3":
        # GTSAM's 3D bearings have their basis at the estimate, and ours at the measurement.
        graph = graph.subgraph(graph.robots >= 0, graph.factors.kinds.numpy() != 3)
    solution = deepcord.solve(graph)
    covariances, (factors, values) = solution.covariances(), deepcord.to_gtsam(solution)
    (held,), name = covariances.held, f"Pose{graph.group.space_dim}"
    factors.add(
        getattr(gtsam, f"NonlinearEquality{name}")(held, getattr(values, f"at{name}")(held))
    )
    marginals = gtsam.Marginals(factors, values)
    for key in list(covariances)[1:]:
        theirs = marginals.marginalCovariance(key)
        np.testing.assert_allclose(covariances[key], theirs, rtol=0, atol=1e-6 * theirs.max())


@pytest.mark.parametrize("group", ["Sim3", "SL4"])
def test_the_other_groups_have_gtsams_residuals(group):
    graph = deepcord.generate("grid", group=group, poses=27, anisotropy=5, start_noise=0.1)
    factors, values = deepcord.to_gtsam(graph)
    again = deepcord.from_gtsam(factors, values)
    assert 2 * factors.error(values) == pytest.approx(graph.cost(graph.poses), rel=1e-9)
    assert again.cost(again.poses) == pytest.approx(graph.cost(graph.poses), rel=1e-9)


def test_nothing_is_dropped_in_silence():
    graph, unit = gtsam.NonlinearFactorGraph(), gtsam.noiseModel.Unit.Create(3)
    huber = gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Huber.Create(1.0), unit)
    graph.add(gtsam.BetweenFactorPose2(0, 1, gtsam.Pose2(), huber))
    assert "robust loss" in deepcord.from_gtsam(graph).warnings[0]
    graph.add(gtsam.PriorFactorRot3(5, gtsam.Rot3(), unit))
    with pytest.raises(InputError, match="factor 1, a PriorFactorRot3"):
        deepcord.from_gtsam(graph)


@pytest.mark.parametrize(
    "name",
    ["pose3example-offdiagonal.txt", "pose2example.txt", "example.graph", "victoria_park.txt"],
)
def test_files_are_read_as_gtsam_reads_them(name):
    path = gtsam.findExampleDataFile(name)
    theirs, _ = gtsam.readG2o(path, "3" in name) if name.startswith("pose") else gtsam.load2D(path)
    graph = deepcord.load(path, model="full")
    poses = perturbed(graph.group, tree_start(graph), 0.01, 0.01, 0)
    _, values = deepcord.to_gtsam(replace(graph, poses=poses))
    assert graph.cost(poses) == pytest.approx(2 * theirs.error(values), rel=1e-4)


def test_an_equality_is_a_fixed_node():
    graph, values, pose = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.Pose2(5, 3, 1)
    graph.add(gtsam.BetweenFactorPose2(0, 1, pose, gtsam.noiseModel.Unit.Create(3)))
    graph.add(gtsam.NonlinearEqualityPose2(1, pose))
    values.insert(1, pose)
    assert deepcord.from_gtsam(graph, values).fixed.tolist() == [False, True]
    values.update(1, gtsam.Pose2())
    with pytest.raises(InputError, match="do not meet it"):
        deepcord.from_gtsam(graph, values)


BEARING_NOISE = {
    "even": np.diag([100.0, 100, 1]),
    "uneven": np.diag([100.0, 10_000, 1]),
    "one angle": np.diag([0.0, 100, 1]),
    "angles correlated": np.array([[100.0, 50, 0], [50, 100, 0], [0, 0, 1]]),
    "correlated with range": np.array([[100.0, 0, 9], [0, 100, 0], [9, 0, 1]]),
}


def one_factor(factor):
    graph = gtsam.NonlinearFactorGraph()
    graph.add(factor)
    return graph


def gaussian(information):
    values, vectors = np.linalg.eigh(information)
    return gtsam.noiseModel.Gaussian.SqrtInformation(np.sqrt(values)[:, None] * vectors.T, False)


@pytest.mark.parametrize("noise", BEARING_NOISE)
def test_a_bearing_has_gtsams_cost_or_a_warning(noise):
    aim, values = gtsam.Unit3(np.array([1, 0.02, 0.1])), gtsam.Values()
    values.insert(0, gtsam.Pose3())
    values.insertPoint3(1, np.array([3.0, 0.21, 0.2]))
    theirs = one_factor(gtsam.BearingRangeFactor3D(0, 1, aim, 2.5, gaussian(BEARING_NOISE[noise])))
    graph = deepcord.from_gtsam(theirs, values)
    equal = graph.cost(graph.poses) == pytest.approx(2 * theirs.error(values), rel=1e-9)
    assert (equal, len(graph.warnings)) == ((True, 0) if noise == "even" else (False, 1))


def assert_same_cost_everywhere(theirs, values, folder):
    graph, expected = deepcord.from_gtsam(theirs, values), 2 * theirs.error(values)
    deepcord.write_g2o(folder / "graph.g2o", graph)
    stored, (again, _) = deepcord.load(folder / "graph.g2o"), deepcord.to_gtsam(graph)
    costs = graph.cost(graph.poses), stored.cost(stored.poses), 2 * again.error(values)
    assert costs == pytest.approx([expected] * 3, rel=1e-9) and graph.warnings == ()
    assert type(again.at(0)) is type(theirs.at(0))


def test_sl4_priors_have_gtsams_cost_and_place_the_graph(tmp_path):
    random, unit = np.random.default_rng(0), gtsam.noiseModel.Unit.Create(15)
    first, second, *measured = (gtsam.SL4.Expmap(0.05 * random.normal(size=15)) for _ in range(5))
    theirs, values = one_factor(gtsam.PriorFactorSL4(0, measured[0], unit)), gtsam.Values()
    theirs.add(gtsam.PriorFactorSL4(1, measured[1], unit))
    theirs.add(gtsam.BetweenFactorSL4(0, 1, measured[2], unit))
    values.insert(0, first)
    values.insert(1, second)
    assert_same_cost_everywhere(theirs, values, tmp_path)
    graph = deepcord.from_gtsam(theirs, values)
    assert graph.factors.rigid.all()
    solution = deepcord.solve(graph, robots=2, robust=False, tolerance=1e-10)
    best = gtsam.LevenbergMarquardtOptimizer(theirs, values).optimize()
    assert 0.9 < solution.cost / (2 * theirs.error(best)) <= 1


def test_an_sl4_prior_of_ours_goes_to_gtsam_with_a_warning():
    builder = deepcord.GraphBuilder("SL4")
    builder.add_prior(0, np.eye(4), 1.0)
    with pytest.warns(UserWarning, match=r"SL\(4\) priors"):
        deepcord.to_gtsam(builder.build())


def test_a_tiny_deviation_is_what_it_says_and_zero_is_refused():
    sigmas, origin = gtsam.noiseModel.Diagonal.Sigmas, gtsam.Pose2(5, 3, 1)
    theirs, step = (
        one_factor(gtsam.PriorFactorPose2(0, origin, sigmas([1e-9] * 3))),
        sigmas([1] * 3),
    )
    for length in 1, 3:
        theirs.add(gtsam.BetweenFactorPose2(0, 1, gtsam.Pose2(length, 0, 0), step))
    graph = deepcord.from_gtsam(theirs)
    assert graph.factors.information[0].numpy() == pytest.approx(1e18 * np.eye(3))
    solution = deepcord.solve(graph, robust=False)
    np.testing.assert_allclose(solution.poses[0], origin.matrix(), atol=1e-9)
    assert solution.cost == pytest.approx(2, rel=1e-6)
    again, solved = deepcord.to_gtsam(solution)
    assert 2 * again.error(solved) == pytest.approx(2, rel=1e-6)
    assert again.at(0).noiseModel().sigmas() == pytest.approx([1e-9] * 3, rel=1e-9, abs=0)
    with pytest.raises(InputError, match="deviation of zero"):
        deepcord.from_gtsam(one_factor(gtsam.PriorFactorPose2(0, origin, sigmas([1e-9, 0, 1]))))


def test_a_robust_loss_marks_its_factor_there_and_back():
    theirs, values = every_kind(2)
    unit, models = gtsam.noiseModel.Unit.Create(3), gtsam.noiseModel
    cauchy = models.Robust.Create(models.mEstimator.Cauchy.Create(1.0), unit)
    first, second, count = values.atPose2(0), values.atPose2(1), theirs.size()
    theirs.add(gtsam.NonlinearEqualityPose2(0, first))
    theirs.add(gtsam.PriorFactorPose2(1, second.retract([0.5, 0, 0]), cauchy))
    theirs.add(gtsam.BetweenFactorPose2(0, 1, first.between(second), unit))
    theirs.add(gtsam.BetweenFactorPose2(0, 1, gtsam.Pose2(1000, 0, 0), cauchy))
    graph = deepcord.from_gtsam(theirs, values)
    assert graph.factors.doubtful.nonzero().ravel().tolist() == [count, count + 2]
    assert graph.priors[count:].tolist() == [True, False, False]
    again, _ = deepcord.to_gtsam(graph)
    assert 2 * again.at(count).error(values) == pytest.approx(0.25)
    assert 2 * again.at(count + 2).error(values) < 0.01 * 1000**2
    assert deepcord.from_gtsam(again, values).factors.doubtful.equal(graph.factors.doubtful)


def test_a_pose_that_only_a_range_names_is_not_taken_for_a_landmark():
    factors = gtsam.NonlinearFactorGraph()
    factors.add(gtsam.RangeFactorPose2(0, 1, 2.0, gtsam.noiseModel.Unit.Create(1)))
    with pytest.raises(deepcord.InputError, match=r"pose 1\. Give values"):
        deepcord.from_gtsam(factors)
