"""What a report holds, whatever its file type."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torchsem._inference.hypotheses.p_values import p_value_text
from torchsem._results.reports.summary import Section
from torchsem._results.reports.text import fixed, names_p_values

REPORT_TYPES = (".xlsx", ".tex", ".html", ".docx")
RECORD_TITLE = "To repeat this analysis"
POOLED_TEST_ROW = "Tests pooled"  # the row of an overview that names each imputation's own test


class Overview(NamedTuple):
    """What a report says of the fit as a whole. A report adds the estimates to its sections."""

    sections: Sequence[Section]
    remarks: Sequence[str]  # the warnings and notes, as printed
    has_errors: bool  # whether there are standard errors to show
    record: Sequence[Sequence[str]]  # names and texts: the model, the call, the version


def with_row_names(table: Any) -> Any:
    """A DataFrame with its index as a first column, unless the index only numbers the rows."""
    if table.index.dtype.kind in "iu" and table.index.name is None:
        return table
    return table.reset_index(
        names=[name or "" for name in table.index.names], allow_duplicates=True
    )


def section_of(title: str, table: Any) -> Section:
    """A DataFrame as a section of printed cells. Its first column names the rows."""
    table = table.astype(object).where(table.notna(), None)

    def cell(column: object, value: Any) -> str:
        if isinstance(value, float):
            return p_value_text(value) if names_p_values(column) else fixed(value)
        return "" if value is None else str(value)

    rows = [tuple(map(cell, table.columns, row)) for row in table.itertuples(index=False)]
    return Section(title, rows, tuple(map(str, table.columns[1:])) or ("",))


def for_reading(table: Any) -> Any:
    """A table of estimates without its tests, and with its groups by label if it has any."""
    has_errors = table.se.notna().any()
    unread = ["z", "pvalue", "group", *([] if has_errors else ["se", "ci_lower", "ci_upper"])]
    table = table.drop(columns=unread, errors="ignore")
    return table.rename(columns={"group_label": "group"})
