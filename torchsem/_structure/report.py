"""Every row of the table, and every `:=`, on a reporting scale. Differentiable in θ."""

import numpy as np
import torch
from torch import Tensor

from torchsem._notes import check_choice
from torchsem._spec.table import ParameterTable
from torchsem._structure.rescale import multipliers
from torchsem._structure.structure import Matrices, Structure

SCALES = ("raw", "latent", "all")


def stretches(structure: Structure, variances: Tensor, scale: str) -> tuple[Tensor, Tensor]:
    """What standardises each variable, and a marker that is NaN where nothing can.

    The two are kept apart so that an undefined row cannot spoil another row's derivative.
    """
    check_choice("scale", scale, SCALES)
    start = {"raw": variances.shape[-1], "latent": structure.p, "all": 0}[scale]
    wanted = structure.tensor(np.arange(variances.shape[-1]) >= start)
    usable = wanted & (variances > 0)
    undefined = torch.ones_like(variances).masked_fill(wanted & ~usable, torch.nan)
    return torch.where(usable, variances, 1).rsqrt(), undefined


def reported_rows(structure: Structure, m: Matrices, scale: str) -> Tensor:
    values = structure.row_values(m)
    if scale == "raw":
        return values
    total, bad_total = stretches(structure, structure.total_variances(m), scale)
    # As in lavaan, a covariance becomes the correlation of the two residuals.
    residuals = values[..., structure.tensor(structure.layout.variance_row)]
    residual, bad_residual = stretches(structure, residuals, scale)
    undefined = multipliers(structure, bad_total, bad_residual) - 1
    undefined = undefined.masked_fill(structure.tensor(structure.layout.is_zero), 0)
    return values * multipliers(structure, total, residual) + undefined


def defined(table: ParameterTable, rows: Tensor) -> list[Tensor]:
    """The value of each `:=`, from the rows' values."""
    used = {label for d in table.definitions for label in d.expression.labels}
    known = {label: rows[..., i] for label, i in table.labels.items() if label in used}
    for definition in table.definitions:
        known[definition.name] = definition.expression.evaluate(
            known,
            lambda number: torch.full_like(rows[..., 0], number),
            lambda name, x: getattr(torch, name)(x),
        )
    return [known[definition.name] for definition in table.definitions]


def reported(structure: Structure, theta: Tensor, scale: str) -> Tensor:
    """(..., rows + definitions)."""
    rows = reported_rows(structure, structure.matrices(theta), scale)
    return torch.cat([rows, *(value.unsqueeze(-1) for value in defined(structure.table, rows))], -1)
