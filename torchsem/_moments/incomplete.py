"""The first stage for rows with missing values: the saturated model's ML estimates, by EM."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, eigenvalues_exceed, outer
from torchsem._moments.checks import check_variances, dependent_columns
from torchsem._moments.first_stage import FirstStage
from torchsem._moments.influence import Deferred, HeldInfluence, Influence, with_covariance
from torchsem._moments.moments import Moments
from torchsem._moments.patterns import Information, Patterns
from torchsem._moments.saturated import SaturatedInformation
from torchsem._notes import Note, listing
from torchsem.errors import ConvergenceWarning, DataError

_EM_STEPS = 10_000  # EM is linear, and needs this many only if almost all is missing.
_EM_TOLERANCE = 1e-10  # On a correlation's step, far below the second stage's tolerance.
_DEGENERATE = 1e-8  # EM nears a singular matrix slowly, so this much counts as one.


class Incomplete(FirstStage):
    """From one data set, (1, n, p). A row's influence is its score over the information."""

    def __init__(
        self, rows: Tensor, weights: Tensor | None, names: Sequence[str], means: bool
    ) -> None:
        check_coverage(rows[0], names)
        self.count, self.patterns = rows.shape[1], Patterns.of(rows[0].clone(), weights)
        cov, mean, converged = _expectation_maximisation(self.patterns)
        self.saturated = SaturatedInformation(self.patterns.completion(cov, mean))
        if not (eigenvalues_exceed(cov, _DEGENERATE) and self.saturated.is_definite()):
            involved = dependent_columns(cov.nan_to_num().unsqueeze(0), names)
            raise DataError(
                "The covariance matrix cannot be estimated from these incomplete rows: there are "
                f"too few rows, or columns are linearly dependent ({listing(involved or names)})."
            )
        if not converged:
            message = f"EM for the missing values did not converge in {_EM_STEPS:,} steps."
            self.notes = (Note(message, "em_not_converged", ConvergenceWarning),)
        self.moments, self.center, self.rows = (
            Moments(cov[None], mean[None]),
            mean[None],
            rows - mean,
        )
        self._size = self.saturated.size - len(names) * (not means)

    @cached_property
    def information(self) -> Information:
        return self.patterns.information(self.moments.cov[0], self.center[0])

    @cached_property
    def _influence(self) -> Influence:
        return HeldInfluence(self.rows, self.saturated.influence()[None, :, : self._size])

    @property
    def influence(self) -> Influence:
        return Deferred(lambda: self._influence)

    @cached_property
    def _root(self) -> Tensor:
        return self.saturated.root()[None, : self._size]

    @property
    def normal_influence(self) -> Influence:
        return Deferred(lambda: with_covariance(self._root))

    @property
    def has_quick_normal_theory(self) -> bool:
        return self.saturated.is_factorised


def check_coverage(values: Tensor, names: Sequence[str]) -> None:
    seen = (~values.isnan()).to(values.dtype)
    together = seen.mT @ seen
    if (empty := diagonal(together) == 0).any():
        raise DataError(f"The column {names[int(empty.nonzero()[0])]!r} has no values.")
    if apart := (together == 0).triu().nonzero().tolist():
        pairs = listing(f"{names[i]} and {names[j]}" for i, j in apart)
        raise DataError(f"{pairs} are never observed together, so their covariance is unknown.")
    ranges = values.nan_to_num(-torch.inf).amax(0) - values.nan_to_num(torch.inf).amin(0)
    check_variances(ranges, names)


def _expectation_maximisation(patterns: Patterns) -> tuple[Tensor, Tensor, bool]:
    mean = patterns.values.nanmean(0)
    cov = torch.diag_embed((patterns.values - mean).square().nanmean(0))
    deviations = diagonal(cov).sqrt()
    for _ in range(_EM_STEPS):
        value, in_cov, in_mean = patterns.deviance(cov, mean)
        if not value.isfinite():
            break
        # The E and M steps together are a gradient step scaled by Σ on both sides.
        shift = -cov @ in_mean / 2
        change = cov @ in_cov @ cov + outer(shift)
        mean, cov = mean + shift, cov - (change + change.mT) / 2
        if float((change / outer(deviations)).abs().max()) < _EM_TOLERANCE:
            return cov, mean, True
    return cov, mean, False
