"""Charts of what depends on a moderator: simple slopes, and moderated parameters."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsem._notes import listing
from torchsem._results.pictures.axes import (
    LINE_STYLES,
    add_legend,
    grid_of_axes,
    new_axes,
)
from torchsem._results.reports.text import printable
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame


def slopes_plot(
    steps: Any, panels: Mapping[str, Any], legend: Sequence[str], predictor: str, axes: Any
) -> Any:
    """The simple slopes of an interaction, with one panel for each outcome.

    `steps` are the predictor's values, in standard deviations from its mean. `panels` maps each
    outcome to its curves over those steps, one for each value of the moderator in `legend`.
    """
    if axes is None:
        axes = new_axes((4.6 * len(panels), 3.6), len(panels), sharey=False)
    axes = np.atleast_1d(axes)
    if len(axes) != len(panels):
        raise OptionError(f"ax= must hold {len(panels)} axes: {listing(panels)}.")
    for ax, (outcome, curves) in zip(axes, panels.items(), strict=True):
        lines = [
            ax.plot(steps, curve, style)[0] for curve, style in zip(curves, cycle(LINE_STYLES))
        ]
        ax.set_xlabel(f"{printable(predictor)}, in SDs from its mean", parse_math=False)
        ax.set_ylabel(f"Expected change in {printable(outcome)}", parse_math=False)
        if len(lines) > 1:
            add_legend(ax, lines, legend)
    return axes[0].figure


def moderation_plot(panels: Mapping[str, "DataFrame"], axes: Any) -> Any:
    """A panel for each parameter, from its rows of `moderated_parameters`, with a line a group."""
    axes = grid_of_axes(len(panels), axes)
    for ax, (name, rows) in zip(axes, panels.items(), strict=True):
        lines = []
        for _, curve in rows.groupby("group"):
            lines += ax.plot(curve.value.to_numpy(), curve.est.to_numpy())
            colour = lines[-1].get_color()
            ax.fill_between(curve.value, curve.ci_lower, curve.ci_upper, color=colour, alpha=0.2)
        if "group_label" in rows and ax is axes[0]:
            add_legend(ax, lines, dict.fromkeys(rows.group_label))
        ax.set_title(printable(name), parse_math=False)
        ax.set_xlabel(printable(rows.moderator.iloc[0]), parse_math=False)
    return axes[0].figure
