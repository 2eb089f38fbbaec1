"""The second derivatives of the implied moments in the free parameters θ.

The Hessian of a loss has two parts. One needs only the moments' Jacobian Δ and the loss's weight W,
as ΔᵀWΔ. The other, computed here, is the Hessian of tr(GΣ), where Σ is the implied covariance
matrix and G, the loss's gradient in Σ, is held constant. Means add a like term.

The derivative of Σ in entry k (a free cell of the model's matrices) is wₖ(uₖvₖᵀ + vₖuₖᵀ), for a
weight wₖ and two columns uₖ and vₖ of `Jacobian.basis`. With the matrix N of `_links`,

    ½ ∂² tr(GΣ) / ∂θₖ∂θₗ = wₖwₗ [(uₖᵀGuₗ) N[vₖ, vₗ] + (uₖᵀGvₗ) N[vₖ, uₗ] + (uₗᵀGvₖ) N[vₗ, uₖ]]

Shapes: B data sets, q free parameters, and E entries in each group.
"""

import torch
from torch import Tensor

from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._linalg.matrices import matvec, outer
from torchsem._linalg.structured.squares import Factorable
from torchsem._moments.moments import Moments
from torchsem._structure.derivatives.entry_products import paired
from torchsem._structure.derivatives.jacobian import Jacobian
from torchsem._structure.structure import Matrices, Structure


def half_model_curvature(
    structure: Structure, m: Matrices, gradient: Moments, jacobian: Jacobian
) -> Factorable:
    """Half the Hessian in θ of the implied moments' inner product with `gradient`, (B, q, q).

    `m` and `jacobian` are taken at the same θ. Standardised or conditional moments
    (`Structure.is_mapped`) have no closed form here, and go through autograd.
    """
    if structure.is_mapped:
        return jacobian.matrix_to_theta(_by_autograd(structure, m, gradient) / 2)
    basis = jacobian.basis
    cov_gradient = structure.with_multipliers(gradient.cov, basis)
    # gram = basisᵀ G basis. The basis begins with the identity, which needs no product.
    factor_rows = basis[..., structure.p :].mT
    columns = torch.cat([cov_gradient, cov_gradient @ factor_rows.mT], -1)
    gram = torch.cat([columns, factor_rows @ columns], -2)
    if gradient.mean is not None:
        mean_term = (
            outer(matvec(basis.mT, structure.in_means(gradient.mean)), structure.basis_means(m)) / 2
        )
        gram += mean_term + mean_term.mT
    links = _links(structure, m, gram)
    blocks = paired(jacobian.entries, [(gram, links), (links, gram)], jacobian.width)
    return jacobian.matrix_to_theta(blocks)


def _by_autograd(structure: Structure, m: Matrices, gradient: Moments) -> Tensor:
    """Each group's whole (not halved) Hessian in its entries, (B, groups, E, E)."""
    batch_size = len(m.flat)
    groups, entry_count = structure.entries.target.shape

    def inner_product(shift: Tensor) -> Tensor:
        return gradient.inner(
            structure.moments(structure.shifted(m, shift.view(batch_size, groups, entry_count)))
        )

    origin = m.flat.new_zeros(batch_size * groups, entry_count)
    cost = structure.layout.width + structure.p**2
    return autodiff_jacobian(torch.func.grad(inner_product), origin, cost).unflatten(
        0, (batch_size, groups)
    )


def _links(structure: Structure, m: Matrices, like: Tensor) -> Tensor:
    """The symmetric matrix N, shaped as `like`, with a row and a column for each basis column.

    The basis is [I, Λ(I − B)⁻ᵀ, ΛΦ, 0], for loadings Λ, paths B and factor covariances Φ. Its
    second part belongs to the disturbances, and its third to the factors. N holds Φ between two
    factors, the total effect (I − B)⁻¹ between a disturbance and a factor, and 0 elsewhere.
    """
    p, r = structure.p, structure.r
    links = torch.zeros_like(like)
    disturbances, factors = slice(p, p + r), slice(p + r, -1)
    links[..., factors, factors] = m.factor_cov
    links[..., disturbances, factors] = m.effects
    links[..., factors, disturbances] = m.effects.mT
    return links


def mean_second_order_change(
    structure: Structure, m: Matrices, jacobian: Jacobian, cov: Tensor
) -> Moments:
    """The mean change in the implied moments, to second order, if θ varies with covariance V.

    That is ½ ∑ₖₗ Vₖₗ ∂²(moments)/∂θₖ∂θₗ, with V = `cov`, (B, q, q). It enters the bias of a
    nonlinear least-squares estimate (Box 1971). It is the adjoint of `half_model_curvature`, and
    holds only for a model without ordered items.
    """
    entries = jacobian.entries
    basis = jacobian.basis
    padded = torch.nn.functional.pad(cov, (0, 1, 0, 1))  # An entry fixed in a group reads a 0.
    entry_cov = padded[:, entries.target.unsqueeze(-1), entries.target.unsqueeze(-2)] * outer(
        entries.weight
    )
    # The change in Σ is basis · core · basisᵀ.
    side = basis.shape[-1]
    core = basis.new_zeros(*basis.shape[:2], side, side)
    links = _links(structure, m, core)
    for columns, partners in ((entries.left, entries.right), (entries.right, entries.left)):
        linked = links.index_select(-2, partners)
        by_column = torch.zeros_like(linked).index_add_(
            -1, entries.left, entry_cov * linked[..., entries.right]
        )
        core.index_add_(
            -2,
            columns,
            by_column.index_add_(-1, entries.right, entry_cov * linked[..., entries.left]),
        )
    image = basis @ ((core + core.mT) / 2)
    mean = matvec(image, structure.basis_means(m)) if structure.has_means else None
    return Moments(image @ basis.mT, mean)
