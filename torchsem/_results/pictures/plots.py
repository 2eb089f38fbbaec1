"""Charts of a fit and its solvers: heat maps, the scree, convergence and regularisation paths."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsem._results.pictures.axes import (
    MAX_NAMED_CURVES,
    new_axes,
)
from torchsem._results.reports.text import printable
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame

_MAX_TICKS, _MAX_NUMBERED_ROWS, _MAX_NUMBERED_COLUMNS = 60, 50, 12  # More could not be read.


def _heat_map(ax: Any, table: "DataFrame", values: Any, limit: float, label: str) -> Any:
    """Draw `values` in colours from −limit to limit, with the table's row and column names.

    `values` are the table's, with any cells masked that should stay blank. `label` names the
    colour bar. Each cell also shows its number if the table is small enough.
    """
    rows, columns = table.shape
    aspect = "equal" if rows == columns else "auto"
    image = ax.imshow(
        values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect=aspect, interpolation="nearest"
    )
    for names, set_ticks, angle in (
        (table.columns, ax.set_xticks, 90),
        (table.index, ax.set_yticks, 0),
    ):
        ticks = range(0, len(names), -(-len(names) // _MAX_TICKS))  # The step is rounded up.
        set_ticks(ticks, [printable(names[i]) for i in ticks], rotation=angle, parse_math=False)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    has_room = rows <= _MAX_NUMBERED_ROWS and columns <= _MAX_NUMBERED_COLUMNS
    for i, j in np.argwhere(~np.ma.getmaskarray(values) & has_room):
        colour = "white" if abs(values[i, j]) > 0.6 * limit else "black"
        ax.text(j, i, f"{values[i, j]:z.2f}", ha="center", va="center", color=colour, fontsize=8)
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label=label)
    return ax.figure


def residual_heat_map(residuals: "DataFrame", ax: Any) -> Any:
    """A heat map of the residual correlations below the diagonal."""
    p = len(residuals)
    side = min(3.5 + 0.2 * p, 14)
    ax = new_axes((side + 1, side)) if ax is None else ax
    values = np.ma.masked_array(residuals.to_numpy(), ~np.tri(p, k=-1, dtype=bool))
    # At least ±0.1, the usual level of concern, so that a good fit looks pale.
    limit = max(0.1, float(np.abs(values.filled(0)).max()))
    return _heat_map(ax, residuals, values, limit, "Sample less implied correlation")


def _loadings_size(loadings: "DataFrame") -> tuple[float, float]:
    """The width and height, in inches, of a heat map of these loadings."""
    rows, columns = loadings.shape
    return min(2.5 + 0.45 * columns, 12), min(max(1.5 + 0.2 * rows, 3.8), 12)


def loading_heat_map(loadings: "DataFrame", ax: Any) -> Any:
    """A heat map of standardised loadings, with the variables sorted by their main factor."""
    if loadings.empty:
        raise OptionError("The model has no loadings to draw.")
    ax = new_axes(_loadings_size(loadings)) if ax is None else ax
    sizes = np.nan_to_num(loadings.abs().to_numpy())
    loadings = loadings.iloc[np.lexsort((-sizes.max(1), sizes.argmax(1)))]
    return _heat_map(ax, loadings, loadings.to_numpy(), 1.0, "Standardised loading")


def exploration_plot(scree: "DataFrame", loadings: "DataFrame", axes: Any) -> Any:
    """A scree plot, and beside it one solution's loadings."""
    width, height = _loadings_size(loadings)
    left, right = new_axes((2 * max(width, 4.5), height), 2, sharey=False) if axes is None else axes
    left.plot(scree.index, scree.eigenvalue, "o-", markersize=4, label="Data")
    left.plot(scree.index, scree.by_chance, "--", color="0.4", label="Chance, 95th percentile")
    left.set(xlabel="Component", ylabel="Eigenvalue of the correlations", ylim=(0, None))
    left.locator_params("x", integer=True)
    left.legend(frameon=False)
    return loading_heat_map(loadings, right)


def convergence_plot(histories: Mapping[str, "DataFrame"], axes: Any) -> Any:
    """Each solver's loss above the lowest that any reached, against iterations and against time."""
    axes = new_axes((9, 3.6), 2) if axes is None else axes
    least = min(history.loss.min() for history in histories.values())
    for name, history in histories.items():
        # The floor, near rounding error, lets the minimum itself appear on a log scale.
        excess = (history.loss - least).clip(lower=1e-14 * abs(least))
        axes[0].semilogy(history.iteration, excess, label=name)
        axes[1].semilogy(1000 * history.seconds, excess, label=name)
    axes[0].set(xlabel="Iteration", ylabel="Loss above the minimum")
    axes[1].set(xlabel="Milliseconds")
    axes[1].legend(frameon=False)
    return axes[0].figure


def path_plot(table: "DataFrame", curves: Mapping[str, Any], best: int, axes: Any) -> Any:
    """A regularisation path: the estimates, and the held-out loss or BIC, against the penalty.

    `table` has a row for each strength of the penalty, and `best` is the chosen row. `curves` maps
    each penalised parameter to its standardised estimates. The largest at `best` get a legend.
    """
    left, right = new_axes((10, 3.8), 2, sharey=False) if axes is None else axes
    ranked = sorted(curves, key=lambda name: -abs(curves[name][best]))
    named = [name for name in ranked[:MAX_NAMED_CURVES] if curves[name][best]]
    for name in ranked[len(named) :]:
        left.plot(table.strength, curves[name], color="0.75", linewidth=0.8, zorder=1)
    lines = [left.plot(table.strength, curves[name])[0] for name in named]
    if named:
        for text in left.legend(lines, map(printable, named), fontsize=8).get_texts():
            text.set_parse_math(False)
    is_validated = "cv_loss" in table
    standard_errors = table.cv_se if is_validated else None
    right.errorbar(
        table.strength, table.cv_loss if is_validated else table.bic, standard_errors, fmt=".-"
    )
    labels = "Standardised estimate", "Held-out loss" if is_validated else "BIC"
    for ax, label in zip((left, right), labels, strict=True):
        ax.set(xlabel="Strength of the penalty", ylabel=label)
        ax.set_xscale("log" if table.strength.min() > 0 else "linear")
        ax.axvline(table.strength[best], color="black", linestyle=":", linewidth=1)
    return left.figure
