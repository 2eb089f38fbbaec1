"""`InputCoding`: how a module reads rows, by their units and their ordered items' categories.

Rows enter the model as (x − center) / scale. A fit sets all of this, and training keeps the units
up to date. It lives in these buffers of the module, for G groups, p variables and k ordered items:

    _center        (2, G, p)       The centre is the sum of the two, so float32 can hold a large one
    _scale         (p,) or (G, p)  The second, if each group was standardised by itself
    _units_weight  (1,)            The next batch's weight in the units; negative after a fit
    _thresholds    (G·k, K − 1)    For at most K categories, padded with ∞
    _categories    (k, K)          The items' codes in the data, padded likewise
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchsem._data.categories import Labels, as_fitted, is_ordered_categorical, positions
from torchsem._data.columns import as_frame, holds_tensors, locate
from torchsem._distributions.categories import Categories
from torchsem._inference.fitted import AnyFit
from torchsem._notes import listing, warn
from torchsem._runtime import working_dtype
from torchsem._state.maps import IndexMaps
from torchsem._state.stored import as_bytes, from_bytes
from torchsem._torch_state import is_opaque
from torchsem.errors import DataError, DataWarning, OptionError

Group = int | Tensor  # one group for all rows, or each row's

WEIGHT_AFTER_FIT = 0.1  # BatchNorm's momentum, so that one call does not undo what a fit found.
# In training the units are a running average. A batch's weight in it falls from 1 at this rate
# to this floor, so it forgets an encoder's early features and then settles.
_WEIGHT_DECAY, _LEAST_WEIGHT = 0.02, 0.01
_SIZED_BY_DATA = {"_thresholds", "_categories"}  # These buffers have no columns before a fit.
# A mean is off if it is so many standard deviations and so many standard errors from the model's.
_NOTABLE_OFFSET, _OFFSET_ERRORS = 0.5, 6.0
_FEW_ROWS = 8  # With fewer there is no telling, and near that many the errors are too small.


class InputCoding:
    """Reads and writes the coding buffers of one module. It holds no values of its own."""

    def __init__(self, module: Any, maps: IndexMaps) -> None:
        self._module = module
        self._structure = maps.structure
        self._items = maps.observation.categorical

    # The buffers.

    def register_buffers(self, like: Tensor) -> None:
        module, groups, p = self._module, self._structure.table.group_count, self._structure.p
        module.register_buffer("_center", like.new_empty(2, groups, p))
        module.register_buffer("_scale", like.new_empty(p))
        module.register_buffer("_units_weight", like.new_empty(1))
        module.register_buffer("_thresholds", like.new_empty(groups * len(self._items), 0))
        if self._items:
            module.register_buffer("_categories", like.new_empty(len(self._items), 0))

    def reset(self) -> None:
        """Forget the units, thresholds and categories."""
        module = self._module
        module._center.zero_()
        module._scale.fill_(1)
        module._units_weight.fill_(1)
        for name in _SIZED_BY_DATA & module._buffers.keys():
            setattr(module, name, getattr(module, name)[:, :0])

    @property
    def _labels(self) -> Labels | None:
        """What the items' codes stood for in the fit. A state of format 2 or earlier has None."""
        return getattr(self._module, "_labels", None)

    def stored_labels(self) -> dict[str, Tensor]:
        """The labels as an entry of a state dict, if the model has ordered items."""
        return {"_labels": as_bytes(self._labels)} if self._items else {}

    def prepare_to_load(self, state_dict: Any, prefix: str) -> None:
        """Take the labels out of a state dict, and give the buffers the shapes that it has."""
        module = self._module
        labels = state_dict.pop(prefix + "_labels", None)
        if labels is not None and not labels.is_meta:
            module._labels = from_bytes(labels)
        for name in _SIZED_BY_DATA & module._buffers.keys():
            if (stored := state_dict.get(prefix + name)) is not None:
                buffer = getattr(module, name)
                setattr(module, name, buffer.new_empty(len(buffer), stored.shape[1]))
        scale = state_dict.get(prefix + "_scale")
        if scale is not None and scale.ndim != module._scale.ndim:
            module._scale = module._scale.new_empty(module._center.shape[-scale.ndim :])

    def adopt_fit(self, fit: AnyFit) -> None:
        """Keep the units, thresholds and categories that a fit's rows were measured in."""
        module, sample, has_means = self._module, fit.sample, self._structure.has_means
        center = sample.centers[0]
        if fit.structure.has_means:
            # FIML estimates means even if the module has no parameters for them.
            center = torch.zeros_like(center) if has_means else fit.matrices.means[0]
        shift, scale = torch.zeros_like(center[0]), torch.ones_like(center[0])
        if sample.units is not None:
            shift, scale = sample.units.shift[0], sample.units.scale[0]
        center = shift + center * scale
        if (constants := sample.constants) is not None:
            center = constants.by_variable(center, 0.0 if has_means else constants.means)
            scale = constants.by_variable(scale, 1.0)
        self.set_units(center, scale)
        module._units_weight = module._scale.new_full((1,), -WEIGHT_AFTER_FIT)
        module._labels = sample.labels
        if self._items:
            counts = list(sample.thresholds.values()) * self._structure.table.group_count
            module._thresholds = self._padded(fit.matrices.thresholds.flatten().split(counts))
            module._categories = self._padded(sample.categories.values())

    def _padded(self, rows: Any) -> Tensor:
        like = self._module._scale
        rows = [row.to(like.dtype) for row in rows]
        return nn.utils.rnn.pad_sequence(rows, True, torch.inf).to(like.device)

    # Units.

    def units(self, group: Group | slice) -> tuple[Tensor, Tensor]:
        """The centre and the scale. They are copies, since training changes them in place."""
        dtype = working_dtype(self._structure.device)
        center = self._module._center.to(dtype).sum(0)[group]
        scale = self._module._scale.to(dtype, copy=True)
        if isinstance(group, Tensor):  # A traced call cannot refuse an unknown label.
            center = center.masked_fill(group.unsqueeze(-1) < 0, torch.nan)
        return center, scale if scale.ndim == 1 else scale[group]

    def _set_center(self, center: Tensor) -> None:
        like = self._module._center
        rounded = center.to(like.dtype)
        remainder = (center - rounded).to(like.dtype)
        self._module._center = torch.stack([rounded, remainder]).to(like.device)

    def set_units(self, center: Tensor, scale: Tensor) -> None:
        """Rows then enter as (x − center) / scale."""
        module = self._module
        self._set_center(center.expand_as(module._center[0]))
        module._scale = scale.to(module._scale.dtype).to(module._scale.device, copy=True)

    def keep_center_after_cast(self, center_before: Tensor) -> None:
        """Split the centre anew, since casting its two parts one by one would lose digits."""
        if self._module._center.dtype != center_before.dtype and not center_before.is_meta:
            self._set_center(center_before.cpu().double().sum(0))

    def shift_center(self, shift: Tensor) -> None:
        """Move the centre by (G, p) float64 values in the model's units."""
        center = self._module._center.to(shift.device).double().sum(0)
        self._set_center(center + self._module._scale.to(shift.device) * shift)

    def prepend_units(self, center: Tensor, scale: Tensor) -> None:
        """Allow for columns that were standardised before they reached the fit."""
        # Variables that are made from the columns come last, and have no units of their own.
        padding = (0, self._structure.p - center.shape[-1])
        center = nn.functional.pad(center, padding)
        scale = nn.functional.pad(scale, padding, value=1.0)
        self.set_units(center + scale * self._module._center.sum(0), scale * self._module._scale)

    def follow_units(
        self,
        center: Tensor,
        variances: Tensor | None,
        after_fit: bool,
        present: Tensor | None = None,
    ) -> None:
        """Move the units towards a training batch's, in place and without reading any value.

        `variances` is None if the batch was not standardised. Units that a fit set move only
        `after_fit`. `present` marks the groups that the batch has, (G, 1).
        """
        buffers = self._module._buffers  # Faster than getattr.
        weight, scale, stored = buffers["_units_weight"], buffers["_scale"], buffers["_center"]
        step = weight.abs_() if after_fit else weight.clamp(min=0)
        if present is not None:
            step = step * present.any()
            center = torch.where(present, center, stored.sum(0))
        if variances is None:
            scale.lerp_(torch.ones_like(scale), step)
        else:  # The variance of the mixture, which also counts how the batches' means differ.
            between = (center - stored.sum(0)).square().mean(0).to(scale.dtype)
            mixed = torch.addcmul(scale.square(), between, step)
            mixed = mixed.lerp(variances.to(scale.dtype), step)
            scale.copy_(torch.where((mixed > 0) & (step > 0), mixed.sqrt(), scale))
        target = torch.zeros_like(stored)
        target[0] = center
        stored.lerp_(target, step)
        least = _LEAST_WEIGHT
        settled = torch.full_like(weight, least) if after_fit else weight.clamp(max=least)
        weight.lerp_(settled, _WEIGHT_DECAY)

    # Checks of new rows.

    def check_column_order(self, *arguments: Any) -> None:
        """Refuse data without column names, if the model's own order of them is in doubt."""
        if not self._module._order_is_doubtful:
            return
        tables = [x[0] if isinstance(x, list | tuple) and x else x for x in arguments]
        if any(table is not None and as_frame(table) is None for table in tables):
            raise DataError(
                "The data have no column names, and the model's variables appear out of their "
                f"numerical order ({listing(self._structure.table.columns)}). Say which column is "
                "which with SEMModule(spec, observed=[...]), or pass a DataFrame."
            )

    def check_centring(self, rows: Tensor) -> None:
        """Warn of uncentred rows after a fit to a covariance matrix that came without means."""
        module = self._module
        if self._structure.has_means or is_opaque(rows):
            return
        if rows.numel() < _FEW_ROWS * rows.shape[-1]:
            return
        was_fitted_without_means = (module._units_weight < 0) & ~module._center.any()
        if was_fitted_without_means and are_off_centre(rows.detach()):
            warn(
                "These rows are far from centred, and the model was fitted without their means. "
                "Pass mean= beside cov= in the fit, or centre the rows.",
                DataWarning,
                "uncentred_rows",
            )

    # Ordered items.

    def categories(self, group: Group | slice) -> Categories | None:
        """The ordered items' thresholds in this group, with their codes; None if there are none."""
        module, structure = self._module, self._structure
        if not self._items:
            return None
        if not module._thresholds.shape[1]:
            return self._stated_categories(group)
        by_group = module._thresholds.unflatten(0, (structure.table.group_count, -1))
        return Categories(structure.ordered_items, by_group[group], module._categories)

    def _stated_categories(self, group: Group | slice) -> Categories:
        """The categories 0, 1, ... of a model that has not been fitted, if its syntax gives them.

        The thresholds are placeholders for the model's parameters.
        """
        structure = self._structure
        stated = {(row.lhs, row.rhs) for row in structure.table.listed_rows if row.op == "|"}
        counts = [sum(name == item for name, _ in stated) for item in self._items]
        pairs = zip(self._items, counts, strict=True)
        needed = {(item, f"t{k + 1}") for item, count in pairs for k in range(max(count, 1))}
        if not needed <= stated:
            raise OptionError(
                "Ordered items have no thresholds until the model is fitted, unless its syntax "
                "names them all, as in 'x1 | t1 + t2'."
            )
        like = self._module._scale
        codes = self._padded(torch.arange(count + 1, device=like.device) for count in counts)
        thresholds = codes[:, 1:].expand(structure.table.group_count, -1, -1)
        return Categories(structure.ordered_items, thresholds[group], codes)

    def in_fitted_codes(self, data: Any) -> Any:
        """New rows, with a table's ordered items coded as they were in the fit."""
        if not self._items or holds_tensors(data) or (frame := as_frame(data)) is None:
            return data
        frame = frame.copy()
        places = locate(frame.columns.tolist(), self._items)
        all_codes = self._module._categories.tolist()
        for name, place, padded in zip(self._items, places, all_codes, strict=True):
            column = frame.iloc[:, place]
            if self._labels is not None:
                codes = [code for code in padded if math.isfinite(code)]
                frame.isetitem(place, as_fitted(column, name, self._labels.get(name), codes))
            elif is_ordered_categorical(column):
                frame.isetitem(place, positions(column))
        return frame


def are_off_centre(residuals: Tensor) -> bool:
    """Whether some column's mean is far from 0, both by its size and beyond chance."""
    residuals = residuals.reshape(-1, residuals.shape[-1])
    counts = residuals.isfinite().sum(0)
    offsets = residuals.nanmean(0)
    deviations = (residuals - offsets).square().nanmean(0).sqrt()
    by_chance = _OFFSET_ERRORS * counts.rsqrt() * (1 + _FEW_ROWS / counts)
    is_offset = offsets.abs() > deviations * by_chance.clamp(min=_NOTABLE_OFFSET)
    return bool((is_offset & (counts >= _FEW_ROWS) & (deviations > 0)).any())
