"""The large products equal `@`, whatever their operands' layout."""

import pytest
import torch
from cases import close, randn

from torchsem._linalg import products


@pytest.mark.parametrize("side", [100, 260, 780])
@pytest.mark.parametrize("transposed", [False, True])
def test_they_equal_the_plain_product(side, transposed, monkeypatch):
    rows = randn(300, side).T if transposed else randn(side, 300)
    real = products._onednn_linear

    class Watched:
        def default(left, weight, *rest):
            assert weight.is_contiguous() or weight.T.is_contiguous()  # Or it is very slow.
            return real.default(left, weight, *rest)

    monkeypatch.setattr(products, "_onednn_linear", real and Watched)
    single = rows.float()
    close(products.gram(single), rows @ rows.T, 1e-3)
    close(products.product(single, single.T[:, ::2]), rows @ rows.T[:, ::2], 1e-3)
    with torch.backends.mkldnn.flags(enabled=False):
        close(products.gram(single), rows @ rows.T, 1e-3)
