"""The second derivative of the implied moments, taken against a fixed gradient G.

It is the part of a Hessian that ΔᵀWΔ leaves out. With each entry's two columns u and v of
`Jacobian.basis`, and N holding Φ and the total effects between those columns' variables,

    ½ ∂² tr(GΣ) / ∂θₖ∂θₗ = (uₖᵀGuₗ) N[vₖ, vₗ] + (uₖᵀGvₗ) N[vₖ, uₗ] + (uₗᵀGvₖ) N[vₗ, uₖ]
"""

import torch
from torch import Tensor

from torchsem._linalg.matrices import eye_like, matvec, outer
from torchsem._moments.moments import Moments
from torchsem._structure.jacobian import Jacobian
from torchsem._structure.structure import Matrices, Structure


def half_model_curvature(
    structure: Structure, m: Matrices, gradient: Moments, jacobian: Jacobian
) -> Tensor:
    """Half the Hessian in θ of the moments' inner product with `gradient`, (B, q, q)."""
    p, r, basis = structure.p, structure.r, jacobian.basis
    gram = basis.mT @ structure.with_multipliers(gradient.cov, basis) @ basis
    if gradient.mean is not None:
        half = (
            outer(matvec(basis.mT, structure.in_means(gradient.mean)), structure.basis_means(m)) / 2
        )
        gram += half + half.mT
    links, effects = torch.zeros_like(gram), eye_like(m.paths) if m.effects is None else m.effects
    shocks, variables = slice(p, p + r), slice(p + r, -1)
    links[..., variables, variables] = m.factor_cov
    links[..., shocks, variables], links[..., variables, shocks] = effects, effects.mT
    return jacobian.matrix_to_theta(jacobian.entries.paired([(gram, links), (links, gram)]))
