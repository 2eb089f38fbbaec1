"""Matrices that are held by their blocks give the whole matrices' answers."""

import numpy as np
import pytest
import torch
from cases import close, randn

from torchsem._linalg.cholesky import Cholesky, whitener
from torchsem._linalg.structured import squares
from torchsem._linalg.structured.arrowhead import Arrowhead
from torchsem._linalg.structured.block_low_rank import Partition

OWNERS = [[0, 3, 1, 0, 2, 2, 3, 0, 1], [1, 0, 0, 1, 2, 2], [3, 1, 1, 3]]  # 3 is shared.


def example(owner, seed=0):
    """Two positive definite matrices, by their blocks and whole."""
    owner, size = np.array(owner), len(owner)
    meets = (owner[:, None] == owner) | (owner[:, None] == 3) | (owner == 3)
    noise = randn(2, size, size, seed=seed) * torch.from_numpy(meets)
    whole = noise + noise.mT + 12 * torch.eye(size)
    partition = Partition.of(owner, 3, torch.device("cpu"))
    padded, own, shared = (
        torch.nn.functional.pad(whole, (0, 1, 0, 1)),
        partition.own,
        partition.shared,
    )
    parts = (own[..., None], own[:, None]), (own[..., None], shared), (shared[:, None], shared)
    return Arrowhead(partition, *(padded[:, i, j] for i, j in parts)), whole


@pytest.mark.parametrize("owner", OWNERS)
def test_the_factor_solves_and_inverts(owner):
    (matrix, whole), sides = example(owner), randn(2, len(owner), 3)
    factor = squares.cholesky(matrix)
    assert not factor.failed.any()
    close(factor.solve(sides), whole.inverse() @ sides, 1e-13)
    close(factor.backward(factor.forward(sides)), whole.inverse() @ sides, 1e-13)
    close(factor.forward(sides).square().sum(1), (whole.inverse() @ sides * sides).sum(1), 1e-13)
    close(factor.inverse().dense(), whole.inverse(), 1e-13)
    least = torch.linalg.eigvalsh(whole)[:, :1] * torch.tensor([[0.999], [1.001]])
    lowered = squares.add_to_diagonal_(matrix, -least.expand(-1, len(owner)))
    assert squares.cholesky(lowered).failed.tolist() == [False, True]


@pytest.mark.parametrize("owner", OWNERS)
def test_every_operation_equals_the_whole_one(owner):
    scale, columns = randn(2, len(owner)), randn(2, len(owner), 2, seed=5)

    def answers(a, b):
        inverse = squares.cholesky(a).inverse()
        mixed = inverse @ b
        yield from (mixed, mixed.mT, columns.mT @ mixed, squares.times(mixed, scale), mixed * 3.0)
        yield squares.sandwich(inverse, b)
        yield squares.added(inverse, b)
        yield squares.scaled(mixed, scale)
        yield squares.diagonal_of(mixed)
        yield squares.trace_of_product(mixed, mixed)
        yield squares.minus_symmetrised(inverse, columns, columns.square())
        yield squares.add_(squares.scale_(a, scale), b).mul_(2)

    for found, expected in zip(*map(answers, example(owner), example(owner, 1)), strict=True):
        close(squares.dense(found), expected, 1e-12)


def test_a_singular_member_has_no_inverse_and_leaves_the_others():
    regular = example(OWNERS[0])[1][0]
    matrices = torch.stack([regular, torch.ones_like(regular)])
    basis = whitener(matrices)
    for inverse in (Cholesky.of(matrices).inverse(), basis @ basis.mT):
        close(inverse[0], regular.inverse(), 1e-15)
        assert inverse[1].isnan().all()
