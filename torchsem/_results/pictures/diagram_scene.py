"""The parts of a path diagram, from which every output format is drawn.

Lengths are in points, and y runs downwards. A `centre` is (x, y), and a `half` is half the width
and half the height of a box around it.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchsem._results.reports.text import width

Array = NDArray[Any]

FONT, SMALL_FONT = 11.0, 9.0  # The font sizes of variables' names and of estimates.


class Link(NamedTuple):
    """A parameter to draw: a path from `source` to `target`, a covariance, a variance or a mean.

    A variance or a mean has the same variable at both ends.
    """

    source: str
    target: str
    op: str  # "=~" (loading), "~" (regression), "~~" (variance or covariance) or "~1" (mean)
    text: str  # the estimate as it is printed
    size: float  # the estimate as a number
    is_fixed: bool  # whether it is drawn dashed, which a variance never is


@dataclass(eq=False)
class Shape:
    """The ellipse of a factor, the box of an observed variable, or a constant's triangle."""

    name: str
    kind: str  # "factor", "observed", or "constant" for the triangle that a mean comes from
    half: Array
    centre: Array = field(default_factory=lambda: np.zeros(2))
    # For an indicator, the unit vector that leads away from its factor. Otherwise zero.
    outward: Array = field(default_factory=lambda: np.zeros(2))
    has_factors_on_both_sides: bool = False  # for an indicator of a general factor too

    def holds(self, points: Array, margin: float = 0.0) -> Array:
        """Whether each of the (n, 2) points is inside the shape, enlarged by `margin`."""
        offset = np.abs(points - self.centre) / (self.half + margin)
        return np.hypot(*offset.T) < 1 if self.kind == "factor" else offset.max(-1) < 1

    @property
    def triangle(self) -> Array:
        """The three corners of a constant's triangle, (3, 2)."""
        return self.centre + self.half * np.array([[0, -1.3], [1.15, 0.8], [-1.15, 0.8]])


class Curve(NamedTuple):
    """An arrow, as a line through (n, 2) points."""

    points: Array
    heads: int  # the number of arrowheads: 1 at the last point, or 2 for both ends
    dashed: bool


class Text(NamedTuple):
    """A line of text, centred on a point."""

    text: str
    centre: Array
    font: float = SMALL_FONT

    @property
    def half(self) -> Array:
        """Half the text's width and height, estimated from the font size and its length."""
        return np.array([0.27 * self.font * width(self.text) + 1.5, 0.58 * self.font])


class Scene(NamedTuple):
    """Everything that is drawn. Label k belongs to curve k; any more are titles and captions."""

    shapes: list[Shape]
    curves: list[Curve]
    labels: list[Text]

    def bounds(self) -> tuple[Array, Array]:
        """The top left and bottom right corners of a box around the scene, with a margin."""
        boxes: list[Shape | Text] = [*self.shapes, *self.labels]
        corners = [box.centre + sign * box.half for box in boxes for sign in (-1, 1)]
        points = np.vstack([*corners, *(curve.points for curve in self.curves)])
        return points.min(0) - 8, points.max(0) + 8

    def include(self, other: "Scene", shift: Array) -> None:
        """Add another scene, moved by `shift`. Its shapes are moved in place, and not copied."""
        for shape in other.shapes:
            shape.centre = shape.centre + shift
        self.shapes.extend(other.shapes)
        self.curves.extend(curve._replace(points=curve.points + shift) for curve in other.curves)
        self.labels.extend(label._replace(centre=label.centre + shift) for label in other.labels)
