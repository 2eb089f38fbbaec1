"""The normal distribution of a factor model, as a `torch.distributions.Distribution`.

Its covariance Σ is a `FactorCov`, so a density of p variables and r factors costs O(p·r²). A NaN in
a row marks a missing value, which is marginalised out. Importing this file registers the KL
divergences between `FactorNormal` and PyTorch's own normal distributions.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
    constraints,
    register_kl,
)

from torchsem._data.columns import named
from torchsem._linalg.matrices import eye_like
from torchsem._linalg.roots import rounding_level
from torchsem._linalg.structured.factor_cov import FactorCov, Inverse, inverse_of
from torchsem._moments.incomplete.gaps import find_patterns
from torchsem._notes import listing
from torchsem._runtime import full_precision, working_dtype
from torchsem._torch_state import is_opaque
from torchsem._wording import option
from torchsem.errors import DataError

_LOG_TWO_PI = math.log(2 * math.pi)
_MANY_ROWS = 100  # From here on, it pays to invert once for each pattern of missing values.


class Conditioned(NamedTuple):
    """What densities and posteriors need of some rows, given their observed values."""

    residual: Tensor  # the rows less the mean, and 0 where a value is missing
    seen: Tensor | None  # True where a value is observed; None if none is missing
    inverse: Inverse  # the inverse of Σ's observed block
    validity: Tensor  # 1, or NaN where Σ has no inverse and no error was raised, as when tracing

    def log_density(self) -> Tensor:
        """The log density of each row's observed values."""
        residual, seen, inverse, validity = self
        count = residual.shape[-1] if seen is None else seen.sum(-1).to(residual.dtype)
        return -(inverse.quadratic(residual) + inverse.logdet + count * _LOG_TWO_PI) / 2 * validity


class FactorNormal(Distribution):
    """A multivariate normal whose covariance is low rank plus diagonal, and may be singular.

    It computes in float64 where the device has it, and answers in `dtype`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        location: Tensor,
        cov: FactorCov,
        dtype: torch.dtype,
        names: Sequence[str] = (),
        batch_shape: Sequence[int] = (),
    ) -> None:
        self.location = location
        self.cov = cov
        self.dtype = dtype
        self.names = names
        batch = torch.broadcast_shapes(location.shape[:-1], cov.batch_shape, batch_shape)
        super().__init__(batch, location.shape[-1:], validate_args=False)

    def __repr__(self) -> str:
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)}"
        return f"FactorNormal({shapes})"

    def expand(self, batch_shape: Any, _instance: Any = None) -> "FactorNormal":
        self.mean.expand(*batch_shape, -1)  # This raises for a shape that the batch cannot take.
        return FactorNormal(self.location, self.cov, self.dtype, self.names, batch_shape)

    def marginal(self, places: Sequence[int]) -> "FactorNormal":
        """The distribution of the variables at these places."""
        loadings, core, uniqueness = self.cov
        cov = FactorCov(loadings[..., places, :], core, uniqueness[..., places])
        names = [self.names[place] for place in places] if self.names else ()
        return FactorNormal(self.location[..., places], cov, self.dtype, names)

    def _expanded(self, value: Tensor, event_dims: int) -> Tensor:
        return value.to(self.dtype).expand((*self.batch_shape, *self.event_shape * event_dims))

    @property
    def mean(self) -> Tensor:
        return self._expanded(self.location, 1)

    @property
    def mode(self) -> Tensor:
        return self.mean

    @property
    def variance(self) -> Tensor:
        with full_precision(self.location.device):
            return self._expanded(self.cov.variances(), 1)

    @property
    def covariance_matrix(self) -> Tensor:
        with full_precision(self.location.device):
            return self._expanded(self.cov.dense(), 2)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        with full_precision(self.location.device):
            shape = (*sample_shape, *self.batch_shape)
            like = self.location
            width = sum(self.cov.loadings.shape[-2:])  # one draw for each variable and each factor
            noise = torch.randn((*shape, width), dtype=like.dtype, device=like.device)
            deviations = self.cov.from_noise(noise)
            if (
                not is_opaque(like)
                and deviations.isnan().any()
                and self.cov.variances().isfinite().all()
            ):
                raise DataError("The implied covariance is indefinite, so it has no samples.")
            return (self.location + deviations).to(self.dtype)

    def given(self, x: Tensor) -> Conditioned:
        """Condition on rows `x`, (..., p), with NaN where missing. Call it with autocast off."""
        if x.ndim < 1 or x.shape[-1] != self.event_shape[0]:
            raise DataError(
                f"x must have shape (..., {self.event_shape[0]}), not {tuple(x.shape)}."
            )
        x = x.to(self.location.dtype)
        if not is_opaque(x) and not x.detach().sum().isnan():
            return Conditioned(x - self.location, None, *self.checked_inverse())
        seen = ~x.isnan()
        residual = torch.where(seen, x - self.location, 0)
        if x.ndim == 2 and len(x) >= _MANY_ROWS and not (self.cov.batch_shape or is_opaque(x)):
            patterns, pattern_of, _ = find_patterns(x.detach())
            if (inverse := inverse_of(self.cov, patterns)).is_regular.all():
                return Conditioned(residual, seen, inverse.of_rows(pattern_of), x.new_ones(()))
        return Conditioned(residual, seen, *self.checked_inverse(seen))

    def checked_inverse(self, seen: Tensor | None = None) -> tuple[Inverse, Tensor]:
        """The inverse of Σ's `seen` block, and a factor that is 1 if it exists and NaN if not.

        A singular Σ raises `DataError` if its values can be read. Parameters that are not finite
        give NaN, and raise nothing.
        """
        inverse = inverse_of(self.cov, seen)
        if not is_opaque(self.location) and not inverse.is_regular.all():
            variances = self.cov.variances()
            if (is_singular := ~inverse.is_regular & variances.isfinite().all(-1)).any():
                raise DataError(self._why_singular(is_singular, variances, seen))
        one = self.location.new_ones(inverse.is_regular.shape)
        return inverse, one.masked_fill(~inverse.is_regular, torch.nan)

    def _why_singular(self, is_singular: Tensor, variances: Tensor, seen: Tensor | None) -> str:
        """The error message for a singular Σ, with the cause in its first singular element."""
        places = is_singular.nonzero().tolist()
        where = ""
        if is_singular.numel() > 1:
            rows = listing((place[0] if len(place) == 1 else tuple(place) for place in places), 5)
            where = f" for {len(places)} of {is_singular.numel()} rows (at index {rows})"
        message = (
            f"The implied covariance is singular or indefinite{where}, so there is no density."
        )
        variances, uniqueness, is_seen = (
            x.expand(*is_singular.shape, -1)[tuple(places[0])]
            for x in (variances, self.cov.diagonal, variances.isfinite() if seen is None else seen)
        )
        has_no_error = is_seen & (uniqueness <= rounding_level(variances) * variances)
        is_dense = self.cov.loadings.shape[-1] == len(self.names)  # A dense Σ has no uniquenesses.
        for flags, what in (
            (is_seen & (variances <= 0), "variance"),
            (has_no_error & (not is_dense), "error variance"),
        ):
            if flags.any() and self.names:
                message += f" {named(self.names, flags)} has no {what}; a NaN leaves a cell out."
                break
        if not is_dense and (has_no_error & (variances > 0)).any():
            message += (
                " BW can shrink uniquenesses to 0 under misfit or with few rows. For a density, "
                f"fit with {option('estimator', 'ml')}."
            )
        return message

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of each row's cells that are not NaN."""
        with full_precision(self.location.device):
            log_density = self.given(value).log_density()
            log_density = log_density.to(torch.promote_types(self.dtype, value.dtype))
        return log_density.expand(torch.broadcast_shapes(log_density.shape, self.batch_shape))

    def entropy(self) -> Tensor:
        with full_precision(self.location.device):
            return self._expanded(
                (_logdet(self.cov) + self.event_shape[0] * (1 + _LOG_TWO_PI)) / 2, 0
            )


def _logdet(cov: FactorCov) -> Tensor:
    """The log determinant of a covariance, which is −∞ if it is singular."""
    inverse = inverse_of(cov)
    variances = cov.variances()
    is_singular = ~inverse.is_regular & ((variances >= 0) & variances.isfinite()).all(-1)
    return torch.where(is_singular, -torch.inf, inverse.logdet)


def _as_factor_normal(normal: Distribution) -> FactorNormal:
    """Convert one of PyTorch's multivariate or independent normals to a `FactorNormal`."""
    if isinstance(normal, FactorNormal):
        return normal
    mean = normal.mean
    work = working_dtype(mean.device)
    if isinstance(normal, MultivariateNormal):
        root = normal.scale_tril.to(work)
        cov = FactorCov.of_dense(root @ root.mT)
    elif isinstance(normal, LowRankMultivariateNormal):
        loadings = normal.cov_factor.to(work)
        cov = FactorCov(loadings, eye_like(loadings.mT), normal.cov_diag.to(work))
    elif isinstance(getattr(normal, "base_dist", None), Normal) and len(normal.event_shape) == 1:
        cov = FactorCov.of_diagonal(normal.stddev.to(work).square())
    else:
        raise NotImplementedError(f"No KL divergence between a FactorNormal and {normal}.")
    return FactorNormal(mean.to(work), cov, torch.promote_types(mean.dtype, torch.float32))


def _kl_divergence(first: Distribution, second: Distribution) -> Tensor:
    """KL(p ‖ q) between the normal distributions p = `first` and q = `second`.

    With means a and b, covariances P and Q, and k variables, it is half of

        tr Q⁻¹P + (a − b)ᵀQ⁻¹(a − b) − k + log |Q| − log |P|
    """
    if first.event_shape != second.event_shape:
        shapes = f"{tuple(first.event_shape)} and {tuple(second.event_shape)}"
        raise DataError(f"A KL divergence needs equal event shapes, not {shapes}.")
    with full_precision(first.mean.device):
        p, q = _as_factor_normal(first), _as_factor_normal(second)
        inverse, validity = q.checked_inverse()
        trace = (inverse.congruence(p.cov.loadings) * p.cov.core).sum((-2, -1))
        trace = trace + (inverse.diagonal() * p.cov.diagonal).sum(-1)
        distance = inverse.quadratic(p.location - q.location)
        twice = trace + distance - p.event_shape[0] + inverse.logdet - _logdet(p.cov)
        divergence = (twice * validity / 2).to(torch.promote_types(p.dtype, q.dtype))
    return divergence.expand(torch.broadcast_shapes(p.batch_shape, q.batch_shape))


for _other in (FactorNormal, MultivariateNormal, LowRankMultivariateNormal, Independent):
    register_kl(FactorNormal, _other)(_kl_divergence)
    register_kl(_other, FactorNormal)(_kl_divergence)
