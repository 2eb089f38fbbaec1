"""The tables that follow from estimates and their uncertainty, for one fit or for pooled ones."""

import contextlib
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch

from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import Fitted
from torchsem._inference.slopes import Moderation
from torchsem._moments.constants import Constants
from torchsem._notes import Note, status_of
from torchsem._observation import capabilities
from torchsem._options import Interval, Scale
from torchsem._results import tables
from torchsem._results.pictures.plots import slopes_plot
from torchsem._results.reports.outline import Outline
from torchsem._results.reports.reporting import Reporting
from torchsem._runtime import computing
from torchsem._spec.table import FIXED, ParameterTable
from torchsem._structure.structure import Structure
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame

_USUAL_POINTS = (-1, 0, 1)
_PLOTTED_DEVIATIONS = 2  # They hold 95% of a normal predictor.


def remark_lines(notes: Iterable[Note]) -> list[str]:
    return [f"{'Warning' if x.category else 'Note'}: {x.message}" for x in notes]


class Estimated(Reporting):
    @property
    @abstractmethod
    def _fits(self) -> Sequence[Fitted]:
        """One, or one for each imputation."""

    @property
    @abstractmethod
    def _remarks(self) -> Sequence[Note]: ...

    @property
    @abstractmethod
    def _uncertainty(self) -> Uncertainty: ...

    @property
    def _structure(self) -> Structure:
        return self._fits[0].structure

    @property
    def _table(self) -> ParameterTable:
        return self._structure.table

    @property
    def _constants(self) -> Constants | None:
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
    def df(self) -> int:
        """Moments less free parameters."""
        return self._table.df

    @property
    def observed(self) -> tuple[str, ...]:
        """The names of Σ's rows."""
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
            ci: "normal", or after a bootstrap "percentile" (its default) or "bca". After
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

    def _moderation(
        self, predictor: str, moderator: str, at: Any, values: Any, hold: Any
    ) -> Moderation:
        if at is not None and values is not None:
            raise OptionError("Give at= in standard deviations or values= in raw units, not both.")
        if not isinstance(hold, Mapping | None):
            raise OptionError('hold= takes a dict of names and values, such as {"w": 0}.')
        self._fits[0].observation.require(capabilities.SIMPLE_SLOPES)
        if self._fits[0].sample.units is not None:
            raise OptionError("Simple slopes cannot be combined with standardize=True.")
        points = next(x for x in (values, at, _USUAL_POINTS) if x is not None)
        points = tuple(points) if isinstance(points, Iterable) else (points,)
        means = torch.cat([fit.sample.centers for fit in self._fits])
        return Moderation(
            self._structure,
            predictor,
            moderator,
            points,
            values is not None,
            means.mean(0),
            hold or {},
        )

    def simple_slopes(
        self,
        predictor: str,
        moderator: str,
        scale: Scale = "raw",
        *,
        at: Sequence[float] | None = None,
        values: Sequence[float] | None = None,
        hold: Mapping[str, float] | None = None,
        level: float = 0.95,
    ) -> "DataFrame":
        """The slope on `predictor` at some values of `moderator`, wherever their product predicts.

        For a square, such as `f:f`, name the variable twice.

        Args:
            scale: As in `estimates`.
            at: Standard deviations from the moderator's mean; −1, 0 and 1 by default.
            values: The moderator's own values, in place of `at`.
            hold: Values for other variables that multiply the predictor or the moderator, such
                as w in `x:w`. By default each is held at its mean. The table has a column for each.
        """
        with self._computing():
            model = self._moderation(predictor, moderator, at, values, hold)
            return tables.simple_slopes(self._structure, self._uncertainty, model, scale, level)

    def plot_slopes(
        self,
        predictor: str,
        moderator: str,
        scale: Scale = "all",
        *,
        at: Sequence[float] | None = None,
        values: Sequence[float] | None = None,
        hold: Mapping[str, float] | None = None,
        ax: Any = None,
    ) -> Any:
        """The lines of `simple_slopes`, in a panel for each outcome. Returns the Figure."""
        theta, groups = self._uncertainty.theta, self._table.groups
        with self._computing():
            model = self._moderation(predictor, moderator, at, values, hold)
            steps = torch.linspace(-1, 1, 41, dtype=theta.dtype, device=theta.device)
            steps = steps * _PLOTTED_DEVIATIONS
            panels = {}
            for each in model.equations:
                title = f"{each.outcome} [{groups[each.group]}]" if groups else each.outcome
                panels[title] = model.curves(theta, each, steps, scale).cpu().numpy()
        places = (f"at {x:+g} SD" if x else "at its mean" for x in model.points)
        places = places if values is None else (f"= {x:g}" for x in model.points)
        legend = [f"{moderator} {place}" for place in places]
        return slopes_plot(steps.cpu().numpy(), panels, legend, predictor, ax)

    @cached_property
    def _outline(self) -> Outline:
        structure, table = self._structure, self._table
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
        between = sorted(x for x in (*table.observed, *table.factors) if table.level_of(x) == 2)
        return Outline(observed, table.factors, table.groups, fixed, list(blocks.items()), between)
