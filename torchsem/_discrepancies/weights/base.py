"""W, half the Hessian of a discrepancy in the moments, so that F ≈ δᵀWδ for a small difference δ.

`Weight` needs only products with W, and works for any discrepancy. `SpectralWeight` is the
fast path, which builds nothing of size p⁴. Everything has leading dimensions (B, G).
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
Loss = Callable[[Moments, Moments], Tensor]


class Projector(NamedTuple):
    """Maps a block of one group's rows to ΔᵀWz, (B, n, E), using `width` numbers a row."""

    project: Callable[[RowChunk, int], Tensor]
    width: int


class Weight:
    is_thread_safe = False  # Whether several threads may project blocks of rows at once.
    _latest: tuple[Jacobian, Tensor] | None = None

    def apply(self, change: Tensor, groups: slice = ALL) -> Tensor:
        """W times K flat changes of the moments, (B, G, K, ·)."""
        raise NotImplementedError

    def _times_jacobian(self, jacobian: Jacobian) -> Tensor:
        """WΔ. The latest is kept, since the bread and the meat both need it."""
        if self._latest is None or self._latest[0] is not jacobian:
            self._latest = jacobian, self.apply(jacobian.flat())
        return self._latest[1]

    def information(self, jacobian: Jacobian) -> Tensor:
        """ΔᵀWΔ, (B, G, E, E)."""
        return jacobian.flat() @ self._times_jacobian(jacobian).mT

    def information_diagonal(self, jacobian: Jacobian, sample: Moments) -> Tensor:
        """The diagonal of ΔᵀWΔ within a small factor, (B, G, E).

        Here all standardised moments are taken to weigh the same.
        """
        variances = diagonal(sample.cov)
        no_shift = None if sample.mean is None else torch.zeros_like(sample.mean)
        each = self.quadratic(Moments(torch.diag_embed(variances), no_shift)) / variances.shape[-1]
        kernel = each[..., None, None] / outer(variances)
        mean_weights = (
            None if no_shift is None else no_shift + kernel.mean((-2, -1)).sqrt()[..., None]
        )
        return rough_diagonal(jacobian, jacobian.basis, kernel, mean_weights)

    def added_information(self, jacobian: Jacobian, added: Jacobian) -> tuple[Tensor, Tensor]:
        """For C more derivatives Z on its basis: ZᵀWΔ, (B, G, C, E), and the diagonal of ZᵀWZ."""
        dense = added.flat()
        weighted = self.apply(dense)
        return weighted @ jacobian.flat().mT, (weighted * dense).sum(-1)

    def projector(self, jacobian: Jacobian) -> Projector:
        dual, means = self._times_jacobian(jacobian), jacobian.location is not None
        return Projector(lambda block, g: block.flat(means) @ dual[:, g].mT, 3 * dual.shape[-1])

    def projector_of_few(self, jacobian: Jacobian) -> Projector:
        """The same for fewer rows than entries, which W is then applied to."""
        dense, means = jacobian.flat(), jacobian.location is not None

        def project(block: RowChunk, g: int) -> Tensor:
            return (
                self.apply(block.flat(means).unsqueeze(1), slice(g, g + 1))[:, 0] @ dense[:, g].mT
            )

        return Projector(project, 3 * dense.shape[-1])

    def squares(self, block: RowChunk, group: int, means: bool) -> Tensor:
        """The sum over the rows of zᵀWz, (B,)."""
        flat = block.flat(means).unsqueeze(1)
        return (flat * self.apply(flat, slice(group, group + 1))).sum((1, 2, 3))

    def times(self, change: Moments) -> Moments:
        """Wδ, as a gradient in the moments."""
        weighted = self.apply(change.flat().unsqueeze(-2)).squeeze(-2)
        return Moments.from_flat(weighted, change.cov.shape[-1], dual=True)

    def quadratic(self, change: Moments) -> Tensor:
        """δᵀWδ, (B, G)."""
        return self.least_squares(change)[0]

    def least_squares(self, difference: Moments) -> tuple[Tensor, Moments]:
        """δᵀWδ, and its gradient in δ."""
        flat = difference.flat()
        weighted = self.apply(flat.unsqueeze(-2)).squeeze(-2)
        gradient = Moments.from_flat(2 * weighted, difference.cov.shape[-1], dual=True)
        return (flat * weighted).sum(-1), gradient

    def normal_meat(self, jacobian: Jacobian, cov: Tensor) -> Tensor:
        """ΔᵀWΓWΔ for normal data with this covariance, (B, G, E, E)."""
        dual = Moments.from_flat(self.apply(jacobian.flat()), cov.shape[-1], dual=True)
        product = dual.cov @ cov.unsqueeze(-3)
        meat = 2 * product.flatten(-2) @ product.mT.flatten(-2).mT
        return meat if dual.mean is None else meat + dual.mean @ cov @ dual.mean.mT

    def normal_trace(self, cov: Tensor, means: bool) -> Tensor:
        """tr WΓ for normal data, (B, G): the sum of δᵀWδ over the columns δ of a root of Γ."""
        axes, total = psd_root(cov)[0].mT, torch.zeros_like(cov[..., 0, 0])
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
    """Σ kᵢⱼ δᵢⱼ² and the means' part, for each entry's δ = uvᵀ + vuᵀ in this basis.

    Unless u is v, the product of the two terms is left out. It is at most as large as the rest.
    """
    e, squares = jacobian.entries, basis.square()
    if isinstance(kernel, Tensor):
        products = (squares.mT @ kernel @ squares)[..., e.left, e.right]
    else:
        products = kernel * pick(lengths := squares.sum(-2), e.left) * pick(lengths, e.right)
    total = 2 * e.weight * products
    if jacobian.location is not None and mean_weights is not None:
        total += matvec(jacobian.location.square(), mean_weights)
    return total


class DiagonalWeight(Weight):
    def __init__(self, weights: Tensor) -> None:
        self.weights = weights

    def apply(self, change: Tensor, groups: slice = ALL) -> Tensor:
        return change * self.weights[:, groups, None]

    def information_diagonal(self, jacobian: Jacobian, sample: Moments) -> Tensor:
        kernel, means = Moments.from_flat(self.weights, sample.cov.shape[-1], dual=True)
        return rough_diagonal(jacobian, jacobian.basis, kernel, means)


class AutodiffWeight(Weight):
    """Half a second derivative of `loss(sample, implied)`, by `torch.func`.

    It is the one in the implied moments; or, if `mixed`, minus the one in both arguments,
    which maps a change of the implied moments to a gradient in the sample moments.
    """

    def __init__(self, loss: Loss, sample: Moments, implied: Moments, mixed: bool = False) -> None:
        self.loss, self.mixed, self.side = loss, mixed, implied.cov.shape[-1]
        with torch.inference_mode(False):
            self.sample, self.implied = sample.flat(), implied.flat()

    def _total(self, sample: Tensor, implied: Tensor) -> Tensor:
        return self.loss(*(Moments.from_flat(x, self.side) for x in (sample, implied))).sum()

    @torch.inference_mode(False)
    @torch.no_grad()
    def apply(self, change: Tensor, groups: slice = ALL) -> Tensor:
        gradient = torch.func.grad(self._total, 1)
        if self.mixed:
            pull = torch.func.vjp(lambda sample: gradient(sample, self.implied), self.sample)[1]
        else:
            pull = torch.func.vjp(lambda implied: gradient(self.sample, implied), self.implied)[1]
        change = change.clone().expand(*self.implied.shape[:2], -1, -1)
        chunk = max(1, 2**20 // self.implied.numel())
        product = torch.func.vmap(pull, 2, chunk_size=chunk)(change)[0].movedim(0, 2)
        return product[:, groups] * (-0.5 if self.mixed else 0.5)
