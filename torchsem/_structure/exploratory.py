"""Exploratory blocks. A rotation is a set of equalities: its criterion's slope is zero."""

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import eye_like
from torchsem._linalg.rotation import Criterion, best_rotation, geomin, quartimin, varimax
from torchsem._spec.table import ParameterTable, Rotation
from torchsem._structure.structure import Matrices, Structure

# Of a factor's largest. As in lavaan, the places of such items order the factors.
_MAIN_LOADING = 0.8


def _criterion(rotation: Rotation) -> Criterion:
    if rotation.criterion == "geomin":
        return geomin(rotation.options.geomin_epsilon)
    return varimax if rotation.criterion == "varimax" else quartimin


def _places(structure: Structure, rotation: Rotation) -> tuple[Tensor, Tensor]:
    """The table rows of the block's loadings, (items, m), and its factors among the structural."""
    layout, group = structure.layout, rotation.groups[0]
    rows = {row[:3]: k for k, row in enumerate(structure.table.rows) if row.group == group}
    cells = [[rows[factor, "=~", item] for factor in rotation.factors] for item in rotation.items]
    factors = [layout.structural.index(name) for name in rotation.factors]
    return structure.tensor(np.array(cells)), structure.tensor(np.array(factors))


def _weighted_loadings(
    structure: Structure, m: Matrices, rotation: Rotation, for_errors: bool = False
) -> tuple[Tensor, Tensor]:
    """The loadings as the criterion takes them, and the factors' covariances."""
    (cells, factors), group = _places(structure, rotation), rotation.groups[0]
    loadings = structure.row_values(m)[..., cells]
    cov = m.disturbance_cov[..., group, factors.unsqueeze(1), factors]
    if rotation.kaiser:
        return loadings * (loadings @ cov * loadings).sum(-1, keepdim=True).rsqrt(), cov
    if rotation.options.std_ov:
        items = [structure.layout.names.index(name) for name in rotation.items]
        variances = structure.total_variances(m)[..., group, items]
        if for_errors and rotation.bordered:
            variances = variances - (loadings @ (cov - eye_like(cov)) * loadings).sum(-1)
        loadings = loadings * variances.rsqrt().unsqueeze(-1)
    return loadings, cov


def stationarity(structure: Structure, m: Matrices, rotation: Rotation, for_errors: bool) -> Tensor:
    """(..., equalities), all zero where no rotation lowers the criterion to first order."""
    loadings, cov = _weighted_loadings(structure, m, rotation, for_errors)
    slope = loadings.mT @ _criterion(rotation)(loadings)[1]
    i, j = torch.triu_indices(cov.shape[-1], cov.shape[-1], 1, device=cov.device)
    if rotation.orthogonal:
        return slope[..., i, j] - slope[..., j, i]
    slope = slope @ torch.linalg.inv_ex(cov)[0]
    return torch.cat([slope[..., i, j], slope[..., j, i]], -1)


def rotation_zeros(table: ParameterTable) -> set[int]:
    """Elements of θ that pick one rotation without changing the fit: the factors' correlations."""
    blocks = [(set(each.factors), each.groups[0]) for each in table.rotations]
    covariances = (
        row for row in table.rows if row.op == "~~" and row.lhs != row.rhs and row.index >= 0
    )
    return {
        row.index
        for row in covariances
        if any({row.lhs, row.rhs} <= own and row.group == g for own, g in blocks)
    }


def rotated(structure: Structure, theta: Tensor) -> Tensor:
    """One θ, (q,), with each block turned to its best rotation and the same implied moments."""
    for rotation in structure.table.rotations:
        m, groups = structure.matrices(theta), list(rotation.groups)
        loadings, cov = _weighted_loadings(structure, m, rotation)
        if not loadings.isfinite().all():
            break
        root = torch.linalg.cholesky_ex(cov)[0]
        turn = best_rotation(
            loadings @ root, _criterion(rotation), rotation.orthogonal, rotation.options.rstarts
        )
        to_old = root @ torch.linalg.inv_ex(turn)[0].mT  # The old factors are this times the new.
        cells, factors = _places(structure, rotation)
        new = structure.row_values(m)[cells] @ to_old
        is_main = new.abs() >= _MAIN_LOADING * new.abs().amax(0)
        order = (
            (is_main * torch.arange(len(new), device=new.device)[:, None]).sum(0) / is_main.sum(0)
        ).argsort(stable=True)
        whole = eye_like(m.paths)
        whole[factors.unsqueeze(1), factors] = (to_old * torch.where(new.sum(0) < 0, -1, 1))[
            :, order
        ]
        back = torch.linalg.inv_ex(whole)[0]
        m.loadings[groups] = m.loadings[groups] @ whole
        m.paths[groups] = whole.mT @ m.paths[groups] @ back.mT
        m.disturbance_cov[groups] = back @ m.disturbance_cov[groups] @ back.mT
        if structure.has_means:
            m.factor_intercepts[groups] = m.factor_intercepts[groups] @ back.mT
        theta = structure.theta_of(m)
    return theta
