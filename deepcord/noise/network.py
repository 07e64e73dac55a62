"""A graph network that weighs single measurements, on top of their classes' deviations."""

import torch
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.nn import GINEConv

from deepcord.costs import Factors
from deepcord.noise.likelihood import Likelihood, Mask

_FEATURES = 7
# No measurement's variance changes by more than exp of this.
_MOST_LOG_VARIANCE = 3.0
_LEAST_REDUNDANCY = 1e-3


def observed(factors: Factors, nodes: Tensor, held: Mask, odometry: Tensor) -> Data:
    """The graph, with features of each factor that are the same in any group, frame and unit."""
    likelihood = Likelihood(factors, nodes, held, torch.zeros_like(factors.edges), (1, 1))
    costs, redundancy, ranks = likelihood.at(0 * likelihood.counts).by_factor
    redundancy = redundancy.clamp(min=_LEAST_REDUNDANCY)
    surprise = (costs / redundancy).log1p()
    share, prior = redundancy / ranks, torch.from_numpy(held)[factors.edges[:, 0]]
    columns = surprise, share, surprise * share, (costs / ranks).log1p(), 1 / ranks, odometry, prior
    features = torch.stack([each.float() for each in columns], 1)
    return Data(edge_index=factors.edges.T, edge_attr=features, num_nodes=len(nodes))


class NoiseNetwork(nn.Module):
    """From `observed` graphs to [m] logarithms of factors on the variances. They start at zero."""

    def __init__(self, width: int = 32, layers: int = 4) -> None:
        super().__init__()
        self.width, self.embed = width, _perceptron(_FEATURES, width, width)
        self.layers = nn.ModuleList(
            GINEConv(_perceptron(width, width, width), aggr="mean") for _ in range(layers)
        )
        self.head = _perceptron(2 * width, width, 1)
        for weight in self.head[-1].parameters():
            nn.init.zeros_(weight)

    def forward(self, graph: Data) -> Tensor:
        edges, ends = self.embed(graph.edge_attr), graph.edge_index
        both_ways = torch.cat([ends, ends.flip(0)], 1), edges.repeat(2, 1)
        nodes = edges.new_zeros(graph.num_nodes, self.width)
        for layer in self.layers:
            nodes = nodes + layer(nodes, *both_ways)
        outputs = self.head(torch.cat([edges, nodes[ends].mean(0)], 1))[:, 0]
        return _MOST_LOG_VARIANCE * (outputs / _MOST_LOG_VARIANCE).tanh()


def _perceptron(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, outputs))
