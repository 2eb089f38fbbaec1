"""The distribution of rows with ordered items, in the data's own codes."""

from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchsem._distributions.categories import Categories
from torchsem._distributions.given_rows import GivenRows
from torchsem._distributions.normal import FactorNormal
from torchsem._observation.ordered.marginal.links import Logit, logistic_noise
from torchsem._runtime import full_precision
from torchsem.errors import OptionError

# A normal variable plus a logistic one is integrated over the first with steps of a twentieth of a
# standard deviation, out to eight. That gives six digits for any slope that a fit allows.
_STEPS, _REACH = 321, 8.0


def _refuse(what: str) -> NoReturn:
    raise OptionError(
        f"{what} is not defined for ordered items, whose rows are not normal. Their distribution "
        "has sample, mean, variance and log_prob."
    )


class _WithinCategories(constraints.Constraint):
    """Real vectors in which each ordered item has one of its codes."""

    event_dim = 1

    def __init__(self, categories: Categories, is_discrete: bool) -> None:
        self.categories, self.is_discrete = categories, is_discrete

    def check(self, value: Tensor) -> Tensor:
        items = self.categories.items
        matches = value[..., items, None].float() == self.categories.known_codes().float()
        is_code = (matches & (self.categories.limits()[..., :-1] < torch.inf)).any(-1)
        return is_code.all(-1) & constraints.real_vector.check(value)


class ThresholdedRows(Distribution):
    """Rows in which each ordered item is a continuous variable that is cut into its categories.

    Args:
        normal: The continuous variables, but without the items' residuals if those are logistic.
        logistic_scales: The scales of those residuals, (..., items), or None under the probit link.
        given: Conditions the model on some rows.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(
        self,
        normal: FactorNormal,
        categories: Categories,
        logistic_scales: Tensor | None,
        given: Callable[[Tensor], GivenRows],
    ) -> None:
        self.normal, self.categories = normal, categories
        self._logistic_scales = logistic_scales
        self._given = given
        super().__init__(normal.batch_shape, normal.event_shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ThresholdedRows":
        normal = self.normal.expand(batch_shape)
        return ThresholdedRows(normal, self.categories, self._logistic_scales, self._given)

    @property
    def support(self) -> constraints.Constraint:
        return _WithinCategories(self.categories, len(self.categories.items) == self.event_shape[0])

    def _with_items(self, rows: Tensor, item_values: Tensor) -> Tensor:
        """Copy `rows`, (..., p), with `item_values` in the ordered items' columns."""
        return rows.index_copy(-1, self.categories.items, item_values.to(rows.dtype))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        rows = self.normal.sample(sample_shape)
        limits = self.categories.limits()
        latent = rows[..., self.categories.items]
        if self._logistic_scales is not None:
            latent = latent + self._logistic_scales.detach() * logistic_noise(latent, None)
        is_inside = (latent[..., None] > limits[..., :-1]) & (latent[..., None] <= limits[..., 1:])
        return self._with_items(rows, (is_inside * self.categories.known_codes()).sum(-1))

    def _chances_below(self, limits: Tensor) -> Tensor:
        """The chance that each item's variable is below each finite limit, (..., items, K + 1)."""
        items = self.categories.items
        mean, variance = (x[..., items, None] for x in (self.normal.mean, self.normal.variance))
        if self._logistic_scales is None:
            return torch.special.ndtr((limits - mean) / variance.sqrt())
        steps = torch.linspace(-_REACH, _REACH, _STEPS, dtype=mean.dtype, device=mean.device)
        deviation = torch.where(variance > 0, variance, 1).sqrt() * (variance > 0)
        remaining = (limits - mean).unsqueeze(-1) - deviation.unsqueeze(-1) * steps
        below = Logit().cdf(remaining / self._logistic_scales[..., None, None])
        return (below * (-steps.square() / 2).softmax(0)).sum(-1)

    def category_chances(self) -> Tensor:
        """The chance of each item's categories, (..., items, K), with 0 for any that it lacks."""
        limits = self.categories.limits()
        below = self._chances_below(limits.nan_to_num(0.0, 0.0, 0.0))
        return torch.where(limits.isinf(), limits > 0, below).diff()

    def _moment(self, power: int) -> Tensor:
        """The expected value of each item's code raised to `power`, (..., items)."""
        return (self.category_chances() * self.categories.known_codes() ** power).sum(-1)

    @property
    def mean(self) -> Tensor:
        return self._with_items(self.normal.mean, self._moment(1))

    @property
    def variance(self) -> Tensor:
        return self._with_items(self.normal.variance, self._moment(2) - self._moment(1).square())

    @property
    def covariance_matrix(self) -> Tensor:
        _refuse("covariance_matrix")

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        _refuse("rsample")

    def log_prob(self, value: Tensor) -> Tensor:
        """The log-likelihood of each row's cells that are not NaN."""
        with full_precision(value.device):
            values = self._given(value.to(self.normal.location.dtype)).log_prob()
        values = values.to(torch.promote_types(self.normal.dtype, value.dtype))
        return values.expand(torch.broadcast_shapes(values.shape, self.batch_shape))

    def entropy(self) -> Tensor:
        _refuse("entropy")
