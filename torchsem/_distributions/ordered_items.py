"""Ordered items in the data's own codes: from categories to intervals, and back."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchsem._distributions.normal import FactorNormal
from torchsem._torch_state import is_opaque
from torchsem.errors import DataError, OptionError


def refuse(what: str) -> NoReturn:
    raise OptionError(
        f"{what} is not defined for ordered items, whose rows are not normal. They have scores, "
        "factor_distribution, and the sample, mean and variance of distribution and intervene."
    )


class Categories(NamedTuple):
    """Of the k ordered items. Each row is padded with ∞."""

    items: Tensor  # (k,): their places among the observed variables
    thresholds: Tensor  # (..., k, K − 1)
    codes: Tensor  # (k, K); without columns if they are not known

    def limits(self) -> Tensor:
        # Weight averaging turns the padding into NaN.
        pad, inner = torch.nn.functional.pad, self.thresholds.nan_to_num(torch.inf, torch.inf)
        return pad(pad(inner, (1, 0), value=-torch.inf), (0, 1), value=torch.inf)

    def known_codes(self) -> Tensor:
        """Numbers from 0 stand in for codes that are not known."""
        count, like = self.thresholds.shape[-1] + 1, self.thresholds
        numbers = torch.arange(count, dtype=like.dtype, device=like.device)
        return self.codes.nan_to_num(0.0, 0.0) if self.codes.shape[1] else numbers

    def intervals(self, x: Tensor, names: Sequence[str]) -> tuple[Tensor, Tensor]:
        """The limits of the normal variable behind each cell of the rows."""
        if not self.codes.shape[1]:
            raise OptionError("This state was saved without its items' categories. Fit it again.")
        values = x.index_select(-1, self.items)
        matches = (
            values.unsqueeze(-1).float() == self.codes.float()
        )  # They may have been stored so.
        is_known = matches.any(-1)
        if not is_opaque(x) and (strange := ~is_known & ~values.isnan()).any():
            place = strange.nonzero()[0]
            raise DataError(
                f"The ordered item {names[int(place[-1])]!r} has the value "
                f"{float(values[tuple(place)]):g}, which was not among its categories in the fit."
            )
        limits, found = self.limits(), []
        for side in (limits[..., :-1], limits[..., 1:]):
            own = torch.where(matches, side, 0).sum(-1).masked_fill(~is_known, torch.nan)
            found.append(x.index_copy(-1, self.items, own.to(x.dtype)))
        return found[0], found[1]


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
    """Normal rows in which each ordered item is cut into its categories."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, normal: FactorNormal, categories: Categories) -> None:
        self.normal, self.categories = normal, categories
        super().__init__(normal.batch_shape, normal.event_shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ThresholdedNormal":
        return ThresholdedNormal(self.normal.expand(batch_shape), self.categories)

    @property
    def support(self) -> constraints.Constraint:
        return _WithinCategories(self.categories, len(self.categories.items) == self.event_shape[0])

    def _with_items(self, whole: Tensor, of_items: Tensor) -> Tensor:
        return whole.index_copy(-1, self.categories.items, of_items.to(whole.dtype))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        rows, limits = self.normal.sample(sample_shape), self.categories.limits()
        latent = rows[..., self.categories.items, None]
        is_inside = (latent > limits[..., :-1]) & (latent <= limits[..., 1:])
        return self._with_items(rows, (is_inside * self.categories.known_codes()).sum(-1))

    def _moment(self, power: int) -> Tensor:
        items, limits = self.categories.items, self.categories.limits()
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
        refuse("covariance_matrix")

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        refuse("rsample")

    def log_prob(self, value: Tensor) -> Tensor:
        refuse("log_prob")

    def entropy(self) -> Tensor:
        refuse("entropy")
