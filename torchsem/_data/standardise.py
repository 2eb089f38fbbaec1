"""Z-scores, and each row's influence on the deviations and means that they are made with."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._data.influence import HeldRows, Influence
from torchsem._data.sample import Sample


def scaling_influence(z: Tensor, means: bool, observed_share: Tensor | float = 1.0) -> Tensor:
    """Each row's influence on the log variances, and with `means` then on the means.

    Both are those of all groups together, from whatever values a column has.
    """
    parts = [z.square() - 1, z] if means else [z.square() - 1]
    return torch.cat([part.nan_to_num() / observed_share for part in parts], -1)


def marked_as_standardised(sample: Sample, parts: Sequence[Tensor]) -> Sample:
    """The sample of each group's z-scores, (n, p) or (B, n, p), knowing that they are such."""
    batches = [z if z.ndim == 3 else z.unsqueeze(0) for z in parts]
    sample = replace(sample, z_means=torch.stack([z.nanmean(1) for z in batches], 1))
    if sample.influence is None:
        return sample
    observed = sum((~z.isnan()).sum(1, keepdim=True).to(z.dtype) for z in batches) / sample.n
    scalings = [scaling_influence(z, sample.moments.mean is not None, observed) for z in batches]

    def with_scaling(influence: Sequence[Influence]) -> tuple[Influence, ...]:
        held = (rows for rows in influence if isinstance(rows, HeldRows))
        return tuple(replace(r, scaling=s) for r, s in zip(held, scalings, strict=True))

    scores = sample.score_influence and with_scaling(sample.score_influence)
    return replace(sample, influence=with_scaling(sample.influence), score_influence=scores)
