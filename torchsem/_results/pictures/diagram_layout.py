"""The layout of a path diagram's arrows and their numbers. `lay_out` is the entry point.

The layout is greedy. Once the variables are placed, each arrow and then each number tries several
positions, and takes the one with the lowest cost for covering what is already there.

Lengths are in points, and y runs downwards. A `half` is half a box's width and height. An
indicator's `outward` is the unit vector that leads away from its factor; other shapes' is zero.
"""

from collections.abc import Sequence

import numpy as np

from torchsem._results.pictures.diagram_places import place
from torchsem._results.pictures.diagram_scene import FONT, Array, Curve, Link, Scene, Shape, Text
from torchsem._results.reports.text import width

_STUB, _MEAN_STUB = 14.0, 46.0  # The lengths of the short arrows of a variance and of a mean.
_STEPS = np.linspace(0, 1, 401)[:, None]  # Where a curve is sampled, as shares of the way along it.
# How far a curve may bulge, as shares of the distance between its ends, in order of preference.
_BENDS = (0.2, 0.3, 0.4, 0.12, 0.5, 0.6)
# The costs of overlaps. For comparison, taking a less preferred position costs about 1.
_COVERS_A_SHAPE, _TOUCHES_A_CURVE = 1000, 10
_CLEARANCE = 14.0  # A number nearer than this to another curve might be read as that curve's.


def _attachment_point(shape: Shape, towards: Array) -> Array:
    """The point of a shape that an arrow from `towards` aims at.

    For an indicator it is the middle of the side that faces `towards`, and otherwise the centre.
    """
    axis = abs(shape.outward)
    offset = axis @ (towards - shape.centre)
    return shape.centre + axis * shape.half * np.sign(offset) * (abs(offset) > axis @ shape.half)


def _crossings(points: Array, scene: Scene) -> int:
    """How many of the scene's curves come close to this one, judged on a sample of their points."""
    coarse = points[::16]
    near = (np.abs(curve.points[::8, None] - coarse).max(-1).min() < 6 for curve in scene.curves)
    return sum(near)


def _route(link: Link, a: Shape, b: Shape, scene: Scene, is_mutual: bool) -> Array:
    """The points of an arrow from shape a to shape b: a line or a parabola, cut at their outlines.

    A path is straight unless a shape is in its way, and a covariance is always bent. `is_mutual`
    says that a path also runs from b to a, in which case both bend, to opposite sides.
    """
    start, end = _attachment_point(a, b.centre), _attachment_point(b, a.centre)
    normal = (end - start)[::-1] * np.array([1, -1])
    # A covariance bends away from the middle of the picture, if all else is equal.
    middle = np.mean([shape.centre for shape in scene.shapes], 0)
    away = 1 if normal @ (start + end - 2 * middle) >= 0 else -1
    bends = [sign * size for sign in (away, -away) for size in _BENDS]
    bends = bends if link.op == "~~" else [0.12, 0.25] if is_mutual else [0.0, *bends]
    others = [shape for shape in scene.shapes if shape is not a and shape is not b]
    options = []
    for preference, bend in enumerate(bends):
        points = start + (end - start) * _STEPS + 4 * _STEPS * (1 - _STEPS) * bend * normal
        points = points[~(a.holds(points) | b.holds(points))]
        hits = sum(bool(shape.holds(points, 4).any()) for shape in others)
        if not hits and not bend:
            return points
        cost = _COVERS_A_SHAPE * hits + _TOUCHES_A_CURVE * _crossings(points, scene) + preference
        options.append((cost, points))
    return min(options, key=lambda option: option[0])[1]


def _outer_arc(a: Shape, b: Shape, lane: int, longest_text: float) -> Array:
    """The points of a covariance between two indicators in one row or column: half an ellipse.

    It starts beyond their residual variances' numbers, whose largest half-width is `longest_text`.
    A higher `lane` bulges further out, so that overlapping arcs stay apart.
    """
    angle = np.pi * _STEPS
    axis = abs(a.outward)
    clearance = axis @ (a.half + np.array([2 * longest_text, FONT])) + _STUB + 4
    along = a.centre + (b.centre - a.centre) * (1 - np.cos(angle)) / 2
    return along + a.outward * (clearance + (22 + (15 + 9 * axis[0]) * lane) * np.sin(angle))


def _box_cost(centre: Array, half: Array, scene: Scene, labelled: Curve | None = None) -> float:
    """The cost of a box at `centre`, for covering shapes and labels and for being near curves.

    `labelled` is the curve that the box is the label of, if any, which costs nothing.
    """
    boxes: list[Shape | Text] = [*scene.shapes, *scene.labels]
    covered = sum((abs(box.centre - centre) < box.half + half + 1).all() for box in boxes)
    others = (curve.points for curve in scene.curves if curve is not labelled)
    distances = np.array([(np.abs(points - centre) - half).max(1).min() for points in others])
    nearness = (1 - distances.clip(0, _CLEARANCE) / _CLEARANCE).sum()
    return float(_COVERS_A_SHAPE * covered + _TOUCHES_A_CURVE * (distances < 1.5).sum() + nearness)


def _label_on(curve: Curve, text: str, is_loading: bool, scene: Scene) -> Text:
    """The label of a curve, at the point along it that has the lowest cost."""
    # The preferred share of the way along, and the cost of leaving it. That cost is higher for
    # loadings, whose labels look best in a line.
    preferred, reluctance = (0.66, 8) if is_loading else (0.5, 2)
    best_cost, best_label = np.inf, None
    for share in sorted(np.arange(0.17, 0.85, 0.03), key=lambda share: abs(share - preferred)):
        if (detour := reluctance * abs(share - preferred)) >= best_cost:
            break
        label = Text(text, curve.points[int(share * len(curve.points))])
        if (cost := detour + _box_cost(label.centre, label.half, scene, curve)) < best_cost:
            best_cost, best_label = cost, label
    assert best_label is not None
    return best_label


def _add_stub(link: Link, shape: Shape, scene: Scene) -> Text:
    """Add the short arrow of a variance or a mean to the scene, and return its label.

    The arrow points into the variable from its freest side, except that an indicator's variance
    comes from its outer side if no factor is there. A mean's arrow starts at a triangle marked 1.
    """
    is_mean = link.op == "~1"
    options: list[tuple[float, Array, list[Array]]] = []
    angles = np.radians(
        [-90, 90, 180, 0, -135, -45, 135, 45, -112, -68, 112, 68, -158, -22, 158, 22]
    )
    directions = list(np.stack([np.cos(angles), np.sin(angles)], 1))
    is_outermost = shape.outward.any() and not shape.has_factors_on_both_sides
    for direction in [shape.outward] if is_outermost and not is_mean else directions:
        ray = shape.centre + np.arange(0, shape.half.sum() + 2, 0.25)[:, None] * direction
        tip = ray[~shape.holds(ray)][0]
        half = Text(link.text, direction).half
        length = _MEAN_STUB if is_mean else _STUB - 4 * shape.has_factors_on_both_sides
        points = tip + direction * length * _STEPS[::-20]  # 21 points, from the tail to the tip
        # The centre and half-size of the label's box, and for a mean also of the triangle's.
        boxes = [(points[0] + direction * (2 + abs(direction) @ half), half)]
        if is_mean:
            boxes = [
                (points[8], half),
                (points[0] + 8 * direction / abs(direction).max(), np.array([12.0, 12.0])),
            ]
        cost = sum(_box_cost(*box, scene) for box in [*boxes, (points[5], np.ones(2))])
        cost += len(options) / 50  # Between equals, the earlier direction wins.
        options.append((cost, points, [centre for centre, _ in boxes]))
        if cost < 0.5:  # Nothing is in the way, so look no further.
            break
    _, points, centres = min(options, key=lambda option: option[0])
    scene.curves.append(Curve(points, 1, link.is_fixed))
    scene.shapes.extend(
        Shape("1", "constant", np.array([8.0, 8.0]), centre) for centre in centres[1:]
    )
    return Text(link.text, centres[0])


def lay_out(observed: Sequence[str], factors: Sequence[str], links: Sequence[Link]) -> Scene:
    """Lay out one panel: place its variables, route its arrows, and label them."""
    shapes = {}
    for name in (*factors, *observed):
        text_half_width = 0.31 * FONT * width(name)
        half = (
            [max(text_half_width + 12, 27), 18.0]
            if name in factors
            else [max(text_half_width + 6, 17), 10.0]
        )
        shapes[name] = Shape(name, "factor" if name in factors else "observed", np.array(half))
    paths = [link for link in links if link.op in ("=~", "~")]
    place(shapes, paths)
    scene = Scene(list(shapes.values()), [], [])
    pairs = {(link.source, link.target) for link in paths}
    stubs = [link for link in links if link.source == link.target]  # variances and means
    longest_text = max((Text(link.text, np.zeros(2)).half[0] for link in stubs), default=0)

    def length(link: Link) -> float:
        return float(np.hypot(*shapes[link.source].centre - shapes[link.target].centre))

    # Short covariances are drawn first, so that they get the inner lanes.
    covariances = sorted(
        (link for link in links if link.op == "~~" and link.source != link.target), key=length
    )
    between = [*paths, *covariances]
    # For each outer arc so far: its lane, its two ends along the indicators, and its direction.
    arcs: list[tuple[int, float, float, Array]] = []
    for link in between:
        a, b = shapes[link.source], shapes[link.target]
        in_line = a.outward @ b.outward > 0 and abs(a.outward @ (a.centre - b.centre)) < 1
        if link.op == "~~" and in_line and not a.has_factors_on_both_sides:
            low, high = sorted(abs(a.outward[::-1]) @ shape.centre for shape in (a, b))
            taken_lanes = {
                lane
                for lane, start, end, outward in arcs
                if start < high and low < end and outward @ a.outward > 0
            }
            arcs.append((min(set(range(len(taken_lanes) + 1)) - taken_lanes), low, high, a.outward))
            points = _outer_arc(a, b, arcs[-1][0], longest_text)
        else:
            points = _route(link, a, b, scene, (link.target, link.source) in pairs)
        scene.curves.append(Curve(points, 1 + (link.op == "~~"), link.is_fixed))
    for link in stubs:
        scene.labels.append(_add_stub(link, shapes[link.source], scene))
    for link, curve in zip(between, scene.curves, strict=False):
        is_loading = link.op == "=~" and bool(shapes[link.target].outward.any())
        scene.labels.append(_label_on(curve, link.text, is_loading, scene))
    # The stubs' labels were placed first. Move them last, so that label k belongs to curve k.
    return scene._replace(labels=[*scene.labels[len(stubs) :], *scene.labels[: len(stubs)]])


def in_panels(panels: Sequence[tuple[str, Scene]], captions: Sequence[str]) -> Scene:
    """Join (title, scene) panels into one scene, with the captions below it.

    The panels stand side by side if they are taller than wide, and otherwise one below the other.
    """
    whole = Scene([], [], [])
    titles = []
    limits = np.array([scene.bounds() for _, scene in panels])
    low = limits[:, 0].min(0)
    size = limits[:, 1].max(0) - low
    step = (size + 3 * FONT) * ([1, 0] if size[1] > size[0] else [0, 1])
    for k, (title, scene) in enumerate(panels):
        whole.include(scene, k * step)
        if title:
            titles.append(Text(title, low + k * step + [size[0] / 2, -FONT / 2], FONT + 1))
    low, high = whole.bounds()
    for k, caption in enumerate(captions):
        titles.append(
            Text(caption, np.array([(low + high)[0] / 2, high[1] + FONT * (0.5 + 1.2 * k)]))
        )
    return whole._replace(labels=whole.labels + titles)
