"""A station that collects the team's map."""

import json

import numpy as np
import pytest
import torch
from crew import Air, close, driven, key, planar, settle

import deepcord
from deepcord.evaluation.live.collecting import collected
from deepcord.groups import GROUPS
from deepcord.replay import Log, Radio
from deepcord.robot.records import packets
from deepcord.synthetic.missions import mission


def station(**options):
    return deepcord.Robot("z", **{"group": "SE2", "collect": True} | options)


def has_all(collector, robots):
    keys, poses = np.concatenate([x.keys for x in robots]), torch.cat([x.poses for x in robots])
    return np.array_equal(collector.team_keys, keys) and close(collector.team_poses, poses, 3e-3)


def pair(steps=60, **options):
    a, b = driven("a", steps, **options), driven("b", steps)
    a.add_closure(key("a", 0), key("b", 0), planar(0, 2, 0.3), 1e-4)
    return a, b


@pytest.mark.parametrize("group", GROUPS.values(), ids=GROUPS)
def test_a_station_gets_every_pose_and_stamp(group):
    a, z = deepcord.Robot("a", group=group), station(group=group)
    twists = torch.from_numpy(0.05 * np.random.default_rng(0).standard_normal((70, group.dof)))
    stamps = 1.8e9 + np.random.default_rng(1).random(70).cumsum()
    for stamp, pose in zip(stamps, group.exp(twists.cumsum(0)), strict=True):
        a.add_odometry(key("a", round(1e3 * stamp)), pose, 1e-4, stamp)
    settle(Air(), a, z)
    assert has_all(z, [a]) and close(z.team_stamps, stamps, 1e-6)


def test_the_map_follows_a_closure_and_is_saved_as_a_solves_is(tmp_path):
    (a, b), z, air = pair(), station(), Air()
    with pytest.raises(deepcord.InputError, match="no pose has been collected"):
        z.save(tmp_path)
    settle(air, a, b, z)
    before = z.team_poses
    b.add_closure(
        key("b", 60),
        key("a", 60),
        np.linalg.inv((a.poses[60].inverse() @ b.poses[60]).numpy() @ planar(0.3, 0.4)),
        1e-4,
    )
    settle(air, a, b, z)
    assert has_all(z, [a, b]) and not close(z.team_poses, before, 0.1)
    z.save(tmp_path)
    saved, summary = (
        deepcord.load(tmp_path / "solution.g2o"),
        json.loads((tmp_path / "summary.json").read_text()),
    )
    assert close(saved.poses, z.team_poses, 1e-9) and summary["edges"] == 2
    assert len((tmp_path / "robot_b.tum").read_text().splitlines()) == 61
    assert (tmp_path / "report.html").exists() and summary["status"] == "converged"


def test_nobody_pays_unless_someone_collects_and_others_do_not_copy_trails():
    for collect in (False, True):
        (a, b), air = pair(), Air()
        settle(air, a, b, station(collect=collect))
        runs = [
            x
            for data in air.packets
            if (payload := a._exchange.envelope.open(data))
            for x in packets.parsed(payload).runs
        ]
        assert any(packets.is_trail(run.author) for run in runs) == collect
        assert packets.trail_of(b._owner) not in a._records.logs
    with pytest.raises(deepcord.InputError, match="collect=True"):
        _ = a.team_poses


def test_trails_pass_along_a_lossy_chain():
    (a, b), c, random = pair(), driven("c", 40), np.random.default_rng(0)
    chain = [a, b, c, z := station()]
    for tick in range(600):
        for place, robot in enumerate(chain):
            for _, packet in robot.update(tick / 2):
                for other in chain[max(place - 1, 0) : place + 2]:
                    if other is not robot and random.random() > 0.2:
                        other.receive(packet)
        if all(each.settled for each in chain):
            break
    assert has_all(z, [a, b, c])


def test_restarts_and_late_poses_lose_nothing(tmp_path):
    (a, b), z, air = pair(storage=tmp_path / "a"), station(storage=tmp_path / "z"), Air()
    for index in (70, 62):
        b.add_between(key("b", 60), key("b", index), planar(index - 60), 1e-3)
        settle(air, a, b, z)
    z.close()
    z = station(storage=tmp_path / "z")
    assert has_all(z, [a, b])
    a.close()
    a = deepcord.Robot("a", group="SE2", storage=tmp_path / "a")
    a.add_between(key("a", 60), key("a", 61), planar(1), 1e-3)
    settle(air, a, b, z)
    assert has_all(z, [a, b])


@pytest.mark.parametrize("group", ["SE2", "SE3"])
def test_collecting_costs_little_more_than_each_pose_once(group):
    log = Log.of(mission(group=group, poses=600, robots=3, seed=2)[0])
    found = collected(log, Radio())
    assert 0.5 < found.share <= 1.5 and found.distance < 3e-3


def test_the_map_streams_to_rerun(tmp_path):
    rerun = pytest.importorskip("rerun")
    (a, b), z = pair(), station()
    settle(Air(), a, b, z)
    with rerun.RecordingStream("deepcord") as recording:
        recording.save(tmp_path / "map.rrd")
        z.log_to_rerun(recording)
    content = (tmp_path / "map.rrd").read_bytes()
    assert b"map/a/path" in content and b"map/b/newest" in content
