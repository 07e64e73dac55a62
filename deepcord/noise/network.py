"""A graph network that weighs single measurements, on top of their classes' deviations.

Its file holds tensors and the JSON header {"version", "config", "card"}, and no code.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.nn import GINEConv

from deepcord.errors import InputError, require_count
from deepcord.noise.likelihood import Adjustment

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("learned.safetensors")

_HEADER_KEY = "deepcord_noise"
_FEATURES = 7
# Less than the change of information that makes the rejection start afresh.
_MOST_LOG_VARIANCE = 2.0
_LEAST_REDUNDANCY = 1e-3


def observed(adjusted: Adjustment) -> Data:
    """The graph, with features of each factor that are the same in any group, frame and unit.

    Its first class must be the odometry. `weighed` marks the factors that measure a whole pose.
    """
    likelihood, (costs, redundancy, axes) = adjusted.likelihood, adjusted.by_factor
    redundancy, axes = redundancy.clamp(min=_LEAST_REDUNDANCY), axes.clamp(min=1)
    surprise, share = (costs / redundancy).log1p(), redundancy / axes
    roles = likelihood.places[:, 1] == 0, likelihood.pattern.rows[:, 0] < 0
    columns = surprise, share, surprise * share, (costs / axes).log1p(), 1 / axes, *roles
    return Data(
        edge_index=likelihood.factors.edges.T,
        edge_attr=torch.stack([each.float() for each in columns], 1),
        weighed=likelihood.factors.rigid,
        num_nodes=likelihood.pattern.size,
    )


class NoiseNetwork(nn.Module):
    """From `observed` graphs to [m] logarithms of factors on the variances. They start at zero."""

    def __init__(self, width: int = 32, layers: int = 4) -> None:
        super().__init__()
        require_count("the network's width", width, 1)
        require_count("the network's layers", layers, 0)
        self.config = {"width": width, "layers": layers}
        self.embed = _perceptron(_FEATURES, width, width)
        self.layers = nn.ModuleList(
            GINEConv(_perceptron(width, width, width), aggr="mean") for _ in range(layers)
        )
        self.head = _perceptron(2 * width, width, 1)
        for weight in self.head[-1].parameters():
            nn.init.zeros_(weight)

    def weigh(self, adjusted: Adjustment) -> Tensor:
        """`forward` on what is `observed` of one graph, in double precision."""
        return self.forward(observed(adjusted)).double()

    def forward(self, graph: Data) -> Tensor:
        features, ends = graph.edge_attr.to(next(self.parameters())), graph.edge_index
        edges = self.embed(features)
        both_ways = torch.cat([ends, ends.flip(0)], 1), edges.repeat(2, 1)
        nodes = edges.new_zeros(graph.num_nodes, edges.shape[1])
        for layer in self.layers:
            nodes = nodes + layer(nodes, *both_ways)
        outputs: Tensor = self.head(torch.cat([edges, nodes[ends].mean(0)], 1))[:, 0]
        return _MOST_LOG_VARIANCE * (outputs / _MOST_LOG_VARIANCE).tanh().where(graph.weighed, 0.0)


def network_bytes(network: NoiseNetwork, card: Mapping[str, Any]) -> bytes:
    """What `load_network` reads. `card` says how the network was made."""
    header = {"version": FORMAT_VERSION, "config": network.config, "card": dict(card)}
    return save(network.state_dict(), {_HEADER_KEY: json.dumps(header)})


def load_network(path: Path) -> NoiseNetwork:
    try:
        with safe_open(path, framework="pt") as file:
            header = json.loads(file.metadata()[_HEADER_KEY])
        if (version := header["version"]) == FORMAT_VERSION:
            # Building draws initial weights, which must not advance the caller's generator.
            with torch.random.fork_rng(devices=[]):
                network = NoiseNetwork(**header["config"])
            network.load_state_dict(load_file(path))
    except (OSError, SafetensorError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is missing, damaged or no noise network. Give the noise.safetensors that "
            "deepcord-train experiment=noise_model wrote."
        ) from error
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has the noise network format {version}. Upgrade DeepCORD.")
    if not all(weight.isfinite().all() for weight in network.parameters()):
        raise InputError(f"{path} has weights that are NaN or infinite. Train the network again.")
    return network.eval().requires_grad_(False)


def _perceptron(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, outputs))
