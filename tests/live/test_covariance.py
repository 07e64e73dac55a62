import numpy as np
import pytest
import torch
from crew import Air, close, driven, key, planar

import deepcord
from deepcord.robot.own import trajectory

OPEN_FRAMES = {
    "a fix": ("SE2", [("position", 4, [4, 0])]),
    "two fixes": ("SE3", [("position", 2, [2, 0, 0]), ("position", 8, [8, 0, 0])]),
    "gravity": ("SE3", [("direction", step, [0, 0, 1], [0, 0, 1]) for step in (3, 7)]),
}


@pytest.mark.parametrize(("group", "priors"), OPEN_FRAMES.values(), ids=OPEN_FRAMES)
def test_the_lowest_key_is_exact_as_far_as_priors_leave_the_frame_open(group, priors):
    builder, robot = deepcord.GraphBuilder(group), deepcord.Robot("a", group=group)
    ahead = np.eye(robot.group.size)
    ahead[0, -1] = 1
    for taker in (builder, robot):
        for step in range(10):
            taker.add_between(key("a", step), key("a", step + 1), ahead, 1e-3)
        for kind, step, *values in priors:
            getattr(taker, f"add_{kind}_prior")(key("a", step), *values, 0.01)
    Air().meet(robot, seconds=3)
    for taker in (builder, robot):
        taker.add_between(key("a", 10), key("a", 11), ahead, 1e-3)
    expected = deepcord.solve(builder.build(), solver="central").covariances()[key("a", 11)]
    assert close(robot.covariance, expected, 1e-6)


def test_a_read_after_each_step_takes_in_that_step_alone(monkeypatch):
    often, once, counts, invert = driven("a", 50), driven("a", 50), [], trajectory.covariances

    def counted(information, unmeasured):
        counts.append(len(information))
        return invert(information, unmeasured)

    monkeypatch.setattr(trajectory, "covariances", counted)
    for step in range(50, 55):
        assert torch.equal(often.covariance, often.covariance)
        for robot in (often, once):
            robot.add_between(key("a", step), key("a", step + 1), planar(1, 0, 0.4), 1e-3)
    assert counts == [50, 1, 1, 1, 1]
    assert close(often.covariance, once.covariance, 1e-10)
