"""Path diagrams of a fitted model, as SVG, PNG, PDF or DOT. No format needs a system program.

`diagram_of` chooses which estimates to draw, and `Diagram` lays them out and writes them. A panel
is one group, or one level of a group. Lengths are in points, of which an inch has 72.
"""

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchsem._files import buffered, write_text
from torchsem._notes import check_choice, check_count, optional
from torchsem._options import Scale
from torchsem._results.pictures.diagram_layout import in_panels, lay_out
from torchsem._results.pictures.diagram_scene import FONT, Array, Curve, Link, Scene
from torchsem._results.reports.outline import Estimate, Panel, explained_by
from torchsem._results.reports.text import escaped, printable
from torchsem.errors import OptionError

DIAGRAM_TYPES = (".svg", ".png", ".pdf", ".dot")
_INK, _FILL = "#222222", "#eef2f7"
_STARS = (0.05, 0.01, 0.001)  # An estimate gets a star for each level that its p-value is below.
_UNDEFINED = "n/a"
_SCALE_CAPTIONS = {
    "raw": "Unstandardised estimates",
    "latent": "Estimates with standardised factors",
    "all": "Standardised estimates",
}
# matplotlib's own font has no Chinese, Japanese or Korean, so any of these that is installed helps.
_FALLBACK_FONTS = (
    "Noto Sans",
    "Arial Unicode",
    "Microsoft YaHei",
    "Malgun",
    "Hiragino",
    "PingFang",
)


def _arrowheads(curve: Curve) -> Iterator[Array]:
    """The three corners, (3, 2), of each of a curve's arrowheads."""
    for points in (curve.points, curve.points[::-1])[: curve.heads]:
        direction = points[-1] - points[max(-5, -len(points))]
        direction = direction / np.hypot(*direction)
        across = 2.4 * np.array([-direction[1], direction[0]])
        yield np.stack(
            [
                points[-1],
                points[-1] - 6.5 * direction + across,
                points[-1] - 6.5 * direction - across,
            ]
        )


def _quoted(name: str) -> str:
    """A name as a DOT string. Graphviz reads backslashes and entities, so both are escaped."""
    text = printable(name).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
    return f'"{text}"'


def _installed_fonts() -> list[str]:
    """The names of the installed fonts that belong to a family in `_FALLBACK_FONTS`."""
    fonts = optional("matplotlib.font_manager", "plot").fontManager.ttflist
    return sorted({font.name for font in fonts if font.name.startswith(_FALLBACK_FONTS)})


class Diagram:
    """A path diagram of a fitted model, as `SEMResult.diagram` returns it.

    Ellipses are factors and boxes are observed variables. Dashed lines are fixed
    parameters. A short arrow gives a residual variance, and a triangle a factor's mean.
    """

    def __init__(self, panels: Sequence[tuple[Panel, list[Link]]], captions: Sequence[str]) -> None:
        self._panels, self._captions = panels, captions

    @cached_property
    def _scene(self) -> Scene:
        scenes = [
            (panel.title, lay_out(panel.observed, panel.factors, links))
            for panel, links in self._panels
        ]
        return in_panels(scenes, self._captions)

    @property
    def svg(self) -> str:
        """The picture as SVG text."""
        scene = self._scene
        parts = []
        low, high = scene.bounds()

        def path(points: Array) -> str:
            return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)

        def box(centre: Array, half: Array, style: str) -> str:
            x, y = centre - half
            w, h = 2 * half
            return f'<rect x="{x:.1f}" y="{y:.1f}" width="{w:.1f}" height="{h:.1f}" {style}/>'

        def text(content: str, centre: Array, size: float) -> str:
            where = f'x="{centre[0]:.1f}" y="{centre[1] + 0.35 * size:.1f}" font-size="{size:g}"'
            return f'<text {where} fill="{_INK}">{escaped(content)}</text>'

        parts.append(box((low + high) / 2, (high - low) / 2, 'fill="white"'))
        for curve in scene.curves:
            dash = ' stroke-dasharray="4 3"' * curve.dashed
            # Every fourth point is enough for a smooth line, and keeps the file small.
            points = path(np.vstack([curve.points[:-1:4], curve.points[-1:]]))
            parts.append(f'<polyline points="{points}" fill="none" stroke="{_INK}"{dash}/>')
            parts += [
                f'<polygon points="{path(head)}" fill="{_INK}"/>' for head in _arrowheads(curve)
            ]
        for shape in scene.shapes:
            if shape.kind == "constant":
                corners = path(shape.triangle)
                parts.append(f'<polygon points="{corners}" fill="white" stroke="{_INK}"/>')
            elif shape.kind == "factor":
                size = 'cx="{:.1f}" cy="{:.1f}" rx="{:.1f}" ry="{:.1f}"'.format(
                    *shape.centre, *shape.half
                )
                parts.append(f'<ellipse {size} fill="{_FILL}" stroke="{_INK}"/>')
            else:
                parts.append(box(shape.centre, shape.half, f'fill="white" stroke="{_INK}"'))
            parts.append(text(shape.name, shape.centre, FONT))
        for label in scene.labels:
            parts += [box(label.centre, label.half, 'fill="white"'), text(*label)]
        w, h = high - low
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{w:.0f}pt" height="{h:.0f}pt" '
            f'viewBox="{low[0]:.1f} {low[1]:.1f} {w:.1f} {h:.1f}" stroke-width="0.8" '
            'font-family="Helvetica, Arial, sans-serif" text-anchor="middle">\n'
            + "\n".join(parts)
            + "\n</svg>\n"
        )

    @property
    def dot(self) -> str:
        """The graph in Graphviz's language, for a layout of your own."""
        numbers = itertools.count()
        lines = ["digraph model {", "  rankdir=LR;"]
        for g, (panel, links) in enumerate(self._panels):
            ids = {name: f"n{next(numbers)}" for name in (*panel.factors, *panel.observed)}
            lines += (
                [f"  subgraph cluster{g} {{ label={_quoted(panel.title)};"] if panel.title else []
            )
            for name, node in ids.items():
                shape = "ellipse" if name in panel.factors else "box"
                lines.append(f"  {node} [label={_quoted(name)}, shape={shape}];")
            if any(link.op == "~1" for link in links):
                lines.append(f'  one{g} [label="1", shape=triangle];')
            for link in links:
                style = ", dir=both, constraint=false" if link.op == "~~" else ""
                style += ", style=dashed" if link.is_fixed else ""
                label = _quoted(link.text)
                source = f"one{g}" if link.op == "~1" else ids[link.source]
                lines.append(f"  {source} -> {ids[link.target]} [label={label}{style}];")
            lines += ["  }"] if panel.title else []
        return "\n".join([*lines, f"  label={_quoted('. '.join(self._captions))};", "}", ""])

    def _figure(self) -> Any:
        """The diagram as a matplotlib figure, for PNG and PDF."""
        patches = optional("matplotlib.patches", "plot")
        scene = self._scene
        low, high = scene.bounds()
        figure = optional("matplotlib.figure", "plot").Figure(figsize=(high - low) / 72)
        ax = figure.add_axes((0, 0, 1, 1), xlim=(low[0], high[0]), ylim=(high[1], low[1]))
        ax.set_axis_off()
        outline = {"edgecolor": _INK, "linewidth": 0.8, "zorder": 3}
        texts = [*(shape.name for shape in scene.shapes), *(label.text for label in scene.labels)]
        text_style = {
            "ha": "center",
            "va": "center_baseline",
            "color": _INK,
            "parse_math": False,
            "zorder": 5,
            "family": ["DejaVu Sans", *([] if "".join(texts).isascii() else _installed_fonts())],
        }
        for curve in scene.curves:
            ax.plot(
                *curve.points.T, color=_INK, linewidth=0.8, linestyle="--" if curve.dashed else "-"
            )
            for head in _arrowheads(curve):
                ax.fill(*head.T, color=_INK, linewidth=0)
        for shape in scene.shapes:
            if shape.kind == "factor":
                patch = patches.Ellipse(shape.centre, *2 * shape.half, facecolor=_FILL, **outline)
            elif shape.kind == "constant":
                patch = patches.Polygon(shape.triangle, facecolor="white", **outline)
            else:
                corner = shape.centre - shape.half
                patch = patches.Rectangle(corner, *2 * shape.half, facecolor="white", **outline)
            ax.add_patch(patch)
            ax.text(*shape.centre, printable(shape.name), fontsize=0.92 * FONT, **text_style)
        for label in scene.labels:
            corner = label.centre - label.half
            ax.add_patch(patches.Rectangle(corner, *2 * label.half, facecolor="white", zorder=4))
            ax.text(*label.centre, printable(label.text), fontsize=0.88 * label.font, **text_style)
        return figure

    def save(self, path: str | os.PathLike[str], dpi: int = 300) -> None:
        """Write a .svg or .dot file; or, with matplotlib, a .png or .pdf file."""
        suffix = Path(path).suffix.lower()
        check_choice("the diagram's file type", suffix, DIAGRAM_TYPES)
        if suffix in (".png", ".pdf"):
            with buffered(Path(path)) as file:
                self._figure().savefig(file, format=suffix[1:], dpi=dpi)
        else:
            write_text(path, self.svg if suffix == ".svg" else self.dot)

    def _repr_svg_(self) -> str:
        return self.svg


def suitable_scale(rows: Sequence[Estimate]) -> Scale:
    """The scale on which to draw these unstandardised estimates: "raw", or "all" (standardised).

    It is "raw" if some factor has several nonzero loadings that are all fixed, as in a growth
    curve, since standardising would hide those values. It is "raw" too if a coefficient varies,
    since its outcome then has no one variance.
    """
    if any(row.varies for row in rows):
        return "raw"
    are_fixed = defaultdict(list)
    for row in (row for row in rows if row.op == "=~" and row.est != 0):
        are_fixed[row.group, row.level, row.lhs].append(row.fixed)
    return "raw" if any(len(flags) > 1 and all(flags) for flags in are_fixed.values()) else "all"


def _without_weak_loadings(panel: Panel, cutoff: float) -> list[Estimate]:
    """The panel's rows, less the exploratory loadings whose standardised size is below `cutoff`.

    Each item keeps its largest exploratory loading.
    """
    explored = {factor for block in panel.blocks for factor in block.factors}
    loadings = [row for row in panel.rows if row.op == "=~" and row.lhs in explored]
    largest: dict[str, float] = defaultdict(float)
    for row in loadings:
        largest[row.rhs] = max(largest[row.rhs], abs(row.std_all))
    weak = {row for row in loadings if abs(row.std_all) < min(cutoff, largest[row.rhs])}
    return [row for row in panel.rows if row not in weak]


def _links(
    rows: Sequence[Estimate], factors: Sequence[str], digits: int, stars: bool
) -> list[Link]:
    """The links to draw for a panel's estimates, each with its printed number.

    Left out are parameters fixed at 0, thresholds, scale factors, observed variables' intercepts,
    and a variance of 1 of a variable that no path leads to.
    """
    # If all of a factor's loadings are fixed, as in a growth curve, a loading of 0 is drawn too.
    estimated = {row.lhs for row in rows if row.op == "=~" and not row.fixed}
    rows = [row for row in rows if not row.is_zero or (row.op == "=~" and row.lhs not in estimated)]
    explained = explained_by(rows)
    links = []
    for row in rows:
        op = row.op.replace("<~", "~")  # A composite's weights are drawn as regressions.
        is_variance = row.kind == "variance"
        if op not in ("=~", "~", "~~") and not (op == "~1" and row.lhs in factors):
            continue
        if is_variance and row.lhs not in explained and abs(row.est - 1) < 1e-9:
            continue
        ends = {"~": (row.rhs, row.lhs), "~1": (row.lhs, row.lhs)}.get(op, (row.lhs, row.rhs))
        decimals = 0 if row.fixed and row.est % 1 == 0 else digits
        text = f"{row.est:z.{decimals}f}" if math.isfinite(row.est) else _UNDEFINED
        text = f"({row.label})" if row.varies else text
        if stars and not is_variance:
            text += "*" * sum(row.pvalue < level for level in _STARS)
        is_dashed = row.fixed and not is_variance
        links.append(Link(*ends, op, text, float(np.nan_to_num(row.est)), is_dashed))
    return links


def diagram_of(
    panels: Sequence[Panel], scale: str, digits: int, stars: bool, cutoff: float
) -> Diagram:
    """Check the options of `SEMResult.diagram`, and build the diagram with its captions.

    The panels' estimates must already be on `scale`, which here only chooses the caption.
    """
    check_count("digits", digits, 0)
    check_choice("stars", stars, (True, False))
    if not (isinstance(cutoff, float | int) and 0 <= cutoff <= 1):
        raise OptionError(f"cutoff must be between 0 and 1, not {cutoff!r}.")
    drawn = [(panel, _without_weak_loadings(panel, cutoff)) for panel in panels]
    captions = [_SCALE_CAPTIONS[scale]]
    if any(len(rows) < len(panel.rows) for panel, rows in drawn):
        captions.append(f"Loadings below {cutoff:g} are not drawn")
    if stars:
        captions.append("* p < .05, ** p < .01, *** p < .001")
    estimates = [row for panel in panels for row in panel.rows]
    if any(row.varies for row in estimates):
        captions.append("In parentheses: the column or random slope that gives a coefficient")
    if any(row.op == "by" for row in estimates):
        captions.append("Estimates where the moderators are 0")
    if any(math.isnan(row.est) and not row.varies for row in estimates):
        captions.append(f"{_UNDEFINED}: not defined for this solution")
    return Diagram(
        [(panel, _links(rows, panel.factors, digits, stars)) for panel, rows in drawn], captions
    )
