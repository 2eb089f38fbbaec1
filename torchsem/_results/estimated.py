"""`Estimated`: the methods that `SEMResult` and `PooledResult` share.

They need only the model, the estimates θ and their uncertainty. Σ is the covariance matrix of the
observed variables that the model implies.
"""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from torch import Tensor

from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import AnyFit
from torchsem._inference.slopes import Moderation, Setting
from torchsem._moments.constants import Constants
from torchsem._notes import Note, check_choice, status_of
from torchsem._observation import capabilities
from torchsem._options import Interval, Scale, choices
from torchsem._results import class_tables, moderation_tables, tables
from torchsem._results.pictures.plots import (
    information_plot,
    item_curves_plot,
    moderation_plot,
    profiles_plot,
    slopes_plot,
)
from torchsem._results.reports.outline import Outline
from torchsem._results.reports.reporting import Reporting
from torchsem._runtime import computing
from torchsem._spec.parsed import describe
from torchsem._spec.table import FIXED, ParameterTable
from torchsem._structure.structure import Structure
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame

# The standard deviations from its mean at which a predictor is plotted. ±2 hold 95% of a normal.
_PLOTTED_STEPS = tuple(step / 10 for step in range(-20, 21))


def _chosen(argument: str, given: str | Sequence[str] | None, known: list[str]) -> list[str]:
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

    def item_parameters(self, scale: Scale = "raw", *, level: float = 0.95) -> "DataFrame":
        """The ordered items' discriminations and difficulties, as in item response theory.

        The chance of an answer above a threshold is F(discrimination · (factor − difficulty)),
        where F is the model's link. The column `of` names the factor or the threshold.

        Args:
            scale: "raw" leaves the factors as the model identifies them. "latent" and "all" give
                each group's a mean of 0 and a variance of 1.
        """
        self._fits[0].observation.require(capabilities.ITEM_PARAMETERS, "item_parameters")
        check_choice("scale", scale, choices(Scale))
        with self._computing():
            return tables.item_parameters(self._structure, self._uncertainty, scale != "raw", level)

    def _item_curves(
        self, asked_as: str, factor: str | None, items: Any, group: object
    ) -> tuple[Any, ...]:
        """The factor's name and values, with its chosen items' chances and information."""
        observation = self._fits[0].observation
        observation.require(capabilities.ITEM_PARAMETERS, asked_as)
        of_model = observation.item_curves(self._structure)
        if not of_model.factors:
            raise OptionError(f"{asked_as} needs a factor with ordered items.")
        factor = of_model.factors[0] if factor is None else factor
        check_choice("factor", factor, of_model.factors)
        with self._computing():
            curves = of_model.along(self._theta, factor, self._group(group))
        names = _chosen("items", items, list(curves.chances))
        by_item = ({name: part[name].cpu().numpy() for name in names} for part in curves[1:])
        return factor, curves.values.cpu().numpy(), *by_item

    def plot_items(
        self,
        items: Sequence[str] | None = None,
        *,
        factor: str | None = None,
        group: object = None,
        ax: Any = None,
    ) -> Any:
        """The item characteristic curves: each answer's chance along a factor. Returns the Figure.

        Args:
            items: By default, all the factor's.
            factor: By default, the first that has ordered items. Any others stay at their means.
        """
        factor, values, chances, _ = self._item_curves("plot_items", factor, items, group)
        return item_curves_plot(values, chances, factor, ax)

    def plot_information(
        self,
        items: Sequence[str] | None = None,
        *,
        factor: str | None = None,
        group: object = None,
        ax: Any = None,
    ) -> Any:
        """The test information along a factor, with the arguments of `plot_items`."""
        factor, values, _, information = self._item_curves("plot_information", factor, items, group)
        return information_plot(values, information, factor, ax)

    def class_shares(self, *, level: float = 0.95) -> "DataFrame":
        """Each latent class's share of the population.

        `rows` counts the rows for which the class is the most likely one, and `certainty` is their
        average probability of it. With `class_predictors`, the shares are averages over the rows,
        whose predictors count as known.
        """
        with self._computing():
            return class_tables.class_shares(self._fits[0], self._uncertainty, level)

    def class_profiles(self, *, level: float = 0.95) -> "DataFrame":
        """Each latent class's means, and its chance of each ordered item's categories."""
        with self._computing():
            return class_tables.class_profiles(self._fits[0], self._uncertainty, level)

    def plot_profiles(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """The lines of `class_profiles`, with their intervals. Returns the Figure."""
        return profiles_plot(self.class_profiles(level=level), self.class_shares().est, ax)

    @property
    def _theta(self) -> Tensor:
        """The estimates, (q,). Reading them computes no standard errors."""
        return self._fits[0].theta[0] if len(self._fits) == 1 else self._uncertainty.theta[0]

    def _own_tables(self) -> dict[str, "DataFrame"]:
        table = self._table
        has_items = self.estimator == "mml" and table.factors
        methods = {
            self.item_parameters: has_items and table.has_one_distribution,
            self.class_shares: table.classes,
            self.class_profiles: table.classes,
        }
        return {method.__name__: method() for method, applies in methods.items() if applies}

    def _moderation(
        self, predictor: str, moderator: str, at: Any, values: Any, hold: Any
    ) -> Moderation:
        self._fits[0].observation.require(capabilities.SIMPLE_SLOPES)
        setting = Setting.of(self._fits, moderator, at, values, hold)
        return Moderation.of_product(self._structure, predictor, setting)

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
        ci: Interval = "auto",
    ) -> "DataFrame":
        """The slope on `predictor` at some values of `moderator`, wherever their product predicts.

        For a square, such as `f:f`, name the variable twice. The moderator may also be one of the
        model's `moderators`, or a predictor of a random slope.

        Args:
            scale: As in `estimates`.
            at: Standard deviations from the moderator's mean; −1, 0 and 1 by default.
            values: The moderator's own values, in place of `at`.
            hold: Values for other variables that multiply the predictor or the moderator, such
                as w in `x:w`. By default each is held at its mean. The table has a column for each.
        """
        with self._computing():
            moderation = self._moderation(predictor, moderator, at, values, hold)
            return moderation_tables.simple_slopes(self._uncertainty, moderation, scale, level, ci)

    def johnson_neyman(
        self,
        predictor: str,
        moderator: str,
        *,
        hold: Mapping[str, float] | None = None,
        level: float = 0.95,
    ) -> "DataFrame":
        """The ranges of `moderator` in which the slope on `predictor` is significant, or is not.

        Each range is given in raw units, and in standard deviations from the moderator's mean. At
        its limits, the normal interval of `simple_slopes` touches 0 (Johnson and Neyman 1936).
        """
        with self._computing():
            moderation = self._moderation(predictor, moderator, None, None, hold)
            return moderation_tables.johnson_neyman(self._uncertainty, moderation, level)

    def conditional_effects(
        self,
        predictor: str,
        outcome: str,
        moderator: str,
        scale: Scale = "raw",
        *,
        at: Sequence[float] | None = None,
        values: Sequence[float] | None = None,
        hold: Mapping[str, float] | None = None,
        level: float = 0.95,
        ci: Interval = "auto",
    ) -> "DataFrame":
        """The direct, indirect and total effects on `outcome` at some values of `moderator`.

        This is moderated mediation. The other arguments are those of `simple_slopes`.
        """
        self._fits[0].observation.require(capabilities.CONDITIONAL_EFFECTS)
        setting = Setting.of(self._fits, moderator, at, values, hold)
        with self._computing():
            return moderation_tables.conditional_effects(
                self._structure, self._uncertainty, predictor, outcome, setting, scale, level, ci
            )

    def moderated_parameters(
        self,
        moderator: str | None = None,
        *,
        at: Sequence[float] | None = None,
        values: Sequence[float] | None = None,
        hold: Mapping[str, float] | None = None,
        level: float = 0.95,
    ) -> "DataFrame":
        """Each parameter that one of the model's `moderators` changes, at some of its values.

        Args:
            moderator: By default, the first.
            at, values, hold: As in `simple_slopes`.
        """
        moderator = moderator or moderation_tables.moderators_of(self._structure)[0]
        setting = Setting.of(self._fits, moderator, at, values, hold)
        with self._computing():
            return moderation_tables.moderated_parameters(
                self._structure, self._uncertainty, setting, level
            )

    def plot_moderation(
        self,
        parameters: str | Sequence[str] | None = None,
        moderator: str | None = None,
        *,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """Parameters against their moderator, with pointwise intervals. Returns the Figure.

        Args:
            parameters: Such as "f =~ x2". By default, all that the moderator changes.
        """
        rows = self.moderated_parameters(moderator, at=_PLOTTED_STEPS, level=level)
        rows.index = [describe(*key) for key in zip(rows.lhs, rows.op, rows.rhs, strict=True)]
        known = list(dict.fromkeys(rows.index))
        names = _chosen("parameters", parameters, known)
        return moderation_plot({name: rows.loc[name] for name in names}, ax)

    def plot_slopes(
        self,
        predictor: str,
        moderator: str,
        scale: Scale | Literal["auto"] = "auto",
        *,
        at: Sequence[float] | None = None,
        values: Sequence[float] | None = None,
        hold: Mapping[str, float] | None = None,
        ax: Any = None,
    ) -> Any:
        """The lines of `simple_slopes`, in a panel for each outcome. Returns the Figure.

        Args:
            scale: "auto" is "all", but "raw" if the outcome may have no single variance.
        """
        if scale == "auto":
            scale = "all" if self._table.has_one_distribution else "raw"
        theta = self._uncertainty.theta
        groups = self._table.groups
        with self._computing():
            moderation = self._moderation(predictor, moderator, at, values, hold)
            steps = theta.new_tensor(_PLOTTED_STEPS)
            panels = {}
            for equation in moderation.equations:
                title = (
                    f"{equation.outcome} [{groups[equation.group]}]" if groups else equation.outcome
                )
                panels[title] = moderation.curves(theta, equation, steps, scale).cpu().numpy()
        point_labels = (
            f"at {point:+g} SD" if point else "at its mean" for point in moderation.setting.points
        )
        point_labels = (
            point_labels
            if values is None
            else (f"= {point:g}" for point in moderation.setting.points)
        )
        legend = [f"{moderator} {label}" for label in point_labels]
        return slopes_plot(steps.cpu().numpy(), panels, legend, predictor, ax)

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
