"""Auxiliary variables: columns outside the model that help to explain its missing values.

The a auxiliary variables are regressed freely on the model's p variables, which is Graham's (2003)
model of saturated correlates. The regression is profiled out: for any Σ and μ of the model, it
takes its best values. So the rest of the package sees a likelihood and moments of the p variables
alone, and the degrees of freedom and the baseline model need no correction.

"Joint" means of all p + a variables, the model's first. There is one data set.
"""

from functools import cached_property, partial

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._linalg.anderson import fixed_point
from torchsem._linalg.matrices import diagonal, eye_like, outer, vech_indices
from torchsem._moments.first_stage import FirstStage
from torchsem._moments.incomplete.completion import Completion
from torchsem._moments.incomplete.likelihood import IncompleteLikelihood
from torchsem._moments.incomplete.stage import Incomplete
from torchsem._moments.influence import Influence, MappedInfluence, RowChunk
from torchsem._moments.likelihood import Derivatives, Deviance, Information, RowLikelihood
from torchsem._moments.moments import Moments

_DEVIANCE_ROUNDING = 1e-11


def _is_of_model(p: int, joint_count: int, device: torch.device) -> Tensor:
    """Which of the flat joint moments belong to the model's variables alone."""
    i, j = vech_indices(joint_count, device)
    return torch.cat([(i < p) & (j < p), torch.arange(joint_count, device=device) < p])


class ProfileLikelihood(RowLikelihood, Derivatives):
    """The joint likelihood as a function of the model's Σ and μ, and its own derivatives."""

    def __init__(self, joint: Incomplete, own: IncompleteLikelihood, p: int) -> None:
        self._joint = joint.likelihood
        self._own = own
        self._p = p
        self.observed_count = joint.likelihood.observed_count
        cov, self._origin = joint.moments.cov[0], joint.center[0]
        self._deviations = diagonal(cov).sqrt()
        self._is_of_model = _is_of_model(p, len(cov), cov.device)
        self._start = self._regression(cov, self._origin)

    def _regression(self, cov: Tensor, mean: Tensor) -> Tensor:
        """The regression that joint moments imply, with the model's means, flat and in z-scores."""
        p = self._p
        cov, mean = cov / outer(self._deviations), (mean - self._origin) / self._deviations
        slopes = torch.linalg.solve_ex(cov[:p, :p], cov[:p, p:])[0]
        residual_cov = cov[p:, p:] - cov[p:, :p] @ slopes
        return torch.cat(
            [slopes.flatten(), residual_cov.flatten(), mean[p:] - mean[:p] @ slopes, mean[:p]]
        )

    def _joined(self, cov: Tensor, mean: Tensor | None, regression: Tensor) -> Moments:
        """The joint moments, (1, ...). Without `mean`, the model's is that in `regression`."""
        p, count = self._p, len(self._origin) - self._p
        slopes, residual_cov, intercepts, own_mean = regression.split(
            [p * count, count**2, count, p]
        )
        slopes, residual_cov = slopes.view(p, count), residual_cov.view(count, count)
        if mean is not None:
            own_mean = (mean - self._origin[:p]) / self._deviations[:p]
        effects = torch.cat([eye_like(cov), slopes], 1)
        joint_cov = effects.mT @ (cov / outer(self._deviations[:p])) @ effects
        joint_cov[p:, p:] += (residual_cov + residual_cov.mT) / 2
        joint_mean = torch.cat([own_mean, intercepts + own_mean @ slopes])
        joint_mean = self._origin + joint_mean * self._deviations
        return Moments(joint_cov * outer(self._deviations), joint_mean).select(None)

    def _best(self, cov: Tensor, mean: Tensor | None) -> tuple[Tensor, Tensor]:
        """The joint moments that are most likely given the model's, by the EM algorithm."""

        def step(points: Tensor) -> tuple[Tensor, Tensor]:
            joint_cov, joint_mean = self._joined(cov, mean, points[0]).tensors()
            completion = Completion(self._joint.gaps, joint_cov, joint_mean)
            expected_cov = completion.second_moments - outer(completion.shift)
            regression = self._regression(expected_cov[0], (joint_mean + completion.shift)[0])
            return completion.value, regression - points

        regression = fixed_point(lambda _: step, self._start[None], _DEVIANCE_ROUNDING, True)[0]
        joint_cov, joint_mean = self._joined(cov, mean, regression[0]).tensors()
        return joint_cov[0], joint_mean[0]

    def deviance(self, cov: Tensor, mean: Tensor) -> Deviance:
        """At the best regression the joint gradient is 0 outside the model's own moments."""
        joint_cov, joint_mean = self._best(cov[0], mean[0])
        value, in_cov, in_mean = self._joint.deviance(joint_cov[None], joint_mean[None])
        return Deviance(value, in_cov[:, : self._p, : self._p], in_mean[:, : self._p])

    def best_mean(self, cov: Tensor) -> Tensor:
        return self._best(cov[0], None)[1][None, : self._p]

    def derivatives(self, member: int) -> Derivatives:
        return self

    def _following(self, information: Information) -> Tensor:
        """Minus the change in the other moments' best values, for each of the model's moments."""
        is_other = ~self._is_of_model
        of_others = information(is_other.to(self._origin).diag()[is_other])
        return torch.linalg.solve_ex(of_others[:, is_other], of_others[:, self._is_of_model])[0]

    def _net(self, derivatives: Tensor, following: Tensor) -> Tensor:
        """Joint derivatives as derivatives in the model's moments, which the others follow."""
        return derivatives[:, self._is_of_model] - derivatives[:, ~self._is_of_model] @ following

    def _profiled(self, information: Information, following: Tensor, changes: Tensor) -> Tensor:
        joint_changes = changes.new_zeros(len(changes), len(self._is_of_model))
        joint_changes[:, self._is_of_model] = changes
        return self._net(information(joint_changes), following)

    def information(self, cov: Tensor, mean: Tensor, expected: bool = False) -> Information:
        joint = self._joint.derivatives(0).information(*self._best(cov, mean), expected)
        return partial(self._profiled, joint, self._following(joint))

    def scores(self, cov: Tensor, mean: Tensor) -> Tensor:
        derivatives, best = self._joint.derivatives(0), self._best(cov, mean)
        return self._net(derivatives.scores(*best), self._following(derivatives.information(*best)))

    def scoring_steps(self, cov: Tensor, mean: Tensor) -> tuple[Information, Tensor]:
        joint, steps = self._joint.derivatives(0).scoring_steps(*self._best(cov, mean))
        return partial(self._profiled, joint, self._following(joint)), steps[:, self._is_of_model]

    def goodness_of_fit(self, cov: Tensor, mean: Tensor, counted: Moments) -> Tensor:
        return self._own.derivatives(0).goodness_of_fit(cov, mean, counted)


class WithAuxiliaries(FirstStage):
    """The model's part of the joint EM estimates (Savalei and Bentler 2009)."""

    takes_batches = False

    def __init__(self, rows: Rows) -> None:
        assert rows.auxiliary is not None
        p = self._p = rows.values.shape[2]
        names = (*rows.table.observed, *rows.auxiliary_names)
        joint = Incomplete(torch.cat([rows.values, rows.auxiliary], 2), rows.weights, names, True)
        self._joint = joint
        self.count, self.notes, self.flags = joint.count, joint.notes, joint.flags
        self.center = joint.center[:, :p]
        self.moments = Moments(joint.moments.cov[:, :p, :p], self.center)
        own = IncompleteLikelihood(rows.values.clone(), rows.weights)
        self.likelihood = ProfileLikelihood(joint, own, p)
        self._is_kept = _is_of_model(p, len(names), rows.values.device)
        self._is_kept[-len(names) :] &= rows.table.means

    @classmethod
    def of(cls, rows: Rows) -> FirstStage:
        return cls(rows)

    def _of_model(self, chunk: RowChunk) -> RowChunk:
        return RowChunk(chunk.rows[..., : self._p], chunk.flat(True)[..., self._is_kept])

    @property
    def rows(self) -> Tensor:
        return self._joint.rows[..., : self._p]

    @property
    def rows_for_a_pair(self) -> float:
        return self._joint.rows_for_a_pair

    @property
    def influence(self) -> Influence:
        return MappedInfluence(self._joint.influence, self._of_model)

    @property
    def normal_influence(self) -> Influence:
        return MappedInfluence(self._joint.normal_influence, self._of_model)

    @cached_property
    def sketched_influence(self) -> Influence | None:  # type: ignore[override]
        sketch = self._joint.sketched_influence
        return sketch and MappedInfluence(sketch, self._of_model)

    @property
    def has_quick_normal_theory(self) -> bool:
        return self._joint.has_quick_normal_theory
