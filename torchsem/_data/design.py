"""Each row's sampling weight and cluster."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsem._data.columns import as_column, as_frame, as_tensor, locate, read_columns
from torchsem.errors import DataError


def _vector(data: Any, given: Any, rows: int, option: str) -> Any:
    frame = as_frame(data)
    if isinstance(given, str):
        if frame is None:
            raise DataError(f"{option}= names a column, but the data have no names; pass a vector.")
        return frame.iloc[:, locate(frame.columns.tolist(), [given])[0]]
    if frame is not None and hasattr(given, "iloc") and not given.index.equals(frame.index):
        raise DataError(f"The index of {option}= differs from that of the data.")
    if (shape := np.shape(vector := as_column(given))) != (rows,):
        raise DataError(f"{option}= must have one value for each of {rows} rows, not {shape}.")
    return np.array(given, dtype=object) if isinstance(given, list) else vector


def read_weights(data: Any, weights: Any, rows: int, device: torch.device) -> Tensor | None:
    """(n,), with NaN where a weight is missing."""
    if weights is None:
        return None
    vector = _vector(data, weights, rows, "weights")
    if hasattr(vector, "iloc"):
        found = read_columns({"weights": vector}, ["weights"], device)[:, 0]
    else:
        found = as_tensor(vector, device, "weights")
    if ((found < 0) | found.isinf()).any():
        raise DataError("weights= must be finite, and not negative.")
    return found


def read_clusters(data: Any, cluster: Any, rows: int, device: torch.device) -> Tensor | None:
    """(n,): a number for each cluster, and -1 where the label is missing."""
    if cluster is None:
        return None
    import pandas as pd

    labels = np.asarray(_vector(data, cluster, rows, "cluster"), dtype=object)
    return torch.as_tensor(pd.factorize(labels)[0], device=device)
