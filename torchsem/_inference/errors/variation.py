"""The sums over the rows through which sampling variation enters standard errors and tests.

θ is the q free parameters, Δ the Jacobian of the implied moments in θ, W the estimator's weight on
the residual moments, and Γ is n times the covariance of the sample moments. Γ itself is never
built. It is the covariance of z, a row's value of the moments' influence function. For a complete
centred row x and sample covariance S, z is xxᵀ − S, followed by x if there are means. A row's score
is ΔᵀWz.

For standardised data, c is a row's influence on the variables' units and A is the moments'
derivative in those (see `standardising`). Shapes: B data sets and G groups.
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
_THREADED_NUMBERS = 2**23  # With fewer numbers, starting threads costs more than they gain.


class Variation(NamedTuple):
    """The covariance of the rows' scores, and the trace that scaled tests need.

    `meat` and `trace` take any standard deviations that standardised the data as known. `scaling`
    holds what is needed to correct for that.
    """

    meat: Square  # ΔᵀWΓWΔ, (B, q, q)
    trace: Tensor | None  # tr WΓ, (B,)
    scaling: ScalingVariation | None = None


def _mean_square(weight: Weight, sample: Sample) -> Tensor:
    """The excess in the mean of zᵀWz if z is taken as xxᵀ and not as xxᵀ − S, (B, G)."""
    cov = sample.unrepaired_cov
    mean = sample.moments.mean
    return weight.quadratic(Moments(cov, None if mean is None else torch.zeros_like(mean)))


def weighted_trace(weight: Weight, sample: Sample, influence: Sequence[Influence]) -> Tensor:
    """The trace of WΓ without the meat, (B,), for rows that are in memory."""
    cov = sample.moments.cov
    has_means = sample.moments.mean is not None
    are_products = sample.is_complete and not (sample.design or sample.fixed)
    block_size = max(_EFFICIENT_ROWS if are_products else 1, CACHE_NUMBERS // cov[:, 0].numel())
    by_group = []
    is_uncentred = False
    for group, rows in enumerate(influence):
        total = 0.0 * cov[:, 0, 0, 0]
        count = 0
        for block in rows.blocks(block_size):
            total += weight.squares(block, group, has_means)
            count = count + block.rows.shape[1]
            is_uncentred = block.values is None
        by_group.append(total / count)
    traces = torch.stack(by_group, 1)
    return (traces - _mean_square(weight, sample) if is_uncentred else traces).sum(1)


class RowSums:
    """The sums over the rows that give one `Variation`.

    `of` sums one block of rows, and `variation` finishes from each group's totals. `wide` is the
    Jacobian [Δ, A], which the trace needs if the data were standardised.
    """

    def __init__(
        self,
        objective: Objective,
        weight: Weight,
        jacobian: Jacobian,
        with_trace: bool,
        wide: Jacobian | None = None,
    ) -> None:
        self.objective = objective
        self.weight = weight
        self.jacobian = jacobian
        self.with_trace = with_trace
        self.sample = objective.sample
        # Influence values that are written out cost as much to weight as a derivative does.
        are_few = not self.sample.is_complete and 2 * max(self.sample.counts) < jacobian.width
        projector = weight.projector_of_few if are_few else weight.projector
        self.project, self.width = projector(wide or jacobian)
        if with_trace and not self.sample.is_complete:  # W then acts on each value as a matrix.
            self.width = max(self.width, 4 * len(self.sample.names) ** 2)
        self.entry_count = jacobian.width
        self.clusters_span_groups = self.sample.clusters_span_groups
        self.cluster_values: list[list[Tensor]] = [[] for _ in self.sample.counts]

    def of(self, rows: RowChunk, group: int) -> dict[str, Tensor]:
        """The sums over one block of one group's rows, by name. Those of several blocks add up."""
        scores = self.project(rows, group)
        sums = {
            "count": scores.new_tensor(scores.shape[1]),
            "scores": scores.sum(1),
            "products": gram(scores[..., : self.entry_count].mT),
        }
        if self.with_trace:
            sums["squares"] = self.weight.squares(rows, group, self.objective.structure.has_means)
            sums["uncentred"] = sums["count"].expand(len(scores)) * (rows.values is None)
        if self.clusters_span_groups:  # Each cluster's values are summed over groups later.
            parts = [
                scores[..., : self.entry_count],
                *([] if rows.scaling is None else [rows.scaling]),
            ]
            self.cluster_values[group].append(torch.cat(parts, -1))
        if rows.scaling is not None:
            sums["scaling"] = rows.scaling.sum(1)
            sums["scaling_products"] = gram(rows.scaling.mT)
            sums["mixed"] = rows.scaling.mT @ scores
        return sums

    def variation(self, by_group: Sequence[dict[str, Tensor]]) -> Variation:
        """Turn each group's totals of `of` into covariances, and combine the groups."""
        objective = self.objective
        jacobian = self.jacobian
        sample = self.sample
        mean = {
            name: torch.stack([sums[name] / sums["count"] for sums in by_group], 1)
            for name in by_group[0]
            if name != "count"
        }
        blocks = mean["products"].sub_(outer(mean["scores"][..., : self.entry_count]))
        meat: Square = jacobian.matrix_to_theta(objective.weighted(blocks))
        trace = None
        if self.with_trace:
            trace = (mean["squares"] - mean["uncentred"] * _mean_square(self.weight, sample)).sum(1)
        if self.clusters_span_groups:
            scores, unit_effects = self._summed_over_groups()
            meat = gram(scores.mT)
        if "scaling" not in mean or isinstance(jacobian, WrittenOutJacobian):
            return Variation(meat, trace)
        mixed = objective.weighted(mean["mixed"] - outer(mean["scaling"], mean["scores"]))
        scaling = ScalingVariation(
            objective.weighted(mean["scaling_products"] - outer(mean["scaling"])).sum(1),
            jacobian.to_theta(mixed[..., : self.entry_count].transpose(1, 2)).mT,
            diagonal(mixed[..., self.entry_count :]).sum((1, 2)),
        )
        if self.clusters_span_groups:
            scaling = scaling._replace(
                cov=gram(unit_effects.mT), with_scores=scores.mT @ unit_effects
            )
        return Variation(meat, trace, scaling)

    def _summed_over_groups(self) -> tuple[Tensor, Tensor]:
        """Each cluster's score in θ and its c, divided by the root of the number of clusters."""
        values = torch.stack([torch.cat(blocks, 1) for blocks in self.cluster_values], 2)
        values = values * (self.sample.shares.unsqueeze(1) / values.shape[1]).sqrt()
        scores = self.jacobian.to_theta(values[..., : self.entry_count])
        return scores, values[..., self.entry_count :].sum(2)


def _added(total: dict[str, Tensor], part: dict[str, Tensor]) -> dict[str, Tensor]:
    """Add `part` to `total` in place, name by name. Either may be empty."""
    if not (total and part):
        return total or part
    return {name: total[name].add_(value) for name, value in part.items()}


def from_rows(jobs: Sequence[RowSums], influence: Sequence[Influence]) -> list[Variation]:
    """Compute each job's `Variation` in one shared pass over the rows."""
    sample = jobs[0].sample
    width = max(job.width for job in jobs)
    cov = sample.moments.cov
    batch_size = len(cov)
    per_row = batch_size * width
    block_size = max(CACHE_NUMBERS // per_row, min(_EFFICIENT_ROWS, BLOCK_NUMBERS // per_row), 64)
    # If torch has been limited to one thread, a single large data set shares its blocks among
    # worker threads instead.
    thread_safe = all(job.weight.is_thread_safe for job in jobs)
    may_use_threads = batch_size == 1 and thread_safe and not (sample.is_streamed or sample.design)
    cores = worker_count(cov.device) if may_use_threads and torch.get_num_threads() == 1 else 1

    def summed(group: int, blocks: Iterable[RowChunk]) -> list[dict[str, Tensor]]:
        totals: list[dict[str, Tensor]] = [{} for _ in jobs]
        for rows in blocks:
            totals = [
                _added(total, job.of(rows, group)) for total, job in zip(totals, jobs, strict=True)
            ]
        return totals

    by_job: list[list[dict[str, Tensor]]] = [[] for _ in jobs]
    for group, rows in enumerate(influence):
        workers = cores if sample.counts[group] * width > _THREADED_NUMBERS else 1
        blocks_by_worker = [
            itertools.islice(rows.blocks(block_size), k, None, workers) for k in range(workers)
        ]
        parts = zip(
            *parallel_map(functools.partial(summed, group), blocks_by_worker, workers), strict=True
        )
        for by_group, by_worker in zip(by_job, parts, strict=True):
            sums = functools.reduce(_added, by_worker)
            by_group.append({name: rows.total(value) for name, value in sums.items()})
    return [job.variation(by_group) for job, by_group in zip(jobs, by_job, strict=True)]
