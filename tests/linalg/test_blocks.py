"""Working block by block gives the whole matrices' answers."""

import pytest
import torch
from cases import THREE, close, covariance, randn

from torchsem import SEMModule
from torchsem._linalg import blocks


@pytest.fixture(autouse=True)
def small_matrices_too(monkeypatch):
    monkeypatch.setattr(blocks, "_SMALLEST", 2)


def test_only_exact_blocks_count():
    matrix = torch.block_diag(*covariance(randn(3, 20, 4)))[None]
    assert blocks.block_size(matrix) == 4
    close(blocks.by_blocks(torch.linalg.inv, matrix), matrix.inverse(), 1e-12)
    close(blocks.cholesky(matrix)[0], torch.linalg.cholesky(matrix), 1e-12)
    matrix[0, 11, 11] = -1
    assert blocks.cholesky(matrix)[1].item()
    assert (
        blocks.by_blocks(lambda x: x.abs() * x.diagonal(0, -2, -1).sqrt()[..., None], matrix)
        .isnan()
        .all()
    )
    matrix[0, 5, 9] = 1e-300
    assert blocks.block_size(matrix) is None


@pytest.mark.parametrize("equal", [(), ("loadings",)])
def test_a_fit_to_groups(holzinger, monkeypatch, equal):
    model = SEMModule(THREE, groups=["Pasteur", "Grant-White"], group_equal=equal)
    fast = model.fit(holzinger, group="school")
    assert blocks.block_size(fast.vcov) == (None if equal else 30)
    monkeypatch.setattr(blocks, "_SMALLEST", 10**9)
    plain = model.fit(holzinger, group="school")
    close(fast.theta, plain.theta, 1e-9)
    close(fast.vcov, plain.vcov, 1e-10)
