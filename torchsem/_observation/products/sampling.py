"""New rows in which each latent interaction really is the product of its two parts."""

import torch
from torch import Tensor

from torchsem._distributions.joint import joint, of_group
from torchsem._distributions.sampling import normal_draws
from torchsem._spec.interactions import Interaction
from torchsem._structure.origins import distances_from_origin
from torchsem._structure.structure import Matrices, Structure


def rows_with_products(
    structure: Structure, m: Matrices, n: int, generator: torch.Generator | None
) -> Tensor:
    """All the model's variables, (G, n, p). Only those that are columns of the data are valid.

    The disturbances and residuals are normal, so each product begins as a normal stand-in. It is
    then replaced by the product of its parts, and the change passes along the model's paths.
    """
    table = structure.table
    groups = torch.arange(table.group_count, device=structure.device)
    implied = joint(structure, of_group(structure, m, groups))
    loadings, core, uniqueness = implied.row_cov
    # The disturbances come first, and then any residuals that covary.
    sources = normal_draws(core, n, generator)
    rows = sources @ loadings.mT + normal_draws(torch.diag_embed(uniqueness), n, generator)
    factors = sources[..., : structure.r] @ m.effects  # less their means
    # A product may act on the parts of another. Each pass settles at least one more of them.
    for interaction in table.interactions * len(table.interactions):
        place = structure.layout.structural.index(interaction.name)
        change = _centred_product(structure, m, factors, interaction) - factors[..., place]
        factors = factors + change.unsqueeze(-1) * m.effects[:, None, place]
        rows = rows + change.unsqueeze(-1) * m.total_loadings[:, None, :, place]
    return rows + implied.row_mean.unsqueeze(-2)


def _centred_product(
    structure: Structure, m: Matrices, factors: Tensor, interaction: Interaction
) -> Tensor:
    """(f + s)(g + t) less its mean, (G, n), for the centred parts f and g.

    s and t are how far each group's means lie from the origin that the groups share.
    """
    first, second = map(structure.layout.structural.index, interaction.parts)
    shifts = factors.new_zeros(2, len(factors), 1)
    for origin in structure.table.origins:
        if origin.interaction == interaction:
            shifts[:, origin.group, 0] = torch.stack(distances_from_origin(structure, m, origin))
    product = (factors[..., first] + shifts[0]) * (factors[..., second] + shifts[1])
    return product - shifts[0] * shifts[1] - m.factor_cov[:, first, second, None]
