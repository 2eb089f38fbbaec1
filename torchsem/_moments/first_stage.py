"""The interface of a first stage, which estimates one group's moments from its data.

The model is fitted to those moments in a second stage. Each kind of data (complete, incomplete,
ordered, two-level) has its own subclass. Shapes are for B data sets of n rows and p variables, with
m means, thresholds and slopes. Γ is n times the sampling covariance of the moments, which is the
covariance of their influence function over the rows.
"""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._moments.influence import Influence, MappedInfluence, RowChunk, SlopeRule
from torchsem._moments.likelihood import RowLikelihood
from torchsem._moments.moments import Moments
from torchsem._notes import Note


class LevelScales(NamedTuple):
    """For two-level data: how large each level's variables are, and how well they are known."""

    typical_cov: Tensor  # (B, p, p): what start values and the parameters' units are taken from
    importance: Tensor  # (B, p): each variable's degrees of freedom in one cluster


class FirstStage:
    """One group's moments in each of B data sets. It knows nothing of the other groups.

    Attributes:
        count: The number of independent units, which are usually the rows.
        moments: (B, p, p) and (B, m). They include the means even if the model has none.
        center: The variables' means, (B, p).
        notes: Any doubts about the moments, if B is 1.
        flags: For each status code that a note may have, the data sets that it applies to, (B,).
    """

    takes_batches = True  # Whether B may be more than 1.
    raises_alone = True  # Bad data raise `DataError` if B is 1, and are only marked in a batch.
    has_likelihood = True  # Whether a normal model gives the data a likelihood.
    is_complete = False  # The moments are ordinary ones, whose Γ has a closed form.
    has_fourth_order = False  # Whether `influence_on_variances` is implemented.
    may_be_indefinite = False  # The covariances were given, and not computed from rows.
    # True for each input covariance matrix that was asymmetric before it was symmetrised.
    is_asymmetric: Tensor | bool = False
    is_on_boundary = False  # The estimates are held semidefinite, so their score is not 0.
    count: int
    moments: Moments
    center: Tensor
    notes: tuple[Note, ...] = ()
    flags: Mapping[str, Tensor] = {}
    level_scales: LevelScales | None = None  # Only for two-level data.
    likelihood: RowLikelihood | None = None  # If the moments are not sufficient for ML.
    # A stand-in where `influence` would take too long: far fewer values, whose covariance gives
    # nearly the same traces as Γ in the scaled test statistics.
    sketched_influence: Influence | None = None

    @classmethod
    def of(cls, rows: Rows) -> "FirstStage":
        """Build the stage from one group's rows, after any standardising. Weights have mean 1."""
        raise NotImplementedError

    @staticmethod
    def working_numbers(rows: Rows, with_influence: bool) -> int:
        """Roughly how many numbers one data set holds, beyond three copies of its rows."""
        return 0

    @property
    def rows(self) -> Tensor:
        """The units of `likelihood`, less their mean: (B, units, p)."""
        raise NotImplementedError

    @property
    def influence(self) -> Influence | None:
        """The moments' influence function, or None if the rows are not known."""
        raise NotImplementedError

    @property
    def normal_influence(self) -> Influence | None:
        """Artificial influence values whose covariance is the Γ of normal data.

        It is None if that Γ has a closed form, as for complete rows, or does not exist.
        """
        return None

    @property
    def has_quick_normal_theory(self) -> bool:
        """Whether Γ for normal data exists, and costs no more than the rows' own."""
        return self.is_complete

    def influence_by(self, rule: SlopeRule) -> Influence | None:
        """`influence`, with the estimating equations' derivatives estimated by `rule`.

        A stage that has no such choice ignores the rule.
        """
        return self.influence

    def influence_on_variances(self) -> Tensor:
        """Each row's influence on the diagonal of Γ, (B, n, moments), if `has_fourth_order`.

        That diagonal, under `SlopeRule.OF_ALL`, is what DWLS takes its weights from.
        """
        raise NotImplementedError

    @property
    def row_count(self) -> int:
        """The number of rows. It differs from `count` if the independent units are clusters."""
        return self.count

    def predictors_deviance(self, is_fixed: Tensor) -> Tensor:
        """−2 log-likelihood per unit, (B,), of the variables that the mask `is_fixed` picks."""
        cov = self.moments.cov[:, is_fixed][:, :, is_fixed]
        return torch.logdet(cov) + cov.shape[-1] * (1 + math.log(2 * math.pi))

    @property
    def rows_for_a_pair(self) -> float:
        """Roughly the number of rows in which both of two variables are observed."""
        return self.count

    def thin_root(self) -> Tensor | None:
        """A matrix R, (p, n), with RRᵀ the covariance; None unless B is 1 and n ≤ p."""
        return None

    def divisor_ratio(self, ddof: int) -> float:
        """The factor that changes the covariances' divisor to n − ddof; 1 if they have none."""
        return 1.0

    @property
    def is_streamed(self) -> bool:
        """Whether `influence` reads a loader again, which it can only until `release`."""
        return False

    def release(self) -> None:
        """Let go of anything that a result must not keep."""

    def select(self, members: Tensor) -> "FirstStage":
        """The data sets that `members` picks, by mask or by index. `Sample` selects the flags."""
        return _Selected(self, members)


class ResampledStage(FirstStage):
    """A batch of bootstrap resamples of one first stage's units. It gives estimates alone."""

    @property
    def are_usable(self) -> Tensor:
        """Which resamples can be fitted in this batch, (B,)."""
        raise NotImplementedError

    @property
    def influence(self) -> None:
        return None


class _Selected(FirstStage):
    """A view of some of a first stage's data sets.

    It copies nothing until it is read, since a solver selects at every step.
    """

    def __init__(self, whole: FirstStage, members: Tensor) -> None:
        self._whole = whole
        self._members = members
        self.count = whole.count
        self.is_complete = whole.is_complete
        self.has_fourth_order = whole.has_fourth_order
        self.is_on_boundary = whole.is_on_boundary

    @cached_property
    def moments(self) -> Moments:  # type: ignore[override]
        return self._whole.moments.select(self._members)

    @cached_property
    def center(self) -> Tensor:  # type: ignore[override]
        return self._whole.center[self._members]

    @cached_property
    def likelihood(self) -> RowLikelihood | None:  # type: ignore[override]
        return self._whole.likelihood and self._whole.likelihood.select(self._members)

    @property
    def rows(self) -> Tensor:
        return self._whole.rows[self._members]

    def _selected(self, whole: Influence | None) -> Influence | None:
        return whole and MappedInfluence(whole, partial(RowChunk.select, members=self._members))

    @property
    def influence(self) -> Influence | None:
        return self._selected(self._whole.influence)

    @property
    def normal_influence(self) -> Influence | None:
        return self._selected(self._whole.normal_influence)

    @property
    def has_quick_normal_theory(self) -> bool:
        return self._whole.has_quick_normal_theory

    def influence_by(self, rule: SlopeRule) -> Influence | None:
        return self._selected(self._whole.influence_by(rule))

    def influence_on_variances(self) -> Tensor:
        return self._whole.influence_on_variances()[self._members]

    def divisor_ratio(self, ddof: int) -> float:
        return self._whole.divisor_ratio(ddof)


class CountsAlone(FirstStage):
    """Stands for a group that has no moments, in a fit by likelihood. `center` is the model's."""

    def __init__(
        self,
        count: int,
        row_count: int,
        center: Tensor | None = None,
        likelihood: RowLikelihood | None = None,
    ) -> None:
        self.count = count
        self.likelihood = likelihood
        self._row_count = row_count
        if center is not None:
            self.center = center

    @property
    def row_count(self) -> int:
        return self._row_count

    @property
    def influence(self) -> None:
        return None
