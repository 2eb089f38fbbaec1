"""A result's methods for item response theory."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torchsem._notes import check_choice
from torchsem._observation import capabilities
from torchsem._options import Scale, choices
from torchsem._results import tables
from torchsem._results.estimated import Estimated, chosen_names
from torchsem._results.pictures.item_plots import information_plot, item_curves_plot
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame


class ItemMethods(Estimated):
    """The table and the charts of ordered items."""

    def item_parameters(self, scale: Scale = "raw", *, level: float = 0.95) -> "DataFrame":
        """The ordered items' discriminations and difficulties, as in item response theory.

        The chance of an answer above a threshold is F(discrimination · (factor − difficulty)),
        where F is the model's link. The column `of` names the factor or the threshold.
        Any moderators are at 0, and a coefficient from `data()` is at its column's mean.

        Args:
            scale: "raw" leaves the factors as the model identifies them. "latent" and "all" give
                each group's a mean of 0 and a variance of 1.
        """
        self._fits[0].observation.require(capabilities.ITEM_PARAMETERS, "item_parameters")
        check_choice("scale", scale, choices(Scale))
        with self._computing():
            curves = self._fits[0].observation.item_curves(self._structure)
            cost = tables.evaluation_cost(self._structure)
            inferred = self._uncertainty.infer(
                lambda theta: curves.parameters(theta, scale != "raw"), level, "auto", cost
            )
        rows = tables.frame(tables.inference_columns(curves.keys, inferred))
        names = {"lhs": "item", "op": "parameter", "rhs": "of"}
        return tables.labelled(rows.rename(columns=names), self._table)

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
        names = chosen_names("items", items, list(curves.chances))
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

    def _own_tables(self) -> dict[str, "DataFrame"]:
        own = super()._own_tables()
        if self.estimator == "mml" and self._table.factors and self._table.has_one_distribution:
            own["item_parameters"] = self.item_parameters()
        return own
