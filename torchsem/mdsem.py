"""Matrix decomposition SEM (MDSEM): the model in its score-matrix form, X ≈ ZΞᵀ.

X, (n, p), is the centred data, with covariance S = XᵀX / n. Ξ, (p, k), is the model's
`block_matrix`, and Σ = ΞΞᵀ its implied covariance. Z, (n, k), holds uncorrelated scores of variance
1, with a column for each of r factors and p residuals. d is the Bures-Wasserstein distance, whose
code is not used here.

The central result of Yamashita's paper is that the least `reconstruction_loss` is n · d²(S, Σ):

>>> import torch, torchsem
>>> model = torchsem.SEMModule("f =~ x1 + x2 + x3", dtype=torch.float64)
>>> x = torch.rand(50, 3, dtype=torch.float64)
>>> xi = block_matrix(model)
>>> torch.isclose(reconstruction_loss(x, best_scores(x, xi), xi), 50 * model.loss(x))
tensor(True)
"""

from typing import Any

from torch import Tensor

from torchsem._data.columns import as_tensor
from torchsem._linalg.matrices import centre
from torchsem._linalg.procrustes import optimal_scores
from torchsem._module.sem import SEMModule
from torchsem._notes import check_count
from torchsem._runtime import seeded
from torchsem._state.module import ModelParts
from torchsem._structure.bounds import square_roots
from torchsem.errors import DataError

__all__ = ["best_scores", "block_matrix", "reconstruction_loss"]


def block_matrix(model: SEMModule) -> Tensor:
    """The block matrix Ξ = [Λ(I − B)⁻ᵀTᵀ, Ψ^½] in float64, for which ΞΞᵀ = Σ.

    Λ holds the loadings and B the paths among factors. TᵀT is the covariance of the factors'
    disturbances, and Ψ that of the residuals. Ξ is differentiable in the model's parameters.

    The shape is (p, r + p), after any group dimension. Here r also counts the observed variables
    that take part in a regression.
    """
    parts = ModelParts(model)
    matrices = parts.store.matrices()
    square_roots.check_decomposable(parts.structure, matrices)
    block = square_roots.block_matrix(parts.structure, matrices)
    return block if parts.structure.table.groups else block[0]


def _centred(x: Any, xi: Tensor) -> Tensor:
    """The data `x` in float64 with column means of 0, once `x` and `xi` have been checked."""
    rows = x.double() if isinstance(x, Tensor) else as_tensor(x, xi.device)
    if xi.ndim != 2 or rows.ndim != 2 or rows.shape[1] != len(xi) or not len(rows):
        raise DataError(
            f"x must be (n, p) and xi (p, k), not {tuple(rows.shape)} and {tuple(xi.shape)}."
        )
    if not (rows.isfinite().all() and xi.isfinite().all()):
        raise DataError("x or xi has a missing or infinite value.")
    return centre(rows)[0]


def best_scores(x: Any, xi: Tensor, seed: int = 0) -> Tensor:
    """The centred Z, (n, k), with ZᵀZ = nI that minimises `reconstruction_loss`.

    The data determine only p of its k dimensions; `seed` draws the rest. It needs n > k rows.
    The columns of `x` are taken in order, whatever their names.
    """
    check_count("seed", seed, 0)
    generator = seeded(seed)
    return optimal_scores(_centred(x, xi).detach(), xi.detach().double(), generator)


def reconstruction_loss(x: Any, z: Tensor, xi: Tensor) -> Tensor:
    """The sum of squares ‖X − ZΞᵀ‖², where X is `x` with its columns centred."""
    centred = _centred(x, xi)
    if z.shape != (len(centred), xi.shape[1]):
        raise DataError(f"z must have shape {(len(centred), xi.shape[1])}, not {tuple(z.shape)}.")
    return (centred - z.double() @ xi.double().mT).square().sum()
