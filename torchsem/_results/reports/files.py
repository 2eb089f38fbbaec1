"""A result as an Excel workbook, LaTeX tables or an HTML page. Users' names stay text in each."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchsem._notes import optional
from torchsem._results.reports.summary import Section, as_html
from torchsem._results.reports.text import printable, width

REPORT_TYPES = (".xlsx", ".tex", ".html")
_LATEX = str.maketrans(
    {c: "\\" + c for c in "&%$#_{}"}
    | {c: f"{{{c}}}" for c in "[]*"}  # After a row's end these would be read as its options.
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"$\sim$"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "-": "-{}", "`": r"\textasciigrave{}"}
)
_PAGE = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Structural equation model</title>
<style>
body { font: 15px/1.4 system-ui, sans-serif; color: #222; max-width: 58em; margin: 2em auto;
       padding: 0 1em; }
svg { display: block; max-width: 100%; height: auto; margin: auto; }
figure { margin: 0 0 2em; text-align: center; }
table { border-collapse: collapse; width: 100%; margin: 0 0 1.6em; break-inside: avoid;
        font-variant-numeric: tabular-nums; border: solid #222; border-width: 1.5px 0; }
th { border-bottom: 1px solid #222; }
th, td { padding: 0.15em 0.6em; white-space: nowrap; }
th + th, td + td { width: 4.2em; }
p { background: #fff6dd; padding: 0.6em 0.9em; }
strong { font-weight: normal; }
div { overflow-x: auto; }
</style>
"""


def as_page(
    sections: Sequence[Section], remarks: Sequence[str], svg: str | None, is_raw: bool
) -> str:
    """It needs no other file, and runs no script."""
    caption = f"<figcaption>{'Raw' if is_raw else 'Standardised'} estimates</figcaption>"
    picture = "<p>The model has too many variables for a diagram.</p>"
    picture = picture if svg is None else f"<figure>{svg}{caption}</figure>"
    body = f"<h1>Structural equation model</h1>\n{picture}{as_html(sections, remarks)}"
    return f"{_PAGE}{body}\n</html>\n"


def _latex(text: str) -> str:
    return printable(text).translate(_LATEX)


def as_latex(sections: Sequence[Section], remarks: Sequence[str]) -> str:
    """Tables to `\\input`."""
    blocks = [
        "% These tables need the packages booktabs and longtable.",
        r"\begingroup\footnotesize\setlength{\tabcolsep}{3pt}",
    ]
    for title, rows, columns in sections:
        count = len(columns) or 1
        lines = [rf"\begin{{longtable}}{{l{'r' * count}}}", r"\toprule"]
        lines += [
            " & ".join(map(_latex, (title, *(columns or ("",))))) + r" \\",
            r"\midrule\endhead",
        ]
        for name, *cells in rows:
            values = [_latex(cell).replace("-{}", "$-$") for cell in cells] or [""] * count
            indent = r"\quad " if name.startswith("  ") else ""
            lines.append(" & ".join([indent + _latex(name.strip()), *values]) + r" \\")
        blocks.append("\n".join([*lines, r"\bottomrule", r"\end{longtable}"]))
    blocks += [rf"\noindent {_latex(remark)}" for remark in remarks]
    return "\n\n".join([*blocks, "\\endgroup\n"])


def write_workbook(tables: Mapping[str, Any], path: Path) -> None:
    """A sheet for each DataFrame."""
    book = optional("openpyxl", "files").Workbook()
    book.remove(book.active)
    bold = optional("openpyxl.styles", "files").Font(bold=True)
    for title, table in tables.items():
        sheet = book.create_sheet(title)
        widths: dict[str, int] = {}
        for i, row in enumerate([table.columns, *table.itertuples(index=False)], 1):
            for j, value in enumerate(row, 1):
                if value is None or (isinstance(value, float) and not math.isfinite(value)):
                    continue
                is_number = isinstance(value, float | int)
                cell = sheet.cell(i, j, value if is_number else printable(str(value)))
                if not is_number:  # Or "=~" would be a formula.
                    cell.data_type, cell.quotePrefix = "s", True
                    widths[cell.column_letter] = max(
                        widths.get(cell.column_letter, 8), width(cell.value)
                    )
                elif isinstance(value, float):
                    cell.number_format = "0.000"
                if i == 1:
                    cell.font = bold
        for letter, characters in widths.items():
            sheet.column_dimensions[letter].width = min(characters, 80) + 2
        sheet.freeze_panes = "A2"
    book.save(path)
