"""Survey designs: sampling weights and clusters, applied to any first stage's influence function.

A unit is an independent draw: a cluster if there are clusters, and otherwise one of a group's n
rows. A row's influence is multiplied by its weight, and a cluster's is the sum of its rows'. The
covariance of those sums gives cluster-robust standard errors (Binder, 1983).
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
    """One group's sampling weights and clusters."""

    weights: Tensor | None  # (n,), with mean 1
    clusters: Tensor | None  # (n,), from 0 to `units` − 1
    units: int  # How many influence values there are. A cluster without rows here has zeros.
    own_clusters: int  # How many clusters have rows in this group; n if there are no clusters.

    def effective_count(self, rows: int) -> float:
        """The number of clusters, or without any Kish's (1965) effective size n / mean(w²)."""
        if self.clusters is not None:
            return self.own_clusters
        return rows if self.weights is None else rows / float(self.weights.square().mean())

    def scale(self, rows: int) -> float:
        """The factor that turns the units' sums into influence values.

        With C clusters it includes √(C / (C − 1)), which allows for their estimated mean.
        """
        for_the_mean = 1 if self.clusters is None else self.own_clusters / (self.own_clusters - 1)
        return (self.units / rows * for_the_mean) ** 0.5

    def sizes(self) -> Tensor:
        """Each unit's weighted number of rows."""
        if self.clusters is None:
            return torch.ones(self.units) if self.weights is None else self.weights
        return self.clusters.bincount(self.weights, self.units)


def _have_same_values(a: Tensor, b: Tensor) -> bool:
    """Whether two vectors hold nearly the same values, in any order."""
    a, b = (x.cpu().double().sort().values for x in (a, b))
    return a.shape == b.shape and torch.allclose(a, b)


class Design(NamedTuple):
    """The sampling weights and clusters of all groups, with the notes that describe them."""

    groups: tuple[GroupDesign, ...]
    spans_groups: bool  # Some cluster has rows in several groups, which then share their units.
    notes: tuple[Note, ...]

    def is_like(self, other: "Design") -> bool:
        """Whether two designs have units of the same weighted sizes, in any order."""
        pairs = zip(self.groups, other.groups, strict=True)
        return all(
            a.own_clusters == b.own_clusters and _have_same_values(a.sizes(), b.sizes())
            for a, b in pairs
        )

    @staticmethod
    def of(rows: Rows) -> "Design | None":
        """The design of these rows, or None if they have neither weights nor clusters."""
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
        labels, cluster_of_row = rows.clusters.unique(return_inverse=True)
        clusters_by_group = [
            part.unique(return_inverse=True) for part in rows.split(cluster_of_row)
        ]
        fewest = min(len(present) for present, _ in clusters_by_group)
        spans = rows.clusters_span_groups
        if fewest < 3:
            raise DataError(
                f"{option('cluster')} needs at least three clusters in each group, not {fewest}."
            )
        groups = (
            GroupDesign(w, present[places], len(labels), len(present))
            if spans
            else GroupDesign(w, places, len(present), len(present))
            for w, (present, places) in zip(weights, clusters_by_group, strict=True)
        )
        message = f"Standard errors and tests allow for {len(labels)} clusters."
        note = Note(message, "cluster_robust", count=len(labels))
        if fewest < FEW_CLUSTERS:
            message = f"With only {fewest} clusters, the standard errors and tests are unreliable."
            note = Note(message, "few_clusters", DataWarning, count=fewest)
        return Design(tuple(groups), spans, (note,))


@dataclass(frozen=True)
class Surveyed(Influence):
    """A group's influence function under a design, with one value for each unit.

    The values are scaled so that their covariance is n times the moments' sampling covariance.
    """

    influence: Influence
    design: GroupDesign
    rows: int  # n
    side: int  # p, the number of variables
    means: bool  # whether the moments include the means

    @cached_property
    def _unit_values(self) -> tuple[Tensor, int]:
        """The units' centred influence values, (B, units, ·), and the number of moments.

        Any columns after the moments' are `RowChunk.scaling`.
        """
        weights, clusters, units, _ = self.design
        require_memory(
            2 * units * self.side**2,
            f"The influence of {units:,} weighted rows or clusters",
            "Use fewer variables.",
        )
        unit_of = torch.arange(units) if clusters is None else clusters
        total = None
        start = moment_count = 0
        for block in self.influence.blocks(max(1, BLOCK_NUMBERS // self.side**2)):
            values = block.flat(self.means)
            moment_count = values.shape[-1]
            stop = start + values.shape[1]
            scaling = values[..., :0] if block.scaling is None else block.scaling
            values = torch.cat([values, scaling, torch.ones_like(values[..., :1])], -1)
            if weights is not None:
                values = values * weights[start:stop, None]
            if total is None:
                total = values.new_zeros(len(values), units, values.shape[-1])
            total.index_add_(1, unit_of[start:stop].to(values.device), values)
            start = stop
        assert total is not None
        # The last column summed the ones, so it holds each unit's weighted number of rows.
        centred = (
            total[..., :-1] - total[..., -1:] * total[..., :-1].sum(1, keepdim=True) / self.rows
        )
        return centred * self.design.scale(self.rows), moment_count

    def blocks(self, size: int) -> Iterator[RowChunk]:
        values, moment_count = self._unit_values
        for part in values.split(size, 1):
            scaling = part[..., moment_count:] if part.shape[-1] > moment_count else None
            yield RowChunk(part[..., :0], part[..., :moment_count], scaling)
