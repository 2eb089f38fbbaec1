"""A path diagram's curves and numbers. Each takes the option that covers least of the rest."""

from collections.abc import Sequence

import numpy as np

from torchsem._results.pictures.diagram_places import place
from torchsem._results.pictures.diagram_scene import FONT, Array, Curve, Link, Scene, Shape, Text
from torchsem._results.reports.text import width

_STUB, _MEAN_STUB = 14.0, 46.0  # The arrows of a variance and of a mean.
_STEPS = np.linspace(0, 1, 401)[:, None]
_BENDS = (0.2, 0.3, 0.4, 0.12, 0.5, 0.6)  # as shares of a curve's length
_COVERS_A_SHAPE, _TOUCHES_A_CURVE = 1000, 10  # Costs; a place away from the best costs about 1.
_CLEARANCE = 14.0  # Nearer than this to another curve, a number might be taken for its own.


def _edge(shape: Shape, towards: Array) -> Array:
    """Where a path meets a variable: an indicator's are gathered at the middle of one side."""
    axis = abs(shape.outward)
    offset = axis @ (towards - shape.centre)
    return shape.centre + axis * shape.half * np.sign(offset) * (abs(offset) > axis @ shape.half)


def _crossings(points: Array, scene: Scene) -> int:
    coarse = points[::16]
    near = (np.abs(curve.points[::8, None] - coarse).max(-1).min() < 6 for curve in scene.curves)
    return sum(near)


def _route(link: Link, a: Shape, b: Shape, scene: Scene, is_mutual: bool) -> Array:
    start, end = _edge(a, b.centre), _edge(b, a.centre)
    normal = (end - start)[::-1] * np.array([1, -1])
    # A covariance bends away from the middle of the picture, if all else is equal.
    middle = np.mean([shape.centre for shape in scene.shapes], 0)
    away = 1 if normal @ (start + end - 2 * middle) >= 0 else -1
    bends = [sign * size for sign in (away, -away) for size in _BENDS]
    bends = bends if link.op == "~~" else [0.12, 0.25] if is_mutual else [0.0, *bends]
    others, options = [x for x in scene.shapes if x is not a and x is not b], []
    for k, bend in enumerate(bends):
        points = start + (end - start) * _STEPS + 4 * _STEPS * (1 - _STEPS) * bend * normal
        points = points[~(a.holds(points) | b.holds(points))]
        hits = sum(bool(shape.holds(points, 4).any()) for shape in others)
        if not hits and not bend:
            return points
        cost = _COVERS_A_SHAPE * hits + _TOUCHES_A_CURVE * _crossings(points, scene) + k
        options.append((cost, points))
    return min(options, key=lambda option: option[0])[1]


def _outer_arc(a: Shape, b: Shape, lane: int, longest_text: float) -> Array:
    """Half an ellipse beyond the residuals' numbers. Each arc has a lane of its own."""
    angle, axis = np.pi * _STEPS, abs(a.outward)
    clear = axis @ (a.half + np.array([2 * longest_text, FONT])) + _STUB + 4
    along = a.centre + (b.centre - a.centre) * (1 - np.cos(angle)) / 2
    return along + a.outward * (clear + (22 + (15 + 9 * axis[0]) * lane) * np.sin(angle))


def _cost(centre: Array, half: Array, scene: Scene, own: Curve | None = None) -> float:
    """Of putting a box here."""
    boxes: list[Shape | Text] = [*scene.shapes, *scene.labels]
    covered = sum((abs(box.centre - centre) < box.half + half + 1).all() for box in boxes)
    others = (curve.points for curve in scene.curves if curve is not own)
    gaps = np.array([(np.abs(points - centre) - half).max(1).min() for points in others])
    nearness = (1 - gaps.clip(0, _CLEARANCE) / _CLEARANCE).sum()
    return float(_COVERS_A_SHAPE * covered + _TOUCHES_A_CURVE * (gaps < 1.5).sum() + nearness)


def _label_on(curve: Curve, text: str, is_loading: bool, scene: Scene) -> Text:
    best, reluctance = (0.66, 8) if is_loading else (0.5, 2)  # Loadings look best in a line.
    least, found = np.inf, None
    for share in sorted(np.arange(0.17, 0.85, 0.03), key=lambda share: abs(share - best)):
        if (detour := reluctance * abs(share - best)) >= least:
            break
        label = Text(text, curve.points[int(share * len(curve.points))])
        if (cost := detour + _cost(label.centre, label.half, scene, curve)) < least:
            least, found = cost, label
    assert found is not None
    return found


def _stub(link: Link, shape: Shape, scene: Scene) -> Text:
    """A short arrow into the variable from its freest side: of a variance, or of a mean."""
    is_mean = link.op == "~1"
    options: list[tuple[float, Array, list[Array]]] = []
    angles = np.radians(
        [-90, 90, 180, 0, -135, -45, 135, 45, -112, -68, 112, 68, -158, -22, 158, 22]
    )
    ways = list(np.stack([np.cos(angles), np.sin(angles)], 1))
    is_outermost = shape.outward.any() and not shape.has_factors_on_both_sides
    for way in [shape.outward] if is_outermost and not is_mean else ways:
        ray = shape.centre + np.arange(0, shape.half.sum() + 2, 0.25)[:, None] * way
        tip, half = ray[~shape.holds(ray)][0], Text(link.text, way).half
        length = _MEAN_STUB if is_mean else _STUB - 4 * shape.has_factors_on_both_sides
        points = tip + way * length * _STEPS[::-20]
        boxes = [(points[0] + way * (2 + abs(way) @ half), half)]
        if is_mean:
            boxes = [
                (points[8], half),
                (points[0] + 8 * way / abs(way).max(), np.array([12.0, 12.0])),
            ]
        cost = sum(_cost(*box, scene) for box in [*boxes, (points[5], np.ones(2))])
        cost += len(options) / 50  # Between equals, the earlier direction wins.
        options.append((cost, points, [centre for centre, _ in boxes]))
        if cost < 0.5:
            break
    _, points, centres = min(options, key=lambda option: option[0])
    scene.curves.append(Curve(points, 1, link.is_fixed))
    scene.shapes.extend(Shape("1", "constant", np.array([8.0, 8.0]), x) for x in centres[1:])
    return Text(link.text, centres[0])


def lay_out(observed: Sequence[str], factors: Sequence[str], links: Sequence[Link]) -> Scene:
    shapes = {}
    for name in (*factors, *observed):
        text = 0.31 * FONT * width(name)
        half = [max(text + 12, 27), 18.0] if name in factors else [max(text + 6, 17), 10.0]
        shapes[name] = Shape(name, "factor" if name in factors else "observed", np.array(half))
    paths = [link for link in links if link.op in ("=~", "~")]
    place(shapes, paths)
    scene, pairs = Scene(list(shapes.values()), [], []), {(k.source, k.target) for k in paths}
    own = [link for link in links if link.source == link.target]
    longest = max((Text(link.text, np.zeros(2)).half[0] for link in own), default=0)

    def length(link: Link) -> float:
        return float(np.hypot(*shapes[link.source].centre - shapes[link.target].centre))

    covariances = sorted((k for k in links if k.op == "~~" and k.source != k.target), key=length)
    between = [*paths, *covariances]
    arcs: list[tuple[int, float, float, Array]] = []  # lane, extent and direction
    for link in between:
        a, b = shapes[link.source], shapes[link.target]
        in_line = a.outward @ b.outward > 0 and abs(a.outward @ (a.centre - b.centre)) < 1
        if link.op == "~~" and in_line and not a.has_factors_on_both_sides:
            low, high = sorted(abs(a.outward[::-1]) @ x.centre for x in (a, b))
            taken = {k for k, x, y, way in arcs if x < high and low < y and way @ a.outward > 0}
            arcs.append((min(set(range(len(taken) + 1)) - taken), low, high, a.outward))
            points = _outer_arc(a, b, arcs[-1][0], longest)
        else:
            points = _route(link, a, b, scene, (link.target, link.source) in pairs)
        scene.curves.append(Curve(points, 1 + (link.op == "~~"), link.is_fixed))
    for link in own:
        scene.labels.append(_stub(link, shapes[link.source], scene))
    for link, curve in zip(between, scene.curves, strict=False):
        is_loading = link.op == "=~" and bool(shapes[link.target].outward.any())
        scene.labels.append(_label_on(curve, link.text, is_loading, scene))
    return scene._replace(labels=[*scene.labels[len(own) :], *scene.labels[: len(own)]])


def in_panels(panels: Sequence[tuple[str, Scene]], captions: Sequence[str]) -> Scene:
    """Side by side if they are tall, and otherwise one below the other. Each has its title."""
    whole, titles = Scene([], [], []), []
    limits = np.array([scene.bounds() for _, scene in panels])
    low, size = limits[:, 0].min(0), limits[:, 1].max(0) - limits[:, 0].min(0)
    step = (size + 3 * FONT) * ([1, 0] if size[1] > size[0] else [0, 1])
    for k, (title, scene) in enumerate(panels):
        whole.include(scene, k * step)
        titles += (
            [Text(title, low + k * step + [size[0] / 2, -FONT / 2], FONT + 1)] if title else []
        )
    low, high = whole.bounds()
    for k, caption in enumerate(captions):
        titles.append(
            Text(caption, np.array([(low + high)[0] / 2, high[1] + FONT * (0.5 + 1.2 * k)]))
        )
    return whole._replace(labels=whole.labels + titles)
