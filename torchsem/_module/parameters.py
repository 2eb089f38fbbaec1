"""The module's state: masked raw Parameters, and the constrained matrices that they stand for.

Each raw Parameter has the shape of its matrix, behind a group dimension. Its mask marks
the cells that are free; a tied parameter lives in its first cell. No other cell is ever
read, so no optimiser can move a fixed value or break a tie.
"""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsem._data.columns import as_tensor
from torchsem._inference.fitted import Fitted
from torchsem._linalg.bures import answer_dtype, working_dtype
from torchsem._linalg.matrices import diagonal
from torchsem._runtime import computing, full_precision
from torchsem._spec.table import ParameterTable
from torchsem._structure.admissibility import BOUNDARY, margin_names, margins
from torchsem._structure.layout import Array
from torchsem._structure.start import neutral_values
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import OptionError, SpecError

FORMAT = 2  # Of the state dict.

_NAMES = (
    "loadings",
    "paths",
    "disturbances",
    "uniqueness",
    "residual_covs",
    "intercepts",
    "factor_intercepts",
)


class ModelParameters(nn.Module):
    structure: Structure
    raw_uniqueness: nn.Parameter
    _format: Tensor
    _center: Tensor
    _scale: Tensor
    _thresholds: Tensor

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
        like = torch.empty(0, device=device, dtype=dtype)
        self._adopt(table, bounds, torch.device("cpu"))
        structure, layout = self.structure, self.structure.layout
        groups, p, r = table.group_count, layout.p, layout.r
        if bounds:
            self._check_bounds()
        raw = neutral_values(structure, raw=bounds)
        values, mask = np.zeros((groups, layout.width)), self._mask().reshape(groups, -1)
        values.flat[self._cells.numpy()] = raw.numpy()
        start, shapes = 0, ((p, r), (r, r), (r, r), *[(-1,)] * 4)
        for name, shape, size in zip(_NAMES, shapes, layout.sizes, strict=False):
            if size:
                part, free = (
                    torch.from_numpy(x[:, start : start + size].copy().reshape(groups, *shape))
                    for x in (values, mask)
                )
                self.register_parameter(f"raw_{name}", nn.Parameter(part.to(like)))
                self.register_buffer(f"{name}_mask", free.to(like.device))
            start += size
        self.register_buffer("_format", like.new_tensor([FORMAT, bounds], dtype=torch.int64))
        # The centre is a sum of two numbers, so that float32 can hold a large offset.
        self.register_buffer("_center", like.new_zeros(2, groups, p))
        self.register_buffer("_scale", like.new_ones(p))
        self.register_buffer("_thresholds", like.new_zeros(groups * len(table.ordered), 0))
        self._follow_device()

    def _adopt(self, table: ParameterTable, bounds: bool, device: torch.device) -> None:
        self._bounds = bounds
        structure = self.structure = Structure(table, device)
        layout, _ = structure.layout, structure.reparameterisation
        self._names = [name for name, size in zip(_NAMES, layout.sizes, strict=False) if size]
        with torch.inference_mode(False):
            self._cells = structure.tensor(layout.cell[layout.first_rows])

    def _mask(self) -> Array:
        layout = self.structure.layout
        mask = np.zeros(self.structure.table.group_count * layout.width, bool)
        mask[layout.cell[layout.first_rows]] = True
        return mask

    def _follow_device(self) -> None:
        if self.raw_uniqueness.device != self.structure.device:
            self._adopt(self.structure.table, self._bounds, self.raw_uniqueness.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        center = None if self._center.is_meta else self._center.cpu().double().sum(0)
        dtype = self._center.dtype
        super()._apply(fn, recurse)
        if center is not None and self._center.dtype != dtype:
            self._set_center(center)
        self._follow_device()
        return self

    def _check_bounds(self) -> None:
        for position, row in enumerate(self.structure.table.rows):
            if row.is_variance and min(row.value, row.start or 0) < 0:
                name = self.structure.table.name(position)
                raise SpecError(
                    f"The variance '{name}' is set below zero, which needs bounds=False."
                )

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        errors: list[str] = rest[-1]
        stored, count = state_dict.get(f"{prefix}_format"), len(errors)
        if stored is not None and int(stored[0]) != FORMAT:
            errors.append(f"The state has format {int(stored[0])}, from a later torchsem.")
        elif stored is not None and bool(stored[1]) != self._bounds:
            errors.append(f"The state is of a model with bounds={bool(stored[1])}.")
        keys = [f"{prefix}{name}_mask" for name in self._names]
        if all(key in state_dict for key in keys):
            theirs = np.concatenate([state_dict[key].flatten(1).cpu().numpy() for key in keys], 1)
            if not np.array_equal(theirs.flatten(), self._mask()):
                errors.append("The state is of a model with other free parameters.")
        if len(errors) > count:
            return
        if (thresholds := state_dict.get(f"{prefix}_thresholds")) is not None:
            self._thresholds = self._thresholds.new_empty(
                len(self._thresholds), thresholds.shape[1]
            )
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self._follow_device()

    def working_theta(self) -> Tensor:
        # θ in the working dtype, which `theta` rounds to the module's.
        work, start = (
            working_dtype(self.structure.device),
            int(self.structure.table.group_count > 1),
        )
        parts = [getattr(self, f"raw_{name}").flatten(start).to(work) for name in self._names]
        raw = torch.cat(parts, -1).flatten().index_select(0, self._cells)
        return self.structure.reparameterisation.constrain(raw) if self._bounds else raw

    def matrices(self) -> Matrices:
        with full_precision(self.structure.device):
            return self.structure.matrices(self.working_theta())

    def _shown(self, by_group: Tensor) -> Tensor:
        return (by_group if self.structure.table.groups else by_group[0]).to(
            answer_dtype(self.raw_uniqueness)
        )

    def store_theta(self, theta: Tensor) -> None:
        layout = self.structure.layout
        flat = theta.new_zeros(self.structure.table.group_count * layout.width)
        flat[self._cells] = (
            self.structure.reparameterisation.unconstrain(theta) if self._bounds else theta
        )
        parts = flat.view(-1, layout.width).split([size for size in layout.sizes if size], 1)
        with torch.inference_mode(self.raw_uniqueness.is_inference()), torch.no_grad():
            for name, part in zip(self._names, parts, strict=True):
                parameter = getattr(self, f"raw_{name}")
                parameter.copy_(part.reshape(parameter.shape))

    def _set_center(self, center: Tensor) -> None:
        high = center.to(self._center.dtype)
        self._center = torch.stack([high, (center - high).to(high.dtype)]).to(self._center.device)

    def keep(self, fit: Fitted) -> None:
        # A fit's estimates, with the units and thresholds that its rows were measured in.
        sample, means = fit.sample, self.structure.has_means
        self.store_theta(fit.theta[0, : self.structure.size])
        center = torch.cat([stage.center for stage in sample.stages])
        if fit.structure.has_means and not sample.thresholds:
            # FIML estimates means even if the module has no parameters for them.
            center = torch.zeros_like(center) if means else fit.matrices.means[0]
        shift, scale = torch.zeros_like(center[0]), torch.ones_like(center[0])
        if sample.units is not None:
            shift, scale = sample.units.shift[0], sample.units.scale[0]
        self._set_center(shift + center * scale)
        self._scale = scale.to(self._scale, copy=True)
        if sample.thresholds:
            counts = list(sample.thresholds.values()) * len(sample.counts)
            cuts = fit.matrices.thresholds.flatten().split(counts)
            self._thresholds = nn.utils.rnn.pad_sequence(list(cuts), True, torch.inf).to(
                self._thresholds
            )

    def set_theta(self, theta: Any) -> None:
        """Set the free parameters, ordered as `parameter_names`."""
        structure = self.structure
        with computing(structure.p, structure.device):
            theta = as_tensor(theta, structure.device, "theta")
            if theta.shape != (structure.size,) or not theta.isfinite().all():
                raise OptionError(f"theta must hold {structure.size} finite numbers.")
            distances = margins(structure, structure.matrices(theta))
            if self._bounds and (distances < -BOUNDARY).any():
                name = margin_names(structure)[int(distances.argmin())]
                raise OptionError(f"In this theta {name} is negative, which needs bounds=False.")
            self.store_theta(theta)

    def forward(self) -> Tensor:
        """Σ(θ): (p, p), or (G, p, p) with groups."""
        with full_precision(self.structure.device):
            cov = self.structure.moments(self.matrices()).cov
            return self._shown((cov + cov.mT) / 2)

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
