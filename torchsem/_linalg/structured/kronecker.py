"""The matrix of the form Σₖ tr(D AₖD Nₖ) over symmetric D, for symmetric Aₖ and Nₖ.

All are bordered, of side p + 1. D's coordinates are the triangle of its first p rows and columns,
and then its border; its corner is 0.
"""

import torch
from torch import Tensor

from torchsem._linalg.matrices import unvech, vech, vech_indices


def bordered_vech(matrix: Tensor) -> Tensor:
    """Those coordinates, and then the corner."""
    return torch.cat([vech(matrix[..., :-1, :-1]), matrix[..., -1, :]], -1)


def form_matrix(products: Tensor, p: int) -> Tensor:
    """From the sum of the outer products of `bordered_vech` of each Aₖ with that of its Nₖ.

    Only the rows for Aₖ's triangle are given: its border is 0.
    """
    count, size = products.shape
    both = products.new_zeros(size, size)
    both[:count] = products
    both[:, :count] += products.mT
    (i, j), every = vech_indices(p, both.device), torch.arange(size, device=both.device)
    slot = every.new_empty(p + 1, p + 1)
    slot[:p, :p], slot[p], slot[:, p] = unvech(every[:count], p), every[count:], every[count:]
    i, j = torch.cat([i, every[:p]]), torch.cat([j, every.new_full((p,), p)])
    # The entry for (a, b) and (i, j) is both[(a, i), (b, j)] + both[(a, j), (b, i)].
    straight, crossed = i * size + slot[:p, j], j * size + slot[:p, i]
    found, start = products.new_empty(size - 1, size - 1), 0
    for a in range(p + 1):
        first, rows = a % p, both.index_select(0, slot[a])
        stop = start + p - first
        torch.add(rows.take(straight[first:]), rows.take(crossed[first:]), out=found[start:stop])
        start = stop
    diagonal_cells = slot.diagonal()[:p]  # These fill one cell of D, where the others fill two.
    found[diagonal_cells] /= 2
    found[:, diagonal_cells] /= 2
    return found
