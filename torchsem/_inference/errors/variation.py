"""What the sampling variation of the moments, Γ, contributes to errors and tests.

Γ itself is never built. It enters through sums over the rows' influence values z.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._discrepancies.weights.base import Weight
from torchsem._inference.errors.standardising import ScalingVariation
from torchsem._linalg.matrices import diagonal, gram, outer
from torchsem._linalg.structured.squares import Square
from torchsem._moments.influence import Influence, RowChunk
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._runtime import BLOCK_NUMBERS, CACHE_NUMBERS, parallel_map, worker_count
from torchsem._solvers.objective import Objective
from torchsem._structure.derivatives.jacobian import Jacobian, WrittenOutJacobian

_EFFICIENT_ROWS = 512  # A block of fewer spends much of its time on calls and on packing matrices.
_THREADED_NUMBERS = 2**23  # With fewer, starting the threads costs more than they gain.


class Variation(NamedTuple):
    """`meat` and `trace` take any deviations that standardised the data as known."""

    meat: Square  # ΔᵀWΓWΔ, (B, q, q)
    trace: Tensor | None  # tr WΓ, (B,)
    scaling: ScalingVariation | None = None


def _mean_square(weight: Weight, sample: Sample) -> Tensor:
    """What the products xxᵀ have beyond their influence xxᵀ − S, in the mean of zᵀWz: (B, G)."""
    cov, mean = sample.unrepaired_cov, sample.moments.mean
    return weight.quadratic(Moments(cov, None if mean is None else torch.zeros_like(mean)))


def weighted_trace(weight: Weight, sample: Sample, influence: Sequence[Influence]) -> Tensor:
    """tr WΓ alone, (B,), for rows that are in memory."""
    cov, means = sample.moments.cov, sample.moments.mean is not None
    are_products = sample.is_complete and not (sample.design or sample.fixed)
    size = max(_EFFICIENT_ROWS if are_products else 1, CACHE_NUMBERS // cov[:, 0].numel())
    by_group, is_uncentred = [], False
    for group, rows in enumerate(influence):
        total, count = 0.0 * cov[:, 0, 0, 0], 0
        for block in rows.blocks(size):
            total += weight.squares(block, group, means)
            count, is_uncentred = count + block.rows.shape[1], block.values is None
        by_group.append(total / count)
    traces = torch.stack(by_group, 1)
    return (traces - _mean_square(weight, sample) if is_uncentred else traces).sum(1)


class RowSums:
    """The sums over the rows that give one `Variation`.

    `wide` is the jacobian with A after it, which the trace needs if the data were standardised.
    """

    def __init__(
        self,
        objective: Objective,
        weight: Weight,
        jacobian: Jacobian,
        with_trace: bool,
        wide: Jacobian | None = None,
    ) -> None:
        self.objective, self.weight, self.jacobian = objective, weight, jacobian
        self.with_trace, self.sample = with_trace, objective.sample
        # Influence values that are written out cost as much to weight as a derivative does.
        are_few = not self.sample.is_complete and 2 * max(self.sample.counts) < jacobian.width
        projector = weight.projector_of_few if are_few else weight.projector
        self.project, self.width = projector(wide or jacobian)
        if with_trace and not self.sample.is_complete:  # W then acts on each value as a matrix.
            self.width = max(self.width, 4 * len(self.sample.names) ** 2)
        self.entries = jacobian.width
        self.shares_units = self.sample.clusters_span_groups
        self.kept: list[list[Tensor]] = [[] for _ in self.sample.counts]

    def of(self, rows: RowChunk, group: int) -> dict[str, Tensor]:
        scores = self.project(rows, group)
        sums = {
            "count": scores.new_tensor(scores.shape[1]),
            "scores": scores.sum(1),
            "products": gram(scores[..., : self.entries].mT),
        }
        if self.with_trace:
            sums["squares"] = self.weight.squares(rows, group, self.objective.structure.has_means)
            sums["uncentred"] = sums["count"].expand(len(scores)) * (rows.values is None)
        if self.shares_units:  # The groups' values are added up, unit by unit, at the end.
            parts = [scores[..., : self.entries], *([] if rows.scaling is None else [rows.scaling])]
            self.kept[group].append(torch.cat(parts, -1))
        if rows.scaling is not None:
            sums["scaling"], sums["scaling_products"] = rows.scaling.sum(1), gram(rows.scaling.mT)
            sums["mixed"] = rows.scaling.mT @ scores
        return sums

    def variation(self, by_group: Sequence[dict[str, Tensor]]) -> Variation:
        objective, jacobian, sample = self.objective, self.jacobian, self.sample
        mean = {
            name: torch.stack([sums[name] / sums["count"] for sums in by_group], 1)
            for name in by_group[0]
            if name != "count"
        }
        blocks = mean["products"].sub_(outer(mean["scores"][..., : self.entries]))
        meat: Square = jacobian.matrix_to_theta(objective.weighted(blocks))
        trace = None
        if self.with_trace:
            trace = (mean["squares"] - mean["uncentred"] * _mean_square(self.weight, sample)).sum(1)
        if self.shares_units:
            scores, units = self._summed_over_groups()
            meat = gram(scores.mT)
        if "scaling" not in mean or isinstance(jacobian, WrittenOutJacobian):
            return Variation(meat, trace)
        mixed = objective.weighted(mean["mixed"] - outer(mean["scaling"], mean["scores"]))
        scaling = ScalingVariation(
            objective.weighted(mean["scaling_products"] - outer(mean["scaling"])).sum(1),
            jacobian.to_theta(mixed[..., : self.entries].transpose(1, 2)).mT,
            diagonal(mixed[..., self.entries :]).sum((1, 2)),
        )
        if self.shares_units:
            scaling = scaling._replace(cov=gram(units.mT), with_scores=scores.mT @ units)
        return Variation(meat, trace, scaling)

    def _summed_over_groups(self) -> tuple[Tensor, Tensor]:
        """Each cluster's score in θ, and its effect on the units, over the root of their number."""
        values = torch.stack([torch.cat(blocks, 1) for blocks in self.kept], 2)
        values = values * (self.sample.shares.unsqueeze(1) / values.shape[1]).sqrt()
        return self.jacobian.to_theta(values[..., : self.entries]), values[..., self.entries :].sum(
            2
        )


def _added(total: dict[str, Tensor], part: dict[str, Tensor]) -> dict[str, Tensor]:
    if not (total and part):
        return total or part
    return {name: total[name].add_(value) for name, value in part.items()}


def from_rows(jobs: Sequence[RowSums], influence: Sequence[Influence]) -> list[Variation]:
    """One pass over the rows, which the jobs share."""
    sample, width = jobs[0].sample, max(job.width for job in jobs)
    cov = sample.moments.cov
    members = len(cov)
    per_row = members * width
    size = max(CACHE_NUMBERS // per_row, min(_EFFICIENT_ROWS, BLOCK_NUMBERS // per_row), 64)
    # One large problem that has been lowered to one thread shares out its blocks instead.
    thread_safe = all(job.weight.is_thread_safe for job in jobs)
    may_share = members == 1 and thread_safe and not (sample.is_streamed or sample.design)
    cores = worker_count(cov.device) if may_share and torch.get_num_threads() == 1 else 1

    def summed(group: int, blocks: Iterable[RowChunk]) -> list[dict[str, Tensor]]:
        totals: list[dict[str, Tensor]] = [{} for _ in jobs]
        for rows in blocks:
            totals = [_added(t, job.of(rows, group)) for t, job in zip(totals, jobs, strict=True)]
        return totals

    by_job: list[list[dict[str, Tensor]]] = [[] for _ in jobs]
    for group, rows in enumerate(influence):
        workers = cores if sample.counts[group] * width > _THREADED_NUMBERS else 1
        shares = [itertools.islice(rows.blocks(size), k, None, workers) for k in range(workers)]
        parts = zip(*parallel_map(functools.partial(summed, group), shares, workers), strict=True)
        for found, own in zip(by_job, parts, strict=True):
            sums = functools.reduce(_added, own)
            found.append({name: rows.total(value) for name, value in sums.items()})
    return [job.variation(found) for job, found in zip(jobs, by_job, strict=True)]
