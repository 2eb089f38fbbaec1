"""The normal likelihood of independent rows, each with whatever values it has."""

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._distributions.joint import joint, of_group
from torchsem._distributions.normal import FactorNormal
from torchsem._likelihood.base import Likelihood
from torchsem._structure.structure import Structure


class NormalRows(Likelihood):
    """Full-information maximum likelihood for a model with means. The units are sorted by group."""

    def __init__(self, structure: Structure, rows: Rows) -> None:
        weights = None
        if rows.weights is not None:
            weights = torch.cat(
                [in_group / in_group.mean() for in_group in rows.split(rows.weights)]
            )
        super().__init__(structure, weights)
        self._by_group = [values[0] for values in rows.by_group()]

    def of_units(self, theta: Tensor) -> Tensor:
        structure, by_group = self.structure, []
        m = structure.matrices(theta)
        for group, values in enumerate(self._by_group):
            implied = joint(structure, of_group(structure, m, group))
            normal = FactorNormal(
                implied.row_mean, implied.row_cov, theta.dtype, structure.table.observed
            )
            by_group.append(normal.log_prob(values))
        return torch.cat(by_group)
