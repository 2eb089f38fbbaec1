"""The joint distribution of the observed variables x and the factors η, and interventions on it.

    x = ν + Λη + ε        η = α + Bᵀη + ζ

ν and α are intercepts, Λ is the loadings, and B the paths, indexed [from, to]. The residuals ε are
independent of the disturbances ζ. An observed variable that takes part in a regression has a dummy
factor that stands for it, after the model's own factors. The argument `m` holds the model's
matrices at the parameters θ, for G groups until `of_group` picks one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import outer
from torchsem._linalg.structured.factor_cov import FactorCov, shared_matvec
from torchsem._structure.structure import Matrices, Structure


def of_group(structure: Structure, m: Matrices, group: int | Tensor) -> Matrices:
    """One group's matrices, or each row's own. A model without means gets intercepts of 0.

    `group` is one for all, or a tensor that broadcasts against θ's leading dimensions.
    """
    if isinstance(group, int) or m.flat.ndim == 2:
        flat = m.flat[..., group, :]
    else:
        batch_shape = torch.broadcast_shapes(m.flat.shape[:-2], group.shape)
        width = m.flat.shape[-1]
        index = group[..., None, None].expand(*batch_shape, 1, width)
        flat = m.flat.expand(*batch_shape, -1, width).gather(-2, index).squeeze(-2)
    m = structure.unpack(flat)
    if structure.has_means:
        return m
    nu, alpha = torch.zeros_like(m.uniqueness), flat.new_zeros(m.paths.shape[:-1])
    return m._replace(intercepts=nu, factor_intercepts=alpha)


def intervened(structure: Structure, m: Matrices, name: str, value: Tensor) -> Matrices:
    """The matrices under the intervention do(`name` = `value`) (Pearl, 2009).

    The variable loses its incoming paths and its residual, and its intercept becomes the value.
    """
    layout = structure.layout
    if name in layout.structural:
        is_target = torch.arange(structure.r, device=value.device) == layout.structural.index(name)
        return structure.replaced(
            m,
            factor_intercepts=torch.where(is_target, value.unsqueeze(-1), m.factor_intercepts),
            paths=m.paths * ~is_target,
            disturbance_cov=m.disturbance_cov * outer(~is_target),
        )
    is_target = torch.arange(structure.p, device=value.device) == layout.names.index(name)
    return structure.replaced(
        m,
        intercepts=torch.where(is_target, value.unsqueeze(-1), m.intercepts),
        loadings=m.loadings * ~is_target.unsqueeze(-1),
        uniqueness=m.uniqueness * ~is_target,
        residual_covs=m.residual_covs
        * ~(is_target[structure.pair_rows] | is_target[structure.pair_columns]),
    )


class Joint(NamedTuple):
    """The rows and the factors, as functions of independent ζ and ε.

    The factors of `row_cov` are ζ, and then any residuals that covary.
    """

    row_mean: Tensor
    row_cov: FactorCov
    factor_mean: Tensor
    factor_loadings: Tensor  # of the model's own factors on ζ

    def factor_moments(self, mean: Tensor | None, cov: Tensor) -> tuple[Tensor, Tensor]:
        """The factors' mean and covariance, from those of the factors of `row_cov`."""
        effects = self.factor_loadings
        r = effects.shape[-1]
        shift = 0 if mean is None else shared_matvec(effects, mean[..., :r])
        return self.factor_mean + shift, effects @ cov[..., :r, :r] @ effects.mT


def joint(structure: Structure, m: Matrices) -> Joint:
    """Build the joint distribution from one group's matrices, as `of_group` gives them."""
    cov = FactorCov(m.total_loadings, m.disturbance_cov, m.uniqueness)
    if structure.has_pairs:
        cov = _with_covarying_residuals(structure, cov, m.residual_covs)
    elif not structure.r:
        cov = FactorCov.of_diagonal(m.uniqueness)
    count = len(structure.table.factors)
    return Joint(m.means, cov, m.factor_means[..., :count], m.effects.mT[..., :count, :])


def _with_covarying_residuals(structure: Structure, cov: FactorCov, values: Tensor) -> FactorCov:
    """Add residual covariances, one of `values` for each pair, to a factor covariance.

    Each residual that covaries becomes a further factor, with a loading of 1 on its variable. Its
    variance moves from the diagonal to that factor.
    """
    paired = structure.paired_variables
    places = structure.pair_places
    loads_on = torch.arange(structure.p, device=paired.device).unsqueeze(-1) == paired
    count = len(paired)
    uniqueness = cov.diagonal
    half = values.new_zeros(*values.shape[:-1], count * count).index_add(-1, places, values)
    half = half.unflatten(-1, (count, count))
    block = half + half.mT + torch.diag_embed(uniqueness.index_select(-1, paired))
    return cov.with_factors(loads_on.to(uniqueness.dtype), block, uniqueness * ~loads_on.any(-1))


def direct_effects(structure: Structure, m: Matrices) -> Tensor:
    """All loadings and paths as one square matrix, (..., G, from, to).

    Both axes list the factors and then the observed variables.
    """
    factor_count = len(structure.table.factors)
    dummies = structure.dummy_factors
    # An observed variable's dummy factor stands for it, so their link of 1 is no effect.
    on_observed = m.loadings.mT.index_fill(-1, dummies, 0)
    on_observed = on_observed.index_add(-1, dummies, m.paths[..., factor_count:])
    outgoing = torch.cat([m.paths[..., :factor_count], on_observed], -1)
    sources = torch.cat([torch.arange(factor_count, device=dummies.device), factor_count + dummies])
    side = outgoing.shape[-1]
    return outgoing.new_zeros(*outgoing.shape[:-2], side, side).index_add(-2, sources, outgoing)
