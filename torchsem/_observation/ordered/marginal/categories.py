"""Rows' answers as category numbers, and which thresholds each group's answers can estimate.

The C categories of all k items are numbered through, and the number C is a missing answer. Each
category lies between two *cuts*: the T thresholds of all the items, then −∞, and then ∞.

A threshold beside a category that nobody chose has no maximum of its own. It runs to infinity, or
meets its neighbour. Such a threshold is replaced by the cut at which it would end.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._structure.layout import THRESHOLD, Array, Layout


def category_numbers(rows: Rows, values: Tensor) -> Tensor:
    """Each answer's place among its item's categories, (n, k), or −1 where it is missing."""
    columns = []
    for name, codes in rows.categories.items():
        column = values[:, rows.table.observed.index(name)].contiguous()
        places = torch.searchsorted(codes, column).masked_fill(column.isnan(), -1)
        columns.append(places.to(torch.int8))
    return torch.stack(columns, 1)


class Cuts:
    """The map from categories to cuts in each of G groups. `counts`, (G, C), are their answers.

    Attributes:
        first_category: The number of each item's first category, (k,).
        item_of_category: (C + 1,).
        item_of_threshold: (T,).
        stand_ins: The cut that each threshold is replaced by, which is usually itself, (G, T).
        lower, upper: The cuts of each category, (G, C + 1).
        is_silent: (G, k). True for an item whose answers in that group say nothing, since they are
            all alike or all missing.
        is_idle: (q,). True for the parameters on which the likelihood does not depend.
    """

    def __init__(self, layout: Layout, sizes: list[int], counts: Array) -> None:
        items = np.arange(len(sizes))
        self.first_category = np.cumsum([0, *sizes[:-1]])
        self.item_of_category = np.append(items.repeat(sizes), 0)
        self.item_of_threshold = items.repeat(np.subtract(sizes, 1))
        count = len(self.item_of_threshold)
        self.below_all, self.above_all = count, count + 1
        groups = layout.table.group_count
        is_threshold = layout.kind == THRESHOLD
        # The table row of each threshold in each group.
        self.threshold_rows = np.empty((groups, count), np.int64)
        places = layout.slot[is_threshold] - layout.threshold_start
        self.threshold_rows[layout.group[is_threshold], places] = np.flatnonzero(is_threshold)
        self.stand_ins = np.tile(np.arange(count), (groups, 1))
        self.lower = np.full((groups, len(self.item_of_category)), self.below_all)
        self.upper = np.full_like(self.lower, self.above_all)
        self.is_silent = np.zeros((groups, len(sizes)), bool)
        may_be_replaced = self._may_be_replaced(layout)
        for group, item in itertools.product(range(groups), items):
            start, size = self.first_category[item], sizes[item]
            thresholds = slice(start - item, start - item + size - 1)
            is_chosen = counts[group, start : start + size] > 0
            if not is_chosen.all():
                self._replace(
                    self.stand_ins[group, thresholds], is_chosen, may_be_replaced[group, thresholds]
                )
            cuts = self.stand_ins[group, thresholds]
            self.lower[group, start + 1 : start + size] = cuts
            self.upper[group, start : start + size - 1] = cuts
            self.is_silent[group, item] = (cuts >= count).all() or not is_chosen.any()
        self.is_idle = self._idle(layout)

    def _may_be_replaced(self, layout: Layout) -> Array:
        """Whether each threshold, (G, T), is free and serves no other item or group."""
        index = layout.index[self.threshold_rows]
        uses = np.bincount(layout.index[layout.index >= 0], minlength=1)
        is_own = (index >= 0) & (uses[index.clip(min=0)] == 1)
        return is_own & ~np.isin(self.threshold_rows, layout.table.constrained_rows)

    def _replace(self, cuts: Array, is_chosen: Array, may_be_replaced: Array) -> None:
        """Change one item's `cuts` in place. Threshold t lies between categories t and t + 1."""
        for t in np.flatnonzero(may_be_replaced):
            if not is_chosen[: t + 1].any():
                cuts[t] = self.below_all
            elif not is_chosen[t + 1 :].any():
                cuts[t] = self.above_all
            elif not is_chosen[t]:
                cuts[t] = cuts[t - 1]
            elif not is_chosen[t + 1] and not may_be_replaced[t + 1]:
                cuts[t] = cuts[t + 1]

    def _idle(self, layout: Layout) -> Array:
        """The parameters that have only rows of silent items, or thresholds that were replaced."""
        is_silent = np.zeros(layout.variance_row.shape, bool)
        is_silent[:, layout.ordered] = self.is_silent
        row_is_idle = is_silent[layout.group, layout.first]
        row_is_idle[self.threshold_rows] |= self.stand_ins != np.arange(self.below_all)
        is_idle = np.ones(len(layout.first_rows), bool)
        is_idle[layout.index[(layout.index >= 0) & ~row_is_idle]] = False
        return is_idle
