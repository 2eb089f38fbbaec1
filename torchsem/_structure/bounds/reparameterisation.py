"""Unconstrained ("raw") coordinates in which the model's covariances stay positive semidefinite.

The covariance matrices are Ω, of the disturbances, and Ψ, of the residuals. There is one raw number
for each of the q free parameters θ, and any raw vector gives a θ within the bounds:

- A variance in no covariance block is the square of its raw number, its root κ.
- A block of variables that covary is LLᵀ, with L lower triangular. (`docs/method.md` writes this as
  TᵀT, so L = Tᵀ.) If a variable's variance is a parameter of its own, its row of L is raw numbers.
- If that variance is fixed or constrained equal to another, the row must have a given length ρ, so
  it lies on a sphere. With raw numbers v left of the diagonal, the row is the stereographic
  projection ρ (2v, 1 − |v|²) / (1 + |v|²).
- A block whose pattern no such L has is left to a `RadialMap`.
- Every other parameter, such as a loading, is its raw number.

Every map reaches the boundary at a finite point and passes through it smoothly, so a solver can
converge to a solution on the boundary. Two kinds of block get no map, and can become indefinite:
one with an ordered item's derived variance, and one whose fixed values leave no room inside.

A *derived* variance is a residual variance that is not a parameter, but whatever gives an item its
set total variance. A radial map's *centre* is the positive definite matrix that it gives at raw
numbers of 0. K blocks are written as LLᵀ, and the largest has k variables. An array named `rows`
holds, for each cell of a block, its row in the parameter table.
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
    """The map from raw coordinates to θ (`constrain`) and back (`unconstrain`), both (..., q).

    Attributes:
        blocks: Every covariance block of every group.
        factored: The K distinct blocks that are written as LLᵀ, with their variables in L's order.
        free_blocks: Those of `factored` in which no cell is fixed or constrained equal to another.
        radial_maps: The maps of the blocks that have no L.
        bounded: The positions in θ of the parameters that are not simply their raw numbers.
        is_root: (q,), True where the parameter is the square of its raw number.
        is_scale: (q,), True for a root, and for a raw number on the diagonal of an L.
        is_direction: (q,), True for a coordinate on a sphere or in a radial map.
    """

    def __init__(self, layout: Layout, device: torch.device) -> None:
        self.layout = layout
        self.device = device
        self.size = len(layout.first_rows)
        self.blocks = find_blocks(layout)
        # Each table row's position in θ and fixed value. The extra last element makes the row
        # ABSENT, which is -1, read as a cell fixed at 0.
        self._index = np.append(layout.index, FIXED)
        self._value = np.append(layout.value, 0.0)
        self.radial_maps: list[RadialMap] = []
        factored = self._classify()
        self._build_index_maps(factored)
        self.threshold_steps = self._threshold_steps() if layout.table.link else []

    def _threshold_steps(self) -> list[tuple[Tensor, Tensor]]:
        """For t2, t3, ... in turn, the indices of the free thresholds before them and their own."""
        rows = (row for row in self.layout.table.listed_rows if row.op == "|" and row.index >= 0)
        indices = {(row.lhs, row.group, int(row.rhs[1:])): row.index for row in rows}
        by_number: dict[int, dict[int, int]] = {}
        for (item, group, number), index in sorted(indices.items(), key=lambda entry: entry[0][2]):
            if (previous := indices.get((item, group, number - 1))) is not None:
                by_number.setdefault(number, {})[index] = previous
        return [
            (self._tensor(np.array([*steps.values()])), self._tensor(np.array([*steps])))
            for steps in by_number.values()
        ]

    def _tensor(self, array: Array) -> Tensor:
        return constant(array, self.device)

    def _classify(self) -> list[CovarianceBlock]:
        """Return the blocks that can be written as LLᵀ, and add radial maps for the others."""
        distinct: dict[bytes, CovarianceBlock] = {}
        repeated = np.zeros(len(self._index), bool)
        # A block that is constrained equal in several groups counts only once.
        for block in self.blocks:
            signature = self._index[block.rows].tobytes() + self._value[block.rows].tobytes()
            repeated[block.rows] |= distinct.setdefault(signature, block) is not block
        blocks = list(distinct.values())
        # How many table rows share each element of θ. More than 1 means an equality constraint.
        self._use_counts = np.bincount(
            self._index[(self._index >= 0) & ~repeated], minlength=self.size + 1
        )
        # Blocks that share a parameter form a family, and must be mapped together. In this graph,
        # block k is the negative node ~k, and is linked to its parameters' positions in θ.
        links = []
        for k, block in enumerate(blocks):
            index = self._index[block.rows]
            links.append((~k, *set(index[index >= 0].tolist())))
        factored = []
        for nodes in components(links):
            family = [blocks[~k] for k in nodes if k < 0]
            if any(self.layout.is_derived[block.rows.diagonal()].any() for block in family):
                continue  # A derived variance depends on other parameters, so no map can bound it.
            orders = [
                elimination_order(block) if self._has_only_free_covariances(block) else None
                for block in family
            ]
            if all(orders):
                factored += [
                    block.reordered(order)
                    for block, order in zip(family, orders, strict=True)
                    if order
                ]
            else:
                self._add_radial_map(family)
        return factored

    def _has_only_free_covariances(self, block: CovarianceBlock) -> bool:
        """Whether each of the block's nonzero covariances is free and constrained equal to none."""
        rows = block.rows[(block.rows != ABSENT) & ~np.eye(len(block.rows), dtype=bool)]
        return bool(
            (self._index[rows] >= 0).all() and (self._use_counts[self._index[rows]] == 1).all()
        )

    def _add_radial_map(self, family: Sequence[CovarianceBlock]) -> None:
        """Add one `RadialMap` for a family of blocks, joined as a block-diagonal matrix."""
        side = sum(len(block.rows) for block in family)
        rows = np.full((side, side), ABSENT)
        start = 0
        for block in family:
            stop = start + len(block.rows)
            rows[start:stop, start:stop] = block.rows
            start = stop
        index, fixed = self._index[rows], self._value[rows]
        off_diagonal = ~np.eye(side, dtype=bool)
        variances = self.layout.index[self.layout.is_variance]
        if not (index >= 0).any():
            return
        # The diagonal can be the centre if all the covariances can be 0 while no variance is.
        if (
            not fixed[off_diagonal].any()
            and not np.isin(index[off_diagonal & (index >= 0)], variances).any()
        ):
            self.radial_maps.append(RadialMap(index, fixed, None, self.device))
        elif (centre := find_centre(index, fixed)) is not None:
            self.radial_maps.append(RadialMap(index, fixed, centre, self.device))
        # Otherwise the fixed values leave no positive definite matrix, and the block stays
        # unconstrained; a fit reports it if it ends up indefinite.

    def _build_index_maps(self, blocks: Sequence[CovarianceBlock]) -> None:
        """Precompute the indices and masks with which the other methods handle all blocks at once.

        `blocks` are those to be written as LLᵀ. They are padded to one size, as (K, k, k).
        """
        q = self.size
        layout = self.layout
        self.factored = list(blocks)
        rows = padded([block.rows for block in blocks], ABSENT, ABSENT)
        index = self._index[rows]
        side = rows.shape[-1]
        variance_index = np.diagonal(index, axis1=1, axis2=2)  # (K, k): positions in θ, or FIXED
        on_sphere = (variance_index < 0) | (self._use_counts[variance_index] > 1)
        self.free_blocks = [
            block
            for block, spheres in zip(blocks, on_sphere, strict=True)
            if (block.rows != ABSENT).all() and not spheres[: len(block.rows)].any()
        ]
        # The cells of L that have a raw number. A row on a sphere has none on the diagonal.
        lower = np.tri(side, dtype=bool) & ~(np.eye(side, dtype=bool) & on_sphere[..., None])
        in_factor = lower & (index >= 0)

        # `constrain` joins [raw, raw², every LLᵀ, the radial maps' values] into one vector.
        # `source` is the position in it of each element of θ.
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

        # A raw number's unit is that of θ[unit_source], to the power `unit_power`. For a root or a
        # cell of L it is the square root of a variance's. A coordinate on a sphere has no unit.
        unit_source = np.arange(q)
        unit_power = np.where(is_root, 0.5, 1.0)
        block, row, _ = np.nonzero(in_factor)
        unit_source[index[in_factor]] = variance_index[block, row].clip(min=0)
        unit_power[index[in_factor]] = np.where(on_sphere[block, row], 0.0, 0.5)
        self._unit_source = unit_source
        self._unit_power = unit_power

        self._source = self._tensor(source)
        self.is_root = self._tensor(is_root)
        self._cells = self._tensor(index.clip(min=0))
        self._in_factor = self._tensor(in_factor)
        self._on_sphere = self._tensor(on_sphere)
        self._any_sphere = bool(on_sphere.any())
        self._has_free_variance = self._tensor(variance_index >= 0)
        fixed_variances = np.diagonal(self._value[rows], axis1=1, axis2=2)
        self._fixed_radius = self._tensor(np.sqrt(fixed_variances.clip(min=0)))
        self._is_free = self._tensor(index >= 0)

        is_scale = is_root.copy()
        is_scale[variance_index[~on_sphere]] = True
        is_direction = source >= 2 * q + index.size
        is_direction[index[in_factor & on_sphere[..., None]]] = True
        self.is_scale = self._tensor(is_scale)
        self.is_direction = self._tensor(is_direction)
        self._factor_cells = self._tensor(np.flatnonzero(in_factor))
        self._factor_targets = self._tensor(index[in_factor])

    def factors(self, raw: Tensor) -> Tensor:
        """The triangular L of each block in `factored`, padded with zeros: (..., K, k, k)."""
        cells = raw[..., self._cells]
        raw_cells = cells * self._in_factor
        if not self._any_sphere:
            return raw_cells
        # Project the rows that lie on a sphere. Its radius ρ is the root of the row's variance.
        radius = torch.where(
            self._has_free_variance, diagonal(cells), self._fixed_radius.to(raw.dtype)
        )
        stretch = 2 * radius / (1 + raw_cells.square().sum(-1))
        sphere_diagonal = torch.diag_embed((stretch - radius) * self._on_sphere)
        return torch.addcmul(
            sphere_diagonal, raw_cells, torch.where(self._on_sphere, stretch, 1).unsqueeze(-1)
        )

    def constrain(self, raw: Tensor) -> Tensor:
        """Map raw coordinates to θ."""
        parts = [raw, raw.square()]
        if self.factored:
            factors = self.factors(raw)
            parts.append((factors @ factors.mT).flatten(-3))
        parts += [radial_map.constrain(raw) for radial_map in self.radial_maps]
        return torch.cat(parts, -1).index_select(-1, self._source)

    def unconstrain(self, theta: Tensor) -> Tensor:
        """Map an admissible θ to raw coordinates, choosing the nonnegative roots."""
        has_root = self.is_root & (theta > 0)
        raw = torch.where(self.is_root, torch.where(has_root, theta, 1).sqrt() * has_root, theta)
        if self.factored:
            fixed = torch.diag_embed(self._fixed_radius.square().to(theta.dtype))
            factors = triangular_root(torch.where(self._is_free, theta[..., self._cells], fixed))
            # The inverse of the stereographic projection: v = row / (ρ + the row's diagonal cell).
            divisors = torch.linalg.vector_norm(factors, dim=-1) + diagonal(factors)
            divisors = torch.where(self._on_sphere & (divisors > 0), divisors, 1)
            factors = factors / divisors.unsqueeze(-1)
            raw = self._with_factor_cells(raw, factors)
        for radial_map in self.radial_maps:
            raw = raw.index_copy(-1, radial_map.targets, radial_map.unconstrain(theta))
        return raw

    def _with_factor_cells(self, vector: Tensor, factors: Tensor) -> Tensor:
        """A copy of `vector`, (..., q), with the cells of `factors` where their raw numbers go."""
        cells = factors.flatten(-3).index_select(-1, self._factor_cells)
        return vector.index_copy(-1, self._factor_targets, cells)

    def squared_sizes(self, raw: Tensor) -> Tensor:
        """For each coordinate in `is_direction`, the squared size of the vector it belongs to.

        That is |v|² on a sphere, and the squared radius in a radial map. The boundary is at 1. The
        result is (..., q), and its other elements have no meaning.
        """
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
        """A typical size for each raw coordinate, given one for each element of θ in `natural`."""
        return natural[..., self._tensor(self._unit_source)] ** self._tensor(self._unit_power)

    def interior(self, theta: Tensor) -> Tensor:
        """A positive definite point to shrink θ towards, which differs from θ only in the blocks.

        The covariances are set to 0, and the parameters of a radial map to its centre.
        """
        layout = self.layout
        covariances = np.concatenate(
            [self._index[block.rows].flatten() for block in self.blocks] or [np.array([FIXED])]
        )
        covariances = np.setdiff1d(covariances[covariances >= 0], layout.index[layout.is_variance])
        inside = theta.index_fill(-1, self._tensor(covariances), 0.0)
        for radial_map in self.radial_maps:
            inside[..., radial_map.targets] = radial_map.centre
        return inside
