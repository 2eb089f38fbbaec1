"""The likelihood of rows with missing values, and a weight that is efficient for them."""

from functools import partial

import torch
from torch import Tensor

from torchsem._discrepancies.base import Evaluation, Sensitivity
from torchsem._discrepancies.ml import MaximumLikelihood, QuasiLikelihood
from torchsem._discrepancies.weights.base import ALL, DiagonalWeight, Weight
from torchsem._discrepancies.weights.spectral import normal_weight
from torchsem._linalg.conjugate_gradients import conjugate_gradients
from torchsem._linalg.structured.squares import cholesky
from torchsem._moments.incomplete.patterns import Information
from torchsem._moments.incomplete.saturated import THREADED_FROM
from torchsem._moments.incomplete.stage import Incomplete
from torchsem._moments.influence import HeldInfluence, Influence
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._runtime import BLOCK_NUMBERS, callers_threads

_TOLERANCE, _MAX_STEPS = 1e-8, 500  # Of conjugate gradients. A test statistic needs few digits.


def incomplete_stages(sample: Sample) -> list[Incomplete]:
    """Each group's first stage if the rows have gaps, and otherwise nothing."""
    return [stage for stage in sample.stages if isinstance(stage, Incomplete)]


def _net_of_means(slopes: Tensor, information: Information, p: int) -> Tensor:
    """(K, ·) derivatives in the covariances, when the means follow to their best values."""
    size = slopes.shape[-1] - p
    of_means = information(torch.nn.functional.pad(torch.eye(p).to(slopes), (size, 0)))
    following = torch.linalg.solve(of_means[:, size:], of_means[:, :size])
    return slopes[:, :size] - slopes[:, size:] @ following


class InformationWeight(Weight):
    """Each group's information in Σ and μ, for one problem.

    Means that the model lacks stay as they are, or with `means_follow` take their best values.
    """

    def __init__(self, by_group: list[Information], p: int, means_follow: bool) -> None:
        self.by_group, self.p, self.means_follow = by_group, p, means_follow

    def _applied(self, information: Information, change: Tensor) -> Tensor:
        p = self.p
        if change.shape[-1] > p * (p + 1) // 2:
            return information(change)
        whole = information(torch.nn.functional.pad(change, (0, p)))
        return _net_of_means(whole, information, p) if self.means_follow else whole[:, :-p]

    def apply(self, change: Tensor, groups: slice = ALL) -> Tensor:
        pairs = zip(self.by_group[groups], change[0], strict=True)
        return torch.stack([self._applied(*pair) for pair in pairs])[None]


class FullInformation(MaximumLikelihood):
    """The likelihood ratio against the saturated model, each row with the values it has.

    It holds one problem. Without a mean structure the means are the best ones for each Σ.
    """

    is_efficient = uses_observed_information = is_likelihood_of_rows = True
    is_likelihood_of_moments = False

    def __init__(self, sample: Sample) -> None:
        self._stages = incomplete_stages(sample)
        self._patterns = [stage.patterns for stage in self._stages]
        super().__init__(sample)

    def _each(self, method: str, at: Moments, *more: object) -> list:
        means = at.mean
        if means is None:
            pairs = zip(self._patterns, at.cov[0], strict=True)
            means = torch.stack([patterns.best_mean(cov) for patterns, cov in pairs])[None]
        groups = zip(self._patterns, at.cov[0], means[0], strict=True)
        return [getattr(patterns, method)(cov, mean, *more) for patterns, cov, mean in groups]

    def _deviance(self, at: Moments) -> list[Tensor]:
        return [torch.stack(part)[None] for part in zip(*self._each("deviance", at), strict=True)]

    def _saturated_deviance(self) -> Tensor:
        means = torch.stack([stage.center for stage in self._stages], 1)
        return self._deviance(Moments(self.sample.moments.cov, means))[0]

    def _counts(self) -> list[float]:
        return [each.observed_count for each in self._patterns]

    def evaluate(self, implied: Moments) -> Evaluation:
        value, in_cov, in_mean = self._deviance(implied)
        gradient = Moments(in_cov, None if implied.mean is None else in_mean)
        return Evaluation(
            value - self.saturated_deviance, gradient, lambda _: normal_weight(implied)
        )

    def weight(self, at: Moments) -> Weight:
        # Only at the saturated moments is the observed information sure to be positive.
        return self._weight([stage.information for stage in self._stages])

    def normal_cov(self, at: Moments) -> Tensor:
        return self.sample.moments.cov

    def curvature(self, implied: Moments) -> Weight:
        return self._weight(self._each("information", implied))

    def _weight(self, by_group: list[Information]) -> Weight:
        return InformationWeight(by_group, len(self.sample.names), means_follow=True)

    def sensitivity(self, implied: Moments) -> Sensitivity:
        scores = self._each("row_scores", implied)
        if implied.mean is None:
            pairs = zip(scores, self._each("information", implied), strict=True)
            scores = [_net_of_means(*pair, len(self.sample.names)) for pair in pairs]
        by_group = zip(self._stages, scores, strict=True)
        rows = self.sample.as_sampled(HeldInfluence(s.rows, x[None]) for s, x in by_group)
        identity = DiagonalWeight(torch.ones_like(implied.flat()))
        return Sensitivity(identity, rows, acts_on_moments=False, groups_are_random=True)

    def goodness_of_fit(self, implied: Moments, counted: Moments) -> Tensor:
        if implied.mean is None:
            counted = counted._replace(mean=torch.zeros_like(counted.cov[0]))
        return torch.stack(self._each("goodness_of_fit", implied, counted))[None]


def _scoring_steps(
    stage: Incomplete, cov: Tensor, mean: Tensor | None
) -> tuple[Information, Tensor]:
    """The expected information at these moments, and each row's score over it, (n, ·)."""
    patterns = stage.patterns
    mean = patterns.best_mean(cov) if mean is None else mean
    scores = patterns.row_scores(cov, mean)
    if stage.saturated.is_factorised:
        matrix = patterns.information_matrix(cov, mean, expected=True)
        with callers_threads(len(matrix) >= THREADED_FROM):
            factor = cholesky(matrix[None])
            steps = factor.solve(scores.mT[None])[0].mT
        return partial(torch.matmul, other=matrix), steps.masked_fill_(factor.failed, torch.nan)
    information, p = patterns.information(cov, mean, expected=True), len(cov)
    complete = normal_weight(Moments(cov[None, None], mean[None, None]))

    def over_complete(gradients: Tensor) -> Tensor:
        in_cov, in_mean = Moments.from_flat(gradients.mT, p, dual=True)
        assert in_mean is not None
        return Moments(2 * cov @ in_cov @ cov, in_mean @ cov).flat().mT

    def missing(changes: Tensor) -> Tensor:
        return (complete.apply(changes.mT[None, None])[0, 0] - information(changes.mT)).mT

    solved = (
        conjugate_gradients(over_complete, missing, part.mT, _TOLERANCE, _MAX_STEPS)
        for part in scores.split(max(1, BLOCK_NUMBERS // p**2))
    )
    return information, torch.cat([over_complete(x).mT for x in solved])


class ScoreWeighted(QuasiLikelihood):
    """δᵀWδ for incomplete rows, with W their expected information at `at`.

    δ is from the moments that one scoring step from `at` gives. At the FIML solution that makes it
    Rao's score statistic. EM's moments would do asymptotically, but with few rows they make a test
    reject too often.
    """

    is_likelihood_of_moments = False

    def __init__(self, sample: Sample, at: Moments) -> None:
        stages, p = incomplete_stages(sample), len(sample.names)
        means = [None] * len(stages) if at.mean is None else at.mean[0]
        by_group, steps = zip(*map(_scoring_steps, stages, at.cov[0], means), strict=True)
        steps = tuple(x[:, : at.flat().shape[-1]] for x in steps)
        moves = [s.patterns.row_shares @ x for s, x in zip(stages, steps, strict=True)]
        parts = zip(stages, steps, moves, strict=True)
        self.sample, self._weight = sample, InformationWeight(list(by_group), p, False)
        self._target = Moments.from_flat(at.flat() + torch.stack(moves), p)
        self._influence = sample.as_sampled(
            HeldInfluence(s.rows, (x - move)[None]) for s, x, move in parts
        )

    @property
    def influence(self) -> tuple[Influence, ...] | None:
        return self._influence

    def residual(self, implied: Moments) -> Moments:
        return self._target.minus(implied)

    def evaluate(self, implied: Moments) -> Evaluation:
        residual = self.residual(implied).flat()
        weighted = self._weight.apply(residual.unsqueeze(-2)).squeeze(-2)
        gradient = Moments.from_flat(-2 * weighted, implied.cov.shape[-1], dual=True)
        return Evaluation((residual * weighted).sum(-1), gradient, lambda _: self._weight)

    def weight(self, at: Moments) -> Weight:
        return self._weight


def likelihood(sample: Sample) -> MaximumLikelihood:
    """The normal one, with divisor n: of the rows if they have gaps, and else of the moments."""
    return (FullInformation if sample.has_row_likelihood else QuasiLikelihood)(sample.with_ddof(0))
