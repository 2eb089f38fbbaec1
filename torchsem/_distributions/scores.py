"""Regression and Bartlett factor scores, from whatever values each row has.

The first is the posterior's mean, but a singular Σ is no error here.
"""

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


def _with_independent_factors(structure: Structure, m: Matrices) -> Matrices:
    """Paths into the factors are cut. What observed variables pass on to each other is kept.

    Any positive variances give the same Bartlett scores, and allow a uniqueness of zero.
    """
    sizes = diagonal(m.factor_cov)
    is_dummy = torch.arange(structure.r, device=sizes.device) >= len(structure.table.factors)
    omega = m.disturbance_cov * outer(is_dummy) + (sizes.abs() * ~is_dummy).diag()
    return structure.replaced(m, paths=m.paths * is_dummy, disturbance_cov=omega)


def _inverse(cov: FactorCov, seen: Tensor | None) -> Inverse:
    p, r = cov.loadings.shape[-2:]
    if not is_opaque(cov.diagonal if seen is None else seen):
        found = inverse_of(cov, seen)
        if found.is_regular.all():
            return found
    elif p > 2 * r:  # Otherwise the pseudo-inverse costs no more than O(pr²) either.
        return inverse_of(_with_least_uniqueness(cov), seen)
    return PseudoInverse(cov, seen)


def _with_least_uniqueness(cov: FactorCov) -> FactorCov:
    """A trace cannot ask whether Σ is singular, so it takes the pseudo-inverse as a limit.

    A uniqueness of 0 becomes a share of its variance that is near the root of the precision. The
    scores then differ from the pseudo-inverse's by about that share.
    """
    unique, variances = cov.diagonal.detach(), cov.variances().detach().abs()
    least = torch.finfo(unique.dtype).eps ** 0.5 / 10 * variances.where(variances > 0, 1)
    return cov._replace(diagonal=cov.diagonal + (least - unique) * (unique.abs() < least))


def _bartlett(inverse: Inverse, loadings: Tensor, rows: Tensor) -> Tensor:
    information = inverse.congruence(loadings)
    cov = pseudo_inverse(information)
    unknown = (diagonal(cov @ information) - 1).abs() > _UNRECOVERED
    return shared_matvec(cov, inverse.solve(rows) @ loadings).masked_fill(unknown, torch.nan)


def factor_scores(structure: Structure, m: Matrices, group: int, x: Tensor, method: str) -> Tensor:
    """(n, factors) from one group's rows, which are centred if the model has no means."""
    m = of_group(structure, m, group)
    whole = joint(structure, m)
    cov, count = whole.row_cov, len(structure.table.factors)
    if method == "bartlett":
        cov = joint(structure, _with_independent_factors(structure, m)).row_cov

    def scores(rows: Tensor, seen: Tensor | None) -> Tensor:
        inverse, rows = _inverse(cov, seen), rows - whole.row_mean
        rows = rows if seen is None else torch.where(seen, rows, 0)
        if method == "bartlett":
            return _bartlett(inverse, cov.loadings[:, :count], rows) + whole.factor_mean
        found = whole.factor_moments(inverse.factor_mean(rows), cov.core)[0]
        return found if seen is None else found.masked_fill(~seen.any(1, keepdim=True), torch.nan)

    if is_opaque(x):  # Nothing may depend on which values are missing.
        return scores(x, ~x.isnan())
    if not x.isnan().any():
        return scores(x, None)
    parts = x.split(max(1, BLOCK_NUMBERS // cov.loadings.numel() // cov.loadings.shape[1]))
    return torch.cat([scores(part, ~part.isnan()) for part in parts])
