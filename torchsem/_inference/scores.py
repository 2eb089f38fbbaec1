"""Regression and Bartlett factor scores, from whatever values each row has."""

import torch
from torch import Tensor

from torchsem._data.missing import find_patterns
from torchsem._linalg.matrices import diagonal, eye_like, outer
from torchsem._structure.structure import Matrices, Structure


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹ right on the correlation scale, with a pseudo-inverse where it is singular."""
    size = diagonal(matrix).detach()
    scale = torch.where(size > 0, size, 1).rsqrt()
    unit, right = matrix * outer(scale), right * scale.unsqueeze(-1)
    root, failed = torch.linalg.cholesky_ex(unit)
    if not unit.is_meta and (failed.any() or (diagonal(root) < 1e-6).any()):
        return torch.linalg.pinv(unit, rtol=1e-11, hermitian=True) @ right * scale.unsqueeze(-1)
    return torch.cholesky_solve(right, root) * scale.unsqueeze(-1)


def _weights(
    cov: Tensor, loadings: Tensor, cross: Tensor, seen: Tensor, method: str
) -> tuple[Tensor, Tensor]:
    """For K patterns, the (K, p, r) weights and which factors they cannot score."""
    cov = torch.where(outer(seen), cov, eye_like(cov))
    if method == "regression":
        return _solve(cov, cross * seen.unsqueeze(-1)), ~seen.any(-1, keepdim=True)
    # Σ⁻¹ in place of Ψ⁻¹ gives the same scores, and allows a uniqueness of zero.
    loadings = loadings * seen.unsqueeze(-1)
    pulled = _solve(cov, loadings)
    weights = _solve(loadings.mT @ pulled, pulled.mT).mT
    return weights, (diagonal(weights.mT @ loadings) - 1).abs() > 1e-6


def factor_scores(
    structure: Structure, m: Matrices, group: int, rows: Tensor, method: str
) -> Tensor:
    """(n, factors) from one group's rows, which are centred if the model has no means."""
    count, cov = len(structure.table.factors), structure.moments(m).cov[group]
    if structure.has_means:
        rows = rows - m.means[group]
    pieces = (cov, m.loadings[group], m.cross_cov[group])
    if rows.is_meta or not rows.isnan().any():
        weights, unknown = _weights(
            *pieces, rows.new_ones(1, structure.p, dtype=torch.bool), method
        )
        scores = (rows @ weights[0]).masked_fill(unknown, torch.nan)
    else:
        patterns, pattern_of, _ = find_patterns(rows)
        blocks = patterns.split(max(1, 2**22 // structure.p**2))
        solved = zip(*(_weights(*pieces, seen, method) for seen in blocks), strict=True)
        weights, unknown = (torch.cat(each) for each in solved)
        step = max(1, 2**22 // weights[0].numel())
        pairs = zip(
            rows.masked_fill(rows.isnan(), 0).split(step), pattern_of.split(step), strict=True
        )
        scores = torch.cat([(x.unsqueeze(1) @ weights[which]).squeeze(1) for x, which in pairs])
        scores = scores.masked_fill(unknown[pattern_of], torch.nan)
    return (scores + m.factor_means[group] if structure.has_means else scores)[:, :count]
