"""The second derivative of the implied moments, taken against a fixed gradient G.

It is the part of a Hessian that ΔᵀWΔ leaves out. With each entry's two columns u and v of
`Jacobian.basis`, and N holding Φ and the total effects between those columns' variables,

    ½ ∂² tr(GΣ) / ∂θₖ∂θₗ = (uₖᵀGuₗ) N[vₖ, vₗ] + (uₖᵀGvₗ) N[vₖ, uₗ] + (uₗᵀGvₖ) N[vₗ, uₖ]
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
    """Half the Hessian in θ of the moments' inner product with `gradient`, (B, q, q)."""
    if structure.is_mapped:
        return jacobian.matrix_to_theta(_by_autograd(structure, m, gradient) / 2)
    basis, p = jacobian.basis, structure.p
    in_cov, rest = structure.with_multipliers(gradient.cov, basis), basis[..., p:].mT
    columns = torch.cat([in_cov, in_cov @ rest.mT], -1)  # The basis begins with the identity.
    gram = torch.cat([columns, rest @ columns], -2)
    if gradient.mean is not None:
        half = (
            outer(matvec(basis.mT, structure.in_means(gradient.mean)), structure.basis_means(m)) / 2
        )
        gram += half + half.mT
    links = _links(structure, m, gram)
    blocks = paired(jacobian.entries, [(gram, links), (links, gram)], jacobian.width)
    return jacobian.matrix_to_theta(blocks)


def _by_autograd(structure: Structure, m: Matrices, gradient: Moments) -> Tensor:
    """Each group's whole Hessian in its entries, (B, G, E, E)."""
    members, (groups, count) = len(m.flat), structure.entries.target.shape

    def inner(shift: Tensor) -> Tensor:
        return gradient.inner(
            structure.moments(structure.shifted(m, shift.view(members, groups, count)))
        )

    origin = m.flat.new_zeros(members * groups, count)
    cost = structure.layout.width + structure.p**2
    return autodiff_jacobian(torch.func.grad(inner), origin, cost).unflatten(0, (members, groups))


def _links(structure: Structure, m: Matrices, like: Tensor) -> Tensor:
    """N."""
    p, r = structure.p, structure.r
    links = torch.zeros_like(like)
    shocks, variables = slice(p, p + r), slice(p + r, -1)
    links[..., variables, variables] = m.factor_cov
    links[..., shocks, variables], links[..., variables, shocks] = m.effects, m.effects.mT
    return links


def mean_second_order_change(
    structure: Structure, m: Matrices, jacobian: Jacobian, cov: Tensor
) -> Moments:
    """½ Σₖₗ Vₖₗ ∂²/∂θₖ∂θₗ of the moments: how they move on average if θ has covariance V.

    It is the adjoint of `half_model_curvature`, for a model without ordered items.
    """
    e, basis = jacobian.entries, jacobian.basis
    padded = torch.nn.functional.pad(cov, (0, 1, 0, 1))
    by_entry = padded[:, e.target.unsqueeze(-1), e.target.unsqueeze(-2)] * outer(e.weight)
    core = basis.new_zeros(*basis.shape[:2], side := basis.shape[-1], side)
    links = _links(structure, m, core)
    for own, other in ((e.left, e.right), (e.right, e.left)):
        linked = links.index_select(-2, other)
        by_column = torch.zeros_like(linked).index_add_(-1, e.left, by_entry * linked[..., e.right])
        core.index_add_(-2, own, by_column.index_add_(-1, e.right, by_entry * linked[..., e.left]))
    image = basis @ ((core + core.mT) / 2)
    mean = matvec(image, structure.basis_means(m)) if structure.has_means else None
    return Moments(image @ basis.mT, mean)
