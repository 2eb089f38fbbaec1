"""`Nodes`: how a fit takes the integrals of a data set's rows.

It uses as few nodes as agree with the next finer rule on some of the rows, or a shared grid.
"""

import math

import torch
from torch import Tensor

from torchsem._likelihood.units import Part
from torchsem._observation.ordered.marginal.grid import Grid
from torchsem._observation.ordered.marginal.item_data import ItemData
from torchsem._observation.ordered.marginal.quadrature import (
    Rule,
    chosen_rule,
    locate,
    log_integral,
    rules,
)

# A rule is fine enough if a row's log-likelihood is this near the next rule's, on average.
_TOLERANCE = 1e-5
_ROWS_FOR_RULE = 128
_ROWS_FOR_STOCHASTIC_RULE = 16  # It never meets the tolerance, and has many nodes.
_ROWS_FOR_GRID = 2000  # The grid must reach the most extreme rows, so it takes more to place it.
# A rule may always have so many nodes, and more while a pass has fewer than so many chances.
_AFFORDABLE_NODES = 500
_AFFORDABLE_CHANCES = 4e6
# Measured times, as multiples of that of one category at a node that all rows share.
_TIME_OF_OWN_CHANCE = 400
_TIME_OF_SHARED_NODE = 100
_WORTH_OF_ACCURACY = 4  # A grid may take so many times as long as a rule that is too coarse.
_MOST_GRID_NUMBERS = 2**23  # In the table of every category at every node.
_NUMBERS_PER_CHANCE = 30  # About how many the derivatives hold for each answer and node.


class Nodes:
    """`points` is the number of Gauss-Hermite points on each axis, if the user chose one.

    Attributes:
        rule: The rule for each row's own nodes.
        error: How far a row's log-likelihood is from that under the next finer rule, on average.
        grids: For each group, a grid that all its rows share, if those are quicker than `rule`.
    """

    def __init__(self, data: ItemData, points: int | None) -> None:
        self._data = data
        if points is None:
            self._rules = rules(data.dimensions)
        else:
            numbers_per_node = _NUMBERS_PER_CHANCE * data.item_count
            self._rules = [chosen_rule(data.dimensions, points, numbers_per_node)]
        self._may_use_grids = points is None and data.has_only_items and data.dimensions > 0
        self.rule = self.coarsest_rule = self._rules[0]
        self.error = 0.0
        self.grids: list[Grid] = []

    @property
    def finer_rule(self) -> Rule:
        """The rule after `rule`, if there is one."""
        return self._rules[min(self._rules.index(self.rule) + 1, len(self._rules) - 1)]

    @property
    def are_accurate(self) -> bool:
        return bool(self.grids) or self.error <= _TOLERANCE

    def adapt(self, theta: Tensor) -> None:
        self._choose_rule(theta)
        self.grids = self._shared_grids(theta) if self._may_use_grids else []

    def _choose_rule(self, theta: Tensor) -> None:
        """Go to finer rules until one agrees with the next, or the next would take too long.

        It never goes back to a coarser one, which could keep the solver from settling.
        """
        data = self._data
        if self.finer_rule == self.rule:
            return
        most_nodes = max(_AFFORDABLE_NODES, _AFFORDABLE_CHANCES / (len(data) * data.item_count))
        rows = _ROWS_FOR_RULE if not self.rule.is_stochastic else _ROWS_FOR_STOCHASTIC_RULE
        parts = data.units.parts(data.item_count, math.ceil(len(data) / rows))
        located = [(answers := data.answers_at(theta, part), locate(answers)) for part in parts]

        def values(rule: Rule) -> Tensor:
            return torch.cat([log_integral(answers, place, rule) for answers, place in located])

        present = values(self.rule)
        while True:
            finer = values(self.finer_rule)
            self.error = float((finer - present).abs().mean())
            is_last = self.finer_rule == self._rules[-1]  # It is kept for measuring the error.
            if not self.error > _TOLERANCE or is_last or self.finer_rule.node_count > most_nodes:
                return
            self.rule = self.finer_rule
            present = finer

    def _shared_grids(self, theta: Tensor) -> list[Grid]:
        """Each group's grid, or none at all if one of them would be too large."""
        data = self._data
        time = _TIME_OF_OWN_CHANCE * self.rule.node_count * data.item_count
        time *= 1 if self.error <= _TOLERANCE else _WORTH_OF_ACCURACY
        most_nodes = min(
            time / (data.category_count + _TIME_OF_SHARED_NODE),
            _MOST_GRID_NUMBERS / data.category_count,
        )
        grids = []
        start = 0
        for group, size in enumerate(data.units.sizes):
            part = Part(group, slice(start, start + size, math.ceil(size / _ROWS_FOR_GRID)))
            answers = data.answers_at(theta, part)
            if (grid := Grid.covering(answers, locate(answers), most_nodes)) is None:
                return []
            grids.append(grid)
            start += size
        return grids
