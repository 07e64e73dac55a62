from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module
from scenes import recording, written

import deepcord
from deepcord import InputError, PoseGraph, Sim3LoopOptimizer, optimize_loops
from deepcord.dense.fit import moved
from deepcord.evaluation.bench import dense
from deepcord.evaluation.dense import costs_beside_gtsam
from deepcord.evaluation.depth import map_error
from deepcord.evaluation.experiment import evaluate
from deepcord.groups import Sim3
from deepcord.synthetic import simulated_sessions


def test_the_pose_graph_ends_at_gtsams_cost_in_both_versions(tmp_path):
    pytest.importorskip("gtsam")
    written(tmp_path, sessions=1)
    by_frame = simulated_sessions(recording().cameras, nodes=60, edges=64, sessions=1)
    for graph, every in ((deepcord.fuse(tmp_path, rounds=0).solution.graph, 1), (by_frame, 17)):
        theirs, ours = costs_beside_gtsam(graph, every)
        assert 0.1 < ours == pytest.approx(theirs, rel=0.01)


def test_values_come_at_any_scale_and_are_read_at_any_time():
    graph, step = PoseGraph(), np.diag([2.0, 2, 2, 1])
    graph.add_homography(0, np.eye(4))
    graph.add_prior_factor(0, np.eye(4))
    graph.optimize()
    graph.add_homography(17, 50 * np.eye(4))
    graph.add_homography(17, step)
    assert np.allclose(graph.get_homography(17).matrix(), np.eye(4))
    graph.add_between_factor(0, 17, -1e-3 * step, graph.intra_submap_noise)
    graph.optimize()
    graph.increment_loop_closure()
    assert np.allclose(graph.get_homography(17) @ np.eye(4), step / 8**0.25)
    assert np.allclose(graph.get_projection_matrix(17) @ step, 8**0.25 * np.eye(4))
    assert graph.get_num_loops() == 1
    with pytest.raises(InputError, match="no node 3"):
        graph.add_between_factor(0, 3, step, graph.relative_noise)
    with pytest.raises(InputError, match="reflection"):
        graph.add_homography(3, np.diag([-1.0, 1, 1, 1]))


def as_vggt_slam_holds_it(number, arrays, version):
    points, colors = arrays["points"], arrays["colors"]
    submap = SimpleNamespace(
        get_id=lambda: number,
        frames=torch.from_numpy(colors.transpose(0, 3, 1, 2) / 255),
        pointclouds=points,
        colors=colors,
        conf=np.ones(points.shape[:3]),
        conf_threshold=0.5,
    )
    if version == 2:
        cameras = recording().cameras[arrays["frames"]]
        submap.is_lc_submap, submap.poses = False, np.linalg.solve(cameras, cameras[0])
        submap.pointclouds = moved(submap.poses, points.reshape(len(points), -1, 3)).reshape(
            points.shape
        )
    return submap


@pytest.mark.parametrize("version", [1, 2])
def test_saved_sessions_fuse_although_each_counts_from_zero(tmp_path, version):
    submaps, names = written(tmp_path / "plain", count=8, sessions=2), {}
    for session, own in (("a", submaps[:4]), ("b", submaps[4:])):
        held = [as_vggt_slam_holds_it(k, each.arrays, version) for k, each in enumerate(own)]
        names |= {f"{session}/{k:06}": each.name for k, each in enumerate(own)}
        graph = PoseGraph()
        for key in (0, 1):
            graph.add_homography(key, np.eye(4))
        graph.add_between_factor(0, 1, np.eye(4), graph.relative_noise)
        graph.save(tmp_path / "saved" / session, SimpleNamespace(get_submaps=lambda x=held: x))
    assert deepcord.load(tmp_path / "saved/b/graph.g2o").edge_count == 1
    saved = {names[x]: y for x, y in deepcord.fuse(tmp_path / "saved").transforms.items()}
    plain = deepcord.fuse(tmp_path / "plain").transforms
    errors = [map_error(recording(), submaps, each) for each in (saved, plain)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)
    with pytest.raises(InputError, match="already holds"):
        graph.save(tmp_path / "saved/a")


def triple(matrix):
    scale = np.cbrt(np.linalg.det(matrix := matrix.numpy()))
    return scale, matrix[:3, :3] / scale, matrix[:3, 3]


def test_vggt_longs_cost_is_at_its_minimum():
    random = np.random.default_rng(0)
    true = Sim3.exp(torch.from_numpy(random.normal(0, 0.5, (9, 7))))
    slips = Sim3.exp(torch.from_numpy(random.normal(0, 0.05, (8, 7))))
    steps, loop = Sim3.between(true[:-1], true[1:]) @ slips, Sim3.between(true[1], true[8])
    optimizer, given = Sim3LoopOptimizer({"Loop": {}}, solver="central"), [*map(triple, steps)]
    found = optimizer.optimize(given, [(8, 1, triple(loop))], max_iterations=30)
    before, after = (Sim3.unpack(optimizer.sequential_to_absolute_poses(x)) for x in (given, found))

    def slope(poses):
        """Of the squares of log(C X_i^-1 X_j), where C leads from chunk i to chunk j."""
        twists = torch.zeros(9, 7, dtype=torch.float64, requires_grad=True)
        poses, constants = poses @ Sim3.exp(twists), torch.cat([steps, loop[None]])
        errors = constants @ Sim3.between(poses[[*range(1, 9), 8]], poses[[*range(8), 1]])
        return torch.autograd.grad(Sim3.log(errors).square().sum(), twists)[0].norm()

    assert slope(after) < 1e-3 * slope(before)
    assert all(
        np.allclose(x, y) for x, y in zip(optimize_loops(given, [])[3], given[3], strict=True)
    )
    assert optimize_loops([], []) == []
    with pytest.raises(InputError, match="missing chunk"):
        optimize_loops(given, [(9, 0, given[0])])


def test_the_evaluation_and_the_benchmark_run_without_data(tmp_path, monkeypatch):
    monkeypatch.delenv("DEEPCORD_DATA", raising=False)
    small = [
        "evaluation=dense",
        "name=dense",
        "seeds=1",
        "dense.submaps=8",
        "dense.false_loops=1",
        "dense.parts=[maps,monocular]",
    ]
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        findings = evaluate(compose("eval", [*small, f"paths.run={tmp_path}", "wandb=null"]))
    (errors, _) = findings.tables
    found = dict(zip(errors.columns, map(float, errors.rows[0]), strict=True))
    assert found["default"] == found["central"] < found["Sim3"]
    assert [record["submaps"] for record in dense.measure((24, 32), (6, 7)).records] == [6, 7]


def test_the_real_monocular_graph_loses_its_drift(tmp_path, data_dir):
    overrides = [
        "evaluation=dense",
        "name=dense",
        "dense.parts=[monocular]",
        f"data_dir={data_dir}",
        "wandb=null",
    ]
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        (table,) = evaluate(compose("eval", [*overrides, f"paths.run={tmp_path}"])).tables
    start, *solved = (float(row[1]) for row in table.rows)
    assert start > 100 and max(solved) < 21.5
