"""A result in sections, laid out as lavaan's summary is, and those as text or HTML."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from torchsem._results.reports.outline import Estimate, Panel, explained_by
from torchsem._results.reports.text import escaped, fixed, number, printable, width

_SECTIONS = {
    "=~": "Latent variables",
    "<~": "Composites",
    "~": "Regressions",
    "~~": "Covariances",
    "~1": "Intercepts",
    "|": "Thresholds",
    "variance": "Variances",
    "~*~": "Scale factors",
    ":=": "Defined parameters",
}


class Section(NamedTuple):
    title: str
    rows: Sequence[tuple[str, ...]]  # a name, then its values
    columns: tuple[str, ...] = ()


class Matrix(Section):
    """A section whose columns are as narrow as they can be."""


def titled(sections: Iterable[Section], panel: Panel) -> Iterator[Section]:
    for section in sections:
        yield section._replace(title=f"{section.title} [{panel.title}]") if panel.title else section


def estimate_sections(
    rows: Sequence[Estimate], has_errors: bool, level: float, ci: bool
) -> Iterator[Section]:
    """From the rows of one level of one group."""
    explained = explained_by(row for row in rows if not row.is_zero)
    limits = tuple(f"{100 * share:g}%" for share in ((1 - level) / 2, (1 + level) / 2))

    def has_interval(kind: str) -> bool:
        return has_errors and (ci or kind == ":=")

    found: dict[str, dict[str, list[tuple[str, ...]]]] = {}
    for row in rows:
        kind = row.kind
        alone = kind in ("variance", "~1", "~*~", ":=")
        name = row.lhs if alone else row.rhs
        # As in lavaan, a dot marks the residual of a variable that others explain.
        dot = "." if row.op in ("~~", "~1") and name in explained else " "
        label = f" ({row.label})" if row.label and kind != ":=" else ""
        errors = [number(row.se), fixed(row.z), fixed(row.pvalue)]
        errors += [number(row.ci_lower), number(row.ci_upper)] if has_interval(kind) else []
        cells = (
            f"  {dot}{name}{label}"[2 * alone :],
            number(row.est),
            *(errors if row.se != 0 and has_errors else [""] * len(errors)),
            fixed(row.std_lv),
            fixed(row.std_all),
        )
        heading = "" if alone else f"{row.lhs} {row.op}"
        found.setdefault(kind, {}).setdefault(heading, []).append(cells)
    for kind, title in _SECTIONS.items():
        lines: list[tuple[str, ...]] = []
        for heading, own in found.get(kind, {}).items():
            lines += [(heading,), *own] if heading else own
        columns = ("Estimate", "Std.Err", "z-value", "P(>|z|)")
        shown = (*columns, *limits) if has_interval(kind) else columns
        if lines:
            yield Section(title, lines, (*shown, "Std.lv", "Std.all"))


def r_squared_sections(table: Any, panel: Panel) -> Iterator[Section]:
    rows = table[(table.group == panel.group) & (table.get("level", 1) == panel.level)]
    if lines := [(f" {row.variable}", fixed(row.r2)) for row in rows.itertuples()]:
        yield Section("R-square", lines, ("Estimate",))


def _matrix_lines(matrix: Matrix) -> Iterator[str]:
    header = ("", *(f"{name} " for name in matrix.columns))  # Each cell ends in a space or a mark.
    rows = [header, *(row for row in matrix.rows if len(row) > 1)]
    widths = [max(width(row[k]) for row in rows if k < len(row)) for k in range(len(header))]
    for name, *cells in (header, *matrix.rows):
        values = (
            " " * (1 + size - width(x)) + x for x, size in zip(cells, widths[1:], strict=False)
        )
        yield f"  {name}{' ' * (widths[0] - width(name))}{''.join(values)}".rstrip()


def as_text(sections: Sequence[Section], remarks: Sequence[str]) -> str:
    lists = (s for s in sections if s.columns and not isinstance(s, Matrix))
    first = max([16, *(width(row[0]) for s in lists for row in s.rows)])
    blocks = []
    for section in sections:
        title, rows, columns = section
        lines = [f"{title}:"]
        if isinstance(section, Matrix):
            lines += _matrix_lines(section)
        elif columns:
            for name, *cells in (("", *columns), *rows):
                values = "".join(f" {cell:>9}" for cell in cells)
                lines.append(f"  {name}{' ' * (first - width(name))}{values}".rstrip())
        else:
            lines += [f"  {name} {value:>{max(58 - width(name), 0)}}" for name, value in rows]
        blocks.append(lines)
    if remarks:
        blocks.insert(
            1, [line for r in remarks for line in textwrap.wrap(r, 78, subsequent_indent="  ")]
        )
    return "\n\n".join("\n".join(map(printable, lines)) for lines in blocks)


def as_html(sections: Sequence[Section], remarks: Sequence[str]) -> str:
    def line(cells: tuple[str, ...], tag: str) -> str:
        name, *values = map(escaped, cells)
        rest = "".join(f'<{tag} style="text-align:right">{value}</{tag}>' for value in values)
        return f'<tr><{tag} style="text-align:left;white-space:pre">{name}</{tag}>{rest}</tr>'

    parts = [f"<p><strong>{escaped(r)}</strong></p>" for r in remarks]
    for title, rows, columns in sections:
        body = "".join(line(row, "td") for row in rows)
        parts.append(f"<table>{line((title, *(columns or ('',))), 'th')}{body}</table>")
    # The classes keep a notebook from reading $...$ in a name as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
