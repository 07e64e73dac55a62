"""The restricted likelihood, against dense linear algebra and its own finite differences."""

import numpy as np
import pytest
import torch

import deepcord
from deepcord.graph.models import under_full_model
from deepcord.noise.estimation import Estimate, Evidence, estimating
from deepcord.noise.likelihood import Likelihood
from deepcord.work import completed


def likelihood_of(graph):
    """Two robots and two classes, in no order."""
    places = torch.from_numpy(np.random.default_rng(0).integers(2, size=(graph.edge_count, 2)))
    return Likelihood(graph.factors, graph.ground_truth, graph.fixed, places, (2, 2))


@pytest.fixture(params=["SE2", "SE3", "Sim3", "SL4"])
def graph(request):
    options = {"poses": 27, "robots": 2, "loop_density": 3, "anisotropy": 5}
    return deepcord.generate(group=request.param, **options)


def test_the_slope_is_that_of_the_deviance(graph):
    likelihood = likelihood_of(graph)
    at, along = np.random.default_rng(1).normal(size=(2, *likelihood.shape))
    ahead, behind = (likelihood.at(at + step * along).deviance for step in (1e-4, -1e-4))
    slope = (likelihood.at(at).slope * along).sum()
    assert slope == pytest.approx((ahead - behind) / 2e-4, rel=1e-5)


def test_the_redundancy_adds_up_to_the_measurements_less_the_unknowns(graph):
    diagonals = graph.factors.information.diagonal(dim1=1, dim2=2)
    likelihood = likelihood_of(graph.with_information(torch.diag_embed(diagonals)))
    loops = graph.edge_count - graph.node_count + 1
    redundancy = likelihood.at(np.ones(likelihood.shape)).redundancy
    assert redundancy.sum() == pytest.approx(loops * graph.group.dof)


def test_ranges_and_sightings_count_only_the_axes_that_they_measure():
    graph = deepcord.generate(group="SE2", poses=40, robots=2, landmarks=6, ranges=30)
    likelihood = likelihood_of(graph)
    rows = int(torch.linalg.matrix_rank(graph.factors.information).sum())
    unknowns = 3 * (graph.pose_count - 1) + 2 * graph.landmark_count
    redundancy = likelihood.at(np.zeros(likelihood.shape)).redundancy
    assert redundancy.sum() == pytest.approx(rows - unknowns)


def test_evidence_from_elsewhere_decides_where_there_are_no_loops():
    graph = under_full_model(deepcord.generate(group="SE2", poses=20, robots=1, loop_density=0))
    likelihood = likelihood_of(graph)
    stated = Estimate.of_stated(likelihood.shape)
    heard = Evidence(np.full(likelihood.shape, 3.0), np.full(likelihood.shape, 100.0))
    alone, told = (completed(estimating(likelihood, stated, each)) for each in (None, heard))
    assert alone.found.log_variances == pytest.approx(0, abs=1e-3)
    assert told.found.log_variances == pytest.approx(3, abs=0.05)
