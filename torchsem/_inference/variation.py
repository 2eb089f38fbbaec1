"""What the sampling variation of the moments, Γ, contributes to errors and tests.

Γ itself is never built. It enters through sums over the rows' influence values z.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._data.influence import HeldRows, Influence, Rows
from torchsem._data.sample import Moments
from torchsem._discrepancies.spectral import SpectralWeight
from torchsem._discrepancies.weights import Weight
from torchsem._inference.standardising import ScalingVariation
from torchsem._linalg.matrices import diagonal, outer
from torchsem._linalg.products import gram
from torchsem._runtime import parallel_map, worker_count
from torchsem._solvers.objective import Objective
from torchsem._structure.jacobian import Jacobian, TransformedJacobian

CACHE_NUMBERS = 2**17  # A block of rows this large stays in the processor's cache.
BLOCK_NUMBERS = 2**22  # The most that a block may hold when the matrices outgrow the cache.


class Variation(NamedTuple):
    """`meat` and `trace` take any deviations that standardised the data as known."""

    meat: Tensor  # ΔᵀWΓWΔ, (B, q, q)
    trace: Tensor | None  # tr WΓ, (B,)
    scaling: ScalingVariation | None = None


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
        self.project, self.width = weight.projector(wide or jacobian)
        if with_trace and not self.sample.is_plain:
            self.width = max(self.width, 4 * len(self.sample.names) ** 2)
        self.entries = len(jacobian.entries.left)
        if isinstance(jacobian, TransformedJacobian):
            self.entries = objective.structure.size

    def of(self, rows: Rows, group: int) -> dict[str, Tensor]:
        scores = self.project(rows, group)
        sums = {
            "count": scores.new_tensor(scores.shape[1]),
            "scores": scores.sum(1),
            "products": gram(scores[..., : self.entries].mT),
        }
        if self.with_trace:
            sums["squares"] = self.weight.squares(rows, group, self.objective.structure.has_means)
        if rows.scaling is not None:
            sums["scaling"], sums["scaling_products"] = rows.scaling.sum(1), gram(rows.scaling.mT)
            sums["mixed"] = rows.scaling.mT @ scores
        return sums

    def zeros(self, like: Tensor) -> dict[str, Tensor]:
        """The sums over no rows, for a process that has none."""
        members, _, p, _ = like.shape
        width = p * (1 + self.objective.structure.has_means)
        scaling = None if self.sample.z_means is None else like.new_zeros(members, 0, width)
        return self.of(Rows(like.new_zeros(members, 0, p), True, scaling), 0)

    def variation(self, by_group: Sequence[dict[str, Tensor]]) -> Variation:
        objective, jacobian, sample = self.objective, self.jacobian, self.sample
        mean = {
            name: torch.stack([sums[name] / sums["count"] for sums in by_group], 1)
            for name in by_group[0]
            if name != "count"
        }
        blocks = mean["products"].sub_(outer(mean["scores"][..., : self.entries]))
        meat, trace = jacobian.matrix_to_theta(objective.weighted(blocks)), None
        if self.with_trace:
            trace = mean["squares"].sum(1)
            if sample.is_plain:  # The rows' xxᵀ were not centred on S.
                cov, means = sample.moments
                divisors = cov.new_tensor([1 - sample.ddof / n for n in sample.counts])
                centre = Moments(
                    cov * divisors[:, None, None], None if means is None else 0 * means
                )
                trace = trace - self.weight.quadratic(centre).sum(1)
        if "scaling" not in mean or isinstance(jacobian, TransformedJacobian):
            return Variation(meat, trace)
        mixed = objective.weighted(mean["mixed"] - outer(mean["scaling"], mean["scores"]))
        scaling = ScalingVariation(
            objective.weighted(mean["scaling_products"] - outer(mean["scaling"])).sum(1),
            jacobian.to_theta(mixed[..., : self.entries].transpose(1, 2)).mT,
            diagonal(mixed[..., self.entries :]).sum((1, 2)),
        )
        return Variation(meat, trace, scaling)


def _added(total: dict[str, Tensor], part: dict[str, Tensor]) -> dict[str, Tensor]:
    if not (total and part):
        return total or part
    return {name: total[name].add_(value) for name, value in part.items()}


def from_rows(jobs: Sequence[RowSums], influence: Sequence[Influence]) -> list[Variation]:
    """One pass over the rows, which the jobs share."""
    sample, width = jobs[0].sample, max(job.width for job in jobs)
    cov = sample.moments.cov
    members, p = len(cov), len(sample.names)
    size = max(
        CACHE_NUMBERS // (members * width), min(2 * p, BLOCK_NUMBERS // (members * width)), 64
    )
    # One large problem that has been lowered to one thread shares out its blocks instead.
    is_large = (
        members == 1 and sample.n * width > 4 * CACHE_NUMBERS and torch.get_num_threads() == 1
    )
    thread_safe = all(isinstance(job.weight, SpectralWeight) for job in jobs)
    workers = worker_count(cov.device) if is_large and thread_safe else 1

    def summed(group: int, blocks: Iterable[Rows]) -> list[dict[str, Tensor]]:
        totals: list[dict[str, Tensor]] = [{} for _ in jobs]
        for rows in blocks:
            totals = [_added(t, job.of(rows, group)) for t, job in zip(totals, jobs, strict=True)]
        return totals

    by_job: list[list[dict[str, Tensor]]] = [[] for _ in jobs]
    for group, rows in enumerate(influence):
        count = workers if isinstance(rows, HeldRows) else 1
        shares = [itertools.islice(rows.blocks(size), k, None, count) for k in range(count)]
        parts = zip(*parallel_map(functools.partial(summed, group), shares, count), strict=True)
        for job, found, own in zip(jobs, by_job, parts, strict=True):
            sums = functools.reduce(_added, own) or job.zeros(cov)
            found.append({name: rows.total(value) for name, value in sums.items()})
    return [job.variation(found) for job, found in zip(jobs, by_job, strict=True)]
