"""The likelihood of clusters, in the flat moments of a model with a block for each level."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._linalg.cholesky import Cholesky, whitener
from torchsem._moments.levels.clusters import Clusters
from torchsem._moments.levels.posterior import Posterior
from torchsem._moments.likelihood import Deviance, Information, RowLikelihood
from torchsem._moments.moments import Moments


class TwoLevelLikelihood(RowLikelihood):
    """The members go one at a time. A moment that is 0 by construction has information 1."""

    def __init__(self, members: list[Clusters]) -> None:
        self.members, self.levels, like = members, members[0].levels, members[0].origin
        ones, w = like.new_ones(len(like), len(like)), len(self.levels.within)
        pattern = Moments(self.levels.joined(ones[:w, :w], ones), self.levels.spread_means(ones[0]))
        self.is_moment = pattern.flat() > 0

    @property
    def observed_count(self) -> Tensor:  # type: ignore[override]
        return self.members[0].origin.new_tensor([x.value_count / x.count for x in self.members])

    def select(self, members: Tensor) -> Self:
        part = copy.copy(self)
        places = torch.arange(len(self.members), device=members.device)[members]
        part.members = [self.members[k] for k in places.tolist()]
        return part

    def deviance(self, cov: Tensor, mean: Tensor) -> Deviance:
        found = (Posterior(*each).deviance() for each in zip(self.members, cov, mean, strict=True))
        return Deviance(*map(torch.stack, zip(*found, strict=True)))

    def rough_information(self, cov: Tensor) -> tuple[Tensor, Tensor]:
        """That of clusters of one size, whose rows and means are independent."""
        bases, of_means = [], []
        for data, own in zip(self.members, cov, strict=True):
            at, (within, _) = Posterior(data, own, 0 * own[0]), self.levels.blocks(own)
            rows = within / max(len(data.rows) / data.count - 1, 1) ** 0.5
            precision, upper = at.mean_precision, self.levels.between_columns
            means = torch.zeros_like(precision)
            means[upper[:, None], upper] = Cholesky.of(precision[upper][:, upper]).inverse()
            bases.append(whitener(self.levels.joined(rows, means)))
            of_means.append(self.levels.spread_means(self.levels.spread_means(precision).mT))
        return torch.stack(bases), torch.stack(of_means)

    @torch.inference_mode(False)
    def information_matrix(self, member: int, cov: Tensor, mean: Tensor, expected: bool) -> Tensor:
        data, flat, places = (
            self.members[member],
            Moments(cov, mean).flat(),
            self.is_moment.nonzero()[:, 0],
        )

        def moments(values: Tensor) -> tuple[Tensor, ...]:
            return Moments.from_flat(
                torch.zeros_like(flat).index_copy(0, places, values[0]), len(cov)
            ).tensors()

        def half_gradient(values: Tensor) -> Tensor:
            in_within, in_between, in_mean = Posterior(data, *moments(values)).gradients()
            whole = Moments(
                self.levels.joined(in_within, in_between), self.levels.spread_means(in_mean)
            )
            return whole.flat(dual=True)[None, places] / 2

        function: Callable[[Tensor], Tensor] = half_gradient
        cost = len(cov) ** 2 * (len(data.kind_cells) + len(data.patterns))
        if expected:
            at = Posterior(data, cov.clone(), mean.clone())
            function = torch.func.grad(lambda values: at.expected_form(*moments(values)) / 2)
        else:
            cost += len(cov) ** 2 * len(data.cell_sizes)
        own = autodiff_jacobian(function, flat[None, places], cost)[0]
        whole = torch.eye(len(flat), dtype=flat.dtype, device=flat.device)
        return whole.index_put_((places[:, None], places), (own + own.mT) / 2)

    def information(self, member: int, cov: Tensor, mean: Tensor, expected: bool) -> Information:
        return partial(torch.matmul, other=self.information_matrix(member, cov, mean, expected))

    def scores(self, member: int, cov: Tensor, mean: Tensor) -> Tensor:
        return Posterior(self.members[member], cov, mean).cluster_scores()

    def scoring_steps(self, member: int, cov: Tensor, mean: Tensor) -> tuple[Information, Tensor]:
        factor = Cholesky.of(matrix := self.information_matrix(member, cov, mean, expected=True))
        steps = factor.solve(self.scores(member, cov, mean).mT).mT
        return partial(torch.matmul, other=matrix), steps.masked_fill_(factor.failed, torch.nan)
