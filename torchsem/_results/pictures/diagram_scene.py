"""What a path diagram is made of. Lengths are in points, and y runs downwards."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchsem._results.reports.text import width

Array = NDArray[Any]

FONT, SMALL_FONT = 11.0, 9.0


class Link(NamedTuple):
    """A parameter to draw: a path from `source` to `target`, a covariance, a variance or a mean."""

    source: str
    target: str
    op: str
    text: str
    size: float
    is_fixed: bool


@dataclass(eq=False)
class Shape:
    name: str
    kind: str  # "factor", "observed", or "constant" for the triangle that a mean comes from
    half: Array
    centre: Array = field(default_factory=lambda: np.zeros(2))
    # For an indicator, the direction that leads away from its factor.
    outward: Array = field(default_factory=lambda: np.zeros(2))
    has_factors_on_both_sides: bool = False

    def holds(self, points: Array, margin: float = 0.0) -> Array:
        offset = np.abs(points - self.centre) / (self.half + margin)
        return np.hypot(*offset.T) < 1 if self.kind == "factor" else offset.max(-1) < 1

    @property
    def triangle(self) -> Array:
        return self.centre + self.half * np.array([[0, -1.3], [1.15, 0.8], [-1.15, 0.8]])


class Curve(NamedTuple):
    points: Array
    heads: int  # 1 at the end, or 2 at both ends
    dashed: bool


class Text(NamedTuple):
    text: str
    centre: Array
    font: float = SMALL_FONT

    @property
    def half(self) -> Array:
        return np.array([0.27 * self.font * width(self.text) + 1.5, 0.58 * self.font])


class Scene(NamedTuple):
    """Text k belongs to curve k. Any further ones are titles."""

    shapes: list[Shape]
    curves: list[Curve]
    labels: list[Text]

    def bounds(self) -> tuple[Array, Array]:
        boxes: list[Shape | Text] = [*self.shapes, *self.labels]
        corners = [box.centre + sign * box.half for box in boxes for sign in (-1, 1)]
        points = np.vstack([*corners, *(curve.points for curve in self.curves)])
        return points.min(0) - 8, points.max(0) + 8

    def include(self, other: "Scene", shift: Array) -> None:
        for shape in other.shapes:
            shape.centre = shape.centre + shift
        self.shapes.extend(other.shapes)
        self.curves.extend(x._replace(points=x.points + shift) for x in other.curves)
        self.labels.extend(x._replace(centre=x.centre + shift) for x in other.labels)
