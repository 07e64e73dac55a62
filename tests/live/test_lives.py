import shutil

import numpy as np
import pytest
from crew import Air, close, driven, key, planar

from deepcord import Robot
from deepcord.io.keys import owner_named

NOISE = [1e-3, 1e-3, 1e-5]
LEFT, RIGHT = planar(1, 0, 0.1), planar(1, 0, -0.1)


def drive(robot, step, indices):
    for index in indices:
        robot.add_between(key(robot.name, index), key(robot.name, index + 1), step, NOISE)
    return robot


def started(name, step=LEFT, steps=25, **options):
    return drive(Robot(name, group="SE2", **options), step, range(steps))


def together(**options):
    """Two robots that drove one arc, with closures that `a` made."""
    a, b, air = started("a", **options), started("b"), Air()
    for index in (0, 7, 14, 23):
        a.add_between(key("a", index), key("b", index), planar(), NOISE)
    air.meet(a, b)
    assert a.aligned == ["b"]
    return a, b, air


def arc(step=LEFT, steps=25):
    return np.array([np.linalg.matrix_power(step, index) for index in range(steps + 1)])


@pytest.mark.parametrize("robust", [False, True])
def test_closures_stay_with_the_life_that_they_were_made_against(robust):
    a, _, air = together(robust=robust)
    air.meet(a, b := started("b", RIGHT), seconds=25)
    assert close(a.poses, arc(), 1e-9) and close(b.poses, arc(RIGHT), 1e-9)
    assert (a.aligned, a.rejected, a.settled, b.settled) == ([], [], True, True)
    assert a.warnings == b.warnings and "4 of robot a's measurements" in a.warnings[0]

    a.add_between(key("a", 0), key("b", 7), planar(0, 9) @ arc(RIGHT)[7], NOISE)
    air.meet(a, b, seconds=15)
    assert close(a.poses, arc(), 1e-6) and close(b.poses, planar(0, 9) @ arc(RIGHT), 1e-3)


def test_closures_count_again_once_the_same_odometry_has_been_sent_again():
    a, _, air = together()
    air.meet(a, b := started("b", steps=12), seconds=25)
    assert "2 of robot a's" in b.warnings[0]
    air.meet(a, drive(b, LEFT, range(12, 25)), seconds=25)
    assert (a.warnings, b.warnings, a.settled, b.settled) == ([], [], True, True)
    assert close(b.poses, arc(), 1e-6)


def test_a_third_robot_knows_which_life_is_meant_while_the_maker_is_away():
    a, b, air = together()
    c = driven("c", 3)
    c.add_between(key("c", 0), key("a", 25), planar(), NOISE)
    air.meet(a, b, c)
    air.meet(b := started("b", RIGHT, robust=False), c, seconds=15)
    assert c.aligned == ["a"] and c.warnings == []
    assert close(c.poses[0], arc()[25], 1e-2) and close(b.poses, arc(RIGHT), 1e-9)


def test_a_binding_survives_a_restart_of_its_maker(tmp_path):
    a, _, air = together(storage=tmp_path / "a", robust=False)
    air.meet(a, b := started("b", RIGHT))
    a.close()
    with Robot("a", group="SE2", storage=tmp_path / "a", robust=False) as a:
        air.meet(a, b)
        assert a.aligned == [] and close(a.poses, arc(), 1e-9)


@pytest.mark.parametrize(("first", "aligned"), [(0, []), (100, ["b"])])
def test_a_closure_beyond_the_known_path_goes_to_a_new_life_only_with_new_keys(first, aligned):
    a, air = started("a"), Air()
    air.meet(a, started("b"))
    a.add_between(key("a", 3), key("b", 104), planar(), NOISE)
    air.meet(a, seconds=1)
    air.meet(a, drive(Robot("b", group="SE2"), RIGHT, range(first, 111)), seconds=10)
    assert a.aligned == aligned


def test_a_restored_backup_replaces_the_records_that_came_after_it(tmp_path):
    a, air, path = started("a"), Air(), tmp_path / "b"
    for index in (4, 15):
        a.add_between(key("a", index), key("b", index), planar(), NOISE)
    with started("b", steps=10, storage=path) as b:
        air.meet(a, b)
        b.backup(tmp_path / "backup")
        air.meet(a, drive(b, LEFT, range(10, 20)))
    shutil.copy(tmp_path / "backup", path)
    with Robot("b", group="SE2", storage=path) as b:
        # It writes more records than the team has, before anybody can tell it so.
        air.meet(drive(b, RIGHT, range(10, 200)), driven("c", 1))
        air.meet(a, b, seconds=25)
        assert a._records.logs[owner_named("b")].newest == b._records.own.newest
        assert a.aligned == ["b"] and "1 of robot a's" in a.warnings[0]
        assert close(a.poses, arc(), 1e-6) and close(b.poses[:11], arc(steps=10), 1e-6)


def test_a_restart_from_the_newest_storage_keeps_what_teammates_hold(tmp_path):
    a, air = started("a"), Air()
    with started("b", steps=400, storage=tmp_path / "b") as b:
        air.meet(a, b)
    log = a._records.logs[owner_named("b")]
    with Robot("b", group="SE2", storage=tmp_path / "b") as again:
        air.meet(a, again, seconds=4)
        assert a._records.logs[owner_named("b")] is log and log.life == again._records.own.life
        assert again.bytes_sent < b.bytes_sent / 5
