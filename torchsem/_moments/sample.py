"""`Sample`: all that solvers and inference know of the data."""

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
    """The moments of B independent problems with G groups each; `moments.cov` is (B, G, p, p).

    Attributes:
        stages: Each group's first stage; none in a batch of samples that differ in size.
        units: How the data were standardised, if they were.
        categories: Each ordered item's codes in the data.
        ddof: Tests and errors use n − ddof, and covariances of rows were divided by it.
        design: Any sampling weights and clusters.
        fixed: The predictors whose moments count as known.
        given: Those that the other moments are conditional on. The means then end in slopes.
        constants: Any variables that were left out.
        labels: What the codes stand for, for the items that had labels.
        influence_correction: Allows for anything that was estimated before the first stage. It
            takes a group's influence, its moments, and whether the model has means.
        may_be_normal: False if the variables cannot be normal, so that robust errors are needed.
        has_likelihood: Ordered items have none: their moments are of variables that are never seen.
        flags: For each doubt of some first stage, the members that it applies to, (B,).
        level_scales: With two levels, the first stages', (B, G, ...).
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
        """`counts` are of the independent units, which for two levels are the clusters."""
        return tuple(stage.row_count for stage in self.stages) or self.counts

    @property
    def effective_counts(self) -> list[float]:
        """Of each group's independent units, allowing for any sampling weights and clusters."""
        if self.design is None:
            return list(self.counts)
        return list(map(GroupDesign.effective_count, self.design.groups, self.counts))

    @property
    def is_clustered(self) -> bool:
        """By the design. Two levels have clusters for their units instead."""
        return self.design is not None and self.design.groups[0].clusters is not None

    @property
    def clusters_span_groups(self) -> bool:
        return self.design is not None and self.design.spans_groups

    @property
    def typical_cov(self) -> Tensor:
        return self.moments.cov if self.level_scales is None else self.level_scales.typical_cov

    @property
    def needs_robust_errors(self) -> bool:
        """Whether normal theory is known to be wrong."""
        return self.design is not None or not self.may_be_normal

    @cached_property
    def thresholds(self) -> dict[str, int]:
        """How many each ordered item has."""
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
        """The first stages' own, before an estimator removed any negative part."""
        return torch.stack([stage.moments.cov for stage in self.stages], 1)

    @property
    def centers(self) -> Tensor:
        """The variables' means, (B, G, p), even if the model has none."""
        return torch.stack([stage.center for stage in self.stages], 1)

    @cached_property
    def has_row_likelihood(self) -> bool:
        return any(stage.likelihood is not None for stage in self.stages)

    def mask(self, names: Container[str]) -> Tensor:
        """Which of the variables are among these, (p,)."""
        return self.moments.cov.new_tensor([name in names for name in self.names]).bool()

    @property
    def is_ordered(self) -> Tensor:
        return self.mask(self.thresholds)

    @property
    def location_names(self) -> list[str]:
        """Of the means, the thresholds and the slopes."""
        means = [name for name in self.names if name not in self.thresholds]
        cuts = [f"{name} | t{k + 1}" for name, n in self.thresholds.items() for k in range(n)]
        slopes = [f"{y} ~ {x}" for y in self.names if y not in self.given for x in self.given]
        return means + cuts + slopes

    @cached_property
    def is_singular(self) -> Tensor:
        """Whether some group's covariance matrix has no inverse, (B,)."""
        if self.has_row_likelihood:  # Its first stage has seen to it that it needs no inverse.
            return self.moments.cov.new_zeros(len(self.moments.cov), dtype=torch.bool)
        if any(stage.thin_root() is not None for stage in self.stages):
            return self.moments.cov.new_ones(1, dtype=torch.bool)
        return ~eigenvalues_exceed(self.moments.cov, SINGULAR).all(1)

    @property
    def influence(self) -> tuple[Influence, ...] | None:
        """For each group, each row's effect on the moments; None without the rows."""
        return self.as_sampled(self._corrected(stage.influence for stage in self.stages))

    def influence_by(self, rule: SlopeRule) -> tuple[Influence, ...] | None:
        return self.as_sampled(self._corrected(x.influence_by(rule) for x in self.stages))

    @property
    def normal_influence(self) -> tuple[Influence, ...] | None:
        return tuple(filter(None, (stage.normal_influence for stage in self.stages))) or None

    @property
    def sketched_influence(self) -> tuple[Influence, ...]:
        """Empty unless every group has one. Weights and clusters need the rows one by one."""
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
        """Each group's influence, allowing for standardising, weights and clusters."""
        known, means = tuple(filter(None, by_group)), self.moments.mean is not None
        if known and self.units is not None:
            share, pairs = self.units.observed / self.n, zip(known, self.stages, strict=True)
            known = tuple(with_scaling(rows, stage.center, share, means) for rows, stage in pairs)
        if known and self.design is not None:
            parts = zip(known, self.design.groups, self.counts, strict=True)
            known = tuple(Surveyed(*part, len(self.names), means) for part in parts)
        return known or None

    @property
    def influence_given_predictors(self) -> tuple[Influence, ...] | None:
        if not (self.fixed and self.is_complete):
            return self.influence
        places, means = self.mask(self.fixed), self.moments.mean is not None
        return self.as_sampled(
            stage.influence and given_predictors(stage.influence, stage.moments.cov, places, means)
            for stage in self.stages
        )

    def _by_slope(self, by_variable: Tensor) -> tuple[Tensor, Tensor]:
        """For each slope, its outcome's value and its predictor's."""
        is_given = self.mask(self.given)
        both = torch.broadcast_tensors(
            by_variable[..., ~is_given, None], by_variable[..., None, is_given]
        )
        return both[0].flatten(-2), both[1].flatten(-2)

    def location_deviations(self, cov: Tensor | None = None) -> Tensor:
        """The standard deviation behind each mean and threshold, and each slope's unit."""
        deviations = diagonal(self.typical_cov if cov is None else cov).sqrt()
        if not self.thresholds:
            return deviations
        padding = (0, sum(self.thresholds.values()))
        found = torch.nn.functional.pad(deviations[..., ~self.is_ordered], padding, value=1.0)
        return torch.cat([found, torch.div(*self._by_slope(deviations))], -1)

    def squared_units(self) -> Moments:
        """Of each moment: the product of two variances, or a squared `location_deviations`."""
        means = None if self.moments.mean is None else self.location_deviations().square()
        return Moments(outer(diagonal(self.typical_cov)), means)

    def location_weights(self, cov: Tensor) -> Tensor:
        """What puts each squared difference in its outcome's squared units: 1, but for a slope."""
        assert self.moments.mean is not None
        if not self.given:
            return torch.ones_like(self.moments.mean)
        variances = self._by_slope(diagonal(cov))[1]
        padding = (self.moments.mean.shape[-1] - variances.shape[-1], 0)
        return torch.nn.functional.pad(variances, padding, value=1.0)

    def joint_cov(self) -> Tensor:
        """The covariances without any conditioning."""
        cov, mean = self.moments
        if not self.given or mean is None:
            return cov
        is_given = self.mask(self.given)
        effects, cells = eye_like(cov).expand_as(cov).clone(), outer(~is_given, is_given)
        effects[..., cells] = mean[..., -int(cells.sum()) :]
        return effects @ cov @ effects.mT

    def to_ddof(self, ddof: int) -> Tensor:
        """What multiplies each group's covariances to give them the divisor n − ddof, (G, 1, 1)."""
        ratios = [x.divisor_ratio(ddof) / x.divisor_ratio(self.ddof) for x in self.stages]
        return self.moments.cov.new_tensor(ratios)[:, None, None]

    def with_ddof(self, ddof: int) -> "Sample":
        if ddof == self.ddof:
            return self
        cov, mean = self.moments
        return replace(self, moments=Moments(cov * self.to_ddof(ddof), mean), ddof=ddof)

    def with_notes(self, *notes: Note) -> "Sample":
        return replace(self, notes=(*self.notes, *notes))

    def of_group(self, group: int) -> "Sample":
        """One group's moments as a sample of their own, to be solved and not for inference."""
        own = slice(group, group + 1)
        moments = self.moments.select(slice(None), own)
        return replace(self, moments=moments, counts=self.counts[own], stages=self.stages[own])

    def select(self, members: Tensor) -> "Sample":
        """Some of the problems."""
        if len(self.moments.cov) == 1:
            return self
        units, scales = self.units, self.level_scales
        return replace(
            self,
            moments=self.moments.select(members),
            stages=tuple(stage.select(members) for stage in self.stages),
            units=units and Units(*(x[members] for x in units)),
            flags={flag: x[members] for flag, x in self.flags.items()},
            level_scales=scales and LevelScales(*(x[members] for x in scales)),
        )
