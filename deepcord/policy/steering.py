"""From a perceptron's three outputs to a robot's parameters."""

import numpy as np
import torch
from torch import Tensor, nn

from deepcord.compiled import kernel
from deepcord.linalg import device_tensor
from deepcord.policy.base import Parameters
from deepcord.policy.perceptron import Layers, evaluate, layers_of


def steered(network: nn.Module, features: Tensor, anchor: np.ndarray, relative: bool) -> Parameters:
    """The outputs add to the [R, 3] logits of the rate, of 1 - momentum and of the prediction.

    A `relative` rate is a share of 1 + momentum, which is where stability ends.
    """
    if features.is_cpu and not torch.is_grad_enabled():
        chosen = _parameters(features.numpy(), anchor, relative, layers_of(network))
        return Parameters(*map(torch.from_numpy, chosen))
    return departed(network(features.to(next(network.parameters()))), anchor, relative)


def departed(outputs: Tensor, anchor: np.ndarray, relative: bool) -> Parameters:
    """`steered`, given the [R, 3] outputs."""
    logits = outputs + device_tensor(anchor, outputs.device)
    rate, friction, prediction = logits.sigmoid().unbind(1)
    mass = (rate * (2 - friction) if relative else rate).reciprocal()
    return Parameters(mass, friction * mass, torch.ones_like(rate), prediction)


@kernel
def _parameters(
    features: np.ndarray, anchor: np.ndarray, relative: bool, layers: Layers
) -> np.ndarray:
    """`steered` without gradients, as [4, R] rows."""
    chosen = np.empty((4, len(features)))
    for view in range(len(features)):
        outputs = evaluate(layers, features[view])
        rate, friction, prediction = 1 / (1 + np.exp(-outputs - anchor[view]))
        if relative:
            rate *= 2 - friction
        chosen[0, view], chosen[1, view] = 1 / rate, friction / rate
        chosen[2, view], chosen[3, view] = 1.0, prediction
    return chosen
