"""A network of two hidden layers, and its compiled twin."""

from typing import cast

import numpy as np
from torch import nn

from deepcord.compiled import kernel
from deepcord.errors import InputError

Layer = tuple[np.ndarray, np.ndarray]
Layers = tuple[Layer, ...]


def check_width(width: int) -> None:
    if not isinstance(width, int) or not 1 <= width <= 4096:
        raise InputError(f"the policy's width must be from 1 to 4096, not {width!r}.")


def perceptron(inputs: int, width: int, outputs: int) -> nn.Sequential:
    """Its outputs start at zero."""
    last = nn.Linear(width, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(
        nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), last
    )


def layers_of(network: nn.Module) -> Layers:
    """A perceptron's weights and biases, for `evaluate`. Gradients must be off."""
    first, _, second, _, last = cast(list[nn.Linear], network)
    return tuple((each.weight.numpy(), each.bias.numpy()) for each in (first, second, last))


@kernel
def evaluate(layers: Layers, inputs: np.ndarray) -> np.ndarray:
    """The outputs for one row. At this size torch's calls outweigh the arithmetic."""
    return _affine(layers[2], np.tanh(_affine(layers[1], np.tanh(_affine(layers[0], inputs)))))


@kernel
def _affine(layer: Layer, inputs: np.ndarray) -> np.ndarray:
    weight, bias = layer
    outputs = np.empty_like(bias)
    for row in range(len(bias)):
        total = bias[row]
        for column in range(len(inputs)):
            total += weight[row, column] * inputs[column]
        outputs[row] = total
    return outputs
