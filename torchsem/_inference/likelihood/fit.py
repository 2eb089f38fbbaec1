"""`LikelihoodFit`: the maximum of a `Likelihood`, with its derivatives, each computed on demand.

The names and scales are those of `Fitted`, whose loss is −2ℓ per unit. So `information` is the
observed information of an average unit, and `bread` its inverse. θ has q elements.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchsem._inference.diagnoses.identification import NullSpace, generalised_inverse
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import AnyFit
from torchsem._inference.likelihood.identification import flat_directions
from torchsem._likelihood.base import Likelihood
from torchsem._likelihood.coordinates import RawCoordinates
from torchsem._likelihood.loss import LikelihoodLoss, unit_scale
from torchsem._linalg.matrices import diagonal, outer
from torchsem._linalg.structured.squares import dense
from torchsem._moments.sample import Sample
from torchsem._observation.kinds import observation_of
from torchsem._structure.bounds.admissibility import BOUNDARY, smallest_margin
from torchsem._structure.constraints import (
    active_normals,
    constraint_curvature,
    equality_rows,
    is_restricted,
)
from torchsem._structure.structure import Structure
from torchsem._structure.vanished import vanished_loadings

# A parameter is held by its bound if its variance is below this share of what its curvature gives.
_HELD_BY_BOUND = 1e-6


class LikelihoodFit(AnyFit):
    """The estimates `theta`, (1, q). The sample has their counts and categories, but NaN moments.

    `information` is the likelihood's at `theta`, if the solver has computed it.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        theta: Tensor,
        sample: Sample,
        bounds: bool,
        information: Tensor | None = None,
    ) -> None:
        super().__init__(likelihood.structure, theta, sample, bounds)
        self.likelihood = likelihood
        self._loss = LikelihoodLoss(likelihood)
        self._known_information = information

    def widened(self, structure: Structure, theta: Tensor) -> "LikelihoodFit":
        """A model with more parameters, on the same data, at the θ that equals these estimates."""
        likelihood = observation_of(structure.table).likelihood(structure, self.likelihood.rows)
        likelihood.adapt(theta[0])
        return LikelihoodFit(likelihood, theta, self.sample, self.bounds)

    def covariate_moments(self) -> dict[str, tuple[float, float]]:
        rows = self.likelihood.rows
        if rows.covariates is None:
            return {}
        values = rows.covariates[0]
        weights = ~values.isnan() * (1.0 if rows.weights is None else rows.weights.unsqueeze(1))
        means = (weights * values).nansum(0) / weights.sum(0)
        deviations = ((weights * (values - means).square()).nansum(0) / weights.sum(0)).sqrt()
        moments = zip(means.tolist(), deviations.tolist(), strict=True)
        return dict(zip(rows.table.covariates, moments, strict=True))

    @property
    def floors(self) -> tuple[Tensor, float] | None:
        return self.likelihood.floors if self.bounds else None

    @cached_property
    def log_likelihood(self) -> float:
        return float(self.likelihood.total(self.theta[0]))

    @property
    def parameter_count(self) -> int:
        """The number of parameters as AIC counts them, without any that have no effect."""
        table = self.structure.table
        return table.size - table.equality_count - int(self.likelihood.is_held.sum())

    @cached_property
    def gradient(self) -> Tensor:
        return 2 * self._loss.value_and_gradient(self.theta[0])[1][None]

    @cached_property
    def information(self) -> Tensor:
        """Half the Hessian of the loss, (1, q, q), with the curvature of any constraints."""
        theta, known = self.theta[0], self._known_information
        information = self.likelihood.information(theta) if known is None else known
        self._known_information = None
        hessian = self._loss.hessian(theta, information)[None]
        if self.structure.table.is_constrained and is_restricted(self.structure):
            normals = active_normals(self.structure, self.theta, unit_scale(hessian))
            curvature = constraint_curvature(self.structure, self.theta, normals, self.gradient)
            hessian = hessian + curvature / 2
        return hessian

    @property
    def units(self) -> Tensor:
        """Each parameter's standard error from one unit, if the others were known, (1, q)."""
        return unit_scale(self.information)

    @cached_property
    def normals(self) -> Tensor | None:  # type: ignore[override]
        if not self.structure.table.is_constrained:
            return None
        return active_normals(self.structure, self.theta, self.units) * ~self.likelihood.is_held

    def _per_unit(self, total: Tensor) -> Tensor:
        """A (q, q) sum over the units as a mean, with zeros for the held parameters."""
        return total * outer(~self.likelihood.is_held) / self.sample.n

    @cached_property
    def meat(self) -> Tensor:
        """The covariance of the units' scores, allowing for weights and clusters, (1, q, q)."""
        return self._per_unit(self.likelihood.score_products(self.theta[0]))[None]

    @cached_property
    def _is_on_boundary(self) -> bool:
        has_no_margin = bool(smallest_margin(self.structure, self.above_floors) <= BOUNDARY)
        return self.bounds and (has_no_margin or self.likelihood.is_on_bound(self.theta[0]))

    @cached_property
    def _is_excused(self) -> Tensor:
        """The parameters that another note explains, which do not count as unidentified."""
        has_vanished = vanished_loadings(self.structure, self.theta)[0]
        return self.likelihood.undetermined(self.theta[0]) | has_vanished

    @cached_property
    def null(self) -> NullSpace | None:  # type: ignore[override]
        normals = self.normals
        equalities = None if normals is None else normals[0, : equality_rows(self.structure.table)]
        return flat_directions(
            self.information[0],
            lambda: self._per_unit(self.likelihood.expected_information(self.theta[0])),
            equalities,
            is_checked=~(self.likelihood.is_held | self._is_excused),
            error=self.likelihood.error,
        )

    @cached_property
    def _plain_inverse(self) -> Tensor:
        return dense(generalised_inverse(self.information, self.null, self.normals))

    @cached_property
    def _holds_bounds(self) -> bool:
        """Whether the standard errors treat the bounds that θ is on as equalities.

        On a bound the gradient is not 0, and the Hessian in θ need not be positive definite. If it
        is, and the likelihood goes on beyond the bound, it is used as in a fit to sample moments.
        """
        if not self._is_on_boundary or self.null is not None:
            return False
        return self.likelihood.needs_bounds or not self._plain_inverse.isfinite().all()

    @cached_property
    def bread(self) -> Tensor:
        """The inverse information, (1, q, q), within the directions in which θ can move."""
        if not self._holds_bounds:
            return self._plain_inverse * outer(~self.likelihood.is_held)
        # In the raw coordinates a bound is an ordinary point, with a positive definite Hessian.
        coordinates = RawCoordinates(self.structure, bounds=True)
        raw = coordinates.from_theta(self.structure.theta_of(self.above_floors)[0])
        slopes = coordinates.slopes(raw)
        hessian = coordinates.hessian(raw, self.gradient[0] / 2, self.information[0])[None]
        normals = None if self.normals is None else self.normals @ slopes
        bread = slopes @ dense(generalised_inverse(hessian, None, normals)) @ slopes.mT
        return bread * outer(~self.likelihood.is_held)

    def uncertainty(self, is_robust: bool) -> Uncertainty:
        """The estimates' covariance, by the sandwich or by the information alone."""
        bread = self.bread
        matrix = (bread @ self.meat @ bread if is_robust else bread) / self.sample.n
        is_unknown = self.likelihood.undetermined(self.theta[0])
        if self._holds_bounds:
            is_held = diagonal(bread)[0] < _HELD_BY_BOUND * self.units[0].square()
            layout = self.structure.layout
            is_variance = self.structure.tensor(layout.is_variance[layout.first_rows])
            is_unknown = is_unknown | (is_held & is_variance & ~self.likelihood.is_held)
        null = self.null
        if is_unknown.any():
            axes = is_unknown.to(bread).diag()[None][..., is_unknown]
            vectors = axes if null is None else torch.cat([null.vectors, axes], 2)
            null = NullSpace(vectors, self.units)
        return Uncertainty(self.theta, (matrix + matrix.mT) / 2, null)
