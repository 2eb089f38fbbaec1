"""The rows of one training step with each row's group, after any mask."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsem._data.columns import holds_tensors
from torchsem._data.masks import MarkedRows, check_marked_count, for_each_row, named_mask, read_mask
from torchsem._torch_state import is_readable, is_traced
from torchsem._training.features import membership_of
from torchsem.errors import DataError


class RowReader(NamedTuple):
    """What a model or a fixed target expects of a batch."""

    features: Callable[[Any], Tensor]  # from the user's data to (..., rows, p)
    names: Sequence[str]  # the columns' names
    groups: Sequence[object]  # the groups' labels; empty without groups


def step_rows(
    reader: RowReader, data: Any, group: Any, mask: Any, least_rows: int, never_waits: bool = False
) -> tuple[Tensor, Tensor | None]:
    """Return a batch's features, (..., rows, p), and each row's group index if that matters.

    A mask selects rows, and must mark at least `least_rows`. If its values cannot be read, all the
    rows come back, with the unmarked ones in no group. `never_waits` asks for that too when the
    mask is on an accelerator, where reading it would wait for the device. Its values are then
    unchecked.
    """
    mask = named_mask(data, mask)
    if isinstance(mask, Tensor) and (not is_readable(mask) or (never_waits and not mask.is_cpu)):
        return _rows_under_hidden_mask(reader, data, group, mask)
    if mask is not None:
        if holds_tensors(data) and not isinstance(data, Mapping):
            data = reader.features(data)
        marked = MarkedRows(data, mask, reader.names)
        check_marked_count(marked.count, least_rows)
        data, group = marked.data, marked.select(group, "group")
    x = reader.features(data)
    if not reader.groups and group is None:
        return x, None
    membership = membership_of(data, group, reader.groups, x.shape[-2], x.device)
    if not is_traced() and x.is_cpu and membership is not None and (membership < 0).any():
        raise DataError("group= has missing labels.")
    return x, membership


def _rows_under_hidden_mask(
    reader: RowReader, data: Any, group: Any, mask: Tensor
) -> tuple[Tensor, Tensor]:
    """Apply a mask without reading its values, as a trace or `vmap` requires.

    All the rows come back, and the unmarked ones get a group index past the last group. They become
    copies of a marked row, so that a NaN in them does no harm and a constant feature stays
    constant.
    """
    x = reader.features(data)
    is_marked = read_mask(mask != 0 if is_readable(mask) else mask, x.shape[:-1], x.device)
    is_marked = is_marked.flatten()
    group = data[group] if isinstance(group, str) and isinstance(data, Mapping) else group
    if isinstance(group, Tensor):
        group = for_each_row(group, x.shape[:-1], "group").flatten()
    x = x.flatten(0, -2)
    first_marked = x.detach().index_select(0, is_marked.long().argmax()[None])
    x = x.where(is_marked.unsqueeze(1), first_marked.where(is_marked.any(), 0))
    membership = None
    if reader.groups or group is not None:
        membership = membership_of(None, group, reader.groups, x.shape[0], x.device)
    if membership is None:
        membership = torch.zeros_like(is_marked, dtype=torch.int64)
    return x, membership.masked_fill(~is_marked, max(len(reader.groups), 1))
