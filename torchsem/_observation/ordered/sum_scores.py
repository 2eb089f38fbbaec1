"""Omega for a sum of ordered items' codes, on the observed scale (Green and Yang 2009).

An item's code X is a step function of a standard normal variable z. It is expanded in the
orthonormal Hermite polynomials, X = E[X] + Σₙ aₙhₙ(z). If two such variables have the correlation
ρ, their polynomials of degree n have the covariance ρⁿ, and those of unlike degrees have none. So

    cov(Xᵢ, Xⱼ) = Σₙ aᵢₙ aⱼₙ ρᵢⱼⁿ

Omega is the variance of the sum's expectation given the factor, over the sum's variance. This gives
the same number as Green and Yang's bivariate normal probabilities, at a cost that grows with the
number of thresholds and not with its square. A continuous item has only the term of degree 1.
The sum's variance may come from the model's ρ or from the sample's polychoric correlations.

A logistic residual is a mixture of normal ones, whose standard deviation is twice a Kolmogorov
variable (Andrews and Mallows 1974). Each threshold then makes a step for each of M components.

There are G groups, p variables, k ordered items, and N terms in the series.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsem._linalg.matrices import correlation, diagonal, outer
from torchsem._observation.ordered.normal import cdf, density
from torchsem._observation.ordered.structure import ThresholdStructure
from torchsem._spec.conventions import RESIDUAL_VARIANCES
from torchsem._structure.layout import Array
from torchsem._structure.reported.reliability import measurement_loadings, nan_if_items_vary, ratio
from torchsem._structure.structure import Matrices, Structure

_LAST_TERM = 1e-10  # The series ends where the largest correlation's power is this small.
# This many terms give six digits at a correlation of 0.99, and two at the limit of 1.
_MOST_TERMS = 1000
_ROUNDING = 1e-6  # A correlation may exceed 1 by this much, as it does on a bound.


def _residual_mixture(link: str | None) -> tuple[Array, Array]:
    """The weights of a residual's normal components, and their variances relative to its own."""
    if link != "logit":
        return np.ones(1), np.ones(1)
    # The trapezoid rule in the logarithm, which gives the logistic distribution to six digits.
    nodes = np.geomspace(0.28, 3.2, 20)
    orders = np.arange(1, 30)[:, None]
    series = (-1.0) ** (orders - 1) * orders**2 * np.exp(-2 * (orders * nodes) ** 2)
    weights = nodes**2 * series.sum(0)
    return weights / weights.sum(), (2 * nodes) ** 2 / RESIDUAL_VARIANCES["logit"]


class _Standardised(NamedTuple):
    """The model in terms of standard normal variables."""

    cuts: Tensor  # the thresholds in each component's standard deviations, (..., G, k, K − 1, M)
    damping: Tensor  # the least of an item's deviations over each component's, (..., G, k, M)
    among_items: Tensor  # ρ, with zeros on the diagonal, (..., G, p, p)
    with_factors: Tensor  # each factor's standardised loadings on its items, (..., G, p, factors)


class SumsOfCodes:
    """Each factor's sum score, with the weights `keys`, (G, p, factors), as in `scoring_keys`.

    `codes` has each ordered item's values in the data. The estimates `theta`, (q,), only set the
    length of the series. With `sample_cov`, (G, p, p), its correlations give the sums' variances.
    """

    def __init__(
        self,
        structure: Structure,
        codes: Mapping[str, Tensor],
        keys: Tensor,
        theta: Tensor,
        sample_cov: Tensor | None = None,
    ) -> None:
        assert isinstance(structure, ThresholdStructure)
        self._structure = structure
        self._keys = keys
        self._sample_cov = sample_cov
        steps = [codes[name].diff().to(keys) for name in structure.table.ordered]
        self._steps = torch.nn.utils.rnn.pad_sequence(steps, batch_first=True)  # (k, K − 1)
        mixture = _residual_mixture(structure.table.link)
        self._component_weights, self._component_variances = map(structure.tensor, mixture)
        model = self._standardised(structure.matrices(theta))
        items = structure.ordered_items
        correlations = model.among_items[:, items][:, :, items], model.with_factors[:, items] ** 2
        largest = max(float(part.nan_to_num().abs().max()) for part in correlations)
        needed = math.log(_LAST_TERM) / math.log(min(max(largest, 0.5), 1 - _ROUNDING))
        self._term_count = min(math.ceil(needed), _MOST_TERMS)

    @property
    def cost(self) -> int:
        """About how many numbers one evaluation of `omega` holds."""
        groups, p, factor_count = self._keys.shape
        in_steps = self._steps.numel() * len(self._component_weights)
        return groups * self._term_count * (p * (p + factor_count) + in_steps)

    def _standardised(self, m: Matrices) -> _Standardised:
        structure = self._structure
        items = structure.ordered_items
        variances = m.variances
        residual_variances = structure.residual_variances(m)[..., items, None]
        by_component = variances[..., items, None] + residual_variances * (
            self._component_variances - 1
        )
        deviations = by_component.sqrt()
        thresholds = structure.with_own_thresholds(torch.zeros_like(self._steps), m)
        cuts = (thresholds - m.means[..., items, None]).unsqueeze(-1) / deviations.unsqueeze(-2)
        scales = variances.index_copy(-1, items, by_component[..., 0]).rsqrt()
        factor_variances = diagonal(m.factor_cov)[..., None, : self._keys.shape[-1]]
        loadings = measurement_loadings(structure, m) * factor_variances.clamp(min=1e-300).sqrt()
        if self._sample_cov is None:
            cov = structure.covariance(m)
        else:
            cov = correlation(self._sample_cov) * outer(variances.sqrt())
        return _Standardised(
            cuts,
            deviations[..., :1] / deviations,
            (cov - torch.diag_embed(variances)) * outer(scales),
            loadings * scales.unsqueeze(-1) * self._keys.abs(),
        )

    def _coefficients(self, model: _Standardised, variances: Tensor) -> Tensor:
        """Each variable's aₙ, (..., G, p, N). A step of 1 at c has aₙ = φ(c) hₙ₋₁(c) / √n."""
        heights = self._steps.unsqueeze(-1) * self._component_weights
        damping = model.damping.unsqueeze(-2)
        previous = torch.zeros_like(model.cuts)
        current = heights * damping * density(model.cuts)
        terms = []
        for n in range(1, self._term_count + 1):
            terms.append(current.sum((-2, -1)) / math.sqrt(n))
            following = model.cuts * current - math.sqrt(n - 1) * damping * previous
            previous, current = current, damping * following / math.sqrt(n)
        of_continuous = pad(variances.sqrt().unsqueeze(-1), (0, self._term_count - 1))
        return of_continuous.index_copy(-2, self._structure.ordered_items, torch.stack(terms, -1))

    def _variances_of_codes(self, model: _Standardised) -> Tensor:
        """The ordered items' variances, (..., G, k), for which the series would be slow."""
        chances_above = cdf(-model.cuts) @ self._component_weights
        rises_in_square = self._steps * (2 * self._steps.cumsum(-1) - self._steps)
        mean = (self._steps * chances_above).sum(-1)
        return (rises_in_square * chances_above).sum(-1) - mean.square()

    def omega(self, theta: Tensor, standardized: bool) -> Tensor:
        """Each factor's omega, (..., G, factors). It is NaN if a correlation is beyond ±1."""
        m = self._structure.matrices(theta)
        model = self._standardised(m)
        items = self._structure.ordered_items
        coefficients = self._coefficients(model, m.variances)
        variances = m.variances.index_copy(-1, items, self._variances_of_codes(model))
        weights = self._keys * variances.rsqrt().unsqueeze(-1) if standardized else self._keys
        degrees = torch.arange(1, self._term_count + 1, dtype=theta.dtype, device=theta.device)
        powers = model.among_items.clamp(-1, 1).unsqueeze(-1) ** degrees
        cov = (powers * coefficients.unsqueeze(-2) * coefficients.unsqueeze(-3)).sum(-1)
        total = ((cov + torch.diag_embed(variances)) @ weights * weights).sum(-2)
        powers = model.with_factors.clamp(-1, 1).unsqueeze(-1) ** degrees
        by_degree = (powers * weights.unsqueeze(-1) * coefficients.unsqueeze(-2)).sum(-3)
        is_item = self._keys.abs()
        impossible_pairs = (model.among_items.abs() > 1 + _ROUNDING).to(is_item) @ is_item * is_item
        is_impossible = (impossible_pairs > 0) | (model.with_factors.abs() > 1 + _ROUNDING)
        factor_variances = diagonal(m.factor_cov)[..., : is_item.shape[-1]]
        omega = ratio(by_degree.square().sum(-1), total)
        omega = omega + nan_if_items_vary(self._structure, self._keys)
        return omega.masked_fill(is_impossible.any(-2) | (factor_variances < 0), torch.nan)
