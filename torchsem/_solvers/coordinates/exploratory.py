"""Coordinates for a wide unrestricted factor model, Σ = FFᵀ + diag(κ²), under BW and ML.

Each holds one problem, starts from principal components, and reports uncorrelated factors.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchsem._discrepancies.base import Accuracy
from torchsem._discrepancies.bures import BuresWasserstein, ScaledBuresWasserstein
from torchsem._discrepancies.ml import MaximumLikelihood
from torchsem._linalg.leading_eigenpairs import Eigenpairs, leading_eigenpairs
from torchsem._linalg.matrices import EPS, correlation, diagonal, outer
from torchsem._linalg.roots import psd_root
from torchsem._solvers.coordinates.diagonal import Variances
from torchsem._solvers.coordinates.plain import Coordinates
from torchsem._solvers.objective import Objective
from torchsem._solvers.quadratic import QuadraticModel, diagonal_model, size_in_units
from torchsem._solvers.solution import Iterate

_LEAST_START_SHARE = 1e-3  # Of a variance, for its uniqueness: a start must be off the bound.
_LEAST_GAP = 0.05  # A curvature from close eigenvalues is unreliable, and counts as this.
# The eigenvectors' residuals, for each unit that log ψ moved. Their error is then far below the
# gradient that such a step leaves.
_RESIDUAL_PER_STEP = 1e-3
_START_RESIDUAL = 0.3  # A start needs only rough principal components.
_LOG_ROUNDING = 20 * EPS  # Of the profile likelihood, relative to its largest terms.


class FactorCoordinates(Coordinates):
    """What both share: F and ψ in the units of `scale` times the variables, to and from θ."""

    def __init__(self, objective: Objective, scale: Tensor) -> None:
        super().__init__(objective)
        places = objective.structure.unrestricted
        assert places is not None
        self.scale, (self.p, self.r) = scale, places.loadings.shape
        self._loadings, self._uniquenesses, self._intercepts, self._variances = map(
            objective.structure.tensor, places
        )

    def _to_theta(self, loadings: Tensor, uniqueness: Tensor) -> Tensor:
        theta = loadings.new_zeros(self.objective.structure.size)
        mean = self.objective.sample.moments.mean
        theta[self._loadings] = loadings / self.scale.unsqueeze(1)
        theta[self._uniquenesses] = uniqueness / self.scale.square()
        theta[self._variances] = 1
        if mean is not None:
            theta[self._intercepts] = mean[0, 0]
        return theta[None]

    def _from_theta(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        m = self.objective.structure.matrices(theta[0])
        loadings = m.loadings[0] @ psd_root(m.disturbance_cov[0])[0]
        return loadings * self.scale.unsqueeze(1), m.uniqueness[0] * self.scale.square()

    def start(self) -> Tensor:
        """θ from the principal components, (1, q)."""
        raise NotImplementedError


class PrincipalCoordinates(FactorCoordinates):
    """For BW: x holds UᵀF and κ, where S = U diag(λ) Uᵀ.

    BW is the Euclidean distance between square roots, so F and κ are well-conditioned already.
    What is left is that turning factor k towards axis j costs little where λⱼ is near λₖ.
    """

    def __init__(self, objective: Objective) -> None:
        assert isinstance(objective.discrepancy, BuresWasserstein)
        super().__init__(objective, objective.discrepancy.variable_scale[0, 0])
        self.target = objective.discrepancy.target
        self.values, self.axes = objective.discrepancy.principal_axes
        self._latest_parts: tuple[Tensor, tuple[Tensor, ...]] | None = None

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """F and κ."""
        return self.axes @ x[0, : -self.p].view(self.p, self.r), x[0, -self.p :]

    def joined(self, loadings: Tensor, roots: Tensor) -> Tensor:
        return torch.cat([(self.axes.mT @ loadings).flatten(), roots])[None]

    def start(self) -> Tensor:
        """The best F without uniquenesses, and the best κ beside it to first order."""
        lengths, r = self.values.sqrt(), self.r
        roots = self.axes[:, r:].square() @ lengths[r:]
        least = _LEAST_START_SHARE * self.target.variances[0, 0].sqrt()
        return self._to_theta(self.axes[:, :r] * lengths[:r], roots.maximum(least).square())

    def unconstrain(self, theta: Tensor) -> Tensor:
        """Factor k is turned to lie along axis k, as the curvatures assume."""
        loadings, uniqueness = self._from_theta(theta)
        left, _, right = torch.linalg.svd(loadings.mT @ self.axes[:, : self.r])
        return self.joined(loadings @ left @ right, uniqueness.clamp(min=0).sqrt())

    def constrain(self, x: Tensor) -> Tensor:
        loadings, roots = self.split(x)
        return self._to_theta(loadings, roots.square())

    def _parts(self, x: Tensor) -> tuple[Tensor, ...]:
        """d², P and s, as in `FixedTarget.factorise`, and the slopes in x and in ψ."""
        if self._latest_parts is None or self._latest_parts[0] is not x:
            self._latest_parts = None  # That frees a p × p matrix.
            loadings, roots = self.split(x)
            found = self.target.factorise_factors(loadings[None, None], roots[None, None])
            value, basis, singular = (each[0, 0] for each in found)
            slopes = 1 - basis.square().sum(1)
            gradient = 2 * self.joined(loadings - basis @ (basis.mT @ loadings), roots * slopes)
            self._latest_parts = x, (value[None], gradient, slopes, basis, singular)
        return self._latest_parts[1]

    def evaluate(self, x: Tensor) -> Iterate:
        return Iterate(x, *self._parts(x)[:2])

    def quadratic_model(
        self, x: Tensor, accuracy: Accuracy = Accuracy.PRECONDITIONER
    ) -> QuadraticModel:
        (loadings, roots), (*_, slopes, basis, singular) = self.split(x), self._parts(x)
        squares, totals = basis.square(), self.target.variances[0, 0]
        information = (squares @ (1 / (singular + singular.unsqueeze(1))) * squares).sum(1)
        variances = Variances(roots[None], slopes[None], information[None], totals[None])
        own, other = self.values[: self.r], self.values.unsqueeze(1)
        shares = (own - other) / (own + (other * roots.square().mean()).sqrt())
        shares[: self.r] = 1  # Among the factors, F only stretches or rotates.
        curvatures = 2 * shares.nan_to_num().clamp(min=_LEAST_GAP).flatten()
        curvatures = torch.cat([curvatures[None], variances.root_curvatures], 1)
        deviations = totals.sqrt().unsqueeze(1)
        in_loadings = deviations / (loadings / deviations).norm(dim=0).clamp(min=1)
        units = torch.cat([in_loadings.flatten(), totals.sqrt()])[None]
        model = diagonal_model(self.evaluate(x), curvatures, units)
        step = torch.cat([each.flatten() for each in self.split(model.step)])[None]
        model = model._replace(step_size=size_in_units(step, units) + 0 * model.value)
        return variances.with_saddle_step(model, slice(-self.p, None))


class ProfileCoordinates(FactorCoordinates):
    """For ML, on the correlation scale: x is κ, and ψ is κ² above its floor.

    With (w, U) the r leading eigenpairs of Ψ^-½ S Ψ^-½, the best F is Ψ^½ U diag(w − 1)^½, for w
    of at least 1 (Jöreskog 1967). The deviance there is Σ (log ψ + 1/ψ) + Σ (log w − w + 1).
    """

    def __init__(self, objective: Objective) -> None:
        cov, discrepancy = objective.sample.moments.cov[0, 0], objective.discrepancy
        assert isinstance(discrepancy, MaximumLikelihood)
        super().__init__(objective, diagonal(cov).rsqrt())
        self.floor = discrepancy.least_uniqueness
        self.constant = diagonal(cov).log().sum() - discrepancy.saturated_deviance[0]
        # With few rows, S = RRᵀ is thin, and RᵀΨ⁻¹R has the same eigenvalues in a smaller matrix.
        root = next((stage.thin_root() for stage in objective.sample.stages), None)
        self.root = None if root is None else torch.nn.functional.normalize(root, dim=1, eps=0)
        self._known: tuple[Tensor, Eigenpairs, Tensor] | None = None  # ψ, its pairs, and U

    @cached_property
    def correlations(self) -> Tensor:
        return correlation(self.objective.sample.moments.cov[0, 0])

    def _decomposed(
        self, uniqueness: Tensor, tolerance: float, guess: Eigenpairs | None
    ) -> tuple[Eigenpairs, Tensor]:
        """The pairs of Ψ^-½ S Ψ^-½ or of its smaller twin, and U."""
        if self.root is None or self.root.shape[1] <= self.r + 1:
            scaled = self.correlations * outer(uniqueness.rsqrt())
            found = leading_eigenpairs(scaled, self.r, tolerance, guess)
            return found, found.vectors[:, : self.r]
        scaled = self.root * uniqueness.rsqrt().unsqueeze(1)
        values, vectors = found = leading_eigenpairs(scaled.mT @ scaled, self.r, tolerance, guess)
        return found, scaled @ (vectors * values.clamp(min=EPS).rsqrt())[:, : self.r]

    def start(self) -> Tensor:
        """Those of probabilistic PCA (Tipping and Bishop 1999)."""
        found, vectors = self._decomposed(torch.ones_like(self.scale), _START_RESIDUAL, None)
        values = found.values[: self.r]
        noise = (self.p - values.sum()) / (self.p - self.r)
        loadings = vectors * (values - noise).clamp(min=0).sqrt()
        uniqueness = (1 - loadings.square().sum(1)).clamp(min=_LEAST_START_SHARE)
        return self._to_theta(loadings, uniqueness)

    def unconstrain(self, theta: Tensor) -> Tensor:
        return (self._from_theta(theta)[1] - self.floor).clamp(min=0).sqrt()[None]

    def constrain(self, x: Tensor) -> Tensor:
        uniqueness, values, vectors = self._eigenpairs(x)
        loadings = uniqueness.sqrt().unsqueeze(1) * vectors * (values - 1).sqrt()
        return self._to_theta(loadings, uniqueness)

    def _eigenpairs(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """ψ, w and U."""
        uniqueness, guess, moved = self.floor + x[0].square(), None, 1.0
        if self._known is not None:
            moved, guess = float((self._known[0] / uniqueness).log().abs().max()), self._known[1]
        if self._known is None or moved:
            tolerance = _RESIDUAL_PER_STEP * min(moved, 1)
            self._known = uniqueness, *self._decomposed(uniqueness, tolerance, guess)
        return uniqueness, self._known[1].values[: self.r].clamp(min=1), self._known[2]

    def _value_and_slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        uniqueness, values, vectors = self._eigenpairs(x)
        precisions = 1 / uniqueness
        value = (uniqueness.log() + precisions).sum() + (values.log() - values + 1).sum()
        slopes = (1 - precisions + vectors.square() @ (values - 1)) * precisions
        return value + self.constant, slopes[None]

    def evaluate(self, x: Tensor) -> Iterate:
        value, slopes = self._value_and_slopes(x)
        return Iterate(x, value, 2 * x * slopes)

    def quadratic_model(
        self, x: Tensor, accuracy: Accuracy = Accuracy.PRECONDITIONER
    ) -> QuadraticModel:
        value, slopes = self._value_and_slopes(x)
        uniqueness, _, vectors = self._eigenpairs(x)
        information = ((1 - vectors.square().sum(1)).clamp(min=self.floor) / uniqueness).square()
        variances = Variances(x, slopes, information[None], units := torch.ones_like(x))
        model = diagonal_model(Iterate(x, value, 2 * x * slopes), variances.root_curvatures, units)
        model = model._replace(rounding_error=_LOG_ROUNDING * (1 / uniqueness).sum()[None])
        return variances.with_saddle_step(model, slice(None))


_KINDS: dict[type, Callable[[Objective], FactorCoordinates]] = {
    BuresWasserstein: PrincipalCoordinates,
    ScaledBuresWasserstein: PrincipalCoordinates,
    MaximumLikelihood: ProfileCoordinates,
}


def factor_coordinates(objective: Objective) -> Callable[[Objective], FactorCoordinates] | None:
    """The kind that suits this model and estimator, if any does."""
    structure = objective.structure
    applies = structure.is_wide and structure.unrestricted is not None
    return _KINDS.get(type(objective.discrepancy)) if applies else None


def separate_groups(objective: Objective) -> list[Objective]:
    """Each group's own problem, if they share nothing and these coordinates suit them."""
    kind, sample = type(objective.discrepancy), objective.sample
    if kind not in _KINDS or (alone := objective.structure.unrestricted_in_each_group) is None:
        return []
    return [Objective(alone, kind(sample.of_group(g))) for g in range(len(sample.counts))]
