"""Each row's sampling weight and cluster."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsem._data.columns import as_tensor, one_for_each_row, read_columns, warn_of_lookalikes
from torchsem.errors import DataError


def read_weights(data: Any, weights: Any, rows: int, device: torch.device) -> Tensor | None:
    """(n,), with NaN where a weight is missing."""
    if weights is None:
        return None
    vector = one_for_each_row(data, weights, rows, "weights", "value")
    if hasattr(vector, "iloc"):
        name = weights if isinstance(weights, str) else "weights"
        found = read_columns({name: vector}, [name], device)[:, 0]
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

    labels = np.asarray(one_for_each_row(data, cluster, rows, "cluster", "value"), dtype=object)
    codes, distinct = pd.factorize(labels)
    warn_of_lookalikes(distinct, "cluster")
    return torch.as_tensor(codes, dtype=torch.int64, device=device)
