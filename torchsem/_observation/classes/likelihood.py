"""`Mixture`: the likelihood of a data set under latent classes, and its best maximum.

θ has q elements. There are K classes, N stored rows and B starts.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._distributions.categories import Categories
from torchsem._likelihood.base import Likelihood, Search
from torchsem._likelihood.maximum import maximum
from torchsem._likelihood.units import Part, Units
from torchsem._moments.sample import Sample
from torchsem._notes import Note, listing
from torchsem._observation.base import RowContext
from torchsem._observation.classes import bounds
from torchsem._observation.classes.given_classes import GivenClasses, log_shares
from torchsem._observation.classes.many_starts import ManyStarts
from torchsem._observation.classes.starts import (
    random_partitions,
    spaced_rows,
    start_rows,
    starts_from,
)
from torchsem._observation.ordered.marginal.given_items import NUMBERS_PER_ANSWER
from torchsem._runtime import seeded
from torchsem._solvers.solution import Settings
from torchsem._structure.constraints import are_met
from torchsem._structure.layout import COEFFICIENT
from torchsem._structure.structure import Structure
from torchsem._wording import option
from torchsem.errors import BoundaryWarning, ConvergenceWarning, DataError, DataWarning

if TYPE_CHECKING:
    from torchsem._observation.classes.model import LatentClasses

_STARTS = 50
_SAME_MAXIMUM = 0.02  # Two starts whose log-likelihoods end this near have found the same.
_MOST_SOLVED = 5  # So many of the best starts may be solved exactly, if the first ones collapse.
_SAME_MATRICES = 1e-9
_SMALL_CLASS = 10  # With fewer rows, a class's standard errors mean little.


class Mixture(Likelihood):
    """The units are the rows. With ordered items and no design, equal ones are stored once.

    Attributes:
        values, covariates, weights: Those of the stored rows.
        categories: The ordered items' codes, if there are any.
    """

    def __init__(self, structure: Structure, rows: Rows, observation: "LatentClasses") -> None:
        assert rows.covariates is not None
        values, units = torch.cat([rows.values[0], rows.covariates[0]], 1), Units.of(rows)
        if rows.categories and not rows.has_design:
            distinct, copies = values.nan_to_num(torch.inf).unique(dim=0, return_counts=True)
            values = distinct.masked_fill(distinct.isinf(), torch.nan)
            units = Units([len(values)], copies.to(values), values.new_ones(len(values)))
        super().__init__(structure, rows, units)
        self._observation = observation
        self.values, self.covariates = values.tensor_split([structure.p], 1)
        self._classes = classes = structure.table.classes
        if len(rows.values[0]) <= classes:
            raise DataError(f"{len(rows.values[0])} rows are too few for {classes} classes.")
        self.categories = Categories.of_rows(rows, structure.ordered_items, classes)
        self.weights = units.weights(Part(0, slice(None)))
        nodes = NUMBERS_PER_ANSWER if structure.table.factors else 4
        self.numbers_per_unit = classes * (
            structure.p + structure.r**2 + nodes * len(rows.categories)
        )
        self._notes_on_starts: list[Note] = []

    def given(self, theta: Tensor, units: slice = slice(None)) -> GivenClasses:
        """The mixture conditioned on some of the stored rows."""
        context = RowContext(categories=self.categories, covariates=self.covariates[units])
        m = self.structure.matrices(theta)
        return self._observation.given_rows(self.structure, m, 0, self.values[units], context)

    def of_part(self, theta: Tensor, part: Part) -> Tensor:
        return self.given(theta, part.units).log_prob()

    def penalty(self, theta: Tensor) -> Tensor:
        return (
            bounds.penalty(self.structure, theta) if self.categories else 0 * theta.square().sum(-1)
        )

    # What a result shows.

    def shares(self, theta: Tensor) -> Tensor:
        """Each class's share of the rows under the model, (..., K), for θ of (..., q)."""
        m = self.structure.matrices(theta.unsqueeze(-2))
        if self._classes == 1 or not self.covariates.shape[1]:
            return log_shares(self.structure, m, self.covariates[:, :0]).exp().squeeze(-2)
        return (
            self.weights @ log_shares(self.structure, m, self.covariates).exp() / self.units.total
        )

    def probabilities(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Each stored row's probability of each class, (N, K), and the rows' weights."""
        by_part = [self.given(theta, part.units).class_probabilities() for part in self.parts()]
        return torch.cat(by_part), self.weights

    def further_indices(self, theta: Tensor) -> dict[str, float]:
        """The relative entropy (Ramaswamy and others 1993): 1 if every row's class is certain."""
        chances, weights = self.probabilities(theta)
        if self._classes == 1:
            return {"entropy": math.nan}
        doubt = weights @ torch.special.entr(chances).sum(1) / self.units.total
        return {"entropy": 1 - float(doubt) / math.log(self._classes)}

    def undetermined(self, theta: Tensor) -> Tensor:
        if not self.categories:
            return super().undetermined(theta)
        return bounds.beside_empty_categories(
            self.structure, theta, self.units.total * self.shares(theta)
        )

    def notes(self, theta: Tensor) -> Iterator[Note]:
        yield from self._notes_on_starts
        shares = self.shares(theta)
        if (shares.diff() > 0).any():
            message = "The classes are in the order that the model syntax gives them, not by size."
            yield Note(message, "classes_in_stated_order")
        if (count := float(shares.min()) * self.units.total) < _SMALL_CLASS:
            message = (
                f"The smallest class has only {count:.1f} rows, so its estimates are unreliable."
            )
            yield Note(message, "small_class", DataWarning, count=count)
        names = self.structure.table.parameter_names
        if at_edge := [names[k] for k in self.undetermined(theta).nonzero()[:, 0].tolist()]:
            message = (
                f"Boundary solution: a class never chooses the category beside {listing(at_edge)}. "
                "Such a threshold has no standard error."
            )
            yield Note(message, "boundary", BoundaryWarning, quantities=at_edge)

    # The search.

    def has_collapsed(self, theta: Tensor) -> Tensor:
        """Whether each of B solutions has a class at which the likelihood is unbounded."""
        return bounds.has_collapsed(self.structure, theta, self.units.total * self.shares(theta))

    def accepts(self, theta: Tensor) -> bool:
        return not self.has_collapsed(theta[None])

    def _from_weights(self, sample: Sample, weights: Tensor) -> Tensor:
        """Start values, (B, q), for each class's weights of the `start_rows`, (B, K, rows)."""
        layout = self.structure.layout
        theta = starts_from(self.structure, self.rows, sample, weights)
        counts = weights.sum(2)
        if self._classes > 1:
            is_intercept = (layout.kind == COEFFICIENT) & (layout.slot == layout.coefficient_start)
            theta[:, layout.index[is_intercept]] = (counts[:, 1:] / counts[:, :1]).log()
        return theta

    def start(self, sample: Sample) -> Tensor:
        """Start values in which every class is like the whole sample."""
        weights = self.values.new_ones(1, self._classes, len(start_rows(self.rows)))
        return self._from_weights(sample, weights)[0]

    def warm_start(self, sample: Sample, given: Tensor) -> Tensor | None:
        """Thresholds that are alike in all classes would lead to any of the local maxima."""
        return super().warm_start(sample, given) if len(given) == self.structure.size else None

    def candidates(self, sample: Sample, search: Search) -> Iterator[Tensor]:
        """The ends of the best starts that have not collapsed, from the best down."""
        pooled = self.start(sample)
        if self._classes == 1:
            yield pooled
            return
        count = search.starts or _STARTS
        partitions = random_partitions(
            start_rows(self.rows), count, self._classes, seeded(search.seed)
        )
        starts = torch.where(self.is_held, pooled, self._from_weights(sample, partitions))
        ends, totals = ManyStarts(self, pooled, starts).climbed()
        for _ in range(_MOST_SOLVED):
            if not totals.max().isfinite():
                break
            is_best = totals >= totals.max() - _SAME_MAXIMUM
            self._notes_on_starts = [
                _note_on_starts(count, int(is_best.sum()), int(totals.isinf().sum()))
            ]
            yield self.arranged(sample, ends[totals.argmax()])
            totals[is_best] = -torch.inf
        raise DataError(
            f"In every one of {count} starts a class collapsed on to a few rows or on tied values, "
            "where the likelihood has no maximum. Use fewer classes, or make their variances "
            f"equal with {option('group_equal', 'residuals')}."
        )

    def arranged(self, sample: Sample, theta: Tensor) -> Tensor:
        """θ with the classes in order of size, if the model treats them alike, or else θ."""
        structure = self.structure
        order = self.shares(theta).argsort(descending=True, stable=True)
        if (order.diff() == 1).all():
            return theta
        m = structure.matrices(theta)
        flat = m.flat[order]
        flat[:, structure.layout.coefficient_start :] -= m.coefficients[order[0]]
        permuted = structure.theta_of(m._replace(flat=flat))
        if torch.allclose(structure.matrices(permuted).flat, flat, _SAME_MATRICES, _SAME_MATRICES):
            breaks_constraints = structure.table.constraints and not are_met(structure, permuted)
            return theta if breaks_constraints else permuted
        return self._searched_in_order(sample, theta, order)

    def _searched_in_order(self, sample: Sample, theta: Tensor, order: Tensor) -> Tensor:
        """The same maximum with the classes in this order, where the first is a reference class."""
        assert self.rows.covariates is not None
        values = start_rows(self.rows)
        covariates = self.rows.covariates[0, spaced_rows(self.rows)]
        context = RowContext(categories=self.categories, covariates=covariates)
        given = self._observation.given_rows(
            self.structure, self.structure.matrices(theta), 0, values, context
        )
        start = self._from_weights(sample, given.class_probabilities().mT[None, order])[0]
        solution = maximum(self, torch.where(self.is_held, theta, start), Settings()).solution
        is_same = (
            solution.theta.isfinite().all()
            and self.total(solution.theta[0]) >= self.total(theta) - _SAME_MAXIMUM
        )
        return solution.theta[0] if is_same else theta


def _note_on_starts(count: int, at_best: int, collapsed: int) -> Note:
    message = f"{at_best} of {count} starts reached the best likelihood"
    message += f", and {collapsed} collapsed." if collapsed else "."
    if at_best == 1:
        message += f" A better one may exist, so give more {option('starts')}."
    category = ConvergenceWarning if at_best == 1 else None
    return Note(message, "starts", category, starts=count, at_best=at_best, collapsed=collapsed)
