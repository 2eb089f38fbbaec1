"""Samples of different sizes as one batch: folds, and resamples of clusters or of weighted rows.

Each has had its own first stage. The batch keeps their moments and not their rows, so it gives
estimates and no standard errors.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._moments.first_stage import FirstStage
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample


def _joined(each: Sequence[Moments]) -> Moments:
    return Moments(*map(torch.cat, zip(*map(Moments.tensors, each), strict=True)))


class _Stacked(FirstStage):
    def __init__(self, members: Sequence[FirstStage]) -> None:
        self._members, first = members, members[0]
        self.count, self.has_levels = first.count, first.has_levels
        self.has_likelihood = first.has_likelihood
        self.moments = _joined([member.moments for member in members])
        self.center = torch.cat([member.center for member in members])
        self.flags = {flag: torch.cat([x.flags[flag] for x in members]) for flag in first.flags}

    @property
    def influence(self) -> None:
        return None

    @property
    def typical_cov(self) -> Tensor:
        return torch.cat([member.typical_cov for member in self._members])

    @property
    def importance(self) -> Tensor | None:
        found = [x for member in self._members if (x := member.importance) is not None]
        return torch.cat(found) if found else None


def stackable(samples: Sequence[Sample]) -> list[list[int]]:
    """Their places, in sets. A batch's members must give each group the same share of the loss."""
    by_shares = defaultdict(list)
    for place, sample in enumerate(samples):
        by_shares[tuple(sample.shares.tolist())].append(place)
    return list(by_shares.values())


def stacked(samples: Sequence[Sample]) -> Sample:
    if len(samples) == 1:
        return samples[0]
    stages = tuple(map(_Stacked, zip(*(sample.stages for sample in samples), strict=True)))
    moments = _joined([sample.moments for sample in samples])
    return replace(samples[0], moments=moments, stages=stages, units=None, design=None, notes=())
