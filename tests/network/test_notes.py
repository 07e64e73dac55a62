"""A reader refuses any message that the solver could not take."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from deepcord.groups import SE2, SE3
from deepcord.network import NOTHING, Note
from deepcord.network.coarse_model import CoarseMatrix, ModelUpdate
from deepcord.network.messages import Answer, Report, Roster
from deepcord.network.wire import Boundary, Layout, PacketError, decode, encode
from deepcord.noise.estimation import Evidence
from deepcord.solvers.aligned.placement import Placed
from deepcord.solvers.noise.notes import Deviations, Path
from deepcord.solvers.robust.weights import Weights
from deepcord.solvers.team.labels import Labels
from deepcord.solvers.team.voronoi import FAR

LAYOUT = Layout(SE2, robots=3, nodes=2, edges=1, moving=False, coarse=True)


def labels(**changes):
    fields = np.array([4]), np.zeros((1, 3)), np.array([0, 0]), np.array([0, 3])
    return replace(Labels(2, 4, *fields), **changes)


def report(lower=((1, 0),), clusters=(3, 5), **changes):
    marks, blocks = np.zeros(2, dtype=bool), torch.ones(3, 3, 3, dtype=torch.float64)
    matrix = CoarseMatrix(np.array(clusters), marks, np.array(lower), blocks)
    update = ModelUpdate(None, matrix, marks, blocks[0, :2])
    return replace(Report(1, 0, 9, 9, 2, 1.0, 0.0, frozenset({0}), True, update), **changes)


def path(**changes):
    return replace(Path(np.array([0, 2]), torch.ones(2, 3), torch.zeros(2, 3, 3)), **changes)


def deviations(**changes):
    evidence = Evidence(np.ones((2, 3)), np.ones((2, 3)))
    return replace(Deviations(4, torch.ones(1, 3), np.array([0, 2]), evidence), **changes)


def boundary(**changes):
    return replace(Boundary(10, 0, 0, NOTHING, 8, np.ones((2, 3)), None, 1.0), **changes)


@pytest.mark.parametrize(
    "message",
    [
        labels(),
        labels(radius=0),
        report(),
        Weights(4, torch.ones(1)),
        path(),
        deviations(),
        Placed(2, labels()),
        boundary(),
    ],
)
def test_an_unspoiled_message_is_accepted_and_no_part_of_it(message):
    data = encode(message)
    assert encode(decode(data, LAYOUT, 10)) == data
    for other in (*(data[:size] for size in range(len(data))), data + b"\0"):
        with pytest.raises(PacketError):
            decode(other, LAYOUT, 10)


@pytest.mark.parametrize(
    "message",
    [
        labels(phase=3),
        labels(phase=0),
        labels(radius=FAR),
        labels(members=np.array([0, 1])),
        labels(distances=np.array([0, -1])),
        report(lower=[(0, 1)]),
        report(clusters=(5, 3)),
        report(origin=3),
        report(peers=frozenset({7})),
        report(stamp=10**6),
        report(cost=-1.0),
        report(update=None),
        report(update=replace(report().update, matrix=None)),
        Roster(1, 10**6, frozenset()),
        Answer(0, 9, 1, 1, 1, 1, False, False, None),
        Weights(4, torch.full((1,), 2.0)),
        Weights(10**6, torch.ones(1)),
        path(counts=np.array([1, 1])),
        path(counts=np.array([0, 9])),
        path(roots=torch.full((2, 3, 3), 1e3)),
        deviations(version=10**6),
        deviations(evidence=Evidence(np.ones((2, 3)), -np.ones((2, 3)))),
        Placed(3, labels()),
        Placed(0, Placed(0, labels())),
        boundary(stamp=11),
        boundary(base=10),
    ],
)
def test_a_message_that_does_not_fit_the_link_is_refused(message):
    with pytest.raises(PacketError, match="malformed"):
        decode(encode(message), LAYOUT, 10)


def test_a_pose_outside_the_group_is_refused():
    data = encode(boundary(base=NOTHING, values=np.zeros((2, 7))))
    with pytest.raises(PacketError, match="malformed"):
        decode(data, replace(LAYOUT, group=SE3), 10)


def test_two_kinds_of_note_cannot_share_a_number():
    with pytest.raises(TypeError, match="is taken"):
        type("Impostor", (Note,), {}, kind=Roster.kind)
