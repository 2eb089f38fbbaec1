"""Keeping a block positive semidefinite when no Cholesky factor has its pattern.

That is so when covariances are tied, fixed at nonzero values, or form a cycle without a
chord. The block is then an centre M₀, which is positive definite, plus a step D. With s the
multiple of the way to the boundary that D goes, the block is M₀ + 2D / (1 + s²). It reaches
the boundary at s = 1 and turns back smoothly beyond, just as κ² does at zero.
"""

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import eye_like
from torchsem._runtime import constant
from torchsem._structure.layout import Array


class RadialMap:
    """Blocks that share parameters, as one matrix.

    Args:
        index: (k, k), each cell's position in θ, or -1 where it is constant.
        fixed: (k, k), the constant cells.
        centre: Values of all the parameters inside the cone. None makes the centre the
            current diagonal, which suits any units; only the covariances are then folded.
    """

    def __init__(
        self, index: Array, fixed: Array, centre: Array | None, device: torch.device
    ) -> None:
        cells = index if centre is not None else np.where(np.eye(len(index), dtype=bool), -1, index)
        self.parameters = np.unique(cells[cells >= 0])
        centre = np.zeros(len(self.parameters)) if centre is None else centre
        folded = np.isin(index, self.parameters)
        place = np.searchsorted(self.parameters, index).clip(max=max(len(self.parameters) - 1, 0))

        def tensor(array: Array) -> Tensor:
            return constant(array, device)

        self.targets, self.centre = tensor(self.parameters), tensor(centre)
        self._index, self._folded = tensor(index.clip(min=0)), tensor(folded)
        self._carried = tensor((index >= 0) & ~folded)
        self._base = tensor(np.where(folded, centre[place], fixed))

    def radius(self, variances: Tensor, step: Tensor) -> Tensor:
        """s: the largest eigenvalue of −D relative to M₀, exact to second order."""
        base = torch.where(self._carried, variances[..., self._index], self._base.to(step.dtype))
        root = torch.linalg.cholesky_ex(base + 1e-30 * eye_like(base))[0]
        relative = -step[..., self._index] * self._folded
        for _ in range(2):
            relative = torch.linalg.solve_triangular(root, relative, upper=False).mT
        values, vectors = torch.linalg.eigh(relative.detach().nan_to_num(0.0, 0.0, 0.0))
        coupling = (vectors[..., -1:].mT @ relative @ vectors).squeeze(-2)
        differences = values[..., -1:] - values[..., :-1]
        distinct = differences > 1e-9 * values[..., -1:].abs()
        curvature = coupling[..., :-1].square() * distinct / torch.where(distinct, differences, 1)
        return (coupling[..., -1:] + curvature.sum(-1, keepdim=True)).clamp(min=0)

    def constrain(self, raw: Tensor) -> Tensor:
        radius = self.radius(raw.square(), raw)
        return self.centre.to(raw.dtype) + 2 * raw[..., self.targets] / (1 + radius.square())

    def unconstrain(self, theta: Tensor) -> Tensor:
        step = theta.index_add(
            -1, self.targets, -self.centre.to(theta.dtype).expand(*theta.shape[:-1], -1)
        )
        radius = self.radius(theta, step).clamp(max=1)
        return step[..., self.targets] / (1 + (1 - radius.square()).sqrt())


def find_centre(index: Array, fixed: Array) -> Array | None:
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
