"""What a report holds, whatever its file type."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torchsem._results.reports.summary import Section
from torchsem._results.reports.text import fixed

REPORT_TYPES = (".xlsx", ".tex", ".html")
RECORD_TITLE = "To repeat this analysis"


class Overview(NamedTuple):
    """What is said of the fit as a whole. A report adds the estimates to its sections."""

    sections: Sequence[Section]
    remarks: Sequence[str]
    has_errors: bool
    record: Sequence[Sequence[str]]  # names and texts: the model, the call, the version


def section_of(title: str, table: Any) -> Section:
    """A DataFrame. Its first column names the rows."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if math.isnan(value) else fixed(value)
        return "" if value is None else str(value)

    rows = [tuple(map(cell, row)) for row in table.itertuples(index=False)]
    return Section(title, rows, tuple(map(str, table.columns[1:])) or ("",))
