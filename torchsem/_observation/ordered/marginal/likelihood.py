"""`ItemResponses`: the marginal likelihood of a data set with ordered items, for a fit.

The total and its gradient come from a shared grid where there is one, and otherwise from autograd.
The scores and the information come from `information`. θ has q elements.
"""

import copy
import itertools
import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._likelihood.base import Likelihood
from torchsem._likelihood.units import Part
from torchsem._linalg.autodiff import gradient_of
from torchsem._moments.sample import Sample
from torchsem._notes import Note
from torchsem._observation.ordered.marginal import extremes
from torchsem._observation.ordered.marginal.equations import ItemEquations
from torchsem._observation.ordered.marginal.information import ItemDerivatives
from torchsem._observation.ordered.marginal.item_data import ItemData
from torchsem._observation.ordered.marginal.nodes import Nodes
from torchsem._observation.ordered.marginal.quadrature import Rule, following, locate, log_integral
from torchsem._observation.ordered.marginal.start import item_start
from torchsem._structure.structure import Structure
from torchsem._wording import option

_ROUGH_ROWS = 3000  # So many rows, or a few for each parameter, show the curvature well enough.
_ROUGH_ROWS_PER_PARAMETER = 10
_LARGER_PARTS_ON_GRID = 4  # A pass over a grid holds only two large tensors.


class ItemResponses(Likelihood):
    """`points` is the number of Gauss-Hermite points on each axis, if the user chose one."""

    def __init__(self, structure: Structure, rows: Rows, points: int | None = None) -> None:
        equations = ItemEquations(structure)
        equations.require_independence(option("estimator", "mml"))
        self._data = ItemData(structure, rows, equations)
        super().__init__(structure, rows, self._data.units)
        self.is_held |= structure.tensor(self._data.cuts.is_idle)
        self._nodes = Nodes(self._data, points)
        self.use(self._nodes.rule)
        self._latest_derivatives: dict[int, ItemDerivatives] = {}  # by group

    def use(self, rule: Rule) -> "ItemResponses":
        """Integrate by this rule from now on."""
        self._rule = rule
        self.numbers_per_unit = rule.node_count * self._data.item_count
        return self

    def adapt(self, theta: Tensor) -> None:
        nodes = self._nodes
        nodes.adapt(theta)
        self.use(nodes.rule)
        self.error = nodes.error

    def finer(self) -> Likelihood | None:
        return None if self._nodes.are_accurate else copy.copy(self).use(self._nodes.finer_rule)

    def _of_part(self, theta: Tensor, part: Part, nodes_follow: bool) -> Tensor:
        terms = self._data.terms(theta, part.group, part.units)
        answers = self._data.answers(terms, part)
        location = locate(answers)
        location = following(answers, location) if nodes_follow else location
        return log_integral(answers, location, self._rule) + terms.log_density

    def of_part(self, theta: Tensor, part: Part) -> Tensor:
        """The gradient allows for the nodes' movement, since a line search needs it to be exact."""
        return self._of_part(
            theta, part, nodes_follow=theta.requires_grad and self._data.dimensions > 0
        )

    def at_valid_theta(self, theta: Tensor, part: Part) -> Tensor:
        return self._of_part(theta, part, nodes_follow=False)

    # The total and its gradient.

    def total(self, theta: Tensor) -> Tensor:
        """ℓ, by a finer rule than the solver's, since it is computed only once."""
        if self._nodes.grids:
            return self._total_on_grids(theta)
        return Likelihood.total(copy.copy(self).use(self._nodes.finer_rule), theta)

    def total_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        if self._nodes.grids:
            return gradient_of(self._total_on_grids, theta)
        return super().total_and_gradient(theta)

    def _total_on_grids(self, theta: Tensor) -> Tensor:
        """ℓ, with the right gradient but no second derivative."""
        total = theta.new_zeros(())
        for group, grid in enumerate(self._nodes.grids):
            log_chances = grid.log_chances(self._data.every_category(theta, group))
            table = log_chances.detach().contiguous()
            parts = self.units.parts(math.ceil(max(table.shape) / _LARGER_PARTS_ON_GRID))
            in_group = [part for part in parts if part.group == group]
            both = self.sum_over(partial(self._posterior_counts, table), in_group)
            total = total + both[0] + ((log_chances - table) * both[1:].view_as(table)).sum()
        return total

    def _posterior_counts(self, table: Tensor, part: Part) -> Tensor:
        """The two results of `Grid.posterior_counts`, end to end."""
        grid, chosen = self._nodes.grids[part.group], self._data.chosen(part)
        value, counts = grid.posterior_counts(table, chosen, self.units.weights(part))
        return torch.cat([value[None], counts.flatten()])

    # Scores and information.

    def _derivatives(self, theta: Tensor, group: int) -> ItemDerivatives:
        known = self._latest_derivatives.get(group)
        if known is None or not torch.equal(known.theta, theta):
            known = ItemDerivatives(self.structure, self._data, theta, group)
            self._latest_derivatives[group] = known
        return known

    def scores(self, theta: Tensor, part: Part) -> Tensor:
        return self._derivatives(theta, part.group).scores(part, self._rule)

    def information(self, theta: Tensor, every: int = 1) -> Tensor:
        parts = self.parts(every)
        hessian = theta.new_zeros(len(theta), len(theta))
        for group, in_group in itertools.groupby(parts, lambda part: part.group):
            derivatives = self._derivatives(theta, group)
            sums = self.sum_over(partial(derivatives.sums, self._rule), list(in_group))
            hessian += derivatives.hessian(sums)
        return -(hessian + hessian.mT) / (2 * self.units.share_of(parts))

    def rough_information(self, theta: Tensor) -> Tensor:
        """The information from the coarsest rule, and from some of the rows if they are many."""
        enough = max(_ROUGH_ROWS, _ROUGH_ROWS_PER_PARAMETER * len(theta))
        rough = copy.copy(self).use(self._nodes.coarsest_rule)
        return rough.information(theta, math.ceil(len(self._data) / enough))

    # Start values, and items without finite estimates.

    def start(self, sample: Sample) -> Tensor:
        theta = item_start(self.structure, sample)[0]
        return extremes.with_silent_items_at_zero(self.structure, self._data.cuts, theta)

    def penalty(self, theta: Tensor) -> Tensor:
        return extremes.penalty(self.structure, theta)

    def completed(self, theta: Tensor) -> Tensor:
        return extremes.with_replaced_thresholds(self.structure, self._data.cuts, theta)

    def undetermined(self, theta: Tensor) -> Tensor:
        is_idle = self.structure.tensor(self._data.cuts.is_idle)
        return is_idle | extremes.of_steep_items(self.structure, theta)

    def notes(self, theta: Tensor) -> Iterator[Note]:
        yield from extremes.notes_on_categories(self.structure, self._data.cuts)
        yield from extremes.notes_on_slopes(self.structure, theta)
