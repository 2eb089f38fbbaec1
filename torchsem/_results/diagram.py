"""`Diagram`: a path diagram as SVG, PNG, PDF or DOT. None of them needs a system program."""

import html
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchsem._notes import check_choice, check_count, optional
from torchsem._results.diagram_layout import FONT, SMALL_FONT, Array, Curve, Link, Scene, lay_out
from torchsem._results.summary import printable
from torchsem._spec.table import FIXED, ParameterTable

DIAGRAM_TYPES = (".svg", ".png", ".pdf", ".dot")
_INK, _FILL = "#222222", "#eef2f7"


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


class Diagram:
    """What `SEMResult.diagram` returns.

    Ellipses are factors and boxes are observed variables. Dashed lines are fixed
    parameters, and a short arrow gives a residual variance. Means are not drawn.
    """

    def __init__(
        self, observed: Sequence[str], factors: Sequence[str], links: Sequence[Link]
    ) -> None:
        self._observed, self._factors, self._links = observed, factors, links

    @cached_property
    def _scene(self) -> Scene:
        return lay_out(self._observed, self._factors, self._links)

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
            if shape.is_factor:
                size = 'cx="{:.1f}" cy="{:.1f}" rx="{:.1f}" ry="{:.1f}"'.format(
                    *shape.centre, *shape.half
                )
                parts.append(f'<ellipse {size} fill="{_FILL}" stroke="{_INK}"/>')
            else:
                parts.append(box(shape.centre, shape.half, f'fill="white" stroke="{_INK}"'))
            parts.append(text(shape.name, shape.centre, FONT))
        for label in scene.labels:
            parts += [box(label.centre, label.half, 'fill="white"'), text(*label, SMALL_FONT)]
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
        ids = {name: f"n{k}" for k, name in enumerate((*self._factors, *self._observed))}
        lines = ["digraph model {", "  rankdir=LR;"]
        for name, node in ids.items():
            shape = "ellipse" if name in self._factors else "box"
            lines.append(f"  {node} [label={_quoted(name)}, shape={shape}];")
        for link in self._links:
            style = (
                ", dir=both, constraint=false" * (link.op == "~~")
                + ", style=dashed" * link.is_fixed
            )
            lines.append(
                f'  {ids[link.source]} -> {ids[link.target]} [label="{link.text}"{style}];'
            )
        return "\n".join([*lines, "}", ""])

    def _figure(self) -> Any:
        patches, scene = optional("matplotlib.patches", "plot"), self._scene
        low, high = scene.bounds()
        figure = optional("matplotlib.figure", "plot").Figure(figsize=(high - low) / 72)
        ax = figure.add_axes((0, 0, 1, 1), xlim=(low[0], high[0]), ylim=(high[1], low[1]))
        ax.set_axis_off()
        outline = {"edgecolor": _INK, "linewidth": 0.8, "zorder": 3}
        words = {
            "ha": "center",
            "va": "center_baseline",
            "color": _INK,
            "parse_math": False,
            "zorder": 5,
        }
        for curve in scene.curves:
            ax.plot(
                *curve.points.T, color=_INK, linewidth=0.8, linestyle="--" if curve.dashed else "-"
            )
            for head in _arrowheads(curve):
                ax.fill(*head.T, color=_INK, linewidth=0)
        for shape in scene.shapes:
            ax.add_patch(
                patches.Ellipse(shape.centre, *2 * shape.half, facecolor=_FILL, **outline)
                if shape.is_factor
                else patches.Rectangle(
                    shape.centre - shape.half, *2 * shape.half, facecolor="white", **outline
                )
            )
            ax.text(*shape.centre, printable(shape.name), fontsize=0.92 * FONT, **words)
        for label in scene.labels:
            corner = label.centre - label.half
            ax.add_patch(patches.Rectangle(corner, *2 * label.half, facecolor="white", zorder=4))
            ax.text(*label.centre, label.text, fontsize=0.92 * SMALL_FONT, **words)
        return figure

    def save(self, path: str | os.PathLike[str], dpi: int = 300) -> None:
        """Write a .svg or .dot file; or, with matplotlib, a .png or .pdf file."""
        suffix = Path(path).suffix.lower()
        check_choice("the diagram's file type", suffix, DIAGRAM_TYPES)
        if suffix in (".png", ".pdf"):
            self._figure().savefig(path, dpi=dpi)
        else:
            Path(path).write_text(self.svg if suffix == ".svg" else self.dot, encoding="utf-8")

    def _repr_svg_(self) -> str:
        return self.svg


def diagram_of(table: ParameterTable, estimates: Any, digits: int) -> Diagram:
    check_count("digits", digits, 0)
    rows = [(table.rows[i], est) for i, est in estimates.est.items() if i < len(table.rows)]
    explained = {row.key[0] for row, _ in rows if row.key[1] == "~" and not row.is_zero}
    links = []
    for row, est in rows:
        if row.is_zero or row.op not in ("=~", "~", "~~"):
            continue
        if row.is_variance and row.lhs not in explained and abs(est - 1) < 1e-9:
            continue
        source, target = (row.rhs, row.lhs) if row.op == "~" else (row.lhs, row.rhs)
        text = f"{round(est, digits) + 0.0:.{digits}f}"
        marked = row.index == FIXED and not row.is_variance
        links.append(Link(source, target, row.op, text, est, marked))
    return Diagram(table.observed, table.factors, links)
