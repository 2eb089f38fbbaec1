"""`ItemData`: a data set with ordered items, and its answers as a function of θ.

`equations` has the symbols, and `categories` explains the T + 2 cuts. There are k items.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._distributions.given_rows import in_data_units, predictors_log_prob
from torchsem._distributions.joint import joint, of_group
from torchsem._likelihood.units import Part, Units, distinct_rows
from torchsem._linalg.structured.factor_cov import shared_matvec
from torchsem._observation.ordered.marginal.categories import Cuts, category_numbers
from torchsem._observation.ordered.marginal.equations import ItemEquations, Parents
from torchsem._observation.ordered.marginal.links import FAR
from torchsem._observation.ordered.marginal.quadrature import Answers, keys_of
from torchsem._structure.structure import Structure


class Terms(NamedTuple):
    """One group's terms at θ. F's argument is a cut, less the coefficients times the regressors."""

    cuts: Tensor  # (T + 2,)
    coefficients: Tensor  # (k, P)
    # The regressors' distribution in each row. Without continuous values all rows have the same, so
    # it goes into the cuts and coefficients, and the regressors are z itself.
    parents: Parents | None = None
    log_density: Tensor | float = 0.0  # of the continuous values, given any fixed predictors


class ItemData:
    """The units are the rows. If they have only items and no design, equal ones are stored once.

    Attributes:
        dimensions: d, the length of z.
        lower, upper: Each group's `Cuts.lower` and `Cuts.upper`, as tensors.
    """

    def __init__(self, structure: Structure, rows: Rows, equations: ItemEquations) -> None:
        self._structure = structure
        self._equations = equations
        self._unknown = equations.unknown_parents(rows.values)
        self.dimensions = len(self._unknown)
        self.has_only_items = not equations.continuous
        sizes = [len(codes) for codes in rows.categories.values()]
        self.item_count = len(sizes)
        self.category_count = sum(sizes)
        numbers = [category_numbers(rows, values[0]) for values in rows.by_group()]
        self.units = Units.of(rows)
        if self.has_only_items and not rows.has_design:
            distinct = [distinct_rows(in_group + 1, max(sizes) + 1) for in_group in numbers]
            numbers = [in_group - 1 for in_group, _ in distinct]
            copies = torch.cat([counts for _, counts in distinct]).to(rows.values)
            self.units = Units(list(map(len, numbers)), copies, torch.ones_like(copies))
        self._numbers = torch.cat(numbers)
        self._values = rows.values[0] if self.has_only_items else torch.cat(rows.by_group(), 1)[0]
        self._first_category = structure.tensor(np.cumsum([0, *sizes[:-1]]))
        counts = np.zeros((len(numbers), self.category_count + 1), np.int64)
        for part in self.units.parts(self.item_count):
            chosen = self.chosen(part).flatten()
            counts[part.group] += chosen.bincount(minlength=counts.shape[1]).cpu().numpy()
        self.cuts = Cuts(structure.layout, sizes, counts)
        self.lower, self.upper = map(structure.tensor, (self.cuts.lower, self.cuts.upper))
        self._item_of_threshold = structure.tensor(self.cuts.item_of_threshold)
        self._item_of_category = structure.tensor(self.cuts.item_of_category[:-1])

    def __len__(self) -> int:
        return len(self._numbers)

    def chosen(self, part: Part) -> Tensor:
        """Each answer's number among all the items' categories, (n, k)."""
        numbers = self._numbers[part.units]
        return torch.where(numbers < 0, self.category_count, self._first_category + numbers)

    def terms(self, theta: Tensor, group: int, units: slice | None = None) -> Terms:
        """The terms at θ. With continuous values, the last two are only for the given `units`."""
        structure = self._structure
        m = of_group(structure, structure.matrices(theta), group)
        intercepts, scales, coefficients = self._equations.scaled(m)
        of_rows: tuple[Parents, Tensor | float] | tuple[()] = ()
        if self.has_only_items or units is not None:
            implied = joint(structure, m)
            normal = in_data_units(structure, implied)
            values = self._values[slice(0) if self.has_only_items else units]
            parents = self._equations.given(m, implied, normal, values, self._unknown)
            if self.has_only_items:
                intercepts = intercepts + scales * shared_matvec(coefficients, parents.mean)
                coefficients = coefficients @ parents.root
            else:
                of_predictors = predictors_log_prob(structure, normal, values)
                of_rows = parents, parents.log_density - of_predictors
        items = self._item_of_threshold
        cuts = (m.thresholds - intercepts[items]) / scales[items]
        return Terms(torch.cat([cuts, cuts.new_tensor([-FAR, FAR])]), coefficients, *of_rows)

    def answers(self, terms: Terms, part: Part) -> Answers:
        """A part's answers as a function of z."""
        chosen = self.chosen(part)
        lower, upper = (terms.cuts[cuts[part.group]][chosen] for cuts in (self.lower, self.upper))
        keys = keys_of(chosen)
        if terms.parents is None:
            return Answers(lower, upper, terms.coefficients, self._equations.link, keys)
        shifts = shared_matvec(terms.coefficients, terms.parents.mean)
        slopes = terms.coefficients @ terms.parents.root
        return Answers(lower - shifts, upper - shifts, slopes, self._equations.link, keys)

    def answers_at(self, theta: Tensor, part: Part) -> Answers:
        return self.answers(self.terms(theta, part.group, part.units), part)

    def every_category(self, theta: Tensor, group: int) -> Answers:
        """The answers of one row that gave every category of every item. It needs only items."""
        terms = self.terms(theta, group)
        lower, upper = self.lower[group, :-1], self.upper[group, :-1]
        # Nobody chose a category whose cuts have met. It gets a width, so that its log is finite.
        limits = terms.cuts[lower] - (lower == upper).to(theta), terms.cuts[upper]
        return Answers(*limits, terms.coefficients[self._item_of_category], self._equations.link)
