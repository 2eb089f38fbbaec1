"""The observation model for latent interactions.

`_spec/interactions.py` makes each product a factor, measured by products of two centred columns.
Those product indicators are variables of the model that the data lack, and that tables hide.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._moments.sample import Sample
from torchsem._notes import Note
from torchsem._observation.base import ObservationModel, RowContext, SumOverProcesses
from torchsem._observation.capabilities import Trait
from torchsem._observation.products.centring import (
    product_places,
    with_centred_products,
    with_centring,
)
from torchsem._observation.products.notes import hidden_restrictions, interaction_notes
from torchsem._observation.products.sampling import rows_with_products
from torchsem._observation.products.structure import ProductStructure
from torchsem._spec.table import ParameterTable
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame


class RowsWithProducts(ObservationModel):
    """Continuous rows, for a model with a product such as `f:g` that involves a factor."""

    title = "a latent interaction"
    lacks: ClassVar[Mapping[Trait, str]] = {
        **ObservationModel.lacks,
        Trait.VARIABLES_ARE_COLUMNS: "its indicators are products of centred columns",
        Trait.MAY_BE_NORMAL: "products of variables are never normal",
        Trait.NO_ADDED_FACTORS: "the product is a factor that depends on its parts",
    }
    structure_class = ProductStructure

    def __init__(self, table: ParameterTable) -> None:
        super().__init__(table)
        self.hidden_variables = self.without_sample_mean = tuple(table.products)
        product_factors = {interaction.name for interaction in table.interactions}
        self.scored_factors = tuple(name for name in table.factors if name not in product_factors)
        self._places = product_places(table.observed, table.products)

    @classmethod
    def applies_to(cls, table: ParameterTable) -> bool:
        return bool(table.interactions)

    def variables(self, columns: Tensor) -> Tensor:
        """The columns and their products, which `centred` later makes anew from centred ones."""
        values = dict(zip(self.table.columns, columns.unbind(-1), strict=True))
        for name, (first, second) in self.table.products.items():
            values[name] = values[first] * values[second]
        return torch.stack([values[name] for name in self.table.observed], -1)

    def centred(self, variables: Tensor, weights: Tensor | None) -> Tensor:
        return with_centred_products(variables, weights, self._places)

    def completed(self, sample: Sample, rows: Rows) -> Sample:
        correction = partial(with_centring, self._places)
        return replace(sample, influence_correction=correction, may_be_normal=False)

    def check_comparable(self, other: ParameterTable) -> None:
        if self.table.products != other.products:
            raise OptionError(
                "Both models need the same latent interactions. To test one, keep it in the "
                "smaller model with its effect fixed, as in 0*f:g."
            )

    def note_on_comparison(self, restricted: ParameterTable) -> str:
        return hidden_restrictions(self.table, restricted)

    def notes(self, sample: Sample) -> Iterator[Note]:
        return interaction_notes(self.table, sample)

    def labelled(self, rows: "DataFrame", name_columns: list[str]) -> "DataFrame":
        operators = rows.op if "op" in rows else [""] * len(rows)
        keys = zip(rows[name_columns[0]], operators, rows[name_columns[-1]], strict=True)
        return rows.loc[[self.table.is_shown(*key) for key in keys]].reset_index(drop=True)

    def variables_to_score(self, columns: Tensor) -> Tensor:
        """The products count as missing, since the columns that they are made of say the same."""
        is_product = [name in self.hidden_variables for name in self.table.observed]
        return self.variables(columns).masked_fill(columns.new_tensor(is_product).bool(), torch.nan)

    def draw(
        self,
        structure: Structure,
        m: Matrices,
        n: int,
        generator: torch.Generator | None,
        context: RowContext,
    ) -> Tensor:
        columns = [self.table.observed.index(name) for name in self.table.columns]
        return rows_with_products(structure, m, n, generator)[..., columns]

    def batch_variables(
        self, columns: Tensor, membership: Tensor | None, total: SumOverProcesses | None
    ) -> Tensor:
        """Each product is centred on the means of its group's rows in this batch."""
        variables = self.variables(columns)
        in_group = torch.ones_like(variables[..., :1]).mT  # (..., G, n)
        if membership is not None:
            groups = torch.arange(self.table.group_count, device=membership.device)
            in_group = (membership == groups.unsqueeze(1)).to(variables.dtype)
        sums, counts = in_group @ variables, in_group.sum(-1, keepdim=True)
        if total is not None:
            sums, counts = total(sums), total(counts)
        centred = variables - in_group.mT @ (sums / counts.clamp(min=1))
        products, first, second = self._places
        return variables.index_copy(
            -1,
            torch.tensor(products, device=variables.device),
            centred[..., first] * centred[..., second],
        )
