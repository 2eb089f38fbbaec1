"""`Estimated`: the methods that `SEMResult` and `PooledResult` share.

They need only the model, the estimates θ and their uncertainty.

Its subclasses `ItemMethods`, `ClassMethods` and `ModerationMethods` add those on one subject each.
"""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import AnyFit
from torchsem._moments.constants import Constants
from torchsem._notes import Note, check_choice, status_of
from torchsem._options import Interval, Scale
from torchsem._results import tables
from torchsem._results.reports.outline import Outline
from torchsem._results.reports.reporting import Reporting
from torchsem._runtime import computing
from torchsem._spec.table import FIXED, ParameterTable
from torchsem._structure.structure import Structure

if TYPE_CHECKING:
    from pandas import DataFrame


def chosen_names(argument: str, given: str | Sequence[str] | None, known: list[str]) -> list[str]:
    """The names that an argument chooses among the `known`, which by default are all."""
    names = known if given is None else [given] if isinstance(given, str) else list(given)
    for name in names or [""]:
        check_choice(argument, name, known)
    return names


def remark_lines(notes: Iterable[Note]) -> list[str]:
    """The notes as a summary prints them, each after "Warning:" or "Note:"."""
    return [f"{'Warning' if note.category else 'Note'}: {note.message}" for note in notes]


class Estimated(Reporting):
    """A result that still holds its fits, and so can compute tables at any confidence level."""

    @property
    @abstractmethod
    def _fits(self) -> Sequence[AnyFit]:
        """The one fit, or the fit to each imputation."""

    @property
    @abstractmethod
    def _remarks(self) -> Sequence[Note]:
        """The notes from which the status follows."""

    @property
    @abstractmethod
    def _uncertainty(self) -> Uncertainty:
        """The estimates with their sampling distribution."""

    @property
    def _structure(self) -> Structure:
        return self._fits[0].structure

    @property
    def _table(self) -> ParameterTable:
        return self._structure.table

    @property
    def _constants(self) -> Constants | None:
        """The variables that were left out of the fit because they are constant, if any."""
        return self._fits[0].sample.constants

    @property
    def status(self) -> str:
        """Either "converged", or the doubts about the result, joined by commas."""
        return status_of([note.flag for note in self._remarks if note.flag])

    @property
    def n(self) -> int:
        """The number of rows used."""
        return sum(self._fits[0].sample.row_counts)

    @property
    def df(self) -> Any:
        """The degrees of freedom: the number of moments less the number of free parameters.

        It is an int, or NaN for a model that has no single covariance matrix.
        """
        return self._table.df if self._table.has_one_distribution else math.nan

    @property
    def observed(self) -> tuple[str, ...]:
        """The observed variables' names, in the order of the rows of `implied_cov`."""
        return (self._constants.whole if self._constants else self._table).observed

    def _computing(self) -> contextlib.AbstractContextManager[None]:
        return computing(self._structure.p, self._structure.device)

    def estimates(
        self, scale: Scale = "raw", *, level: float = 0.95, ci: Interval = "auto"
    ) -> "DataFrame":
        """A row for every parameter, fixed ones and `:=` included. Groups count from 1.

        With groups, this and the other tables end in a column `group_label`. With two
        levels they have a column `level`, 1 or 2.

        Args:
            scale: "raw"; "latent", with factor variances 1; or "all", with every variance 1.
            level: The intervals' coverage.
            ci: "normal"; "monte_carlo", which is asymmetric for products such as indirect
                effects; or after a bootstrap "percentile" (its default) or "bca". After
                `debias=True` the default uses Student's t, whose `df` are a further column.
        """
        with self._computing():
            return tables.estimates(self._structure, self._uncertainty, scale, level, ci)

    def factor_correlations(self, *, level: float = 0.95, ci: Interval = "auto") -> "DataFrame":
        """The model-implied correlation of every pair of factors."""
        with self._computing():
            return tables.factor_correlations(self._structure, self._uncertainty, level, ci)

    def effects(
        self, scale: Scale = "raw", *, level: float = 0.95, ci: Interval = "auto"
    ) -> "DataFrame":
        """Direct, indirect and total effects of `rhs` on `lhs`, for every pair that paths link."""
        with self._computing():
            return tables.effects(self._structure, self._uncertainty, scale, level, ci)

    def icc(self) -> "DataFrame":
        """The share of each variable's variance that lies between clusters, without the model."""
        return tables.intraclass_correlations(self._fits)

    @property
    def _theta(self) -> Tensor:
        """The estimates, (q,). Reading them computes no standard errors."""
        return self._fits[0].theta[0] if len(self._fits) == 1 else self._uncertainty.theta[0]

    def _own_tables(self) -> dict[str, "DataFrame"]:
        return {}

    @cached_property
    def _outline(self) -> Outline:
        structure = self._structure
        table = self._table
        # The table of estimates lists the parameters, then the definitions, then constant rows.
        fixed = [row.index == FIXED for row in table.rows if table.is_shown(*row[:3])]
        fixed += [False] * len(table.definitions)
        fixed += [True] * len(tables.constant_rows(table))
        loadings = [row for row in table.rows if row.op == "=~" and not row.group]
        blocks = {
            factors: tuple(row.rhs for row in loadings if row.lhs == factors[0])
            for factors in table.exploratory_blocks
        }
        if structure.unrestricted and structure.is_wide:
            blocks = {table.factors: table.observed}
        hidden = self._fits[0].observation.hidden_variables
        observed = [name for name in table.observed if name not in hidden]
        between = sorted(
            name for name in (*table.observed, *table.factors) if table.level_of(name) == 2
        )
        return Outline(observed, table.factors, table.groups, fixed, list(blocks.items()), between)
