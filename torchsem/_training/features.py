"""Read features, group labels and cluster labels from a user's arguments, keeping any gradient."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any

import torch
from torch import Tensor

from torchsem._data.columns import as_tensor, holds_tensors, locate, read_columns
from torchsem._data.groups import read_groups
from torchsem._observation.base import ObservationModel
from torchsem._state.module import ModelParts
from torchsem._torch_state import is_traced
from torchsem.errors import DataError


def stacked(value: Any, device: torch.device, what: str) -> Tensor:
    """Turn nested lists of tensors and numbers into one tensor, keeping their gradients.

    `what` names the argument in error messages.
    """
    if isinstance(value, Tensor):
        return value
    if not holds_tensors(value):
        return as_tensor(value, device, what)
    parts = [stacked(item, device, what) for item in value]
    if any(part.shape != parts[0].shape for part in parts):
        raise DataError(
            f"The parts of {what} differ in shape: {[tuple(x.shape) for x in parts][:5]}."
        )
    return torch.stack(parts)


def features(model: ModelParts, data: Any) -> Tensor:
    """The model's p columns of `data` as a tensor, (..., rows, p), on the model's device.

    `data` is a tensor, a table, a dict of columns or a list of rows. A product column such as "x:z"
    that a dict lacks is computed from its parts.
    """
    structure = model.structure
    names = structure.table.columns
    x = data
    if isinstance(data, Tensor):
        pass
    elif not holds_tensors(data):
        return read_columns(data, names, structure.device, model.observation.categorical)
    elif isinstance(data, Mapping):
        data = dict(data)
        for name in (name for name in names if ":" in name and name not in data):
            parts = [list(data)[k] for k in locate(list(data), name.split(":"))]
            data[name] = stacked([data[part] for part in parts], structure.device, "x").prod(0)
        labels = list(data)
        keys = (
            names
            if all(name in data for name in names)
            else [labels[k] for k in locate(labels, names)]
        )
        x = stacked([data[key] for key in keys], structure.device, "x").movedim(0, -1)
    else:
        x = stacked(data, structure.device, "x")
    return checked_features(x, len(names), structure.device)


def checked_features(x: Tensor, width: int, device: torch.device) -> Tensor:
    """Return `x` after checking that it is real, on `device`, and of shape (..., rows, width)."""
    if x.ndim < 2 or x.shape[-1] != width or x.is_complex():
        raise DataError(f"x must be real, with shape (rows, {width}), not {tuple(x.shape)}.")
    if x.device != device:
        raise DataError(f"x is on {x.device} and the model is on {device}.")
    return x


def membership_of(
    data: Any, group: Any, labels: Sequence[object], rows: int, device: torch.device
) -> Tensor | None:
    """Each row's index in `labels`, (rows,), or −1 for a missing label. None without groups.

    Numeric labels in a traced tensor, or in one on an accelerator, are matched without reading them
    on the host. An unknown label then gets −1 too.
    """
    if isinstance(group, str) and isinstance(data, Mapping) and group in data:
        group, data = data[group], None
    numbers = [label for label in labels if isinstance(label, int | float)]
    on_device = isinstance(group, Tensor) and (is_traced() or group.device.type != "cpu")
    if not (on_device and labels and len(numbers) == len(labels)):
        return read_groups(None if holds_tensors(data) else data, group, labels, rows, device)
    if group.shape != (rows,):
        raise DataError(
            f"group= must have one label for each of {rows} rows, not {tuple(group.shape)}."
        )
    membership = torch.full_like(group, -1, dtype=torch.long)
    for position, label in enumerate(numbers):
        membership = membership.masked_fill(group == label, position)
    return membership.to(device)


def checked_clusters(observation: ObservationModel, clusters: Any, what: str) -> Tensor | None:
    """Return `clusters` after checking that they are given for a two-level model, and only then.

    A negative index is a missing label, and is refused. `what` names the caller in the message.
    """
    if observation.needs_clusters != (clusters is not None):
        raise DataError(f"{what} needs cluster= if the model has two levels, and only then.")
    if clusters is not None and (clusters < 0).any():
        raise DataError("cluster= has missing labels.")
    return clusters


def chosen_groups(
    data: Any,
    group: Any,
    labels: Sequence[object],
    rows: Sequence[int] | None,
    device: torch.device,
) -> int | Tensor:
    """Resolve `group=` to one group's index, or to each row's if it is a vector or a column.

    `labels` are the model's groups. `rows` is the data's shape without the features, or None to
    take the number of rows from `group`.
    """
    if group is None and len(labels) <= 1:
        return 0
    if not labels:
        raise DataError("group= needs a model with groups: SEMModule(spec, groups=[labels]).")
    if group is None:
        raise DataError(
            f"The model has groups, so group= must give one of {list(labels)!r} or a vector."
        )
    if getattr(group, "ndim", None) == 0:
        group = group.item()
    is_column = isinstance(group, str) and group in getattr(
        data, "columns", data if isinstance(data, Mapping) else ()
    )
    if not is_column and (isinstance(group, str) or not isinstance(group, Sized)):
        if group not in labels:
            raise DataError(f"group={group!r} is no column, and not in groups={list(labels)!r}.")
        return labels.index(group)
    count = rows[-1] if rows else len(group)
    membership = membership_of(data, group, labels, count, device)
    assert membership is not None
    if not is_traced() and not membership.is_meta and (membership < 0).any():
        raise DataError("group= has missing or unknown labels.")
    return membership
