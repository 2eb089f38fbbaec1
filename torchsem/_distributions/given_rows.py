"""What a model says of some rows: their density, their factors, and the values that they lack.

Rows are (..., p), in the data's units, with NaN where a value is missing.
"""

import torch
from torch import Tensor

from torchsem._distributions.joint import Joint
from torchsem._distributions.normal import FactorNormal
from torchsem._linalg.matrices import diagonal, outer
from torchsem._linalg.roots import rounding_level
from torchsem._linalg.structured.factor_cov import FactorCov, shared_matvec
from torchsem._structure.structure import Structure


def in_data_units(
    structure: Structure,
    implied: Joint,
    units: tuple[Tensor, Tensor] | None = None,
    dtype: torch.dtype | None = None,
) -> FactorNormal:
    """The distribution of the model's variables, multiplied by a scale and moved to a centre.

    `units` is that centre and scale, if there are any.
    """
    mean, cov = implied.row_mean, implied.row_cov
    if units is not None:
        center, scale = units
        mean = center + scale * mean
        cov = FactorCov(cov.loadings * scale.unsqueeze(-1), cov.core, cov.diagonal * scale.square())
    return FactorNormal(mean, cov, dtype or mean.dtype, structure.table.observed)


def predictors_log_prob(structure: Structure, normal: FactorNormal, rows: Tensor) -> Tensor | float:
    """The log density of each row's fixed predictors, which a likelihood is conditional on."""
    table = structure.table
    if not table.fixed_predictors:
        return 0.0
    places = [table.observed.index(name) for name in table.fixed_predictors]
    return normal.marginal(places).log_prob(rows[..., places])


class GivenRows:
    """Normal rows. `implied` is their joint distribution with the factors, and `normal` their own.

    An observation model returns this class, or a subclass, from `given_rows`.
    """

    def __init__(self, implied: Joint, normal: FactorNormal, rows: Tensor) -> None:
        self.implied = implied
        self.normal = normal
        self.rows = rows

    def log_prob(self) -> Tensor:
        """Each row's log-likelihood."""
        return self.normal.log_prob(self.rows)

    def factor_moments(self) -> tuple[Tensor, Tensor]:
        """The factors' mean and covariance given each row."""
        residual, _seen, inverse, nan_if_singular = self.normal.given(self.rows)
        mean, cov = self.implied.factor_moments(inverse.factor_mean(residual), inverse.factor_cov())
        # If the row determines a factor, rounding leaves it a tiny variance, which is set to 0.
        prior = diagonal(self.implied.factor_moments(None, self.normal.cov.core)[1]).abs()
        cov = (cov + cov.mT) / 2 * outer(diagonal(cov).abs() > rounding_level(cov) * prior)
        mean = mean * nan_if_singular.unsqueeze(-1)
        return mean, (cov * nan_if_singular[..., None, None]).expand(*mean.shape, -1)

    def filled(self) -> Tensor:
        """The rows with each missing value replaced by its mean given the others."""
        normal = self.normal
        residual, _seen, inverse, nan_if_singular = normal.given(self.rows)
        explained = shared_matvec(normal.cov.loadings, inverse.factor_mean(residual))
        expected = (normal.location + explained) * nan_if_singular.unsqueeze(-1)
        return torch.where(self.rows.isnan(), expected, self.rows)
