"""The first stage for rows with missing values: the saturated model's ML estimates, by EM."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._linalg.anderson import MAX_STEPS
from torchsem._linalg.matrices import eigenvalues_exceed
from torchsem._moments.checks import check_coverage, dependent_columns, is_covered
from torchsem._moments.first_stage import FirstStage
from torchsem._moments.incomplete.em import DEGENERATE, saturated_moments
from torchsem._moments.incomplete.likelihood import IncompleteLikelihood
from torchsem._moments.incomplete.saturated import (
    SaturatedInformation,
    is_factorised,
    is_surely_definite,
)
from torchsem._moments.influence import HeldInfluence, Influence, LazyInfluence, with_covariance
from torchsem._moments.moments import Moments
from torchsem._notes import Note, listing
from torchsem.errors import ConvergenceWarning, DataError


class Incomplete(FirstStage):
    """From rows (B, n, p). A row's influence is its score over the information.

    One data set without an estimate raises. Members of a batch get NaN.
    """

    likelihood: IncompleteLikelihood

    def __init__(
        self, rows: Tensor, weights: Tensor | None, names: Sequence[str], means: bool
    ) -> None:
        members, self.count, p = rows.shape
        if members == 1:
            check_coverage(rows[0], names)
        self._values, self._size = rows.clone(), p * (p + 1) // 2 + p * means
        self.likelihood = IncompleteLikelihood(self._values, weights)
        gaps, self._saturated = self.likelihood.gaps, dict[int, SaturatedInformation]()
        cov, self.center, converged = saturated_moments(gaps, accelerated=True)
        self.moments = Moments(cov, self.center)
        is_usable = is_covered(gaps.values, gaps.shares)
        failed = is_usable & ~self._is_maximum(is_usable)
        if failed.any():  # Acceleration can end at a saddle that plain EM would pass.
            again = saturated_moments(gaps.select(failed), accelerated=False)
            cov[failed], self.center[failed], converged[failed] = again
            self._saturated.clear()
            is_usable &= ~failed | self._is_maximum(failed)
        if members == 1 and not is_usable:
            involved = dependent_columns(cov.nan_to_num(), names)
            raise DataError(
                "The covariance matrix cannot be estimated from these incomplete rows: there are "
                f"too few rows, or columns are linearly dependent ({listing(involved or names)}). "
                "Use fewer variables, or impute the gaps and pool the fits."
            )
        cov[~is_usable] = torch.nan
        self.flags = {"em_not_converged": ~converged}
        if members == 1 and not converged:
            message = f"EM for the missing values did not converge in {MAX_STEPS:,} steps."
            self.notes = (Note(message, "em_not_converged", ConvergenceWarning, steps=MAX_STEPS),)

    @classmethod
    def of(cls, rows: Rows) -> FirstStage:
        return cls(rows.values, rows.weights, rows.table.observed, rows.table.means)

    @staticmethod
    def working_numbers(rows: Rows, with_influence: bool) -> int:
        n, p = rows.values.shape[1:]
        return 6 * n * p + (2 * (n * p * p + p**4) if with_influence else 0)

    def _is_maximum(self, members: Tensor) -> Tensor:
        found = members & eigenvalues_exceed(self.moments.cov, DEGENERATE)
        is_sure = is_surely_definite(self.likelihood.gaps, self.moments.cov, self.center)
        for member in (found & ~is_sure).nonzero()[:, 0].tolist():
            found[member] = self.saturated(member).is_definite()
        return found

    def saturated(self, member: int) -> SaturatedInformation:
        """Only the latest is kept, so a batch holds no more than one member's matrices."""
        if member not in self._saturated:
            at = self.likelihood.derivatives(member).louis(
                self.moments.cov[member], self.center[member]
            )
            self._saturated = {member: SaturatedInformation(at)}
        return self._saturated[member]

    def _for_each(self, compute: Callable[[SaturatedInformation], Tensor]) -> Tensor:
        """An unusable member gets a usable one's answer, which nothing reads."""
        usable = self.moments.cov[:, 0, 0].isfinite()
        found = torch.stack([compute(self.saturated(k)) for k in usable.nonzero()[:, 0].tolist()])
        return found if usable.all() else found[(usable.cumsum(0) - 1).clamp(min=0)]

    @property
    def rows(self) -> Tensor:
        return self._values - self.center.unsqueeze(1)

    @property
    def rows_for_a_pair(self) -> float:
        return self.count * float(self.likelihood.observed_count.min() / self.center.shape[1]) ** 2

    @cached_property
    def _influence(self) -> Influence:
        values = self._for_each(SaturatedInformation.influence)
        return HeldInfluence(self.rows, values[..., : self._size])

    @property
    def influence(self) -> Influence:
        return LazyInfluence(lambda: self._influence)

    @cached_property
    def sketched_influence(self) -> Influence | None:  # type: ignore[override]
        if self.has_quick_normal_theory:
            return None
        return with_covariance(self._for_each(SaturatedInformation.sketch)[:, : self._size])

    @cached_property
    def _root(self) -> Tensor:
        return self._for_each(SaturatedInformation.root)[:, : self._size]

    @property
    def normal_influence(self) -> Influence:
        return LazyInfluence(lambda: with_covariance(self._root))

    @property
    def has_quick_normal_theory(self) -> bool:
        return is_factorised(self.count, self._size)
