"""Positions of the variables in a path diagram. `place` is the entry point.

Causes are on the left and outcomes on the right, in one of two arrangements. Side by side, each
factor's indicators form a column to its left or right. In a chain of factors they form a row above
or below it. A general factor, as in a bifactor model, stands on the indicators' other side.

Lengths are in points, and y runs downwards. `shapes` maps each variable's name to its shape, and
`items` maps each factor to its observed indicators.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchsem._results.pictures.diagram_scene import Link, Shape

_ROW_SPACING = 30.0  # From one indicator to the next, in a column.
_WIDE_ROW_SPACING = 50.0  # The same, with room for a residual's arrow between the two.
_NODE_SPACING = (
    84.0  # From one factor, or other variable that is not an indicator, to the next below it.
)
_COLUMN_GAP = 110.0  # The least room for the arrows between two columns.
_LOADINGS_GAP = 110.0  # The room for the loadings between a factor and its column of indicators.
_CHAIN_DROP = 104.0  # In a chain, from a factor to its row of indicators.
_CHAIN_GAP = 22.0  # In a chain, between two indicators in a row.


class _Block(NamedTuple):
    """Variables that are placed as a unit.

    `names` is one variable, or several factors with the same indicators. `items` are the indicators
    that are drawn with them.
    """

    names: list[str]
    items: list[str]


def _ranks(names: Sequence[str], paths: Iterable[Link]) -> dict[str, int]:
    """The length of the longest chain of causes that leads to each of these variables.

    A feedback loop is cut at the variable that has the most causes already ranked.
    """
    causes: dict[str, set[str]] = {name: set() for name in names}
    for link in paths:
        if link.source in causes and link.target in causes:
            causes[link.target].add(link.source)
    ranks: dict[str, int] = {}
    while waiting := [name for name in names if name not in ranks]:
        ready = [name for name in waiting if causes[name] <= ranks.keys()]
        for name in ready or [max(waiting, key=lambda name: len(causes[name] & ranks.keys()))]:
            ranks[name] = 1 + max(
                (ranks[cause] for cause in causes[name] if cause in ranks), default=-1
            )
    return ranks


def _general_factors(items: Mapping[str, list[str]]) -> list[str]:
    """The general factors: those with more than half their indicators on narrower factors too.

    A factor is narrower if its indicators are a proper subset of the general factor's.
    """
    sets = {name: set(indicators) for name, indicators in items.items()}
    return [
        name
        for name, indicators in sets.items()
        if 2 * len(set().union(*(other for other in sets.values() if other < indicators)))
        > len(indicators)
    ]


def _blocks(
    shapes: Mapping[str, Shape],
    loadings: Sequence[Link],
    items: Mapping[str, list[str]],
    general: Sequence[str],
) -> list[_Block]:
    """Divide all variables but the general factors into blocks.

    Each indicator goes with the factor, other than a general one, on which it loads most.
    """
    # Factors with the same indicators are twins, and the first of them stands for their block.
    first_twin = {
        factor: next(twin for twin in items if items[twin] == items[factor]) for factor in items
    }
    owner: dict[str, str] = {}
    for link in sorted(loadings, key=lambda link: -abs(link.size)):
        if link.source not in general:
            owner.setdefault(link.target, first_twin[link.source])
    # An item that loads only on a general factor joins the block of a neighbouring item.
    for indicators in (items[name] for name in general):
        latest = next(owner[item] for item in indicators if item in owner)
        for item in indicators:
            latest = owner.setdefault(item, latest)
    structural = [name for name in shapes if name not in owner and name not in general]
    return [
        _Block(
            [twin_name for twin_name in structural if first_twin.get(twin_name, twin_name) == name],
            [item for item in shapes if owner.get(item) == name],
        )
        for name in structural
        if first_twin.get(name, name) == name
    ]


def _side_by_side(
    shapes: Mapping[str, Shape],
    blocks: Sequence[_Block],
    ranks: Mapping[str, int],
    paths: Sequence[Link],
) -> None:
    """Place the blocks in columns, with each block's indicators in a column beside it.

    Factors that have both indicators and causes share the last column with all that they lead to,
    and have their indicators on the right. So do all factors if no block has a cause. Any other
    block is in the column of its rank, with its indicators on the left.
    """
    is_flat = not any(ranks.values())
    in_last_column = {
        name for b in blocks if b.items and (ranks[b.names[0]] or is_flat) for name in b.names
    }
    for _ in range(max(ranks.values())):  # Add all that those factors lead to.
        in_last_column |= {
            link.target for link in paths if link.source in in_last_column and link.target in ranks
        }
    last_column = 1 + max(
        (rank for name, rank in ranks.items() if name not in in_last_column), default=-1
    )
    column_of = {
        name: last_column if name in in_last_column else rank for name, rank in ranks.items()
    }
    spans = [
        (column_of[link.source], column_of[link.target])
        for link in paths
        if {link.source, link.target} <= ranks.keys()
    ]
    widest = max(shapes[name].half[0] for name in ranks)
    most_arrows = max(Counter(start for start, end in spans if start < end).values(), default=0)
    # More arrows need more room.
    stride = 2 * widest + _COLUMN_GAP * min(2, max(1, most_arrows / 4))
    for column in sorted(set(column_of.values())):
        column_blocks = sorted(
            (b for b in blocks if column_of[b.names[0]] == column), key=lambda b: ranks[b.names[0]]
        )
        items = [shapes[item] for block in column_blocks for item in block.items]
        has_twins = any(len(b.names) > 1 for b in column_blocks)
        row_spacing = (
            _WIDE_ROW_SPACING
            if has_twins or any(item.has_factors_on_both_sides for item in items)
            else _ROW_SPACING
        )
        heights = [
            max((len(b.items) + 0.6) * row_spacing, _NODE_SPACING * len(b.names))
            for b in column_blocks
        ]
        top = -sum(heights) / 2
        # Leave the middle of a column without indicators open for any path that passes through.
        gap = _NODE_SPACING * (not items and any(start < column < end for start, end in spans))
        count_above = (len(column_blocks) + 1) // 2
        top = -sum(heights[:count_above]) - gap / 2 if gap else top
        x = column * stride
        side = 1 if column == last_column else -1
        item_half_width = max((item.half[0] for item in items), default=0)
        for position, (block, height) in enumerate(zip(column_blocks, heights, strict=True)):
            top += gap * (position == count_above)
            for j, name in enumerate(block.names):
                shapes[name].centre = np.array([x, top + height * (j + 0.5) / len(block.names)])
            reach = widest + item_half_width + _LOADINGS_GAP * (1 + 0.6 * has_twins)
            for j, item in enumerate(shapes[name] for name in block.items):
                down = (j - (len(block.items) - 1) / 2) * row_spacing
                item.centre = np.array([x + side * reach, top + height / 2 + down])
                item.outward = np.array([side, 0.0])
                item.half[0] = item_half_width  # The boxes in a column all have the same width.
            top += height


def _in_a_chain(shapes: Mapping[str, Shape], columns: Sequence[Sequence[_Block]]) -> None:
    """Place the columns from left to right, with the indicators in rows.

    A column's first block has its indicators above it, and a second block has them below.
    """
    left = 0.0
    has_two_rows = any(len(column) > 1 and column[1].items for column in columns)
    for column in columns:
        step = _CHAIN_GAP + 2 * max(
            shapes[name].half[0] for b in column for name in b.items or b.names
        )
        span = max(
            step * max(len(block.items) for block in column) + _CHAIN_GAP, step + _COLUMN_GAP
        )
        for k, block in enumerate(column):
            centre = np.array([left + span / 2, k * _NODE_SPACING * (1 + 0.4 * has_two_rows)])
            shapes[block.names[0]].centre = centre
            for j, item in enumerate(shapes[name] for name in block.items):
                item.outward = np.array([0.0, 1 if k else -1])
                across = np.array([(j - (len(block.items) - 1) / 2) * step, 0])
                item.centre = (
                    centre
                    + across
                    + item.outward * _CHAIN_DROP * (0.8 if len(block.items) == 1 else 1)
                )
        left += span


def place(shapes: Mapping[str, Shape], paths: Sequence[Link]) -> None:
    """Choose an arrangement, and set every shape's position in place.

    `paths` are the loadings and the regressions. Indicators also get their `outward` direction.
    """
    loadings = [
        link for link in paths if link.op == "=~" and shapes[link.target].kind == "observed"
    ]
    pairs = {(link.source, link.target) for link in loadings}
    items = {
        name: indicators
        for name in shapes
        if (indicators := [item for item in shapes if (name, item) in pairs])
    }
    general = _general_factors(items)
    for item in (item for name in general for item in items[name]):
        shapes[item].has_factors_on_both_sides = True
    blocks = _blocks(shapes, loadings, items, general)
    ranks = _ranks([name for block in blocks for name in block.names], paths)
    # Within a rank, blocks with indicators come first, sorted by the general factors they share.
    columns = [
        sorted(
            (block for block in blocks if ranks[block.names[0]] == rank),
            key=lambda block: (
                not block.items,
                [set(block.items).isdisjoint(items[factor]) for factor in general],
            ),
        )
        for rank in sorted(set(ranks.values()))
    ]
    measured_counts = [sum(bool(block.items) for block in column) for column in columns]
    # A chain has room for only two rows of indicators. It is used if at least three columns have
    # indicators, or two with a general factor.
    chain_fits = all(len(b.names) == 1 for b in blocks) and all(
        count < 2 or len(column) == 2
        for count, column in zip(measured_counts, columns, strict=True)
    )
    if chain_fits and sum(map(bool, measured_counts)) > 2 - bool(general):
        _in_a_chain(shapes, columns)
    else:
        _side_by_side(shapes, blocks, ranks, paths)
    _place_general_factors(shapes, general, items)


def _place_general_factors(
    shapes: Mapping[str, Shape], general: Sequence[str], items: Mapping[str, list[str]]
) -> None:
    """Place each general factor beyond its indicators, on the side away from their own factors."""
    for k, name in enumerate(general):
        shape = shapes[name]
        indicators = [shapes[item] for item in items[name]]
        centres = np.array([item.centre for item in indicators])
        outward = indicators[0].outward
        # The more the indicators spread, the further away it stands, so that no arrow is too steep.
        reach = abs(outward) @ (shape.half + indicators[0].half) + max(
            _NODE_SPACING, np.ptp(centres, axis=0).max() / 2.4
        )
        shape.centre = centres.mean(0) + outward * reach
        # Slide it along the indicators until it is clear of the general factors placed before it.
        while any(
            (abs(shapes[earlier].centre - shape.centre) < _NODE_SPACING).all()
            for earlier in general[:k]
        ):
            shape.centre = shape.centre + abs(outward[::-1]) * _NODE_SPACING / 4
