"""The observation model for ordered items whose residuals are logistic, as in most IRT software."""

from collections.abc import Mapping
from typing import ClassVar

from torchsem._observation.capabilities import Trait
from torchsem._observation.ordered.model import OrderedRows
from torchsem._spec.table import ParameterTable


class LogitRows(OrderedRows):
    """Only the marginal likelihood can fit these items."""

    title = "the logit link"
    lacks: ClassVar[Mapping[Trait, str]] = {
        **OrderedRows.lacks,
        Trait.SAMPLE_MOMENTS: "polychoric correlations assume normal residuals",
    }

    @classmethod
    def applies_to(cls, table: ParameterTable) -> bool:
        return table.link == "logit" and table.has_one_distribution
