"""Where a path diagram's boxes, curves and numbers go. Lengths are in points.

Causes stand on the left and outcomes on the right, with each factor's indicators in the
outer column beside it. A curve bends only to pass a shape that would be in its way.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchsem._results.summary import width

Array = NDArray[Any]

FONT, SMALL_FONT = 11.0, 9.0
_ROW, _COLUMN, _FAN, _STUB = 30.0, 150.0, 105.0, 14.0


class Link(NamedTuple):
    """A parameter to draw: a path from `source` to `target`, a covariance or a variance."""

    source: str
    target: str
    op: str
    text: str
    size: float
    is_fixed: bool


@dataclass
class Shape:
    name: str
    is_factor: bool
    centre: Array = field(default_factory=lambda: np.zeros(2))
    half: Array = field(default_factory=lambda: np.zeros(2))
    side: int = 0  # −1 or 1 for an indicator in the left or right column

    def holds(self, points: Array, margin: float = 0.0) -> Array:
        offset = np.abs(points - self.centre) / (self.half + margin)
        return np.hypot(*offset.T) < 1 if self.is_factor else offset.max(-1) < 1


class Curve(NamedTuple):
    points: Array
    heads: int  # 1 at the end, or 2 at both ends
    dashed: bool


class Label(NamedTuple):
    text: str
    centre: Array

    @property
    def half(self) -> Array:
        return np.array([0.29 * SMALL_FONT * len(self.text) + 1.5, 0.6 * SMALL_FONT])


class Scene(NamedTuple):
    shapes: list[Shape]
    curves: list[Curve]
    labels: list[Label]

    def bounds(self) -> tuple[Array, Array]:
        boxes: list[Shape | Label] = [*self.shapes, *self.labels]
        corners = [box.centre + sign * box.half for box in boxes for sign in (-1, 1)]
        points = np.vstack([*corners, *(curve.points for curve in self.curves)])
        return points.min(0) - 8, points.max(0) + 8


def _ranks(names: Sequence[str], paths: Iterable[Link]) -> dict[str, int]:
    """The longest chain of causes behind each variable; a loop is cut where it is met."""
    causes: dict[str, set[str]] = {name: set() for name in names}
    for link in paths:
        if link.source in causes and link.target in causes:
            causes[link.target].add(link.source)
    ranks: dict[str, int] = {}
    while waiting := [name for name in names if name not in ranks]:
        ready = [name for name in waiting if causes[name] <= ranks.keys()]
        for name in ready or [max(waiting, key=lambda name: len(causes[name] & ranks.keys()))]:
            ranks[name] = 1 + max((ranks[c] for c in causes[name] if c in ranks), default=-1)
    return ranks


def _place(shapes: dict[str, Shape], paths: Sequence[Link]) -> None:
    owner: dict[str, str] = {}
    for link in sorted(paths, key=lambda link: -abs(link.size)):
        if link.op == "=~" and not shapes[link.target].is_factor:
            owner.setdefault(link.target, link.source)
    inner = [name for name in shapes if name not in owner]
    items = {name: [x for x in shapes if owner.get(x) == name] for name in inner}
    ranks = _ranks(inner, paths)
    is_flat = not any(ranks.values())
    right = {name for name in inner if items[name] and (ranks[name] or is_flat)}
    for _ in range(max(ranks.values())):
        right |= {k.target for k in paths if k.source in right and k.target in ranks}
    last = 1 + max((ranks[name] for name in inner if name not in right), default=-1)
    columns: dict[int, list[str]] = {}
    for name in sorted(inner, key=ranks.__getitem__):
        columns.setdefault(last if name in right else ranks[name], []).append(name)
    widest = max(shape.half[0] for shape in shapes.values())
    for column, names in columns.items():
        heights = [max(len(items[name]) + 0.6, 2.6) * _ROW for name in names]
        top = -sum(heights) / 2
        if (
            0 < column < max(columns) and len(names) == 1
        ):  # A lone mediator leaves the direct path clear.
            top -= 2.4 * _ROW * (-1) ** (column + 1)
        x, side = column * (_COLUMN + 2 * widest - 50), 1 if column == last else -1
        half = max((shapes[item].half[0] for name in names for item in items[name]), default=0)
        for name, height in zip(names, heights, strict=True):
            shapes[name].centre = np.array([x, top + height / 2])
            for k, item in enumerate(items[name]):
                offset = [side * (widest + _FAN + half), (k - (len(items[name]) - 1) / 2) * _ROW]
                shape = shapes[item]
                shape.centre, shape.side, shape.half[0] = shapes[name].centre + offset, side, half
            top += height


def _bent(start: Array, end: Array, bulge: Array) -> Array:
    t = np.linspace(0, 1, 161)[:, None]
    return start + (end - start) * t + 4 * t * (1 - t) * bulge


def _outer_arc(a: Shape, b: Shape, lane: int) -> Array:
    """Half an ellipse beyond the residuals' numbers. Each arc has a lane of its own."""
    angle = np.linspace(0, np.pi, 161)
    x = a.centre[0] + a.side * (a.half[0] + _STUB + 28 + (22 + 19 * lane) * np.sin(angle))
    return np.stack([x, a.centre[1] + (b.centre - a.centre)[1] * (1 - np.cos(angle)) / 2], 1)


def _route(link: Link, shapes: dict[str, Shape], bends: Sequence[float]) -> Array:
    a, b = shapes[link.source], shapes[link.target]
    start, end = (
        s.centre - np.array([s.side * s.half[0], 0]) * (s.side * (s.centre - o.centre)[0] > 0)
        for s, o in ((a, b), (b, a))
    )
    normal = (end - start)[::-1] * np.array([1, -1])
    others = [shape for shape in shapes.values() if shape is not a and shape is not b]
    options = [_bent(start, end, bend * normal) for bend in bends]
    hits = []
    for points in options:
        hits.append(sum(bool(shape.holds(points, 3).any()) for shape in others))
        if not hits[-1]:
            break
    points = options[int(np.argmin(hits))]
    return points[~(a.holds(points) | b.holds(points))]


def _bends(link: Link, shapes: dict[str, Shape], pairs: set[tuple[str, str]]) -> list[float]:
    """Bulges to try, as shares of the curve's length."""
    a, b = shapes[link.source], shapes[link.target]
    leftward = -1.0 if b.centre[1] > a.centre[1] else 1.0
    has_left_items = any(s.side < 0 for s in shapes.values()) and a.centre[0] == b.centre[0] == 0
    sign = -leftward if has_left_items else leftward
    curved = [sign * size for size in (0.2, 0.3, 0.4)] + [-sign * size for size in (0.2, 0.3, 0.4)]
    if link.op == "~~":
        return curved[1:]
    return [0.12, 0.25] if (link.target, link.source) in pairs else [0.0, *curved]


def _spot(text: str, points: Array, scene: Scene, others: Array, first: float) -> Label:
    """The place along a curve where its number covers least."""
    shares = [first, *(first + sign * step for step in (0.1, 0.2, 0.3) for sign in (-1, 1))]
    options = [Label(text, points[int(np.clip(t, 0.12, 0.85) * len(points))]) for t in shares]

    def clutter(label: Label) -> int:
        boxes: list[Shape | Label] = [*scene.labels, *scene.shapes]
        covered = sum((abs(x.centre - label.centre) < x.half + label.half).all() for x in boxes)
        return 100 * int(covered) + int((np.abs(others - label.centre) < label.half).all(1).any())

    return min(options, key=clutter)


def _add_variance(link: Link, shape: Shape, scene: Scene, lines: Array) -> None:
    """A short arrow into the variable, from the side that is freest."""
    angles = np.radians([-90, 90, -55, 55, -125, 125, 0, 180])
    ways = (
        [np.array([float(shape.side), 0.0])]
        if shape.side
        else np.stack([np.cos(angles), np.sin(angles)], 1)
    )
    options = []
    for way in ways:
        ray = shape.centre + np.arange(0, shape.half.sum() + 2, 0.25)[:, None] * way
        tip = ray[~shape.holds(ray)][0]
        half = Label(link.text, tip).half
        label = Label(link.text, tip + way * (_STUB + 1 + abs(way) @ half))
        crowded = (np.abs(lines - (label.centre + tip) / 2) < half + 8).all(1).any()
        options.append((bool(crowded), np.stack([tip + way * _STUB, tip]), label))
    _, points, label = min(options, key=lambda option: option[0])
    scene.curves.append(Curve(points, 1, link.is_fixed))
    scene.labels.append(label)


def lay_out(observed: Sequence[str], factors: Sequence[str], links: Sequence[Link]) -> Scene:
    shapes = {name: Shape(name, name in factors) for name in (*factors, *observed)}
    for shape in shapes.values():
        text = 0.31 * FONT * width(shape.name)
        shape.half = np.array(
            [max(text + 12, 27), 18.0] if shape.is_factor else [max(text + 6, 17), 10.0]
        )
    paths = [link for link in links if link.op != "~~"]
    _place(shapes, paths)
    scene, pairs = Scene(list(shapes.values()), [], []), {(k.source, k.target) for k in paths}
    between = [link for link in links if link.source != link.target]
    ends = {link: (shapes[link.source], shapes[link.target]) for link in between}
    outer = [k for k, (a, b) in ends.items() if k.op == "~~" and a.side and a.side == b.side]
    outer.sort(key=lambda k: abs(ends[k][0].centre[1] - ends[k][1].centre[1]))
    for link in between:
        if link in outer:
            lane = sum(ends[k][0].side == ends[link][0].side for k in outer[: outer.index(link)])
            points = _outer_arc(*ends[link], lane)
        else:
            points = _route(link, shapes, _bends(link, shapes, pairs))
        scene.curves.append(Curve(points, 1 + (link.op == "~~"), link.is_fixed))
    lines = np.vstack([np.empty((0, 2)), *(curve.points[::2] for curve in scene.curves)])
    owners = np.repeat(np.arange(len(between)), [len(curve.points[::2]) for curve in scene.curves])
    for link in links:
        if link.source == link.target:
            _add_variance(link, shapes[link.source], scene, lines)
    for k, link in enumerate(between):
        first = 0.62 if link.op == "=~" and shapes[link.target].side else 0.5
        scene.labels.append(
            _spot(link.text, scene.curves[k].points, scene, lines[owners != k], first)
        )
    return scene
