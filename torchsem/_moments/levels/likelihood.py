"""The likelihood of clusters, in the flat moments of a model with a block for each level."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._linalg.cholesky import Cholesky, whitener
from torchsem._moments.levels.clusters import Clusters
from torchsem._moments.levels.posterior import Posterior
from torchsem._moments.likelihood import Derivatives, Deviance, RowLikelihood
from torchsem._moments.moments import Moments
from torchsem._runtime import require_memory


def require_information(within: int, between: int) -> None:
    """Refuse the information matrix of the saturated model if it would not fit in memory."""
    p = within + between
    flat, own = p * (p + 3) // 2, (within * (within + 1) + between * (between + 3)) // 2
    require_memory(
        flat**2 + 2 * own**2,
        f"A two-level fit's standard errors or test, with {max(within, between):,} variables,",
        'Use fewer variables, or estimator="bw" with se=None.',
    )


class TwoLevelLikelihood(RowLikelihood, Derivatives):
    """Of one data set, so B is 1. A moment that is 0 by construction has information 1."""

    def __init__(self, data: Clusters) -> None:
        self.data, self.levels, like = data, data.levels, data.origin
        self.observed_count = like.new_tensor([data.value_count / data.count])
        ones, w = like.new_ones(len(like), len(like)), len(self.levels.within)
        pattern = Moments(self.levels.joined(ones[:w, :w], ones), self.levels.spread_means(ones[0]))
        self.is_moment = pattern.flat() > 0

    def derivatives(self, member: int) -> Derivatives:
        return self

    def deviance(self, cov: Tensor, mean: Tensor) -> Deviance:
        at = Posterior(self.data, cov[0], mean[0])
        return Deviance(at.value()[None], *at.gradient().select(None).tensors())

    def rough_information(self, cov: Tensor) -> tuple[Tensor, Tensor]:
        """That of clusters of one size, whose rows and means are independent."""
        data, levels, upper = self.data, self.levels, self.levels.between_columns
        rows = levels.blocks(cov[0])[0] / max(len(data.rows) / data.count - 1, 1) ** 0.5
        precision = Posterior(data, cov[0], 0 * cov[0, 0]).mean_precision
        means = torch.zeros_like(precision)
        means[upper[:, None], upper] = Cholesky.of(precision[upper][:, upper]).inverse()
        of_means = levels.spread_means(levels.spread_means(precision).mT)
        return whitener(levels.joined(rows, means))[None], of_means[None]

    @torch.inference_mode(False)
    def information_matrix(self, cov: Tensor, mean: Tensor, expected: bool = False) -> Tensor:
        require_information(len(self.levels.within), len(self.levels.between))
        data, flat, places = self.data, Moments(cov, mean).flat(), self.is_moment.nonzero()[:, 0]

        def moments(values: Tensor) -> tuple[Tensor, ...]:
            return Moments.from_flat(
                torch.zeros_like(flat).index_copy(0, places, values[0]), len(cov)
            ).tensors()

        def half_gradient(values: Tensor) -> Tensor:
            return Posterior(data, *moments(values)).gradient().flat(dual=True)[None, places] / 2

        function: Callable[[Tensor], Tensor] = half_gradient
        cost = len(cov) ** 2 * (len(data.kind_cells) + len(data.patterns))
        if expected:
            at = Posterior(data, cov.clone(), mean.clone())
            function = torch.func.grad(lambda values: at.expected_form(*moments(values)) / 2)
        else:
            cost += len(cov) ** 2 * len(data.condensed.sizes)
        own = autodiff_jacobian(function, flat[None, places], cost)[0]
        whole = torch.eye(len(flat), dtype=flat.dtype, device=flat.device)
        return whole.index_put_((places[:, None], places), (own + own.mT) / 2)

    def scores(self, cov: Tensor, mean: Tensor) -> Tensor:
        return Posterior(self.data, cov, mean, by_cluster=True).cluster_scores()
