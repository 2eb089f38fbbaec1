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
from torchsem._likelihood.units import Part, Units
from torchsem._moments.sample import Sample
from torchsem._notes import Note, listing
from torchsem._observation.base import RowContext
from torchsem._observation.classes import bounds
from torchsem._observation.classes.given_classes import GivenClasses, log_shares
from torchsem._observation.classes.many_starts import ManyStarts
from torchsem._observation.classes.order import SAME_MAXIMUM, in_order_of_size
from torchsem._observation.classes.starts import random_partitions, start_rows, starts_from
from torchsem._observation.ordered.marginal.given_items import NUMBERS_PER_ANSWER
from torchsem._runtime import seeded
from torchsem._structure.structure import Structure
from torchsem._wording import option
from torchsem.errors import BoundaryWarning, ConvergenceWarning, DataError, DataWarning

if TYPE_CHECKING:
    from torchsem._observation.classes.model import LatentClasses

_STARTS = 50
_MOST_SOLVED = 5  # So many of the best starts may be solved exactly, if the first ones collapse.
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
        numbers_per_class = structure.p + structure.r**2 + nodes * len(rows.categories)
        self.numbers_per_unit = classes * numbers_per_class
        self._notes_on_starts: list[Note] = []

    def given(self, theta: Tensor, units: slice = slice(None)) -> GivenClasses:
        """The mixture conditioned on some of the stored rows."""
        return self.given_rows(theta, self.values[units], self.covariates[units])

    def given_rows(self, theta: Tensor, values: Tensor, covariates: Tensor) -> GivenClasses:
        """The mixture conditioned on any rows, with their covariates."""
        context = RowContext(categories=self.categories, covariates=covariates)
        m = self.structure.matrices(theta)
        return self._observation.given_rows(self.structure, m, 0, values, context)

    def of_part(self, theta: Tensor, part: Part) -> Tensor:
        return self.given(theta, part.units).log_prob()

    def penalty(self, theta: Tensor) -> Tensor:
        if self.categories:
            return bounds.penalty(self.structure, theta)
        return 0 * theta.square().sum(-1)

    # What a result shows.

    def shares(self, theta: Tensor) -> Tensor:
        """Each class's share of the rows under the model, (..., K), for θ of (..., q)."""
        m = self.structure.matrices(theta.unsqueeze(-2))
        if self._classes == 1 or not self.covariates.shape[1]:
            return log_shares(self.structure, m, self.covariates[:, :0]).exp().squeeze(-2)
        by_row = log_shares(self.structure, m, self.covariates).exp()
        return self.weights @ by_row / self.units.total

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
        counts = self.units.total * self.shares(theta)
        return bounds.beside_empty_categories(self.structure, theta, counts)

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

    def start(self, sample: Sample) -> Tensor:
        """Start values in which every class is like the whole sample."""
        weights = self.values.new_ones(1, self._classes, len(start_rows(self.rows)))
        return starts_from(self.structure, self.rows, sample, weights)[0]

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
        values = start_rows(self.rows)
        partitions = random_partitions(values, count, self._classes, seeded(search.seed))
        starts = starts_from(self.structure, self.rows, sample, partitions)
        starts = torch.where(self.is_held, pooled, starts)
        ends, totals = ManyStarts(self, pooled, starts).climbed()
        for _ in range(_MOST_SOLVED):
            if not totals.max().isfinite():
                break
            is_best = totals >= totals.max() - SAME_MAXIMUM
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
        return in_order_of_size(self, sample, theta)


def _note_on_starts(count: int, at_best: int, collapsed: int) -> Note:
    message = f"{at_best} of {count} starts reached the best likelihood"
    message += f", and {collapsed} collapsed." if collapsed else "."
    if at_best == 1:
        message += f" A better one may exist, so give more {option('starts')}."
    category = ConvergenceWarning if at_best == 1 else None
    return Note(message, "starts", category, starts=count, at_best=at_best, collapsed=collapsed)
