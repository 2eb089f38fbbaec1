"""`ParameterStore`: between a module's raw Parameters and θ, the vector of free parameters.

Each raw Parameter has the shape of its matrix, behind a group dimension. Its mask marks the cells
that are free, and parameters that are constrained equal live in the first of their cells. No other
cell has any effect, so no optimiser can move a fixed value or break an equality. With bounds, the
raw Parameters hold roots of the covariance matrices, so no optimiser can make a variance negative.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchsem._data.columns import as_tensor
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._runtime import computing, full_precision, working_dtype
from torchsem._spec.table import ParameterTable
from torchsem._state.maps import IndexMaps
from torchsem._state.stored import by_matrix
from torchsem._structure.bounds.admissibility import BOUNDARY, margin_names, margins
from torchsem._structure.start.values import neutral_values
from torchsem._structure.structure import Matrices
from torchsem._wording import option
from torchsem.errors import OptionError, SpecError

_CPU = torch.device("cpu")
# If storing θ changes it by more, the cause is pruning or a parametrization, and not rounding.
_MOST_ROUNDING = 1e-2


def check_variances_are_not_negative(table: ParameterTable) -> None:
    """Refuse syntax that fixes or starts a variance below zero, which bounds could not hold."""
    # `listed_rows` are the table's last rows: all but any compact grid of loadings.
    first_listed = len(table.rows) - len(table.listed_rows)
    for position, row in enumerate(table.listed_rows, first_listed):
        if row.is_variance and min(row.value, row.start or 0) < 0:
            name = table.name(position)
            raise SpecError(
                f"The variance '{name}' is set below zero, which needs {option('bounds', False)}."
            )


class ParameterStore:
    """Reads and writes the raw Parameters of one module. It holds no values of its own."""

    def __init__(self, module: Any, maps: IndexMaps) -> None:
        self._module = module
        self._maps = maps

    def register_parameters(self, like: Tensor) -> None:
        """Give the module an empty Parameter for each of the model's matrices."""
        for name in self._maps.matrix_names:
            shape = self._maps.description[f"{name}_mask"].shape
            self._module.register_parameter(f"raw_{name}", nn.Parameter(like.new_empty(shape)))

    # Reading.

    def raw_parameters(self) -> tuple[Tensor, ...]:
        """The raw Parameters after any pruning or parametrization, ordered as `matrix_names`."""
        module = self._module
        registered = module._parameters  # Faster than getattr, which finds the others.
        names = ["raw_" + name for name in self._maps.matrix_names]
        return tuple([registered[x] if x in registered else getattr(module, x) for x in names])

    def theta(self) -> Tensor:
        """θ, (q,), with its gradient. It is in float64 on any device that has that."""
        structure = self._maps.structure
        dtype = working_dtype(structure.device)
        # By way of a flat vector, each gradient gets its Parameter's strides, as DDP expects.
        parts = [x.flatten().view(len(x), -1).to(dtype) for x in self.raw_parameters()]
        raw = torch.cat(parts, -1).flatten().index_select(0, self._maps.cells)
        return structure.reparameterisation.constrain(raw) if self._maps.bounds else raw

    def matrices(self) -> Matrices:
        """The model's matrices at θ, each with a leading dimension for the groups."""
        with full_precision(self._maps.structure.device):
            return self._maps.structure.matrices(self.theta())

    def shown_matrices(self) -> Matrices:
        """`matrices`, with NaN for any entry that differs between rows or clusters."""
        return self._maps.structure.as_shown(self.matrices())

    @property
    def answer_dtype(self) -> torch.dtype:
        """The dtype of what the module returns: that of its Parameters, or at least float32."""
        return answer_dtype(self._module.raw_uniqueness)

    def for_user(self, by_group: Tensor) -> Tensor:
        """A tensor (G, ...) in `answer_dtype`, without that dimension if there are no groups."""
        return (by_group if self._maps.structure.table.groups else by_group[0]).to(
            self.answer_dtype
        )

    def obstacles_to_fit(self) -> list[str]:
        """A phrase for each frozen, pruned or parametrized Parameter, for a fit to warn with.

        The fit still estimates and stores every free parameter, and unfreezes or unprunes nothing.
        Only a sharded module stops it: this method then raises `OptionError`.
        """
        obstacles = []
        for name in self._maps.matrix_names:
            if not self._maps.description[f"{name}_mask"].any():
                continue
            raw = self._module._parameters.get(f"raw_{name}")
            if hasattr(raw, "device_mesh"):
                raise OptionError("A sharded module cannot be fitted. Fit it before sharding it.")
            if raw is None:
                obstacles.append(f"raw_{name} is pruned or parametrized")
            elif not raw.requires_grad:
                obstacles.append(f"raw_{name} is frozen")
        return obstacles

    def means_lost_to_rounding(self, theta: Tensor) -> Tensor:
        """How far the implied means at θ, (G, p), lie from those at its stored, rounded copy.

        θ must be stored already. The caller shifts the data's centre by the result. It is all zeros
        if the copy differs by more than rounding, as after pruning.
        """
        structure = self._maps.structure_on(theta.device)
        stored = self.theta().to(theta.device).double()
        lost = structure.matrices(theta).means - structure.matrices(stored).means
        lost[:, structure.ordered_items] = 0  # An item's codes are never shifted.
        is_rounding = torch.allclose(stored, theta, _MOST_ROUNDING, _MOST_ROUNDING)
        return lost if is_rounding else torch.zeros_like(lost)

    # Writing.

    def reset(self) -> None:
        """Store the start values that need no data."""
        self._put_raw(neutral_values(self._maps.structure_on(_CPU), raw=self._maps.bounds))

    def put(self, theta: Tensor) -> None:
        """Store a valid θ."""
        coordinates = self._maps.structure_on(theta.device).reparameterisation
        self._put_raw(coordinates.unconstrain(theta) if self._maps.bounds else theta)

    def put_checked(self, given: Any) -> None:
        """Store a user's θ, unless it has the wrong shape or lies outside the bounds."""
        structure = self._maps.structure_on(_CPU)
        with computing(structure.p, _CPU):
            theta = as_tensor(given, _CPU, "theta")
            if theta.shape != (structure.size,) or not theta.isfinite().all():
                raise OptionError(f"theta must hold {structure.size} finite numbers.")
            distances = margins(structure, structure.matrices(theta))
            if self._maps.bounds and (distances < -BOUNDARY).any():
                name = margin_names(structure)[int(distances.argmin())]
                raise OptionError(f"In this theta {name} is negative, which needs bounds=False.")
            self.put(theta)

    def _put_raw(self, raw: Tensor) -> None:
        """Spread the raw values of θ, (q,), over the Parameters. All other cells become 0."""
        structure = self._maps.structure
        layout = structure.layout
        flat = raw.new_zeros(structure.table.group_count * layout.width)
        flat[torch.from_numpy(layout.cell[layout.first_rows]).to(raw.device)] = raw
        for name, value in by_matrix(structure, flat).items():
            _assign(self._module, f"raw_{name}", value)


def _assign(module: Any, name: str, value: Tensor) -> None:
    """Set a Parameter in place, also if it is pruned, parametrized or sharded."""
    target = getattr(module, f"{name}_orig", None)  # Pruning keeps the values there.
    if target is None:
        target = getattr(module, name)
    value = value.to(target.dtype).to(target.device)
    if hasattr(target, "device_mesh"):
        from torch.distributed.tensor import distribute_tensor

        value = distribute_tensor(value, target.device_mesh, target.placements)
    with torch.inference_mode(target.is_inference()), torch.no_grad():
        if not parametrize.is_parametrized(module, name):
            target.copy_(value)
            return
        parametrizations = module.get_submodule(f"parametrizations.{name}")
        if all(hasattr(step, "right_inverse") for step in parametrizations):
            setattr(module, name, value)
        else:  # As torch does when it registers a parametrization that has no inverse.
            parametrizations.original.copy_(value)
