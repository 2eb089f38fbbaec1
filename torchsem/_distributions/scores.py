"""Regression and Bartlett factor scores, from whatever values each row has.

Let x be a row of p variables less its mean, Σ its covariance matrix, Λ the loadings and Φ the
covariance of the r factors. Only a row's observed variables take part. About the factors' means,

    regression scores (Thurstone, 1935)    ΦΛᵀΣ⁻¹x
    Bartlett scores (Bartlett, 1937)       (ΛᵀΣ⁻¹Λ)⁻¹ΛᵀΣ⁻¹x

Regression scores are the factors' posterior mean. Unlike the posterior, they allow a singular Σ, by
using its pseudo-inverse.

A score's standard error is the standard deviation of the score less the factor, with the parameters
taken as known (Skrondal and Rabe-Hesketh, 2009). Its square is on the diagonal of

    for regression scores                  Φ − ΦΛᵀΣ⁻¹ΛΦ
    for Bartlett scores                    (ΛᵀΣ⁻¹Λ)⁻¹ − Φ
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsem._distributions.joint import joint, of_group
from torchsem._linalg.matrices import diagonal, outer, pseudo_inverse
from torchsem._linalg.structured.factor_cov import (
    FactorCov,
    Inverse,
    PseudoInverse,
    inverse_of,
    shared_matvec,
)
from torchsem._runtime import BLOCK_NUMBERS
from torchsem._structure.structure import Matrices, Structure
from torchsem._torch_state import is_opaque

_UNRECOVERED = 1e-6  # A factor that the weights recover less exactly has no Bartlett score.
# An error variance within this share of its factor's variance below 0 is rounding, and counts as 0.
_ROUNDING = 1e-6


def _with_independent_factors(structure: Structure, m: Matrices) -> Matrices:
    """The matrices with the model's own factors made independent, for Bartlett scores.

    Paths into those factors are cut. Paths into observed variables, which dummy factors stand for,
    are kept. Any positive factor variances give the same scores, and unlike the usual formula in
    the inverse uniquenesses, this one allows a uniqueness of zero.
    """
    variances = diagonal(m.factor_cov)
    is_dummy = torch.arange(structure.r, device=variances.device) >= len(structure.table.factors)
    omega = m.disturbance_cov * outer(is_dummy) + (variances.abs() * ~is_dummy).diag()
    return structure.replaced(m, paths=m.paths * is_dummy, disturbance_cov=omega)


def _inverse(cov: FactorCov, seen: Tensor | None) -> Inverse:
    """The inverse of Σ's `seen` block, or its pseudo-inverse if it is or may be singular."""
    p, r = cov.loadings.shape[-2:]
    if not is_opaque(cov.diagonal if seen is None else seen):
        inverse = inverse_of(cov, seen)
        if inverse.is_regular.all():
            return inverse
    elif p > 2 * r:  # Otherwise the pseudo-inverse costs no more than O(pr²) either.
        return inverse_of(_with_least_uniqueness(cov), seen)
    return PseudoInverse(cov, seen)


def _with_least_uniqueness(cov: FactorCov) -> FactorCov:
    """Raise each uniqueness near 0 to a small floor, so that Σ has an inverse.

    Traced code cannot branch on whether Σ is singular, so it takes the pseudo-inverse as a limit.
    The floor is a share of the variable's variance, near the root of the machine precision. The
    scores then differ from the pseudo-inverse's by about that share.
    """
    uniqueness, variances = cov.diagonal.detach(), cov.variances().detach().abs()
    least = torch.finfo(uniqueness.dtype).eps ** 0.5 / 10 * variances.where(variances > 0, 1)
    return cov._replace(diagonal=cov.diagonal + (least - uniqueness) * (uniqueness.abs() < least))


def _bartlett_cov(inverse: Inverse, loadings: Tensor) -> tuple[Tensor, Tensor]:
    """(ΛᵀΣ⁻¹Λ)⁻¹, and a mask of the factors that the observed values do not determine."""
    information = inverse.congruence(loadings)
    cov = pseudo_inverse(information)
    return cov, (diagonal(cov @ information) - 1).abs() > _UNRECOVERED


def _bartlett(inverse: Inverse, loadings: Tensor, rows: Tensor) -> Tensor:
    """Bartlett scores of centred rows, with NaN for a factor that the row does not determine."""
    cov, unknown = _bartlett_cov(inverse, loadings)
    return shared_matvec(cov, inverse.solve(rows) @ loadings).masked_fill(unknown, torch.nan)


def _in_blocks(
    function: Callable[[Tensor, Tensor | None], Tensor], x: Tensor, cov: FactorCov
) -> Tensor:
    """Apply `function(rows, seen)` to `x`. Incomplete rows go in blocks, to bound the memory."""
    if is_opaque(x):  # Nothing may depend on which values are missing.
        return function(x, ~x.isnan())
    if not x.isnan().any():
        return function(x, None)
    parts = x.split(max(1, BLOCK_NUMBERS // cov.loadings.numel() // cov.loadings.shape[1]))
    return torch.cat([function(part, ~part.isnan()) for part in parts])


def factor_scores(structure: Structure, m: Matrices, group: int, x: Tensor, method: str) -> Tensor:
    """The factor scores, (n, factors), of one group's rows `x`, (n, p), with NaN where missing.

    `method` is "bartlett" or "regression". If the model has no means, `x` must already be centred.
    A row without any observed value gets NaN.
    """
    m = of_group(structure, m, group)
    model = joint(structure, m)
    cov = model.row_cov
    factor_count = len(structure.table.factors)
    if method == "bartlett":
        cov = joint(structure, _with_independent_factors(structure, m)).row_cov

    def scores(rows: Tensor, seen: Tensor | None) -> Tensor:
        inverse = _inverse(cov, seen)
        rows = rows - model.row_mean
        rows = rows if seen is None else torch.where(seen, rows, 0)
        if method == "bartlett":
            return _bartlett(inverse, cov.loadings[:, :factor_count], rows) + model.factor_mean
        means = model.factor_moments(inverse.factor_mean(rows), cov.core)[0]
        return means if seen is None else means.masked_fill(~seen.any(1, keepdim=True), torch.nan)

    return _in_blocks(scores, x, cov)


def standard_errors_from(error_variances: Tensor, factor_variances: Tensor) -> Tensor:
    """The roots of the scores' error variances. A negative one, from an improper fit, gives NaN."""
    is_negative = error_variances < -_ROUNDING * factor_variances.abs()
    return error_variances.clamp(min=0).sqrt().masked_fill(is_negative, torch.nan)


def score_standard_errors(
    structure: Structure, m: Matrices, group: int, x: Tensor, method: str
) -> Tensor:
    """The standard errors of `factor_scores`, which depend only on which values a row has."""
    m = of_group(structure, m, group)
    model = joint(structure, _with_independent_factors(structure, m) if method == "bartlett" else m)
    cov = model.row_cov
    factor_variances = diagonal(model.factor_moments(None, cov.core)[1])

    def errors(rows: Tensor, seen: Tensor | None) -> Tensor:
        inverse = _inverse(cov, seen)
        if method == "bartlett":
            score_cov, unknown = _bartlett_cov(inverse, cov.loadings[:, : len(factor_variances)])
            variances = (diagonal(score_cov) - factor_variances).masked_fill(unknown, torch.nan)
        else:
            variances = diagonal(model.factor_moments(None, inverse.factor_cov())[1])
        is_empty = rows.isnan().all(1, keepdim=True)
        return torch.where(is_empty, torch.nan, standard_errors_from(variances, factor_variances))

    return _in_blocks(errors, x, cov)
