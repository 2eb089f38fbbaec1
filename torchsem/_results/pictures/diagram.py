"""`Diagram`: a path diagram as SVG, PNG, PDF or DOT. None of them needs a system program."""

import html
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchsem._files import replacing
from torchsem._notes import check_choice, check_count, optional
from torchsem._results.pictures.diagram_layout import in_panels, lay_out
from torchsem._results.pictures.diagram_scene import FONT, Array, Curve, Link, Scene
from torchsem._results.reports.text import printable

DIAGRAM_TYPES = (".svg", ".png", ".pdf", ".dot")
_INK, _FILL = "#222222", "#eef2f7"
_STARS = (0.05, 0.01, 0.001)
UNDEFINED = "n/a"
STARS_CAPTION = "* p < .05, ** p < .01, *** p < .001"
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
    for points in (curve.points, curve.points[::-1])[: curve.heads]:
        way = points[-1] - points[max(-5, -len(points))]
        way = way / np.hypot(*way)
        across = 2.4 * np.array([-way[1], way[0]])
        yield np.stack(
            [points[-1], points[-1] - 6.5 * way + across, points[-1] - 6.5 * way - across]
        )


def _quoted(name: str) -> str:
    """A DOT string. Graphviz reads backslashes and entities in labels, so both are escaped."""
    text = printable(name).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
    return f'"{text}"'


def _installed_fonts() -> list[str]:
    fonts = optional("matplotlib.font_manager", "plot").fontManager.ttflist
    return sorted({font.name for font in fonts if font.name.startswith(_FALLBACK_FONTS)})


class DrawnPanel(NamedTuple):
    title: str
    observed: Sequence[str]
    factors: Sequence[str]
    links: Sequence[Link]


class Diagram:
    """What `SEMResult.diagram` returns.

    Ellipses are factors and boxes are observed variables. Dashed lines are fixed
    parameters. A short arrow gives a residual variance, and a triangle a factor's mean.
    """

    def __init__(self, panels: Sequence[DrawnPanel], captions: Sequence[str]) -> None:
        self._panels, self._captions = panels, captions

    @cached_property
    def _scene(self) -> Scene:
        scenes = [(x.title, lay_out(x.observed, x.factors, x.links)) for x in self._panels]
        return in_panels(scenes, self._captions)

    @property
    def svg(self) -> str:
        """The picture as SVG text."""
        scene, parts = self._scene, []
        low, high = scene.bounds()

        def path(points: Array) -> str:
            return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)

        def box(centre: Array, half: Array, style: str) -> str:
            (x, y), (w, h) = centre - half, 2 * half
            return f'<rect x="{x:.1f}" y="{y:.1f}" width="{w:.1f}" height="{h:.1f}" {style}/>'

        def text(content: str, centre: Array, size: float) -> str:
            where = f'x="{centre[0]:.1f}" y="{centre[1] + 0.35 * size:.1f}" font-size="{size:g}"'
            return f'<text {where} fill="{_INK}">{html.escape(printable(content))}</text>'

        parts.append(box((low + high) / 2, (high - low) / 2, 'fill="white"'))
        for curve in scene.curves:
            dash = ' stroke-dasharray="4 3"' * curve.dashed
            points = path(np.vstack([curve.points[:-1:4], curve.points[-1:]]))
            parts.append(f'<polyline points="{points}" fill="none" stroke="{_INK}"{dash}/>')
            parts += [f'<polygon points="{path(x)}" fill="{_INK}"/>' for x in _arrowheads(curve)]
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
        numbers, lines = itertools.count(), ["digraph model {", "  rankdir=LR;"]
        for g, (title, observed, factors, links) in enumerate(self._panels):
            ids = {name: f"n{next(numbers)}" for name in (*factors, *observed)}
            lines += [f"  subgraph cluster{g} {{ label={_quoted(title)};"] if title else []
            for name, node in ids.items():
                shape = "ellipse" if name in factors else "box"
                lines.append(f"  {node} [label={_quoted(name)}, shape={shape}];")
            if any(link.op == "~1" for link in links):
                lines.append(f'  one{g} [label="1", shape=triangle];')
            for link in links:
                style = ", dir=both, constraint=false" if link.op == "~~" else ""
                style += ", style=dashed" if link.is_fixed else ""
                source = f"one{g}" if link.op == "~1" else ids[link.source]
                lines.append(f'  {source} -> {ids[link.target]} [label="{link.text}"{style}];')
            lines += ["  }"] if title else []
        return "\n".join([*lines, f"  label={_quoted('. '.join(self._captions))};", "}", ""])

    def _figure(self) -> Any:
        patches, scene = optional("matplotlib.patches", "plot"), self._scene
        low, high = scene.bounds()
        figure = optional("matplotlib.figure", "plot").Figure(figsize=(high - low) / 72)
        ax = figure.add_axes((0, 0, 1, 1), xlim=(low[0], high[0]), ylim=(high[1], low[1]))
        ax.set_axis_off()
        outline = {"edgecolor": _INK, "linewidth": 0.8, "zorder": 3}
        is_ascii = all("".join([x.title, *x.observed, *x.factors]).isascii() for x in self._panels)
        words = {
            "ha": "center",
            "va": "center_baseline",
            "color": _INK,
            "parse_math": False,
            "zorder": 5,
            "family": ["DejaVu Sans", *([] if is_ascii else _installed_fonts())],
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
            ax.text(*shape.centre, printable(shape.name), fontsize=0.92 * FONT, **words)
        for label in scene.labels:
            corner = label.centre - label.half
            ax.add_patch(patches.Rectangle(corner, *2 * label.half, facecolor="white", zorder=4))
            ax.text(*label.centre, printable(label.text), fontsize=0.88 * label.font, **words)
        return figure

    def save(self, path: str | os.PathLike[str], dpi: int = 300) -> None:
        """Write a .svg or .dot file; or, with matplotlib, a .png or .pdf file."""
        suffix = Path(path).suffix.lower()
        check_choice("the diagram's file type", suffix, DIAGRAM_TYPES)
        with replacing(Path(path)) as draft:
            if suffix in (".png", ".pdf"):
                self._figure().savefig(draft, dpi=dpi)
            else:
                draft.write_text(self.svg if suffix == ".svg" else self.dot, encoding="utf-8")

    def _repr_svg_(self) -> str:
        return self.svg


def _links(rows: Any, factors: Sequence[str], digits: int, stars: bool) -> list[Link]:
    is_zero = rows.fixed & (rows.est == 0)
    # Where all of a factor's loadings are fixed, as in a growth curve, a 0 is one of them.
    all_fixed = rows[rows.op == "=~"].groupby("lhs").fixed.all()
    rows = rows[~is_zero | ((rows.op == "=~") & rows.lhs.isin(all_fixed.index[all_fixed]))]
    explained = {*rows.rhs[rows.op == "=~"], *rows.lhs[rows.op.isin(["~", "<~"])]}
    links = []
    for row in rows.itertuples():
        op, is_variance = row.op.replace("<~", "~"), row.op == "~~" and row.lhs == row.rhs
        if op not in ("=~", "~", "~~") and not (op == "~1" and row.lhs in factors):
            continue
        if is_variance and row.lhs not in explained and abs(row.est - 1) < 1e-9:
            continue
        ends = {"~": (row.rhs, row.lhs), "~1": (row.lhs, row.lhs)}.get(op, (row.lhs, row.rhs))
        text = f"{round(row.est, digits) + 0.0:.{digits}f}"
        text = text.partition(".")[0] if row.fixed and row.est % 1 == 0 else text
        text = text if math.isfinite(row.est) else UNDEFINED
        if stars and not is_variance:
            text += "*" * sum(row.pvalue < level for level in _STARS)
        links.append(
            Link(*ends, op, text, float(np.nan_to_num(row.est)), row.fixed and not is_variance)
        )
    return links


def drawn_panel(
    title: str, observed: Sequence[str], factors: Sequence[str], rows: Any, digits: int, stars: bool
) -> DrawnPanel:
    """`rows` are the panel's estimates, with a column `fixed`."""
    check_count("digits", digits, 0)
    check_choice("stars", stars, (True, False))
    return DrawnPanel(title, observed, factors, _links(rows, factors, digits, stars))
