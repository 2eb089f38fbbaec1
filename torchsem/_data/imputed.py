"""The mark that `impute` leaves on its tables, by which a fit can tell what they are good for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

_KEY = "torchsem_imputed"  # in the DataFrame's `attrs`, which pandas keeps through most operations


class Imputed(NamedTuple):
    """The columns that were filled, and the column of the groups that were imputed apart."""

    columns: Sequence[str]
    group: str | None


def mark_as_imputed(table: Any, columns: Sequence[Any], group: Any) -> None:
    table.attrs[_KEY] = {
        "columns": [*map(str, columns)],
        "group": group if group is None else str(group),
    }


def imputed_in(data: Any) -> Imputed | None:
    """How the data were imputed, if `impute` made them."""
    mark = getattr(data, "attrs", {}).get(_KEY)
    return None if mark is None else Imputed(**mark)
