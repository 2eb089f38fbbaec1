"""A solution with the pieces that standard errors and tests share, each computed on demand."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._data.influence import HeldRows, Influence, Rows
from torchsem._data.sample import Moments
from torchsem._discrepancies.spectral import SpectralWeight
from torchsem._discrepancies.weights import Weight
from torchsem._inference.identification import NullSpace, generalised_inverse
from torchsem._linalg.products import gram
from torchsem._runtime import parallel_map, worker_count
from torchsem._solvers.objective import Objective
from torchsem._structure.structure import Matrices
from torchsem._structure.tangent import Combined, Tangent

_CACHE, _BLOCK = 2**17, 2**22  # Numbers held at once in a pass over the rows.


class Variation(NamedTuple):
    """What the sampling variation of the moments, Γ, contributes."""

    meat: Tensor  # ΔᵀWΓWΔ, (B, q, q)
    trace: Tensor | None  # tr WΓ, (B,)


class Fitted:
    def __init__(self, objective: Objective, theta: Tensor, null: NullSpace | None = None) -> None:
        self.objective, self.theta, self.null = objective, theta, null
        self.structure, self.discrepancy = objective.structure, objective.discrepancy
        self.sample = objective.sample
        self._variation: Variation | None = None

    @cached_property
    def matrices(self) -> Matrices:
        return self.structure.matrices(self.theta)

    @cached_property
    def implied(self) -> Moments:
        cov, mean = self.structure.moments(self.matrices)
        return Moments((cov + cov.mT) / 2, mean)

    @cached_property
    def tangent(self) -> Tangent:
        return self.structure.tangent(self.matrices)

    @cached_property
    def weight(self) -> Weight:
        return self.discrepancy.weight(self.implied)

    @cached_property
    def bread(self) -> Tensor:
        """(ΔᵀWΔ)⁻¹."""
        return self.inverse(self.objective.information(self.weight, self.tangent))

    def inverse(self, matrix: Tensor) -> Tensor:
        return generalised_inverse(matrix, self.null)

    @cached_property
    def statistic(self) -> Tensor:
        """n times the discrepancy."""
        value = self.objective.evaluate(self.theta).value - self.discrepancy.floor
        return self.sample.effective_n * value.clamp(min=0)

    def variation(self, with_trace: bool = False) -> Variation:
        """From the rows if there are any, and otherwise from normal theory."""
        if self._variation is None or (with_trace and self._variation.trace is None):
            influence = self.discrepancy.influence
            self._variation = (
                self.normal_variation(with_trace)
                if influence is None
                else self.from_rows(self.weight, influence, with_trace)
            )
        return self._variation

    def normal_variation(
        self, with_trace: bool = False, tangent: Tangent | None = None
    ) -> Variation:
        if self.sample.normal_influence is not None:
            return self.from_rows(self.weight, self.sample.normal_influence, with_trace, tangent)
        cov, tangent = self.discrepancy.normal_cov(self.implied), tangent or self.tangent
        meat = tangent.collapse_matrix(
            self.objective.weighted(self.weight.normal_meat(tangent, cov))
        )
        trace = self.weight.normal_trace(cov, self.structure.has_means) if with_trace else None
        return Variation(meat, None if trace is None else trace.sum(1))

    def from_rows(
        self,
        weight: Weight,
        influence: Sequence[Influence],
        with_trace: bool = False,
        tangent: Tangent | None = None,
    ) -> Variation:
        """One pass over the rows. Γ itself is never built."""
        sample, means = self.sample, self.structure.has_means
        tangent = tangent or self.tangent
        project, width = weight.projector(tangent)
        if with_trace and not sample.is_plain:
            width = max(width, 4 * len(sample.names) ** 2)
        members, entries = self.theta.shape
        entries = entries if isinstance(tangent, Combined) else len(tangent.entries.left)
        # Blocks that stay in the cache, unless the matrices themselves do not.
        size = max(
            _CACHE // (members * width), min(2 * self.structure.p, _BLOCK // (members * width)), 64
        )
        # One large problem that has been lowered to one thread shares out its blocks instead.
        is_large = members == 1 and sample.n * width > 4 * _CACHE and torch.get_num_threads() == 1
        workers = worker_count(self.theta.device) if is_large else 1

        def summed(g: int, blocks: Iterable[Rows]) -> list[Tensor]:
            shapes = ((), (members, entries, entries), (members, entries), (members,))
            count, products, sums, squares = totals = [
                self.theta.new_zeros(shape) for shape in shapes
            ]
            for rows in blocks:
                scores = project(rows, g)
                count += scores.shape[1]
                products += gram(scores.mT)
                sums += scores.sum(1)
                if with_trace:
                    squares += weight.squares(rows, g, means)
            return totals

        blocks, trace = [], self.theta.new_zeros(members)
        for g, rows_of in enumerate(influence):
            shares: list[Iterable[Rows]] = [rows_of.blocks(size)]
            if workers > 1 and isinstance(rows_of, HeldRows) and isinstance(weight, SpectralWeight):
                shares = [
                    itertools.islice(rows_of.blocks(size), k, None, workers) for k in range(workers)
                ]
            parts = zip(*parallel_map(functools.partial(summed, g), shares, workers), strict=True)
            count, *totals = (rows_of.total(functools.reduce(torch.add, each)) for each in parts)
            products, sums, squares = (total / count for total in totals)
            blocks.append(products.baddbmm_(sums.unsqueeze(-1), sums.unsqueeze(-2), alpha=-1))
            trace = trace + squares
        if with_trace and sample.is_plain:  # The rows' xxᵀ were not centred on S.
            cov, mean = sample.moments
            divisors = cov.new_tensor([1 - sample.ddof / n for n in sample.counts])
            centre = Moments(cov * divisors[:, None, None], None if mean is None else 0 * mean)
            trace = trace - weight.quadratic(centre).sum(1)
        meat = self.objective.weighted(torch.stack(blocks, 1))
        return Variation(tangent.collapse_matrix(meat), trace if with_trace else None)

    def row_effects(self) -> Tensor | None:
        """Each row's first-order effect on θ̂, (n, q), for one problem."""
        if self.discrepancy.influence is None:
            return None
        project, width = self.weight.projector(self.tangent)
        found, groups = [], len(self.sample.counts)
        for g, rows_of in enumerate(self.discrepancy.influence):
            blocks = rows_of.blocks(max(64, _BLOCK // width))
            scores = torch.cat([project(rows, g) for rows in blocks], 1)
            scores = (scores - scores.mean(1, keepdim=True)).unsqueeze(-2)
            padded = torch.nn.functional.pad(scores, (0, 0, g, groups - 1 - g))
            found.append(self.tangent.collapse(padded)[0])
        return torch.cat(found) @ self.bread[0] / self.sample.effective_n
