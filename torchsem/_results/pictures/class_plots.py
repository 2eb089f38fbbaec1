"""The chart of latent classes' profiles."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsem._results.pictures.axes import (
    LINE_STYLES,
    add_legend,
    grid_of_axes,
    new_axes,
)
from torchsem._results.reports.text import printable

if TYPE_CHECKING:
    from pandas import DataFrame


def profiles_plot(profiles: "DataFrame", shares: Sequence[float], axes: Any) -> Any:
    """A line for each latent class, from the table of `class_profiles`.

    Means have one panel, and chances another. A binary item shows only its higher answer.
    """
    categories = profiles.get("category", profiles.est * np.nan)
    by_variable = profiles.groupby(["class", "variable"]).est
    is_lower_of_two = (by_variable.transform("size") == 2) & (by_variable.cumcount() == 0)
    with_category = profiles.variable + " = " + categories.map(str)
    names = profiles.variable.where(categories.isna(), with_category)
    parts = {"Mean": categories.isna(), "Chance": categories.notna() & ~is_lower_of_two}
    panels = {label: profiles[is_in] for label, is_in in parts.items() if is_in.any()}
    if axes is None:
        axes = new_axes((6.4 * len(panels), 4.0), len(panels), sharey=False)
    axes = grid_of_axes(len(panels), axes)
    for ax, (label, rows) in zip(axes, panels.items(), strict=True):
        lines = []
        for (_, line), style in zip(rows.groupby("class"), cycle(LINE_STYLES)):
            errors = np.abs([line.est - line.ci_lower, line.ci_upper - line.est])
            lines.append(
                ax.errorbar(range(len(line)), line.est, errors, marker="o", linestyle=style)
            )
        ticks = list(map(printable, names[line.index]))
        ax.set_xticks(range(len(ticks)), ticks, rotation=45, ha="right", parse_math=False)
        ax.set_xlim(-0.5, len(ticks) - 0.5)
        ax.set_ylabel(label)
    add_legend(axes[0], lines, (f"Class {k} ({share:.0%})" for k, share in enumerate(shares, 1)))
    return axes[0].figure
