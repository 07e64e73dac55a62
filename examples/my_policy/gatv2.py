"""A policy from PyTorch Geometric's layers, for SE(2) and SE(3)."""

import torch
from torch_geometric.nn import GATv2Conv, global_mean_pool

import deepcord


class Gatv2Policy(deepcord.Policy):
    def __init__(self, width: int = 16, layers: int = 2) -> None:
        super().__init__()
        self.embed, self.head = torch.nn.Linear(13, width), torch.nn.Linear(width, 2)
        self.layers = torch.nn.ModuleList(
            GATv2Conv(width, width, heads=2, concat=False, edge_dim=14) for _ in range(layers)
        )

    def forward(
        self, observation: deepcord.Observation, memory: None
    ) -> tuple[deepcord.Parameters, None]:
        graphs = observation.to_pyg("SE3")
        nodes = self.embed(graphs.x)
        for layer in self.layers:
            nodes = nodes + layer(nodes, graphs.edge_index, graphs.edge_attr).tanh()
        outputs = self.head(global_mean_pool(nodes, graphs.batch, graphs.num_graphs))
        # A rate below 1 is stable at any momentum, which is 1 - friction.
        rate, friction = outputs.double().sigmoid().unbind(1)
        return deepcord.Parameters(1 / rate, friction / rate, torch.ones_like(rate)), memory
