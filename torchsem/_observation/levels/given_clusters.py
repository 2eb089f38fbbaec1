"""What a two-level model says of given clusters, with any random slopes.

Let x be a row's fixed predictors of level 1, c = (1, x − x̄) its A regressors, and y its other
variables of level 1. Let b hold what a cluster's rows share: the variables' parts between clusters,
the slopes, and the other variables and factors of level 2, all less their means. Then

    y = Σₐ cₐ (Mₐ + Dₐb) + e        e ~ N(0, Σ_w)

A slope does not change Σ_w, since its predictor is observed. With K the inverse of Σ_w for the
values that a row has, the log-likelihood is quadratic in b, and needs only the cross-products of c
and y. Given the cluster's own variables b ~ N(m, C), so b integrates out as in a mixed model (Laird
and Ware 1982). A *cell* is the rows of one cluster that have the same missing values. There are J
clusters.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsem._data.columns import named
from torchsem._linalg.cholesky import inverse_on
from torchsem._linalg.matrices import diagonal, eye_like, matvec, outer
from torchsem._moments.incomplete.gaps import find_patterns
from torchsem._spec.levels import BETWEEN
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import DataError

_LOG_TWO_PI = math.log(2 * math.pi)
_SAME_VALUE = 1e-6  # Relative to a column's largest value, since data may have been in float32.


class Roles:
    """Each variable's role, by its number among the observed variables and then the factors."""

    def __init__(self, structure: Structure) -> None:
        table, layout = structure.table, structure.layout
        number = {name: k for k, name in enumerate(layout.names)}
        within = [name for name in table.observed if name not in table.between]
        # A predictor at both levels has parts that nobody observes, so it counts as an outcome.
        fixed = {name for name in table.fixed_predictors if name not in table.split}
        self.predictors = [number[name] for name in within if name in fixed]
        self.outcomes = [number[name] for name in within if name not in fixed]
        self.within_factors = [number[name] for name in table.factors if name not in table.between]
        self.between_factors = [number[name] for name in table.factors if name in table.between]
        parts = [number[name + BETWEEN] for name in table.split]
        self.own = [
            number[x] for x in table.observed if x in table.between and number[x] not in parts
        ]
        self.is_own_fixed = np.array([layout.names[k] in fixed for k in self.own], bool)
        self.wholes = [number[name] for name in table.split]
        self.acting = [*parts, *(number[name] for name in table.random_slopes)]
        # For each slope's row: its group, outcome, predictor and factor.
        self.slopes = [
            (row.group, layout.inner[number[row.lhs]], number[row.rhs], number[row.varies_by])
            for row in table.rows
            if row.varies_by
        ]


class ClusterSums(NamedTuple):
    """Some clusters' cross-products, for each of their cells, and their own variables."""

    center: Tensor  # (p,): what was subtracted from the variables
    patterns: Tensor  # (patterns, outcomes): True where observed
    pattern_of_cell: Tensor
    cluster_of_cell: Tensor  # in increasing order, from 0
    products: Tensor  # (cells, A + outcomes, A + outcomes)
    own: Tensor  # (J, own), with NaN where missing

    @staticmethod
    def of(structure: Structure, roles: Roles, rows: Tensor, clusters: Tensor) -> "ClusterSums":
        """From rows of the model's variables, (n, p), and their clusters' numbers from 0."""
        center = rows.detach().nanmean(0).nan_to_num()
        patterns, pattern_of_row, _ = find_patterns(rows.detach()[:, roles.outcomes])
        cells, cell_of_row = (clusters * len(patterns) + pattern_of_row).unique(return_inverse=True)
        vectors = _regressors_and_outcomes(roles, rows - center)
        products = rows.new_zeros(len(cells), *[vectors.shape[1]] * 2)
        for part, places in zip(vectors.split(2**14), cell_of_row.split(2**14), strict=True):
            products = products.index_add_(0, places, outer(part))
        own_names = [structure.table.observed[k] for k in roles.own]
        own = _cluster_values(rows[:, roles.own], clusters, own_names)
        return ClusterSums(
            center, patterns, cells % len(patterns), cells // len(patterns), products, own
        )

    def select(self, start: int, stop: int) -> "ClusterSums":
        """The clusters numbered from `start` to before `stop`."""
        if stop - start == len(self.own):
            return self
        limits = self.cluster_of_cell.new_tensor([start, stop])
        cells = slice(*torch.searchsorted(self.cluster_of_cell, limits).tolist())
        present, pattern_of_cell = self.pattern_of_cell[cells].unique(return_inverse=True)
        by_cell = pattern_of_cell, self.cluster_of_cell[cells] - start, self.products[cells]
        return ClusterSums(self.center, self.patterns[present], *by_cell, self.own[start:stop])


def _regressors_and_outcomes(roles: Roles, centred: Tensor) -> Tensor:
    """c and then y, with 0 for a missing outcome."""
    ones = torch.ones_like(centred[:, :1])
    return torch.cat(
        [ones, centred[:, roles.predictors], centred[:, roles.outcomes].nan_to_num()], 1
    )


def _cluster_values(values: Tensor, clusters: Tensor, names: list[str]) -> Tensor:
    """Each cluster's one value of each column, or NaN if none of its rows has any."""
    seen = ~values.isnan()
    zeros = values.new_zeros(int(clusters.max()) + 1, values.shape[1])
    counts = zeros.index_add(0, clusters, seen.to(values))
    means = zeros.index_add(0, clusters, values.nan_to_num()) / counts.clamp(min=1)
    differences = (values - means[clusters]).nan_to_num().abs().amax(0)
    if (varies := differences > _SAME_VALUE * values.nan_to_num().abs().amax(0)).any():
        raise DataError(f"{named(names, varies)} is only at level 2, and varies within a cluster.")
    return means.masked_fill(counts == 0, torch.nan)


class GivenClusters:
    """One group's clusters, under that group's matrices `m`.

    With `has_factors`, b includes the factors of level 2 that act only through others.
    """

    def __init__(
        self,
        structure: Structure,
        roles: Roles,
        m: Matrices,
        group: int,
        sums: ClusterSums,
        has_factors: bool,
    ) -> None:
        self._structure = structure
        self._roles = roles
        self._group = group
        self._sums = sums
        others = [k for k in roles.between_factors if k not in roles.acting]
        self._shared = [*roles.acting, *(others if has_factors else ())]
        count = len(structure.table.factors)
        # The effects of the disturbances on the observed variables and on the factors.
        self._effects = torch.cat([m.total_loadings, m.effects.mT[:count]])
        residual_cov = structure.with_residuals(m.flat.new_zeros(structure.p, structure.p), m)
        self._cov = self._effects @ m.disturbance_cov @ self._effects.mT
        self._cov = self._cov + pad(residual_cov, (0, count, 0, count))
        self._mean = torch.cat([m.means, m.factor_means[:count]])

    def _equations(self, targets: list[int]) -> tuple[Tensor, Tensor]:
        """Σ_w of some variables of level 1, and their Dₐ with Mₐ appended, (A, ·, b + 1)."""
        roles, cov, mean, center = self._roles, self._cov, self._mean, self._sums.center
        predictors, shared = roles.predictors, self._shared
        with_predictors = cov[predictors][:, targets]
        fixed_slopes = torch.linalg.solve_ex(cov[predictors][:, predictors], with_predictors)[0]
        within_cov = cov[targets][:, targets] - with_predictors.mT @ fixed_slopes
        level = mean[targets] + (center[predictors] - mean[predictors]) @ fixed_slopes
        level = level - pad(center, (0, len(mean) - len(center)))[targets]
        effects = cov.new_zeros(1 + len(predictors), len(targets), len(shared))
        for place, whole in enumerate(roles.wholes):
            effects[0, targets.index(whole), place] = 1
        for group, outcome, predictor, slope in roles.slopes:
            if group == self._group:
                effect = self._effects[targets, outcome]
                effects[0, :, shared.index(slope)] += effect * center[predictor]
                effects[1 + predictors.index(predictor), :, shared.index(slope)] += effect
        fixed = torch.cat([level[None], fixed_slopes]) + effects @ mean[shared]
        return within_cov, torch.cat([effects, fixed.unsqueeze(2)], 2)

    def _prior(self) -> tuple[Tensor, Tensor, Tensor | float]:
        """m and C for each cluster, and the log density of its own variables but the fixed ones."""
        roles, shared, own = self._roles, self._shared, self._sums.own
        cov = self._cov[shared][:, shared]
        if not roles.own:
            return cov.new_zeros(len(own), len(shared)), cov, 0.0
        residuals = torch.where(own.isnan(), 0, own - self._mean[roles.own])
        seen = ~own.isnan()
        seen = seen[:1] if seen.all() else seen

        def given(is_known: Tensor) -> tuple[Tensor, Tensor]:
            inverse, logdet = inverse_on(self._cov[roles.own][:, roles.own], is_known)
            distances = (matvec(inverse, residuals) * residuals).sum(1)
            return inverse, -(distances + logdet + _LOG_TWO_PI * is_known.sum(1).to(cov)) / 2

        inverse, log_density = given(seen)
        if roles.is_own_fixed.all():
            log_density = 0 * log_density.detach()
        elif roles.is_own_fixed.any():
            log_density = log_density - given(seen & self._structure.tensor(roles.is_own_fixed))[1]
        cross_cov = self._cov[shared][:, roles.own]
        slopes = cross_cov @ inverse
        return matvec(slopes, residuals), cov - slopes @ cross_cov.mT, log_density

    def _quadratic(self) -> Tensor:
        """For each cluster, Q such that −2 log-likelihood of its rows is (b, 1)ᵀQ(b, 1)."""
        sums = self._sums
        within_cov, design = self._equations(self._roles.outcomes)
        inverse, logdet = inverse_on(within_cov, sums.patterns)
        # A row's residual is this, (A + outcomes, outcomes, b + 1), times its (c, y) and (b, 1).
        of_outcomes = pad(eye_like(within_cov).unsqueeze(2), (len(self._shared), 0))
        design = torch.cat([-design, of_outcomes])
        size = design.shape[2]
        if len(inverse) == 1:
            by_product = torch.einsum("ayi,yz,bzj->abij", design, inverse[0], design)
            by_cell = sums.products.flatten(1) @ by_product.reshape(-1, size**2)
            by_cell = by_cell.view(-1, size, size)
        else:
            spread = (sums.products @ design.flatten(1)).view(-1, *design.shape)
            weighted = inverse[sums.pattern_of_cell, None] @ spread
            by_cell = design.flatten(0, 1).mT @ weighted.flatten(1, 2)
        constants = (logdet + _LOG_TWO_PI * sums.patterns.sum(1).to(logdet))[sums.pattern_of_cell]
        corner = pad(
            (constants * sums.products[:, 0, 0]).view(-1, 1, 1), (size - 1, 0, size - 1, 0)
        )
        zeros = corner.new_zeros(len(sums.own), size, size)
        return zeros.index_add(0, sums.cluster_of_cell, by_cell + corner)

    @cached_property
    def _posterior(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each cluster's log-likelihood, and the mean and covariance of its b."""
        prior_mean, prior_cov, own_density = self._prior()
        quadratic = self._quadratic()
        padded = pad(prior_mean, (0, 1), value=1.0)
        at_prior = matvec(quadratic, padded)
        system = eye_like(prior_cov) + prior_cov @ quadratic[:, :-1, :-1]
        cov = torch.linalg.inv_ex(system)[0] @ prior_cov
        shift = -matvec(cov, at_prior[:, :-1])
        at_mode = (at_prior * padded).sum(1) + (at_prior[:, :-1] * shift).sum(1)
        deviance = at_mode + torch.logdet(system)
        return own_density - deviance / 2, prior_mean + shift, (cov + cov.mT) / 2

    def log_prob(self) -> Tensor:
        """Each cluster's log-likelihood given its fixed predictors, (J,)."""
        return self._posterior[0]

    def factor_moments(self) -> tuple[Tensor, Tensor]:
        """The mean and covariance of each cluster's factors of level 2, slopes included."""
        factors = self._roles.between_factors
        places = [self._shared.index(k) for k in factors]
        _, mean, cov = self._posterior
        return self._mean[factors] + mean[:, places], cov[:, places][:, :, places]

    def _within_factors(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's factors of level 1, given its values and b.

        Their mean is the first result, (n, factors, b + 1), times (b, 1). The second is their
        variances, (n, factors).
        """
        roles = self._roles
        count = len(roles.outcomes)
        cov, design = self._equations([*roles.outcomes, *roles.within_factors])
        vectors = _regressors_and_outcomes(roles, rows - self._sums.center)
        regressors, outcomes = vectors.split([len(design), count], 1)
        expected = torch.einsum("na,ati->nti", regressors, design)
        observed = pad(outcomes.unsqueeze(2), (len(self._shared), 0))
        patterns, pattern_of_row, _ = find_patterns(rows.detach()[:, roles.outcomes])
        cross_cov = cov[count:, :count]
        slopes = cross_cov @ inverse_on(cov[:count, :count], patterns)[0]
        means = expected[:, count:] + slopes[pattern_of_row] @ (observed - expected[:, :count])
        variances = diagonal(cov)[count:] - (slopes * cross_cov).sum(2)
        return means, variances[pattern_of_row]

    def _in_model_order(self, within: Tensor, between: Tensor) -> Tensor:
        """Join each row's values for the factors of the two levels, (n, factors)."""
        order = np.argsort([*self._roles.within_factors, *self._roles.between_factors])
        return torch.cat([within, between], 1)[:, order.tolist()]

    def scores(self, rows: Tensor, clusters: Tensor) -> Tensor:
        """The mean of each row's own factors and its cluster's, in the model's order of factors."""
        shared = pad(self._posterior[1], (0, 1), value=1.0)[clusters]
        within = matvec(self._within_factors(rows)[0], shared)
        return self._in_model_order(within, self.factor_moments()[0][clusters])

    def score_variances(self, rows: Tensor, clusters: Tensor) -> Tensor:
        """The variances of the factors about their `scores`."""
        means, variances = self._within_factors(rows)
        effects = means[..., :-1]
        within = variances + (effects @ self._posterior[2][clusters] * effects).sum(2)
        return self._in_model_order(within, diagonal(self.factor_moments()[1])[clusters])
