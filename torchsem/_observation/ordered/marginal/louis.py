"""The scores and the information of ordered items, by the identity of Louis (1982).

At a node, an answer has the chance F(upper − cᵀv) − F(lower − cᵀv). `upper` and `lower` are among
the T thresholds, c is its item's P coefficients, and the regressors v are known there. With s the
gradient of a row's log-likelihood at a node, and E and Var over the row's posterior,

    score = E[s]        Hessian = E[∂s] + Var[s]

Derivatives are in φ: the thresholds, −∞ and ∞, and then the coefficients, by regressor. Autograd
would need a pass over the n rows and Q nodes for each element of φ, where this takes one pass in
all.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import outer
from torchsem._observation.ordered.marginal.links import Slopes


class AtNodes(NamedTuple):
    """Some rows at their nodes."""

    slopes: Slopes  # each (n, Q, k)
    posterior: Tensor  # (n, Q), which adds up to 1 in each row
    regressors: Tensor  # v, (n, Q, P)
    lower: Tensor  # (n, k): each answer's two limits, as places in φ
    upper: Tensor
    cut_count: int  # T + 2

    def gradients(self) -> Tensor:
        """s, (n, Q, φ)."""
        slopes = self.slopes
        n, nodes, k = slopes.in_lower.shape
        gradients = self.posterior.new_empty(
            n, nodes, self.cut_count + k * self.regressors.shape[2]
        )
        of_cuts = gradients[..., : self.cut_count].zero_()
        for places, values in ((self.lower, slopes.in_lower), (self.upper, slopes.in_upper)):
            of_cuts.scatter_add_(2, places.unsqueeze(1).expand_as(values), values)
        in_shift = -(slopes.in_lower + slopes.in_upper)
        for place, regressor in enumerate(self.regressors.unbind(2)):
            start = self.cut_count + place * k
            torch.mul(in_shift, regressor.unsqueeze(2), out=gradients[..., start : start + k])
        return gradients

    def scores(self) -> Tensor:
        """Each row's gradient in φ, (n, φ)."""
        return (self.posterior.unsqueeze(1) @ self.gradients()).squeeze(1)

    def derivatives(self, weights: Tensor, is_wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows' weighted gradient and Hessian in the wanted elements of φ.

        The third result is each node's s less its row's score, times the root of its weight.
        """
        gradients = self.gradients()
        gradients = gradients if is_wanted.all() else gradients[..., is_wanted]
        scores = self.posterior.unsqueeze(1) @ gradients
        shares = self.posterior * weights.unsqueeze(1)
        spread = gradients.sub_(scores).mul_(shares.sqrt().unsqueeze(2))
        flat = spread.flatten(0, 1)
        hessian = torch.addmm(self._mean_hessian(shares)[is_wanted][:, is_wanted], flat.mT, flat)
        return weights @ scores.squeeze(1), hessian, spread

    def _mean_hessian(self, shares: Tensor) -> Tensor:
        """E[∂s], summed over the rows. `shares`, (n, Q), are the nodes' weights in that sum."""
        n, k = self.lower.shape
        count = self.regressors.shape[2]
        size = self.cut_count + k * count
        # A limit's argument has the gradient (1, −v) in that limit and the item's coefficients.
        direction = torch.nn.functional.pad(-self.regressors, (1, 0), value=1.0)
        products = outer(direction).flatten(2) * shares.unsqueeze(2)
        of_items = torch.arange(self.cut_count, size, device=shares.device).view(count, k).mT
        lower, upper = (
            torch.cat([limit.unsqueeze(2), of_items.expand(n, -1, -1)], 2)
            for limit in (self.lower, self.upper)
        )
        half = shares.new_zeros(size * size)
        for first, second, curvature, share in (
            (lower, lower, self.slopes.lower_lower, 0.5),
            (lower, upper, self.slopes.lower_upper, 1.0),
            (upper, upper, self.slopes.upper_upper, 0.5),
        ):
            cells = first.unsqueeze(3) * size + second.unsqueeze(2)
            half.index_add_(0, cells.flatten(), (curvature.mT @ products).flatten(), alpha=share)
        return half.view(size, size) + half.view(size, size).mT


class InOwnTerms(NamedTuple):
    """Derivatives in ρ, each row's own terms. Its regressors are v = ρa, for a = (1, z).

    ρ is (P, 1 + d): the regressors' mean, and then their root. Results list its R elements flat.
    """

    at: AtNodes
    coefficients: Tensor  # c, (k, P)
    padded_nodes: Tensor  # a, (n, Q, 1 + d)

    def gradients(self) -> Tensor:
        """The gradient in ρ at each node, (n, Q, R)."""
        in_regressors = -(self.at.slopes.in_lower + self.at.slopes.in_upper) @ self.coefficients
        return outer(in_regressors, self.padded_nodes).flatten(2)

    def scores(self) -> Tensor:
        """Each row's gradient, (n, R)."""
        return (self.at.posterior.unsqueeze(1) @ self.gradients()).squeeze(1)

    def hessians(self, weights: Tensor, spread: Tensor, is_wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's weighted Hessian in ρ, (n, R, R), and in the wanted φ and ρ, (n, wanted, R).

        `spread` is from `AtNodes.derivatives`.
        """
        at, slopes, c, a = self.at, self.at.slopes, self.coefficients, self.padded_nodes
        shares = (at.posterior * weights.unsqueeze(1)).unsqueeze(2)
        own_spread = (self.gradients() - self.scores().unsqueeze(1)) * shares.sqrt()
        n, _, size = own_spread.shape
        # The second derivatives of log P in a limit and a shift of both, and in that shift alone.
        with_lower = slopes.lower_lower + slopes.lower_upper
        with_upper = slopes.upper_upper + slopes.lower_upper
        in_shift = with_lower + with_upper
        weighted = a * shares
        by_pair = (in_shift @ outer(c).flatten(1)).unflatten(2, (c.shape[1], -1))
        own = torch.einsum("nqij,nqst->nisjt", by_pair, outer(weighted, a)).reshape(n, size, size)
        with_cuts = a.new_zeros(n, at.cut_count, size)
        for places, curvature in ((at.lower, with_lower), (at.upper, with_upper)):
            values = outer(-c, curvature.mT @ weighted).flatten(2)
            with_cuts.scatter_add_(1, places.unsqueeze(2).expand_as(values), values)
        products = outer(at.regressors, weighted).flatten(2)
        moments = (in_shift.mT @ products).unflatten(2, (c.shape[1], -1))
        with_coefficients = torch.einsum("nkis,kj->nikjs", moments, c)
        # A coefficient multiplies its own regressor's terms, which gives a mixed derivative.
        direct = (slopes.in_lower + slopes.in_upper).mT @ weighted
        with_coefficients.diagonal(dim1=1, dim2=3).sub_(direct.unsqueeze(3))
        mixed = torch.cat([with_cuts, with_coefficients.reshape(n, -1, size)], 1)[:, is_wanted]
        return own + own_spread.mT @ own_spread, mixed + spread.mT @ own_spread
