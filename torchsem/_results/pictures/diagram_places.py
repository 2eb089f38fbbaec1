"""Where a path diagram's variables stand.

Causes are on the left and outcomes on the right. Indicators form a column beside their factor, or
in a chain of factors a row above or below it. A general factor stands on their other side.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchsem._results.pictures.diagram_scene import Link, Shape

_ROW, _WIDE_ROW = 30.0, 50.0  # The wide one has room for a residual between two indicators.
_NODE, _COLUMN, _FAN = 84.0, 110.0, 110.0
_LEVEL, _GAP = 104.0, 22.0  # In a chain: from a factor to its row, and within that row.


class _Block(NamedTuple):
    """One variable, or factors with the same indicators, and the indicators drawn with it."""

    names: list[str]
    items: list[str]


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


def _general_factors(items: Mapping[str, list[str]]) -> list[str]:
    """Those whose indicators mostly belong to narrower factors too."""
    sets = {name: set(own) for name, own in items.items()}
    return [
        name
        for name, own in sets.items()
        if 2 * len(set().union(*(other for other in sets.values() if other < own))) > len(own)
    ]


def _blocks(
    shapes: Mapping[str, Shape],
    loadings: Sequence[Link],
    items: Mapping[str, list[str]],
    general: Sequence[str],
) -> list[_Block]:
    first_twin = {x: next(y for y in items if items[y] == items[x]) for x in items}
    owner: dict[str, str] = {}
    for link in sorted(loadings, key=lambda link: -abs(link.size)):
        if link.source not in general:
            owner.setdefault(link.target, first_twin[link.source])
    for own in (items[name] for name in general):  # An item of theirs alone joins its neighbour.
        latest = next(owner[item] for item in own if item in owner)
        for item in own:
            latest = owner.setdefault(item, latest)
    inner = [name for name in shapes if name not in owner and name not in general]
    return [
        _Block(
            [x for x in inner if first_twin.get(x, x) == name],
            [x for x in shapes if owner.get(x) == name],
        )
        for name in inner
        if first_twin.get(name, name) == name
    ]


def _side_by_side(
    shapes: Mapping[str, Shape],
    blocks: Sequence[_Block],
    ranks: Mapping[str, int],
    paths: Sequence[Link],
) -> None:
    is_flat = not any(ranks.values())
    right = {x for b in blocks if b.items and (ranks[b.names[0]] or is_flat) for x in b.names}
    for _ in range(max(ranks.values())):
        right |= {k.target for k in paths if k.source in right and k.target in ranks}
    last = 1 + max((rank for name, rank in ranks.items() if name not in right), default=-1)
    column_of = {name: last if name in right else rank for name, rank in ranks.items()}
    spans = [
        (column_of[k.source], column_of[k.target])
        for k in paths
        if {k.source, k.target} <= ranks.keys()
    ]
    widest = max(shapes[name].half[0] for name in ranks)
    busiest = max(Counter(a for a, b in spans if a < b).values(), default=0)
    stride = 2 * widest + _COLUMN * min(2, max(1, busiest / 4))  # More arrows need more room.
    for column in sorted(set(column_of.values())):
        own = sorted(
            (b for b in blocks if column_of[b.names[0]] == column), key=lambda b: ranks[b.names[0]]
        )
        items = [shapes[item] for block in own for item in block.items]
        is_shared = any(len(b.names) > 1 for b in own)
        row = _WIDE_ROW if is_shared or any(x.has_factors_on_both_sides for x in items) else _ROW
        heights = [max((len(b.items) + 0.6) * row, _NODE * len(b.names)) for b in own]
        top = -sum(heights) / 2
        # A path that passes this column keeps the middle.
        gap = _NODE * (not items and any(a < column < b for a, b in spans))
        above = (len(own) + 1) // 2
        top = -sum(heights[:above]) - gap / 2 if gap else top
        x, side = column * stride, 1 if column == last else -1
        half = max((item.half[0] for item in items), default=0)
        for k, (block, height) in enumerate(zip(own, heights, strict=True)):
            top += gap * (k == above)
            for j, name in enumerate(block.names):
                shapes[name].centre = np.array([x, top + height * (j + 0.5) / len(block.names)])
            reach = widest + half + _FAN * (1 + 0.6 * is_shared)
            for j, item in enumerate(shapes[name] for name in block.items):
                down = (j - (len(block.items) - 1) / 2) * row
                item.centre = np.array([x + side * reach, top + height / 2 + down])
                item.outward, item.half[0] = np.array([side, 0.0]), half
            top += height


def _in_a_chain(shapes: Mapping[str, Shape], columns: Sequence[Sequence[_Block]]) -> None:
    left, has_two_rows = 0.0, any(len(own) > 1 and own[1].items for own in columns)
    for own in columns:
        step = _GAP + 2 * max(shapes[name].half[0] for b in own for name in b.items or b.names)
        span = max(step * max(len(block.items) for block in own) + _GAP, step + _COLUMN)
        for k, block in enumerate(own):
            centre = np.array([left + span / 2, k * _NODE * (1 + 0.4 * has_two_rows)])
            shapes[block.names[0]].centre = centre
            for j, item in enumerate(shapes[name] for name in block.items):
                item.outward = np.array([0.0, 1 if k else -1])
                across = np.array([(j - (len(block.items) - 1) / 2) * step, 0])
                item.centre = (
                    centre + across + item.outward * _LEVEL * (0.8 if len(block.items) == 1 else 1)
                )
        left += span


def place(shapes: Mapping[str, Shape], paths: Sequence[Link]) -> None:
    loadings = [k for k in paths if k.op == "=~" and shapes[k.target].kind == "observed"]
    pairs = {(k.source, k.target) for k in loadings}
    items = {name: own for name in shapes if (own := [x for x in shapes if (name, x) in pairs])}
    general = _general_factors(items)
    for item in (item for name in general for item in items[name]):
        shapes[item].has_factors_on_both_sides = True
    blocks = _blocks(shapes, loadings, items, general)
    ranks = _ranks([name for block in blocks for name in block.names], paths)
    columns = [
        sorted(
            (block for block in blocks if ranks[block.names[0]] == rank),
            key=lambda block: (
                not block.items,
                [set(block.items).isdisjoint(items[x]) for x in general],
            ),
        )
        for rank in sorted(set(ranks.values()))
    ]
    measured = [sum(bool(block.items) for block in own) for own in columns]
    fits = all(len(b.names) == 1 for b in blocks) and all(
        count < 2 or len(own) == 2 for count, own in zip(measured, columns, strict=True)
    )
    if fits and sum(map(bool, measured)) > 2 - bool(general):
        _in_a_chain(shapes, columns)
    else:
        _side_by_side(shapes, blocks, ranks, paths)
    _opposite(shapes, general, items)


def _opposite(
    shapes: Mapping[str, Shape], general: Sequence[str], items: Mapping[str, list[str]]
) -> None:
    for k, name in enumerate(general):
        own, shape = [shapes[item] for item in items[name]], shapes[name]
        centres, outward = np.array([item.centre for item in own]), own[0].outward
        reach = abs(outward) @ (shape.half + own[0].half) + max(
            _NODE, np.ptp(centres, axis=0).max() / 2.4
        )
        shape.centre = centres.mean(0) + outward * reach
        while any((abs(shapes[x].centre - shape.centre) < _NODE).all() for x in general[:k]):
            shape.centre = shape.centre + abs(outward[::-1]) * _NODE / 4
