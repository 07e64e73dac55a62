"""Small inputs, each of a kind that can end in a wrong map without a word."""

import gzip
import json
import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

import deepcord
from deepcord import InputError
from deepcord.cli import main
from deepcord.groups import SE2

A, B = ord("a") << 56, ord("b") << 56


@pytest.fixture
def written(tmp_path):
    def write(*lines, name="graph.g2o"):
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    return write


def edge3(first, second, x, *diagonal):
    entries = np.diag(diagonal)[np.triu_indices(6)]
    return f"EDGE_SE3:QUAT {first} {second} {x} 0 0 0 0 0 1 {' '.join(map(str, entries))}"


def chain(steps, length, information="100 0 0 100 0 100"):
    return [f"EDGE_SE2 {k} {k + 1} {length} 0 0 {information}" for k in range(steps)]


@pytest.mark.parametrize(
    ("lines", "position"),
    [
        (
            ["EDGE_SE2 0 1 3 1 0 999 0 0 1 0 50", "EDGE_SE2 0 1 4 0 0 1 0 0 999 0 50"],
            [3.001, 0.001],
        ),
        (
            [edge3(0, 1, 2, 999, 999, 1e-7, 1e-7, 1e-7, 999), edge3(0, 1, 3, *[1] * 6)],
            [2.001, 0, 0],
        ),
    ],
    ids=["corridor", "wheels"],
)
def test_uneven_information_is_used_or_else_warned_of(lines, position, written, capsys):
    path = written(*lines)
    full = deepcord.solve(deepcord.load(path), robust=False)
    assert full.poses[1, :-1, -1].tolist() == pytest.approx(position, abs=1e-6)
    assert not full.warnings
    chordal = deepcord.solve(deepcord.load(path, model="chordal"), robust=False)
    assert chordal.graph.model == "chordal" and "--model full" in chordal.warnings[0]
    chordal.save(path.parent / "out")
    assert main(["certify", str(path.parent / "out/solution.g2o")]) == 0
    said = capsys.readouterr()
    assert "optimal for the chordal cost" in said.out and "--model full" in said.err


def test_an_edge_that_measures_part_of_a_pose_needs_the_full_model(written):
    path = written(edge3(0, 1, 1, *[4] * 6), edge3(0, 1, 1.5, 4, 4, 4, 0, 0, 4))
    solution = deepcord.solve(deepcord.load(path))
    assert (solution.graph.model, solution.cost) == ("full", pytest.approx(0.5))
    assert "partial pose factors: 1" in deepcord.load(path, model="chordal").warnings[0]


@pytest.mark.parametrize("options", [{}, {"robots": 2}, {"solver": "central"}, {"robust": False}])
def test_a_map_without_a_prior_stays_where_its_vertices_are(options, written):
    vertices = [f"VERTEX_SE2 {k} {6e5 + k} 5.2e6 0.7" for k in range(4)]
    graph = deepcord.load(written(*vertices, *chain(3, 1), "EDGE_SE2 0 3 3.2 0 0 9 0 0 9 0 9"))
    solution = deepcord.solve(graph, **options)
    assert SE2.pack(solution.poses[0]).tolist() == pytest.approx([6e5, 5.2e6, 0.7], abs=1e-8)
    assert graph.cost(solution.poses) == pytest.approx(solution.cost, rel=1e-6)


def test_a_robot_that_met_nobody_keeps_its_place_and_is_named(written):
    lines = [f"VERTEX_SE2 {r + k} {k} {y} 0" for r, y in ((A, 0), (B, 35)) for k in range(2)]
    path = written(*lines, *(f"EDGE_SE2 {r} {r + 1} 1 0 0 1 0 0 1 0 1" for r in (A, B)))
    solution = deepcord.solve(deepcord.load(path), ground_truth=path)
    assert solution.poses[2:, 1, 2].tolist() == [35, 35] and solution.trajectory_error < 1e-9
    assert any(warning.endswith("team: b.") for warning in solution.warnings)


@pytest.mark.parametrize("period", [0.25, 1])
@pytest.mark.parametrize(
    "times",
    [
        ["0", "3", "6"],
        ["index;time", "2;6,0", "1;3,0", "0;0,0"],
        ["time,note,index", "6,last,2", "3,-,1", "0,first,0"],
        [
            "ns,pose_index,qx,qy,qz,qw,tx,ty,tz",
            *(f"{3 * k}000000000,{k},0,0,0,1,9,9,9" for k in range(3)),
        ],
    ],
    ids=["list", "table", "named", "kimera"],
)
def test_dense_ground_truth_needs_the_keyframes_times(period, times, written):
    path = written(*chain(2, 3))
    truth = written(*(f"{t} {t} 0 0 0 0 0 1" for t in np.arange(0, 7, period)), name="truth.tum")
    with pytest.raises(InputError, match=r"seconds or pose indices.*--times"):
        deepcord.solve(deepcord.load(path), ground_truth=truth)
    graph = deepcord.load(path, times=written(*times, name="times.csv"))
    assert graph.stamps.tolist() == [0, 3, 6]
    assert deepcord.solve(graph, ground_truth=truth).trajectory_error < 1e-9


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["0", "1"], "2 times for 3 poses"),
        (["0 0", "1 1"], "no pose_index 2"),
        (["0", "-1", "2"], "negative"),
        (["1O.5", "11", "12", "13"], "line 1: '1O.5' is not a number"),
        (["index,time", "0,", "1,", "2,"], "line 2: this is not 'time'"),
    ],
)
def test_times_that_do_not_fit_are_refused(times, message, written):
    with pytest.raises(InputError, match=message):
        deepcord.load(written(*chain(2, 3)), times=written(*times, name="times.txt"))


@pytest.mark.parametrize("layout", ["{}", "{k} {}", "{} 0 0 0 0 0 0 1"])
@pytest.mark.parametrize("in_nanoseconds", [False, True])
def test_times_come_back_as_given(layout, in_nanoseconds, written):
    times = ["1700000000.250000000", "1700000001.123456789", "1700000002.000000001"]
    given = [time.replace(".", "" if in_nanoseconds else ".") for time in times]
    listed = written(*(layout.format(time, k=k) for k, time in enumerate(given)), name="times.txt")
    graph = deepcord.load(written(*chain(2, 3)), times=listed)
    deepcord.write_tum(listed, graph, graph.group.identity(3))
    assert listed.read_text().split()[::8] == times


@pytest.mark.parametrize(
    ("sampled", "matched"),
    [
        ([k + 0.001 * (k % 2) for k in range(7)], 6),
        (np.arange(0.8, 6, 0.1), 5),
        ([0, 1, 2, 5, 6], 3),
    ],
    ids=["jitter", "late", "dropout"],
)
def test_the_error_is_over_the_poses_that_the_truth_covers(sampled, matched, written):
    times = written(*(str(100.5 + k) for k in range(6)), name="times.txt")
    truth = written(*(f"{100 + t} 7 {t} 0 0 0 0 1" for t in sampled), name="truth.tum")
    solution = deepcord.solve(deepcord.load(written(*chain(5, 1)), times=times), ground_truth=truth)
    assert solution.trajectory_error == pytest.approx(0, abs=1e-9)
    assert solution.graph.ground_truth.isfinite().all((1, 2)).sum() == matched
    assert (f"matches {matched} of the 6 poses" in " ".join(solution.warnings)) == (matched < 6)


def test_ground_truth_by_id_may_lack_some_poses_but_not_all(written):
    graph = deepcord.load(written(*chain(2, 1)))
    truth = written("VERTEX_SE2 1 0 0 0", "VERTEX_SE2 2 0 3 0", name="truth.g2o")
    assert deepcord.solve(graph, ground_truth=truth).trajectory_error == pytest.approx(1)
    with pytest.raises(InputError, match="none of the graph's poses, such as pose 0"):
        deepcord.solve(graph, ground_truth=written("VERTEX_SE2 9 0 0 0", name="truth.g2o"))


@pytest.mark.parametrize("timed", [False, True])
def test_kimeras_trajectory_is_matched_by_its_index(timed, written):
    rows = [f"{'1700000000000000000,' * timed}{k},0,0,0,1,{3 * k},0,0" for k in (3, 2, 0, 1)]
    truth = written(f"{'ns,' * timed}pose_index,qx,qy,qz,qw,tx,ty,tz", *rows, name="poses.csv")
    solution = deepcord.solve(deepcord.load(written(*chain(2, 3))), ground_truth=truth)
    assert solution.graph.ground_truth[:, 0, 2].tolist() == [0, 3, 6]


@pytest.mark.parametrize(("error", "kept"), [(0.15, True), (0.4, True), (6.0, False)])
def test_a_loop_within_its_stated_deviation_is_no_outlier(error, kept, written):
    noise, information = np.random.default_rng(0).normal(0, 1e-3, 100), "16 0 0 16 0 200"
    pairs = [(k, k + step) for step in (1, 2) for k in range(50 - step)]
    lines = [
        f"EDGE_SE2 {u} {v} {v - u + e} 0 0 {information}"
        for (u, v), e in zip(pairs, noise, strict=False)
    ]
    graph = deepcord.load(written(*lines, f"EDGE_SE2 8 38 {30 + error} 0 0 {information}"))
    assert ("outliers" in "".join(deepcord.solve(graph, robust=False).warnings)) != kept
    assert deepcord.solve(graph).rejected.sum() == (not kept)


def test_an_edge_with_no_logarithm_is_named_or_rejected(tmp_path):
    steps = np.stack([np.eye(4), np.eye(4), np.diag([-4, -0.25, 1, 1])])
    graph = deepcord.FactorGraph.from_arrays("SL4", [(5, 6), (6, 7), (5, 7)], steps)
    with pytest.raises(InputError, match="loop closure at pose 5 and pose 7"):
        deepcord.solve(graph, robust=False)
    solution = deepcord.solve(graph)
    assert solution.status == "converged" and solution.rejected.tolist() == [False, False, True]
    solution.save(tmp_path)
    saved = deepcord.load(tmp_path / "solution.g2o")
    assert saved.cost(saved.poses) == pytest.approx(0, abs=1e-20)


@pytest.mark.parametrize("tag", ["EDGE2", "ODOMETRY"])
def test_g2os_order_under_toros_tag_is_a_covariance_as_for_gtsam(tag, written):
    graph = deepcord.load(written(f"{tag} 0 1 1 0 0 2 0 0 4 0 5", name="graph.txt"), model="full")
    assert graph.factors.information[0].diagonal().tolist() == pytest.approx([0.5, 0.25, 0.2])


def test_a_graph_that_only_rounded_digits_strain_is_certified(written):
    lines = [f"EDGE_SE2 {k} {(k + 1) % 5} 20 0 1.25664 3 0 0 3 0 3" for k in range(5)]
    graph = deepcord.load(written(*lines), model="chordal")
    certificate = deepcord.certify(graph, deepcord.solve(graph).poses)
    assert certificate.certified and 0 < certificate.cost < 1e-8


def test_certify_takes_the_chordal_model_unless_asked_for_factors_that_it_lacks(written):
    lines = [*chain(2, 1, "4 0 0 1 0 9"), "EDGE_SE2 0 2 2.3 0 0 4 0 0 1 0 9"]
    path = written(*lines, "EDGE_SE2:RANGE 0 2 2 1")
    chordal = deepcord.solve(deepcord.load(path, model="chordal"))
    certificate = deepcord.certify(deepcord.load(path), chordal.poses)
    assert certificate.certified and certificate.cost == pytest.approx(chordal.cost)
    with pytest.raises(InputError, match="only the chordal cost"):
        deepcord.certify(deepcord.load(path, model="full"), chordal.poses)


def test_decimal_commas_are_read_unless_they_may_separate_thousands(written):
    graph = deepcord.load(written("EDGE_SE2 0 1 -2,25 1,5e1 0 1,000 0 0 1 0 1"))
    assert graph.factors.measurements[0, :2, 2].tolist() == [-2.25, 15]
    for line in ("1 0 0 1,000 0 0 1,000 0 1", "1.5 0 0 1,5 0 0 1 0 1"):
        with pytest.raises(InputError, match="is not a number"):
            deepcord.load(written(f"EDGE_SE2 0 1 {line}"))


def test_a_twisted_start_ends_in_another_minimum_and_says_so():
    count = 30
    edges = [(k, (k + 1) % count) for k in range(count)]
    graph = deepcord.FactorGraph.from_arrays("SE2", edges, SE2.identity(count))
    headings = torch.linspace(0, 2 * math.pi, count + 1).double()[:-1, None]
    twisted = replace(graph, poses=SE2.unpack(headings * torch.tensor([0, 0, 1])))
    solution = deepcord.solve(twisted, robots=3, init="file")
    assert solution.status == "converged" and "poor local minimum" in solution.warnings[0]
    polished = deepcord.solve(replace(graph, poses=solution.poses), solver="central", init="file")
    assert polished.cost == pytest.approx(solution.cost) and solution.cost > 1


@pytest.mark.parametrize(
    ("head", "filler", "message"),
    [
        (b"EDGE_SE2 0 1 ", b"1 ", "line or a JSON value"),
        (b"FIX 0\n", b"FIX 1 2 3 4 5 6 7 8 9\n", "values a byte"),
        (b'{"measurements": {"a": [', b"[],", "values a byte"),
        (b'{"name": "', b"x", "line or a JSON value"),
    ],
)
def test_a_small_gzip_that_would_fill_the_memory_is_refused(head, filler, message, tmp_path):
    # Random digits keep the ratio of the whole below that of a plain bomb.
    padding = json.dumps(np.random.default_rng(0).bytes(100_000).hex()).encode()
    padding = b'{"pad": ' + padding + b", " if head.startswith(b"{") else b"#" + padding + b"\n"
    content = padding + head.lstrip(b"{") + filler * (15_000_000 // len(filler))
    (tmp_path / "graph.gz").write_bytes(gzip.compress(content, 1))
    with pytest.raises(InputError, match=message):
        deepcord.load(tmp_path / "graph.gz")


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_gzip_of_one_huge_line_is_refused_under_a_memory_cap(tmp_path):
    (tmp_path / "graph.gz").write_bytes(gzip.compress(b"1 " * 2**22) * 150)
    script = """
import resource, sys
from deepcord import load
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
load(sys.argv[1])
"""
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "graph.gz"], capture_output=True, check=False
    )
    assert b"InputError" in done.stderr.splitlines()[-1]


def test_a_heading_has_the_weight_that_the_file_gives_it(written):
    unit = "1 0 0 1 0 1"
    path = written(*chain(2, 1, unit), f"EDGE_SE2 0 2 2 0.1 0 {unit}")
    pose = deepcord.solve(deepcord.load(path, model="full"), solver="central").poses[1]
    assert math.atan2(pose[1, 0], pose[0, 0]) == pytest.approx(0.0182, abs=1e-4)
