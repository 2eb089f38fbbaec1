"""The first stage for rows with missing values: the saturated model's ML estimates, by EM.

The saturated model has free means and covariances. Shapes are for B data sets of n rows and p
variables. Γ is n times the sampling covariance of the estimates.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._linalg.anderson import MAX_STEPS
from torchsem._linalg.matrices import eigenvalues_exceed
from torchsem._moments.checks import NoSaturatedModel, check_coverage, dependent_columns, is_covered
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
from torchsem.errors import ConvergenceWarning


class Incomplete(FirstStage):
    """The EM estimates of the moments of rows (B, n, p), with NaN where a value is missing.

    A row's influence is the inverse information times its score. If the moments cannot be
    estimated, a single data set raises `DataError`, and one in a batch gets a covariance of NaN.
    """

    likelihood: IncompleteLikelihood

    def __init__(
        self, rows: Tensor, weights: Tensor | None, names: Sequence[str], means: bool
    ) -> None:
        batch_size, self.count, p = rows.shape
        if batch_size == 1:
            check_coverage(rows[0], names)
            if self.count <= p:
                raise NoSaturatedModel(
                    "The covariance matrix cannot be estimated from these incomplete rows: "
                    f"{self.count} are too few rows for {p} variables."
                )
        self._values = rows.clone()
        self._moment_count = p * (p + 1) // 2 + p * means
        self.likelihood = IncompleteLikelihood(self._values, weights)
        gaps = self.likelihood.gaps
        self._saturated: dict[int, SaturatedInformation] = {}
        cov, self.center, converged = saturated_moments(gaps, accelerated=True)
        self.moments = Moments(cov, self.center)
        is_usable = is_covered(gaps.values, gaps.shares)
        failed = is_usable & ~self._is_maximum(is_usable)
        if failed.any():  # Acceleration can end at a saddle that plain EM would pass.
            plain_estimates = saturated_moments(gaps.select(failed), accelerated=False)
            cov[failed], self.center[failed], converged[failed] = plain_estimates
            self._saturated.clear()
            is_usable &= ~failed | self._is_maximum(failed)
        if batch_size == 1 and not is_usable:
            involved = dependent_columns(cov.nan_to_num(), names)
            raise NoSaturatedModel(
                "The covariance matrix cannot be estimated from these incomplete rows: there are "
                f"too few rows, or columns are linearly dependent ({listing(involved or names)})."
            )
        cov[~is_usable] = torch.nan
        self.flags = {"em_not_converged": ~converged}
        if batch_size == 1 and not converged:
            message = f"EM for the missing values did not converge in {MAX_STEPS:,} steps."
            self.notes = (Note(message, "em_not_converged", ConvergenceWarning, steps=MAX_STEPS),)

    @classmethod
    def of(cls, rows: Rows) -> FirstStage:
        return cls(rows.values, rows.weights, rows.table.observed, rows.table.means)

    @staticmethod
    def working_numbers(rows: Rows, with_influence: bool) -> int:
        n, p = rows.values.shape[1:]
        return 6 * n * p + (2 * (n * p * p + p**4) if with_influence else 0)

    def _is_maximum(self, candidates: Tensor) -> Tensor:
        """Which candidates, a mask (B,), have a positive definite covariance and information."""
        is_maximum = candidates & eigenvalues_exceed(self.moments.cov, DEGENERATE)
        is_sure = is_surely_definite(self.likelihood.gaps, self.moments.cov, self.center)
        for index in (is_maximum & ~is_sure).nonzero()[:, 0].tolist():
            is_maximum[index] = self.saturated(index).is_definite()
        return is_maximum

    def saturated(self, member: int) -> SaturatedInformation:
        """The observed information of one data set, at its EM estimates.

        Only the latest is cached, so a batch holds no more than one data set's matrices.
        """
        if member not in self._saturated:
            louis = self.likelihood.derivatives(member).louis(
                self.moments.cov[member], self.center[member]
            )
            self._saturated = {member: SaturatedInformation(louis)}
        return self._saturated[member]

    def _for_each_data_set(self, compute: Callable[[SaturatedInformation], Tensor]) -> Tensor:
        """Stack the results of `compute` for all the data sets.

        One without estimates gets a copy of another's result, which nothing reads.
        """
        usable = self.moments.cov[:, 0, 0].isfinite()
        results = torch.stack([compute(self.saturated(k)) for k in usable.nonzero()[:, 0].tolist()])
        return results if usable.all() else results[(usable.cumsum(0) - 1).clamp(min=0)]

    @property
    def rows(self) -> Tensor:
        return self._values - self.center.unsqueeze(1)

    @property
    def rows_for_a_pair(self) -> float:
        return self.count * float(self.likelihood.observed_count.min() / self.center.shape[1]) ** 2

    @cached_property
    def _influence(self) -> Influence:
        values = self._for_each_data_set(SaturatedInformation.influence)
        return HeldInfluence(self.rows, values[..., : self._moment_count])

    @property
    def influence(self) -> Influence:
        return LazyInfluence(lambda: self._influence)

    @cached_property
    def sketched_influence(self) -> Influence | None:  # type: ignore[override]
        if self.has_quick_normal_theory:
            return None
        return with_covariance(
            self._for_each_data_set(SaturatedInformation.sketch)[:, : self._moment_count]
        )

    @cached_property
    def _normal_root(self) -> Tensor:
        """A root R, (B, moments, ·), of the Γ of normal data: RRᵀ is the inverse information."""
        return self._for_each_data_set(SaturatedInformation.root)[:, : self._moment_count]

    @property
    def normal_influence(self) -> Influence:
        return LazyInfluence(lambda: with_covariance(self._normal_root))

    @property
    def has_quick_normal_theory(self) -> bool:
        return is_factorised(self.count, self._moment_count)
