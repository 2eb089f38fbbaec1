"""A covariance Σ = UCUᵀ + diag(d), inverted in O(p·r²) on whichever cells of a row are seen.

It is that of x = Uz + e, where z has covariance C. With W = diag(seen / d) and G = UᵀWU,

    V = (I + CG)⁻¹C        Σ⁻¹ = W − WUVUᵀW        |Σ| = |I + CG| ∏ d

and given x, z has mean VUᵀWx and covariance V. C needs no root, so it may be singular or
indefinite. That also mends a d near zero: it is raised, and a further factor with a negative
variance takes the same amount away again.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.cholesky import Cholesky
from torchsem._linalg.matrices import diagonal, eye_like, outer, pseudo_inverse
from torchsem._linalg.roots import root_or_nan, rounding_level
from torchsem._torch_state import is_opaque, is_recording

# A d below this share of its variable's variance would cost the formulas too many digits.
_SMALL_SHARE = 1e-4
# More than r such d make Σ nearly singular. So many more are mended, for rows that lack them.
_SPARE_FACTORS = 32


def shared_matvec(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Each matrix times each vector. Unlike `@`, it does not copy a matrix that many share."""
    return torch.einsum("...ij,...j->...i", matrix, vectors)


class FactorCov(NamedTuple):
    """The leading dimensions of the three broadcast."""

    loadings: Tensor  # U, (..., p, r)
    core: Tensor  # C, (..., r, r)
    diagonal: Tensor  # d, (..., p)

    @staticmethod
    def of_dense(cov: Tensor) -> "FactorCov":
        return FactorCov(eye_like(cov), cov, cov.new_zeros(cov.shape[-1]))

    @staticmethod
    def of_diagonal(variances: Tensor) -> "FactorCov":
        zeros = variances.new_zeros
        return FactorCov(zeros(variances.shape[-1], 1), zeros(1, 1), variances)

    @property
    def batch_shape(self) -> torch.Size:
        shapes = self.loadings.shape[:-2], self.core.shape[:-2], self.diagonal.shape[:-1]
        return torch.broadcast_shapes(*shapes)

    def common_variances(self) -> Tensor:
        return (self.loadings @ self.core * self.loadings).sum(-1)

    def variances(self) -> Tensor:
        return self.common_variances() + self.diagonal

    def dense(self) -> Tensor:
        common = self.loadings @ self.core @ self.loadings.mT
        return (common + common.mT) / 2 + torch.diag_embed(self.diagonal)

    def from_noise(self, noise: Tensor) -> Tensor:
        """Vectors with this covariance from standard normal ones, (..., r + p); NaN if none are."""
        r, root, unique = self.core.shape[-1], root_or_nan(self.core), self.diagonal
        if not is_opaque(root) and (root.isnan().any() or (unique < 0).any()):
            # Σ can be a covariance though a variance behind it is negative.
            return shared_matvec(root_or_nan(self.dense()), noise[..., r:])
        deviations = torch.where(unique == 0, 1, unique).sqrt() * (unique != 0)
        return (
            shared_matvec(self.loadings, shared_matvec(root, noise[..., :r]))
            + deviations * noise[..., r:]
        )

    def with_factors(self, loadings: Tensor, core: Tensor, new_diagonal: Tensor) -> "FactorCov":
        """With further factors, which do not covary with these."""
        r, k, pad = self.core.shape[-1], core.shape[-1], torch.nn.functional.pad
        return FactorCov(
            pad(self.loadings, (0, k)) + pad(loadings, (r, 0)),
            pad(self.core, (0, k, 0, k)) + pad(core, (r, 0, r, 0)),
            new_diagonal,
        )


class Inverse:
    """Of Σ's seen rows and columns, padded with zeros. Vectors must be zero where unseen.

    Attributes:
        is_regular: Whether that part of Σ is positive definite. If not, nothing else holds.
    """

    cov: FactorCov
    is_regular: Tensor
    logdet: Tensor

    def solve(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def quadratic(self, x: Tensor) -> Tensor:
        """xᵀΣ⁻¹x."""
        return (self.solve(x) * x).sum(-1)

    def congruence(self, matrix: Tensor) -> Tensor:
        """MᵀΣ⁻¹M."""
        raise NotImplementedError

    def diagonal(self) -> Tensor:
        raise NotImplementedError

    def factor_mean(self, x: Tensor) -> Tensor:
        """Of z, given x."""
        return shared_matvec(self.cov.core @ self.cov.loadings.mT, self.solve(x))

    def factor_cov(self) -> Tensor:
        """Of z, given x."""
        return self.cov.core - self.congruence(self.cov.loadings @ self.cov.core)


class DenseInverse(Inverse):
    """By a Cholesky factor of Σ itself."""

    def __init__(self, cov: FactorCov, seen: Tensor | None) -> None:
        full = cov.dense()
        full = full if seen is None else torch.where(outer(seen), full, eye_like(full))
        factor = Cholesky.of(full)
        distinct = diagonal(factor.root).square() > rounding_level(full) * diagonal(full)
        self.is_regular, self.logdet = ~factor.failed & distinct.all(-1), factor.logdet
        whitener = factor.forward(eye_like(full))
        self._whitener = whitener if seen is None else whitener * seen.unsqueeze(-2)
        self.cov = cov

    def solve(self, x: Tensor) -> Tensor:
        return shared_matvec(self._whitener.mT, shared_matvec(self._whitener, x))

    def congruence(self, matrix: Tensor) -> Tensor:
        whitened = self._whitener @ matrix
        return whitened.mT @ whitened

    def diagonal(self) -> Tensor:
        return self._whitener.square().sum(-2)


class PseudoInverse(Inverse):
    """For a Σ that may be singular. It has no determinant."""

    def __init__(self, cov: FactorCov, seen: Tensor | None) -> None:
        full = cov.dense()
        self.cov, self._matrix = cov, pseudo_inverse(full if seen is None else full * outer(seen))

    def solve(self, x: Tensor) -> Tensor:
        return shared_matvec(self._matrix, x)

    def congruence(self, matrix: Tensor) -> Tensor:
        return matrix.mT @ self._matrix @ matrix


class WoodburyInverse(Inverse):
    """By the formulas above. z is the first `count` factors of `cov`."""

    def __init__(self, cov: FactorCov, seen: Tensor | None, count: int) -> None:
        unique = cov.diagonal if seen is None else torch.where(seen, cov.diagonal, 1)
        self._weights = 1 / unique if seen is None else seen / unique
        self._loadings, self._count = cov.loadings, count
        information = _weighted_gram(cov.loadings, self._weights)
        # In units that give G a unit diagonal, the factors' own units cost no digits.
        size = diagonal(information).detach()
        units = outer(torch.where(size > 0, size, 1).sqrt())
        information, core = information / units, cov.core * units
        system = eye_like(core) + core @ information
        given = torch.linalg.inv_ex(system)[0] @ core
        self._given = (given + given.mT) / (2 * units)
        self.logdet = unique.log().sum(-1) + torch.linalg.slogdet(system)[1]
        self.is_regular = (unique > 0).all(-1) & _is_definite(information.detach(), core.detach())

    def _projected(self, x: Tensor) -> Tensor:
        return shared_matvec(self._loadings.mT, x * self._weights)

    def solve(self, x: Tensor) -> Tensor:
        explained = shared_matvec(self._loadings, shared_matvec(self._given, self._projected(x)))
        return (x - explained) * self._weights

    def quadratic(self, x: Tensor) -> Tensor:
        weighted = x * self._weights
        projected = shared_matvec(self._loadings.mT, weighted)
        return (weighted * x).sum(-1) - (shared_matvec(self._given, projected) * projected).sum(-1)

    def congruence(self, matrix: Tensor) -> Tensor:
        weighted = matrix * self._weights.unsqueeze(-1)
        projected = self._loadings.mT @ weighted
        return matrix.mT @ weighted - projected.mT @ self._given @ projected

    def diagonal(self) -> Tensor:
        explained = (self._loadings @ self._given * self._loadings).sum(-1)
        return self._weights * (1 - self._weights * explained)

    def factor_mean(self, x: Tensor) -> Tensor:
        return shared_matvec(self._given[..., : self._count, :], self._projected(x))

    def factor_cov(self) -> Tensor:
        return self._given[..., : self._count, : self._count]


def _weighted_gram(loadings: Tensor, weights: Tensor) -> Tensor:
    """UᵀWU, in memory for p·r² numbers if many rows of weights share one U."""
    p, r = loadings.shape[-2:]
    # A trace must serve any number of rows, so it does not count them.
    if loadings.ndim == 2 and weights.ndim > 1 and (is_recording() or weights.numel() > p * r):
        return (weights @ outer(loadings).flatten(1)).unflatten(-1, (r, r))
    return loadings.mT @ (loadings * weights.unsqueeze(-1))


def _is_definite(information: Tensor, core: Tensor) -> Tensor:
    """Whether I + CG has positive eigenvalues. With G = RRᵀ they are those of I + RᵀCR."""
    identity, level = eye_like(core), rounding_level(core)
    root = torch.linalg.cholesky_ex(information + level / 10 * identity)[0]
    # Only a negative variance can cancel the rest, so their size sets that of the rounding.
    least = level * (1 - diagonal(core).clamp(max=0).sum(-1))[..., None, None]
    return torch.linalg.cholesky_ex(root.mT @ core @ root + (1 - least) * identity)[1] == 0


def inverse_of(cov: FactorCov, seen: Tensor | None = None) -> Inverse:
    """`seen` is (..., p), and broadcasts against `cov`."""
    p, r = cov.loadings.shape[-2:]
    if p <= r:
        return DenseInverse(cov, seen)
    unique, variances = cov.diagonal.detach(), cov.variances().detach()
    shares = unique / variances.abs().clamp(min=torch.finfo(unique.dtype).tiny)
    small = r
    if not is_opaque(shares):
        counts = (shares < _SMALL_SHARE).sum(-1)
        small = min(int(counts.max()) if counts.numel() else 0, r + _SPARE_FACTORS)
    if p <= r + small:
        return DenseInverse(cov, seen)
    if not small:
        return WoodburyInverse(cov, seen, r)
    chosen, room = shares.topk(small, largest=False).indices, variances.abs() + unique.abs()
    added = torch.where(room > 0, room, 1).gather(-1, chosen)
    own = (torch.arange(p, device=chosen.device)[:, None] == chosen.unsqueeze(-2)).to(added.dtype)
    raised = cov.with_factors(
        own, torch.diag_embed(-added), cov.diagonal + shared_matvec(own, added)
    )
    return WoodburyInverse(raised, seen, r)
