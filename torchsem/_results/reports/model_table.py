"""A table of several models as it is printed: its headings, its cells and its notes.

The numbers are in a DataFrame with a row for each model, which `Comparison` describes.
"""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from torchsem._inference.hypotheses.of_fit import TITLES
from torchsem._inference.hypotheses.p_values import p_value_text
from torchsem._results.reports.text import escaped, fixed, printable
from torchsem._results.tables import frame

if TYPE_CHECKING:
    from pandas import DataFrame

# Each kind of fit index, with the ending of its columns' names.
_INDEX_SUFFIXES = {"plain": "", "scaled": "_scaled", "robust": "_robust"}
_HEADINGS = {
    "model": "Model",
    "statistic": "χ²",
    "df": "df",
    "pvalue": "p",
    "diff": "Δχ²",
    "diff_df": "Δdf",
    "diff_pvalue": "p (Δχ²)",
    "suspect": "Suspect",
    "rmsea": "RMSEA [90% CI]",
    "npar": "Parameters",
    "logl": "Log-likelihood",
}
_COUNTS = ("df", "diff_df", "npar")
_STEP = ("diff", "diff_df", "diff_pvalue")
_CRITERIA = ("npar", "logl", "aic", "bic")
_LINE_WIDTH = 88  # for the notes under a table in plain text


def _cell(column: str, value: Any) -> str:
    if isinstance(value, str):
        return printable(value)
    if math.isnan(value):
        return ""
    if column.endswith("pvalue"):
        return p_value_text(value)
    return f"{value:.0f}" if column in _COUNTS else fixed(value)


def _heading(column: str, is_ascii: bool) -> str:
    """A column's heading. Terminals and LaTeX get ASCII, since some cannot show Greek letters."""
    name = column.removesuffix("_scaled").removesuffix("_robust")
    heading = _HEADINGS.get(name, name.replace("delta_", "Δ").upper())
    if not is_ascii:
        return heading
    heading = heading.replace("(Δχ²)", "(diff)").replace("χ²", "Chisq")
    return f"{heading[1:]} diff" if heading.startswith("Δ") else heading


def _printed(table: "DataFrame", columns: Iterable[str], is_ascii: bool) -> "DataFrame":
    """These columns as text under their headings, without any that are absent or empty."""
    printed = {}
    for column in ("model", *columns):
        cells = [_cell(column, value) for value in table.get(column, ())]
        if column == "pvalue" and "resamples" in table:
            pairs = zip(cells, table.pvalue, table.resamples, strict=True)
            cells = [cell and p_value_text(pvalue, resamples) for cell, pvalue, resamples in pairs]
        if column.startswith("rmsea") and cells:
            lower, upper = (
                table[column.replace("rmsea", f"rmsea_ci_{side}")] for side in ("lower", "upper")
            )
            cells = [
                cell and f"{cell} [{fixed(low)}, {fixed(high)}]"
                for cell, low, high in zip(cells, lower, upper, strict=True)
            ]
        if any(cells):
            printed[_heading(column, is_ascii)] = cells
    return frame(printed)


def _of_fit(table: "DataFrame") -> tuple[str, ...]:
    """The columns of the test of fit. Without a saturated model, the df would mislead."""
    return ("statistic", "df", "pvalue") if table.statistic.notna().any() else ()


def _indices(kind: str) -> list[str]:
    suffix = _INDEX_SUFFIXES[kind]
    return [f"cfi{suffix}", f"tli{suffix}", f"rmsea{suffix}", "srmr"]


def _changes(kind: str) -> list[str]:
    return [f"delta_{name}" for name in _indices(kind) if not name.startswith("tli")]


def index_kinds(table: "DataFrame") -> list[str]:
    """The kinds of fit index that go with the table's tests. The first is the one to report."""
    if set(table.test) <= {"chisq", ""}:
        return ["plain"]
    return ["robust", "scaled"] if "cfi_scaled" in table else ["robust"]


def for_paper(table: "DataFrame", kind: str) -> "DataFrame":
    """One table of text with the tests, the fit indices of this `kind`, and their changes."""
    criteria = _CRITERIA if not _of_fit(table) else ("aic", "bic")
    columns = (*_of_fit(table), *_indices(kind), *criteria, *_STEP, *_changes(kind))
    printed = _printed(table, columns, is_ascii=False)
    if kind == "plain":
        return printed
    named = [name for name in printed if any(index in name for index in ("CFI", "TLI", "RMSEA"))]
    return printed.rename(columns={name: f"{name} ({kind})" for name in named})


def blocks(table: "DataFrame", is_ascii: bool) -> dict[str, "DataFrame"]:
    """The table as several narrow tables of text, by their titles."""
    columns = {_tests_title(table): [*_of_fit(table), *_STEP, "suspect"]}
    for position, kind in enumerate(index_kinds(table)):
        title = "Fit indices" if kind == "plain" else f"{kind.capitalize()} fit indices"
        names = [*_indices(kind), *_changes(kind)]
        # The SRMR has only one kind, so it is shown once.
        columns[title] = [name for name in names if not (position and "srmr" in name)]
    if "aic" in table and table.aic.notna().any():
        columns["Information criteria"] = list(_CRITERIA)
    printed = {title: _printed(table, names, is_ascii) for title, names in columns.items()}
    return {title: block for title, block in printed.items() if len(block.columns) > 1}


def _tests_title(table: "DataFrame") -> str:
    """The names of the tests of fit and of the difference tests."""
    methods = dict.fromkeys(method for method in (*table.test, *table.diff_test) if method)
    return "; ".join(TITLES[method] for method in methods)


def notes(table: "DataFrame") -> list[str]:
    """What a reader must know about single models: doubts about a fit, and why a test is absent."""
    models_by_note: dict[str, list[str]] = {}
    for row in table.itertuples():
        status = "" if row.status == "converged" else f"The fit's status is {row.status!r}."
        for note in filter(None, (status, row.note)):
            models_by_note.setdefault(note, []).append(row.model)
    return [f"{', '.join(models)}: {note}" for note, models in models_by_note.items()]


def as_text(table: "DataFrame", remarks: Sequence[str]) -> str:
    """The table's blocks as plain text, and then the remarks."""
    parts = []
    for title, block in blocks(table, is_ascii=True).items():
        spaced = block.rename(columns=" {}".format).map(" {}".format)
        lines = spaced.to_string(index=False).splitlines()
        parts.append("\n".join([f"{title}:", *map(str.rstrip, lines)]))
    parts += [textwrap.fill(printable(remark), _LINE_WIDTH) for remark in remarks]
    return "\n\n".join(parts)


def as_html(table: "DataFrame", remarks: Sequence[str]) -> str:
    """The table's blocks as HTML, and then the remarks."""
    parts = [
        f"<p><strong>{escaped(title)}</strong></p>{block.to_html(index=False)}"
        for title, block in blocks(table, is_ascii=False).items()
    ]
    parts += [f"<p>{escaped(remark)}</p>" for remark in remarks]
    # The classes keep a notebook from reading $...$ in a name as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
