"""The large products equal `@`, whatever their operands' layout."""

import pytest
import torch
from cases import close, randn

from torchsem._linalg import products


@pytest.mark.parametrize("side", [90, 261])
@pytest.mark.parametrize("transposed", [False, True])
def test_they_equal_the_plain_product(side, transposed):
    rows = randn(300, side).T if transposed else randn(side, 300)
    close(products.gram(rows.float()), rows @ rows.T, 1e-3)
    lower = torch.linalg.cholesky(symmetric := rows @ rows.T / 300 + torch.eye(side))
    close(products.lower_times(lower, rows), lower @ rows, 1e-10)
    close(products.congruence(lower, symmetric).tril(), (lower.T @ symmetric @ lower).tril(), 1e-10)
