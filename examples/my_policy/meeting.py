"""Two live robots that refine their map under a policy: python -m my_policy.meeting POLICY"""

import sys

import numpy as np

import deepcord

_STEPS, _MOST_SECONDS = 20, 300


def shift(x: float, y: float) -> np.ndarray:
    pose = np.eye(4)
    pose[:2, 3] = x, y
    return pose


def main(policy: str) -> None:
    robots = a, b = [deepcord.Robot(name, policy=policy) for name in "ab"]
    random, key = np.random.default_rng(0), deepcord.symbol
    for step in range(1, _STEPS):
        for robot in robots:
            odometry = shift(*random.normal([1, 0], 0.1))
            robot.add_between(key(robot.name, step - 1), key(robot.name, step), odometry, 0.01)
        if step % 4 == 0:
            a.add_between(key("a", step), key("b", step), shift(0, 1), 0.01)
    for now in range(_MOST_SECONDS):
        for sender, receiver in (a, b), (b, a):
            for _, packet in sender.update(now):
                receiver.receive(packet)
        if a.settled and b.settled:
            return print(f"settled after {a.rounds} rounds")
    sys.exit("the robots have not settled")


if __name__ == "__main__":
    main(sys.argv[1])
