"""The distribution of rows with ordered items, in the data's own codes."""

from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchsem._distributions.categories import Categories
from torchsem._distributions.normal import FactorNormal
from torchsem.errors import OptionError


def _refuse(what: str) -> NoReturn:
    raise OptionError(
        f"{what} is not defined for ordered items, whose rows are not normal. They have scores, "
        "factor_distribution, and the sample, mean and variance of distribution and intervene."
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


class ThresholdedNormal(Distribution):
    """Normal rows in which each ordered item is cut into its categories.

    It has samples, a mean and a variance, in the data's codes. It has no density.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, normal: FactorNormal, categories: Categories) -> None:
        self.normal, self.categories = normal, categories
        super().__init__(normal.batch_shape, normal.event_shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ThresholdedNormal":
        return ThresholdedNormal(self.normal.expand(batch_shape), self.categories)

    @property
    def support(self) -> constraints.Constraint:
        return _WithinCategories(self.categories, len(self.categories.items) == self.event_shape[0])

    def _with_items(self, rows: Tensor, item_values: Tensor) -> Tensor:
        """Copy `rows`, (..., p), with `item_values` in the ordered items' columns."""
        return rows.index_copy(-1, self.categories.items, item_values.to(rows.dtype))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        rows = self.normal.sample(sample_shape)
        limits = self.categories.limits()
        latent = rows[..., self.categories.items, None]
        is_inside = (latent > limits[..., :-1]) & (latent <= limits[..., 1:])
        return self._with_items(rows, (is_inside * self.categories.known_codes()).sum(-1))

    def _moment(self, power: int) -> Tensor:
        """The expected value of each item's code raised to `power`, (..., items)."""
        items = self.categories.items
        limits = self.categories.limits()
        mean, deviation = (x[..., items, None] for x in (self.normal.mean, self.normal.stddev))
        below = torch.special.ndtr((limits.nan_to_num(0.0, 0.0, 0.0) - mean) / deviation)
        chances = torch.where(limits.isinf(), limits > 0, below).diff()
        return (chances * self.categories.known_codes() ** power).sum(-1)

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
        _refuse("log_prob")

    def entropy(self) -> Tensor:
        _refuse("entropy")
