"""The interface of a first stage: from one group's data to its moments."""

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
    """How large each level's variables are, and how well they are known."""

    typical_cov: Tensor  # (B, p, p): what start values and the parameters' units are taken from
    importance: Tensor  # (B, p): how many observations of each variable a unit holds


class FirstStage:
    """One group's moments in each of B data sets. It knows nothing of other groups or of units.

    Attributes:
        count: The number of independent units, which are usually the rows.
        moments: (B, p, p) and (B, m). They include the means even if the model has none.
        center: The variables' means, (B, p).
        notes: What is doubtful, if B is 1.
        flags: For each flag that a note may have, the members that it applies to, (B,).
    """

    takes_batches = True
    raises_alone = True  # It raises a fault in its only member, and marks one among several.
    has_likelihood = True  # The variables are seen, so a normal model gives the data a likelihood.
    is_complete = False  # The moments are ordinary ones, whose Γ has a closed form.
    has_fourth_order = False
    may_be_indefinite = False  # No rows stand behind the covariances.
    is_asymmetric: Tensor | bool = False  # So were the matrices that a user gave.
    is_on_boundary = False  # The estimates are held semidefinite, so their score is not 0.
    count: int
    moments: Moments
    center: Tensor
    notes: tuple[Note, ...] = ()
    flags: Mapping[str, Tensor] = {}
    level_scales: LevelScales | None = None  # If the units are clusters, with a block a level.
    likelihood: RowLikelihood | None = None  # If the moments are not sufficient for ML.
    # Where `influence` would take too long: far fewer values that give nearly the same traces.
    sketched_influence: Influence | None = None

    @classmethod
    def of(cls, rows: Rows) -> "FirstStage":
        """From one group's rows, after any standardising. Their weights have mean 1."""
        raise NotImplementedError

    @staticmethod
    def working_numbers(rows: Rows, with_influence: bool) -> int:
        """About how many it holds for one member, beyond the rows and two copies of them."""
        return 0

    @property
    def rows(self) -> Tensor:
        """The units of `likelihood`, less their mean: (B, units, p)."""
        raise NotImplementedError

    @property
    def influence(self) -> Influence | None:
        """None if the rows are not known."""
        raise NotImplementedError

    @property
    def normal_influence(self) -> Influence | None:
        """Values with the Γ of normal data, where that has no closed form but does exist."""
        return None

    @property
    def has_quick_normal_theory(self) -> bool:
        """Whether Γ for normal data exists, and costs no more than the rows' own."""
        return self.is_complete

    def influence_by(self, rule: SlopeRule) -> Influence | None:
        """Another form of `influence`, if the slopes behind it can be estimated in several ways."""
        return self.influence

    def influence_on_variances(self) -> Tensor:
        """Each row's on the variances of the `OF_ALL` form, (B, n, ·), if `has_fourth_order`."""
        raise NotImplementedError

    @property
    def row_count(self) -> int:
        """It differs from `count` where the independent units are clusters."""
        return self.count

    def predictors_deviance(self, is_fixed: Tensor) -> Tensor:
        """−2 log-likelihood a unit of these variables alone, (B,)."""
        cov = self.moments.cov[:, is_fixed][:, :, is_fixed]
        return torch.logdet(cov) + cov.shape[-1] * (1 + math.log(2 * math.pi))

    @property
    def rows_for_a_pair(self) -> float:
        """About how many rows have both of two variables."""
        return self.count

    def thin_root(self) -> Tensor | None:
        """R, (p, n), with RRᵀ the covariance, if this is one problem with n ≤ p."""
        return None

    def divisor_ratio(self, ddof: int) -> float:
        """What multiplies the covariances to give them the divisor n − ddof, if they have one."""
        return 1.0

    @property
    def is_streamed(self) -> bool:
        """Whether `influence` reads a loader again, which it can only until `release`."""
        return False

    def release(self) -> None:
        """Let go of anything that a result must not keep."""

    def select(self, members: Tensor) -> "FirstStage":
        """Some of the data sets, by a mask or by their places. `Sample` selects the flags."""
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
    """It copies nothing until it is read, since a solver selects at every step."""

    def __init__(self, whole: FirstStage, members: Tensor) -> None:
        self._whole, self._members = whole, members
        self.count, self.is_complete = whole.count, whole.is_complete
        self.has_fourth_order, self.is_on_boundary = whole.has_fourth_order, whole.is_on_boundary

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

    def _own(self, whole: Influence | None) -> Influence | None:
        return whole and MappedInfluence(whole, partial(RowChunk.select, members=self._members))

    @property
    def influence(self) -> Influence | None:
        return self._own(self._whole.influence)

    @property
    def normal_influence(self) -> Influence | None:
        return self._own(self._whole.normal_influence)

    @property
    def has_quick_normal_theory(self) -> bool:
        return self._whole.has_quick_normal_theory

    def influence_by(self, rule: SlopeRule) -> Influence | None:
        return self._own(self._whole.influence_by(rule))

    def influence_on_variances(self) -> Tensor:
        return self._whole.influence_on_variances()[self._members]

    def divisor_ratio(self, ddof: int) -> float:
        return self._whole.divisor_ratio(ddof)
