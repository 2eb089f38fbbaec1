"""The model's Σ = FFᵀ + diag(ψ) straight from the raw Parameters, with the gradient written out.

This is a shortcut for training steps. For a small model, autograd through the general route costs
more than the distance does.

With loadings Λ, (p, r), paths B among the r factors, and the disturbances' covariance Ω = LLᵀ,
F = Λ(I − B)⁻ᵀL. A free uniqueness in ψ is the square of its raw number κ. Each block of L is lower
triangular in the order that `Reparameterisation` gives its variables. If a disturbance's variance
is free, its row of L is raw numbers. If it is fixed at ρ², row i must lie on the sphere of radius
ρ, and is the stereographic projection

    2ρu / |u|² − ρeᵢ

where eᵢ is the i-th unit vector, and the "direction" u is eᵢ plus the row's raw numbers.

A name `in_x` means the gradient with respect to x. In `half_gradients` it means half of that,
except for `in_diagonal`, which is the whole gradient in ψ.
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
    """The masks, `free_*`, that multiply the raw Parameters, and the fixed values.

    Λ is `fixed_loadings` plus its masked Parameter, and I − B is `fixed_rest` minus the masked
    paths. ψ is `fixed_uniqueness` plus the square of the masked κ.
    """

    free_loadings: Tensor
    fixed_loadings: Tensor
    free_paths: Tensor
    fixed_rest: Tensor  # I − B, with the free paths at 0
    free_root: Tensor  # the mask of the free cells of L
    poles: Tensor  # 1 on the diagonal where a row of L lies on a sphere
    diameters: Tensor  # (r, 1): 2ρ for a row on a sphere, and otherwise 0
    off_sphere: Tensor  # (r, 1): 1 for a row that is not on a sphere, and otherwise 0
    offsets: Tensor  # the rows −ρeᵢ
    free_uniqueness: Tensor
    fixed_uniqueness: Tensor


class Intermediates(NamedTuple):
    """F and ψ, with the values on the way to them that `FactorMap.half_gradients` needs."""

    cov: LowRank  # F and ψ
    loadings: Tensor  # Λ
    effects: Tensor | None  # (I − B)⁻¹, or None without paths
    factor_root: Tensor  # (I − B)⁻ᵀL
    directions: Tensor  # L's rows before they are put on their spheres
    radial_rate: Tensor  # minus the derivative of `stretch` in a direction's squared length
    stretch: Tensor  # what each direction is multiplied by: 2ρ / |u|² on a sphere, otherwise 1
    kappa: Tensor  # κ, with 0 for a fixed uniqueness


def has_factor_map(structure: Structure) -> bool:
    """Whether a `FactorMap` can represent this model.

    The model must have factors, and no groups, means, equality constraints or residual covariances.
    Each block of covarying disturbances must be parameterised as LLᵀ.
    """
    coordinates = structure.reparameterisation
    is_simple = not (structure.has_means or structure.has_pairs or structure.table.groups)
    all_factored = len(coordinates.factored) == len(coordinates.blocks)
    return is_simple and all_factored and structure.r > 0 and not structure.layout.has_ties


class FactorMap:
    """Maps the raw Parameters to F and ψ, and carries gradients back.

    `raw` always holds the Parameters of the loadings, paths, disturbances and uniqueness, in that
    order. `masks` marks the free cells of each, by those names.
    """

    def __init__(self, structure: Structure, masks: Mapping[str, Tensor]) -> None:
        layout = structure.layout
        r = structure.r
        self.has_paths = structure.has_paths
        fixed = structure.matrices(structure.tensor(np.zeros(structure.size)))
        # A covariance is stored in either triangle, and L takes it below the block's diagonal.
        is_stored = masks["disturbances"][0].cpu().numpy()
        cells = np.arange(r * r).reshape(r, r)
        for block in structure.reparameterisation.factored:
            order = layout.inner[block.variables]
            i, j = (order[side] for side in np.tril_indices(len(order), -1))
            i, j = i[is_stored[j, i]], j[is_stored[j, i]]
            cells[i, j], cells[j, i] = cells[j, i], cells[i, j]
        self._cells = structure.tensor(cells)
        self._stored_cells = self._cells[None]
        on_sphere = structure.tensor(1.0 - is_stored.diagonal())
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
        """Compute F and ψ in `dtype`, with the intermediates that their gradients need."""
        constants = self._constants[dtype]
        loadings = torch.addcmul(constants.fixed_loadings, raw[0], constants.free_loadings)[0]
        directions = torch.addcmul(constants.poles, raw[2].take(self._cells), constants.free_root)
        squared_lengths = (directions * directions).sum(1, keepdim=True)
        sphere_stretch = constants.diameters / squared_lengths
        stretch = sphere_stretch + constants.off_sphere
        root = torch.addcmul(constants.offsets, directions, stretch)
        effects = None
        if self.has_paths:
            identity_less_paths = torch.addcmul(
                constants.fixed_rest, raw[1], constants.free_paths, value=-1
            )[0]
            effects = torch.linalg.inv_ex(identity_less_paths)[0]
            root = effects.mT @ root
        kappa = raw[3] * constants.free_uniqueness
        cov = LowRank(loadings @ root, torch.addcmul(constants.fixed_uniqueness, kappa, kappa)[0])
        return Intermediates(
            cov,
            loadings,
            effects,
            root,
            directions,
            sphere_stretch / squared_lengths,
            stretch,
            kappa,
        )

    def half_gradients(
        self, point: Intermediates, half_in_common: Tensor, in_diagonal: Tensor
    ) -> tuple[Tensor, ...]:
        """Return half the gradient in each raw Parameter, at the point that `forward` returned.

        The arguments are half the gradient in F, and the whole gradient in ψ.
        """
        constants = self._constants[point.kappa.dtype]
        in_common = half_in_common.to(point.kappa.dtype)
        in_loadings = (in_common @ point.factor_root.mT) * constants.free_loadings
        in_root = point.loadings.mT @ in_common
        in_paths = constants.free_paths
        if point.effects is not None:
            in_root = point.effects @ in_root
            in_paths = (point.factor_root @ in_root.mT) * constants.free_paths
        radial = (in_root * point.directions).sum(1, keepdim=True).mul_(point.radial_rate)
        in_directions = in_root.mul_(point.stretch).addcmul_(point.directions, radial, value=-2)
        in_disturbances = in_directions.mul_(constants.free_root).take(self._stored_cells)
        return in_loadings, in_paths, in_disturbances, in_diagonal * point.kappa

    def differentiable_once(self, raw: tuple[Tensor, ...], dtype: torch.dtype) -> LowRank:
        """F and ψ as one node of the autograd graph, which has first derivatives only."""
        return LowRank(*_Mapped.apply(self, dtype, *raw))


class _Mapped(torch.autograd.Function):
    """Joins a `FactorMap`'s `forward` and `half_gradients` into an autograd Function."""

    @staticmethod
    def forward(ctx: Any, factor_map: FactorMap, dtype: torch.dtype, *raw: Tensor) -> Any:
        with torch.inference_mode():
            ctx.factor_map = factor_map
            ctx.intermediates = factor_map.forward(raw, dtype)
        return tuple(x.clone() for x in ctx.intermediates.cov)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, in_common: Tensor, in_diagonal: Tensor) -> tuple[Tensor | None, ...]:
        with torch.inference_mode():
            halves = ctx.factor_map.half_gradients(ctx.intermediates, in_common / 2, in_diagonal)
        return None, None, *(half + half for half in halves)
