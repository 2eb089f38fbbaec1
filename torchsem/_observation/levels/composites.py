"""The reliability of sum scores that can be computed from two-level data (Lai 2021).

A sum of items has a variance at each level, V₁ within clusters and V₂ between them. The factors of
the two levels explain the parts E₁ and E₂. With ñ the harmonic mean of the clusters' sizes,

    omega of a row's sum, overall      (E₁ + E₂) / (V₁ + V₂)
    omega of a cluster's mean sum      E₂ / (V₂ + V₁ / ñ)

Each level's own omega, E / V, is that of a part that is never observed (Geldhof, Preacher and
Zyphur 2014). There are G groups and p variables.
"""

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal
from torchsem._moments.sample import Sample
from torchsem._observation.levels.likelihood import TwoLevelLikelihood
from torchsem._spec.levels import plain_name
from torchsem._structure.reported.reliability import measurement_loadings, ratio
from torchsem._structure.structure import Structure


class LevelComposites:
    """The sum of each factor's items, taken as whole columns with their parts at both levels.

    `keys`, (G, p, factors), are the `scoring_keys`, and `sample` has each group's clusters.
    """

    def __init__(self, structure: Structure, keys: Tensor, sample: Sample) -> None:
        table = structure.table
        self._structure = structure
        likelihoods = [stage.likelihood for stage in sample.stages]
        sizes = [x.data.sizes.to(keys) for x in likelihoods if isinstance(x, TwoLevelLikelihood)]
        self._cluster_sizes = torch.stack([1 / (1 / counts).mean() for counts in sizes])  # ñ, (G,)
        columns = np.array([plain_name(name) for name in table.observed])
        self._same_column = structure.tensor(np.equal.outer(columns, columns).astype(float))
        self._is_between = structure.tensor(np.isin(table.observed, list(table.between)))
        self._is_of_level_2 = structure.tensor(np.isin(table.factors, list(table.between)))
        self._keys = self._same_column @ keys
        # Two factors are one construct if they have the same columns, and have no rival for that.
        is_item = self._keys != 0
        have_same_items = (is_item.unsqueeze(-1) == is_item.unsqueeze(-2)).all(1)
        are_partners = have_same_items & (self._is_of_level_2[:, None] != self._is_of_level_2)
        has_one = are_partners.sum(-1) == 1
        self._partners = (are_partners & has_one.unsqueeze(-1) & has_one.unsqueeze(-2)).to(keys)

    def omegas(self, theta: Tensor, standardized: bool) -> dict[str, Tensor]:
        """The two omegas by name, each (..., G, factors), with NaN where one does not apply."""
        structure = self._structure
        m = structure.matrices(theta)
        weights = self._keys
        if standardized:
            weights = weights * (m.variances @ self._same_column).rsqrt().unsqueeze(-1)
        by_variable = structure.covariance(m) @ weights * weights
        within = by_variable[..., ~self._is_between, :].sum(-2)
        between = by_variable[..., self._is_between, :].sum(-2)
        # Element [j, l] is what factor j explains in the sum of factor l's items.
        factor_variances = diagonal(m.factor_cov)[..., : weights.shape[-1], None]
        explained = (measurement_loadings(structure, m).mT @ weights).square() * factor_variances
        at_own_level = diagonal(explained)
        overall = ratio(at_own_level + (explained * self._partners).sum(-2), within + between)
        of_means = ratio(at_own_level, between + within / self._cluster_sizes.unsqueeze(-1))
        has_overall = self._partners.any(-2) & ~self._is_of_level_2
        return {
            "omega_overall": overall.masked_fill(~has_overall, torch.nan),
            "omega_cluster_mean": of_means.masked_fill(~self._is_of_level_2, torch.nan),
        }
