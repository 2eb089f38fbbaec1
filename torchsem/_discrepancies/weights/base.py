"""The weight matrix W as an operator, with the products of it that solvers and inference need.

W is half the Hessian of a discrepancy F in the moments, so that F ≈ δᵀWδ for a small difference δ
between the sample's moments and the model's. With p variables W has about p⁴ / 4 cells, so it is
never built. `Weight` derives everything from products with W, and works for any discrepancy.
`SpectralWeight`, in `spectral.py`, is the fast path.

Tensors lead with (B, G), for B independent problems and G groups. Flat moments are a vector of
length M: the lower triangle of the covariances, and then any means. The other symbols are

    Δ   the Jacobian of the implied moments in the model's E entries, the free cells of its matrices
    z   one row's influence on the sample moments
    Γ   the covariance of z, which is n times that of the moments of n rows

The sandwich covariance of the estimates has the bread (ΔᵀWΔ)⁻¹ and the meat ΔᵀWΓWΔ.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, matvec, outer, pick
from torchsem._linalg.roots import psd_root
from torchsem._moments.influence import RowChunk
from torchsem._moments.moments import Moments
from torchsem._structure.derivatives.jacobian import Jacobian

ALL = slice(None)
Loss = Callable[[Moments, Moments], Tensor]  # From sample and implied moments to F, (B, G).
_AUTODIFF_NUMBERS = 2**20  # The most moments that one vectorised pass takes, to limit its memory.


class Projector(NamedTuple):
    """A function that gives ΔᵀWz for each row of the data, with its cost in memory."""

    project: Callable[[RowChunk, int], Tensor]  # from n rows and their group's index to (B, n, E)
    width: int  # about how many numbers it holds for each row, so that callers can size the blocks


class Weight:
    """The operator W. A subclass must define `apply`, and may override the rest for speed."""

    is_thread_safe = False  # Whether several threads may project blocks of rows at once.
    _latest: tuple[Jacobian, Tensor] | None = None

    def apply(self, change: Tensor, groups: slice = ALL) -> Tensor:
        """Multiply K flat changes of the moments by W, from (B, G, K, M) to the same shape.

        With `groups`, the changes and the result are for that slice of the groups only.
        """
        raise NotImplementedError

    def _times_jacobian(self, jacobian: Jacobian) -> Tensor:
        """The product WΔ, (B, G, E, M). The latest is cached, since bread and meat both need it."""
        if self._latest is None or self._latest[0] is not jacobian:
            self._latest = jacobian, self.apply(jacobian.flat())
        return self._latest[1]

    def information(self, jacobian: Jacobian) -> Tensor:
        """Each group's information ΔᵀWΔ, (B, G, E, E)."""
        return jacobian.flat() @ self._times_jacobian(jacobian).mT

    def information_diagonal(self, jacobian: Jacobian, sample: Moments) -> Tensor:
        """The diagonal of ΔᵀWΔ to within a small factor, (B, G, E), for a preconditioner.

        This default gives all standardised covariances one weight, found by one product with W.
        """
        variances = diagonal(sample.cov)
        zero_means = None if sample.mean is None else torch.zeros_like(sample.mean)
        common_weight = (
            self.quadratic(Moments(torch.diag_embed(variances), zero_means)) / variances.shape[-1]
        )
        kernel = common_weight[..., None, None] / outer(variances)
        mean_weights = (
            None if zero_means is None else zero_means + kernel.mean((-2, -1)).sqrt()[..., None]
        )
        return rough_diagonal(jacobian, jacobian.basis, kernel, mean_weights)

    def added_information(self, jacobian: Jacobian, added: Jacobian) -> tuple[Tensor, Tensor]:
        """The information that score tests need for C further entries, whose Jacobian is Z.

        `added` is Z, and has the same basis as `jacobian`. Returns ZᵀWΔ, (B, G, C, E), and the
        diagonal of ZᵀWZ, (B, G, C).
        """
        dense = added.flat()
        weighted = self.apply(dense)
        return weighted @ jacobian.flat().mT, (weighted * dense).sum(-1)

    def projector(self, jacobian: Jacobian) -> Projector:
        """Make the function that gives each row's ΔᵀWz, up to a constant that all rows share."""
        weighted = self._times_jacobian(jacobian)
        has_means = jacobian.location is not None
        return Projector(
            lambda block, group: block.flat(has_means) @ weighted[:, group].mT,
            3 * weighted.shape[-1],
        )

    def projector_of_few(self, jacobian: Jacobian) -> Projector:
        """Make a `projector` that applies W to the rows and not to Δ, for fewer rows than E."""
        dense = jacobian.flat()
        has_means = jacobian.location is not None

        def project(block: RowChunk, group: int) -> Tensor:
            weighted = self.apply(block.flat(has_means).unsqueeze(1), slice(group, group + 1))
            return weighted[:, 0] @ dense[:, group].mT

        return Projector(project, 3 * dense.shape[-1])

    def squares(self, block: RowChunk, group: int, means: bool) -> Tensor:
        """Sum zᵀWz over a block of one group's rows, (B,). `means` says whether z has means.

        z is as `RowChunk.flat` gives it, and so may not be centred.
        """
        flat = block.flat(means).unsqueeze(1)
        return (flat * self.apply(flat, slice(group, group + 1))).sum((1, 2, 3))

    def times(self, change: Moments) -> Moments:
        """The product Wδ, shaped as a gradient in the covariance matrix and the means."""
        weighted = self.apply(change.flat().unsqueeze(-2)).squeeze(-2)
        return Moments.from_flat(weighted, change.cov.shape[-1], dual=True)

    def quadratic(self, change: Moments) -> Tensor:
        """The quadratic form δᵀWδ, (B, G)."""
        return self.least_squares(change)[0]

    def least_squares(self, difference: Moments) -> tuple[Tensor, Moments]:
        """The quadratic form δᵀWδ, (B, G), and its gradient 2Wδ."""
        flat = difference.flat()
        weighted = self.apply(flat.unsqueeze(-2)).squeeze(-2)
        gradient = Moments.from_flat(2 * weighted, difference.cov.shape[-1], dual=True)
        return (flat * weighted).sum(-1), gradient

    def normal_meat(self, jacobian: Jacobian, cov: Tensor) -> Tensor:
        """The meat ΔᵀWΓWΔ, (B, G, E, E), for normal data with covariance matrix Σ = `cov`.

        If WΔ has the covariance part Aₖ and the means' part aₖ for entry k, then cell (k, l) is
        2 tr(AₖΣAₗΣ) + aₖᵀΣaₗ.
        """
        weighted = Moments.from_flat(self.apply(jacobian.flat()), cov.shape[-1], dual=True)
        product = weighted.cov @ cov.unsqueeze(-3)
        meat = 2 * product.flatten(-2) @ product.mT.flatten(-2).mT
        return meat if weighted.mean is None else meat + weighted.mean @ cov @ weighted.mean.mT

    def normal_trace(self, cov: Tensor, means: bool) -> Tensor:
        """The trace of WΓ, (B, G), for normal data with covariance matrix `cov`.

        The trace is the sum of δᵀWδ over the columns δ of a square root of Γ. With aᵢ the columns
        of a root of `cov`, those are aᵢaⱼᵀ + aⱼaᵢᵀ for i < j, √2 aᵢaᵢᵀ, and each aᵢ in any means.
        """
        axes = psd_root(cov)[0].mT
        total = torch.zeros_like(cov[..., 0, 0])
        for i in range(cov.shape[-1]):
            half = axes[..., i : i + 1, :, None] * axes[..., i:, None, :]
            change = half + half.mT
            change[..., 0, :, :] *= 0.5**0.5
            flat = Moments(change, torch.zeros_like(axes[..., i:, :]) if means else None).flat()
            total += (flat * self.apply(flat)).sum((-2, -1))
        if means:
            flat = torch.nn.functional.pad(axes, (flat.shape[-1] - cov.shape[-1], 0))
            total += (flat * self.apply(flat)).sum((-2, -1))
        return total


def rough_diagonal(
    jacobian: Jacobian, basis: Tensor, kernel: Tensor | float, mean_weights: Tensor | None
) -> Tensor:
    """Approximate the diagonal of ΔᵀWΔ, (B, G, E), for a W that weighs each moment separately.

    Such a W has δᵀWδ = Σ kᵢⱼ δᵢⱼ² for the `kernel` k, plus the means' squares times `mean_weights`.
    Each entry moves the covariances by δ = uvᵀ + vuᵀ, for two columns u and v of `basis`. Unless u
    is v, the product of those two terms is left out. It is at most as large as the rest.
    """
    entries = jacobian.entries
    squares = basis.square()
    if isinstance(kernel, Tensor):
        products = (squares.mT @ kernel @ squares)[..., entries.left, entries.right]
    else:
        lengths = squares.sum(-2)
        products = kernel * pick(lengths, entries.left) * pick(lengths, entries.right)
    total = 2 * entries.weight * products
    if jacobian.location is not None and mean_weights is not None:
        total += matvec(jacobian.location.square(), mean_weights)
    return total


class DiagonalWeight(Weight):
    """A diagonal W, given by one weight for each flat moment, (B, G, M)."""

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights

    def apply(self, change: Tensor, groups: slice = ALL) -> Tensor:
        return change * self.weights[:, groups, None]

    def information_diagonal(self, jacobian: Jacobian, sample: Moments) -> Tensor:
        kernel, mean_weights = Moments.from_flat(self.weights, sample.cov.shape[-1], dual=True)
        return rough_diagonal(jacobian, jacobian.basis, kernel, mean_weights)


class AutodiffWeight(Weight):
    """The W of any `loss(sample, implied)`, applied as Hessian-vector products by `torch.func`.

    By default W is half the second derivative in the implied moments. With `mixed` it is minus half
    the mixed derivative in both arguments, which maps a change of the implied moments to a
    gradient in the sample moments.
    """

    def __init__(self, loss: Loss, sample: Moments, implied: Moments, mixed: bool = False) -> None:
        self.loss = loss
        self.mixed = mixed
        self.p = implied.cov.shape[-1]
        # A solver may run in inference mode, whose tensors autograd cannot use.
        with torch.inference_mode(False):
            self.sample = sample.flat()
            self.implied = implied.flat()

    def _total_loss(self, sample: Tensor, implied: Tensor) -> Tensor:
        """The loss at flat moments, summed over the problems and groups."""
        return self.loss(*(Moments.from_flat(x, self.p) for x in (sample, implied))).sum()

    @torch.inference_mode(False)
    @torch.no_grad()
    def apply(self, change: Tensor, groups: slice = ALL) -> Tensor:
        gradient = torch.func.grad(self._total_loss, 1)
        if self.mixed:
            vjp = torch.func.vjp(lambda sample: gradient(sample, self.implied), self.sample)[1]
        else:
            vjp = torch.func.vjp(lambda implied: gradient(self.sample, implied), self.implied)[1]
        change = change.clone().expand(*self.implied.shape[:2], -1, -1)
        chunk_size = max(1, _AUTODIFF_NUMBERS // self.implied.numel())
        product = torch.func.vmap(vjp, 2, chunk_size=chunk_size)(change)[0].movedim(0, 2)
        return product[:, groups] * (-0.5 if self.mixed else 0.5)
