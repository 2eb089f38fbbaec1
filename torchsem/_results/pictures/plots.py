"""Charts of results. matplotlib is optional, and is imported only when a chart is drawn.

Each chart is drawn on the given `ax` or `axes`, or on a new figure if that is None. Each function
returns the figure.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsem._notes import listing, optional
from torchsem._results.reports.text import printable
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame

_MAX_NAMED_CURVES = 10  # As many as matplotlib has colours.
_MAX_PANELS_ABREAST = 5
_LINE_STYLES = ("--", "-", ":", "-.")  # They tell lines apart in print too.
_MAX_TICKS, _MAX_NUMBERED_ROWS, _MAX_NUMBERED_COLUMNS = 60, 50, 12  # More could not be read.


def _new_axes(size: tuple[float, float], columns: int = 1, sharey: bool = True) -> Any:
    """The axes of a new figure of `size` inches: one Axes, or an array if there are several."""
    pyplot = optional("matplotlib.pyplot", "plot")
    return pyplot.subplots(1, columns, figsize=size, layout="constrained", sharey=sharey)[1]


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
    ax = _new_axes((side + 1, side)) if ax is None else ax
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
    ax = _new_axes(_loadings_size(loadings)) if ax is None else ax
    sizes = np.nan_to_num(loadings.abs().to_numpy())
    loadings = loadings.iloc[np.lexsort((-sizes.max(1), sizes.argmax(1)))]
    return _heat_map(ax, loadings, loadings.to_numpy(), 1.0, "Standardised loading")


def exploration_plot(scree: "DataFrame", loadings: "DataFrame", axes: Any) -> Any:
    """A scree plot, and beside it one solution's loadings."""
    width, height = _loadings_size(loadings)
    left, right = (
        _new_axes((2 * max(width, 4.5), height), 2, sharey=False) if axes is None else axes
    )
    left.plot(scree.index, scree.eigenvalue, "o-", markersize=4, label="Data")
    left.plot(scree.index, scree.by_chance, "--", color="0.4", label="Chance, 95th percentile")
    left.set(xlabel="Component", ylabel="Eigenvalue of the correlations", ylim=(0, None))
    left.locator_params("x", integer=True)
    left.legend(frameon=False)
    return loading_heat_map(loadings, right)


def slopes_plot(
    steps: Any, panels: Mapping[str, Any], legend: Sequence[str], predictor: str, axes: Any
) -> Any:
    """The simple slopes of an interaction, with one panel for each outcome.

    `steps` are the predictor's values, in standard deviations from its mean. `panels` maps each
    outcome to its curves over those steps, one for each value of the moderator in `legend`.
    """
    axes = np.atleast_1d(
        _new_axes((4.6 * len(panels), 3.6), len(panels), False) if axes is None else axes
    )
    if len(axes) != len(panels):
        raise OptionError(f"ax= must hold {len(panels)} axes: {listing(panels)}.")
    for ax, (outcome, curves) in zip(axes, panels.items(), strict=True):
        lines = [
            ax.plot(steps, curve, style)[0] for curve, style in zip(curves, cycle(_LINE_STYLES))
        ]
        ax.set_xlabel(f"{printable(predictor)}, in SDs from its mean", parse_math=False)
        ax.set_ylabel(f"Expected change in {printable(outcome)}", parse_math=False)
        if len(lines) > 1:
            _with_legend(ax, lines, legend)
    return axes[0].figure


def convergence_plot(histories: Mapping[str, "DataFrame"], axes: Any) -> Any:
    """Each solver's loss above the lowest that any reached, against iterations and against time."""
    axes = _new_axes((9, 3.6), 2) if axes is None else axes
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
    left, right = _new_axes((10, 3.8), 2, sharey=False) if axes is None else axes
    ranked = sorted(curves, key=lambda name: -abs(curves[name][best]))
    named = [name for name in ranked[:_MAX_NAMED_CURVES] if curves[name][best]]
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


def _grid_of_axes(count: int, axes: Any) -> Any:
    """One Axes for each of `count` panels: the user's, or those of a new figure."""
    if axes is not None:
        if np.size(axes) != count:
            raise OptionError(f"ax= must hold {count} axes, one for each panel.")
        return np.ravel(axes)
    columns = min(count, _MAX_PANELS_ABREAST)
    rows = -(-count // columns)
    figure = optional("matplotlib.pyplot", "plot").figure(
        figsize=(0.8 + 2.6 * columns, 0.6 + 2.2 * rows), layout="constrained"
    )
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _with_legend(ax: Any, lines: Sequence[Any], names: Iterable[object], **options: Any) -> None:
    legend = ax.legend(lines, [printable(str(name)) for name in names], frameon=False, **options)
    for text in legend.get_texts():
        text.set_parse_math(False)


def item_curves_plot(values: Any, chances: Mapping[str, Any], factor: str, axes: Any) -> Any:
    """Each item's chances, (values, categories), against the factor.

    Binary items share one panel, which shows the chance of the higher answer. Otherwise each item
    has a panel, with a curve for each category.
    """
    if all(curves.shape[1] <= 2 for curves in chances.values()):
        (ax,) = axes = _grid_of_axes(1, _new_axes((6.4, 4.0)) if axes is None else axes)
        lines = [ax.plot(values, curves[:, -1])[0] for curves in chances.values()]
        if len(lines) <= _MAX_NAMED_CURVES:
            _with_legend(ax, lines, chances)
        ax.set_ylabel("Chance of the higher answer")
    else:
        axes = _grid_of_axes(len(chances), axes)
        for ax, (item, curves) in zip(axes, chances.items(), strict=True):
            lines = ax.plot(values, curves)
            ax.set_title(printable(item), parse_math=False)
            if ax is axes[0]:
                _with_legend(ax, lines, range(1, len(lines) + 1), title="Category", fontsize=7)
                ax.set_ylabel("Chance")
    for ax in axes:
        ax.set_ylim(0, 1)
        ax.set_xlabel(printable(factor), parse_math=False)
    return axes[0].figure


def information_plot(values: Any, information: Mapping[str, Any], factor: str, ax: Any) -> Any:
    """The test information, which is the sum of the items', with the items' own beneath it."""
    ax = _new_axes((6.4, 4.0)) if ax is None else ax
    by_item = np.stack(list(information.values()), 1)
    of_items = ax.plot(values, by_item, color="0.7", linewidth=0.8)
    (of_test,) = ax.plot(values, by_item.sum(1), linewidth=2)
    _with_legend(ax, [of_test, of_items[0]], ["Test", "Items"])
    ax.set_ylabel("Information")
    ax.set_xlabel(printable(factor), parse_math=False)
    return ax.figure


def moderation_plot(panels: Mapping[str, "DataFrame"], axes: Any) -> Any:
    """A panel for each parameter, from its rows of `moderated_parameters`, with a line a group."""
    axes = _grid_of_axes(len(panels), axes)
    for ax, (name, rows) in zip(axes, panels.items(), strict=True):
        lines = []
        for _, curve in rows.groupby("group"):
            lines += ax.plot(curve.value.to_numpy(), curve.est.to_numpy())
            colour = lines[-1].get_color()
            ax.fill_between(curve.value, curve.ci_lower, curve.ci_upper, color=colour, alpha=0.2)
        if "group_label" in rows and ax is axes[0]:
            _with_legend(ax, lines, dict.fromkeys(rows.group_label))
        ax.set_title(printable(name), parse_math=False)
        ax.set_xlabel(printable(rows.moderator.iloc[0]), parse_math=False)
    return axes[0].figure


def profiles_plot(profiles: "DataFrame", shares: Sequence[float], axes: Any) -> Any:
    """A line for each latent class, from the table of `class_profiles`.

    Means have one panel, and chances another. A binary item shows only its higher answer.
    """
    categories = profiles.get("category", profiles.est * np.nan)
    by_variable = profiles.groupby(["class", "variable"]).est
    is_lower_of_two = (by_variable.transform("size") == 2) & (by_variable.cumcount() == 0)
    names = profiles.variable.where(
        categories.isna(), profiles.variable + " = " + categories.map(str)
    )
    parts = {"Mean": categories.isna(), "Chance": categories.notna() & ~is_lower_of_two}
    panels = {label: profiles[is_in] for label, is_in in parts.items() if is_in.any()}
    size = (6.4 * len(panels), 4.0)
    axes = _grid_of_axes(len(panels), _new_axes(size, len(panels), False) if axes is None else axes)
    for ax, (label, rows) in zip(axes, panels.items(), strict=True):
        lines = []
        for (_, own), style in zip(rows.groupby("class"), cycle(_LINE_STYLES)):
            errors = np.abs([own.est - own.ci_lower, own.ci_upper - own.est])
            lines.append(ax.errorbar(range(len(own)), own.est, errors, marker="o", linestyle=style))
        ticks = list(map(printable, names[own.index]))
        ax.set_xticks(range(len(ticks)), ticks, rotation=45, ha="right", parse_math=False)
        ax.set_ylabel(label)
    _with_legend(axes[0], lines, (f"Class {k} ({share:.0%})" for k, share in enumerate(shares, 1)))
    return axes[0].figure
