"""The observation model for two levels with random slopes. `given_clusters` has the formulas."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._distributions.scores import standard_errors_from
from torchsem._likelihood.base import Likelihood
from torchsem._linalg.matrices import diagonal
from torchsem._notes import listing
from torchsem._observation.base import RowContext, Term
from torchsem._observation.capabilities import Trait
from torchsem._observation.levels.model import TwoLevelRows
from torchsem._observation.levels.slope_likelihood import ClustersWithSlopes
from torchsem._spec.levels import BETWEEN, plain_name
from torchsem._spec.table import ParameterTable
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import SpecError


class RowsWithRandomSlopes(TwoLevelRows):
    """Continuous rows within clusters, in which some predictors' slopes differ between clusters."""

    title = "random slopes"
    lacks: ClassVar[Mapping[Trait, str]] = {
        **TwoLevelRows.lacks,
        Trait.SAMPLE_MOMENTS: "each cluster has a covariance matrix of its own",
        Trait.SAME_PARAMETERS: "each cluster has slopes of its own",
    }
    advised_for_missing_values = "fiml"

    def __init__(self, table: ParameterTable) -> None:
        super().__init__(table)
        predictors = dict.fromkeys(
            row.rhs for row in table.rows if row.varies_by in table.random_slopes
        )
        if wrong := [x for x in predictors if x not in table.exogenous or x in table.split]:
            raise SpecError(
                "A random slope needs an observed predictor that is only at level 1, and that "
                f"nothing explains, unlike {listing(wrong)}. For its effect between clusters, put "
                "its cluster means in a column of their own."
            )

    @classmethod
    def applies_to(cls, table: ParameterTable) -> bool:
        return bool(table.random_slopes)

    @property
    def default_estimator(self) -> str:
        return "ml"

    @property
    def why_no_saturated_model(self) -> str:
        return "A model with random slopes has no single covariance matrix."

    def likelihood(self, structure: Structure, rows: Rows, points: int | None = None) -> Likelihood:
        return ClustersWithSlopes(structure, rows)

    def note_on_comparison(self, restricted: ParameterTable) -> str:
        if set(self.table.random_slopes) <= set(restricted.random_slopes):
            return ""
        return (
            "A slope's variance of 0 is on a bound, so this p-value is too large, by up to a half."
        )

    def terms(self) -> Iterator[Term]:
        """An outcome's equation also takes in those of its random slopes and its intercept."""
        table = self.table
        stated = list(super().terms())
        yield from stated
        slopes = [row for row in table.rows if row.varies_by in table.random_slopes]
        for row in slopes:
            intercept = table.row_places[row.varies_by, "~1", "", row.group]
            yield Term(row.lhs, row.group, intercept, (row.rhs,))
            for term in stated:
                if (term.outcome, term.group) == (row.varies_by, row.group):
                    yield Term(row.lhs, row.group, term.position, (row.rhs, *term.parts))
        outcomes = {row.lhs + BETWEEN for row in slopes}
        for term in stated:
            if term.outcome in outcomes:
                yield term._replace(outcome=plain_name(term.outcome))

    def variables_behind(self, name: str, outcome: str) -> tuple[str, ...]:
        """A variable at both levels predicts a slope by its part between clusters."""
        predicts_slope = any(
            row.op == "~" and row.lhs in self.table.random_slopes and row.rhs == name + BETWEEN
            for row in self.table.rows
        )
        return (name + BETWEEN,) if predicts_slope else super().variables_behind(name, outcome)

    def factor_scores(
        self,
        structure: Structure,
        m: Matrices,
        group: int,
        rows: Tensor,
        method: str,
        context: RowContext,
    ) -> Tensor:
        assert context.clusters is not None
        clusters = context.clusters.unique(return_inverse=True)[1]
        return self.given_clusters(structure, m, group, rows, clusters).scores(rows, clusters)

    def score_errors(
        self,
        structure: Structure,
        m: Matrices,
        group: int,
        rows: Tensor,
        method: str,
        context: RowContext,
    ) -> Tensor:
        assert context.clusters is not None
        clusters = context.clusters.unique(return_inverse=True)[1]
        given = self.given_clusters(structure, m, group, rows, clusters)
        factor_variances = diagonal(m.factor_cov[group])[: len(self.table.factors)]
        return standard_errors_from(given.score_variances(rows, clusters), factor_variances)
