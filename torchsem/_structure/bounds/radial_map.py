"""Keeping a covariance block positive semidefinite when no Cholesky factor has its pattern.

That is so when covariances are constrained equal, are fixed at nonzero values, or form a cycle
without a chord. The block is then written with a positive definite centre M₀ and an unconstrained
step D, which has the pattern of the free cells:

    M = M₀ + 2D / (1 + s²)

The radius s is the size of D relative to the boundary: M₀ + D / s is singular, and s = 0 if D never
leads to the boundary. M reaches the boundary at s = 1 and turns back smoothly beyond it, just as
the square of a number does at zero.
"""

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import eye_like
from torchsem._runtime import constant
from torchsem._structure.layout import Array


class RadialMap:
    """The map between D and M for blocks that share parameters, joined as one (k, k) matrix.

    Args:
        index: (k, k), each cell's position in the free parameters θ, or -1 where it is constant.
        fixed: (k, k), the values of the constant cells.
        centre: Values of the matrix's parameters that make it positive definite. With None, M₀ is
            the current diagonal, which suits any units, and only the covariances are mapped.

    Attributes:
        parameters: The positions in θ of the parameters that this map gives, in ascending order.
        targets: The same positions as a tensor.
        centre: Those parameters' values in M₀.
    """

    def __init__(
        self, index: Array, fixed: Array, centre: Array | None, device: torch.device
    ) -> None:
        cells = index if centre is not None else np.where(np.eye(len(index), dtype=bool), -1, index)
        self.parameters = np.unique(cells[cells >= 0])
        centre = np.zeros(len(self.parameters)) if centre is None else centre
        is_mapped = np.isin(index, self.parameters)
        place = np.searchsorted(self.parameters, index).clip(max=max(len(self.parameters) - 1, 0))

        def tensor(array: Array) -> Tensor:
            return constant(array, device)

        self.targets = tensor(self.parameters)
        self.centre = tensor(centre)
        self._index = tensor(index.clip(min=0))
        self._is_mapped = tensor(is_mapped)
        # The free variances that M₀ takes from the current θ. There are none with a given centre.
        self._is_current_variance = tensor((index >= 0) & ~is_mapped)
        self._base = tensor(np.where(is_mapped, centre[place], fixed))

    def radius(self, variances: Tensor, step: Tensor) -> Tensor:
        """The radius s, (..., 1): the largest eigenvalue of −M₀⁻¹D, or 0 if that is negative.

        `variances` and `step` are indexed like θ, (..., q). They supply M₀'s free variances, and D.
        The value and its first two derivatives are exact.
        """
        base = torch.where(
            self._is_current_variance, variances[..., self._index], self._base.to(step.dtype)
        )
        # The tiny ridge lets a variance of exactly 0 be factorised.
        root = torch.linalg.cholesky_ex(base + 1e-30 * eye_like(base))[0]
        relative = -step[..., self._index] * self._is_mapped
        for _ in range(2):  # −L⁻¹DL⁻ᵀ, where M₀ = LLᵀ
            relative = torch.linalg.solve_triangular(root, relative, upper=False).mT
        # Autograd through eigh fails at repeated eigenvalues. So the eigenvectors are constants,
        # and the top eigenvalue is written as its second-order perturbation series, without the
        # terms of any eigenvalues that equal it.
        values, vectors = torch.linalg.eigh(relative.detach().nan_to_num(0.0, 0.0, 0.0))
        coupling = (vectors[..., -1:].mT @ relative @ vectors).squeeze(-2)
        differences = values[..., -1:] - values[..., :-1]
        distinct = differences > 1e-9 * values[..., -1:].abs()
        curvature = coupling[..., :-1].square() * distinct / torch.where(distinct, differences, 1)
        return (coupling[..., -1:] + curvature.sum(-1, keepdim=True)).clamp(min=0)

    def constrain(self, raw: Tensor) -> Tensor:
        """The values of `parameters`, from the raw coordinates of all of θ, (..., q)."""
        radius = self.radius(raw.square(), raw)
        return self.centre.to(raw.dtype) + 2 * raw[..., self.targets] / (1 + radius.square())

    def unconstrain(self, theta: Tensor) -> Tensor:
        """The raw coordinates of `parameters`, from an admissible θ: the solution with s ≤ 1."""
        step = theta.index_add(
            -1, self.targets, -self.centre.to(theta.dtype).expand(*theta.shape[:-1], -1)
        )
        radius = self.radius(theta, step).clamp(max=1)
        return step[..., self.targets] / (1 + (1 - radius.square()).sqrt())


def find_centre(index: Array, fixed: Array) -> Array | None:
    """Parameter values that make the matrix positive definite, or None if none are found.

    `index` and `fixed` are as for `RadialMap`, and the values are in the order of θ. The search
    projects in turn on the matrices with the model's pattern and on those whose scaled eigenvalues
    are at least a margin. It tries smaller margins if a wide one cannot be met.
    """
    free = index >= 0
    parameters, place = np.unique(index[free], return_inverse=True)
    matrix = fixed.copy()
    is_free_variance = np.diagonal(free)
    # Start the free variances large enough to dominate the fixed covariances.
    np.fill_diagonal(
        matrix, np.where(is_free_variance, 2 * np.abs(fixed).sum(1).max(), np.diagonal(fixed))
    )
    if (np.diagonal(matrix) <= 0).any():
        return None
    scale = np.outer(*[np.sqrt(np.diagonal(matrix))] * 2)
    for margin in (0.1, 1e-2, 1e-4):
        for _ in range(300):
            # Each parameter becomes the mean of its cells.
            sums = np.bincount(place, matrix[free], len(parameters))
            values = sums / np.bincount(place).clip(min=1)
            matrix = fixed.copy()
            matrix[free] = values[place]
            spectrum, vectors = np.linalg.eigh(matrix / scale)
            if spectrum[0] > margin / 2:
                return values
            matrix = (vectors * spectrum.clip(min=margin)) @ vectors.T * scale
    return None
