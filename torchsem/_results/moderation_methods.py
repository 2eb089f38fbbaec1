"""A result's methods for moderation. `moderation_tables` computes their tables."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from torchsem._inference.slopes import Moderation, Setting
from torchsem._observation import capabilities
from torchsem._options import Interval, Scale
from torchsem._results import moderation_tables
from torchsem._results.estimated import Estimated, chosen_names
from torchsem._results.pictures.moderation_plots import moderation_plot, slopes_plot
from torchsem._spec.parsed import describe

if TYPE_CHECKING:
    from pandas import DataFrame

# The standard deviations from its mean at which a predictor is plotted. ±2 hold 95% of a normal.
_PLOTTED_STEPS = tuple(step / 10 for step in range(-20, 21))


def _legend(setting: Setting) -> list[str]:
    """The name of each line in a chart of simple slopes."""
    if setting.is_raw:
        return [f"{setting.moderator} = {point:g}" for point in setting.points]
    places = (f"{point:+g} SD" if point else "its mean" for point in setting.points)
    return [f"{setting.moderator} at {place}" for place in places]


class ModerationMethods(Estimated):
    """The tables and the charts of what depends on a moderator."""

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
        model's `moderators`, or a predictor of a random slope. A coefficient from `data()` is held
        at its column's mean.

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
        its limits, the p-value of `simple_slopes` is 1 − `level` (Johnson and Neyman 1936).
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
        names = chosen_names("parameters", parameters, known)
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
                in_group = f" [{groups[equation.group]}]" if groups else ""
                title = equation.outcome + in_group
                panels[title] = moderation.curves(theta, equation, steps, scale).cpu().numpy()
        legend = _legend(moderation.setting)
        return slopes_plot(steps.cpu().numpy(), panels, legend, predictor, ax)
