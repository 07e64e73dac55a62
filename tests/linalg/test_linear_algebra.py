import numpy as np
import pytest
import torch

from deepcord.errors import InputError
from deepcord.linalg import (
    BlockMatrix,
    BlockPattern,
    Elimination,
    TridiagonalPreconditioner,
    factorize,
    pcg,
    solve,
)
from deepcord.linalg.dense import solve_densely

METHODS = ["cholesky", "pcg"]


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def chain_with_loops(size, loops, seed=0):
    chain = np.column_stack([np.arange(size - 1), np.arange(1, size)])
    return np.vstack([chain, np.random.default_rng(seed).integers(size, size=(loops, 2))])


def edge_sum(size, pairs, b):
    """A positive definite sum of random edge terms."""
    pattern = BlockPattern.from_pairs(size, torch.as_tensor(pairs).reshape(-1, 2))
    used = pattern.slots >= 0
    high, low = normal(2, int(used.sum()), b, b)
    blocks = torch.zeros(pattern.block_count, b, b, dtype=torch.float64)
    blocks[:size] = 0.1 * torch.eye(b)
    blocks.index_add_(0, pattern.rows[used].amax(1), high.mT @ high)
    blocks.index_add_(0, pattern.rows[used].amin(1), low.mT @ low)
    blocks.index_add_(0, pattern.slots[used], high.mT @ low)
    return BlockMatrix(pattern, blocks)


def team(b=3, each=11):
    pairs = np.vstack([chain_with_loops(each, 6, robot) + each * robot for robot in range(3)])
    return edge_sum(3 * each, pairs, b), torch.arange(3).repeat_interleave(each)


def dense(matrix):
    return torch.from_numpy(matrix.to_scipy().toarray())


def dense_solve(matrix, rhs):
    return torch.linalg.solve(dense(matrix), rhs.flatten(0, 1)).reshape(rhs.shape)


def test_pattern_shares_repeated_pairs_and_drops_held_ends():
    pattern = BlockPattern.from_pairs(3, torch.tensor([[0, 2], [2, 0], [1, -1], [1, 1], [1, 0]]))
    assert pattern.block_count == 5
    assert pattern.lower.tolist() == [[1, 0], [2, 0]]
    assert pattern.slots.tolist() == [4, 4, -1, -1, 3]
    assert pattern.rows[3].tolist() == [-1, -1]
    assert pattern.analysis is pattern.analysis


def test_off_diagonal_blocks_are_row_then_column():
    matrix = edge_sum(2, [[0, 1]], 3)
    assert torch.equal(dense(matrix)[3:, :3], matrix.blocks[2])


@pytest.mark.parametrize("compiled", [True, False])
def test_product_equals_dense(compiled):
    matrix, x = team()[0], normal(33, 3).requires_grad_(not compiled)
    torch.testing.assert_close((matrix @ x).flatten(), dense(matrix) @ x.flatten())


@pytest.mark.parametrize("relative", [0.5, torch.tensor([0.5, 2.0, 1.0], dtype=torch.float64)])
def test_damping_scales_the_diagonal_and_fills_empty_rows(relative):
    matrix = edge_sum(3, [[0, 1]], 3)
    matrix.blocks[2] = 0
    added = (dense(matrix).diag().reshape(3, 3).T * relative).T
    added[2] = 1
    expected = dense(matrix) + added.flatten().diag()
    torch.testing.assert_close(dense(matrix.damped(relative)), expected)


@pytest.mark.parametrize("b", [1, 2, 3, 4, 6, 7, 15])
def test_cholesky_equals_dense(b):
    matrix, rhs = edge_sum(70, chain_with_loops(70, 60), b), normal(70, b, 2)
    factor = factorize(matrix)
    assert not factor.failed.any()
    torch.testing.assert_close(factor.solve(rhs), dense_solve(matrix, rhs))


def test_cholesky_of_a_clique_wider_than_one_panel():
    matrix, rhs = edge_sum(80, np.column_stack(np.tril_indices(80, -1)), 3), normal(80, 3)
    assert matrix.pattern.analysis.eliminated_panels > 1
    torch.testing.assert_close(factorize(matrix).solve(rhs), dense_solve(matrix, rhs))


def test_the_order_avoids_fill():
    star = edge_sum(200, [[0, leaf] for leaf in range(1, 200)], 1)
    assert len(factorize(star).values) <= star.pattern.block_count + 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [0, 1, 4])
def test_matrices_without_edges(size, method):
    matrix, rhs = edge_sum(size, np.zeros((0, 2), dtype=int), 3), normal(size, 3)
    torch.testing.assert_close(solve(matrix, rhs, method=method), 10 * rhs)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("poison", [-1e6, float("nan"), float("inf")])
@pytest.mark.parametrize("row", [11, 16, 21])
def test_a_failed_robot_leaves_the_others_alone(method, poison, row):
    (matrix, robots), rhs = team(), normal(33, 3)
    expected = dense_solve(matrix, rhs)
    matrix.blocks[row, 0, 0] = poison
    assert torch.equal(factorize(matrix).failed, robots == 1)
    x = solve(matrix, rhs.requires_grad_(), robots, method)
    assert x[robots == 1].isnan().all()
    torch.testing.assert_close(x[robots != 1], expected[robots != 1])
    x[robots != 1].sum().backward()
    assert rhs.grad.isfinite().all()


@pytest.mark.parametrize("method", METHODS)
def test_solve_gradients(method):
    matrix, rhs = edge_sum(4, [[0, 1], [1, 2], [2, 3], [3, 0]], 2), normal(4, 2)

    def solution(blocks, rhs):
        return solve(BlockMatrix(matrix.pattern, blocks), rhs, method=method, tolerance=1e-14)

    assert torch.autograd.gradcheck(
        solution, (matrix.blocks.requires_grad_(), rhs.requires_grad_())
    )


@pytest.mark.parametrize("size", [1, 2, 3, 8, 13, 30])
def test_cyclic_reduction_solves_a_chain_exactly(size):
    matrix, rhs = edge_sum(size, chain_with_loops(size, 0), 3), normal(size, 3)
    x = TridiagonalPreconditioner(matrix).solve(rhs)
    torch.testing.assert_close(x, dense_solve(matrix, rhs))


def test_pcg_copes_with_an_indefinite_tridiagonal_part():
    pattern = BlockPattern.from_pairs(3, torch.tensor([[0, 1], [1, 2], [0, 2]]))
    matrix = BlockMatrix(pattern, torch.tensor([1, 1, 1, 0.9, 0.9, 0.9]).double()[:, None, None])
    rhs = normal(3, 1)
    torch.testing.assert_close(solve(matrix, rhs, method="pcg"), dense_solve(matrix, rhs))


def test_pcg_with_an_old_factor():
    (matrix, robots), rhs = team(), normal(33, 3)
    x = pcg(matrix, rhs, factorize(matrix.damped(0.05)), robots, 1e-12, 50)
    torch.testing.assert_close(x, dense_solve(matrix, rhs))


@pytest.mark.parametrize(("tolerance", "iterations"), [(0.0, 3), (1e-2, 100)])
@pytest.mark.parametrize("scale", [0.0, 1e6, float("nan")])
def test_unconverged_pcg_ignores_other_robots(tolerance, iterations, scale):
    (matrix, robots), rhs = team(), normal(33, 3)
    options = TridiagonalPreconditioner(matrix), robots, tolerance, iterations
    before = pcg(matrix, rhs, *options)
    rhs[robots == 1] *= scale
    assert torch.equal(pcg(matrix, rhs, *options)[robots != 1], before[robots != 1])


@pytest.mark.parametrize("share", [0.0, 0.2, 0.7, 1.0])
def test_reduction_equals_dense(share):
    matrix, rhs = team(each=20)[0], normal(60, 3)
    keep = np.random.default_rng(1).random(60) < share
    reduction = Elimination(matrix.pattern, keep).reduce(matrix, rhs)

    full, kept = dense(matrix), torch.from_numpy(keep.repeat(3))
    basis = torch.eye(180, dtype=torch.float64)[:, kept]
    basis[~kept] = -torch.linalg.solve(full[~kept][:, ~kept], full[~kept][:, kept])
    y = normal(keep.sum(), 3)
    torch.testing.assert_close(dense(reduction.schur), basis.T @ full @ basis)
    torch.testing.assert_close(reduction.rhs.flatten(), basis.T @ rhs.flatten())
    torch.testing.assert_close(reduction.extend(y).flatten(), basis @ y.flatten())
    assert (reduction.schur.blocks != 0).flatten(1).any(1).all()


def test_reduction_gradients():
    matrix = edge_sum(7, chain_with_loops(7, 3), 2)
    elimination = Elimination(matrix.pattern, np.arange(7) % 3 == 0)

    def both(rhs, y):
        reduction = elimination.reduce(matrix, rhs)
        return reduction.rhs, reduction.extend(y)

    inputs = normal(7, 2).requires_grad_(), normal(3, 2).requires_grad_()
    assert torch.autograd.gradcheck(both, inputs)


def test_wrong_shapes_are_refused_before_they_reach_a_kernel():
    matrix, other = team()[0], edge_sum(33, [[0, 32]], 3)
    for call in [
        lambda: BlockPattern.from_pairs(2, torch.tensor([[0, 2]])),
        lambda: BlockMatrix(matrix.pattern, matrix.blocks[1:]),
        lambda: matrix @ normal(32, 3),
        lambda: factorize(matrix).solve(normal(33, 2)),
        lambda: solve(matrix, normal(33, 3), method="lu"),
        lambda: Elimination(matrix.pattern, np.arange(33)),
        lambda: Elimination(matrix.pattern, np.ones(33, bool)).reduce(other, normal(33, 3)),
    ]:
        with pytest.raises(InputError):
            call()


@pytest.mark.parametrize("entries", [2**28, 1])
def test_dense_factors_solve_as_sparse_ones_and_fail_one_by_one(entries, monkeypatch):
    monkeypatch.setattr("deepcord.linalg.dense._MOST_ENTRIES", entries)
    sizes = [7, 1, 12]
    firsts = np.cumsum(sizes) - sizes
    pairs = [chain_with_loops(size, 3) + first for size, first in zip(sizes, firsts, strict=True)]
    matrix, rhs = edge_sum(20, np.vstack(pairs), 3), normal(20, 3)
    segments, expected = torch.arange(3).repeat_interleave(torch.tensor(sizes)), solve(matrix, rhs)
    torch.testing.assert_close(solve_densely(matrix, segments, rhs), expected)
    matrix.blocks[2] *= -1
    solved = solve_densely(matrix, segments, rhs)
    assert solved[:7].isnan().all()
    torch.testing.assert_close(solved[7:], expected[7:])
