"""Σ = FFᵀ + diag(ψ) straight from the raw Parameters, with the gradient written out.

F = Λ(I − B)⁻ᵀL with Ω = LLᵀ, as in `Reparameterisation`. For a small model, autograd through the
general route costs more than the distance does.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsem._linalg.distance.low_rank import LowRank
from torchsem._runtime import working_dtype
from torchsem._structure.structure import Structure


class _Constants(NamedTuple):
    """Each matrix is its raw Parameter times `free`, plus `fixed`."""

    free_loadings: Tensor
    fixed_loadings: Tensor
    free_paths: Tensor
    fixed_rest: Tensor  # I − B where B is fixed
    free_root: Tensor
    poles: Tensor  # 1 on the diagonal where a row of L lies on a sphere
    diameters: Tensor  # (r, 1), of those spheres
    off_sphere: Tensor  # (r, 1)
    centres: Tensor  # minus their radii, on the diagonal
    free_uniqueness: Tensor
    fixed_uniqueness: Tensor


class Intermediates(NamedTuple):
    cov: LowRank
    loadings: Tensor
    effects: Tensor | None  # (I − B)⁻¹
    factor_root: Tensor  # (I − B)⁻ᵀL
    directions: Tensor  # L's rows before they are put on their spheres
    radial_rate: Tensor  # minus the derivative of `stretch` in a direction's squared length
    stretch: Tensor
    kappa: Tensor


def has_factor_map(structure: Structure) -> bool:
    """For one group with factors, and no means, ties or residual covariances."""
    blocks = structure.reparameterisation
    simple = not (structure.has_means or structure.has_pairs or structure.table.groups)
    all_factored = len(blocks.factored) == len(blocks.blocks)
    return simple and all_factored and structure.r > 0 and not structure.layout.has_ties


class FactorMap:
    """The raw Parameters are those of the loadings, paths, disturbances and uniqueness."""

    def __init__(self, structure: Structure, masks: Mapping[str, Tensor]) -> None:
        layout, r = structure.layout, structure.r
        self.has_paths = structure.has_paths
        fixed = structure.matrices(structure.tensor(np.zeros(structure.size)))
        # A covariance is stored in either triangle, and L takes it below the block's diagonal.
        stored, cells = masks["disturbances"][0].cpu().numpy(), np.arange(r * r).reshape(r, r)
        for block in structure.reparameterisation.factored:
            order = layout.inner[block.variables]
            i, j = (order[side] for side in np.tril_indices(len(order), -1))
            i, j = i[stored[j, i]], j[stored[j, i]]
            cells[i, j], cells[j, i] = cells[j, i], cells[i, j]
        self._cells = structure.tensor(cells)
        self._stored_cells = self._cells[None]
        on_sphere = structure.tensor(1.0 - stored.diagonal())
        radii = fixed.disturbance_cov[0].diagonal().sqrt()
        parts = (
            masks["loadings"],
            fixed.loadings,
            masks["paths"],
            structure.tensor(np.eye(r)) - fixed.paths,
            masks["disturbances"].take(self._cells),
            on_sphere.diag(),
            2 * radii.unsqueeze(1),
            1 - on_sphere.unsqueeze(1),
            -radii.diag(),
            masks["uniqueness"],
            fixed.uniqueness,
        )
        dtypes = {torch.float32, working_dtype(structure.device)}
        self._constants = {dtype: _Constants(*(x.to(dtype) for x in parts)) for dtype in dtypes}

    def forward(self, raw: tuple[Tensor, ...], dtype: torch.dtype) -> Intermediates:
        c = self._constants[dtype]
        loadings = torch.addcmul(c.fixed_loadings, raw[0], c.free_loadings)[0]
        directions = torch.addcmul(c.poles, raw[2].take(self._cells), c.free_root)
        lengths = (directions * directions).sum(1, keepdim=True)
        on_sphere = c.diameters / lengths
        stretch = on_sphere + c.off_sphere
        root, effects = torch.addcmul(c.centres, directions, stretch), None
        if self.has_paths:
            rest = torch.addcmul(c.fixed_rest, raw[1], c.free_paths, value=-1)[0]
            effects = torch.linalg.inv_ex(rest)[0]
            root = effects.mT @ root
        kappa = raw[3] * c.free_uniqueness
        cov = LowRank(loadings @ root, torch.addcmul(c.fixed_uniqueness, kappa, kappa)[0])
        return Intermediates(
            cov, loadings, effects, root, directions, on_sphere / lengths, stretch, kappa
        )

    def half_gradients(
        self, at: Intermediates, half_in_common: Tensor, in_diagonal: Tensor
    ) -> tuple[Tensor, ...]:
        """In each raw Parameter, from half the gradient in F and the whole one in ψ."""
        c, in_common = self._constants[at.kappa.dtype], half_in_common.to(at.kappa.dtype)
        in_loadings = (in_common @ at.factor_root.mT) * c.free_loadings
        in_root, in_paths = at.loadings.mT @ in_common, c.free_paths
        if at.effects is not None:
            in_root = at.effects @ in_root
            in_paths = (at.factor_root @ in_root.mT) * c.free_paths
        radial = (in_root * at.directions).sum(1, keepdim=True).mul_(at.radial_rate)
        in_directions = in_root.mul_(at.stretch).addcmul_(at.directions, radial, value=-2)
        in_disturbances = in_directions.mul_(c.free_root).take(self._stored_cells)
        return in_loadings, in_paths, in_disturbances, in_diagonal * at.kappa

    def differentiable_once(self, raw: tuple[Tensor, ...], dtype: torch.dtype) -> LowRank:
        """F and ψ as one node of the graph."""
        return LowRank(*_Mapped.apply(self, dtype, *raw))


class _Mapped(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, factor_map: FactorMap, dtype: torch.dtype, *raw: Tensor) -> Any:
        with torch.inference_mode():
            ctx.factor_map, ctx.at = factor_map, factor_map.forward(raw, dtype)
        return tuple(x.clone() for x in ctx.at.cov)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, in_common: Tensor, in_diagonal: Tensor) -> tuple[Tensor | None, ...]:
        with torch.inference_mode():
            halves = ctx.factor_map.half_gradients(ctx.at, in_common / 2, in_diagonal)
        return None, None, *(half + half for half in halves)
