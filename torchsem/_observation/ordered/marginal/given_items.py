"""The density, the factors and the missing values of given rows that have ordered items.

The package's docstring has the integral, and `equations` the symbols. Rows are (..., p), in the
data's units and codes. There are k items with at most K categories, and Q nodes.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchsem._distributions.categories import Categories
from torchsem._distributions.given_rows import GivenRows
from torchsem._distributions.joint import Joint
from torchsem._distributions.normal import FactorNormal
from torchsem._linalg.matrices import outer
from torchsem._linalg.structured.factor_cov import shared_matvec
from torchsem._observation.ordered.marginal.equations import ItemEquations
from torchsem._observation.ordered.marginal.links import FAR
from torchsem._observation.ordered.marginal.quadrature import Answers, keys_of, locate, rules
from torchsem._runtime import BLOCK_NUMBERS
from torchsem._structure.structure import Matrices
from torchsem._torch_state import is_opaque
from torchsem._wording import option
from torchsem.errors import DataError

NUMBERS_PER_ANSWER = 60  # About how many `GivenItems` holds, which sizes the chunks of rows.
# The most nodes for 0, 1, 2, ... dimensions. A fit chooses its rule by the data, but here a row's
# answer must not depend on the other rows. docs/items.md gives the errors that these leave.
_MOST_NODES = (1, 61, 450, 800, 2500)
_MOST_STOCHASTIC_NODES = 2000


def _scaled_limits(limits: Tensor, shifts: Tensor, scales: Tensor) -> Tensor:
    """(limits − shifts) / scales, with ±`FAR` for ±∞."""
    scaled = (limits.nan_to_num(torch.nan, 0.0, 0.0) - shifts) / scales
    return torch.where(limits.isinf(), limits.detach().sign() * FAR, scaled)


class GivenItems(GivenRows):
    """Rows with ordered items. `m` is the matrices of their group, or of each row's."""

    def __init__(
        self,
        implied: Joint,
        normal: FactorNormal,
        rows: Tensor,
        m: Matrices,
        equations: ItemEquations,
        categories: Categories,
    ) -> None:
        super().__init__(implied, normal, rows)
        self._categories = categories
        self._link = equations.link
        self._names = equations.names
        intercepts, self._scales, weights = equations.scaled(m)
        unknown = equations.unknown_parents(rows)
        self._parents = equations.given(m, implied, normal, rows, unknown)
        self._shifts = intercepts + self._scales * shared_matvec(weights, self._parents.mean)
        self._slopes = weights @ self._parents.root
        d = len(unknown)
        most = _MOST_NODES[d] if d < len(_MOST_NODES) else _MOST_STOCHASTIC_NODES
        self._rule = [rule for rule in rules(d) if rule.node_count <= most][-1]
        if not is_opaque(self._slopes) and m.flat[..., :1].isfinite().all():
            self._check_parameters()

    def _check_parameters(self) -> None:
        if (self._categories.limits().diff().nan_to_num() < 0).any():
            raise DataError("An item's thresholds are not in increasing order.")
        if not (self._scales > 0).all() or self._parents.root.isnan().any():
            raise DataError(
                "The items have no likelihood, since a residual variance is not above 0 or the "
                f"factors' covariances are indefinite. Fit with {option('estimator', 'mml')}."
            )

    @cached_property
    def _answers(self) -> Answers:
        limits = self._categories.intervals_of_items(self.rows, self._names)
        lower, upper = (_scaled_limits(x, self._shifts, self._scales) for x in limits)
        keys = keys_of(self.rows[..., self._categories.items])
        return Answers(lower, upper, self._slopes, self._link, keys)

    def _integrated(
        self, function: Callable[[Tensor], Tensor] | None, cost: int
    ) -> tuple[Tensor, Tensor]:
        """Each row's log marginal likelihood, (...), and a function's posterior mean, (..., ·).

        The function takes nodes, (..., Q, d), and holds `cost` numbers for each. Without a gradient
        the nodes go a few at a time, which bounds the memory.
        """
        answers = self._answers
        location = locate(answers)
        count = self._rule.node_count
        at_once = count
        if not is_opaque(answers.lower):
            at_once = max(1, BLOCK_NUMBERS // max(1, location.mode.shape[:-1].numel() * cost))
        total = mean = answers.lower.new_zeros(())
        for start in range(0, count, at_once):
            nodes, log_weights = location.nodes(self._rule, slice(start, start + at_once))
            terms = answers.log_likelihood_at(nodes) + log_weights
            before = total
            total = terms.logsumexp(-1, keepdim=True)
            total = torch.logaddexp(before, total) if start else total
            if function is not None:
                added = ((terms - total).exp().unsqueeze(-2) @ function(nodes)).squeeze(-2)
                mean = mean * (before - total).exp() + added if start else added
        return total.squeeze(-1), mean

    def log_prob(self) -> Tensor:
        of_items = self._integrated(None, len(self._categories.items))[0]
        return of_items + self._parents.log_density

    def _moments_of_z(self) -> tuple[Tensor, Tensor]:
        d = self._slopes.shape[-1]

        def powers(nodes: Tensor) -> Tensor:
            return torch.cat([nodes, outer(nodes).flatten(-2)], -1)

        moments = self._integrated(powers, len(self._categories.items) + d * d)[1]
        mean = moments[..., :d]
        return mean, moments[..., d:].unflatten(-1, (d, d)) - outer(mean)

    def _disturbance_mean(self, mean_of_z: Tensor) -> Tensor:
        parents = self._parents
        return parents.disturbance_mean + shared_matvec(parents.disturbance_root, mean_of_z)

    def factor_moments(self) -> tuple[Tensor, Tensor]:
        mean, cov = self._moments_of_z()
        root = self._parents.disturbance_root
        cov = self._parents.disturbance_rest + root @ cov @ root.mT
        mean, cov = self.implied.factor_moments(self._disturbance_mean(mean), cov)
        return mean, (cov + cov.mT) / 2

    def filled(self) -> Tensor:
        """A missing answer becomes the mean of its item's codes, weighted by their chances."""
        categories = self._categories
        limits = _scaled_limits(
            categories.limits(), self._shifts[..., None], self._scales[..., None]
        )

        def nodes_and_codes(nodes: Tensor) -> Tensor:
            below = self._link.cdf(limits.unsqueeze(-3) - (nodes @ self._slopes.mT).unsqueeze(-1))
            return torch.cat([nodes, (below.diff() * categories.known_codes()).sum(-1)], -1)

        d = self._slopes.shape[-1]
        means = self._integrated(nodes_and_codes, limits.shape[-2:].numel())[1]
        explained = shared_matvec(self.normal.cov.loadings, self._disturbance_mean(means[..., :d]))
        expected = self.normal.location + explained
        expected = expected.index_copy(-1, categories.items, means[..., d:])
        return torch.where(self.rows.isnan(), expected, self.rows)
