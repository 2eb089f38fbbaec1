"""`ItemDerivatives`: the scores and the information of a data set with ordered items, in θ.

θ acts on a row through three things: the items' parameters φ, the row's own terms ρ, and the
density of its continuous values. `louis` differentiates in the first two, and autograd then carries
that to the q elements of θ. So autograd never passes over the nodes. Without continuous values
there is only φ.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._likelihood.units import Part
from torchsem._linalg.autodiff import columns_of_jacobian, hessian_of, jacobian_of, rows_of_jacobian
from torchsem._observation.ordered.marginal.item_data import ItemData
from torchsem._observation.ordered.marginal.louis import AtNodes, InOwnTerms
from torchsem._observation.ordered.marginal.quadrature import Rule, locate
from torchsem._structure.structure import Structure


class _Traced(NamedTuple):
    """Each row's ρ and log density, (n, R + 1), as autograd traced them from `theta`."""

    theta: Tensor
    outputs: Tensor
    slopes: Tensor  # (n, R + 1, the parameters that are not the items' own)


class ItemDerivatives:
    """The derivatives in one group at one θ."""

    def __init__(self, structure: Structure, data: ItemData, theta: Tensor, group: int) -> None:
        self._structure = structure
        self._data = data
        self.theta = theta
        self._cost = structure.table.group_count * structure.layout.width
        self._item_parameters = partial(self._item_parameters_of, group)
        self._jacobian = jacobian_of(self._item_parameters, theta, self._cost)
        self._is_wanted = self._jacobian.any(1)

    def _item_parameters_of(self, group: int, theta: Tensor) -> Tensor:
        """φ, as `louis` orders it."""
        terms = self._data.terms(theta, group)
        return torch.cat([terms.cuts, terms.coefficients.mT.flatten()])

    @cached_property
    def _others(self) -> Tensor:
        """The indices of the parameters that act on more than φ."""
        layout = self._structure.layout
        acts_elsewhere = ~np.isin(layout.first, layout.ordered) & (layout.index >= 0)
        return self._structure.tensor(np.unique(layout.index[acts_elsewhere]))

    def _at_nodes(self, part: Part, rule: Rule) -> tuple[AtNodes, InOwnTerms | None]:
        data = self._data
        terms = data.terms(self.theta, part.group, part.units)
        answers = data.answers(terms, part)
        nodes, log_weights = locate(answers).nodes(rule)
        slopes = answers.link.slopes(*answers.limits_at(nodes))
        posterior = (slopes.log_chance.sum(2) + log_weights).softmax(1)
        chosen = data.chosen(part)
        lower, upper = data.lower[part.group][chosen], data.upper[part.group][chosen]
        at_nodes = AtNodes(slopes, posterior, nodes, lower, upper, len(terms.cuts))
        if terms.parents is None:
            return at_nodes, None
        regressors = terms.parents.mean.unsqueeze(-2) + nodes @ terms.parents.root.mT
        at_nodes = at_nodes._replace(regressors=regressors)
        padded = torch.nn.functional.pad(nodes, (1, 0), value=1.0)
        return at_nodes, InOwnTerms(at_nodes, terms.coefficients, padded)

    @torch.enable_grad()
    def _traced(self, part: Part) -> _Traced:
        theta = self.theta.detach().requires_grad_()
        _, _, parents, log_density = self._data.terms(theta, part.group, part.units)
        assert parents is not None and isinstance(log_density, Tensor)
        root = parents.root.expand(len(log_density), -1, -1)
        own_terms = torch.cat([parents.mean.unsqueeze(2), root], 2).flatten(1)
        outputs = torch.cat([own_terms, log_density.unsqueeze(1)], 1)
        slopes = columns_of_jacobian(outputs, theta, self._others, outputs.numel())
        return _Traced(theta, outputs, slopes.detach().permute(1, 2, 0))

    def scores(self, part: Part, rule: Rule) -> Tensor:
        """Each row's gradient, (n, q)."""
        at_nodes, own = self._at_nodes(part, rule)
        scores = at_nodes.scores() @ self._jacobian
        if own is not None:
            in_outputs = torch.nn.functional.pad(own.scores(), (0, 1), value=1.0)
            scores[:, self._others] += (in_outputs.unsqueeze(1) @ self._traced(part).slopes)[:, 0]
        return scores

    def sums(self, rule: Rule, part: Part) -> Tensor:
        """A part's share of all that `hessian` needs, as one vector."""
        weights = self._data.units.weights(part)
        at_nodes, own = self._at_nodes(part, rule)
        gradient, hessian, spread = at_nodes.derivatives(weights, self._is_wanted)
        if own is None:
            return torch.cat([gradient, hessian.flatten()])
        traced = self._traced(part)
        slopes = traced.slopes[:, :-1]
        in_own_terms, mixed = own.hessians(weights, spread, self._is_wanted)
        with_others = torch.einsum("nwr,nro->wo", mixed, slopes)
        among_others = torch.einsum("nro,nrs->os", slopes, in_own_terms @ slopes)
        in_outputs = torch.nn.functional.pad(own.scores(), (0, 1), value=1.0) * weights.unsqueeze(1)
        with torch.enable_grad():  # The curvature of ρ and of the density themselves.
            (in_theta,) = torch.autograd.grad(
                traced.outputs, traced.theta, in_outputs, create_graph=True
            )
            rows = rows_of_jacobian(in_theta[self._others], traced.theta, in_outputs.numel())
        among_others += rows.detach()[:, self._others]
        return torch.cat(
            [gradient, hessian.flatten(), with_others.flatten(), among_others.flatten()]
        )

    def hessian(self, sums: Tensor) -> Tensor:
        """The Hessian, (q, q), from the parts' `sums` added up."""
        jacobian = self._jacobian[self._is_wanted]
        count = len(jacobian)
        gradient, in_items, rest = sums.tensor_split([count, count + count**2])
        hessian = jacobian.mT @ in_items.view(count, count) @ jacobian
        hessian += hessian_of(
            lambda x: self._item_parameters(x)[self._is_wanted] @ gradient, self.theta, self._cost
        )
        if len(rest):
            others = self._others
            with_others, among_others = rest.view(-1, len(others)).split([count, len(others)])
            mixed = jacobian.mT @ with_others
            hessian[:, others] += mixed
            hessian[others] += mixed.mT
            hessian[others[:, None], others] += among_others
        return hessian
