"""A fast path for rows that have only items: one grid of nodes that all the rows share.

Each category's log chance is then needed once at each of the Q nodes, and a row's log-likelihood at
all of them is a matrix product. The grid is even, since the trapezoid rule is the most accurate for
an integrand that may peak anywhere. Its error is about exp(−2π²σ²/h²), for a step h and a posterior
standard deviation σ (Trefethen and Weideman 2014). C is the number of categories, and d of factors.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._observation.ordered.marginal.quadrature import Answers, Location

_STEP = 1.2  # In the least σ that the items could give. The error is then below 10⁻⁶.
_REACH = 5.5  # In σ beyond a mode. The posterior has less than 10⁻⁶ further out.
_MARGIN = 0.5  # For rows that were not among those located, and for the solver's next steps.


class Grid(NamedTuple):
    """The nodes, (Q, d), and their log weights under the standard normal prior, (Q,)."""

    nodes: Tensor
    log_weights: Tensor

    @staticmethod
    def covering(answers: Answers, location: Location, most_nodes: float) -> "Grid | None":
        """A grid for these rows' posteriors, or None if it would need more than `most_nodes`."""
        slopes, link = answers.slopes, answers.link
        steps = _STEP * (1 + link.most_information * slopes.square().sum(0)).rsqrt()
        steps = steps.minimum(link.longest_step / slopes.abs().amax(0))
        deviations = location.root.norm(dim=-1).amax(-1)
        radius = float((location.mode.norm(dim=-1) + _REACH * deviations).max()) + _MARGIN
        d = len(steps)
        volume = math.pi ** (d / 2) / math.gamma(d / 2 + 1) * radius**d
        if not volume / steps.prod() < most_nodes:
            return None
        counts = (radius / steps).long().tolist()
        axes = [torch.arange(-count, count + 1).to(steps) for count in counts]
        nodes = torch.cartesian_prod(*axes).view(-1, d) * steps
        nodes = nodes[nodes.norm(dim=1) <= radius]
        log_volume = steps.log().sum() - d / 2 * math.log(2 * math.pi)
        return Grid(nodes, log_volume - nodes.square().sum(1) / 2)

    def log_chances(self, categories: Answers) -> Tensor:
        """Each category's log chance at each node, (C, Q), as if one row had given them all."""
        return categories.link.log_chance(*categories.limits_at(self.nodes)).mT

    def posterior_counts(
        self, log_chances: Tensor, chosen: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Some rows' weighted log-likelihood, and its gradient in `log_chances`.

        `chosen`, (n, k), has each answer's category, or C if it is missing. The gradient is the
        expected number of rows with each category at each node.
        """
        count = len(log_chances)
        indicators = log_chances.new_zeros(len(chosen), count + 1).scatter_(1, chosen, 1.0)[:, :-1]
        terms = torch.addmm(self.log_weights, indicators, log_chances)
        largest = terms.amax(1, keepdim=True)
        totals = terms.sub_(largest).exp_().sum(1, keepdim=True)
        counts = (indicators * (weights[:, None] / totals)).mT @ terms
        return weights @ (largest + totals.log())[:, 0], counts
