"""A fixed covariance matrix in the place of a model, as the target of `BWLoss`.

The matrix Σ, of p features in each of G groups, is also written as a factor model FFᵀ + diag(ψ)
with r factors, so that it can take the same fast routes as a model.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchsem._linalg.distance.bures import answer_dtype, bw_squared
from torchsem._linalg.matrices import EPS, diagonal, eye_like, outer, safe_eigh
from torchsem._linalg.structured.factor_cov import FactorCov
from torchsem._runtime import moved
from torchsem._state.buffers import WithStatistics
from torchsem._training.features import checked_features, stacked
from torchsem._training.step_rows import RowReader
from torchsem.errors import DataError, OptionError

# Storing a matrix moves its eigenvalues by less than this many rounding errors of the largest.
_ROUNDINGS = 4


class Factored(NamedTuple):
    """Each group's Σ = FFᵀ + diag(ψ), in the working dtype."""

    loadings: Tensor  # F, (G, p, r)
    uniqueness: Tensor  # ψ, (G, p)
    cov: Tensor  # Σ, (G, p, p)
    is_diagonal: bool


class FixedCovariance(WithStatistics):
    """Holds a copy of Σ, (p, p), or (G, p, p) for the groups 0 to G − 1. Calling it gives Σ.

    Attributes:
        factored: Σ as a factor model, so that the routes that are fast for one serve it too.
    """

    _cov: Tensor

    def __init__(self, cov: Any) -> None:
        super().__init__()
        self.register_buffer("_cov", _checked(cov))
        self._factorise()

    def forward(self) -> Tensor:
        return self._cov

    @property
    def as_model(self) -> FactorCov:
        """Σ as a `FactorCov` with uncorrelated factors of variance 1."""
        loadings, uniqueness = self.factored[:2]
        return FactorCov(loadings, eye_like(loadings.mT), uniqueness)

    @property
    def reader(self) -> RowReader:
        """How `step_rows` reads a batch for this target, whose columns have no names."""
        return RowReader(self._features, (), range(len(self._cov)) if self._cov.ndim == 3 else ())

    def _features(self, data: Any) -> Tensor:
        if hasattr(data, "keys"):
            raise DataError("A fixed matrix has no variable names, so x must be a tensor.")
        device = self._cov.device
        return checked_features(stacked(data, device, "x"), self._cov.shape[-1], device)

    def _factorise(self) -> None:
        self.factored = _factored(self._cov.reshape(-1, *self._cov.shape[-2:]))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self._cov
        super()._apply(fn, recurse)
        is_moved = (self._cov.dtype, self._cov.device) != (before.dtype, before.device)
        if is_moved and not before.is_meta:  # After `to_empty` it has no values until it loads.
            self._factorise()
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "factored"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._factorise()

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self._factorise()

    def extra_repr(self) -> str:
        return f"shape={tuple(self._cov.shape)}"


def _checked(given: Any) -> Tensor:
    """Check that the user's matrix is a valid covariance, and return an exactly symmetric copy."""
    if isinstance(given, nn.Parameter):
        raise OptionError("The target matrix stays fixed. To learn one, use bw_squared.")
    if not (isinstance(given, Tensor | list | tuple) or hasattr(given, "__array__")):
        raise OptionError(
            f"model must be an SEMModule or a covariance matrix, not {type(given).__name__}."
        )
    cov = stacked(given, torch.device("cpu"), "The target matrix").detach()
    if cov.ndim not in (2, 3) or cov.shape[-1] != cov.shape[-2] or not cov.numel():
        raise DataError(
            f"The target matrix must have shape (p, p) or (groups, p, p), not {tuple(cov.shape)}."
        )
    if not cov.is_meta:
        try:
            is_valid = bw_squared(cov, cov).isfinite().all()
        except DataError:
            is_valid = torch.tensor(False)
        if not is_valid:
            raise DataError(
                "The target matrix must be finite, symmetric and positive semidefinite."
            )
    cov = cov.to(answer_dtype(cov))
    return (cov + cov.mT) / 2


def _factored(stored: Tensor) -> Factored:
    """Write each matrix in `stored`, (G, p, p), as FFᵀ + diag(ψ).

    ψ is the variances times the smallest eigenvalue of the correlation matrix, which leaves F few
    columns. An eigenvalue within the rounding of the stored matrix counts as 0. Its square root
    would not be small, so a singular Σ must stay singular.
    """
    device = stored.device
    variances = diagonal(stored)
    if stored.is_meta or torch.equal(stored, torch.diag_embed(variances)):
        parts = (torch.zeros_like(stored[..., :1]), variances, stored)
        loadings, uniqueness, cov = (moved(part, device) for part in parts)
        return Factored(loadings, uniqueness, cov, is_diagonal=True)
    cov, variances = stored.cpu().double(), variances.cpu().double()
    deviations = variances.where(variances > 0, 1).sqrt()
    values, vectors = safe_eigh(cov / outer(deviations))  # `to_empty` may have left any values.
    rounding = _ROUNDINGS * torch.finfo(stored.dtype).eps * values[:, -1:]
    values = values.masked_fill(values <= rounding, 0)
    excess = values - values[:, :1]
    rank = max(1, int((excess > _ROUNDINGS * EPS * values[:, -1:]).sum(-1).max()))
    loadings = vectors[..., -rank:] * excess[:, None, -rank:].sqrt() * deviations.unsqueeze(-1)
    uniqueness = values[:, :1] * variances
    cov = loadings @ loadings.mT + torch.diag_embed(uniqueness)
    loadings, uniqueness, cov = (moved(part, device) for part in (loadings, uniqueness, cov))
    return Factored(loadings, uniqueness, (cov + cov.mT) / 2, is_diagonal=False)
