"""The matrix of the quadratic form D ↦ Σₖ tr(D Aₖ D Nₖ), for symmetric D, Aₖ and Nₖ.

The information matrix of a normal sample with missing values has this form. It is a sum of
Kronecker products Aₖ ⊗ Nₖ, which is built here without forming any of them.

All three matrices have side p + 1: a (p, p) block, a last row and column called the border, and the
corner where those meet. D holds a change in the covariances in its block and one in the means in
its border, and its corner is 0. Its coordinates are the `vech` of the block, and then the p entries
of the border. Each Aₖ is zero outside its block.
"""

import torch
from torch import Tensor

from torchsem._linalg.matrices import unvech, vech, vech_indices


def bordered_vech(matrix: Tensor) -> Tensor:
    """Flatten a symmetric matrix of side p + 1: its block's `vech`, its border, then its corner."""
    return torch.cat([vech(matrix[..., :-1, :-1]), matrix[..., -1, :]], -1)


def form_matrix(products: Tensor, p: int) -> Tensor:
    """The matrix H for which xᵀHx = Σₖ tr(D Aₖ D Nₖ), where x is D's p(p + 3) / 2 coordinates.

    `products` is the sum over k of the outer product of the `vech` of Aₖ's block with
    `bordered_vech(Nₖ)`, and so has p(p + 1) / 2 rows and (p + 1)(p + 2) / 2 columns.
    """
    triangle_size, size = products.shape
    # Pad `products` to a square and add its transpose, which swaps the roles of Aₖ and Nₖ.
    symmetrised = products.new_zeros(size, size)
    symmetrised[:triangle_size] = products
    symmetrised[:, :triangle_size] += products.mT
    i, j = vech_indices(p, symmetrised.device)
    positions = torch.arange(size, device=symmetrised.device)
    slot = positions.new_empty(p + 1, p + 1)  # Each cell's position in `bordered_vech`.
    slot[:p, :p] = unvech(positions[:triangle_size], p)
    slot[p] = positions[triangle_size:]
    slot[:, p] = positions[triangle_size:]
    # The cell (i, j) of each of D's coordinates, now with the border's.
    i, j = torch.cat([i, positions[:p]]), torch.cat([j, positions.new_full((p,), p)])
    # H's entry for the cells (a, b) and (i, j) is
    #     symmetrised[slot[a, i], slot[b, j]] + symmetrised[slot[a, j], slot[b, i]].
    # For each b, these are the two terms' flat indices into the rows `symmetrised[slot[a]]`.
    straight = i * size + slot[:p, j]
    crossed = j * size + slot[:p, i]
    form = products.new_empty(size - 1, size - 1)
    start = 0
    for a in range(p + 1):
        first = a % p  # b runs from a in the block, and from 0 in the border, where a = p.
        rows = symmetrised.index_select(0, slot[a])
        stop = start + p - first
        torch.add(rows.take(straight[first:]), rows.take(crossed[first:]), out=form[start:stop])
        start = stop
    diagonal_cells = slot.diagonal()[:p]  # These fill one cell of D, where the others fill two.
    form[diagonal_cells] /= 2
    form[:, diagonal_cells] /= 2
    return form
