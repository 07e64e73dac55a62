import bz2
import gzip
import json
import lzma
from dataclasses import replace

import gtsam
import numpy as np
import pytest
import torch

from deepcord import InputError, generate, load, solve, write_g2o, write_tum
from deepcord.graph.starts import chordal_start
from deepcord.io import text as text_module
from deepcord.io.convert import write_as
from deepcord.io.ground_truth import attach_ground_truth
from deepcord.io.jrl import outlier_labels

A, B = gtsam.symbol("a", 0), gtsam.symbol("b", 0)
STAMP = 1666284719545345153
CSV = """\
robot_src,pose_src,robot_dst,pose_dst,qx,qy,qz,qw,tx,ty,tz,kappa,tau,is_known_inlier,weight
0,0,0,1,0,0,1,1,1.5,2,3,10000,100,1,1
0,1,30,0,0,0,0,1,0.5,0,0,10000,100,0,0
"""
FORMS = ["g2o", "toro", "jrl", "dpgo"]


def pose(x):
    return {"type": "Pose3", "translation": [x, 0, 0], "rotation": [1, 0, 0, 0]}


def team_log():
    covariance = np.diag([0.01] * 3 + [0.25] * 3).ravel().tolist()

    def between(first, second, x):
        ends = {"key1": first, "key2": second, "measurement": pose(x)}
        return {"type": "BetweenFactorPose3", **ends, "covariance": covariance}

    prior = {"type": "PriorFactorPose3", "key": A, "prior": pose(7), "covariance": covariance}
    later = [between(A, A + 1, 1), between(A + 1, B, 2), between(A + 1, B, 9)]
    return {
        "robots": [97, 98],
        "measurements": {
            "a": [
                {"stamp": STAMP, "measurements": [prior]},
                {"stamp": STAMP + 10**9, "measurements": later},
            ],
            "b": [
                {"stamp": 5},
                {"stamp": STAMP, "measurements": [later[1]]},
            ],
        },
        "groundtruth": {
            "a": [{"key": key, **pose(x)} for key, x in [(A, 7), (A + 1, 8), (B, -1)]],
            "b": {str(B): pose(10)},
        },
        "outlier_factors": {"a": [[1, 2]]},
    }


def test_jrl(tmp_path):
    path = tmp_path / "log"
    path.write_text(json.dumps(team_log()))
    graph = load(path)
    assert (graph.pose_count, graph.priors.tolist()) == (3, [True, False, False, False])
    np.testing.assert_allclose(graph.factors.weights, [[50, 4]] * 4)
    assert graph.ground_truth[:3, 0, 3].tolist() == [7, 8, 10]
    assert outlier_labels(path, graph).tolist() == [False, False, False, True]
    assert outlier_labels(path, load(path, ignore_priors=True)).tolist() == [False, False, True]
    write_tum(tmp_path / "a.tum", graph, graph.ground_truth, robot="a")
    assert (tmp_path / "a.tum").read_text().split()[::8] == [
        "1666284719.545345153",
        "1666284720.545345153",
    ]


def test_a_jrl_factor_of_another_type_is_refused_unless_skipped(tmp_path):
    log = team_log()
    log["measurements"]["b"][0]["measurements"] = [{"type": "CombinedImuFactor"}]
    (tmp_path / "log").write_text(json.dumps(log))
    with pytest.raises(InputError, match=r"1 CombinedImuFactor.*--skip-unsupported"):
        load(tmp_path / "log")
    graph = load(tmp_path / "log", skip_unsupported=True)
    assert graph.edge_count == 4 and "1 CombinedImuFactor" in graph.warnings[0]


def test_our_jrl_lists_potential_outliers_and_the_neighbours_poses(tmp_path):
    ends = [
        (A, A + 1, ""),
        (A + 1, A + 2, "# doubtful"),
        (A, A + 2, ""),
        (A + 2, B, ""),
        (B, B + 1, ""),
    ]
    lines = [f"EDGE_SE2 {u} {v} 1 0 0 1 0 0 1 0 1 {mark}" for u, v, mark in ends]
    (tmp_path / "graph").write_text("\n".join([f"VERTEX_SE2 {A} 0 0 0", *lines]))
    write_as(tmp_path / "log", load(tmp_path / "graph"), "jrl")
    log = json.loads((tmp_path / "log").read_text())
    assert log["potential_outlier_factors"] == {"a": [[2, 0], [2, 1], [2, 2]], "b": []}
    listed = {robot: [v["key"] for v in values] for robot, values in log["initialization"].items()}
    assert listed == {"a": [A, A + 1, A + 2, B], "b": [B, B + 1]}
    assert load(tmp_path / "log").factors.doubtful.tolist() == [False, True, True, True, False]


def test_partial_ground_truth_survives_jrl(tmp_path):
    log = team_log()
    del log["groundtruth"]["a"][0]
    (tmp_path / "log").write_text(json.dumps(log))
    write_as(tmp_path / "log", load(tmp_path / "log"), "jrl")
    graph = load(tmp_path / "log")
    np.testing.assert_array_equal(graph.ground_truth[:3, 0, 3], [np.nan, 8, 10])
    assert "matches 2 of the 3 poses" in graph.warnings[0]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("name", ["team.csv", "team.csv.gz"])
def test_compression_is_known_by_content_and_not_by_name(tmp_path, pack, name):
    (tmp_path / name).write_bytes(pack(CSV.encode("utf-16")))
    assert load(tmp_path / name).factors.weights.tolist() == [[10000, 100]] * 2


def reordered(text):
    return "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines())


@pytest.mark.parametrize(
    "respell",
    [
        str,
        str.upper,
        lambda text: text.replace(",", " ,"),
        reordered,
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t"),
        lambda text: text.replace(",", ", "),
        lambda text: f"Tunnel run, day 2\n\n{text}# end\n,,,\n{text.splitlines()[0]}",
    ],
)
def test_dpgo_spellings_and_no_robust_weights(tmp_path, respell):
    (tmp_path / "data").write_text(respell(CSV))
    graph = load(tmp_path / "data")
    assert sorted(graph.robot_names) == ["0", "30"]
    assert graph.factors.weights.tolist() == [[10000, 100]] * 2
    expected = [[0, -1, 0, 1.5], [1, 0, 0, 2], [0, 0, 1, 3], [0, 0, 0, 1]]
    np.testing.assert_allclose(graph.factors.measurements[0], expected, atol=1e-15)


def test_decimal_commas_between_commas_are_refused(tmp_path):
    (tmp_path / "data").write_text(CSV.replace(".", ","))
    with pytest.raises(InputError, match=r"line 2: .*decimal commas"):
        load(tmp_path / "data")


def test_thousands_separators_are_refused(tmp_path):
    (tmp_path / "data").write_text(CSV.replace("10000", '"10,000"'))
    with pytest.raises(InputError, match=r"line 2: .*thousands"):
        load(tmp_path / "data")


def test_toro_order_and_angles(tmp_path):
    path = tmp_path / "graph"
    path.write_text("EDGE2 0 1 1 0 0 11 1 22 33 2 3")
    assert load(path).factors.information.tolist() == [[[11, 1, 2], [1, 22, 3], [2, 3, 33]]]
    path.write_text("EDGE3 0 1 1 2 3 0.1 0.2 0.3")
    expected = gtsam.Pose3(gtsam.Rot3.Ypr(0.3, 0.2, 0.1), [1, 2, 3]).matrix()
    np.testing.assert_allclose(load(path).factors.measurements[0], expected, atol=1e-15)


def test_an_edge_written_from_both_sides_counts_once(tmp_path):
    (tmp_path / "left.txt").write_text("EDGE2 0 1 1 0 0\nEDGE2 1 5 2 0 0")
    (tmp_path / "right.txt").write_text("EDGE2 5 6 1 0 0\nEDGE2 5 1 -2 0 0")
    (tmp_path / "notes.md").write_text("two robots")
    graph = load(tmp_path)
    assert graph.edge_count == 3
    assert "notes.md" in graph.warnings[0]


def test_limits(tmp_path, monkeypatch):
    path = tmp_path / "graph.gz"
    path.write_bytes(gzip.compress(b"#" * 2**20 + b"\n") * 5000)
    with pytest.raises(InputError, match="200 times its size"):
        load(path)
    path.write_bytes(gzip.compress(CSV.encode())[:-12])
    with pytest.raises(InputError, match="incomplete archive"):
        load(path)
    path.write_bytes(gzip.compress(CSV.encode() * 10))
    for limit, value, cause in [("MAX_LINES", 20, "20 lines"), ("MAX_BYTES", 500, "GiB")]:
        monkeypatch.setattr(text_module, limit, value)
        with pytest.raises(InputError, match=cause):
            load(path)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(6))
def test_round_trips_keep_the_cost(tmp_path, form, seed):
    rng, group = np.random.default_rng(seed), ["SE2", "SE3"][seed % 2]
    graph = generate(group=group, poses=int(rng.integers(12, 40)), robots=1 + seed % 3, seed=seed)
    roots = torch.from_numpy(rng.normal(size=(graph.edge_count, graph.group.dof, 9)))
    information = roots @ roots.mT * 10.0 ** rng.integers(-6, 12)
    write_g2o(tmp_path / "first", replace(graph, information=information))
    graph, path = load(tmp_path / "first"), tmp_path / ("second.gz" if seed < 3 else "second")
    lost = write_as(path, graph, form)
    again = load(path, model="chordal" if form == "jrl" else None)
    assert (again.keys.tolist(), again.edge_count) == (graph.keys.tolist(), graph.edge_count)
    poses = again.poses if form != "dpgo" else graph.group.to_rigid(graph.poses)
    assert again.cost(poses) == pytest.approx(graph.cost(graph.poses), rel=1e-9)
    assert bool(lost) == (form in ("dpgo", "jrl"))


def test_a_jrl_round_trip_keeps_times_truth_and_priors(tmp_path):
    (tmp_path / "log").write_text(json.dumps(team_log()))
    for ignore in (False, True):
        graph = load(tmp_path / "log", ignore_priors=ignore)
        assert write_as(tmp_path / "again", graph, "jrl") == []
        again = load(tmp_path / "again")
        assert again.nanoseconds.tolist() == graph.nanoseconds.tolist()
        assert again.anchor_count == (not ignore)
        assert torch.equal(again.ground_truth, graph.ground_truth)
    lost = write_as(tmp_path / "again", load(tmp_path / "log"), "toro")
    assert lost == ["priors", "ground truth", "timestamps"]


@pytest.mark.parametrize("form", FORMS)
def test_mutated_bytes_give_a_graph_or_our_error(tmp_path, form):
    source, path, rng = tmp_path / "log", tmp_path / "graph.csv", np.random.default_rng(1)
    source.write_text(json.dumps(team_log()))
    write_as(path, load(source), form)
    original, refused = path.read_bytes(), 0
    junk = [b"", b"\n", b"-", b"0", b"e99", b"e-320", b",", b";", b'"', b"\xff", b"9" * 30, b"\0"]
    for trial in range(150):
        at = rng.integers(len(original))
        data = original[:at] + junk[rng.integers(len(junk))] + original[at + rng.integers(4) :]
        data = gzip.compress(data) if trial % 5 == 0 else data
        path.write_bytes(data[: rng.integers(len(data))] if trial % 7 == 0 else data)
        try:
            factors = load(path).factors
        except InputError:
            refused += 1
        else:
            assert factors.measurements.isfinite().all()
            assert (factors.weights.isfinite() & (factors.weights > 0)).all()
    assert 0 < refused < 150


def test_any_jrl_field_may_have_the_wrong_type(tmp_path):
    rng, refused = np.random.default_rng(2), 0
    junk = [None, True, -1, 1.5, 10**400, float("nan"), "", "x", [], {}, [[]], [1], {"a": 1}]
    for _ in range(200):
        log = child = json.loads(json.dumps(team_log()))
        for _ in range(rng.integers(1, 8)):
            if isinstance(child, dict | list) and child:
                names = list(child) if isinstance(child, dict) else range(len(child))
                parent, name = child, names[rng.integers(len(names))]
                child = parent[name]
        parent[name] = junk[rng.integers(len(junk))]
        (tmp_path / "log").write_text(json.dumps(log))
        try:
            graph = load(tmp_path / "log")
            assert len(outlier_labels(tmp_path / "log", graph)) == graph.edge_count
        except InputError:
            refused += 1
    assert 0 < refused < 200


def test_ground_truth_by_id_by_robot_and_by_order(tmp_path):
    graph = generate(poses=20, robots=2)
    bare = replace(graph, ground_truth=None)
    write_g2o(tmp_path / "truth.g2o", graph, graph.ground_truth)
    for name in "ab":
        write_tum(tmp_path / "team" / f"robot_{name}.tum", graph, graph.ground_truth, robot=name)
    np.savetxt(tmp_path / "kitti.txt", graph.ground_truth[:, :3].flatten(1))
    for name in ("truth.g2o", "team", "kitti.txt"):
        truth = attach_ground_truth(bare, tmp_path / name).ground_truth
        np.testing.assert_allclose(truth, graph.ground_truth, atol=1e-12)
    with pytest.raises(InputError, match="10 poses cannot be matched"):
        attach_ground_truth(bare, tmp_path / "team" / "robot_a.tum")


def test_ground_truth_by_time(tmp_path):
    graph = replace(generate(poses=12, robots=1), stamps=100.1 + np.arange(12))
    times = np.arange(99, 113, 0.5)
    (tmp_path / "truth").write_text("".join(f"{t} {2 * t} 0 0 0 0 0 1\n" for t in times))
    truth = attach_ground_truth(graph, tmp_path / "truth").ground_truth
    np.testing.assert_allclose(truth[:, 0, 3], 2 * graph.stamps)
    with pytest.raises(InputError, match="none of the graph's times"):
        attach_ground_truth(replace(graph, stamps=graph.stamps + 50), tmp_path / "truth")


def test_every_sample_is_solved_or_refused(data_dir):
    paths = [*data_dir.glob("formats/*/*"), *data_dir.glob("teams/*")]
    refused = set()
    for path in [*paths, *data_dir.glob("teams/cosmo/*")]:
        try:
            graph = load(path, model="chordal", skip_unsupported=True)
        except InputError:
            refused.add(path.stem)
        else:
            assert np.isfinite(graph.cost(chordal_start(graph)))
    no_pose_graph = {
        "V102_groundtruth",
        "freiburg1_xyz-groundtruth",
        "example_with_vertices",
        "test_r3",
    }
    other_formats, indefinite = {"graph"}, {"test_se2", "test_se3"}
    assert refused == no_pose_graph | other_formats | indefinite | {"cosmo"}


@pytest.mark.parametrize("name", ["door_slam_clean", "mapper_9"])
def test_teams_reach_their_optimum(data_dir, name):
    reference = json.loads((data_dir / "benchmarks" / "reference.json").read_text())[name]
    graph = load(data_dir / "teams" / name, model="chordal")
    solution = solve(graph, solver="cord", levels=2, robust=False)
    assert solution.cost == pytest.approx(reference["optimum"], rel=1e-4)
