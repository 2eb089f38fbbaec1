"""The normal likelihood of independent rows, each with whatever values it has."""

import copy
import math
from functools import cached_property

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._discrepancies.weights.spectral import SpectralWeight
from torchsem._distributions.given_rows import in_data_units, predictors_log_prob
from torchsem._distributions.joint import joint, of_group
from torchsem._likelihood.base import Likelihood
from torchsem._likelihood.units import Part, Units
from torchsem._linalg.cholesky import whitener
from torchsem._linalg.matrices import eye_like, outer
from torchsem._linalg.structured.factor_cov import FactorCov, without_small_diagonal
from torchsem._linalg.structured.squares import dense
from torchsem._moments.incomplete.gaps import Gaps
from torchsem._structure.structure import Structure

_MANY_VARIABLES = 40  # From here on, `_log_density_by_products` makes the information quicker.


def _log_density_by_products(mean: Tensor, cov: FactorCov, values: Tensor) -> Tensor:
    """The rows' log densities by Woodbury's identity, in the symbols of `FactorCov`.

    Each sum over a row's variables is a product of constant data with a small matrix. So a
    derivative makes no pass over all the cells, which for the information would be q passes.
    """
    loadings, core, uniqueness = cov
    seen = (~values.isnan()).to(values)
    residuals = (values - mean.detach()).nan_to_num()
    shift = mean - mean.detach()  # It is 0, and carries the derivatives in the mean.
    weights = 1 / uniqueness
    weighted = loadings * weights.unsqueeze(1)
    information = (seen @ outer(weighted, loadings).flatten(1)).view(-1, *core.shape)  # G
    projected = residuals @ weighted - seen @ (weighted * shift.unsqueeze(1))
    of_cells = residuals.square() @ weights - 2 * residuals @ (weights * shift)
    of_cells = of_cells + seen @ (weights * shift.square() + (2 * math.pi * uniqueness).log())
    system = eye_like(core) + core @ information
    explained = (torch.linalg.inv_ex(system)[0] @ (projected @ core).unsqueeze(2)).squeeze(2)
    return -(of_cells - (projected * explained).sum(1) + torch.linalg.slogdet(system)[1]) / 2


class NormalRows(Likelihood):
    """Full-information maximum likelihood (Arbuckle 1996), for a model with means."""

    needs_bounds = False

    def __init__(self, structure: Structure, rows: Rows) -> None:
        super().__init__(structure, rows, Units.of(rows))
        self._values = torch.cat(rows.by_group(), 1)[0]
        factor_count = structure.r + len(structure.paired_variables)
        self.numbers_per_unit = structure.p + factor_count**2

    @cached_property
    def _condensed(self) -> "NormalRows":
        """Fewer, weighted rows that give the same total at any θ, though not the same scores."""
        units = self.units
        weights = (units.copies * units.sampling_weights).split(units.sizes)
        groups = zip(self._values.split(units.sizes), weights, strict=True)
        parts = [Gaps.condensed(values[None].clone(), shares[None]) for values, shares in groups]
        copies = torch.cat([part.shares[0] for part in parts])
        condensed = copy.copy(self)
        condensed.units = Units(
            [part.shares.shape[1] for part in parts], copies, torch.ones_like(copies)
        )
        condensed._values = torch.cat([part.values[0] for part in parts])  # noqa: SLF001
        condensed.shares_work = False
        return condensed

    def total_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return Likelihood.total_and_gradient(self._condensed, theta)

    def information(self, theta: Tensor, every: int = 1) -> Tensor:
        return Likelihood.information(self._condensed, theta, every)

    def of_part(self, theta: Tensor, part: Part) -> Tensor:
        structure = self.structure
        m = of_group(structure, structure.matrices(theta), part.group)
        normal = in_data_units(structure, joint(structure, m))
        values = self._values[part.units]
        return normal.log_prob(values) - predictors_log_prob(structure, normal, values)

    def at_valid_theta(self, theta: Tensor, part: Part) -> Tensor:
        structure = self.structure
        if structure.p < _MANY_VARIABLES:
            return self.of_part(theta, part)
        m = of_group(structure, structure.matrices(theta), part.group)
        normal = in_data_units(structure, joint(structure, m))
        if (cov := without_small_diagonal(normal.cov)) is None:
            return self.of_part(theta, part)
        values = self._values[part.units]
        of_predictors = predictors_log_prob(structure, normal, values)
        return _log_density_by_products(normal.location, cov, values) - of_predictors

    def rough_information(self, theta: Tensor) -> Tensor:
        """The expected information that the rows would have if they were complete."""
        structure = self.structure
        m = structure.matrices(theta[None])
        basis = whitener(structure.covariance(m))
        jacobian = structure.jacobian(m)
        by_group = SpectralWeight(basis, 0.5, basis @ basis.mT).information(jacobian)
        counts = theta.new_tensor(self.units.sizes)[:, None, None]
        return dense(jacobian.matrix_to_theta(by_group * counts))[0]
