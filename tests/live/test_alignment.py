import numpy as np
import pytest
from crew import Air, key
from scipy.spatial.transform import Rotation

from deepcord import Robot

STEPS = 20


def motion(shift, turn=(0, 0, 0)):
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_rotvec(turn).as_matrix(), shift
    return pose


class Scene:
    """Robots on paths with a slalom in yaw and in pitch, of which SE(2) sees the plan."""

    def __init__(self, group, yaw=0.0, pitch=0.0, names="ab", noise=0.0, seed=0):
        self.random, self.noise = np.random.default_rng(seed), noise
        self.robots, self.paths = {name: Robot(name, group=group) for name in names}, {}
        axes = [0, 1, 3] if group == "SE2" else [0, 1, 2, 3]
        for number, name in enumerate(names):
            path = [motion([0, 5 * number, 3 * number], [0, 0, 0.3 * number])]
            for step in range(STEPS):
                turn = [0, pitch * np.sin(step / 2 + number), yaw * np.cos(step / (3 + number))]
                path.append(path[-1] @ (ahead := motion([1 - 0.2 * number, 0, 0], turn)))
                slip = motion([*noise * self.random.normal(size=2), 0], [0, 0, self.error()])
                ends = key(name, step), key(name, step + 1)
                self.robots[name].add_between(*ends, (ahead @ slip)[np.ix_(axes, axes)], 1e-4)
            self.paths[name] = np.array(path)[:, axes][:, :, axes]

    def error(self):
        return self.noise * self.random.normal()

    def offset(self, one, other, step):
        return np.linalg.solve(self.paths[one][step], self.paths[other][step])[:-1, -1]

    def ranges(self, one, other, steps=range(STEPS)):
        for step in steps:
            distance = np.linalg.norm(self.offset(one, other, step)) + self.error()
            self.robots[one].add_range(key(one, step), key(other, step), distance, 1e-4)

    def aligned(self):
        Air().meet(*self.robots.values(), seconds=6)
        return [robot.aligned for robot in self.robots.values()]


@pytest.mark.parametrize(
    ("group", "shape", "unique"),
    [
        ("SE2", {}, False),
        ("SE2", {"noise": 0.01}, False),
        ("SE2", {"noise": 0.01, "yaw": 0.3}, True),
        ("SE3", {"yaw": 0.3}, False),
        ("SE3", {"yaw": 0.3, "pitch": 0.4}, True),
    ],
)
def test_ranges_align_paths_that_have_no_mirror_image(group, shape, unique):
    scene = Scene(group, **shape)
    scene.ranges("a", "b")
    assert scene.aligned() == ([["b"], ["a"]] if unique else [[], []])


def test_three_ranges_fit_in_several_ways():
    scene = Scene("SE2", yaw=0.3)
    scene.ranges("a", "b", [0, 10, 19])
    assert scene.aligned() == [[], []]


def test_a_sighting_and_a_range_leave_two_headings():
    scene = Scene("SE2", yaw=0.3)
    scene.robots["a"].add_sighting(key("a", 0), key("b", 0), scene.offset("a", "b", 0), 1e-4)
    scene.ranges("a", "b", [10])
    assert scene.aligned() == [[], []]


@pytest.mark.parametrize(("steps", "unique"), [([0, 10, 19], False), (range(STEPS), True)])
def test_bearings_align_once_there_are_enough(steps, unique):
    scene = Scene("SE2", yaw=0.3)
    for step in steps:
        offset = scene.offset("a", "b", step)
        bearing = offset / np.linalg.norm(offset)
        scene.robots["a"].add_bearing(key("a", step), key("b", step), bearing, 1e-6)
    assert scene.aligned()[0] == ["b"] * unique


def test_a_pair_that_could_flip_together_is_aligned_only_within_itself():
    scene = Scene("SE2", yaw=0.3, names="abc")
    scene.ranges("b", "c")
    scene.ranges("a", "b", [0, 19])
    scene.ranges("a", "c", [10])
    assert scene.aligned() == [[], ["c"], ["b"]]


@pytest.mark.parametrize(("yaw", "unique"), [(0.0, False), (0.3, True)])
def test_beacons_that_a_teammate_sights_align_it_if_ranges_settle_them(yaw, unique):
    scene = Scene("SE2", yaw=yaw)
    for number, beacon in enumerate([[3, 9, 1], [12, -4, 1]]):
        seen = np.linalg.solve(scene.paths["b"][10], beacon)[:2]
        scene.robots["b"].add_sighting(key("b", 10), key("l", number), seen, 1e-4)
        for step in range(0, STEPS, 2):
            distance = np.linalg.norm(scene.paths["a"][step, :, 2] - beacon)
            scene.robots["a"].add_range(key("a", step), key("l", number), distance, 1e-4)
    assert scene.aligned()[0] == ["b"] * unique


def test_fixes_align_robots_that_never_saw_each_other():
    scene = Scene("SE2")
    for name, robot in scene.robots.items():
        for step in range(0, STEPS, 6):
            robot.add_position_prior(key(name, step), scene.paths[name][step, :2, 2], 0.01)
    assert scene.aligned() == [["b"], ["a"]]
