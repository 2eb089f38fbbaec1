"""Fast coordinates for a wide exploratory factor model, under BW and under ML.

The model is Σ = FFᵀ + Ψ for p variables and r factors. F, (p, r), holds the loadings of
uncorrelated factors, all free. Ψ is diagonal, and holds the uniquenesses ψ, whose roots are κ. S is
the sample covariance matrix, θ the model's q parameters, and x the solver's coordinates. BW is the
squared Bures-Wasserstein distance d², and ML is maximum likelihood.

Each class holds a single problem with one group, starts from principal components, and needs no
q × q matrix. Its θ has uncorrelated factors, which the caller may then rotate.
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

# A start must be off the bound. So κ under BW starts at no less than this share of its variable's
# standard deviation, and ψ under ML at no less than this share of its variance.
_LEAST_START_SHARE = 1e-3
# A floor on the relative gap of two eigenvalues, since a curvature from close ones is unreliable.
_LEAST_GAP = 0.05
# The residual allowed in the eigenvectors, for each unit that log ψ moved since the last ones.
# Their error is then far below the gradient that such a step leaves.
_RESIDUAL_PER_STEP = 1e-3
_START_RESIDUAL = 0.3  # A start needs only rough principal components.
_LOG_ROUNDING = 20 * EPS  # The profile likelihood's rounding error, relative to its largest terms.


class FactorCoordinates(Coordinates):
    """The base of both kinds of coordinates, which converts F and ψ to and from θ.

    F and ψ describe the variables multiplied by `scale`, (p,). θ is in the data's own units.
    """

    def __init__(self, objective: Objective, scale: Tensor) -> None:
        super().__init__(objective)
        places = objective.structure.unrestricted
        assert places is not None
        self.scale = scale
        self.p, self.r = places.loadings.shape
        # Where each kind of parameter is in θ.
        self._loadings, self._uniquenesses, self._intercepts, self._factor_variances = map(
            objective.structure.tensor, places
        )

    def _to_theta(self, loadings: Tensor, uniqueness: Tensor) -> Tensor:
        """Build θ, (1, q), from F and ψ, with the sample means as any intercepts."""
        theta = loadings.new_zeros(self.objective.structure.size)
        mean = self.objective.sample.moments.mean
        theta[self._loadings] = loadings / self.scale.unsqueeze(1)
        theta[self._uniquenesses] = uniqueness / self.scale.square()
        theta[self._factor_variances] = 1
        if mean is not None:
            theta[self._intercepts] = mean[0, 0]
        return theta[None]

    def _from_theta(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Read F and ψ from θ. Any covariance of the factors is absorbed into F."""
        matrices = self.objective.structure.matrices(theta[0])
        loadings = matrices.loadings[0] @ psd_root(matrices.disturbance_cov[0])[0]
        return loadings * self.scale.unsqueeze(1), matrices.uniqueness[0] * self.scale.square()

    def start(self) -> Tensor:
        """Start values for θ from the principal components, (1, q)."""
        raise NotImplementedError


class PrincipalCoordinates(FactorCoordinates):
    """Coordinates for BW: x holds UᵀF and then κ, where S = U diag(λ) Uᵀ.

    BW is a Euclidean distance between square roots, so F and κ are well conditioned already, with
    one exception. Turning factor k towards axis j costs little where λⱼ is near λₖ. Along the
    principal axes U each such turn is one coordinate, so a diagonal Hessian can allow for it.
    """

    def __init__(self, objective: Objective) -> None:
        assert isinstance(objective.discrepancy, BuresWasserstein)
        super().__init__(objective, objective.discrepancy.variable_scale[0, 0])
        self.target = objective.discrepancy.target  # S, with its root
        self.eigenvalues, self.axes = objective.discrepancy.principal_axes  # λ, descending, and U
        self._latest_parts: tuple[Tensor, tuple[Tensor, ...]] | None = None

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Unpack x into F, (p, r), and κ, (p,)."""
        return self.axes @ x[0, : -self.p].view(self.p, self.r), x[0, -self.p :]

    def joined(self, loadings: Tensor, roots: Tensor) -> Tensor:
        """Pack F and κ into x, (1, pr + p)."""
        return torch.cat([(self.axes.mT @ loadings).flatten(), roots])[None]

    def start(self) -> Tensor:
        """Start from the best F for Ψ = 0, and from the best κ for that F to first order."""
        r = self.r
        lengths = self.eigenvalues.sqrt()
        roots = self.axes[:, r:].square() @ lengths[r:]
        least = _LEAST_START_SHARE * self.target.variances[0, 0].sqrt()
        return self._to_theta(self.axes[:, :r] * lengths[:r], roots.maximum(least).square())

    def unconstrain(self, theta: Tensor) -> Tensor:
        """Map θ to x, with factor k turned as near to axis k as it can be.

        The curvatures of the quadratic model assume that alignment.
        """
        loadings, uniqueness = self._from_theta(theta)
        left, _, right = torch.linalg.svd(loadings.mT @ self.axes[:, : self.r])
        return self.joined(loadings @ left @ right, uniqueness.clamp(min=0).sqrt())

    def constrain(self, x: Tensor) -> Tensor:
        loadings, roots = self.split(x)
        return self._to_theta(loadings, roots.square())

    def _parts(self, x: Tensor) -> tuple[Tensor, ...]:
        """Return d², its gradient in x, its slopes in ψ, P and s. The latest result is cached.

        P and s come from `FixedTarget.factorise`. The gradient of d² in Σ is I − PPᵀ, and s holds
        the singular values of the product of the roots of S and Σ.
        """
        if self._latest_parts is None or self._latest_parts[0] is not x:
            self._latest_parts = None  # Free the old p × p matrix before the next is built.
            loadings, roots = self.split(x)
            factorised = self.target.factorise_factors(loadings[None, None], roots[None, None])
            value, basis, singular = (part[0, 0] for part in factorised)
            slopes = 1 - basis.square().sum(1)
            gradient = 2 * self.joined(loadings - basis @ (basis.mT @ loadings), roots * slopes)
            self._latest_parts = x, (value[None], gradient, slopes, basis, singular)
        return self._latest_parts[1]

    def evaluate(self, x: Tensor) -> Iterate:
        return Iterate(x, *self._parts(x)[:2])

    def quadratic_model(
        self, x: Tensor, accuracy: Accuracy = Accuracy.PRECONDITIONER
    ) -> QuadraticModel:
        """Build a model with a diagonal Hessian in closed form. `accuracy` has no effect."""
        loadings, roots = self.split(x)
        *_, slopes, basis, singular = self._parts(x)
        squares = basis.square()
        sample_variances = self.target.variances[0, 0]
        information = (squares @ (1 / (singular + singular.unsqueeze(1))) * squares).sum(1)
        variances = Variances(roots[None], slopes[None], information[None], sample_variances[None])
        # The curvature of factor k along axis j is about twice the relative gap from λⱼ to λₖ.
        of_factor = self.eigenvalues[: self.r]
        of_axis = self.eigenvalues.unsqueeze(1)
        relative_gaps = (of_factor - of_axis) / (
            of_factor + (of_axis * roots.square().mean()).sqrt()
        )
        relative_gaps[: self.r] = 1  # Along the first r axes, F only stretches or rotates.
        curvatures = 2 * relative_gaps.nan_to_num().clamp(min=_LEAST_GAP).flatten()
        curvatures = torch.cat([curvatures[None], variances.root_curvatures], 1)
        deviations = sample_variances.sqrt().unsqueeze(1)
        loading_units = deviations / (loadings / deviations).norm(dim=0).clamp(min=1)
        units = torch.cat([loading_units.flatten(), sample_variances.sqrt()])[None]
        model = diagonal_model(self.evaluate(x), curvatures, units)
        # The units are those of F and not of UᵀF, so the step is turned back to be measured.
        step = torch.cat([part.flatten() for part in self.split(model.step)])[None]
        model = model._replace(step_size=size_in_units(step, units) + 0 * model.value)
        return variances.with_saddle_step(model, slice(-self.p, None))


class ProfileCoordinates(FactorCoordinates):
    """Coordinates for ML with F profiled out: x is κ alone, and ψ is a small floor plus κ².

    The variables are standardised, so here S is the correlation matrix. With (w, U) the r leading
    eigenpairs of Ψ^-½ S Ψ^-½, the best F is Ψ^½ U diag(w − 1)^½, where any w below 1 counts as 1
    (Jöreskog 1967). The loss there is a constant plus Σ (log ψ + 1/ψ) + Σ (log w − w + 1).
    """

    def __init__(self, objective: Objective) -> None:
        cov = objective.sample.moments.cov[0, 0]
        discrepancy = objective.discrepancy
        assert isinstance(discrepancy, MaximumLikelihood)
        super().__init__(objective, diagonal(cov).rsqrt())
        self.floor = discrepancy.least_uniqueness
        self.constant = diagonal(cov).log().sum() - discrepancy.saturated_deviance[0]
        # With few rows, S = RRᵀ for an R with few columns. The smaller matrix RᵀΨ⁻¹R then has the
        # eigenvalues w too.
        root = next((stage.thin_root() for stage in objective.sample.stages), None)
        self.root = None if root is None else torch.nn.functional.normalize(root, dim=1, eps=0)
        # The latest ψ, with what `_decompose` returned for it.
        self._latest_pairs: tuple[Tensor, Eigenpairs, Tensor] | None = None

    @cached_property
    def correlations(self) -> Tensor:
        return correlation(self.objective.sample.moments.cov[0, 0])

    def _decompose(
        self, uniqueness: Tensor, tolerance: float, guess: Eigenpairs | None
    ) -> tuple[Eigenpairs, Tensor]:
        """Return the leading eigenpairs of Ψ^-½ S Ψ^-½ or of the smaller RᵀΨ⁻¹R, and U, (p, r)."""
        if self.root is None or self.root.shape[1] <= self.r + 1:
            scaled = self.correlations * outer(uniqueness.rsqrt())
            pairs = leading_eigenpairs(scaled, self.r, tolerance, guess)
            return pairs, pairs.vectors[:, : self.r]
        scaled = self.root * uniqueness.rsqrt().unsqueeze(1)
        pairs = leading_eigenpairs(scaled.mT @ scaled, self.r, tolerance, guess)
        return pairs, scaled @ (pairs.vectors * pairs.values.clamp(min=EPS).rsqrt())[:, : self.r]

    def start(self) -> Tensor:
        """Start from the loadings of probabilistic PCA (Tipping and Bishop 1999).

        Each uniqueness is the variance that those loadings leave unexplained.
        """
        pairs, vectors = self._decompose(torch.ones_like(self.scale), _START_RESIDUAL, None)
        values = pairs.values[: self.r]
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
        """Return ψ, w and U at x, starting the eigensolver from its previous answer."""
        uniqueness = self.floor + x[0].square()
        guess = None
        log_change = 1.0
        if self._latest_pairs is not None:
            log_change = float((self._latest_pairs[0] / uniqueness).log().abs().max())
            guess = self._latest_pairs[1]
        if self._latest_pairs is None or log_change:
            tolerance = _RESIDUAL_PER_STEP * min(log_change, 1)
            self._latest_pairs = uniqueness, *self._decompose(uniqueness, tolerance, guess)
        _, pairs, vectors = self._latest_pairs
        return uniqueness, pairs.values[: self.r].clamp(min=1), vectors

    def _value_and_slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The profile loss, (1,), and its gradient in ψ, (1, p)."""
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
        """Build a model from the diagonal of the profile information. `accuracy` has no effect."""
        value, slopes = self._value_and_slopes(x)
        uniqueness, _, vectors = self._eigenpairs(x)
        information = ((1 - vectors.square().sum(1)).clamp(min=self.floor) / uniqueness).square()
        units = torch.ones_like(x)  # The variables are standardised.
        variances = Variances(x, slopes, information[None], units)
        model = diagonal_model(Iterate(x, value, 2 * x * slopes), variances.root_curvatures, units)
        model = model._replace(rounding_error=_LOG_ROUNDING * (1 / uniqueness).sum()[None])
        return variances.with_saddle_step(model, slice(None))


_COORDINATES_BY_ESTIMATOR: dict[type, Callable[[Objective], FactorCoordinates]] = {
    BuresWasserstein: PrincipalCoordinates,
    ScaledBuresWasserstein: PrincipalCoordinates,
    MaximumLikelihood: ProfileCoordinates,
}


def factor_coordinates(objective: Objective) -> Callable[[Objective], FactorCoordinates] | None:
    """The class of coordinates for a wide exploratory model under BW or ML; otherwise None."""
    structure = objective.structure
    applies = structure.is_wide and structure.unrestricted is not None
    return _COORDINATES_BY_ESTIMATOR.get(type(objective.discrepancy)) if applies else None


def separate_groups(objective: Objective) -> list[Objective]:
    """Split an objective into one for each group, or return an empty list if it cannot be split.

    It can be split if the groups share no parameter, and each suits this module's coordinates.
    """
    estimator = type(objective.discrepancy)
    sample = objective.sample
    if estimator not in _COORDINATES_BY_ESTIMATOR:
        return []
    if (one_group := objective.structure.unrestricted_in_each_group) is None:
        return []
    return [Objective(one_group, estimator(sample.of_group(g))) for g in range(len(sample.counts))]
