"""Replay a log through real `deepcord robot` processes on loopback, and kill one on the way.

PYTHONPATH=tests python tests/live_processes.py LOG [SPEED]    # beside the simulated final error
"""

import json
import secrets
import subprocess
import sys
import threading
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from deepcord.deployment.processes import free_ports
from deepcord.graph.alignment import trajectory_error
from deepcord.replay import Radio, RobotTeam, play, read_log

PATIENCE = 300


class Process:
    def __init__(self, log, index, ports, folder, speed):
        name, self.events, self.given = log.names[index], [], 0
        flags = [f"--listen=tcp/127.0.0.1:{ports[index]}", f"--storage={folder / name}"]
        flags += [f"--connect=tcp/127.0.0.1:{port}" for port in ports[:index]]
        flags += [f"--group={log.graph.group.name}", f"--speed={speed}", "--rate=0.2"]
        flags += [f"--secret={folder / 'team.key'}"]
        # The default team is the same team when it is spelt out.
        flags += ["--team=team"] * (index % 2)
        self.child = subprocess.Popen(
            [sys.executable, "-m", "deepcord.cli", "robot", name, *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        self.reader = threading.Thread(target=self._listen)
        self.reader.start()

    def _listen(self):
        with self.child.stdout as lines:
            for line in lines:
                self.events += [json.loads(line)] if line.endswith(b"\n") else []

    def said(self, kind):
        return [event for event in self.events if event["type"] == kind]

    def wait_for(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline and self.child.poll() is None, self.events[-1:]
            time.sleep(0.02)

    def begin(self):
        self.wait_for(lambda: self.events)
        self.given = self.events[0]["measurements"]
        return self

    def give(self, calls):
        for name, arguments in calls:
            line = json.dumps({"type": name, **arguments}, default=np.ndarray.tolist)
            self.child.stdin.write(line.encode() + b"\n")
        self.child.stdin.flush()
        self.given += len(calls)

    def kill(self):
        self.child.kill()
        self.child.wait()
        self.reader.join()
        self.child.stdin.close()


def final_error(log, speed):
    """The last robot is killed half way, and is given what it lacks once it is back."""
    order, seconds = np.argsort(log.seconds, kind="stable"), log.seconds - log.seconds.min()
    made = [order[log.makers[order] == robot] for robot in range(len(log.names))]
    with TemporaryDirectory() as folder:
        (Path(folder) / "team.key").write_text(secrets.token_hex(32))
        setting = free_ports(len(made)), Path(folder), speed
        team = [Process(log, index, *setting) for index in range(len(made))]
        try:
            _drive(log, team, made, seconds, setting)
            for process in team:
                process.child.stdin.close()
            assert [process.child.wait(PATIENCE) for process in team] == [0] * len(team)
        finally:
            for process in team:
                process.kill()
    assert not any(process.said("refused") for process in team)
    maps = [process.said("map")[-1]["poses"] for process in team]
    poses = torch.tensor([pose for poses in maps for pose in poses], dtype=torch.float64)
    return trajectory_error(log.graph.group, poses, log.truth)


def _drive(log, team, made, seconds, setting):
    for process in team:
        process.begin()
    began, killed = time.monotonic(), False
    while any(process.given < len(factors) for process, factors in zip(team, made, strict=True)):
        now = setting[-1] * (time.monotonic() - began)
        for process, factors in zip(team, made, strict=True):
            due = factors[process.given :][seconds[factors[process.given :]] <= now]
            process.give([log.call(factor) for factor in due])
        if not killed and team[-1].given >= len(made[-1]) // 2:
            team[-1].wait_for(lambda: team[-1].said("accepted"))
            team[-1].kill()
            accepted, killed = len(team[-1].said("accepted")), True
            team[-1] = Process(log, len(team) - 1, *setting)
            assert team[-1].begin().given >= accepted, "an accepted measurement was lost"
        time.sleep(0.01)
    for process in team:
        others = len(team) - 1
        process.wait_for(lambda p=process, n=others: len(p.events[-1].get("heard_ago", ())) == n)


def simulated_error(log, reach):
    return play(log, RobotTeam(log, Radio(reach=reach)), reach).final_error


if __name__ == "__main__":
    whole = read_log(sys.argv[1])
    clean = whole.only(~whole.outliers)
    real, simulated = final_error(clean, float([*sys.argv, 10][2])), simulated_error(clean, 30)
    print(f"final error: {real:.4f} with processes, {simulated:.4f} simulated")
