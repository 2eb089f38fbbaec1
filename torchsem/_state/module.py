"""`ModelState`: the part of `SEMModule` that answers torch's own calls.

The Parameters and buffers are registered on the module itself, where optimisers, pruning and state
dicts look for them. Two helpers work on them: a `ParameterStore` and an `InputCoding`. They are
made afresh for each use, so a copy or a replica of the module never refers back to the original.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsem._inference.fitted import AnyFit
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._runtime import full_precision
from torchsem._spec.table import ParameterTable
from torchsem._state.buffers import WithStatistics
from torchsem._state.coding import InputCoding
from torchsem._state.maps import IndexMaps
from torchsem._state.parameters import ParameterStore, check_variances_are_not_negative
from torchsem._state.stored import mismatches
from torchsem._structure.structure import Matrices
from torchsem._torch_state import has_hooks
from torchsem.errors import OptionError


class _Call:
    """Carries θ out of a call of the module, whose output is Σ alone."""

    theta: Tensor
    implied: Tensor


class ModelState(WithStatistics):
    """A model's raw Parameters and buffers. Calling it gives Σ(θ)."""

    raw_uniqueness: nn.Parameter  # Every model has it, so its dtype and device are the model's.
    # Whether unnamed columns are refused, since the model's own order of them is in doubt.
    _order_is_doubtful = False

    def __init__(
        self,
        table: ParameterTable,
        bounds: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise OptionError(f"dtype must be a floating-point torch.dtype, not {dtype!r}.")
        if bounds:
            check_variances_are_not_negative(table)
        super().__init__()
        like = torch.empty(0, device=device, dtype=dtype)
        self._bounds = bounds
        self._maps = IndexMaps(table, bounds, like.device)
        InputCoding(self, self._maps).register_buffers(like.to(answer_dtype(like)))
        ParameterStore(self, self._maps).register_parameters(like)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Go back to the start values, which are the same every time, and forget any units."""
        parts = ModelParts(self)
        with torch.no_grad():
            parts.store.reset()
            parts.coding.reset()

    def forward(self, _call: _Call | None = None) -> Tensor:
        """Σ(θ): (p, p), or (G, p, p) with groups."""
        if _call is not None and not isinstance(_call, _Call):
            raise OptionError(
                "Calling an SEMModule gives its covariance matrix, and takes no input. For a layer "
                "that gives scores, as in nn.Sequential, use torchsem.FactorScores(model)."
            )
        structure, store = self._maps.structure, ParameterStore(self, self._maps)
        with full_precision(structure.device):
            theta = store.theta()
            cov = structure.covariance(structure.as_shown(structure.matrices(theta)))
            implied = store.for_user((cov + cov.mT) / 2)
        if _call is not None:
            _call.theta = theta
            _call.implied = implied.detach().clone()
        return implied

    def __getattr__(self, name: str) -> Any:
        """The masks, such as `loadings_mask`, are read as if they were buffers."""
        maps = self.__dict__.get("_maps")
        if maps is not None and name in maps.description:
            return maps.description[name].to(maps.structure.device)
        return super().__getattr__(name)

    def _follow_device(self) -> None:
        if self._scale.device != self._maps.structure.device:
            self._maps = IndexMaps(self._maps.structure.table, self._bounds, self._scale.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        center_before = self._center
        super()._apply(fn, recurse)
        InputCoding(self, self._maps).keep_center_after_cast(center_before)
        self._follow_device()
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        constants = InputCoding(self, self._maps).stored_labels() | self._maps.description
        for name, value in constants.items():
            destination[prefix + name] = value.to(self._maps.structure.device, copy=True)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        present = [name for name in self._maps.description if prefix + name in state_dict]
        stored = {name: state_dict.pop(prefix + name) for name in present}
        if faults := list(mismatches(self._maps.description, stored)):
            error_messages = rest[-1]
            error_messages.extend(faults)
            return
        InputCoding(self, self._maps).prepare_to_load(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self._follow_device()


class ModelParts:
    """A module as the rest of the package sees it. None of this shows on the module itself."""

    def __init__(self, module: ModelState) -> None:
        self.module = module
        self.maps = maps = module._maps
        self.structure = maps.structure
        self.observation = maps.observation
        self.store = ParameterStore(module, maps)
        self.coding = InputCoding(module, maps)

    def hooked_matrices(self) -> tuple[Matrices, Tensor | None]:
        """The matrices as a call of the module gives them, and Σ if its hooks may have changed it.

        Pruning, weight normalisation and sharding all act through hooks on that call.
        """
        module, structure = self.module, self.structure
        if not has_hooks(module):
            return self.store.matrices(), None
        call = _Call()
        if type(module).forward is ModelState.forward:
            output = module(_call=call)
        else:  # A subclass's own forward cannot carry θ out.
            output = module()
            ModelState.forward(module, call)
        # All of Σ's gradient goes through the output, where backward hooks expect it. Its value
        # keeps the digits that the output's dtype lacks.
        with full_precision(structure.device):
            change = output.to(call.theta.dtype) - call.implied.to(call.theta.dtype)
            if structure.has_varying_rows:  # Σ is then NaN, and nothing uses it.
                return structure.matrices(call.theta), None
            m = structure.matrices(call.theta + 0 * change.sum())
            return m, structure.covariance(m).detach() + change

    def refuse_constraints(self, what: str) -> None:
        """Raise if the model has constraints that only a fit can keep. `what` names the caller."""
        if self.maps.is_restricted:
            raise OptionError(
                f"{what} cannot keep this model's constraints, or a rotation that restricts it; "
                "fit can. Ties by label, such as a == b, and fixed values do hold in training."
            )

    def adopt_fit(self, fit: AnyFit) -> None:
        """Keep a fit's estimates, with the units and thresholds that its rows were measured in."""
        structure, constants = self.structure, fit.sample.constants
        theta = fit.theta[0]
        if constants is not None:
            theta = constants.parameters.theta(theta)
        elif fit.structure.has_means != structure.has_means:  # FIML adds means of its own.
            theta = theta[structure.table.indices_in(fit.structure.table)]
        theta = theta[: structure.size]  # Thresholds that the data called for come last.
        self.store.put(theta)
        self.coding.adopt_fit(fit)
        if structure.has_means and self.module.raw_uniqueness.dtype != torch.float64:
            self.coding.shift_center(self.store.means_lost_to_rounding(theta))
