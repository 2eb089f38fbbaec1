"""Read the sampling design: the weight and the cluster of each of the n rows."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsem._data.columns import as_tensor, one_for_each_row, read_columns, warn_of_lookalikes
from torchsem._wording import option
from torchsem.errors import DataError


def read_weights(data: Any, weights: Any, rows: int, device: torch.device) -> Tensor | None:
    """The sampling weights, (n,), from a column's name or a vector. A missing weight is NaN."""
    if weights is None:
        return None
    vector = one_for_each_row(data, weights, rows, "weights", "value")
    if hasattr(vector, "iloc"):
        name = weights if isinstance(weights, str) else "weights"
        values = read_columns({name: vector}, [name], device)[:, 0]
    else:
        values = as_tensor(vector, device, "weights")
    if ((values < 0) | values.isinf()).any():
        raise DataError(f"{option('weights')} must be finite, and not negative.")
    return values.clone()  # A result may keep them, and these may be the user's own tensor.


def read_clusters(data: Any, cluster: Any, rows: int, device: torch.device) -> Tensor | None:
    """Each row's cluster number, (n,), from a column's name or a vector of labels.

    Clusters are numbered from 0 as they first appear. A missing label gives -1.
    """
    if cluster is None:
        return None
    import pandas as pd

    labels = np.asarray(one_for_each_row(data, cluster, rows, "cluster", "value"), dtype=object)
    codes, distinct = pd.factorize(labels)
    warn_of_lookalikes(distinct, "cluster")
    return torch.as_tensor(codes, dtype=torch.int64, device=device)
