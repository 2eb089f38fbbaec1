"""`Sample`: all that solvers and inference know of the data.

Shapes are for B data sets, each with G groups and p variables. A first stage is what computed one
group's moments from its data; see `first_stage`. An influence function says how each row moves
those moments, and its covariance over the rows is Γ; see `influence`.

The locations are the m entries of `moments.mean`: the continuous variables' means, then the ordered
items' thresholds, then the regression slopes on any `given` predictors.
"""

from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsem._data.categories import Labels
from torchsem._linalg.matrices import SINGULAR, diagonal, eigenvalues_exceed, eye_like, outer
from torchsem._moments.constants import Constants
from torchsem._moments.design import Design, GroupDesign, Surveyed
from torchsem._moments.first_stage import FirstStage, LevelScales
from torchsem._moments.influence import Influence, SlopeRule, given_predictors
from torchsem._moments.moments import Moments
from torchsem._moments.standardise import Units, with_scaling
from torchsem._notes import Note


@dataclass(frozen=True)
class Sample:
    """The moments of B independent data sets with G groups each; `moments.cov` is (B, G, p, p).

    Attributes:
        counts: Each group's number of independent units: rows, or with two levels clusters.
        stages: Each group's first stage; none in a batch of samples that differ in size.
        units: How the data were standardised, if they were.
        categories: Each ordered item's codes in the data.
        ddof: Tests and standard errors use n − ddof, which also divided the covariances of rows.
        design: Any sampling weights and clusters.
        fixed: The predictors whose moments count as known.
        given: The predictors that the other moments are conditional on. The locations then
            include the slopes on them.
        constants: Any constant variables that were left out of the fit.
        labels: What the codes stand for, for the items that had labels.
        influence_correction: Allows for anything that was estimated before the first stage. It
            takes a group's influence, its moments, and whether the model has means.
        may_be_normal: False if the variables cannot be normal, so standard errors must be robust.
        has_likelihood: Whether a normal model gives the data a likelihood. It is False with
            ordered items, whose moments are those of unobserved response variables.
        flags: For each status code that a first stage can give, the data sets that have it, (B,).
        level_scales: For two-level data, the groups' `LevelScales`, stacked to (B, G, ...).
        shrinkage: How far each group's covariance was shrunk, if that was asked for.
    """

    names: tuple[str, ...]
    moments: Moments
    counts: tuple[int, ...]
    stages: tuple[FirstStage, ...] = ()
    units: Units | None = None
    categories: dict[str, Tensor] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    ddof: int = 0
    design: Design | None = None
    fixed: tuple[str, ...] = ()
    given: tuple[str, ...] = ()
    constants: Constants | None = None
    labels: Labels = field(default_factory=dict)
    influence_correction: Callable[[Influence, Moments, bool], Influence] | None = None
    may_be_normal: bool = True
    has_likelihood: bool = True
    flags: dict[str, Tensor] = field(default_factory=dict)
    level_scales: LevelScales | None = None
    shrinkage: tuple[float, ...] = ()

    @property
    def row_counts(self) -> tuple[int, ...]:
        """Each group's number of rows. With two levels, `counts` counts the clusters instead."""
        return tuple(stage.row_count for stage in self.stages) or self.counts

    @property
    def effective_counts(self) -> list[float]:
        """Each group's number of independent units, allowing for sampling weights and clusters."""
        if self.design is None:
            return list(self.counts)
        return list(map(GroupDesign.effective_count, self.design.groups, self.counts))

    @property
    def is_clustered(self) -> bool:
        """Whether the sampling design has clusters. Those of a two-level model do not count."""
        return self.design is not None and self.design.groups[0].clusters is not None

    @property
    def clusters_span_groups(self) -> bool:
        return self.design is not None and self.design.spans_groups

    @property
    def typical_cov(self) -> Tensor:
        """The covariances that set the variables' scales, (B, G, p, p).

        They are the sample's, except that with two levels the between-cluster variances are kept
        away from 0.
        """
        return self.moments.cov if self.level_scales is None else self.level_scales.typical_cov

    @property
    def needs_robust_errors(self) -> bool:
        """Whether normal theory is known to be wrong."""
        return self.design is not None or not self.may_be_normal

    @cached_property
    def thresholds(self) -> dict[str, int]:
        """The number of thresholds of each ordered item, by name."""
        return {name: len(codes) - 1 for name, codes in self.categories.items()}

    @cached_property
    def n(self) -> int:
        return sum(self.counts)

    @property
    def effective_n(self) -> int:
        """What multiplies the loss to give a test statistic."""
        return self.n - self.ddof * len(self.counts)

    @property
    def shares(self) -> Tensor:
        """Each group's weight in the loss, (G,)."""
        return self.moments.cov.new_tensor(
            [(n - self.ddof) / self.effective_n for n in self.counts]
        )

    @cached_property
    def is_complete(self) -> bool:
        """Whether the moments are the ordinary ones of complete, continuous data."""
        return bool(self.stages) and all(stage.is_complete for stage in self.stages)

    @property
    def unrepaired_cov(self) -> Tensor:
        """The covariances from the first stages, before any repair of an indefinite matrix."""
        return torch.stack([stage.moments.cov for stage in self.stages], 1)

    @property
    def centers(self) -> Tensor:
        """The variables' means, (B, G, p), even if the model has none."""
        return torch.stack([stage.center for stage in self.stages], 1)

    @cached_property
    def has_row_likelihood(self) -> bool:
        """Whether ML needs the rows and not just the moments, as it does with missing values."""
        return any(stage.likelihood is not None for stage in self.stages)

    def mask(self, names: Container[str]) -> Tensor:
        """A boolean mask, (p,), of the variables that are in `names`."""
        return self.moments.cov.new_tensor([name in names for name in self.names]).bool()

    @property
    def is_ordered(self) -> Tensor:
        return self.mask(self.thresholds)

    @property
    def location_names(self) -> list[str]:
        """The names of the means, the thresholds and the slopes, in lavaan's notation."""
        means = [name for name in self.names if name not in self.thresholds]
        cuts = [f"{name} | t{k + 1}" for name, n in self.thresholds.items() for k in range(n)]
        slopes = [f"{y} ~ {x}" for y in self.names if y not in self.given for x in self.given]
        return means + cuts + slopes

    @cached_property
    def is_singular(self) -> Tensor:
        """Whether some group's covariance matrix has no inverse, (B,)."""
        if self.has_row_likelihood:  # Such a likelihood never inverts the sample covariance.
            return self.moments.cov.new_zeros(len(self.moments.cov), dtype=torch.bool)
        if any(stage.thin_root() is not None for stage in self.stages):
            return self.moments.cov.new_ones(1, dtype=torch.bool)
        return ~eigenvalues_exceed(self.moments.cov, SINGULAR).all(1)

    @property
    def influence(self) -> tuple[Influence, ...] | None:
        """Each group's influence function for its moments; None without the rows."""
        return self.as_sampled(self._corrected(stage.influence for stage in self.stages))

    def influence_by(self, rule: SlopeRule) -> tuple[Influence, ...] | None:
        """`influence`, with the estimating equations' derivatives estimated by `rule`."""
        return self.as_sampled(self._corrected(stage.influence_by(rule) for stage in self.stages))

    @property
    def normal_influence(self) -> tuple[Influence, ...] | None:
        """Each group's `FirstStage.normal_influence`; None if the first stages have none."""
        return tuple(filter(None, (stage.normal_influence for stage in self.stages))) or None

    @property
    def sketched_influence(self) -> tuple[Influence, ...]:
        """Each group's `FirstStage.sketched_influence`, or () unless every group has one.

        Sampling weights and clusters need the rows one by one, so they also give ().
        """
        sketches = () if self.design else tuple(stage.sketched_influence for stage in self.stages)
        return tuple(filter(None, sketches)) if all(sketches) else ()

    @property
    def has_normal_theory(self) -> bool:
        return self.is_complete or self.normal_influence is not None

    @property
    def is_streamed(self) -> bool:
        """Whether the influence takes a pass over a loader, which is gone once a fit returns."""
        return any(stage.is_streamed for stage in self.stages) and self.influence is not None

    def _corrected(self, by_group: Iterable[Influence | None]) -> Iterable[Influence | None]:
        """Each group's influence after any `influence_correction`."""
        if (correct := self.influence_correction) is None:
            return by_group
        has_means = self.moments.mean is not None
        return (
            influence and correct(influence, stage.moments, has_means)
            for influence, stage in zip(by_group, self.stages, strict=True)
        )

    def as_sampled(self, by_group: Iterable[Influence | None]) -> tuple[Influence, ...] | None:
        """Adjust each group's influence function for standardising, weights and clusters."""
        influences = tuple(filter(None, by_group))
        has_means = self.moments.mean is not None
        if influences and self.units is not None:
            share = self.units.observed / self.n
            pairs = zip(influences, self.stages, strict=True)
            influences = tuple(
                with_scaling(rows, stage.center, share, has_means) for rows, stage in pairs
            )
        if influences and self.design is not None:
            parts = zip(influences, self.design.groups, self.counts, strict=True)
            influences = tuple(Surveyed(*part, len(self.names), has_means) for part in parts)
        return influences or None

    @property
    def influence_given_predictors(self) -> tuple[Influence, ...] | None:
        """`influence` conditional on the fixed predictors. Only complete data are adjusted so."""
        if not (self.fixed and self.is_complete):
            return self.influence
        is_fixed = self.mask(self.fixed)
        has_means = self.moments.mean is not None
        return self.as_sampled(
            stage.influence
            and given_predictors(stage.influence, stage.moments.cov, is_fixed, has_means)
            for stage in self.stages
        )

    def _by_slope(self, by_variable: Tensor) -> tuple[Tensor, Tensor]:
        """Look up each slope's outcome and predictor in `by_variable`, (..., p).

        The two results are (..., slopes), in the order of `location_names`.
        """
        is_given = self.mask(self.given)
        both = torch.broadcast_tensors(
            by_variable[..., ~is_given, None], by_variable[..., None, is_given]
        )
        return both[0].flatten(-2), both[1].flatten(-2)

    def location_deviations(self, cov: Tensor | None = None) -> Tensor:
        """The natural unit of each location, (B, G, m), from `cov` or else `typical_cov`.

        It is the standard deviation for a mean, and 1 for a threshold. For a slope it is the
        outcome's standard deviation over the predictor's.
        """
        deviations = diagonal(self.typical_cov if cov is None else cov).sqrt()
        if not self.thresholds:
            return deviations
        padding = (0, sum(self.thresholds.values()))
        of_means_and_thresholds = torch.nn.functional.pad(
            deviations[..., ~self.is_ordered], padding, value=1.0
        )
        return torch.cat([of_means_and_thresholds, torch.div(*self._by_slope(deviations))], -1)

    def squared_units(self) -> Moments:
        """Each moment's squared unit: a product of variances, or `location_deviations` squared."""
        means = None if self.moments.mean is None else self.location_deviations().square()
        return Moments(outer(diagonal(self.typical_cov)), means)

    def location_weights(self, cov: Tensor) -> Tensor:
        """The weights, (B, G, m), that put the locations' squared residuals in comparable units.

        A mean or a threshold has weight 1. A slope has its predictor's variance, which gives it the
        squared units of its outcome.
        """
        assert self.moments.mean is not None
        if not self.given:
            return torch.ones_like(self.moments.mean)
        variances = self._by_slope(diagonal(cov))[1]
        padding = (self.moments.mean.shape[-1] - variances.shape[-1], 0)
        return torch.nn.functional.pad(variances, padding, value=1.0)

    def joint_cov(self) -> Tensor:
        """The covariances of all the variables, with any conditioning on `given` undone."""
        cov, mean = self.moments
        if not self.given or mean is None:
            return cov
        is_given = self.mask(self.given)
        effects = eye_like(cov).expand_as(cov).clone()
        is_slope = outer(~is_given, is_given)
        effects[..., is_slope] = mean[..., -int(is_slope.sum()) :]
        return effects @ cov @ effects.mT

    def to_ddof(self, ddof: int) -> Tensor:
        """What multiplies each group's covariances to give them the divisor n − ddof, (G, 1, 1)."""
        ratios = [
            stage.divisor_ratio(ddof) / stage.divisor_ratio(self.ddof) for stage in self.stages
        ]
        return self.moments.cov.new_tensor(ratios)[:, None, None]

    def with_ddof(self, ddof: int) -> "Sample":
        """The sample with its covariances rescaled to the divisor n − ddof."""
        if ddof == self.ddof:
            return self
        cov, mean = self.moments
        return replace(self, moments=Moments(cov * self.to_ddof(ddof), mean), ddof=ddof)

    def with_notes(self, *notes: Note) -> "Sample":
        return replace(self, notes=(*self.notes, *notes))

    def with_constants(self, constants: Constants | None) -> "Sample":
        """The sample, with a record and a note of any constant variables that it leaves out."""
        return replace(self, constants=constants).with_notes(constants.note) if constants else self

    def of_group(self, group: int) -> "Sample":
        """One group's moments as a sample of their own, to be solved and not for inference."""
        one_group = slice(group, group + 1)
        moments = self.moments.select(slice(None), one_group)
        return replace(
            self, moments=moments, counts=self.counts[one_group], stages=self.stages[one_group]
        )

    def select(self, members: Tensor) -> "Sample":
        """The data sets that `members` picks, by mask or by index. A batch of one is kept."""
        if len(self.moments.cov) == 1:
            return self
        units = self.units
        scales = self.level_scales
        return replace(
            self,
            moments=self.moments.select(members),
            stages=tuple(stage.select(members) for stage in self.stages),
            units=units and Units(*(values[members] for values in units)),
            flags={flag: values[members] for flag, values in self.flags.items()},
            level_scales=scales and LevelScales(*(values[members] for values in scales)),
        )
