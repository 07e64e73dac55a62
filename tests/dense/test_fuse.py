import json
import shutil

import numpy as np
import pytest
from scenes import COUNT, changed, read_ply, recording, written
from scipy.spatial import KDTree

import deepcord
from deepcord import InputError
from deepcord.cli import main
from deepcord.dense.fit import moved
from deepcord.evaluation.depth import map_error


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    submaps = written(folder := tmp_path_factory.mktemp("submaps"))
    return folder, submaps, deepcord.fuse(folder)


@pytest.fixture
def few(tmp_path):
    written(tmp_path / "few", count=4, sessions=2)
    return tmp_path / "few"


def error_of(folder, submaps, **options):
    return map_error(recording(), submaps, deepcord.fuse(folder, **options).transforms)


def test_loops_and_the_projective_group_both_pay(scene, tmp_path):
    folder, submaps, fused = scene
    error = map_error(recording(), submaps, fused.transforms)
    assert error < 0.8 * error_of(tmp_path, written(tmp_path, loops=False))
    assert error < 0.8 * error_of(folder, submaps, group="Sim3")
    assert error_of(folder, submaps, solver="central") == pytest.approx(error, rel=1e-3)
    assert error_of(folder, submaps, delay=10, drop=0.1) == pytest.approx(error, rel=1e-2)
    assert (fused.warnings, fused.rejected, len(fused.parts)) == ((), [], 1)
    assert fused.solution.partition.names == ("a", "b", "c")
    assert np.allclose(fused.transforms["a/000"], np.eye(4))


@pytest.mark.parametrize("group", ["SL4", "Sim3"])
def test_without_noise_the_map_is_the_room(tmp_path, group):
    submaps = written(tmp_path, noise=0, projective=group == "SL4")
    assert error_of(tmp_path, submaps, group=group) < 1e-4


def test_false_loops_are_rejected_by_name(scene, tmp_path):
    submaps = written(tmp_path, false_loops=2)
    fooled = {each.name for each in submaps if not each.good[-1].any()}
    fused = deepcord.fuse(tmp_path)
    assert fused.rejected and all(fooled & {*pair} for pair in fused.rejected)
    assert all(any(f"{name}.npz" in text for text in fused.warnings) for name in fooled)
    for name, transform in scene[2].transforms.items():
        assert np.allclose(fused.transforms[name], transform, atol=2e-3)


@pytest.mark.parametrize("image", [6, 7, 13], ids=["in two", "in one", "in the one before"])
@pytest.mark.parametrize("solver", ["deepcord", "central"])
def test_one_false_image_changes_neither_the_poses_nor_the_cloud(tmp_path, image, solver):
    written(tmp_path, count=8, sessions=2, noise=0.2)
    changed(
        path := tmp_path / "b/005.npz",
        points=lambda x: np.where(np.arange(40)[:, None] < 30, x, np.nan),
    )
    clean = deepcord.fuse(tmp_path, solver=solver)
    cloud, turned = clean.cloud()[0], recording().points[image][None, ..., [2, 1, 0]] * [1, 1, -1]
    changed(
        path,
        points=lambda x: np.concatenate([x, turned]),
        colors=lambda x: np.concatenate([x, x[:1]]),
        frames=lambda x: np.append(x, image),
    )
    fused = deepcord.fuse(tmp_path, solver=solver, voxel=clean.voxel)
    assert {later for _, later in fused.rejected} == {"b/005"} and len(fused.parts) == 1
    assert np.allclose([*fused.transforms.values()], [*clean.transforms.values()], atol=1e-3)
    assert np.quantile(KDTree(cloud).query(fused.cloud()[0])[0], 0.999) < 0.05


def test_an_image_under_anothers_id_does_not_bend_the_map(scene, tmp_path):
    shutil.copytree(scene[0], tmp_path, dirs_exist_ok=True)
    changed(tmp_path / "b/010.npz", frames=lambda x: np.where(x == 31, 7, x))
    fused = deepcord.fuse(tmp_path)
    assert any("002.npz and" in text and "010.npz" in text for text in fused.warnings)
    for name, transform in scene[2].transforms.items():
        assert np.allclose(fused.transforms[name], transform, atol=2e-3)


def test_units_and_origins_change_nothing(scene, tmp_path):
    shutil.copytree(scene[0], tmp_path, dirs_exist_ok=True)
    changed(tmp_path / "b/008.npz", points=lambda x: 1000 * x.astype(float) + 5e4)
    fused, change = deepcord.fuse(tmp_path), np.diag([1000.0] * 3 + [1])
    change[:3, 3] = 5e4
    transforms = fused.transforms | {"b/008": fused.transforms["b/008"] @ change}
    points = np.random.default_rng(0).uniform(-1, 1, (9, 3))
    for name, transform in scene[2].transforms.items():
        assert np.allclose(moved(transforms[name], points), moved(transform, points), atol=1e-4)
    fused.save(tmp_path / "out")
    graph = deepcord.load(tmp_path / "out/solution.g2o")
    assert graph.cost(graph.poses) == pytest.approx(fused.solution.cost, rel=1e-3)


def test_the_saved_map_lies_on_the_room_with_one_point_a_voxel(tmp_path):
    submaps = written(tmp_path / "in", noise=0, projective=False)
    fused = deepcord.fuse(tmp_path / "in", "Sim3", voxel=0.05)
    summary = fused.save(tmp_path / "out")
    points, colors = read_ply(tmp_path / "out/map.ply")
    assert len(points) == summary["points"] and np.allclose(points, fused.cloud()[0], atol=1e-5)
    good = np.concatenate([moved(fused.transforms[n], x["points"][ok]) for n, x, ok in submaps])
    paints = np.concatenate([arrays["colors"][ok] for _, arrays, ok in submaps])
    # A tenth of the pixels float half a metre off, and would fill most of the voxels.
    distances, nearest = KDTree(good).query(points)
    assert (distances > 0.1).mean() < 0.02
    assert np.median(np.abs(colors - paints[nearest].astype(int))) < 2
    assert (KDTree(points).query(good)[0] > 0.05 * 3**0.5).mean() < 0.005
    assert len(np.unique(np.floor(good / 0.05), axis=0)) == pytest.approx(len(points), rel=0.1)


def test_the_saved_graph_has_the_transforms_and_the_cost(scene, tmp_path):
    fused = scene[2]
    fused.save(tmp_path)
    graph = deepcord.load(tmp_path / "solution.g2o")
    assert graph.cost(graph.poses) == pytest.approx(fused.solution.cost, rel=1e-6)
    assert np.allclose(abs(graph.poses), np.abs([*fused.transforms.values()]))
    deepcord.solve(graph, rounds=0).save(tmp_path)
    assert not (tmp_path / "map.ply").exists()


def test_sessions_that_share_nothing_stay_apart(few):
    for path in few.glob("b/*"):
        changed(path, frames=lambda x: x + 1000, colors=None)
    fused = deepcord.fuse(few)
    assert fused.parts == [["a/000", "a/001"], ["b/002", "b/003"]]
    assert any("stay apart" in text and "b/002" in text for text in fused.warnings)
    points, colors = fused.cloud()
    plain = (colors == colors[points[:, 0] > np.quantile(points[:, 0], 0.9)][0]).all(1)
    assert np.quantile(points[~plain, 0], 0.98) < np.quantile(points[plain, 0], 0.02)


def test_a_long_map_is_not_torn_by_the_first_submaps_warp(scene, tmp_path):
    shutil.copytree(scene[0], tmp_path, dirs_exist_ok=True)
    # The far wall behind the first camera then lies beyond infinity.
    changed(tmp_path / "a/000.npz", points=lambda x: x / (1 + 0.6 * x[..., 2:]))
    fused = deepcord.fuse(tmp_path)
    assert any("plane at infinity" in text for text in fused.warnings)
    radii = np.linalg.norm(fused.cloud()[0], axis=1)
    assert np.quantile(radii, 0.99) < 3 * np.median(radii)


def test_files_as_users_save_them_give_the_same_map(few, tmp_path):
    for path in few.glob("*/*"):
        changed(path, points=lambda x: np.where(np.arange(40)[:, None] < 30, x, np.nan))
    colors = (clean := deepcord.fuse(few)).cloud()[1]
    for number, path in enumerate(sorted(few.glob("a/*")), 9):
        with np.load(path) as old:
            arrays = {
                "points": np.asfortranarray(np.nan_to_num(old["points"]).astype(">f8")),
                "frames": old["frames"].astype(["S", float][number % 2]),
                "colors": old["colors"] / np.float32(255),
                "confidence": np.full(old["points"].shape[:3], number),
            }
        path.unlink()
        np.savez_compressed(path.with_name(f"submap {number}.npz"), **arrays)
    (few / "a/._submap 9.npz").write_bytes(b"from a Mac")
    (few / "a/notes.txt").write_text("")
    fused = deepcord.fuse(few)
    assert [*fused.transforms] == ["a/submap 9", "a/submap 10", "b/002", "b/003"]
    assert np.allclose([*fused.transforms.values()], [*clean.transforms.values()], atol=1e-5)
    assert np.allclose(fused.cloud()[1].mean(0), colors.mean(0), atol=0.1)
    assert [*deepcord.fuse(few / "b").transforms] == ["002", "003"]
    changed(few / "b/002.npz", conf=np.ones(3))
    assert any("conf in" in text for text in deepcord.fuse(few).warnings)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"points": lambda x: x.transpose(0, 3, 1, 2)}, "points must have shape"),
        ({"points": lambda x: x[:2]}, "points must have shape"),
        ({"points": lambda x: x[:, ::2], "colors": None}, "one size"),
        ({"points": lambda x: x.astype(complex)}, "real numbers"),
        ({"points": lambda x: x * np.nan}, "no finite point"),
        ({"points": np.ones_like}, "one place"),
        ({"points": None}, "no array called points"),
        ({"points": lambda x: x * [-1, 1, 1]}, "mirror"),
        ({"points": lambda x: x / (x[..., :1] - 0.1)}, "infinity"),
        ({"frames": lambda x: x.astype(object)}, "pickled"),
        ({"frames": lambda x: x // 2 * 2}, "twice"),
        ({"frames": lambda x: x[None]}, "one id for each image"),
        ({"frames": lambda x: x + 1000}, "shares no image"),
        ({"colors": lambda x: x[..., 0]}, "colors must have shape"),
        ({"colors": lambda x: x * 257.0}, "0 to 255"),
        ({"confidence": -np.ones((4, 30, 40))}, "negative"),
        ({"format_version": np.array(2)}, "later format"),
    ],
)
def test_a_bad_submap_is_named(few, changes, message):
    changed(few / "b/003.npz", **changes)
    with pytest.raises(InputError, match=message) as caught:
        deepcord.fuse(few)
    assert "003.npz" in str(caught.value)


def test_damaged_files_and_folders_are_named(few):
    path = few / "a/001.npz"
    content = path.read_bytes()
    for damaged in (b"", b"text", content[:-40], content[:500] + b"?" * 9 + content[509:]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"cannot read .*001\.npz"):
            deepcord.fuse(few)
    path.write_bytes(content)
    for options in ({"group": "SE3"}, {"voxel": 0}, {"voxel": np.nan}, {"voxel": 1e-9}):
        with pytest.raises(InputError, match=r"SE3|voxel"):
            deepcord.fuse(few, **options)
    shutil.copytree(few / "b", few / "c/submaps")
    with pytest.raises(InputError, match="too deep"):
        deepcord.fuse(few)
    shutil.rmtree(few / "c")
    shutil.copy(path, few)
    (empty := few.parent / "empty").mkdir()
    for folder, message in {few: "beside", path: "not a folder", empty: "no submaps"}.items():
        with pytest.raises(InputError, match=message):
            deepcord.fuse(folder)


def test_the_commands(tmp_path, capsys):
    made = ["generate", "submaps", "--poses", "4", "--robots", "2", "--out", str(tmp_path / "in")]
    assert (main(made), main(made)) == (0, 2)
    assert "already holds submaps" in capsys.readouterr().err
    flags = ["--out", str(tmp_path / "out"), "--group", "Sim3", "--drop", "0.1", "--voxel", "0.1"]
    assert main(["fuse", str(tmp_path / "in"), *flags, "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["group"], summary["voxel"], len(summary["submaps"])) == ("Sim3", 0.1, 4)
    assert summary == json.loads((tmp_path / "out/summary.json").read_text())


def test_progress_is_shown_for_each_submap(scene, tmp_path):
    shown = []
    deepcord.fuse(scene[0], rounds=0, show=lambda *each: shown.append(each[:2])).save(tmp_path)
    assert shown == [(done, COUNT) for done in range(COUNT)] * 2
