"""Samples of different sizes as one batch: folds, and resamples of clusters or of weighted rows.

Each has had its own first stage. The batch keeps their moments and not their rows, so it gives
estimates and no standard errors.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import torch

from torchsem._moments.first_stage import LevelScales
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample


def stackable(samples: Sequence[Sample]) -> list[list[int]]:
    """Sort the samples' indices into lists that `stacked` can join.

    All the data sets of a batch must give each group the same share of the loss.
    """
    by_shares = defaultdict(list)
    for place, sample in enumerate(samples):
        by_shares[tuple(sample.shares.tolist())].append(place)
    return list(by_shares.values())


def stacked(samples: Sequence[Sample]) -> Sample:
    """Join samples along the batch dimension. The batch takes its counts from the first."""
    first = samples[0]
    if len(samples) == 1:
        return first
    moments = zip(*(sample.moments.tensors() for sample in samples), strict=True)
    scales = zip(*(sample.level_scales for sample in samples if sample.level_scales), strict=True)
    return replace(
        first,
        moments=Moments(*map(torch.cat, moments)),
        flags={flag: torch.cat([sample.flags[flag] for sample in samples]) for flag in first.flags},
        level_scales=first.level_scales and LevelScales(*map(torch.cat, scales)),
        stages=(),
        units=None,
        design=None,
        notes=(),
    )
