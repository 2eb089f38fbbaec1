"""Factor-model covariances Σ = UCUᵀ + diag(d), and their inverses when values are missing.

Σ is the covariance of x = Uz + e, for p variables x and r factors z. U is the loadings, C the
covariance of z, and d (`unique`) the variances of the independent noise e. The mask `seen` is True
for the observed variables. With W = diag(seen / d) and G = UᵀWU, Woodbury's identity gives

    V = (I + CG)⁻¹C        Σ⁻¹ = W − WUVUᵀW        |Σ| = |I + CG| ∏ d

for the observed part of Σ, in O(p·r²). Given x, the factors z have mean VUᵀWx and covariance V.

The formulas need no root of C, so it may be singular or indefinite. That also handles a d near
zero, which W would divide by: `inverse_of` increases that d, and adds a factor with a negative
variance that takes the same amount away again.

`is_recording` holds while a graph is compiled or exported. `is_opaque`, under which no value may be
read, holds then too, and also in `torch.func` transforms and on the meta device.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.cholesky import Cholesky
from torchsem._linalg.matrices import diagonal, eye_like, outer, pseudo_inverse
from torchsem._linalg.roots import root_or_nan, rounding_level
from torchsem._torch_state import is_opaque, is_recording

# A d below this share of its variable's variance would cost the formulas too many digits.
_SMALL_SHARE = 1e-4
# At most r plus this many small d are increased. More than r of them make Σ nearly singular, but
# its observed part can still be regular for a row of data that lacks some of those variables.
_SPARE_FACTORS = 32


def shared_matvec(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Multiply matrices (..., i, j) by vectors (..., j), with broadcasting.

    Unlike `@`, this does not copy a matrix that many vectors share.
    """
    return torch.einsum("...ij,...j->...i", matrix, vectors)


class FactorCov(NamedTuple):
    """The covariance Σ = UCUᵀ + diag(d), held as its parts, whose leading dimensions broadcast."""

    loadings: Tensor  # U, (..., p, r)
    core: Tensor  # C, (..., r, r)
    diagonal: Tensor  # d, (..., p)

    @staticmethod
    def of_dense(cov: Tensor) -> "FactorCov":
        """Write any covariance matrix in this form, with U = I and d = 0."""
        return FactorCov(eye_like(cov), cov, cov.new_zeros(cov.shape[-1]))

    @staticmethod
    def of_diagonal(variances: Tensor) -> "FactorCov":
        """Write diag(`variances`) in this form, with one factor that has no effect."""
        zeros = variances.new_zeros
        return FactorCov(zeros(variances.shape[-1], 1), zeros(1, 1), variances)

    @property
    def batch_shape(self) -> torch.Size:
        shapes = self.loadings.shape[:-2], self.core.shape[:-2], self.diagonal.shape[:-1]
        return torch.broadcast_shapes(*shapes)

    def common_variances(self) -> Tensor:
        """The diagonal of UCUᵀ: each variable's variance that is due to the factors, (..., p)."""
        return (self.loadings @ self.core * self.loadings).sum(-1)

    def variances(self) -> Tensor:
        return self.common_variances() + self.diagonal

    def dense(self) -> Tensor:
        common = self.loadings @ self.core @ self.loadings.mT
        return (common + common.mT) / 2 + torch.diag_embed(self.diagonal)

    def from_noise(self, noise: Tensor) -> Tensor:
        """Turn standard normal `noise`, (..., r + p), into draws from N(0, Σ), (..., p).

        The draws are NaN if Σ is indefinite, and so is not a covariance.
        """
        r = self.core.shape[-1]
        root = root_or_nan(self.core)
        unique = self.diagonal
        if not is_opaque(root) and (root.isnan().any() or (unique < 0).any()):
            # Σ can be positive semidefinite even though C is indefinite or some d is negative.
            return shared_matvec(root_or_nan(self.dense()), noise[..., r:])
        # This is √d, written so that its gradient is finite at d = 0.
        deviations = torch.where(unique == 0, 1, unique).sqrt() * (unique != 0)
        return (
            shared_matvec(self.loadings, shared_matvec(root, noise[..., :r]))
            + deviations * noise[..., r:]
        )

    def with_factors(self, loadings: Tensor, core: Tensor, new_diagonal: Tensor) -> "FactorCov":
        """Append k factors that are uncorrelated with the present ones, and replace d.

        The new factors have `loadings`, (..., p, k), and the covariance `core`, (..., k, k).
        """
        r, k = self.core.shape[-1], core.shape[-1]
        pad = torch.nn.functional.pad
        return FactorCov(
            pad(self.loadings, (0, k)) + pad(loadings, (r, 0)),
            pad(self.core, (0, k, 0, k)) + pad(core, (r, 0, r, 0)),
            new_diagonal,
        )


class Inverse:
    """The interface of Σ⁻¹, restricted to the observed variables. `inverse_of` builds one.

    Σ⁻¹ here means the inverse of Σ's observed rows and columns, padded with zeros to (p, p). A
    vector x, (..., p), must be centred, and zero where its value is missing.

    Attributes:
        cov: Σ, for the default `factor_mean` and `factor_cov`.
        is_regular: Whether the observed part of Σ is positive definite. Where it is not, the
            other results are meaningless.
        logdet: The log determinant of that part.
    """

    cov: FactorCov
    is_regular: Tensor
    logdet: Tensor
    _by_pattern: tuple[str, ...] = ()  # The further attributes that depend on what is observed.

    def of_rows(self, pattern_of: Tensor) -> "Inverse":
        """From one inverse for each kind of row, such as a pattern, the inverse for each row."""
        by_row = copy.copy(self)
        for name in ("is_regular", "logdet", *self._by_pattern):
            setattr(by_row, name, getattr(self, name).index_select(0, pattern_of))
        return by_row

    def solve(self, x: Tensor) -> Tensor:
        """Σ⁻¹x, (..., p)."""
        raise NotImplementedError

    def quadratic(self, x: Tensor) -> Tensor:
        """xᵀΣ⁻¹x."""
        return (self.solve(x) * x).sum(-1)

    def congruence(self, matrix: Tensor) -> Tensor:
        """MᵀΣ⁻¹M, for M = `matrix`, (..., p, k)."""
        raise NotImplementedError

    def diagonal(self) -> Tensor:
        """The diagonal of Σ⁻¹, (..., p)."""
        raise NotImplementedError

    def dense(self) -> Tensor:
        """Σ⁻¹ written out, (..., p, p)."""
        raise NotImplementedError

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """The sum of K inverses of one Σ's blocks, each times one of the `weights`: (p, p)."""
        return torch.tensordot(weights, self.dense(), 1)

    def factor_mean(self, x: Tensor) -> Tensor:
        """The mean of the factors z given the observed values in x, (..., r)."""
        return shared_matvec(self.cov.core @ self.cov.loadings.mT, self.solve(x))

    def factor_cov(self) -> Tensor:
        """The covariance of the factors z given the observed variables, (..., r, r)."""
        return self.cov.core - self.congruence(self.cov.loadings @ self.cov.core)


class DenseInverse(Inverse):
    """Σ⁻¹ by a Cholesky factor of the full (p, p) matrix, for when Woodbury would save nothing."""

    _by_pattern = ("_whitener",)

    def __init__(self, cov: FactorCov, seen: Tensor | None) -> None:
        full = cov.dense()
        full = full if seen is None else torch.where(outer(seen), full, eye_like(full))
        factor = Cholesky.of(full)
        # A variable that those before it predict to within rounding makes Σ singular.
        has_own_variance = diagonal(factor.root).square() > rounding_level(full) * diagonal(full)
        self.is_regular = ~factor.failed & has_own_variance.all(-1)
        self.logdet = factor.logdet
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

    def dense(self) -> Tensor:
        return self._whitener.mT @ self._whitener


class PseudoInverse(Inverse):
    """A generalised inverse, for a Σ that may be singular.

    It provides only `solve`, `congruence` and what follows from those.
    """

    def __init__(self, cov: FactorCov, seen: Tensor | None) -> None:
        full = cov.dense()
        self.cov = cov
        self._matrix = pseudo_inverse(full if seen is None else full * outer(seen))

    def solve(self, x: Tensor) -> Tensor:
        return shared_matvec(self._matrix, x)

    def congruence(self, matrix: Tensor) -> Tensor:
        return matrix.mT @ self._matrix @ matrix


class WoodburyInverse(Inverse):
    """Σ⁻¹ by Woodbury's identity, as in the module's formulas, without any (p, p) matrix.

    Only the first `count` factors of `cov` are reported as z. Any others are those that
    `inverse_of` added to handle a small d.
    """

    _by_pattern: tuple[str, ...] = ("_weights", "_posterior_cov")

    def __init__(self, cov: FactorCov, seen: Tensor | None, count: int) -> None:
        unique = cov.diagonal if seen is None else torch.where(seen, cov.diagonal, 1)
        self._weights = 1 / unique if seen is None else seen / unique
        self._loadings = cov.loadings
        self._factor_count = count
        if cov.loadings.ndim > 2:
            self._by_pattern = (*self._by_pattern, "_loadings")
        information = _weighted_gram(cov.loadings, self._weights)  # G
        # Rescale the factors so that G has a unit diagonal. Their units then cost no accuracy.
        precisions = diagonal(information).detach()
        units = outer(torch.where(precisions > 0, precisions, 1).sqrt())
        information = information / units
        core = cov.core * units
        system = eye_like(core) + core @ information
        scaled_posterior = torch.linalg.inv_ex(system)[0] @ core
        self._posterior_cov = (scaled_posterior + scaled_posterior.mT) / (2 * units)  # V
        self.logdet = unique.log().sum(-1) + torch.linalg.slogdet(system)[1]
        self.is_regular = (unique > 0).all(-1) & _is_definite(information.detach(), core.detach())

    def _projected(self, x: Tensor) -> Tensor:
        """UᵀWx, (..., r)."""
        return shared_matvec(self._loadings.mT, x * self._weights)

    def solve(self, x: Tensor) -> Tensor:
        explained = shared_matvec(
            self._loadings, shared_matvec(self._posterior_cov, self._projected(x))
        )
        return (x - explained) * self._weights

    def quadratic(self, x: Tensor) -> Tensor:
        weighted = x * self._weights
        projected = shared_matvec(self._loadings.mT, weighted)
        return (weighted * x).sum(-1) - (
            shared_matvec(self._posterior_cov, projected) * projected
        ).sum(-1)

    def congruence(self, matrix: Tensor) -> Tensor:
        weighted = matrix * self._weights.unsqueeze(-1)
        projected = self._loadings.mT @ weighted
        return matrix.mT @ weighted - projected.mT @ self._posterior_cov @ projected

    def diagonal(self) -> Tensor:
        explained = (self._loadings @ self._posterior_cov * self._loadings).sum(-1)
        return self._weights * (1 - self._weights * explained)

    def dense(self) -> Tensor:
        weighted = self._loadings * self._weights.unsqueeze(-1)
        inverse = weighted @ -self._posterior_cov @ weighted.mT
        diagonal(inverse).add_(self._weights)
        return inverse

    def weighted_sum(self, weights: Tensor) -> Tensor:
        weighted = self._loadings.mT * self._weights.unsqueeze(-2)  # UᵀW, (K, r, p)
        explained = self._posterior_cov * weights[:, None, None] @ weighted
        low_rank = weighted.flatten(0, 1).mT @ explained.flatten(0, 1)
        return (weights @ self._weights).diag() - low_rank

    def factor_mean(self, x: Tensor) -> Tensor:
        return shared_matvec(self._posterior_cov[..., : self._factor_count, :], self._projected(x))

    def factor_cov(self) -> Tensor:
        return self._posterior_cov[..., : self._factor_count, : self._factor_count]


def _weighted_gram(loadings: Tensor, weights: Tensor) -> Tensor:
    """G = UᵀWU, for W = diag(`weights`).

    If many rows of weights share one U, the only temporary is p·r² numbers, and not a weighted copy
    of U for each row.
    """
    p, r = loadings.shape[-2:]
    # A compiled or exported graph must serve any number of rows, so it cannot branch on that.
    if loadings.ndim == 2 and weights.ndim > 1 and (is_recording() or weights.numel() > p * r):
        return (weights @ outer(loadings).flatten(1)).unflatten(-1, (r, r))
    return loadings.mT @ (loadings * weights.unsqueeze(-1))


def _is_definite(information: Tensor, core: Tensor) -> Tensor:
    """Whether I + CG has only positive eigenvalues, which for d > 0 makes Σ positive definite.

    With G = RRᵀ they are the eigenvalues of the symmetric I + RᵀCR, which Cholesky can test.
    """
    identity = eye_like(core)
    level = rounding_level(core)
    root = torch.linalg.cholesky_ex(information + level / 10 * identity)[0]
    # Only negative variances in C can cause cancellation, so the margin for rounding grows with
    # their size.
    margin = level * (1 - diagonal(core).clamp(max=0).sum(-1))[..., None, None]
    return torch.linalg.cholesky_ex(root.mT @ core @ root + (1 - margin) * identity)[1] == 0


def without_small_diagonal(cov: FactorCov) -> FactorCov | None:
    """The same Σ in a form that suits Woodbury's identity, or None if that would save no work."""
    p, r = cov.loadings.shape[-2:]
    if p <= r:
        return None
    unique = cov.diagonal.detach()
    variances = cov.variances().detach()
    shares = unique / variances.abs().clamp(min=torch.finfo(unique.dtype).tiny)
    small_count = r  # How many d to increase. If their values cannot be read, r is assumed.
    if not is_opaque(shares):
        counts = (shares < _SMALL_SHARE).sum(-1)
        small_count = min(int(counts.max()) if counts.numel() else 0, r + _SPARE_FACTORS)
    if p <= r + small_count:
        return None
    if not small_count:
        return cov
    # Increase each small d by about its variable's variance. A new factor that loads on that
    # variable alone subtracts the same amount, so that Σ is unchanged.
    chosen = shares.topk(small_count, largest=False).indices
    magnitudes = variances.abs() + unique.abs()
    added = torch.where(magnitudes > 0, magnitudes, 1).gather(-1, chosen)
    indicators = (torch.arange(p, device=chosen.device)[:, None] == chosen.unsqueeze(-2)).to(
        added.dtype
    )
    return cov.with_factors(
        indicators, torch.diag_embed(-added), cov.diagonal + shared_matvec(indicators, added)
    )


def inverse_of(cov: FactorCov, seen: Tensor | None = None) -> Inverse:
    """The inverse of the observed part of Σ, by Woodbury's identity where that saves work.

    `seen`, (..., p), is True for the observed variables, and broadcasts against `cov`. None means
    that all are observed.
    """
    if (equivalent := without_small_diagonal(cov)) is None:
        return DenseInverse(cov, seen)
    return WoodburyInverse(equivalent, seen, cov.loadings.shape[-1])
