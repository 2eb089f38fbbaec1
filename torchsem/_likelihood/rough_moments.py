"""Rough sample moments from whatever values each pair of variables has, for start values alone.

They are biased unless values are missing completely at random, so no result reports them. Unlike
the saturated model's estimates, they exist for any number of rows and any pattern of missing
values. A group has n rows of p variables.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, outer
from torchsem._moments.checks import check_variances
from torchsem._moments.moments import Moments

_LARGEST_CORRELATION = 0.95  # Start values must lie well inside the bounds.
_COMPLETION_STEPS = 20  # Enough for a chain of several pairs to link two variables.


def _means_and_variances(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's weighted mean and variance, (..., p), from the values that it has."""
    counts = weights @ (~values.isnan()).to(values)
    origin = values.nanmedian(0).values  # so that a constant column has a variance of exactly 0
    shifted = (values - origin).nan_to_num()
    offset = weights @ shifted / counts
    return origin + offset, (weights @ shifted.square() / counts - offset.square()).clamp(min=0)


def _completed(correlations: Tensor, is_known: Tensor) -> Tensor:
    """The correlations, with those of pairs that are never seen together taken from one factor."""
    loadings = torch.ones_like(correlations[0])
    for _ in range(0 if is_known.all() else _COMPLETION_STEPS):
        product = correlations @ loadings
        loadings = product / (loadings @ product).abs().sqrt()
        correlations = torch.where(is_known, correlations, outer(loadings))
    return correlations


def pairwise_moments(
    groups: Sequence[Tensor],
    weights: Sequence[Tensor],
    names: Sequence[str],
    may_be_constant: Tensor | None = None,
) -> Moments:
    """Each group's means, (G, p), and covariances, (G, p, p), from its rows and their weights.

    A variable that a group lacks, or has only one value of, takes the moments of all groups. One
    that is constant in all is refused, unless the mask `may_be_constant` marks it.
    """
    whole_mean, whole_variances = _means_and_variances(torch.cat([*groups]), torch.cat([*weights]))
    if may_be_constant is not None:
        whole_variances = whole_variances.masked_fill(may_be_constant & (whole_variances == 0), 1)
    check_variances(whole_variances, names)
    covs, means = [], []
    for values, row_weights in zip(groups, weights, strict=True):
        mean, variances = _means_and_variances(values, row_weights)
        mean = torch.where(mean.isnan(), whole_mean, mean)
        deviations = torch.where(variances > 0, variances, whole_variances).sqrt()
        z_scores = ((values - mean) / deviations).nan_to_num()
        seen = (~values.isnan()).to(values)
        together = seen.mT * row_weights @ seen
        correlations = (z_scores.mT * row_weights @ z_scores / together).nan_to_num()
        if not seen.all():
            correlations = correlations.clamp(-_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        diagonal(correlations).fill_(1)
        is_known = (together > 0) | torch.ones_like(mean).diag().bool()
        covs.append(_completed(correlations, is_known) * outer(deviations))
        means.append(mean)
    return Moments(torch.stack(covs), torch.stack(means))
