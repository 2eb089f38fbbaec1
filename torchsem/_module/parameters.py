"""The module's state: masked raw Parameters, and the constrained matrices that they stand for.

Each raw Parameter has the shape of its matrix, behind a group dimension. Its mask marks
the cells that are free; a tied parameter lives in its first cell. No other cell has any
effect, so no optimiser can move a fixed value or break a tie.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchsem._data.columns import as_tensor
from torchsem._inference.fitted import Fitted
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._module.coding import DataCoding
from torchsem._module.stored import NAMES, by_matrix, description, mismatches
from torchsem._runtime import computing, full_precision, working_dtype
from torchsem._spec.table import ParameterTable
from torchsem._structure.bounds.admissibility import BOUNDARY, margin_names, margins
from torchsem._structure.constraints import is_restricted
from torchsem._structure.start.values import neutral_values
from torchsem._structure.structure import Matrices, Structure
from torchsem._torch_state import has_hooks
from torchsem._training.factor_map import FactorMap, has_factor_map
from torchsem.errors import OptionError, SpecError

_CPU = torch.device("cpu")
_STORED_DIGITS = 1e-2  # Beyond this, pruning or a parametrization has changed θ, and not rounding.


class _Call:
    """Carries θ out of a call of the module, whose output is Σ alone."""

    theta: Tensor
    implied: Tensor


class ModelParameters(DataCoding):
    is_restricted: bool  # by constraints that training would not keep

    def __init__(
        self,
        table: ParameterTable,
        bounds: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise OptionError(f"dtype must be a floating-point torch.dtype, not {dtype!r}.")
        first_listed = len(table.rows) - len(table.listed_rows)
        for position, row in enumerate(table.listed_rows if bounds else (), first_listed):
            if row.is_variance and min(row.value, row.start or 0) < 0:
                name = table.name(position)
                raise SpecError(
                    f"The variance '{name}' is set below zero, which needs bounds=False."
                )
        like = torch.empty(0, device=device, dtype=dtype)
        super().__init__(table, like.to(answer_dtype(like)))
        self._bounds = bounds
        self._adopt(table, like.device)
        for name in self._names:
            shape = self._description[f"{name}_mask"].shape
            self.register_parameter(f"raw_{name}", nn.Parameter(like.new_empty(shape)))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Go back to the start values, which are the same every time, and forget any units."""
        with torch.no_grad():
            self._store_raw(neutral_values(self.structure_on(_CPU), raw=self._bounds))
            self._forget_data()

    # The index maps, which follow from the model's text and are never stored.

    DERIVED = ("structure", "factor_map", "_cells", "_description", "_names", "is_restricted")

    def _adopt(self, table: ParameterTable, device: torch.device) -> None:
        with torch.inference_mode(False):
            structure = self.structure = Structure(table, device)
            layout, _ = structure.layout, structure.reparameterisation
            self._cells = structure.tensor(layout.cell[layout.first_rows])
            self._description = description(structure, self._bounds)
            self.is_restricted = table.is_constrained and is_restricted(self.structure_on(_CPU))
        self._names = [name for name in NAMES if f"{name}_mask" in self._description]
        self.__dict__.pop("factor_map", None)

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_description", ()):
            return self._description[name].to(self.structure.device)
        if name == "factor_map":  # Built at the first training step.
            with torch.inference_mode(False), torch.no_grad():
                usable = self._bounds and has_factor_map(self.structure)
                masks = {x: getattr(self, f"{x}_mask") for x in self._names}
                self.factor_map = FactorMap(self.structure, masks) if usable else None
            return self.factor_map
        return super().__getattr__(name)

    def structure_on(self, device: torch.device) -> Structure:
        own = self.structure
        return own if own.device == device else Structure(own.table, device)

    def _follow_device(self) -> None:
        if self._scale.device != self.structure.device:
            self._adopt(self.structure.table, self._scale.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._follow_device()
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, value in self._description.items():
            destination[prefix + name] = value.to(self.structure.device, copy=True)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        present = [name for name in self._description if prefix + name in state_dict]
        stored = {name: state_dict.pop(prefix + name) for name in present}
        if faults := list(mismatches(self._description, stored)):
            rest[-1].extend(faults)
            return
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self._follow_device()

    # From the raw Parameters to θ and the matrices.

    def raw_parameters(self) -> tuple[Tensor, ...]:
        own = self._parameters  # Faster than the module's own lookup, which is the fallback.
        names = ["raw_" + name for name in self._names]
        return tuple([own[name] if name in own else getattr(self, name) for name in names])  # type: ignore[misc]

    def working_theta(self) -> Tensor:
        # θ in the working dtype, which `theta` rounds to the module's.
        work = working_dtype(self.structure.device)
        # By way of a flat vector, each gradient gets its Parameter's strides, as DDP expects.
        parts = [x.flatten().view(len(x), -1).to(work) for x in self.raw_parameters()]
        raw = torch.cat(parts, -1).flatten().index_select(0, self._cells)
        return self.structure.reparameterisation.constrain(raw) if self._bounds else raw

    def matrices(self) -> Matrices:
        with full_precision(self.structure.device):
            return self.structure.matrices(self.working_theta())

    def forward(self, _call: _Call | None = None) -> Tensor:
        """Σ(θ): (p, p), or (G, p, p) with groups."""
        if _call is not None and not isinstance(_call, _Call):
            raise OptionError(
                "Calling an SEMModule gives its covariance matrix, and takes no input. For a layer "
                "that gives scores, as in nn.Sequential, use torchsem.FactorScores(model)."
            )
        with full_precision(self.structure.device):
            theta = self.working_theta()
            cov = self.structure.covariance(self.structure.matrices(theta))
            implied = self._for_user((cov + cov.mT) / 2)
        if _call is not None:
            _call.theta, _call.implied = theta, implied.detach().clone()
        return implied

    def hooked_matrices(self) -> tuple[Matrices, Tensor | None]:
        if not has_hooks(self):
            return self.matrices(), None
        call = _Call()
        if type(self).forward is ModelParameters.forward:
            output = self(_call=call)
        else:  # A subclass's own forward cannot carry θ out.
            output = self()
            ModelParameters.forward(self, call)
        # All of Σ's gradient goes through the output, where backward hooks expect it. Its value
        # keeps the digits that the output's dtype lacks.
        with full_precision(self.structure.device):
            change = output.to(call.theta.dtype) - call.implied.to(call.theta.dtype)
            m = self.structure.matrices(call.theta + 0 * change.sum())
            return m, self.structure.covariance(m).detach() + change

    def _for_user(self, by_group: Tensor) -> Tensor:
        shown = by_group if self.structure.table.groups else by_group[0]
        return shown.to(answer_dtype(self.raw_uniqueness))

    def refuse_constraints(self, what: str) -> None:
        if self.is_restricted:
            raise OptionError(
                f"{what} cannot keep this model's constraints, or a rotation that restricts it; "
                "fit can. Ties by label, such as a == b, and fixed values do hold in training."
            )

    # Setting the state.

    def obstacles_to_fit(self) -> list[str]:
        # What a fit, which estimates every free parameter, would override.
        found = []
        for name in (name for name in self._names if self._description[f"{name}_mask"].any()):
            name, raw = f"raw_{name}", self._parameters.get(f"raw_{name}")
            if hasattr(raw, "device_mesh"):
                raise OptionError("A sharded module cannot be fitted. Fit it before sharding it.")
            if raw is None or not raw.requires_grad:
                found.append(f"{name} is {'pruned or parametrized' if raw is None else 'frozen'}")
        return found

    def _store_raw(self, raw: Tensor) -> None:
        layout = self.structure.layout
        flat = raw.new_zeros(self.structure.table.group_count * layout.width)
        flat[torch.from_numpy(layout.cell[layout.first_rows]).to(raw.device)] = raw
        for name, value in by_matrix(self.structure, flat).items():
            target = getattr(self, f"raw_{name}_orig", None)  # Where pruning keeps it.
            target = getattr(self, f"raw_{name}") if target is None else target
            value = value.to(target.dtype).to(target.device)
            if hasattr(target, "device_mesh"):
                from torch.distributed.tensor import distribute_tensor

                value = distribute_tensor(value, target.device_mesh, target.placements)
            with torch.inference_mode(target.is_inference()), torch.no_grad():
                if not parametrize.is_parametrized(self, f"raw_{name}"):
                    target.copy_(value)
                elif all(hasattr(x, "right_inverse") for x in self._chain(name)):
                    setattr(self, f"raw_{name}", value)
                else:  # As torch does when it registers one that has no inverse.
                    self._chain(name).original.copy_(value)

    def _chain(self, name: str) -> Any:
        return self.get_submodule(f"parametrizations.raw_{name}")

    def store_theta(self, theta: Tensor) -> None:
        coordinates = self.structure_on(theta.device).reparameterisation
        self._store_raw(coordinates.unconstrain(theta) if self._bounds else theta)

    def set_theta(self, theta: Any) -> None:
        """Set the free parameters, ordered as `parameter_names`."""
        structure = self.structure_on(_CPU)
        with computing(structure.p, _CPU):
            theta = as_tensor(theta, _CPU, "theta")
            if theta.shape != (structure.size,) or not theta.isfinite().all():
                raise OptionError(f"theta must hold {structure.size} finite numbers.")
            distances = margins(structure, structure.matrices(theta))
            if self._bounds and (distances < -BOUNDARY).any():
                name = margin_names(structure)[int(distances.argmin())]
                raise OptionError(f"In this theta {name} is negative, which needs bounds=False.")
            self.store_theta(theta)

    def adopt_fit(self, fit: Fitted) -> None:
        # A fit's estimates, with the units and thresholds that its rows were measured in.
        constants = fit.sample.constants
        theta = fit.theta[0] if constants is None else constants.parameters.theta(fit.theta[0])
        if constants is None and fit.structure.has_means != self.structure.has_means:  # as by FIML
            theta = theta[self.structure.table.indices_in(fit.structure.table)]
        self.store_theta(theta[: self.structure.size])
        self._keep_coding(fit)
        if self.structure.has_means and self.raw_uniqueness.dtype != torch.float64:
            self._centre_on_exact_means(theta[: self.structure.size])

    def _centre_on_exact_means(self, theta: Tensor) -> None:
        """Let the centre make up for what rounding took from intercepts that are far from 0."""
        structure = self.structure_on(theta.device)
        stored = self.working_theta().to(theta.device).double()
        lost = structure.matrices(theta).means - structure.matrices(stored).means
        lost[:, structure.ordered_items] = 0
        center, scale = self._center.to(theta.device).double().sum(0), self._scale.to(theta.device)
        is_faithful = torch.allclose(stored, theta, _STORED_DIGITS, _STORED_DIGITS)
        self._set_center(center + scale * lost if is_faithful else center)
