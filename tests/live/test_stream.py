import json
import math
import os

import pytest
from crew import close, planar
from live_processes import final_error

import deepcord
from deepcord.cli import main
from deepcord.deployment.stream import MOST_LINE_BYTES, Stream, serve
from deepcord.replay import Log
from deepcord.synthetic.missions import mission

STEP = {"type": "between", "key_from": "a0", "key_to": "a:1", "measurement": [1, 0, 0.5]}


class Silence:
    def poll(self, timeout):
        return []

    def send(self, robot, packet):
        pass


def answers(tmp_path, *lines):
    events, path = [], tmp_path / "input"
    texts = (line if isinstance(line, bytes) else json.dumps(line).encode() for line in lines)
    path.write_bytes(b"\n".join(texts))
    stream, source = Stream(deepcord.Robot("a", group="SE2"), events.append), os.open(path, 0)
    serve(stream, Silence(), source, lambda: False, rate=1.0, speed=1000.0, linger=0.0)
    os.close(source)
    return json.loads(json.dumps(events, allow_nan=False))


def test_measurements_go_in_and_estimates_come_out(tmp_path):
    prior = {"type": "prior", "key": ord("a") << 56, "pose": planar(2).tolist(), "covariance": 1}
    sight = {"type": "sighting", "key_from": "a0", "key_to": "#7", "point": [0, 3]}
    events = answers(tmp_path, prior, STEP | {"covariance": 0.1}, b"", sight | {"information": 9})
    assert events[0] == {"type": "ready", "format_version": 1, "robot": "a", "measurements": 0}
    assert [event["line"] for event in events if event["type"] == "accepted"] == [1, 2, 4]
    estimate, last = [event for event in events if event["type"] == "estimate"][-1], events[-1]
    assert estimate["key"] == "a:1"
    assert close(estimate["pose"], planar(3, 0, 0.5).astype("f4"), 1e-6)
    assert estimate["covariance"][2][2] == pytest.approx(1.1)
    assert (last["keys"], last["landmark_keys"]) == (["a:0", "a:1"], ["#:7"])
    assert last["landmarks"] == [pytest.approx([2, 3])]


def test_each_bad_line_is_refused_and_the_stream_goes_on(tmp_path):
    good = STEP | {"covariance": 1}
    bad = [b"{", b"\xff", b"[" * 10**5, b"7" * 3 * MOST_LINE_BYTES, [], {"type": ["prior"]}]
    bad.append(good | {"information": 1})
    changes = {"key_to": "1a", "key_from": 1.5, "covariance": math.nan, "measurement": "x", "z": 1}
    bad += [good | {name: value} for name, value in changes.items()]
    bad.append(good | {"covariance": 10**400})
    bad.append({"type": "bearing", "key_from": "a0", "key_to": "l1", "direction": [1, 0]})
    bad[-1] |= {"distance": [1, 2, 3], "covariance": 1}
    events = answers(tmp_path, *bad, good)
    verdicts = [event["type"] for event in events if "line" in event]
    assert verdicts == ["refused"] * len(bad) + ["accepted"]


def test_a_line_asks_for_a_backup(tmp_path):
    events, copy = [], str(tmp_path / "copy")
    with deepcord.Robot("a", group="SE2", storage=tmp_path / "a.robot") as robot:
        stream = Stream(robot, events.append)
        backups = ({"type": "backup", "path": path} for path in (7, "\0", str(tmp_path), copy))
        for line in (STEP | {"covariance": 1}, *backups):
            stream.take(json.dumps(line).encode())
    assert [event["type"] for event in events[2:-1]] == ["refused"] * 3
    assert events[-1] == {"type": "backup", "line": 5, "path": copy, "measurements": 1}
    with deepcord.Robot("a", group="SE2", storage=copy) as again:
        assert again.measurement_count == 1


@pytest.mark.parametrize("flags", [["7"], ["ab"], ["a", "--rate=0"], ["a", "--group=SO3"]])
def test_bad_flags_are_explained(flags, capsys):
    assert main(["robot", *flags]) == 2
    assert "error" in capsys.readouterr().err


def test_processes_reach_the_central_error_though_one_is_killed():
    graph = mission(group="SE2", poses=160, robots=2, seed=2, loop_density=2)[0]
    central = deepcord.solve(graph, solver="central").trajectory_error
    assert final_error(Log.of(graph), speed=10) == pytest.approx(central, rel=0.05)
