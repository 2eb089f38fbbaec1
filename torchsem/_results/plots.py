"""Charts of results, on matplotlib, which is imported when one is drawn."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsem._notes import optional
from torchsem._results.text import printable

if TYPE_CHECKING:
    from pandas import DataFrame

_MAX_NAMED_CURVES = 10  # As many as matplotlib has colours.


def _axes(size: tuple[float, float], columns: int = 1, sharey: bool = True) -> Any:
    pyplot = optional("matplotlib.pyplot", "plot")
    return pyplot.subplots(1, columns, figsize=size, layout="constrained", sharey=sharey)[1]


def residual_heat_map(residuals: "DataFrame", ax: Any) -> Any:
    p = len(residuals)
    side = min(3.5 + 0.2 * p, 14)
    ax = _axes((side + 1, side)) if ax is None else ax
    values = np.ma.masked_array(residuals.to_numpy(), ~np.tri(p, k=-1, dtype=bool))
    # At least ±0.1, the usual level of concern, so that a good fit looks pale.
    limit = max(0.1, float(np.abs(values.filled(0)).max()))
    image = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ticks = range(0, p, -(-p // 60))
    names = [printable(residuals.index[i]) for i in ticks]
    ax.set_xticks(ticks, names, rotation=90, parse_math=False)
    ax.set_yticks(ticks, names, parse_math=False)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    for i, j in zip(*np.tril_indices(p if p <= 12 else 0, -1), strict=True):
        colour = "white" if abs(values[i, j]) > 0.6 * limit else "black"
        text = f"{round(values[i, j], 2) + 0.0:.2f}"
        ax.text(j, i, text, ha="center", va="center", color=colour, fontsize=8)
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="Sample less implied correlation")
    return ax.figure


def convergence_plot(histories: Mapping[str, "DataFrame"], axes: Any) -> Any:
    axes = _axes((9, 3.6), 2) if axes is None else axes
    least = min(history.loss.min() for history in histories.values())
    for name, history in histories.items():
        excess = (history.loss - least).clip(lower=1e-14 * abs(least))
        axes[0].semilogy(history.iteration, excess, label=name)
        axes[1].semilogy(1000 * history.seconds, excess, label=name)
    axes[0].set(xlabel="Iteration", ylabel="Loss above the minimum")
    axes[1].set(xlabel="Milliseconds")
    axes[1].legend(frameon=False)
    return axes[0].figure


def path_plot(table: "DataFrame", curves: Mapping[str, Any], best: int, axes: Any) -> Any:
    left, right = _axes((10, 3.8), 2, sharey=False) if axes is None else axes
    ranked = sorted(curves, key=lambda name: -abs(curves[name][best]))
    named = [name for name in ranked[:_MAX_NAMED_CURVES] if curves[name][best]]
    for name in ranked[len(named) :]:
        left.plot(table.strength, curves[name], color="0.75", linewidth=0.8, zorder=1)
    lines = [left.plot(table.strength, curves[name])[0] for name in named]
    if named:
        for text in left.legend(lines, map(printable, named), fontsize=8).get_texts():
            text.set_parse_math(False)
    is_validated = "cv_loss" in table
    errors = table.cv_se if is_validated else None
    right.errorbar(table.strength, table.cv_loss if is_validated else table.bic, errors, fmt=".-")
    labels = "Standardised estimate", "Held-out loss" if is_validated else "BIC"
    for ax, label in zip((left, right), labels, strict=True):
        ax.set(xlabel="Strength of the penalty", ylabel=label)
        ax.set_xscale("log" if table.strength.min() > 0 else "linear")
        ax.axvline(table.strength[best], color="black", linestyle=":", linewidth=1)
    return left.figure
