"""The module's state: masked raw Parameters, and the constrained matrices that they stand for.

Each raw Parameter has the shape of its matrix, behind a group dimension. Its mask marks
the cells that are free; a tied parameter lives in its first cell. No other cell has any
effect, so no optimiser can move a fixed value or break a tie.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchsem._data.columns import as_tensor
from torchsem._inference.fitted import Fitted
from torchsem._linalg.bures import answer_dtype
from torchsem._linalg.matrices import diagonal
from torchsem._module.stored import NAMES, by_matrix, description, mismatches
from torchsem._runtime import computing, full_precision, working_dtype
from torchsem._spec.table import ParameterTable
from torchsem._structure.admissibility import BOUNDARY, margin_names, margins
from torchsem._structure.constraints import is_restricted
from torchsem._structure.start import neutral_values
from torchsem._structure.structure import Matrices, Structure
from torchsem._torch_state import has_hooks
from torchsem._training.factor_map import FactorMap, has_factor_map
from torchsem._training.model import Trainable, keep_precision
from torchsem.errors import OptionError, SpecError

_CPU = torch.device("cpu")
# In training the units are a running average. A batch's weight in it falls from 1 at this rate
# to this floor, so it forgets an encoder's early features and then settles.
_UNITS_WEIGHT_DECAY, _LEAST_UNITS_WEIGHT = 0.02, 0.01
WEIGHT_AFTER_FIT = 0.1  # BatchNorm's, so that one call does not undo what a fit found.
_SIZED_BY_DATA = {"_thresholds", "_categories"}  # These buffers have no columns before a fit.


def _new_unit_constants(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    values = (1.0, _LEAST_UNITS_WEIGHT, [[[1.0]], [[0.0]]])
    return tuple(torch.tensor(value, dtype=dtype, device=device) for value in values)


_kept_unit_constants = functools.cache(_new_unit_constants)


def _unit_constants(like: Tensor) -> tuple[Tensor, ...]:
    """1, the least weight, and what picks the centre's first part. Made anew, they slow a step."""
    is_real = not torch.compiler.is_compiling() and type(like) is Tensor
    make = _kept_unit_constants if is_real else _new_unit_constants
    return make(like.dtype, like.device)


class _Call:
    """Carries θ out of a call of the module, whose output is Σ alone."""

    theta: Tensor
    implied: Tensor


class ModelParameters(Trainable):
    is_restricted: bool  # by constraints that training would not keep
    # Rows enter as (x − center) / scale. The centre is the sum of two numbers, so that float32
    # can hold a large offset.
    _center: Tensor
    _scale: Tensor
    _units_weight: Tensor  # of the next batch in those; negative while they are a fit's
    _thresholds: Tensor
    _categories: Tensor  # the ordered items' codes in the data, if the model has such items

    def __init__(
        self,
        table: ParameterTable,
        bounds: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise OptionError(f"dtype must be a floating-point torch.dtype, not {dtype!r}.")
        for position, row in enumerate(table.rows if bounds else ()):
            if row.is_variance and min(row.value, row.start or 0) < 0:
                name = table.name(position)
                raise SpecError(
                    f"The variance '{name}' is set below zero, which needs bounds=False."
                )
        like, self._bounds = torch.empty(0, device=device, dtype=dtype), bounds
        self._adopt(table, like.device)
        for name in self._names:
            shape = self._description[f"{name}_mask"].shape
            self.register_parameter(f"raw_{name}", nn.Parameter(like.new_empty(shape)))
        groups, p, statistic = table.group_count, len(table.observed), like.to(answer_dtype(like))
        self.register_buffer("_center", statistic.new_empty(2, groups, p))
        self.register_buffer("_scale", statistic.new_empty(p))
        self.register_buffer("_units_weight", statistic.new_empty(1))
        self.register_buffer("_thresholds", statistic.new_empty(groups * len(table.ordered), 0))
        if table.ordered:
            self.register_buffer("_categories", statistic.new_empty(len(table.ordered), 0))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Go back to the start values, which are the same every time, and forget any units."""
        with torch.no_grad():
            self._store_raw(neutral_values(self.structure_on(_CPU), raw=self._bounds))
            self._center.zero_()
            self._scale.fill_(1)
            self._units_weight.fill_(1)
            for name in _SIZED_BY_DATA & self._buffers.keys():
                setattr(self, name, getattr(self, name)[:, :0])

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
        before = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        keep_precision(self, before)
        if self._center.dtype != before["_center"].dtype and not before["_center"].is_meta:
            self._set_center(before["_center"].cpu().double().sum(0))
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
        if (
            self.structure.has_ordered and f"{prefix}_thresholds" in state_dict
        ):  # Format 1 lacks it.
            state_dict.setdefault(f"{prefix}_categories", self._categories[:, :0])
        for name in _SIZED_BY_DATA & self._buffers.keys():
            if (sized := state_dict.get(prefix + name)) is not None:
                own = getattr(self, name)
                setattr(self, name, own.new_empty(len(own), sized.shape[1]))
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
        with full_precision(self.structure.device):
            theta = self.working_theta()
            cov = self.structure.covariance(self.structure.matrices(theta))
            implied = self._shown((cov + cov.mT) / 2)
        if _call is not None:
            _call.theta, _call.implied = theta, implied.detach().clone()
        return implied

    def called(self) -> tuple[Matrices, Tensor | None]:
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

    def _shown(self, by_group: Tensor) -> Tensor:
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

    def _set_center(self, center: Tensor) -> None:
        high = center.to(self._center.dtype)
        self._center = torch.stack([high, (center - high).to(high.dtype)]).to(self._center.device)

    def set_units(self, center: Tensor, scale: Tensor) -> None:
        # Rows then enter as (x − center) / scale.
        self._set_center(center.expand_as(self._center[0]))
        self._scale = scale.to(self._scale.dtype).to(self._scale.device, copy=True)

    def prepend_units(self, center: Tensor, scale: Tensor) -> None:
        # For rows that were standardised before they reached the fit.
        self.set_units(center + scale * self._center.sum(0), scale * self._scale)

    def keep(self, fit: Fitted) -> None:
        # A fit's estimates, with the units and thresholds that its rows were measured in.
        sample, means, like = fit.sample, self.structure.has_means, self._scale
        constants = sample.constants
        theta = fit.theta[0] if constants is None else constants.theta(fit.theta[0])
        self.store_theta(theta[: self.structure.size])
        center = torch.cat([stage.center for stage in sample.stages])
        if fit.structure.has_means:
            # FIML estimates means even if the module has no parameters for them.
            center = torch.zeros_like(center) if means else fit.matrices.means[0]
        shift, scale = torch.zeros_like(center[0]), torch.ones_like(center[0])
        if sample.units is not None:
            shift, scale = sample.units.shift[0], sample.units.scale[0]
        center = shift + center * scale
        if constants is not None:
            center = constants.by_variable(center, 0.0 if means else constants.means)
            scale = constants.by_variable(scale, 1.0)
        self.set_units(center, scale)
        self._units_weight = like.new_full((1,), -WEIGHT_AFTER_FIT)
        if sample.thresholds:
            counts = list(sample.thresholds.values()) * len(sample.counts)
            cuts = list(fit.matrices.thresholds.flatten().to(like.dtype).split(counts))
            codes = [x.to(like.dtype) for x in sample.categories.values()]
            self._thresholds, self._categories = (
                nn.utils.rnn.pad_sequence(x, True, torch.inf).to(like.device) for x in (cuts, codes)
            )

    def follow_units(
        self,
        center: Tensor,
        variances: Tensor | None,
        after_fit: bool,
        present: Tensor | None = None,
    ) -> None:
        own: Any = self._buffers  # Faster than the module's own lookup.
        weight, scale, stored = own["_units_weight"], own["_scale"], own["_center"]
        one, least_weight, high_part = _unit_constants(weight)
        step = weight.abs_() if after_fit else weight.clamp(min=0)
        if present is not None:
            step, center = step * present.any(), torch.where(present, center, stored.sum(0))
        if variances is None:
            scale.lerp_(one, step)
        else:  # The variance of the mixture, which also counts how the batches' means differ.
            between = (center - stored.sum(0)).square().mean(0).to(scale.dtype)
            mixed = torch.addcmul(scale.square(), between, step).lerp(
                variances.to(scale.dtype), step
            )
            scale.copy_(torch.where((mixed > 0) & (step > 0), mixed.sqrt(), scale))
        stored.lerp_((center * high_part).to(stored.dtype), step)
        weight.lerp_(
            least_weight if after_fit else weight.minimum(least_weight), _UNITS_WEIGHT_DECAY
        )

    @property
    def observed(self) -> list[str]:
        """Names, in the order of Σ's rows and of a tensor's columns."""
        return list(self.structure.table.observed)

    @property
    def factors(self) -> list[str]:
        """Names, in the order of Λ's columns."""
        return list(self.structure.table.factors)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of θ's elements."""
        return self.structure.table.parameter_names

    @property
    def theta(self) -> Tensor:
        """The free parameters, (q,)."""
        return self.working_theta().to(answer_dtype(self.raw_uniqueness))

    @property
    def loadings(self) -> Tensor:
        """Λ, (p, r): the direct effect of each factor on each observed variable."""
        m, count = self.matrices(), len(self.structure.table.factors)
        through_paths = m.paths[..., :count, count:].mT
        return self._shown(
            m.loadings[..., :count].index_add(-2, self.structure.dummy_factors, through_paths)
        )

    def _among_factors(self, matrix: Tensor) -> Tensor:
        count = len(self.structure.table.factors)
        return self._shown(matrix[..., :count, :count])

    @property
    def paths(self) -> Tensor:
        """B, (r, r): `paths[i, j]` is the effect of factor i on factor j."""
        return self._among_factors(self.matrices().paths)

    @property
    def disturbance_cov(self) -> Tensor:
        """Ω, (r, r)."""
        return self._among_factors(self.matrices().disturbance_cov)

    @property
    def factor_cov(self) -> Tensor:
        """Φ, (r, r)."""
        return self._among_factors(self.matrices().factor_cov)

    @property
    def uniqueness(self) -> Tensor:
        """ψ, (p,): each observed variable's residual variance."""
        m, count = self.matrices(), len(self.structure.table.factors)
        own = diagonal(m.disturbance_cov)[..., count:]
        return self._shown(m.uniqueness.index_add(-1, self.structure.dummy_factors, own))

    @property
    def residual_cov(self) -> Tensor:
        """Ψ, (p, p), which has `uniqueness` on its diagonal."""
        m, count = self.matrices(), len(self.structure.table.factors)
        own = m.loadings[..., count:]
        among = own @ m.disturbance_cov[..., count:, count:] @ own.mT
        return self._shown(self.structure.with_residuals(among, m))

    @property
    def implied_mean(self) -> Tensor | None:
        """μ(θ), (p,), or None without a mean structure."""
        return self._shown(self.matrices().means) if self.structure.table.means else None
