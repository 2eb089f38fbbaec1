"""A study's figures. Each is a grid of panels with a line for each procedure."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchsem._files import buffered
from torchsem._notes import optional
from torchsem._results.reports.text import printable
from torchsem.studies._config import Config

# Black and six colours of the Okabe-Ito palette, which colour-blind readers can tell apart.
_COLOURS = ("#111111", "#0072B2", "#D55E00", "#56B4E9", "#E69F00", "#009E73", "#CC79A7")
_MARKERS = "osD^vPX"


class Chart(NamedTuple):
    """One panel: a column of `rows` against the sample size, with a line for each procedure."""

    title: str
    label: str  # of the y axis
    rows: pd.DataFrame
    column: str
    log: bool = False  # Use a log scale if the values are positive and span a factor above 10.
    target: float | None = None  # the height of a dotted reference line


def _plain(text: object) -> str:
    """Printable text in which Matplotlib will not take a dollar sign for mathematics."""
    return printable(str(text)).replace("$", r"\$")


def _canvas(rows: int, columns: int) -> tuple[Any, Any]:
    """An empty figure, and its axes as an array of shape (rows, columns)."""
    size = (max(3.0 * columns, 6), 2.5 * rows + 0.5)
    figure = optional("matplotlib.figure", "plot").Figure(size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _lines(grid: Sequence[Sequence[Chart]], procedures: Sequence[str]) -> Any:
    """Draw a grid of line charts as one figure, with a legend of the procedures."""
    figure, axes = _canvas(len(grid), max(map(len, grid)))
    first_axes: dict[str, Any] = {}  # Panels of the same measure share their axis.
    all_panels = [panel for panels in grid for panel in panels]
    for panels, row in zip(grid, axes, strict=True):
        for ax in row[len(panels) :]:
            ax.set_axis_off()
        for panel, ax in zip(panels, row, strict=False):
            if (first := first_axes.setdefault(panel.label, ax)) is not ax:
                ax.sharey(first)
            for k, name in enumerate(procedures):
                points = panel.rows[panel.rows.procedure == name].sort_values("n")
                style = {
                    "color": _COLOURS[k % 7],
                    "marker": _MARKERS[k % 7],
                    "zorder": 2 + (k == 0),
                }
                ax.plot(points.n, points[panel.column], markersize=3.5, linewidth=1.1, **style)
            if panel.target is not None:
                ax.axhline(panel.target, color="grey", linewidth=0.8, linestyle=":")
            values = pd.concat(
                [other.rows[other.column] for other in all_panels if other.label == panel.label]
            )
            is_log = panel.log and values.max() > 10 * values.min() > 0
            ax.set(xlabel="n", ylabel=panel.label, yscale="log" if is_log else "linear")
            if panel.column == "power":
                ax.set_ylim(0, 1.02)
            ax.set_title(_plain(panel.title), fontsize=10)
    handles = axes[0, 0].lines[: len(procedures)]
    figure.legend(
        handles,
        list(map(_plain, procedures)),
        loc="outside upper center",
        ncols=min(len(procedures), 5),
        frameon=False,
    )
    return figure


def _conditions(fits: pd.DataFrame, procedures: Sequence[str]) -> Any:
    """Box plots of the condition numbers of all the fits, failed ones included."""
    cells = list(fits.groupby(["distribution", "n"], sort=False))
    columns = min(len(cells), 4)
    logs = np.log10(fits.condition.clip(upper=1e20))
    figure, axes = _canvas(-(-len(cells) // columns), columns)
    for ax in axes.flat[len(cells) :]:
        ax.set_axis_off()
    for ((distribution, n), cell), ax in zip(cells, axes.flat, strict=False):
        values = [logs[cell.index[cell.procedure == name]].dropna() for name in procedures]
        ax.boxplot(
            values, whis=(5, 95), flierprops={"markersize": 2}, medianprops={"color": _COLOURS[2]}
        )
        ax.set_xticks(
            range(1, len(procedures) + 1), list(map(_plain, procedures)), rotation=30, ha="right"
        )
        ax.set(ylabel="log10 condition number", ylim=(0, logs.max() + 0.5))
        ax.set_title(f"{distribution}, n = {n}", fontsize=10)
    return figure


def shown_for_power(parameters: pd.DataFrame) -> pd.DataFrame:
    """The rows of `parameters` whose power is shown, for at most twelve parameters.

    They are the paths and defined parameters if the model has any, and otherwise the first of all.
    """
    structural = parameters[parameters.block.str.startswith(("paths", "defined"))]
    rows = structural if len(structural) else parameters
    return rows[rows.parameter.isin(rows.parameter.unique()[:12])]


def _grid(kind: str, tables: Mapping[str, pd.DataFrame], config: Config) -> list[list[Chart]]:
    """The rows of panels in the figure `kind`, for all the distributions."""
    grid = []
    for distribution in map(str, config.distribution):
        selected = {
            name: table[table.distribution == distribution] for name, table in tables.items()
        }
        suffix = f", {distribution}" if len(config.distribution) > 1 else ""
        if kind == "rejection":
            label = "share of tests that reject"
            level = 1 - config.level
            grid.append([Chart(distribution, label, selected["summary"], kind, target=level)])
        else:
            grid += _rows_of_panels(kind, selected, suffix, config.level)
    return [[panel for (panel,) in grid]] if kind == "rejection" else grid


def _rows_of_panels(
    kind: str, tables: Mapping[str, pd.DataFrame], suffix: str, level: float
) -> list[list[Chart]]:
    """One distribution's rows of panels in the figure `kind`. Their titles end in `suffix`."""

    def by_block(label: str, column: str, **style: Any) -> list[Chart]:
        blocks = tables["blocks"][~tables["blocks"].block.str.startswith("disturbances")]
        return [
            Chart(name + suffix, label, rows, column, **style)
            for name, rows in blocks.groupby("block", sort=False)
        ]

    if kind == "bias_variance":
        return [
            by_block(name.replace("_", " "), name, log=True)
            for name in ("squared_bias", "variance")
        ]
    if kind == "coverage":
        return [by_block("coverage", "coverage", target=level)]
    if kind == "accuracy":
        return [by_block("relative RMSE", "relative_rmse", target=1.0)]
    if kind == "stability":
        flags = ("failed", "boundary", "improper")
        shares = [Chart(flag + suffix, "share of fits", tables["summary"], flag) for flag in flags]
        return [shares, by_block("95th percentile of RMSE", "rmse_95", log=True)]
    shown = shown_for_power(tables["parameters"]).groupby("parameter", sort=False)
    panels = [Chart(name + suffix, "power", rows, "power", target=0.8) for name, rows in shown]
    return [panels[k : k + 4] for k in range(0, len(panels), 4)]


def draw(tables: Mapping[str, pd.DataFrame], config: Config, folder: Path) -> None:
    """Save each figure that the config asks for in `folder`, as PNG and as PDF."""
    procedures = [procedure.name for procedure in config.procedures]
    for kind in config.figures:
        if kind == "condition":
            figure = _conditions(tables["fits"], procedures)
        else:
            figure = _lines(_grid(kind, tables, config), procedures)
        for suffix in ("png", "pdf"):
            with buffered(folder / f"{kind}.{suffix}") as file:
                figure.savefig(file, format=suffix, dpi=110)
