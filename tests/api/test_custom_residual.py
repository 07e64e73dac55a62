"""A user's residual that is wrong is refused, with what was expected."""

import numpy as np
import pytest
import torch

from deepcord import GraphBuilder, InputError

WRONG = {
    "transposed": (lambda x, z: torch.stack([x[:, 0, 2], x[:, 1, 2]]), r"\(4, k\).*not \(2, 4\)"),
    "first factor only": (lambda x, z: x[0, :2, 2] - z[0], r"shape \(4, k\).*not \(2,\)"),
    "summed": (lambda x, z: (x[:, :2, 2] - z).norm(), r"shape \(4, k\).*not \(\)"),
    "too long": (lambda x, z: x.flatten(1), r"k from 1 to 3, not \(4, 9\)"),
    "empty": (lambda x, z: x[:, :0, 2], r"k from 1 to 3, not \(4, 0\)"),
    "single precision": (lambda x, z: x[:, :2, 2].float(), "float64 tensor.*not torch.float32"),
    "array": (lambda x, z: np.zeros((len(x), 2)), "float64 tensor.*not ndarray"),
    "list": (lambda x, z: [x[:, 0, 2]], "float64 tensor.*not list"),
    "no return": (lambda x, z: None, "float64 tensor.*not NoneType"),
    "not batched": (lambda x, z: x[:2, 2] - z, r"shapes \(4, 3, 3\), \(4, 2\).*RuntimeError"),
    "too few arguments": (lambda x: x[:, :2, 2], r"shapes \(4, 3, 3\), \(4, 2\).*TypeError"),
}


@pytest.mark.parametrize(("residual", "message"), WRONG.values(), ids=WRONG)
def test_a_wrong_residual_is_refused_when_it_is_added(residual, message):
    with pytest.raises(InputError, match=message):
        GraphBuilder("SE2").add_factor(residual, [0], [1.0, 2.0], 0.01)


def with_factors(residual, count):
    builder = GraphBuilder("SE2")
    builder.add_between(0, 1, np.eye(3), 1.0)
    for _ in range(count):
        builder.add_factor(residual, [0], [1.0, 2.0], 1.0)
    return builder.build()


@pytest.mark.parametrize("count", [1, 2, 6])
def test_a_right_residual_costs_the_same_in_any_batch(count):
    graph = with_factors(lambda x, z: (x[:, :2, 2] - z).squeeze(), count)
    assert graph.cost(np.stack([np.eye(3)] * 2)) == pytest.approx(5 * count)


def test_a_shape_that_goes_wrong_only_later_is_explained_too():
    graph = with_factors(lambda x, z: (x[:, :2, 2] - z)[:5], 6)
    with pytest.raises(InputError, match=r"shape \(6, 2\), not \(5, 2\)"):
        graph.cost(np.stack([np.eye(3)] * 2))
