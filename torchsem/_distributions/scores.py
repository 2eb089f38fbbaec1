"""Regression and Bartlett factor scores, from whatever values each row has."""

import functools

import torch
from torch import Tensor

from torchsem._linalg.matrices import SINGULAR, diagonal, eye_like, outer
from torchsem._moments.incomplete.gaps import find_patterns
from torchsem._structure.structure import Matrices, Structure


def _solve(matrix: Tensor, right: Tensor, traced: bool) -> Tensor:
    """matrix⁻¹ right on the correlation scale, with a pseudo-inverse where it is singular."""
    size = diagonal(matrix).detach()
    scale = torch.where(size > 0, size, 1).rsqrt()
    unit, right = matrix * outer(scale), right * scale.unsqueeze(-1)
    if not traced:
        root, failed = torch.linalg.cholesky_ex(unit)
        if not failed.any() and (diagonal(root) > 1e-6).all():
            return torch.cholesky_solve(right, root) * scale.unsqueeze(-1)
    # The tolerances are tensors because torch would make them float64, which some devices lack.
    rtol = unit.new_full((), max(SINGULAR, unit.shape[-1] * torch.finfo(unit.dtype).eps))
    inverse = torch.linalg.pinv(unit, atol=unit.new_zeros(()), rtol=rtol, hermitian=True)
    return inverse @ right * scale.unsqueeze(-1)


def _measurement(structure: Structure, m: Matrices, group: int) -> tuple[Tensor, Tensor]:
    """The observed variables' loadings and residual covariance when the factors are held fixed.

    Paths into the factors are cut, and what observed variables pass on to each other is kept.
    """
    count = len(structure.table.factors)
    loadings, paths = m.loadings[group], m.paths[group]
    among = paths[count:, count:]
    through = loadings[:, count:] @ torch.linalg.inv_ex(eye_like(among) - among)[0].mT
    own = through @ m.disturbance_cov[..., count:, count:] @ through.mT
    residuals = structure.with_residuals(own, m)[group]
    return loadings[:, :count] + through @ paths[:count, count:].mT, residuals


def _regression_weights(
    cov: Tensor, cross: Tensor, seen: Tensor, traced: bool
) -> tuple[Tensor, Tensor]:
    """For K patterns, the (K, p, r) weights and which factors they cannot score."""
    cov = torch.where(outer(seen), cov, eye_like(cov))
    return _solve(cov, cross * seen.unsqueeze(-1), traced), ~seen.any(-1, keepdim=True)


def _bartlett_weights(
    cov: Tensor, loadings: Tensor, seen: Tensor, traced: bool
) -> tuple[Tensor, Tensor]:
    """The same for generalised least squares, where `cov` is Ψ + ΛDΛᵀ for any positive D.

    That gives the scores that Ψ does, and allows a uniqueness of zero.
    """
    cov, loadings = torch.where(outer(seen), cov, eye_like(cov)), loadings * seen.unsqueeze(-1)
    pulled = _solve(cov, loadings, traced)
    weights = _solve(loadings.mT @ pulled, pulled.mT, traced).mT
    return weights, (diagonal(weights.mT @ loadings) - 1).abs() > 1e-6


def factor_scores(
    structure: Structure, m: Matrices, group: int, rows: Tensor, method: str, traced: bool
) -> Tensor:
    """(n, factors) from one group's rows, which are centred if the model has no means.

    If `traced`, nothing may depend on which values are missing, so each row is its own pattern.
    """
    count = len(structure.table.factors)
    if structure.has_means:
        rows = rows - m.means[group]
    if method == "regression":
        cov, cross = structure.moments(m).cov[group], m.cross_cov[group, :, :count]
        weights_for = functools.partial(_regression_weights, cov, cross, traced=traced)
    else:
        loadings, residuals = _measurement(structure, m, group)
        common = loadings * diagonal(m.factor_cov[group])[:count].abs() @ loadings.mT
        weights_for = functools.partial(
            _bartlett_weights, residuals + common, loadings, traced=traced
        )
    if traced:
        weights, unknown = weights_for(~rows.isnan())
        filled = rows.masked_fill(rows.isnan(), 0).unsqueeze(1)
        scores = (filled @ weights).squeeze(1).masked_fill(unknown, torch.nan)
    elif not rows.isnan().any():
        weights, unknown = weights_for(rows.new_ones(1, structure.p, dtype=torch.bool))
        scores = (rows @ weights[0]).masked_fill(unknown, torch.nan)
    else:
        patterns, pattern_of, _ = find_patterns(rows)
        blocks = patterns.split(max(1, 2**22 // structure.p**2))
        solved = zip(*map(weights_for, blocks), strict=True)
        weights, unknown = (torch.cat(each) for each in solved)
        step = max(1, 2**22 // weights[0].numel())
        pairs = zip(
            rows.masked_fill(rows.isnan(), 0).split(step), pattern_of.split(step), strict=True
        )
        scores = torch.cat([(x.unsqueeze(1) @ weights[which]).squeeze(1) for x, which in pairs])
        scores = scores.masked_fill(unknown[pattern_of], torch.nan)
    return scores + m.factor_means[group, :count] if structure.has_means else scores
