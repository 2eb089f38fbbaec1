"""The first stage for rows with missing values: the saturated model's ML estimates, by EM."""

from collections.abc import Sequence
from functools import cached_property

from torch import Tensor

from torchsem._linalg.matrices import eigenvalues_exceed
from torchsem._moments.checks import check_coverage, dependent_columns
from torchsem._moments.first_stage import FirstStage
from torchsem._moments.incomplete.em import MAX_STEPS, saturated_moments
from torchsem._moments.incomplete.patterns import Information, Patterns
from torchsem._moments.incomplete.saturated import SaturatedInformation
from torchsem._moments.influence import HeldInfluence, Influence, LazyInfluence, with_covariance
from torchsem._moments.moments import Moments
from torchsem._notes import Note, listing
from torchsem.errors import ConvergenceWarning, DataError

_DEGENERATE = 1e-8  # EM nears a singular matrix slowly, so this much counts as one.


class Incomplete(FirstStage):
    """From one data set, (1, n, p). A row's influence is its score over the information."""

    has_row_likelihood = True

    def __init__(
        self, rows: Tensor, weights: Tensor | None, names: Sequence[str], means: bool
    ) -> None:
        check_coverage(rows[0], names)
        self.count, self.patterns = rows.shape[1], Patterns.of(rows[0].clone(), weights)
        # Acceleration can end at a saddle that plain EM would pass.
        for accelerated in (True, False):
            cov, mean, converged = saturated_moments(self.patterns, accelerated)
            self.saturated = SaturatedInformation(self.patterns.completion(cov, mean))
            if eigenvalues_exceed(cov, _DEGENERATE) and self.saturated.is_definite():
                break
        else:
            involved = dependent_columns(cov.nan_to_num().unsqueeze(0), names)
            raise DataError(
                "The covariance matrix cannot be estimated from these incomplete rows: there are "
                f"too few rows, or columns are linearly dependent ({listing(involved or names)})."
            )
        if not converged:
            message = f"EM for the missing values did not converge in {MAX_STEPS:,} steps."
            self.notes = (Note(message, "em_not_converged", ConvergenceWarning),)
        self.moments = Moments(cov[None], mean[None])
        self.center = mean[None]
        self.rows = rows - mean
        self._size = self.saturated.size - len(names) * (not means)

    @property
    def rows_for_a_pair(self) -> float:
        return self.count * (self.patterns.observed_count / self.center.shape[-1]) ** 2

    @cached_property
    def information(self) -> Information:
        return self.patterns.information(self.moments.cov[0], self.center[0])

    @cached_property
    def _influence(self) -> Influence:
        return HeldInfluence(self.rows, self.saturated.influence()[None, :, : self._size])

    @property
    def influence(self) -> Influence:
        return LazyInfluence(lambda: self._influence)

    @cached_property
    def _root(self) -> Tensor:
        return self.saturated.root()[None, : self._size]

    @property
    def normal_influence(self) -> Influence:
        return LazyInfluence(lambda: with_covariance(self._root))

    @property
    def has_quick_normal_theory(self) -> bool:
        return self.saturated.is_factorised
