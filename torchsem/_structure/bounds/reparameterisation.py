"""Unconstrained coordinates in which Ω and Ψ stay positive semidefinite.

There is one raw number for each element of θ. A variance that stands alone is κ². A block
is LLᵀ, with L the paper's Tᵀ: a row of L is free if its variance is, and otherwise lies on
a sphere, in stereographic coordinates. Blocks that no such L fits are left to `RadialMap`.
Every map reaches the boundary at a finite point and passes through it smoothly.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal
from torchsem._linalg.roots import triangular_root
from torchsem._runtime import constant
from torchsem._spec.table import FIXED
from torchsem._structure.bounds.blocks import (
    ABSENT,
    CovarianceBlock,
    components,
    elimination_order,
    find_blocks,
    padded,
)
from torchsem._structure.bounds.radial_map import RadialMap, find_centre
from torchsem._structure.layout import Array, Layout


class Reparameterisation:
    def __init__(self, layout: Layout, device: torch.device) -> None:
        self.layout, self.device, self.size = layout, device, len(layout.first_rows)
        self.blocks = find_blocks(layout)
        # Indexing these by a block's rows gives a zero constant at ABSENT.
        self._index, self._value = np.append(layout.index, FIXED), np.append(layout.value, 0.0)
        self.radial_maps: list[RadialMap] = []
        factored = self._classify()
        self._index_factors(factored)

    def _tensor(self, array: Array) -> Tensor:
        return constant(array, self.device)

    def _classify(self) -> list[CovarianceBlock]:
        """The blocks that a Cholesky factor fits; the others go to `radial_maps` if they can."""
        distinct: dict[bytes, CovarianceBlock] = {}
        repeated = np.zeros(len(self._index), bool)
        for block in self.blocks:  # Groups may hold a whole block equal.
            signature = self._index[block.rows].tobytes() + self._value[block.rows].tobytes()
            repeated[block.rows] |= distinct.setdefault(signature, block) is not block
        blocks = list(distinct.values())
        self._uses = np.bincount(
            self._index[(self._index >= 0) & ~repeated], minlength=self.size + 1
        )
        links = [
            (~k, *set(i[i >= 0].tolist()))
            for k, b in enumerate(blocks)
            for i in [self._index[b.rows]]
        ]
        factored = []
        for members in components(links):
            family = [blocks[~k] for k in members if k < 0]
            if any(self.layout.is_derived[block.rows.diagonal()].any() for block in family):
                continue
            orders = [
                elimination_order(block) if self._is_untied(block) else None for block in family
            ]
            if all(orders):
                factored += [b.reordered(o) for b, o in zip(family, orders, strict=True) if o]
            else:
                self._add_radial_map(family)
        return factored

    def _is_untied(self, block: CovarianceBlock) -> bool:
        off = block.rows[(block.rows != ABSENT) & ~np.eye(len(block.rows), dtype=bool)]
        return bool((self._index[off] >= 0).all() and (self._uses[self._index[off]] == 1).all())

    def _add_radial_map(self, family: Sequence[CovarianceBlock]) -> None:
        side = sum(len(block.rows) for block in family)
        rows, at = np.full((side, side), ABSENT), 0
        for block in family:
            stop = at + len(block.rows)
            rows[at:stop, at:stop], at = block.rows, stop
        index, fixed = self._index[rows], self._value[rows]
        off = ~np.eye(side, dtype=bool)
        variances = self.layout.index[self.layout.is_variance]
        if not (index >= 0).any():
            return
        if not fixed[off].any() and not np.isin(index[off & (index >= 0)], variances).any():
            self.radial_maps.append(RadialMap(index, fixed, None, self.device))
        elif (centre := find_centre(index, fixed)) is not None:
            self.radial_maps.append(RadialMap(index, fixed, centre, self.device))
        # Otherwise the fixed values leave no room inside the cone, and the block stays
        # unconstrained; a fit reports it if it ends up indefinite.

    def _index_factors(self, blocks: Sequence[CovarianceBlock]) -> None:
        q, layout = self.size, self.layout
        self.factored = list(blocks)
        rows = padded([block.rows for block in blocks], ABSENT, ABSENT)
        index, side = self._index[rows], rows.shape[-1]
        variance = np.diagonal(index, axis1=1, axis2=2)
        on_sphere = (variance < 0) | (self._uses[variance] > 1)
        # Those whose every cell is a parameter of its own.
        self.free_blocks = [
            block
            for block, spheres in zip(blocks, on_sphere, strict=True)
            if (block.rows != ABSENT).all() and not spheres[: len(block.rows)].any()
        ]
        lower = np.tri(side, dtype=bool) & ~(np.eye(side, dtype=bool) & on_sphere[..., None])
        in_factor = lower & (index >= 0)
        # constrain looks each element of θ up in [raw, raw², the products LLᵀ, the radial_maps].
        source = np.arange(q)
        roots = layout.index[layout.is_variance & (layout.index >= 0)]
        source[roots] = q + roots
        source[index[in_factor]] = 2 * q + np.flatnonzero(in_factor)
        offset = 2 * q + index.size
        for radial_map in self.radial_maps:
            source[radial_map.parameters] = offset + np.arange(len(radial_map.parameters))
            offset += len(radial_map.parameters)
        self.bounded = np.flatnonzero(source >= q)
        is_root = (source >= q) & (source < 2 * q)
        # A root's unit is the square root of a variance's; a direction on a sphere has none.
        unit_source, unit_power = np.arange(q), np.where(is_root, 0.5, 1.0)
        block, row, _ = np.nonzero(in_factor)
        unit_source[index[in_factor]] = variance[block, row].clip(min=0)
        unit_power[index[in_factor]] = np.where(on_sphere[block, row], 0.0, 0.5)
        self._unit_source, self._unit_power = unit_source, unit_power
        self._source, self.is_root = self._tensor(source), self._tensor(is_root)
        self._cells, self._in_factor = self._tensor(index.clip(min=0)), self._tensor(in_factor)
        self._on_sphere, self._any_sphere = self._tensor(on_sphere), bool(on_sphere.any())
        self._is_tied = self._tensor(variance >= 0)
        fixed = np.diagonal(self._value[rows], axis1=1, axis2=2)
        self._fixed_radius = self._tensor(np.sqrt(fixed.clip(min=0)))
        self._is_free = self._tensor(index >= 0)

        # A scale is a root or the diagonal of an L. A direction is on a sphere or in a radial map.
        is_scale, is_direction = is_root.copy(), source >= 2 * q + index.size
        is_scale[variance[~on_sphere]] = True
        is_direction[index[in_factor & on_sphere[..., None]]] = True
        self.is_scale, self.is_direction = self._tensor(is_scale), self._tensor(is_direction)
        self._factor_cells = self._tensor(np.flatnonzero(in_factor))
        self._factor_targets = self._tensor(index[in_factor])

    def factors(self, raw: Tensor) -> Tensor:
        """L for each block in `factored`, (..., K, k, k)."""
        cells = raw[..., self._cells]
        free = cells * self._in_factor
        if not self._any_sphere:
            return free
        radius = torch.where(self._is_tied, diagonal(cells), self._fixed_radius.to(raw.dtype))
        stretch = 2 * radius / (1 + free.square().sum(-1))
        last = torch.diag_embed((stretch - radius) * self._on_sphere)
        return torch.addcmul(last, free, torch.where(self._on_sphere, stretch, 1).unsqueeze(-1))

    def constrain(self, raw: Tensor) -> Tensor:
        """θ from raw coordinates."""
        parts = [raw, raw.square()]
        if self.factored:
            factors = self.factors(raw)
            parts.append((factors @ factors.mT).flatten(-3))
        parts += [radial_map.constrain(raw) for radial_map in self.radial_maps]
        return torch.cat(parts, -1).index_select(-1, self._source)

    def unconstrain(self, theta: Tensor) -> Tensor:
        """Raw coordinates of an admissible θ."""
        has_root = self.is_root & (theta > 0)
        raw = torch.where(self.is_root, torch.where(has_root, theta, 1).sqrt() * has_root, theta)
        if self.factored:
            fixed = torch.diag_embed(self._fixed_radius.square().to(theta.dtype))
            factors = triangular_root(torch.where(self._is_free, theta[..., self._cells], fixed))
            lengths = torch.linalg.vector_norm(factors, dim=-1) + diagonal(factors)
            factors = factors / torch.where(self._on_sphere & (lengths > 0), lengths, 1).unsqueeze(
                -1
            )
            raw = self._with_factor_cells(raw, factors)
        for radial_map in self.radial_maps:
            raw = raw.index_copy(-1, radial_map.targets, radial_map.unconstrain(theta))
        return raw

    def _with_factor_cells(self, vector: Tensor, factors: Tensor) -> Tensor:
        cells = factors.flatten(-3).index_select(-1, self._factor_cells)
        return vector.index_copy(-1, self._factor_targets, cells)

    def squared_sizes(self, raw: Tensor) -> Tensor:
        """For each direction, that of the vector it is part of. The bound is at 1."""
        sizes = torch.zeros_like(raw)
        if self._any_sphere:
            squares = (raw[..., self._cells] * self._in_factor).square()
            sizes = self._with_factor_cells(sizes, squares.sum(-1, True).expand_as(squares))
        for radial_map in self.radial_maps:
            size = radial_map.radius(raw.square(), raw).square()
            size = size.expand(*size.shape[:-1], len(radial_map.targets))
            sizes = sizes.index_copy(-1, radial_map.targets, size)
        return sizes

    def units(self, natural: Tensor) -> Tensor:
        """A typical size for each raw coordinate, from those of θ."""
        return natural[..., self._tensor(self._unit_source)] ** self._tensor(self._unit_power)

    def interior(self, theta: Tensor) -> Tensor:
        """A point inside the cone that differs from θ only in the blocks."""
        layout = self.layout
        covariances = np.concatenate(
            [self._index[b.rows].flatten() for b in self.blocks] or [np.array([FIXED])]
        )
        covariances = np.setdiff1d(covariances[covariances >= 0], layout.index[layout.is_variance])
        inside = theta.index_fill(-1, self._tensor(covariances), 0.0)
        for radial_map in self.radial_maps:
            inside[..., radial_map.targets] = radial_map.centre
        return inside
