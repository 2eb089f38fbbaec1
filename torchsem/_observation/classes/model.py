"""The observation model for latent classes. Each class is one of the parameter table's groups."""

from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._distributions.categories import Categories
from torchsem._likelihood.base import Likelihood
from torchsem._observation.base import ObservationModel, RowContext
from torchsem._observation.capabilities import Trait
from torchsem._observation.classes.given_classes import GivenClasses, log_shares
from torchsem._observation.classes.likelihood import Mixture
from torchsem._observation.classes.profiles import ClassProfiles
from torchsem._observation.ordered.model import OrderedRows
from torchsem._observation.varying.model import RowsWithCovariates
from torchsem._spec.table import ParameterTable
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import OptionError

_OF_A_MIXTURE = {
    Trait.SAMPLE_MOMENTS: "each class has a covariance matrix of its own",
    Trait.OBSERVED_GROUPS: "nobody observed a row's class",
}


def _in_drawn_classes(by_class: Tensor, logs: Tensor, generator: torch.Generator | None) -> Tensor:
    """Each row of (K, n, p) from a class that is drawn with these log shares, (K,) or (n, K)."""
    device = logs.device if generator is None else generator.device
    uniform = torch.rand(by_class.shape[1], 1, dtype=logs.dtype, device=device, generator=generator)
    classes = (uniform.to(logs.device) > logs.detach().exp().cumsum(-1)[..., :-1]).sum(-1)
    return by_class.take_along_dim(classes.view(1, -1, 1), 0)


class LatentClasses(RowsWithCovariates):
    """Continuous rows from a mixture: latent profiles, growth mixtures and factor mixtures."""

    title = "latent classes"
    lacks: ClassVar[Mapping[Trait, str]] = {
        **{trait: why for trait, why in ObservationModel.lacks.items() if trait != Trait.CLASSES},
        **_OF_A_MIXTURE,
    }

    @classmethod
    def applies_to(cls, table: ParameterTable) -> bool:
        return table.classes > 0

    def likelihood(self, structure: Structure, rows: Rows, points: int | None = None) -> Likelihood:
        return Mixture(structure, rows, self)

    def class_profiles(self, likelihood: Likelihood) -> ClassProfiles:
        assert isinstance(likelihood, Mixture)
        return ClassProfiles(likelihood, self)

    def check_comparable(self, other: ParameterTable) -> None:
        super().check_comparable(other)
        if other.classes != self.table.classes:
            raise OptionError(
                "The likelihood ratio of two numbers of classes has no χ² distribution. Compare "
                "their BIC, or use the bootstrap test of explore_classes."
            )

    def given_rows(
        self,
        structure: Structure,
        m: Matrices,
        group: int | Tensor,
        rows: Tensor,
        context: RowContext,
    ) -> GivenClasses:
        """The context is that of all the classes, and `group` has no meaning."""
        assert context.covariates is not None
        in_one_class = super().given_rows
        by_class = [
            in_one_class(structure, m, k, rows, context.of_group(k))
            for k in range(self.table.classes)
        ]
        return GivenClasses(structure, by_class, log_shares(structure, m, context.covariates))

    def draw(
        self,
        structure: Structure,
        m: Matrices,
        n: int,
        generator: torch.Generator | None,
        context: RowContext,
    ) -> Tensor:
        """Rows from the whole mixture, as if from one group."""
        if self.table.covariates:
            raise OptionError("sample cannot draw the classes, since they depend on predictors.")
        by_class = super().draw(structure, m, n, generator, context)
        return _in_drawn_classes(by_class, log_shares(structure, m, m.flat[0, :0]), generator)

    def redrawn(
        self, structure: Structure, m: Matrices, rows: Rows, generator: torch.Generator
    ) -> Tensor:
        """New values for the rows, (1, n, p), with the same predictors and missing values."""
        assert rows.covariates is not None
        if rows.categories and self.table.exogenous:
            raise OptionError("Ordered items cannot be drawn for given values of their predictors.")
        categories = Categories.of_rows(rows, structure.ordered_items, self.table.classes)
        n = rows.values.shape[1]
        by_class = super().draw(structure, m, n, generator, RowContext(categories=categories))
        if given := [self.table.observed.index(name) for name in self.table.exogenous]:
            # Moving a draw along its regression on the predictors makes it conditional on them.
            cov = structure.covariance(m)[:, given]
            slopes = torch.linalg.solve(cov[..., given], cov)
            by_class = by_class + (rows.values - by_class)[..., given] @ slopes
        values = _in_drawn_classes(
            by_class, log_shares(structure, m, rows.covariates[0]), generator
        )
        for name, codes in rows.categories.items():
            column = values[..., self.table.observed.index(name)]
            column.copy_(codes[column.long()])
        return values.masked_fill(rows.values.isnan(), torch.nan)


class OrderedClasses(LatentClasses, OrderedRows):
    """The same with ordered items, which without factors is latent class analysis."""

    title = "latent classes of ordered items"
    lacks: ClassVar[Mapping[Trait, str]] = {
        **{trait: why for trait, why in OrderedRows.lacks.items() if trait != Trait.CLASSES},
        **_OF_A_MIXTURE,
    }

    @classmethod
    def applies_to(cls, table: ParameterTable) -> bool:
        return LatentClasses.applies_to(table) and OrderedRows.applies_to(table)
