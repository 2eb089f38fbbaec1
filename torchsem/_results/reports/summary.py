"""The sections of a summary, laid out as lavaan's are, and their rendering as text or HTML."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from torchsem._inference.hypotheses.p_values import p_value_text
from torchsem._results.reports.outline import Estimate, Panel, explained_by
from torchsem._results.reports.text import (
    escaped,
    fixed,
    names_p_values,
    number,
    printable,
    width,
)

_TITLES = {
    "=~": "Latent variables",
    "<~": "Composites",
    "~": "Regressions",
    "~~": "Covariances",
    "~1": "Intercepts",
    "|": "Thresholds",
    "variance": "Variances",
    "~*~": "Scale factors",
    "by": "Moderators' slopes",
    "logit": "Log odds against class 1",
    ":=": "Defined parameters",
}
_LAVAAN_P_COLUMN = "P(>|z|)"


class Section(NamedTuple):
    """A titled table of printed cells. Without `columns`, each row is a name and one value."""

    title: str
    rows: Sequence[tuple[str, ...]]  # a name, then its values
    columns: tuple[str, ...] = ()


class Matrix(Section):
    """A section whose columns are as narrow as they can be."""


def without_zero_p_values(section: Section) -> Section:
    """The section with "< 0.001" for each p-value that it has as 0.000.

    This works on the printed cells, because a saved result holds its overview only in that form.
    """
    p_columns = {
        position
        for position, name in enumerate(section.columns, 1)
        if name == _LAVAAN_P_COLUMN or names_p_values(name)
    }

    def corrected(row: tuple[str, ...]) -> tuple[str, ...]:
        positions = {1} if len(row) == 2 and names_p_values(row[0]) else p_columns
        return tuple(
            p_value_text(0.0) if cell == "0.000" and position in positions else cell
            for position, cell in enumerate(row)
        )

    return section._replace(rows=list(map(corrected, section.rows)))


def titled(sections: Iterable[Section], panel: Panel) -> Iterator[Section]:
    """The sections, with the panel's group and level added to their titles."""
    for section in sections:
        yield section._replace(title=f"{section.title} [{panel.title}]") if panel.title else section


def estimate_sections(
    rows: Sequence[Estimate], has_errors: bool, level: float, ci: bool
) -> Iterator[Section]:
    """A section for each kind of parameter among the estimates of one level of one group.

    `has_errors` says that there are standard errors. `ci` adds intervals of coverage `level`, which
    defined parameters have in any case.
    """
    explained = explained_by(row for row in rows if not row.is_zero)
    limits = tuple(f"{100 * share:g}%" for share in ((1 - level) / 2, (1 + level) / 2))

    def has_interval(kind: str) -> bool:
        return has_errors and (ci or kind == ":=")

    rows_by_kind: dict[str, dict[str, list[tuple[str, ...]]]] = {}
    for row in rows:
        kind = row.kind
        has_no_heading = kind in ("variance", "~1", "~*~", ":=")
        name = row.lhs if has_no_heading else row.rhs
        name = "intercept" if (kind, name) == ("logit", "1") else name
        # As in lavaan, a dot marks the residual of a variable that others explain.
        dot = "." if row.op in ("~~", "~1") and name in explained else " "
        label = f" ({row.label})" if row.label and kind != ":=" else ""
        inference = [number(row.se), fixed(row.z), fixed(row.pvalue)]
        inference += [number(row.ci_lower), number(row.ci_upper)] if has_interval(kind) else []
        cells = (
            f"  {dot}{name}{label}"[2 * has_no_heading :],  # indented only under a heading
            number(row.est),
            *(inference if row.se != 0 and has_errors else [""] * len(inference)),
            fixed(row.std_lv),
            fixed(row.std_all),
        )
        if row.varies:
            cells = (cells[0], "varies")
        elif kind == "logit":  # Log odds have no standardised form.
            cells = cells[:-2]
        heading = "" if has_no_heading or kind == "logit" else f"{row.lhs} {row.op}"
        rows_by_kind.setdefault(kind, {}).setdefault(heading, []).append(cells)
    for kind, title in _TITLES.items():
        lines: list[tuple[str, ...]] = []
        for heading, rows_of_heading in rows_by_kind.get(kind, {}).items():
            lines += [(heading,), *rows_of_heading] if heading else rows_of_heading
        columns = ("Estimate", "Std.Err", "z-value", _LAVAAN_P_COLUMN)
        headers = (*columns, *limits) if has_interval(kind) else columns
        if lines:
            yield Section(title, lines, (*headers, "Std.lv", "Std.all"))


def r_squared_sections(table: Any, panel: Panel) -> Iterator[Section]:
    """The panel's part of the DataFrame of R², as one section, or as none if it is empty."""
    rows = table[(table.group == panel.group) & (table.get("level", 1) == panel.level)]
    if lines := [(f" {row.variable}", fixed(row.r2)) for row in rows.itertuples()]:
        yield Section("R-square", lines, ("Estimate",))


def _matrix_lines(matrix: Matrix) -> Iterator[str]:
    """A matrix as aligned lines. A row with only a name is a remark, and sets no widths."""
    header = ("", *(f"{name} " for name in matrix.columns))  # Each cell ends in a space or a mark.
    rows = [header, *(row for row in matrix.rows if len(row) > 1)]
    widths = [max(width(row[k]) for row in rows if k < len(row)) for k in range(len(header))]
    for name, *cells in (header, *matrix.rows):
        values = (
            " " * (1 + size - width(cell)) + cell
            for cell, size in zip(cells, widths[1:], strict=False)
        )
        yield f"  {name}{' ' * (widths[0] - width(name))}{''.join(values)}".rstrip()


def as_text(sections: Sequence[Section], remarks: Sequence[str]) -> str:
    """The sections as plain text, with the remarks after the first."""
    lists = (section for section in sections if section.columns and not isinstance(section, Matrix))
    name_width = max([16, *(width(row[0]) for section in lists for row in section.rows)])
    blocks = []
    for section in sections:
        title, rows, columns = section
        lines = [f"{title}:"]
        if isinstance(section, Matrix):
            lines += _matrix_lines(section)
        elif columns:
            for name, *cells in (("", *columns), *rows):
                values = "".join(f" {cell:>9}" for cell in cells)
                lines.append(f"  {name}{' ' * (name_width - width(name))}{values}".rstrip())
        else:
            lines += [f"  {name} {value:>{max(58 - width(name), 0)}}" for name, value in rows]
        blocks.append(lines)
    if remarks:
        blocks.insert(
            1,
            [
                line
                for remark in remarks
                for line in textwrap.wrap(remark, 78, subsequent_indent="  ")
            ],
        )
    return "\n\n".join("\n".join(map(printable, lines)) for lines in blocks)


def as_html(sections: Sequence[Section], remarks: Sequence[str]) -> str:
    """The sections as HTML tables, with the remarks before them."""

    def line(cells: tuple[str, ...], tag: str) -> str:
        name, *values = map(escaped, cells)
        rest = "".join(f'<{tag} style="text-align:right">{value}</{tag}>' for value in values)
        return f'<tr><{tag} style="text-align:left;white-space:pre">{name}</{tag}>{rest}</tr>'

    parts = [f"<p><strong>{escaped(remark)}</strong></p>" for remark in remarks]
    for title, rows, columns in sections:
        body = "".join(line(row, "td") for row in rows)
        parts.append(f"<table>{line((title, *(columns or ('',))), 'th')}{body}</table>")
    # The classes keep a notebook from reading $...$ in a name as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
