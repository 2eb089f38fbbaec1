"""Which group each row belongs to."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsem._data.columns import named_column, one_for_each_row, warn_of_lookalikes
from torchsem._data.masks import MarkedRows
from torchsem._notes import listing
from torchsem.errors import DataError


def read_groups(
    data: Any, group: Any, labels: Sequence[object], rows: int, device: torch.device
) -> Tensor | None:
    """Each row's group as a position in `labels`, or -1 where the label is missing."""
    if not labels:
        if group is not None:
            raise DataError("group= needs a model with groups: SEMModule(spec, groups=[labels]).")
        return None
    if group is None:
        raise DataError("The model has groups, so group= must say which each row belongs to.")
    import pandas as pd

    vector = one_for_each_row(data, group, rows, "group", "label")
    codes, seen = pd.factorize(np.asarray(vector, dtype=object))
    position = {label: g for g, label in enumerate(labels)}
    if unknown := [label for label in seen if label not in position]:
        raise DataError(
            f"The group label {listing(map(repr, unknown))} is not in groups={list(labels)!r}."
        )
    lookup = np.array([*(position[label] for label in seen), -1])
    return torch.as_tensor(lookup[codes], dtype=torch.int64, device=device)


def labels_in(data: Any, group: Any, mask: Any = None) -> list[Any]:
    """The group labels in order of first appearance, as lavaan takes them."""
    import pandas as pd

    if mask is not None:
        marked = MarkedRows(data, mask, ())
        data, group = marked.data, marked.select(group, "group")
    group = named_column(data, group, "group") if isinstance(group, str) else group
    labels = pd.Series(group.tolist() if hasattr(group, "tolist") else group, dtype=object)
    distinct = labels.dropna().unique().tolist()
    warn_of_lookalikes(distinct, "group")
    return distinct
