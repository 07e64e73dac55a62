"""Small seeded problems that the tests share."""

from dataclasses import replace
from itertools import islice

import torch

from deepcord.graph import Batch, Partition, Problem, Reach
from deepcord.network import Links, Simulator
from deepcord.policy import Schedule
from deepcord.solvers import Cord, rollout
from deepcord.synthetic import generate

SYNCHRONOUS = Links()
LOSSY = Links(delay=10, drop=0.1, seed=1)


def make_problem(group="SE3", *, topology="grid", poses=48, robots=3, seed=0, noise=0.03):
    """A generated graph, started `noise` away from the truth."""
    graph = generate(topology, group=group, poses=poses, robots=robots, seed=seed)
    generator = torch.Generator().manual_seed(seed)
    twists = torch.randn(poses, graph.group.dof, dtype=torch.float64, generator=generator)
    start = graph.group.retract(graph.ground_truth, noise * twists)
    return Problem(graph, Partition.of(graph, robots), start)


def with_start(problem, start):
    return replace(problem, start=start)


def unroll(solver, problems, links, rounds):
    """The batch of these problems, and its states after rounds 1 to `rounds`."""
    batch = Batch.of(problems, solver.reach)
    state = solver.init(batch.views, batch.start)
    return batch, list(islice(rollout(solver, state, Simulator(batch.views, links)), rounds))


def observe(problem, links=SYNCHRONOUS, rounds=3, **attributes):
    """What a policy sees in the last of a few rounds. By default it reads as the paper's does."""

    class Recorder(Schedule):
        reach, reads_ghost_velocity = Reach(hops=2), True

        def forward(self, observation, memory):
            self.seen = observation
            return super().forward(observation, memory)

    vars(recorder := Recorder(mass=1.0, step=0.25, damping=2.0)).update(attributes)
    unroll(Cord(recorder, lockstep=links.synchronous), [problem], [links], rounds)
    return recorder.seen
