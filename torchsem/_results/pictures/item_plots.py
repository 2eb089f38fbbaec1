"""Charts of item response theory: item characteristic curves, and test information."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchsem._results.pictures.axes import (
    MAX_NAMED_CURVES,
    add_legend,
    grid_of_axes,
    new_axes,
)
from torchsem._results.reports.text import printable


def item_curves_plot(values: Any, chances: Mapping[str, Any], factor: str, axes: Any) -> Any:
    """Each item's chances, (values, categories), against the factor.

    Binary items share one panel, which shows the chance of the higher answer. Otherwise each item
    has a panel, with a curve for each category.
    """
    if all(curves.shape[1] <= 2 for curves in chances.values()):
        (ax,) = axes = grid_of_axes(1, new_axes((6.4, 4.0)) if axes is None else axes)
        lines = [ax.plot(values, curves[:, -1])[0] for curves in chances.values()]
        if len(lines) <= MAX_NAMED_CURVES:
            add_legend(ax, lines, chances)
        ax.set_ylabel("Chance of the higher answer")
    else:
        axes = grid_of_axes(len(chances), axes)
        for ax, (item, curves) in zip(axes, chances.items(), strict=True):
            lines = ax.plot(values, curves)
            ax.set_title(printable(item), parse_math=False)
            if ax is axes[0]:
                add_legend(ax, lines, range(1, len(lines) + 1), title="Category", fontsize=7)
                ax.set_ylabel("Chance")
    for ax in axes:
        ax.set_ylim(0, 1)
        ax.set_xlabel(printable(factor), parse_math=False)
    return axes[0].figure


def information_plot(values: Any, information: Mapping[str, Any], factor: str, ax: Any) -> Any:
    """The test information, which is the sum of the items', with the items' own beneath it."""
    ax = new_axes((6.4, 4.0)) if ax is None else ax
    by_item = np.stack(list(information.values()), 1)
    of_items = ax.plot(values, by_item, color="0.7", linewidth=0.8)
    (of_test,) = ax.plot(values, by_item.sum(1), linewidth=2)
    add_legend(ax, [of_test, of_items[0]], ["Test", "Items"])
    ax.set_ylabel("Information")
    ax.set_xlabel(printable(factor), parse_math=False)
    return ax.figure
