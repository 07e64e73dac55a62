import resource
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest
from crew import Air, close, driven, key, planar
from faults.robots import FullDisk

from deepcord import DeepCordError, InputError, Robot
from deepcord.robot.storage.database import StorageError
from deepcord.robot.tracking.audits import Audits


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.robot"


def reopened(path, **options):
    return Robot("a", group="SE2", storage=path, **options)


def test_a_copy_taken_at_any_moment_has_every_measurement(path, tmp_path):
    with driven("a", 12, storage=path) as robot:
        shutil.copytree(tmp_path, tmp_path / "killed")
        with reopened(tmp_path / "killed" / path.name) as again:
            assert again.measurement_count == 12
            assert close(again.poses, robot.poses, 0)


def test_a_restart_keeps_the_teams_frame_and_repeats_nothing(path):
    b, air = driven("b", 40, planar(3, 4)), Air()
    with driven("a", 40, storage=path) as a:
        a.add_between(key("a", 2), key("b", 2), planar(), 0.01)
        air.meet(a, b)
    with reopened(path) as again:
        assert close(again.poses[0], planar(3, 4), 1e-2)
        air.meet(again, b, seconds=2)
        assert again.aligned == ["b"]
        assert again.bytes_sent < 100


def test_a_robot_that_lost_its_storage_replaces_what_it_had_said():
    a, b, air = driven("a", 12, planar(5)), driven("b", 12), Air()
    b.add_between(key("b", 0), key("a", 4), planar(), 0.01)
    air.meet(a, b)
    for start in (20, 30, 40):
        air.meet(driven("a", 12, planar(start)), b)
        assert close(b.poses[0], planar(start + 4), 1e-2)


def test_a_full_disk_refuses_measurements_and_holds_the_summary_back(path):
    b, air = driven("b", 12), Air()
    b.add_between(key("b", 0), key("a", 4), planar(), 0.01)
    with driven("a", 12, storage=path) as a:
        storage = a._persistence._storage
        storage._file = disk = FullDisk(storage._file)
        disk.full = True
        with pytest.raises(DeepCordError, match=f"{path}.*full"):
            a.add_prior(key("a", 0), planar(), 1.0)
        air.meet(a, b)
        assert (a.measurement_count, b.aligned) == (12, [])
        assert str(path) in a.warnings[0]
        disk.full = False
        air.meet(a, b)
        assert (a.warnings, b.aligned) == ([], ["a"])
    with reopened(path) as again:
        assert again.measurement_count == 12


def height(poses, wanted):
    return poses[:, 1, 2] - wanted


def test_a_users_residual_is_stored_by_name(path):
    with driven("a", 2, storage=path, residuals=[height]) as robot:
        robot.add_factor(height, [key("a", 2)], 7.0, 1e-4)
        with pytest.raises(InputError, match="residuals"):
            robot.add_factor(lambda poses, _: poses[:, 0, 2], [key("a", 2)], 0.0, 1.0)
    with pytest.raises(InputError, match="'height'"):
        reopened(path)
    with reopened(path, residuals=[height]) as again:
        again.update(0.0)
        assert again.newest_pose[1, 2] == pytest.approx(7, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("PRAGMA user_version = 3", "format version 3"),
        ("PRAGMA application_id = 5", "another program"),
        ("""UPDATE robot SET identity = '{"name": "b"}'""", "is of"),
        ("DELETE FROM measurements WHERE number = 1", "1 is missing"),
        ("UPDATE measurements SET content = '[1]'", "damaged"),
        ("UPDATE robot SET belief = x'00'", "damaged"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_and_left_alone(path, change, message):
    driven("a", 3, storage=path).close()
    with closing(sqlite3.connect(path, isolation_level=None)) as file:
        file.execute(change)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        reopened(path)
    assert path.read_bytes() == before


def test_a_file_is_open_in_one_robot_at_a_time(path):
    with driven("a", 1, storage=path) as robot, pytest.raises(InputError, match="in use"):
        reopened(path)
    with pytest.raises(DeepCordError, match="closed"):
        robot.add_prior(key("a", 0), planar(), 1.0)


def test_a_copy_of_the_open_file_lets_no_second_robot_in(path, tmp_path):
    link = tmp_path / "link"
    link.symlink_to(path)
    script = f"from deepcord.robot.storage.database import Storage; Storage({str(link)!r}, {{}})"
    with driven("a", 5, storage=path) as robot:
        shutil.copytree(tmp_path, tmp_path / "copy")
        with pytest.raises(InputError, match="in use"):
            reopened(link)
        second = subprocess.run([sys.executable, "-c", script], capture_output=True, check=False)
        assert b"is in use" in second.stderr
        robot.add_between(key("a", 5), key("a", 6), planar(1), 1.0)
        shutil.copytree(tmp_path, tmp_path / "killed")
    with reopened(tmp_path / "killed" / path.name) as again:
        assert again.measurement_count == 6


def test_threads_that_add_update_read_and_back_up_at_once_lose_nothing(path, tmp_path):
    def read(_):
        with robot.lock:
            assert len(robot.keys) == len(robot.poses)
        assert robot.covariance.isfinite().all()

    robot, steps = reopened(path), 100
    jobs = (
        lambda step: robot.add_between(key("a", step), key("a", step + 1), planar(1), 1e-4),
        lambda step: robot.add_position_prior(key("a", step), [step, 5], 1.0),
        lambda step: robot.update(step),
        lambda step: step % 20 or robot.backup(tmp_path / "copy"),
        read,
    )
    with ThreadPoolExecutor(len(jobs)) as pool:
        list(pool.map(lambda job: [job(step) for step in range(steps)], jobs))
        pool.submit(robot.close).result()
    with reopened(path) as again:
        Air().meet(again, seconds=25)
        assert again.measurement_count == 2 * steps
        assert close(again.newest_pose, planar(steps, 5), 1e-2)


def test_a_backup_is_one_file_with_the_teams_map(path, tmp_path):
    b, air, copy = driven("b", 12, planar(3, 4)), Air(), tmp_path / "safe" / "copy.gz"
    with driven("a", 12, storage=path) as a:
        a.backup(copy)
        a.add_between(key("a", 2), key("b", 2), planar(), 0.01)
        air.meet(a, b)
        a.backup(copy)
        assert list(copy.parent.iterdir()) == [copy]
        with reopened(copy) as again:
            assert again.measurement_count == 13 and close(again.poses, a.poses, 0)
            again.update(0.0)
            assert again.aligned == ["b"]
            for used in (path, copy):
                with pytest.raises(InputError, match="running"):
                    a.backup(used)
    with pytest.raises(InputError, match="no storage"):
        b.backup(copy)


@contextmanager
def disk_full_at(size):
    """No file can grow beyond this many bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_is_no_damage_and_loses_nothing(path, tmp_path):
    driven("a", 0)
    with disk_full_at(0), pytest.raises(StorageError, match="has room"):
        reopened(path)
    robot = driven("a", 3, storage=path)
    robot.backup(tmp_path / "copy")
    with disk_full_at(2**17), pytest.raises(StorageError, match="has room"):
        for step in range(3, 100):
            robot.add_between(key("a", step), key("a", step + 1), planar(1), 1.0)
    with disk_full_at(0):
        with pytest.raises(OSError, match="copy"):
            robot.backup(tmp_path / "copy")
        robot.close()
        with reopened(path) as again:
            assert again.measurement_count == step > 3
    for file, count in ((path, step), (tmp_path / "copy", 3)):
        with reopened(file) as again:
            assert again.measurement_count == count


@pytest.mark.parametrize("robust", [False, True])
def test_a_file_opens_under_the_other_setting_of_robust(path, robust):
    with driven("a", 20, storage=path, robust=not robust) as robot:
        robot.add_between(key("a", 0), key("a", 20), planar(3, 9, 1), 0.01)
        Air().meet(robot)
    with reopened(path, robust=robust) as again:
        Air().meet(again, seconds=25)
        assert (again.measurement_count, again.rejected) == (21, [20] * robust)
        assert close(again.newest_pose, planar(20), 1e-2) == robust


def test_stored_rejections_are_tried_again(path, monkeypatch):
    with monkeypatch.context() as patch, driven("a", 10, storage=path) as robot:
        # With no audit, the first closure wins, as it may have in an earlier release.
        patch.setattr(Audits, "is_due", lambda *_, **__: False)
        for index, ahead in [(10, 50), *((0, 1e-5 * vote) for vote in range(4))]:
            robot.add_between(key("a", index), key("a", 1000), planar(ahead), 1e-4)
        Air().meet(robot, seconds=25)
        assert robot.rejected == [11, 12, 13, 14]
    with reopened(path) as again:
        Air().meet(again)
        assert again.rejected == [10] and close(again.newest_pose, planar(), 1e-3)
