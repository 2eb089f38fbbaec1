"""An exploratory block in a summary: a matrix of loadings, in place of a line for each.

A block is a set of exploratory factors together with the items that load on all of them.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from torchsem._results.reports.outline import Block, Estimate
from torchsem._results.reports.summary import Matrix, Section

_MOST_FACTORS = 8  # So many columns fit in 80 characters.
_MOST_ITEMS = 30  # With more, only the items that define the factors are shown.
_SHOWN_ITEMS = 8  # how many are then shown: enough for one for each factor
_MOST_WITH_MEANS = 12  # More items' intercepts and thresholds would bury the matrix.
_SIGNIFICANCE = 0.01  # A matrix holds many tests, so the usual 0.05 would mark too much.


def is_in_matrix(row: Estimate, factors: set[str], items: set[str], is_long: bool) -> bool:
    """Whether a row is left out of the summary's lists because the block's matrices replace it.

    If the block `is_long`, its items' intercepts, thresholds and scale factors are left out too.
    """
    if row.op == "=~":
        return row.lhs in factors
    if row.op == "~~":
        is_unit_or_correlation = row.lhs != row.rhs or (row.fixed and row.est == 1)
        is_among_factors = row.lhs in factors and row.rhs in factors and is_unit_or_correlation
        return is_among_factors or (row.lhs == row.rhs and row.lhs in items)
    if row.op == "~1" and row.lhs in factors:
        return row.is_zero
    return is_long and row.op in ("~1", "|", "~*~") and row.lhs in items


def without_blocks(rows: Sequence[Estimate], blocks: Sequence[Block]) -> Sequence[Estimate]:
    """The rows that remain to be listed once the blocks are shown as matrices."""
    for factors, items in blocks:
        names = set(factors), set(items)
        rows = [row for row in rows if not is_in_matrix(row, *names, len(items) > _MOST_WITH_MEANS)]
    return rows


def _cell(row: Estimate | None) -> str:
    """A standardised estimate, followed by a star if it is significant and otherwise a space."""
    if row is None:
        return ""
    return f"{row.std_all:z.2f}" + ("*" if row.pvalue < _SIGNIFICANCE else " ")


def _defining_items(loadings: np.ndarray) -> list[int]:
    """The indices of the few items to show, from `loadings`, (items, factors).

    Each factor's largest loading is taken, then each one's second largest, and so on. The chosen
    items are ordered by the factor on which they load most.
    """
    ranked = (-np.abs(loadings)).argsort(0, kind="stable")
    chosen = list(dict.fromkeys(ranked.flatten().tolist()))[:_SHOWN_ITEMS]
    return sorted(chosen, key=lambda item: int(np.abs(loadings[item]).argmax()))


def block_sections(rows: Sequence[Estimate], blocks: Sequence[Block]) -> Iterator[Section]:
    """Each block's standardised loadings, and its factor correlations unless they are all 0.

    `rows` are the estimates of one level of one group.
    """
    cells = {(row.lhs, row.op, row.rhs): row for row in rows} if blocks else {}
    cells |= {(b, op, a): row for (a, op, b), row in cells.items() if op == "~~"}
    for block in blocks:
        factors = block.factors[:_MOST_FACTORS]
        items = block.items
        loadings = [[cells[factor, "=~", item] for factor in factors] for item in items]
        shown: Sequence[int] = range(len(items))
        if len(items) > _MOST_ITEMS:
            shown = _defining_items(
                np.array([[row.std_all for row in of_item] for of_item in loadings])
            )
        lines = [
            (
                items[j],
                *map(_cell, loadings[j]),
                f"{cells[items[j], '~~', items[j]].std_all:z.2f} ",
            )
            for j in shown
        ]
        if len(shown) < len(items) or len(factors) < len(block.factors):
            lines.append(
                (
                    f"{len(shown)} of {len(items)} variables and {len(factors)} of "
                    f"{len(block.factors)} factors; loadings() has them all.",
                )
            )
        has_marks = any("*" in cell for line in lines for cell in line[1:])
        title = "Standardised loadings" + (f" (* p < {_SIGNIFICANCE})" if has_marks else "")
        yield Matrix(title, lines, (*factors, "Unique"))
        correlations = [
            [cells.get((a, "~~", b)) for b in factors[:k]] for k, a in enumerate(factors)
        ]
        if any(row is not None and row.est != 0 for of_factor in correlations for row in of_factor):
            lines = [
                (name, *map(_cell, of_factor))
                for name, of_factor in zip(factors, correlations, strict=True)
            ]
            yield Matrix("Factor correlations", lines[1:], tuple(factors[:-1]))
