"""Sampling weights and clusters, which act on any first stage's influence values.

A row's influence is multiplied by its weight. A cluster's is the sum of its rows'.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._moments.influence import Influence, RowChunk
from torchsem._notes import Note
from torchsem._runtime import BLOCK_NUMBERS, require_memory
from torchsem._wording import option
from torchsem.errors import DataError, DataWarning

FEW_CLUSTERS = 30  # Below about this many, cluster-robust intervals are clearly too short.


class GroupDesign(NamedTuple):
    weights: Tensor | None  # (n,), with mean 1
    clusters: Tensor | None  # (n,), from 0 to `units` − 1
    units: int  # How many influence values there are. A cluster without rows here has zeros.
    own_clusters: int

    def effective_count(self, rows: int) -> float:
        """Of independent units: the clusters, or Kish's number of rows."""
        if self.clusters is not None:
            return self.own_clusters
        return rows if self.weights is None else rows / float(self.weights.square().mean())

    def scale(self, rows: int) -> float:
        """What makes the units' sums an influence, and allows for the clusters' estimated mean."""
        for_the_mean = 1 if self.clusters is None else self.own_clusters / (self.own_clusters - 1)
        return (self.units / rows * for_the_mean) ** 0.5

    def sizes(self) -> Tensor:
        """Each unit's weighted number of rows."""
        if self.clusters is None:
            return torch.ones(self.units) if self.weights is None else self.weights
        return self.clusters.bincount(self.weights, self.units)


def _have_same_values(a: Tensor, b: Tensor) -> bool:
    a, b = (x.cpu().double().sort().values for x in (a, b))
    return a.shape == b.shape and torch.allclose(a, b)


class Design(NamedTuple):
    groups: tuple[GroupDesign, ...]
    spans_groups: bool  # Some cluster has rows in several groups, which then share their units.
    notes: tuple[Note, ...]

    def is_like(self, other: "Design") -> bool:
        """Whatever the order of the rows and the clusters' labels."""
        pairs = zip(self.groups, other.groups, strict=True)
        return all(
            a.own_clusters == b.own_clusters and _have_same_values(a.sizes(), b.sizes())
            for a, b in pairs
        )

    @staticmethod
    def of(rows: Rows) -> "Design | None":
        if not rows.has_design:
            return None
        counts = rows.counts
        weights = (
            [None] * len(counts)
            if rows.weights is None
            else [w / w.mean() for w in rows.split(rows.weights)]
        )
        if rows.clusters is None:
            return Design(
                tuple(GroupDesign(w, None, n, n) for w, n in zip(weights, counts, strict=True)),
                False,
                (),
            )
        labels, shared = rows.clusters.unique(return_inverse=True)
        own = [part.unique(return_inverse=True) for part in rows.split(shared)]
        fewest, spans = min(len(x) for x, _ in own), rows.clusters_span_groups
        if fewest < 3:
            raise DataError(
                f"{option('cluster')} needs at least three clusters in each group, not {fewest}."
            )
        groups = (
            GroupDesign(w, x[places], len(labels), len(x))
            if spans
            else GroupDesign(w, places, len(x), len(x))
            for w, (x, places) in zip(weights, own, strict=True)
        )
        message = f"Standard errors and tests allow for {len(labels)} clusters."
        note = Note(message, "cluster_robust", count=len(labels))
        if fewest < FEW_CLUSTERS:
            message = f"With only {fewest} clusters, the standard errors and tests are unreliable."
            note = Note(message, "few_clusters", DataWarning, count=fewest)
        return Design(tuple(groups), spans, (note,))


@dataclass(frozen=True)
class Surveyed(Influence):
    """An influence value for each unit, scaled so that their covariance is n times the moments'."""

    influence: Influence
    design: GroupDesign
    rows: int
    side: int
    means: bool

    @cached_property
    def _whole(self) -> tuple[Tensor, int]:
        """The values with any scaling beside them, and where that begins."""
        weights, clusters, units, _ = self.design
        require_memory(
            2 * units * self.side**2,
            f"The influence of {units:,} weighted rows or clusters",
            "Use fewer variables.",
        )
        unit_of = torch.arange(units) if clusters is None else clusters
        total, start, width = None, 0, 0
        for block in self.influence.blocks(max(1, BLOCK_NUMBERS // self.side**2)):
            values = block.flat(self.means)
            width, stop = values.shape[-1], start + values.shape[1]
            scaling = values[..., :0] if block.scaling is None else block.scaling
            values = torch.cat([values, scaling, torch.ones_like(values[..., :1])], -1)
            if weights is not None:
                values = values * weights[start:stop, None]
            if total is None:
                total = values.new_zeros(len(values), units, values.shape[-1])
            total, start = total.index_add_(1, unit_of[start:stop].to(values.device), values), stop
        assert total is not None
        centred = (
            total[..., :-1] - total[..., -1:] * total[..., :-1].sum(1, keepdim=True) / self.rows
        )
        return centred * self.design.scale(self.rows), width

    def blocks(self, size: int) -> Iterator[RowChunk]:
        whole, width = self._whole
        for part in whole.split(size, 1):
            scaling = part[..., width:] if part.shape[-1] > width else None
            yield RowChunk(part[..., :0], part[..., :width], scaling)
