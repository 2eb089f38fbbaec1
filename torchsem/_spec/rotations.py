"""Finding the `Rotation`s that a model's exploratory blocks call for.

An exploratory (efa) block is a set of factors that all load on the same items, so it is identified
only up to a rotation. Blocks whose loadings are constrained equal, as across groups, must rotate
together: one is the leader, whose criterion is minimised, and the rest are its copies. θ is the
vector of free parameters. `_structure/rotations.py` does the rotating.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchsem._notes import listing
from torchsem._spec.conventions import Conventions, RotationOptions
from torchsem._spec.parsed import ParsedModel
from torchsem._spec.table import FIXED, ParameterTable, Rotation
from torchsem.errors import OptionError, SpecError


class _Block(NamedTuple):
    """An efa block in one group."""

    name: str
    group: int
    factors: tuple[str, ...]
    items: tuple[str, ...]
    indices: NDArray[np.int64]  # of its loadings in θ, (factors, items)
    has_unit_variances: bool


def _blocks(table: ParameterTable, parsed: ParsedModel) -> Iterator[_Block]:
    """Yield each efa block in each group, after checking that all its loadings are free."""
    loadings: dict[tuple[int, str], dict[str, int]] = {}
    unit_variances = set()
    for lhs, op, rhs, group, index, value, *_ in table.listed_rows:
        if op == "=~":
            loadings.setdefault((group, lhs), {})[rhs] = index
        elif op == "~~" and lhs == rhs and (index, value) == (FIXED, 1):
            unit_variances.add((group, lhs))
    for name, factors in parsed.exploratory.items():
        if table.grid is not None:
            indices = np.arange(table.grid.size).reshape(-1, len(factors)).T
            yield _Block(name, 0, factors, table.grid.items, indices, has_unit_variances=True)
            continue
        first_loadings = loadings.get((0, factors[0]), {})
        for group in range(table.group_count):
            columns = [loadings.get((group, factor), {}) for factor in factors]
            is_full = all(
                column.keys() == first_loadings.keys() and FIXED not in column.values()
                for column in columns
            )
            if not is_full or len(first_loadings) <= len(factors):
                raise SpecError(
                    f"In the efa block {name!r}, {listing(factors)} must all have free loadings on "
                    "the same items, and there must be more items than factors."
                )
            indices = np.array([[column[item] for item in first_loadings] for column in columns])
            is_unit = all((group, factor) in unit_variances for factor in factors)
            yield _Block(name, group, factors, tuple(first_loadings), indices, is_unit)


def _tied_factors(leader: _Block, block: _Block) -> tuple[str, ...] | None:
    """The block's factors in the order of the leader's, or None if the two rotate separately.

    They rotate together if each of the leader's factors shares, with a different factor of the
    block, at least as many loadings as there are factors.
    """
    count = len(leader.factors)
    if len(block.factors) != count:
        return None
    shared_counts = np.array(
        [np.isin(block.indices, leader_indices).sum(1) for leader_indices in leader.indices]
    )
    order = shared_counts.argmax(1)
    if len(set(order)) < count or (shared_counts.max(1) < count).any():
        return None
    return tuple(block.factors[k] for k in order)


def _matrix_for(block: _Block, name: str, given: Any) -> NDArray[np.float64]:
    """The rotation option `name` as a matrix for this block, (items, factors).

    A dict holds a matrix for each block. A DataFrame's rows are matched to items by name.
    """
    if isinstance(given, Mapping):
        if block.name not in given:
            raise OptionError(f"The rotation's {name} has no matrix for the block {block.name!r}.")
        given = given[block.name]
    labels = list(given.index) if hasattr(given, "columns") else []
    if any(isinstance(label, str) for label in labels):
        if absent := [item for item in block.items if item not in labels]:
            raise OptionError(f"The rotation's {name} has no row for {listing(absent)}.")
        given = given.loc[list(block.items)]
    try:
        matrix = np.array(given.tolist() if hasattr(given, "tolist") else given, dtype=float)
    except (TypeError, ValueError):
        raise OptionError(f"The rotation's {name} must be a matrix of numbers.") from None
    if matrix.shape != (shape := (len(block.items), len(block.factors))):
        raise OptionError(f"The rotation's {name} must have shape {shape}, not {matrix.shape}.")
    return matrix


def _target(block: _Block, options: RotationOptions) -> tuple[tuple[float, ...], ...]:
    """The block's target loadings by item, with NaN where any will do; () if there is no target."""
    if options.target is None:
        return ()
    target = _matrix_for(block, "target", options.target)
    if options.target_mask is not None:
        target[_matrix_for(block, "target_mask", options.target_mask) == 0] = math.nan
    if np.isinf(target).any() or np.isnan(target).all():
        raise OptionError("The rotation's target must hold finite numbers, and NaN for the rest.")
    return tuple(map(tuple, target.tolist()))


def rotations(
    table: ParameterTable, parsed: ParsedModel, conventions: Conventions
) -> Iterator[Rotation]:
    """Yield one rotation for each set of blocks, in any groups, that must rotate together.

    A block whose factors have variances fixed at 1 is preferred as the leader.
    """
    if not parsed.exploratory:
        return
    options = conventions.rotation_options
    criterion = conventions.rotation
    kaiser_by_default = criterion in ("varimax", "promax")
    kaiser = {"kaiser": True, "none": False, "default": kaiser_by_default}[options.row_weights]
    leaders: list[tuple[_Block, list[tuple[int, tuple[str, ...]]]]] = []
    for block in sorted(_blocks(table, parsed), key=lambda block: not block.has_unit_variances):
        for leader, copies in leaders:
            if factors := _tied_factors(leader, block):
                copies.append((block.group, factors))
                break
        else:
            leaders.append((block, []))
    for block, copies in leaders:
        rotation = Rotation(
            *(block.factors, block.items, block.group, tuple(copies), criterion),
            orthogonal=conventions.rotates_orthogonally,
            kaiser=kaiser,
            options=options,
            # lavaan has no standard errors for promax, so there is no approximation to follow.
            bordered=conventions.rotation_se == "bordered" and criterion != "promax",
            target=_target(block, options),
        )
        if rotation.is_bifactor and len(block.factors) == 2:
            raise SpecError(
                "A bifactor rotation needs a general factor and at least two specific ones."
            )
        yield rotation
