"""How rows enter the model: their units, and the ordered items' categories and thresholds.

A fit sets all of these, and training keeps the units up to date. None is a Parameter.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsem._data.categories import Labels, as_fitted, is_ordered_categorical, positions
from torchsem._data.columns import as_frame, locate
from torchsem._distributions.ordered_items import Categories
from torchsem._inference.fitted import Fitted
from torchsem._module.stored import as_bytes, from_bytes
from torchsem._runtime import working_dtype
from torchsem._spec.table import ParameterTable
from torchsem._training.features import holds_tensors
from torchsem._training.model import Trainable
from torchsem.errors import OptionError

Group = int | Tensor  # one for all rows, or each row's

WEIGHT_AFTER_FIT = 0.1  # BatchNorm's, so that one call does not undo what a fit found.
_SIZED_BY_DATA = {"_thresholds", "_categories"}  # These buffers have no columns before a fit.


class DataCoding(Trainable):
    _thresholds: Tensor
    _categories: Tensor  # the ordered items' codes in the data, if the model has such items
    _labels: Labels | None = None  # None for a state from before they were stored

    def __init__(self, table: ParameterTable, like: Tensor) -> None:
        super().__init__()
        groups, p = table.group_count, len(table.observed)
        self.register_buffer("_center", like.new_empty(2, groups, p))
        self.register_buffer("_scale", like.new_empty(p))
        self.register_buffer("_units_weight", like.new_empty(1))
        self.register_buffer("_thresholds", like.new_empty(groups * len(table.ordered), 0))
        if table.ordered:
            self.register_buffer("_categories", like.new_empty(len(table.ordered), 0))

    def _forget_data(self) -> None:
        self._center.zero_()
        self._scale.fill_(1)
        self._units_weight.fill_(1)
        for name in _SIZED_BY_DATA & self._buffers.keys():
            setattr(self, name, getattr(self, name)[:, :0])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self._center
        super()._apply(fn, recurse)
        if self._center.dtype != before.dtype and not before.is_meta:
            self._set_center(before.cpu().double().sum(0))
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.structure.has_ordered:
            destination[prefix + "_labels"] = as_bytes(self._labels).to(self._scale.device)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        if (labels := state_dict.pop(prefix + "_labels", None)) is not None and not labels.is_meta:
            self._labels = from_bytes(labels)
        for name in _SIZED_BY_DATA & self._buffers.keys():
            if (sized := state_dict.get(prefix + name)) is not None:
                own = getattr(self, name)
                setattr(self, name, own.new_empty(len(own), sized.shape[1]))
        scale = state_dict.get(prefix + "_scale")
        if scale is not None and scale.ndim != self._scale.ndim:
            self._scale = self._scale.new_empty(self._center.shape[-scale.ndim :])
        super()._load_from_state_dict(state_dict, prefix, *rest)

    # Units.

    def units(self, group: Group | slice) -> tuple[Tensor, Tensor]:
        # The centre and the scale. They are copies, since training changes them in place.
        work = working_dtype(self.structure.device)
        center, scale = self._center.to(work).sum(0)[group], self._scale.to(work, copy=True)
        if isinstance(group, Tensor):  # A traced call cannot refuse an unknown label.
            center = center.masked_fill(group.unsqueeze(-1) < 0, torch.nan)
        return center, scale if scale.ndim == 1 else scale[group]

    def _set_center(self, center: Tensor) -> None:
        high = center.to(self._center.dtype)
        self._center = torch.stack([high, (center - high).to(high.dtype)]).to(self._center.device)

    def set_units(self, center: Tensor, scale: Tensor) -> None:
        # Rows then enter as (x − center) / scale.
        self._set_center(center.expand_as(self._center[0]))
        self._scale = scale.to(self._scale.dtype).to(self._scale.device, copy=True)

    def prepend_units(self, center: Tensor, scale: Tensor) -> None:
        # For rows that were standardised before they reached the fit.
        products = (0, self.structure.p - center.shape[-1])  # They come last, and have no units.
        center = nn.functional.pad(center, products)
        scale = nn.functional.pad(scale, products, value=1.0)
        self.set_units(center + scale * self._center.sum(0), scale * self._scale)

    def _keep_coding(self, fit: Fitted) -> None:
        sample, means, like = fit.sample, self.structure.has_means, self._scale
        center = sample.centers[0]
        if fit.structure.has_means:
            # FIML estimates means even if the module has no parameters for them.
            center = torch.zeros_like(center) if means else fit.matrices.means[0]
        shift, scale = torch.zeros_like(center[0]), torch.ones_like(center[0])
        if sample.units is not None:
            shift, scale = sample.units.shift[0], sample.units.scale[0]
        center = shift + center * scale
        if (constants := sample.constants) is not None:
            center = constants.by_variable(center, 0.0 if means else constants.means)
            scale = constants.by_variable(scale, 1.0)
        self.set_units(center, scale)
        self._units_weight, self._labels = like.new_full((1,), -WEIGHT_AFTER_FIT), sample.labels
        if sample.thresholds:
            counts = list(sample.thresholds.values()) * len(sample.counts)
            cuts = list(fit.matrices.thresholds.flatten().to(like.dtype).split(counts))
            codes = [x.to(like.dtype) for x in sample.categories.values()]
            self._thresholds, self._categories = (
                nn.utils.rnn.pad_sequence(x, True, torch.inf).to(like.device) for x in (cuts, codes)
            )

    # Ordered items.

    def categories(self, group: Group) -> Categories:
        if not self._thresholds.shape[1]:
            raise OptionError("Ordered items have no thresholds until the model is fitted.")
        by_group = self._thresholds.unflatten(0, (self.structure.table.group_count, -1))
        return Categories(self.structure.ordered_items, by_group[group], self._categories)

    def in_fitted_codes(self, data: Any) -> Any:
        # New rows, with a table's ordered items coded as they were in the fit.
        if isinstance(data, Tensor) or holds_tensors(data) or (frame := as_frame(data)) is None:
            return data
        names, frame = self.structure.table.ordered, frame.copy()
        places = locate(frame.columns.tolist(), names)
        for name, place, padded in zip(names, places, self._categories.tolist(), strict=True):
            column, codes = frame.iloc[:, place], [x for x in padded if math.isfinite(x)]
            if self._labels is not None:
                frame.isetitem(place, as_fitted(column, name, self._labels.get(name), codes))
            elif is_ordered_categorical(column):
                frame.isetitem(place, positions(column))
        return frame
