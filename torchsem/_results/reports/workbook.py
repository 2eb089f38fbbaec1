"""Excel workbooks. Numbers are stored as numbers, and users' names stay text."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchsem._files import buffered
from torchsem._notes import optional
from torchsem._results.reports import journal
from torchsem._results.reports.text import names_p_values, printable, width

JOURNAL_SHEET = "Table"
_P_FORMAT = f'[<{journal.LEAST_P}]"< .001";.000'
_LONGEST_TITLE = 31  # Excel's limit for the name of a sheet
_LAST_RAW_COLUMN = 6  # In the journal's table, the standardised numbers follow this column.
_LINE_HEIGHT = 15.5  # in points
_NOTE_WIDTH = 130  # about how many characters fit across the journal's table
_WIDEST_COLUMN = 80  # in characters, so that a long remark does not fill the screen


def _put(sheet: Any, row: int, column: int, value: Any, number_format: str = "0.000") -> Any:
    """Write a value to a cell, counted from 1, and return the cell. NaN and ±∞ leave it empty."""
    cell = sheet.cell(row, column)
    if isinstance(value, float | int):
        cell.value = value if math.isfinite(value) else None
        cell.number_format = number_format if isinstance(value, float) else "General"
    elif value is not None:
        cell.value = printable(str(value))
        # Mark it as a string, or Excel would read "=~" as a formula.
        cell.data_type = "s"
        cell.quotePrefix = True
    return cell


def _add_table(book: Any, title: str, table: Any) -> None:
    """Add a sheet that holds a DataFrame, with p-values in their own number format."""
    sheet = book.create_sheet(
        re.sub(r"[][:*?/\\']", " ", printable(title))[:_LONGEST_TITLE] or "Sheet"
    )
    bold = optional("openpyxl.styles", "files").Font(bold=True)
    is_p_row = [any(map(names_p_values, row)) for row in table.values] if "value" in table else []
    for j, (name, column) in enumerate(table.items(), 1):
        (heading := _put(sheet, 1, j, name)).font = bold
        values = column.astype(object).where(column.notna(), None).tolist()
        for i, value in enumerate(values):
            is_p = names_p_values(name) or (name == "value" and is_p_row[i])
            # A bootstrap's p-value of 0 need not be below 0.001.
            is_p &= not (name == "pvalue" and value == 0 and "resamples" in table)
            _put(sheet, i + 2, j, value, _P_FORMAT if is_p else "0.000")
        widest = max(8, *(width(text) for text in (str(name), *values) if isinstance(text, str)))
        sheet.column_dimensions[heading.column_letter].width = min(widest, _WIDEST_COLUMN) + 2
    sheet.freeze_panes = "A2"


def _add_journal(book: Any, table: journal.Journal) -> None:
    """Add the sheet with the journal's table: its caption, header, lines and note."""
    styles = optional("openpyxl.styles", "files")
    sheet = book.create_sheet(JOURNAL_SHEET)
    rule = styles.Side("thin")
    italic = styles.Font(italic=True)
    _put(sheet, 1, 1, journal.CAPTION).font = styles.Font(bold=True)
    limits = [f"{table.interval} {side}" for side in ("lower", "upper")]
    raw_limits = [f"Estimate {limit}" for limit in limits]
    header = ["Parameter", "Estimate", "SE", "p", *raw_limits, "Standardised", *limits]
    last_row = len(table.lines) + 2
    for j, name in enumerate(header, 1):
        cell = _put(sheet, 2, j, name)
        cell.border = styles.Border(top=rule, bottom=rule)
        cell.alignment = styles.Alignment("right" if j > 1 else "left")
        sheet.cell(last_row, j).border = styles.Border(bottom=rule)
        sheet.column_dimensions[cell.column_letter].width = max(len(name) + 2, 11)
    for i, line in enumerate(table.lines, 3):
        cell = _put(sheet, i, 1, line.name)
        cell.alignment = styles.Alignment(indent=1 if line.numbers else 0)
        cell.font = styles.Font() if line.numbers else italic
        for j, value in enumerate(line.numbers or (), 2):
            is_tiny = j <= _LAST_RAW_COLUMN and 0 < abs(value) < journal.LEAST_PLAIN
            number_format = "0.0E+0" if is_tiny else "0.00"
            _put(sheet, i, j, value, _P_FORMAT if header[j - 1] == "p" else number_format)
        if line.varies:
            _put(sheet, i, 2, journal.VARIES).alignment = styles.Alignment("right")
    widest = max([20, *(width(line.name) for line in table.lines)])
    sheet.column_dimensions["A"].width = min(widest, _WIDEST_COLUMN) + 2
    _put(sheet, last_row + 1, 1, f"Note. {table.note}").alignment = styles.Alignment(
        vertical="top", wrap_text=True
    )
    sheet.merge_cells(
        start_row=last_row + 1, end_row=last_row + 1, start_column=1, end_column=len(header)
    )
    sheet.row_dimensions[last_row + 1].height = _LINE_HEIGHT * (len(table.note) // _NOTE_WIDTH + 2)
    sheet.sheet_view.showGridLines = False


def write_workbook(
    tables: Mapping[str, Any], path: Path, for_journal: journal.Journal | None = None
) -> None:
    """Write a workbook with a sheet for each DataFrame, and one for any journal's table."""
    book = optional("openpyxl", "files").Workbook()
    book.remove(book.active)
    for title, table in tables.items():
        _add_table(book, title, table)
    if for_journal is not None:  # Last, so that programs find the others where they expect them.
        _add_journal(book, for_journal)
    with buffered(path) as file:
        book.save(file)
