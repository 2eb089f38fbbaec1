"""What all charts share. matplotlib is optional, and is imported only when a chart is drawn.

Each chart is drawn on the given `ax` or `axes`, or on a new figure if that is None. Each function
that draws one returns the figure.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torchsem._notes import optional
from torchsem._results.reports.text import printable
from torchsem.errors import OptionError

MAX_NAMED_CURVES = 10  # As many as matplotlib has colours.
_MAX_PANELS_ABREAST = 5
LINE_STYLES = ("--", "-", ":", "-.")  # They tell lines apart in print too.


def new_axes(size: tuple[float, float], columns: int = 1, sharey: bool = True) -> Any:
    """The axes of a new figure of `size` inches: one Axes, or an array if there are several."""
    pyplot = optional("matplotlib.pyplot", "plot")
    return pyplot.subplots(1, columns, figsize=size, layout="constrained", sharey=sharey)[1]


def grid_of_axes(count: int, axes: Any) -> Any:
    """One Axes for each of `count` panels: the user's, or those of a new figure."""
    if axes is not None:
        if np.size(axes) != count:
            raise OptionError(f"ax= must hold {count} axes, one for each panel.")
        return np.ravel(axes)
    rows = math.ceil(count / _MAX_PANELS_ABREAST)
    columns = math.ceil(count / rows)
    figure = optional("matplotlib.pyplot", "plot").figure(
        figsize=(0.8 + 2.6 * columns, 0.6 + 2.2 * rows), layout="constrained"
    )
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def add_legend(ax: Any, lines: Sequence[Any], names: Iterable[object], **options: Any) -> None:
    """Add a legend in which the names are plain text, even if they hold a dollar sign."""
    legend = ax.legend(lines, [printable(str(name)) for name in names], frameon=False, **options)
    for text in legend.get_texts():
        text.set_parse_math(False)
