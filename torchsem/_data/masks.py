"""Masks that mark which rows of a padded batch are real, as an attention mask does."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsem._data.columns import as_column, as_frame, as_tensor, named_column
from torchsem._notes import Note
from torchsem._torch_state import is_readable
from torchsem.errors import DataError

DEPENDENT_ROWS = Note(
    "Standard errors and tests take all the marked rows as independent. If the rows of a sequence "
    "are alike, pass cluster= with a label for each sequence.",
    "dependent_rows",
)


def read_mask(
    mask: Any, rows_shape: Sequence[int], device: torch.device, argument: str = "mask"
) -> Tensor:
    """Check a mask of booleans or of 0 and 1, and return it as booleans on `device`.

    `rows_shape` is the features' shape without the last dimension. Tracing or `vmap` hides a mask's
    values, so only its shape is checked there.
    """
    if not isinstance(mask, Tensor):
        mask = as_tensor(mask, device, argument)
    if mask.shape != tuple(rows_shape):
        raise DataError(
            f"{argument} must have shape {tuple(rows_shape)}, like the features without their "
            f"last dimension, not {tuple(mask.shape)}."
        )
    if mask.dtype == torch.bool:
        return mask.to(device)
    is_marked = mask == 1
    if is_readable(mask) and not (is_marked | (mask == 0)).all():
        other = mask[~is_marked & (mask != 0)][0].item()
        raise DataError(f"{argument} must hold only 0 and 1, or booleans, and it has {other}.")
    return is_marked.to(device)


def check_marked_count(count: int, least: int, argument: str = "mask") -> None:
    """Refuse a mask that marks fewer than `least` rows."""
    if count < least:
        marked = {0: "no rows", 1: "only 1 row"}.get(count, f"only {count} rows")
        raise DataError(f"{argument} marks {marked}, and at least {least} are needed.")


def named_mask(data: Any, mask: Any) -> Any:
    """The data's entry of that name if `mask` is a string, and otherwise `mask` itself."""
    if not isinstance(mask, str):
        return mask
    if isinstance(data, Mapping) and mask in data:
        return data[mask]
    return named_column(data, mask, "mask")


def for_each_row(values: Any, rows_shape: Sequence[int], argument: str) -> Any:
    """Broadcast `values`, such as group labels, to `rows_shape`, such as (batch, time).

    They come with one value for each row, or one for each whole sequence.
    """
    if values.shape != tuple(rows_shape[: values.ndim]) or not values.ndim:
        raise DataError(
            f"{argument}= must have the mask's shape {tuple(rows_shape)}, or one value for each "
            f"sequence, not {tuple(values.shape)}."
        )
    values = values.reshape(*values.shape, *[1] * (len(rows_shape) - values.ndim))
    if isinstance(values, Tensor):
        return values.expand(*rows_shape)
    return np.broadcast_to(values, rows_shape)


class MarkedRows:
    """The rows that a mask marks, as one table. Tensors stay in their graph.

    Attributes:
        data: The rows, (count, p); or named columns, if the data had names.
        count: How many rows the mask marks.
        has_sequences: Whether the mask has several dimensions, such as (batch, time).
    """

    def __init__(self, data: Any, mask: Any, names: Sequence[str]) -> None:
        mask = named_mask(data, mask)
        cpu = torch.device("cpu")
        frame = None if isinstance(data, Mapping) else as_frame(data)
        if frame is not None:
            if hasattr(mask, "iloc") and not mask.index.equals(frame.index):
                raise DataError("The index of mask= differs from that of the data.")
            self._marks = read_mask(mask, (len(frame),), cpu)
            self.data = frame[self._marks.numpy()]
        elif isinstance(data, Mapping):
            entries = {key: _as_array(entry) for key, entry in data.items()}
            column = next((entries[name] for name in names if name in entries), _as_array(mask))
            self._marks = read_mask(mask, column.shape, cpu)
            self.data = {
                key: self.select(entry, key)
                for key, entry in entries.items()
                if entry.ndim and entry.shape == self._marks.shape[: entry.ndim]
            }
        else:
            data = data if isinstance(data, Tensor) else as_tensor(data, cpu)
            self._marks = read_mask(mask, data.shape[:-1], data.device)
            self.data = data[self._marks]
        self.count = int(self._marks.sum())
        self.has_sequences = self._marks.ndim > 1

    def select(self, labels: Any, argument: str) -> Any:
        """The marked rows' values of an argument such as `group`. None or a name passes through."""
        if labels is None or isinstance(labels, str):
            return labels
        if hasattr(labels, "iloc") and labels.shape == self._marks.shape == (len(labels),):
            return labels[self._marks.numpy(force=True)]
        labels = labels if isinstance(labels, Tensor) else np.asarray(_as_array(labels))
        labels = for_each_row(labels, self._marks.shape, argument)
        if isinstance(labels, Tensor):
            return labels[self._marks.to(labels.device)]
        return labels[self._marks.numpy(force=True)]


def _as_array(values: Any) -> Any:
    """`values` as a tensor, array or Series. Numbers in a list with strings stay numbers."""
    if isinstance(values, Tensor):
        return values
    array = as_column(values)
    return (
        np.array(values, object) if isinstance(values, list) and array.dtype.kind == "U" else array
    )
