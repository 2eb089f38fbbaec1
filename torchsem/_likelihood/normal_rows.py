"""The normal likelihood of independent rows, each with whatever values it has."""

from functools import cached_property

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._distributions.given_rows import in_data_units, predictors_log_prob
from torchsem._distributions.joint import Joint, joint, of_group
from torchsem._likelihood import factor_form
from torchsem._likelihood.factor_gradient import RowsInFactorForm
from torchsem._likelihood.normal import NormalLikelihood
from torchsem._likelihood.units import Part, Units
from torchsem._moments.incomplete.likelihood import IncompleteLikelihood
from torchsem._moments.likelihood import Deviance
from torchsem._structure.derivatives.jacobian import Jacobian
from torchsem._structure.structure import Matrices, Structure


def _implied(structure: Structure, m: Matrices, group: int) -> Joint:
    """One group's distribution, from the matrices of all groups in a batch of one."""
    return joint(structure, of_group(structure, structure.unpack(m.flat[0]), group))


class NormalRows(NormalLikelihood):
    """Full-information maximum likelihood (Arbuckle 1996), for a model with means."""

    def __init__(self, structure: Structure, rows: Rows) -> None:
        super().__init__(structure, rows, Units.of(rows))
        self._values = torch.cat(rows.by_group(), 1)[0]
        self._factor_count = structure.r + len(structure.paired_variables)
        self.numbers_per_unit = structure.p + self._factor_count**2

    @cached_property
    def by_group(self) -> list[IncompleteLikelihood]:
        sizes = self.units.sizes
        pairs = zip(
            self._values.split(sizes), self.units.sampling_weights.split(sizes), strict=True
        )
        return [IncompleteLikelihood(values[None], weights) for values, weights in pairs]

    @cached_property
    def _in_factor_form(self) -> list[RowsInFactorForm]:
        return [RowsInFactorForm(of_group.gaps, self._factor_count) for of_group in self.by_group]

    def quick_deviance(self, structure: Structure, theta: Tensor) -> Tensor | None:
        m = structure.matrices(theta)
        by_group = []
        for group, rows in enumerate(self._in_factor_form):
            mean, cov, *_ = _implied(structure, m, group)
            if (deviance := rows.deviance(cov, mean)) is None:
                return None
            by_group.append(deviance)
        return torch.stack(by_group)[None]

    def factored_deviance(self, structure: Structure, m: Matrices, group: int) -> Deviance | None:
        mean, cov, *_ = _implied(structure, m, group)
        gaps = self.by_group[group].gaps
        return factor_form.deviance(gaps, cov, mean) if factor_form.is_quicker(gaps, cov) else None

    def of_part(self, theta: Tensor, part: Part) -> Tensor:
        structure = self.structure
        m = of_group(structure, structure.matrices(theta), part.group)
        normal = in_data_units(structure, joint(structure, m))
        values = self._values[part.units]
        return normal.log_prob(values) - predictors_log_prob(structure, normal, values)

    def scores(self, theta: Tensor, part: Part) -> Tensor:
        m = self.structure.matrices(theta[None])
        mean, cov, *_ = _implied(self.structure, m, part.group)
        jacobian = self.structure.jacobian(m).of_group(part.group)
        in_entries = factor_form.scores(self._values[part.units], cov, mean, jacobian)
        return jacobian.to_theta(in_entries[None, :, None])[0]

    def information_of_group(
        self, m: Matrices, jacobian: Jacobian, group: int, expected: bool
    ) -> Tensor:
        mean, cov, *_ = _implied(self.structure, m, group)
        gaps = self.by_group[group].gaps
        return factor_form.information(gaps, cov, mean, jacobian.of_group(group), expected)
