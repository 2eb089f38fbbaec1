"""Join the tables that the processes of `torch.distributed` hold, with their weights and labels."""

from typing import Any

import numpy as np
import torch.distributed as dist
from torch import Tensor

from torchsem._data.columns import as_frame, one_for_each_row
from torchsem._data.loaders import SAME_SHARDS
from torchsem._data.sources import DataArguments
from torchsem._notes import listing
from torchsem.errors import DataError

_BY_ROW = ("data", "group", "weights", "cluster", "mask", "auxiliary")


def _on_host(value: Any) -> Any:
    return value.detach().cpu().numpy() if isinstance(value, Tensor) else value


def _joined(shards: list[Any]) -> Any:
    """One argument's values in all the processes. None and columns' names stay as they are."""
    first = shards[0]
    are_names = isinstance(first, list | tuple) and all(shard == first for shard in shards)
    if first is None or isinstance(first, str) or (are_names and isinstance(first[0], str)):
        return first
    if as_frame(first) is None:
        return np.concatenate([np.asarray(shard) for shard in shards])
    import pandas as pd

    return pd.concat(map(as_frame, shards), ignore_index=True)


def _check_clusters_are_apart(shards: list[DataArguments]) -> None:
    """Refuse a label in two shards, which may be one cluster or two that were numbered alike."""
    seen: set[object] = set()
    for shard in shards:
        labels = one_for_each_row(shard.data, shard.cluster, len(shard.data), "cluster", "value")
        own = {label for label in np.asarray(labels).ravel().tolist() if label == label}
        if repeated := (own & seen) - {None}:
            raise DataError(
                f"The clusters {listing(sorted(map(str, repeated)))} are in several processes. "
                "Keep each cluster in one shard, under a label that no other shard uses."
            )
        seen |= own


def gathered(given: DataArguments) -> DataArguments:
    """The arguments for the rows of all the processes. Every process must call this."""
    shards: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(shards, DataArguments(*map(_on_host, given)))
    fingerprints = {(len(x.data), repr(np.asarray(x.data).tolist()[:5])) for x in shards}
    if len(fingerprints) == 1:
        raise DataError(SAME_SHARDS)
    if given.cluster is not None:
        _check_clusters_are_apart(shards)
    joined = {name: _joined([getattr(shard, name) for shard in shards]) for name in _BY_ROW}
    return given._replace(**joined)
