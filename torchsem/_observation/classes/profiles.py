"""`ClassProfiles`: what describes K latent classes, as functions of θ, (B, q)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._distributions.joint import of_group
from torchsem._observation.base import ObservationModel, RowContext
from torchsem._observation.classes.likelihood import Mixture
from torchsem._observation.ordered.distribution import ThresholdedRows


class ProfileEntry(NamedTuple):
    """A continuous variable, whose mean is shown, or one category of an item, whose chance is."""

    variable: str
    category: object = None


class ClassProfiles:
    """`entries` names the values that `profiles` gives for each class."""

    def __init__(self, mixture: Mixture, observation: ObservationModel) -> None:
        self._mixture = mixture
        self._observation = observation
        table, rows = observation.table, mixture.rows
        continuous = [x for x in table.observed if x not in (*table.ordered, *table.exogenous)]
        self._continuous = [table.observed.index(name) for name in continuous]
        self.entries = list(map(ProfileEntry, continuous))
        for item, codes in rows.categories.items():
            labels = rows.labels.get(item)
            self.entries += [
                ProfileEntry(item, labels[int(code)] if labels else f"{code:g}")
                for code in codes.tolist()
            ]

    def shares(self, theta: Tensor) -> Tensor:
        """Each class's share of the population, (B, K)."""
        return self._mixture.shares(theta)

    def assignments(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """How many rows each class is most likely for, and their mean probability of it, (K,)."""
        chances, weights = self._mixture.probabilities(theta[0])
        greatest, classes = chances.max(1)
        counts = classes.bincount(weights, chances.shape[1])
        return counts, classes.bincount(weights * greatest, len(counts)) / counts

    def profiles(self, theta: Tensor) -> Tensor:
        """The value of each of the `entries` in each class, (B, K, entries)."""
        structure, categories = self._mixture.structure, self._mixture.categories
        m = structure.matrices(theta)
        by_class = []
        for k in range(structure.table.classes):
            context = RowContext(categories=categories).of_group(k)
            in_class = of_group(structure, m, k)
            rows = self._observation.distribution(structure, in_class, context, theta.dtype)
            values = [rows.mean[..., self._continuous]]
            if isinstance(rows, ThresholdedRows):
                values.append(rows.category_chances()[..., rows.categories.codes.isfinite()])
            by_class.append(torch.cat(values, -1))
        return torch.stack(by_class, -2)
