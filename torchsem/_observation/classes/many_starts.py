"""`ManyStarts`: a mixture's likelihood for B starts at once, in coordinates that suit a search.

θ has q elements. A *point* is θ without its bounds, less an origin, and whitened. Stated
constraints enter as a penalty, so that the starts are ranked by what they can reach within them.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsem._likelihood.loss import unit_scale
from torchsem._linalg.autodiff import autodiff_jacobian, columns_of_jacobian
from torchsem._linalg.matrices import outer
from torchsem._observation.classes.given_classes import log_shares
from torchsem._observation.classes.quadratic import QuadraticFeatures
from torchsem._observation.classes.search import minimise_each
from torchsem._runtime import parallel_map, worker_count
from torchsem._structure.bounds.open_coordinates import from_reals, to_reals
from torchsem._structure.constraints import stated_slack
from torchsem.errors import DataError

if TYPE_CHECKING:
    from torchsem._observation.classes.likelihood import Mixture

_LEAST_GAIN = 1e-4  # In the log-likelihood. A start ends when its next step promises less.
_ROWS_FOR_METRIC = 200  # They show the curvature well enough to whiten by.
_METRIC_RIDGE = 1e-8  # Relative to the metric's diagonal.
# The penalty's curvature across a constraint, where that of the loss is about 1. A start then ends
# with about a thousandth of the gain that leaving the constraint would bring.
_STIFFNESS = 1000.0
_NEGLIGIBLE = (
    -50.0
)  # A log probability. Lower ones change nothing, and their exponentials are slow.
_CHUNK_NUMBERS = 2**18  # Chunks of this size stay in the cache, and are worth a thread each.


class _MixedTotal(torch.autograd.Function):
    """Σᵢ wᵢ log Σₖ πₖfₖ, (B,), from log f and log π, (B, K, n), in fewer passes than autograd.

    Its gradient in both is the rows' weighted class probabilities, which the forward pass keeps.
    """

    @staticmethod
    def forward(ctx: Any, densities: Tensor, shares: Tensor, weights: Tensor) -> Tensor:
        joint = densities + shares
        greatest = joint.amax(1, keepdim=True)
        chances = joint.sub_(greatest).clamp_(min=_NEGLIGIBLE).exp_()
        sums = chances.sum(1, keepdim=True)
        ctx.save_for_backward(chances.mul_(weights / sums))
        return sums.log_().add_(greatest)[:, 0] @ weights

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        slopes = ctx.saved_tensors[0] * gradient[:, None, None]
        return slopes, slopes, None


class ManyStarts:
    """The `starts` are (B, q). `origin` is a θ at which every class is like the whole sample."""

    def __init__(self, mixture: "Mixture", origin: Tensor, starts: Tensor) -> None:
        self._mixture = mixture
        self._coordinates = mixture.structure.reparameterisation
        self._origin = to_reals(self._coordinates, origin)
        self._basis = self._whitening()
        is_quick = not mixture.categories and QuadraticFeatures.are_quick(mixture.values)
        self._features = QuadraticFeatures(mixture.values) if is_quick else None
        is_free = ~mixture.is_held
        offsets = (to_reals(self._coordinates, starts) - self._origin)[:, is_free]
        self._starts = torch.linalg.solve(self._basis[is_free], offsets.mT).mT

    def climbed(self) -> tuple[Tensor, Tensor]:
        """The θ, (B, q), at which each start ends, and its ℓ, which is −∞ if it has collapsed."""
        mixture = self._mixture
        ends, losses = minimise_each(
            self._losses,
            self._starts,
            lambda points: mixture.has_collapsed(self._theta(points)),
            _LEAST_GAIN / mixture.units.total,
        )
        return self._theta(ends), -losses * mixture.units.total

    def _whitening(self) -> Tensor:
        """A basis in which the information of rows with known classes is about the identity."""
        mixture = self._mixture
        some = slice(None, None, math.ceil(len(mixture.values) / _ROWS_FOR_METRIC))
        free = (~mixture.is_held).nonzero()[:, 0]
        with torch.enable_grad():
            reals = self._origin.detach().requires_grad_()
            log_joint = mixture.given(from_reals(self._coordinates, reals), some).log_joint
            cost = len(log_joint) * mixture.numbers_per_unit
            scores = columns_of_jacobian(log_joint, reals, free, cost)
        scores = scores.detach().flatten(1)
        metric = scores @ scores.mT / scores.shape[1]
        scale = unit_scale(metric)
        values, vectors = torch.linalg.eigh((metric * outer(scale)).nan_to_num())
        # A direction that so few rows do not show gets the curvature of an average one.
        basis = vectors * torch.where(values > _METRIC_RIDGE, values, 1).rsqrt() * scale[:, None]
        return basis.new_zeros(len(reals), len(free)).index_copy_(0, free, basis)

    def _theta(self, points: Tensor) -> Tensor:
        return from_reals(self._coordinates, self._origin + points @ self._basis.mT)

    @cached_property
    def _constraint_units(self) -> Tensor:
        """How much a step of length 1 typically changes each stated constraint."""
        structure = self._mixture.structure
        normals = autodiff_jacobian(
            lambda points: stated_slack(structure, self._theta(points)),
            self._starts,
            structure.layout.width,
        )
        lengths = normals.norm(dim=2).nanmedian(0).values
        return torch.where(lengths > 0, lengths, 1)

    def _constraint_penalty(self, theta: Tensor) -> Tensor | float:
        """What the constraints add to each start's loss per row, (B,)."""
        structure = self._mixture.structure
        if not (constraints := structure.table.constraints):
            return 0.0
        slack = stated_slack(structure, theta) / self._constraint_units
        is_equality = slack.new_tensor([constraint.op == "==" for constraint in constraints]).bool()
        distances = torch.where(is_equality, slack, slack.clamp(max=0))
        return _STIFFNESS / 2 * distances.square().sum(1)

    def _totals(self, theta: Tensor) -> Tensor:
        """ℓ for each start, (B,), but for a constant."""
        mixture, structure = self._mixture, self._mixture.structure
        if (features := self._features) is None:
            return mixture.given(theta.unsqueeze(1)).log_prob() @ mixture.weights
        m = structure.matrices(theta.unsqueeze(1))
        shares = log_shares(structure, m, mixture.covariates[features.order]).mT
        densities = features.log_densities(structure.moments(m).select(slice(None), 0))
        return _MixedTotal.apply(densities, shares, mixture.weights[features.order])

    def _losses(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The loss per row at each point and its gradient, for as many at once as fit in memory."""
        mixture = self._mixture
        per_row = mixture.structure.table.classes if self._features else mixture.numbers_per_unit
        count = math.ceil(len(points) * len(mixture.values) * per_row / _CHUNK_NUMBERS)
        chunks = points.tensor_split(min(count, len(points)))
        workers = min(worker_count(points.device), len(chunks))
        return _joined(parallel_map(self._of_chunk, chunks, workers))

    def _of_chunk(self, points: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            theta = self._theta(points)
            try:
                totals = self._totals(theta) - self._mixture.penalty(theta)
            except DataError:  # Some start has no density. Halving finds which.
                if len(points) == 1:
                    return points.detach()[:, 0] + torch.inf, 0 * points.detach()
                return _joined([self._of_chunk(half) for half in points.chunk(2)])
            losses = self._constraint_penalty(theta) - totals / self._mixture.units.total
            return losses.detach(), torch.autograd.grad(losses.sum(), points)[0]


def _joined(parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])
