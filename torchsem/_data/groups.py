"""Read which group each row belongs to, for a model that is fitted to several groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsem._data.columns import named_column, one_for_each_row, warn_of_lookalikes
from torchsem._data.masks import MarkedRows
from torchsem._notes import listing
from torchsem._wording import option
from torchsem.errors import DataError


def read_groups(
    data: Any, group: Any, labels: Sequence[object], rows: int, device: torch.device
) -> Tensor | None:
    """Each row's group, (rows,), as a position in the model's `labels`, or -1 if it has no label.

    `group` is the name of a column of `data`, or a vector. A model without groups gives None.
    """
    if not labels:
        if group is not None:
            raise DataError("group= needs a model with groups: SEMModule(spec, groups=[labels]).")
        return None
    if group is None:
        raise DataError(
            f"The model has groups, so {option('group')} must say which each row belongs to."
        )
    import pandas as pd

    vector = one_for_each_row(data, group, rows, "group", "label")
    codes, seen = pd.factorize(np.asarray(vector, dtype=object))
    position = {label: g for g, label in enumerate(labels)}
    if unknown := [label for label in seen if label not in position]:
        raise DataError(
            f"The group label {listing(map(repr, unknown))} is not in "
            f"{option('groups', list(labels))}."
        )
    lookup = np.array([*(position[label] for label in seen), -1])
    return torch.as_tensor(lookup[codes], dtype=torch.int64, device=device)


def labels_in(data: Any, group: Any, mask: Any = None) -> list[Any]:
    """The group labels in order of first appearance, as lavaan takes them."""
    import pandas as pd

    if mask is not None:
        marked = MarkedRows(data, mask, ())
        data = marked.data
        group = marked.select(group, "group")
    group = named_column(data, group, "group") if isinstance(group, str) else group
    labels = pd.Series(group.tolist() if hasattr(group, "tolist") else group, dtype=object)
    distinct = labels.dropna().unique().tolist()
    warn_of_lookalikes(distinct, "group")
    return distinct
