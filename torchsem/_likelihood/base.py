"""`Likelihood`: each independent unit's log-likelihood, as a differentiable function of θ.

A unit is a row, or with two levels a cluster. With ℓᵢ(θ) for unit i and weights wᵢ,

    ℓ = Σ wᵢ ℓᵢ        the scores sᵢ = ∂ℓᵢ/∂θ        the information H = −∂²ℓ/∂θ∂θᵀ

The estimates' covariance is H⁻¹ if the model's distribution is right, and H⁻¹ (Σ wᵢ² sᵢsᵢᵀ) H⁻¹
whether or not it is (White 1982). Autograd gives all of these from `of_part`. θ has q elements.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torchsem._data.loaders import summed
from torchsem._data.rows import Rows
from torchsem._likelihood.units import Part, Units
from torchsem._linalg.autodiff import columns_of_jacobian, gradient_of, hessian_of
from torchsem._moments.sample import Sample
from torchsem._notes import Note
from torchsem._runtime import check_interrupt, parallel_map, worker_count
from torchsem._structure.start.values import start_values
from torchsem._structure.structure import Structure
from torchsem.errors import DataError

_ROUGH_UNITS = 300  # So many units, or a few for each parameter, show the curvature well enough.
_ROUGH_UNITS_PER_PARAMETER = 10


class Search(NamedTuple):
    """The arguments of `fit` for a likelihood with several maxima."""

    starts: int | None
    seed: int


class Likelihood(ABC):
    """The likelihood of one data set under one model.

    A subclass must define `of_part`. It may override the derivatives with faster ones.

    Attributes:
        rows: The data.
        is_held: (q,), True for the parameters that stay at their start values. These are the
            moments of fixed predictors, and any on which the likelihood does not depend.
        numbers_per_unit: About how many numbers one unit needs in the largest tensor of `of_part`.
        error: The typical error of one unit's log-likelihood, if an integral is approximated.
        shares_work: Whether every process of `torch.distributed` holds this likelihood and makes
            the same calls, so that each need compute only its share of the units.
    """

    needs_bounds = True  # Whether it is undefined for negative variances, even if Σ is definite.
    estimates_predictors = False  # Whether its solver finds the fixed predictors' moments too.
    plain_errors = "observed"  # The name that a result gives to standard errors from H⁻¹.
    # Any lower bounds that the solver put on the uniquenesses, in the form of `AnyFit.floors`.
    floors: tuple[Tensor, float] | None = None
    error = 0.0
    shares_work = False

    def __init__(self, structure: Structure, rows: Rows, units: Units) -> None:
        self.structure = structure
        self.rows = rows
        self.units = units
        self.numbers_per_unit = structure.p
        self.is_held = torch.zeros(structure.size, dtype=torch.bool, device=structure.device)
        self.is_held[structure.table.predictor_indices] = structure.table.fixed_x

    @abstractmethod
    def of_part(self, theta: Tensor, part: Part) -> Tensor:
        """The log-likelihood of each unit in a part, (units,), given any fixed predictors.

        Reverse-mode autograd must give it two derivatives. Where θ has no likelihood, it is NaN or
        raises `DataError`.
        """

    def at_valid_theta(self, theta: Tensor, part: Part) -> Tensor:
        """`of_part` for the scores and the information, which may skip any checks of θ."""
        return self.of_part(theta, part)

    # What a subclass may add to a fit.

    def start(self, sample: Sample) -> Tensor:
        """Start values of θ, from rough estimates of the moments."""
        return start_values(self.structure, sample)[0]

    def warm_start(self, sample: Sample, given: Tensor) -> Tensor | None:
        """Start values from the `given` leading elements of θ, or None if those are too few.

        The others are thresholds that the data called for, which may be out of order with them.
        """
        start = self.start(sample)
        warm = torch.where(self.is_held, start, torch.cat([given, start[len(given) :]]))
        return warm if len(given) == len(start) or self.total(warm).isfinite() else None

    def candidates(self, sample: Sample, search: Search) -> Iterator[Tensor]:
        """The start values to try in turn, until this likelihood `accepts` a maximum."""
        yield self.start(sample)

    def accepts(self, theta: Tensor) -> bool:
        """Whether a maximum is a solution, and not a degenerate point."""
        return True

    def arranged(self, sample: Sample, theta: Tensor) -> Tensor:
        """The conventional one of several equivalent maxima. It is θ itself if θ is that."""
        return theta

    def is_on_bound(self, theta: Tensor) -> bool:
        """Whether θ is on a bound that the model's own margins do not show."""
        return False

    def further_indices(self, theta: Tensor) -> dict[str, float]:
        """Any fit indices of this likelihood's own, beside AIC and BIC."""
        return {}

    def adapt(self, theta: Tensor) -> None:  # noqa: B027
        """Choose how to take any approximate integrals, so that they are accurate around θ."""

    def penalty(self, theta: Tensor) -> Tensor:
        """What a fit subtracts from ℓ to keep θ finite. It must be 0 at ordinary estimates."""
        return 0 * theta.square().sum()

    def completed(self, theta: Tensor) -> Tensor:
        """The estimates, with suitable values for held parameters that the data do not show."""
        return theta

    def weights_of_values(self) -> list[Tensor]:
        """How much each value counts in its variable's moments: (n, p) for each group of rows."""
        weights = Units.of(self.rows).sampling_weights.unsqueeze(1).expand(-1, self.structure.p)
        return list(weights.split(self.rows.counts))

    def undetermined(self, theta: Tensor) -> Tensor:
        """A mask, (q,), of the estimates that these data give no standard error."""
        return torch.zeros_like(self.is_held)

    def notes(self, theta: Tensor) -> Iterator[Note]:
        """What a reader of these estimates needs to know."""
        return iter(())

    def finer(self) -> "Likelihood | None":
        """A more accurate likelihood to measure this one's error by, if that may matter."""
        return None

    # Sums over the units.

    def sum_over(self, of_part: Callable[[Part], Tensor], parts: Sequence[Part]) -> Tensor:
        """Add up a tensor over the parts, on the caller's threads and any other processes."""
        is_shared = self.shares_work and len(parts) >= dist.get_world_size()
        if is_shared:
            parts = parts[dist.get_rank() :: dist.get_world_size()]
        workers = min(worker_count(self.structure.device), len(parts))

        def of_worker(worker: int) -> Tensor:
            def checked(part: Part) -> Tensor:
                check_interrupt()
                return of_part(part)

            return functools.reduce(torch.add, map(checked, parts[worker::workers]))

        totals = parallel_map(of_worker, range(workers), workers)
        return summed(functools.reduce(torch.add, totals), is_shared)

    def parts(self, every: int = 1) -> list[Part]:
        """The units in parts of bounded memory, taking only one unit in `every`."""
        return list(self.units.parts(self.numbers_per_unit, every))

    def _total_of_part(self, theta: Tensor, part: Part) -> Tensor:
        try:
            return self.of_part(theta, part) @ self.units.weights(part)
        except DataError:
            return theta.sum() * torch.nan

    def total(self, theta: Tensor) -> Tensor:
        """ℓ, the log-likelihood of the whole data set."""
        return self.sum_over(functools.partial(self._total_of_part, theta), self.parts())

    def total_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """ℓ and its gradient, (q,)."""

        def of_part(part: Part) -> Tensor:
            value, gradient = gradient_of(lambda x: self._total_of_part(x, part), theta)
            return torch.cat([value[None], gradient])

        both = self.sum_over(of_part, self.parts())
        return both[0], both[1:]

    # Scores and information.

    def scores(self, theta: Tensor, part: Part) -> Tensor:
        """The gradient of each of a part's log-likelihoods, (units, q), without its weight."""
        with torch.enable_grad():
            theta = theta.detach().requires_grad_()
            values = self.at_valid_theta(theta, part)
            every = torch.arange(len(theta), device=theta.device)
            return columns_of_jacobian(values, theta, every, len(values) * self.numbers_per_unit).mT

    def information(self, theta: Tensor, every: int = 1) -> Tensor:
        """H, the observed information, (q, q), estimated from one unit in `every`."""

        def of_part(part: Part) -> Tensor:
            weights = self.units.weights(part)
            cost = len(weights) * self.numbers_per_unit
            return hessian_of(lambda x: self.at_valid_theta(x, part) @ weights, theta, cost)

        parts = self.parts(every)
        hessian = self.sum_over(of_part, parts)
        return -(hessian + hessian.mT) / (2 * self.units.share_of(parts))

    def rough_information(self, theta: Tensor) -> Tensor | None:
        """A quick approximation to H that the solver can steer by, or None if there is none."""
        every = sum(self.units.sizes) // max(_ROUGH_UNITS, _ROUGH_UNITS_PER_PARAMETER * len(theta))
        return self.information(theta, every) if every > 1 else None

    def expected_information(self, theta: Tensor) -> Tensor:
        """The expectation of H, (q, q). By default the scores' outer products estimate it."""
        return self.score_products(theta, by_cluster=False)

    def score_products(self, theta: Tensor, by_cluster: bool = True) -> Tensor:
        """The sum of the weighted scores' outer products, (q, q): the meat of the sandwich.

        With C clusters, each one's scores are added up first, and the result is multiplied by
        C / (C − 1) to allow for their estimated mean.
        """
        units = self.units
        clusters = units.clusters if by_cluster else None
        cluster_count = 0 if clusters is None else int(clusters.max()) + 1

        def of_part(part: Part) -> Tensor:
            scores = self.scores(theta, part) * units.sampling_weights[part.units, None]
            copies = units.copies[part.units, None]
            if clusters is None:
                return scores.mT @ (scores * copies)
            sums = scores.new_zeros(cluster_count, len(theta))
            return sums.index_add_(0, clusters[part.units], scores * copies)

        total = self.sum_over(of_part, self.parts())
        return total if clusters is None else total.mT @ total * cluster_count / (cluster_count - 1)
