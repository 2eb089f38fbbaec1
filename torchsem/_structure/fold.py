"""Keeping a block positive semidefinite when no Cholesky factor has its pattern.

That is so when covariances are tied, fixed at nonzero values, or form a cycle without a
chord. The block is then an anchor M₀, which is positive definite, plus a step D. With s the
multiple of the way to the boundary that D goes, the block is M₀ + 2D / (1 + s²). It reaches
the boundary at s = 1 and folds back smoothly beyond, just as κ² does at zero.
"""

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, eye_like
from torchsem._structure.layout import Array


class Fold:
    """Blocks that share parameters, as one matrix.

    Args:
        index: (k, k), each cell's position in θ, or -1 where it is constant.
        fixed: (k, k), the constant cells.
        anchor: Values of all the parameters inside the cone. None makes the anchor the
            current diagonal, which suits any units; only the covariances are then folded.
    """

    def __init__(
        self, index: Array, fixed: Array, anchor: Array | None, device: torch.device
    ) -> None:
        cells = index if anchor is not None else np.where(np.eye(len(index), dtype=bool), -1, index)
        self.parameters = np.unique(cells[cells >= 0])
        anchor = np.zeros(len(self.parameters)) if anchor is None else anchor
        folded = np.isin(index, self.parameters)
        place = np.searchsorted(self.parameters, index).clip(max=max(len(self.parameters) - 1, 0))

        def tensor(array: Array) -> Tensor:
            return torch.as_tensor(array, device=device)

        self.targets, self.anchor = tensor(self.parameters), tensor(anchor)
        self._index, self._folded = tensor(index.clip(min=0)), tensor(folded)
        self._carried = tensor((index >= 0) & ~folded)
        self._base = tensor(np.where(folded, anchor[place], fixed))

    def _reach(self, variances: Tensor, step: Tensor) -> Tensor:
        """s: the largest eigenvalue of −D relative to M₀, exact to second order."""
        base = torch.where(self._carried, variances[..., self._index], self._base.to(step.dtype))
        root = torch.linalg.cholesky_ex(base + 1e-30 * eye_like(base))[0]
        relative = -step[..., self._index] * self._folded
        for _ in range(2):
            relative = torch.linalg.solve_triangular(root, relative, upper=False).mT
        values, vectors = torch.linalg.eigh(relative.detach().nan_to_num(0.0, 0.0, 0.0))
        coupling = (vectors[..., -1:].mT @ relative @ vectors).squeeze(-2)
        gaps = values[..., -1:] - values[..., :-1]
        distinct = gaps > 1e-9 * values[..., -1:].abs()
        bend = coupling[..., :-1].square() * distinct / torch.where(distinct, gaps, 1)
        return (coupling[..., -1:] + bend.sum(-1, keepdim=True)).clamp(min=0)

    def decode(self, raw: Tensor) -> Tensor:
        reach = self._reach(raw.square(), raw)
        return self.anchor.to(raw.dtype) + 2 * raw[..., self.targets] / (1 + reach.square())

    def encode(self, theta: Tensor) -> Tensor:
        step = theta.index_add(-1, self.targets, -self.anchor.expand(*theta.shape[:-1], -1))
        reach = self._reach(theta, step).clamp(max=1)
        return step[..., self.targets] / (1 + (1 - reach.square()).sqrt())


def find_anchor(index: Array, fixed: Array) -> Array | None:
    """Parameter values that make the matrix positive definite, or None if none are found."""
    free = index >= 0
    parameters, place = np.unique(index[free], return_inverse=True)
    matrix = fixed.copy()
    on_diagonal = np.diagonal(free)
    np.fill_diagonal(
        matrix, np.where(on_diagonal, 2 * np.abs(fixed).sum(1).max(), np.diagonal(fixed))
    )
    if (np.diagonal(matrix) <= 0).any():
        return None
    scale = np.outer(*[np.sqrt(np.diagonal(matrix))] * 2)
    for margin in (0.1, 1e-2, 1e-4):
        for _ in range(300):  # Project in turn on the pattern and on the cone.
            values = np.bincount(place, matrix[free], len(parameters)) / np.bincount(place).clip(
                min=1
            )
            matrix = fixed.copy()
            matrix[free] = values[place]
            spectrum, vectors = np.linalg.eigh(matrix / scale)
            if spectrum[0] > margin / 2:
                return values
            matrix = (vectors * spectrum.clip(min=margin)) @ vectors.T * scale
    return None


def semidefinite_cholesky(matrix: Tensor) -> Tensor:
    """A lower triangular factor of a matrix that may be singular, exact to 1e-13."""
    positive = diagonal(matrix) > 0
    safe = torch.where(positive, diagonal(matrix), 1).sqrt()
    unit = matrix / (safe.unsqueeze(-1) * safe.unsqueeze(-2))
    diagonal(unit).fill_(1 + 1e-13)
    return torch.linalg.cholesky_ex(unit)[0] * (safe * positive).unsqueeze(-1)
