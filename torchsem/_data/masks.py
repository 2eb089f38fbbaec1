"""Masks that mark which rows of a padded batch are real, as an attention mask does."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsem._data.columns import as_tensor
from torchsem._torch_state import is_readable
from torchsem.errors import DataError


def read_mask(
    mask: Any, rows_shape: Sequence[int], device: torch.device, argument: str = "mask"
) -> Tensor:
    """A boolean mask on `device`. `rows_shape` is the features' shape without the last dimension.

    A trace or `vmap` hides a mask's values. Only its shape is checked there.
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
