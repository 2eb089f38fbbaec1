"""The model as a recipe for rows: x = ν + Λη + ε, where η = α + Bᵀη + ζ."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import eye_like, outer
from torchsem._linalg.structured.factor_cov import FactorCov, shared_matvec
from torchsem._structure.structure import Matrices, Structure


class Generative(NamedTuple):
    """One group's matrices, or each row's own. The r variables in η include dummy factors."""

    intercepts: Tensor  # ν, (..., p)
    factor_intercepts: Tensor  # α, (..., r)
    uniqueness: Tensor  # ψ, (..., p)
    residual_covs: Tensor  # (..., pairs)
    loadings: Tensor  # Λ, (..., p, r)
    paths: Tensor  # B, (..., r, r)
    disturbance_cov: Tensor  # Ω, (..., r, r)

    @staticmethod
    def of(structure: Structure, m: Matrices, group: int | Tensor) -> "Generative":
        """`group` is one for all, or a tensor that broadcasts against θ's leading dimensions."""
        means = (m.intercepts, m.factor_intercepts)
        if not structure.has_means:
            means = (torch.zeros_like(m.uniqueness), m.paths.new_zeros(m.paths.shape[:-1]))
        vectors = (_of_group(x, group, 1) for x in (*means, m.uniqueness, m.residual_covs))
        matrices = (_of_group(x, group, 2) for x in (m.loadings, m.paths, m.disturbance_cov))
        return Generative(*vectors, *matrices)


def _of_group(by_group: Tensor, group: int | Tensor, dims: int) -> Tensor:
    if isinstance(group, int):
        return by_group.select(-1 - dims, group)
    if by_group.ndim == 1 + dims:
        return by_group[group]
    lead = torch.broadcast_shapes(by_group.shape[: -1 - dims], group.shape)
    own = by_group.shape[-dims:]
    index = group[(..., *[None] * (1 + dims))].expand(*lead, 1, *own)
    return by_group.expand(*lead, -1, *own).gather(-1 - dims, index).squeeze(-1 - dims)


def intervened(structure: Structure, model: Generative, values: Mapping[str, Tensor]) -> Generative:
    """Each named variable loses its incoming paths and its residual, and takes its value."""
    layout, (nu, alpha, psi, pairs, loadings, paths, omega) = structure.layout, model
    for name, value in values.items():
        if name in layout.structural:
            own = torch.arange(structure.r, device=nu.device) == layout.structural.index(name)
            alpha = torch.where(own, value.unsqueeze(-1), alpha)
            paths, omega = paths * ~own, omega * outer(~own)
        else:
            own = torch.arange(structure.p, device=nu.device) == layout.names.index(name)
            nu, psi = torch.where(own, value.unsqueeze(-1), nu), psi * ~own
            loadings = loadings * ~own.unsqueeze(-1)
            pairs = pairs * ~(own[structure.pair_rows] | own[structure.pair_columns])
    return Generative(nu, alpha, psi, pairs, loadings, paths, omega)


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
        effects, r = self.factor_loadings, self.factor_loadings.shape[-1]
        shift = 0 if mean is None else shared_matvec(effects, mean[..., :r])
        return self.factor_mean + shift, effects @ cov[..., :r, :r] @ effects.mT


def joint(structure: Structure, model: Generative) -> Joint:
    effects, loadings = eye_like(model.paths), model.loadings
    if structure.has_paths:
        effects = structure.total_effects(model.paths).mT
        loadings = loadings @ effects
    cov = FactorCov(loadings, model.disturbance_cov, model.uniqueness)
    if structure.has_pairs:
        cov = _with_covarying_residuals(structure, cov, model.residual_covs)
    elif not structure.r:
        cov = FactorCov.of_diagonal(model.uniqueness)
    own = effects[..., : len(structure.table.factors), :]
    row_mean = model.intercepts + shared_matvec(loadings, model.factor_intercepts)
    return Joint(row_mean, cov, shared_matvec(own, model.factor_intercepts), own)


def _with_covarying_residuals(structure: Structure, cov: FactorCov, values: Tensor) -> FactorCov:
    """They become factors, each with one loading of 1."""
    paired, places = structure.paired_variables, structure.pair_places
    own = torch.arange(structure.p, device=paired.device).unsqueeze(-1) == paired
    count, unique = len(paired), cov.diagonal
    half = values.new_zeros(*values.shape[:-1], count * count).index_add(-1, places, values)
    half = half.unflatten(-1, (count, count))
    block = half + half.mT + torch.diag_embed(unique.index_select(-1, paired))
    return cov.with_factors(own.to(unique.dtype), block, unique * ~own.any(-1))


def direct_effects(structure: Structure, m: Matrices) -> Tensor:
    """(..., G, from, to), among the factors and then the observed variables."""
    count, dummies = len(structure.table.factors), structure.dummy_factors
    # An observed variable's dummy factor stands for it, so their link of 1 is no effect.
    on_observed = m.loadings.mT.index_fill(-1, dummies, 0)
    on_observed = on_observed.index_add(-1, dummies, m.paths[..., count:])
    outgoing = torch.cat([m.paths[..., :count], on_observed], -1)
    sources = torch.cat([torch.arange(count, device=dummies.device), count + dummies])
    side = outgoing.shape[-1]
    return outgoing.new_zeros(*outgoing.shape[:-2], side, side).index_add(-2, sources, outgoing)
