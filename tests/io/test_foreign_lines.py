"""The lines that g2o, RTAB-Map, Vertigo and hdl_graph_slam write."""

import math

import numpy as np
import pytest
import torch

import deepcord
from deepcord import InputError
from deepcord.cli import main
from deepcord.groups import SE2, SE3

QUARTER_TURN = f"0 0 {0.5**0.5} {0.5**0.5}"
NO_OFFSET = "PARAMS_SE3OFFSET 0 0 0 0 0 0 0 1"


def triangle(*diagonal):
    return " ".join(map(str, np.diag(diagonal)[np.triu_indices(len(diagonal))]))


def ahead(x, z=0):
    return f"{x} 0 {z} 0 0 0 1 {triangle(*[100] * 6)}"


def path_of_three(vertex="VERTEX_SE3:QUAT", edge="EDGE_SE3:QUAT", climb=0):
    vertices = [f"{vertex} {k} {k - 1} 0 0 0 0 0 1" for k in (1, 2, 3)]
    return [*vertices, *(f"{edge} {k} {k + 1} {ahead(1, climb)}" for k in (1, 2))]


@pytest.fixture
def load(tmp_path):
    def loaded(*lines, **options):
        (tmp_path / "graph.g2o").write_text("\n".join(lines))
        return deepcord.load(tmp_path / "graph.g2o", **options)

    return loaded


def positions(graph):
    return deepcord.solve(graph).poses[:, :-1, -1].numpy()


def test_rtabmaps_gps_is_a_prior_on_a_pose(load):
    fixes = [f"EDGE_POINTXYZ_PRIOR {k} {49 + k} 20 0 {triangle(100, 100, 100)}" for k in (1, 2, 3)]
    graph = load(NO_OFFSET, *path_of_three(), *fixes)
    assert (graph.landmark_count, graph.warnings) == (0, ())
    assert positions(graph)[2] == pytest.approx([52, 20, 0], abs=1e-6)


@pytest.mark.parametrize("tag", ["EDGE_POINTXYZ_PRIOR", "EDGE_XYZ_PRIOR"])
def test_a_prior_on_a_landmark_is_written_with_g2os_tag(tag, load, tmp_path):
    sighting = f"EDGE_SE3_TRACKXYZ 1 5 0 1 2 0 {triangle(1, 1, 1)}"
    graph = load(*path_of_three(), sighting, f"{tag} 5 101 2 0 {triangle(100, 100, 100)}")
    assert deepcord.solve(graph).landmarks[0].tolist() == pytest.approx([101, 2, 0], abs=1e-6)
    deepcord.write_g2o(tmp_path / "out.g2o", graph)
    assert "\nEDGE_POINTXYZ_PRIOR 5 101.0 2.0 0.0 " in (tmp_path / "out.g2o").read_text()


def test_rtabmaps_marker_is_a_pose_that_closes_a_loop(load):
    sightings = [f"EDGE_SE3 4 1 {ahead(-3.4)}", f"EDGE_SE3 4 3 {ahead(-1)}"]
    graph = load(NO_OFFSET, "VERTEX_SE3:QUAT 4 3 0 0 0 0 0 1", *path_of_three(), *sightings)
    assert graph.factors.doubtful.tolist() == [False, False, True, True]
    assert positions(graph)[2] == pytest.approx([2.2, 0, 0], abs=1e-6)


def test_rtabmaps_type_of_link_marks_the_closures(load):
    lines = [f"EDGE_SE2 {k} {k + 1} 1 0 0 4 0 0 4 0 9 {kind}" for k, kind in enumerate((0, 1, 6))]
    graph = load("PARAMS_SE2OFFSET 0 0 0 0", *lines)
    assert graph.factors.doubtful.tolist() == [False, True, False]
    assert graph.factors.information[1].diagonal().tolist() == [4, 4, 9]
    with pytest.raises(InputError, match="line 1: found 12 values, but expected 11"):
        load(*lines)
    with pytest.raises(InputError, match="line 2: a value is too many"):
        load("PARAMS_SE2OFFSET 0 0 0 0", lines[0] + ".5")


@pytest.mark.parametrize(
    "closure",
    [
        f"VERTEX_SWITCH 4 1\nEDGE_SWITCH_PRIOR 4 1 1.0\nEDGE_SE3_SWITCHABLE 1 3 4 {ahead(2.15)}",
        f"EDGE_SE3_MAXMIX 1 3 1e-9 {ahead(2.15)}",
    ],
    ids=["switchable", "max-mixture"],
)
def test_vertigos_closures_are_doubtful_closures(closure, load, tmp_path):
    graph = load(*path_of_three(), closure)
    assert (graph.pose_count, graph.warnings) == (3, ())
    assert positions(graph)[2] == pytest.approx([2.1, 0, 0], abs=1e-6)
    deepcord.write_g2o(tmp_path / "out.g2o", graph)
    assert deepcord.load(tmp_path / "out.g2o").factors.doubtful.tolist() == [False, False, True]


@pytest.mark.parametrize("head", ["SWITCHABLE 0 1 7", "MAXMIX 0 1 0.01", "MAXMIX 0 1"])
def test_vertigos_planar_closures(head, load):
    factors = load(f"EDGE_SE2_{head} 2 3 0.5 4 0 0 5 0 6").factors
    assert SE2.pack(factors.measurements[0]).tolist() == pytest.approx([2, 3, 0.5])
    assert (factors.information[0].diagonal().tolist(), factors.doubtful.tolist()) == (
        [4, 5, 6],
        [True],
    )


def test_a_floor_holds_the_height(load):
    seen = [f"EDGE_SE3_PLANE {k} 4 0 0 1 0 {triangle(1e6, 1e6, 1e6)}" for k in (1, 2, 3)]
    graph = load(*path_of_three(climb=0.3), "FIX 1", "VERTEX_PLANE 4 0 0 1 0 0 0 0", "FIX 4", *seen)
    assert graph.warnings == ()
    assert positions(graph)[:, 2] == pytest.approx([0, 0, 0], abs=0.01)


@pytest.mark.parametrize(
    ("seen", "cost"),
    [
        ("0 -2 0 -4", 0),
        ("0 -1 0 -2.5", 7 * 0.5**2),
        (f"{math.sin(0.01)} {-math.cos(0.01)} 0 -2", 3 * 0.01**2),
        (f"0 {-math.cos(0.01)} {math.sin(0.01)} -2", 5 * 0.01**2),
    ],
    ids=["met", "distance", "azimuth", "elevation"],
)
def test_a_plane_costs_what_it_does_in_g2o(seen, cost, load):
    """The wall is at x = 3. The pose is at x = 1 and faces along y, so the wall is on its right."""
    nodes = f"VERTEX_SE3:QUAT 0 1 2 3 {QUARTER_TURN}", "VERTEX_PLANE 4 2 0 0 -6 0 0 0", "FIX 4"
    graph = load(*nodes, f"EDGE_SE3_PLANE 0 4 {seen} {triangle(3, 5, 7)}")
    assert graph.cost(graph.poses) == pytest.approx(cost, rel=1e-3, abs=1e-12)


@pytest.mark.parametrize(
    ("vertex", "edge"), [("VERTEX_SE3:EXPMAP", "EDGE_SE3:EXPMAP"), ("VERTEX_CAM", "EDGE_CAM")]
)
def test_g2os_camera_poses(vertex, edge, load):
    graph = load(*path_of_three(vertex, edge), f"{edge} 1 3 {ahead(2.15)}")
    assert positions(graph)[2] == pytest.approx([2.1, 0, 0], abs=1e-6)


@pytest.mark.parametrize(("edge", "cost"), [("EDGE_SE3:EXPMAP", 4), ("EDGE_CAM", 1)])
def test_only_expmap_has_the_rotations_information_first(edge, cost, load):
    vertices = [f"VERTEX_CAM {k} 0 0 0 0 0 0 1 500 500 320 240 0.1" for k in (0, 1)]
    graph = load(*vertices, f"{edge} 0 1 1 0 0 0 0 0 1 {triangle(1, 2, 3, 4, 5, 6)}")
    assert graph.cost(graph.poses) == pytest.approx(cost)


def test_g2os_similarities_are_logarithms(load):
    twists = ["0 0 0 0 0 0 0", "0 0 0.5 1 2 0 0.2"]
    vertices = [f"VERTEX_SIM3:EXPMAP {k} {twist} 1 1 0 0" for k, twist in enumerate(twists)]
    graph = load(*vertices, f"EDGE_SIM3:EXPMAP 0 1 {twists[0]} {triangle(*range(1, 8))}")
    # As g2o's own exponential gives it.
    assert graph.poses[1, :3, 3].tolist() == pytest.approx([0.49936304, 2.39826839, 0])
    assert graph.cost(graph.poses) == pytest.approx(3 * 0.25 + 4 + 5 * 4 + 7 * 0.04)


@pytest.mark.parametrize("group", [SE2, SE3], ids=str)
def test_an_edge_between_two_sensors(group, load):
    twists = torch.from_numpy(np.random.default_rng(0).normal(size=(5, group.dof)))
    first, second, on_first, on_second = group.exp(twists[:4])
    error = 0.1 * twists[4]
    measured = group.between(first @ on_first, second @ on_second) @ group.exp(-error)

    def spelled(pose):
        return " ".join(map(repr, group.pack(pose).tolist()))

    vertex, weights = (
        "VERTEX_SE2" if group is SE2 else "VERTEX_SE3:QUAT",
        np.arange(1, 1 + group.dof),
    )
    graph = load(
        *(f"{vertex} {k} {spelled(pose)}" for k, pose in enumerate((first, second))),
        f"PARAMS_{group.name}OFFSET 7 {spelled(on_first)}",
        f"PARAMS_{group.name}OFFSET 8 {spelled(on_second)}",
        f"EDGE_{group.name}_OFFSET 0 1 7 8 {spelled(measured)} {triangle(*weights)}",
    )
    assert graph.cost(graph.poses) == pytest.approx(np.roll(weights, 3) @ error.numpy() ** 2)


@pytest.mark.parametrize(
    ("line", "cost"),
    [
        (f"EDGE_SE2_TWOPOINTSXY 0 5 6 0 0 0 0 {triangle(1, 2, 3, 4)}", 1 + 8 + 27 + 64),
        (f"EDGE_SE2_LOTSOFXY 0 6 5 || 2 0 0 0 0 {triangle(1, 2, 3, 4)}", 9 + 32 + 3 + 16),
        ("PARAMS_SE2OFFSET 1 9 9 0\nEDGE_SE2_POINTXY_OFFSET 0 5 1 0 0 1 0 2", 1 + 8),
    ],
)
def test_g2os_other_sightings(line, cost, load):
    graph = load("VERTEX_SE2 0 0 0 0", "VERTEX_XY 5 1 2", "VERTEX_XY 6 3 4", line)
    assert graph.cost(graph.poses) == pytest.approx(cost)


def test_a_scale_between_cameras_is_a_range(load):
    graph = load(*path_of_three("VERTEX_CAM", "EDGE_CAM"), "EDGE_SCALE 1 3 5 2")
    assert graph.cost(graph.poses) == pytest.approx(2 * 3**2)


def test_sightings_without_information_get_unit_weights(load):
    graph = load("EDGE_SE2 0 1 1 0 0", "EDGE_SE2_XY 0 7 3.3 0", "EDGE_SE2_XY 1 7 2 0")
    assert "2 EDGE_SE2_XY lines have no weights" in graph.warnings[1]
    assert np.diff(positions(graph), axis=0)[0] == pytest.approx([1.1, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        ("EDGE_PROJECT_XYZ2UV:EXPMAP 9 1 0 320 240 1 0 1", "1 EDGE_PROJECT_XYZ2UV:EXPMAP"),
        ("EDGE_SE3:QUAT,1,3,2,0,0,0,0,0,1", "1 EDGE_SE3:QUAT"),
        ("VERTEX_PLANE 4 0 0 1 0\nEDGE_SE3_PLANE 1 4 0 0 1 0 1 0 0 1 0 1", "that has no FIX"),
        (f"EDGE_SE3_LOTSOF_XYZ 1 5 6 || 2 0 0 0 0 0 0 {'1 ' * 21}", "with correlated noise"),
        ("VERTEX_TRACKXYZ 5 0 0 0\nEDGE_SE3_TRACKXYZ 5 1 0 1 1 1 1 0 0 1 0 1", "from a landmark"),
    ],
)
def test_a_measurement_that_cannot_be_used_is_refused_unless_skipped(lines, named, load, tmp_path):
    with pytest.raises(InputError, match=f"{named}.*--skip-unsupported"):
        load(*path_of_three(), lines)
    graph = load(*path_of_three(), lines, skip_unsupported=True)
    assert graph.edge_count == 2 and named in graph.warnings[0]
    assert main(["info", str(tmp_path / "graph.g2o"), "--skip-unsupported"]) == 0


def test_lines_that_are_no_measurements_are_only_counted(load):
    graph = load("Edges of my map", *path_of_three(), "ROBOTLASER1 0 -1.57 3.14", "EQUIV 1 3")
    assert "1 EDGES, 1 ROBOTLASER1, 1 EQUIV" in graph.warnings[0]
