"""A result as text or HTML, laid out as lavaan's summary is."""

import html
import math
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torchsem._inference.tests import TITLES
from torchsem._results import tables
from torchsem.errors import SEMError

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
_IDENTIFICATION = {"variance": "variance (disturbances 1)", "marker": "marker (first loadings 1)"}
_COLUMNS = ("Estimate", "Std.Err", "z-value", "P(>|z|)", "Std.lv", "Std.all")


class Section(NamedTuple):
    title: str
    rows: Sequence[tuple[str, ...]]  # a name, then its values
    columns: tuple[str, ...] = ()


def _number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return "NA"
    plain = value == 0 or 10.0**-digits / 2 <= abs(value) < 1e6 or abs(value) < 1e-13
    return f"{round(value, digits) + 0.0:.{digits}f}" if plain else f"{value:.2e}"


def _fixed(value: float) -> str:
    return _number(round(value, 3))


def _overview(result: Any) -> Section:
    table, counts = result.fitted.structure.table, result.fitted.sample.counts
    rows = [
        ("Status", result.status),
        ("Estimator", result.estimator.upper()),
        ("Solver", f"{result.solver}, {result.iterations} iterations"),
        ("Standard errors", result.se_method or "none"),
    ]
    if table.factors:
        rows.append(("Identification", _IDENTIFICATION[table.identification]))
    rows += [("Free parameters", str(table.parameter_count)), ("Observations", str(result.n))]
    rows += [(f"  in {label}", str(n)) for label, n in zip(table.groups, counts, strict=False)]
    return Section("Structural equation model", [*rows, ("Loss", f"{result.loss:.7g}")])


def _tests(result: Any) -> Iterator[Section]:
    both = result.fitted.discrepancy.is_efficient and (
        result.default_test == "scaled" or result.chosen_test not in ("auto", "chisq", "residual")
    )
    for method in ("chisq", "auto")[not both :] if result.has_theory else ():
        try:
            test = result.test(method)
        except SEMError as error:
            yield Section("Test of fit", [(str(error), "")])
            continue
        rows = [("Statistic", _fixed(test.statistic)), ("Degrees of freedom", str(test.df))]
        rows.append(("P-value", _fixed(test.pvalue)))
        if test.method not in ("chisq", "bollen_stine", "naive"):
            rows.append(("Scaling factor", _number(test.scaling)))
        yield Section(TITLES[test.method], rows)


def _index_rows(found: dict[str, float], suffix: str, remark: str) -> list[tuple[str, ...]]:
    if f"cfi{suffix}" not in found:
        return []
    value, low, high = (_fixed(found[f"rmsea{x}{suffix}"]) for x in ("", "_ci_lower", "_ci_upper"))
    return [
        *((name.upper() + remark, _fixed(found[name + suffix])) for name in ("cfi", "tli")),
        (f"RMSEA{remark} [90% interval]", f"{value} [{low}, {high}]"),
    ]


def _indices(result: Any) -> Iterator[Section]:
    try:
        found = result.fit_indices()
    except SEMError as error:
        yield Section("Fit indices", [(str(error), "")])
        return
    sample, own = result.fitted.sample, result.fitted.discrepancy.defines_indices
    remark = ", normal theory" if sample.influence is None else ", robust"
    main = [*_index_rows(found, "_robust", remark), ("SRMR", _fixed(found["srmr"]))]
    if sample.is_singular:
        main.append(("NA: these need a sample covariance with an inverse", ""))
    yield Section("Fit indices to report", main)
    rows: list[tuple[str, ...]] = []
    if not own:
        rows.append(("Chi-square (descriptive)", _fixed(found["chisq"])))
    if own or not sample.thresholds:
        rows += _index_rows(found, "", "") + _index_rows(found, "_scaled", ", scaled")
    rows += [(k.upper(), _fixed(found[k])) for k in ("gfi", "agfi", "aic", "bic") if k in found]
    yield Section("Other fit indices" + " (ML formulas at these estimates)" * (not own), rows)


def _estimates(result: Any, scale: str) -> Iterator[Section]:
    table, frame = result.fitted.structure.table, result.estimates(scale)
    for column, other in (("latent", "latent"), ("complete", "all")):
        frame[column] = tables.point_estimates(result.fitted, other)
    explained = {
        (row.group + 1, row.key[0]) for row in table.rows if row.key[1] == "~" and not row.is_zero
    }
    found: dict[tuple[int, str], dict[str, list[tuple[str, ...]]]] = {}
    for row in frame.itertuples():
        kind = "variance" if row.op == "~~" and row.lhs == row.rhs else row.op
        if kind == "~*~" and not result.fitted.structure.sizes[-1]:  # They are all 1.
            continue
        alone = kind in ("variance", "~1", "~*~", ":=")
        name = row.lhs if alone else row.rhs
        # As in lavaan, a dot marks the residual of a variable that others explain.
        dot = "." if row.op in ("~~", "~1") and (row.group, name) in explained else " "
        label = f" ({row.label})" if row.label and kind != ":=" else ""
        errors = ("", "", "")
        if row.se != 0 and result.se_method is not None:
            errors = (_number(row.se), _fixed(row.z), _fixed(row.pvalue))
        cells = (
            f"  {dot}{name}{label}"[2 * alone :],
            _number(row.est),
            *errors,
            _fixed(row.latent),
            _fixed(row.complete),
        )
        heading = "" if alone else f"{row.lhs} {row.op}"
        found.setdefault((row.group, kind), {}).setdefault(heading, []).append(cells)
    for group in (*range(1, table.group_count + 1), 0):
        where = f" [{table.groups[group - 1]}]" if table.groups and group else ""
        for kind, title in _SECTIONS.items():
            rows: list[tuple[str, ...]] = []
            for heading, lines in found.get((group, kind), {}).items():
                rows += [(heading,)] * bool(heading) + lines
            if rows:
                yield Section(title + where, rows, _COLUMNS)


def _sections(result: Any, scale: str) -> list[Section]:
    return [_overview(result), *_tests(result), *_indices(result), *_estimates(result, scale)]


def _remarks(result: Any) -> list[str]:
    return [f"{'Warning' if n.category else 'Note'}: {n.message}" for n in result.remarks]


def printable(text: str) -> str:
    """Without control characters, which a terminal or an XML parser would act on."""
    return "".join("\ufffd" if unicodedata.category(c) in ("Cc", "Cs", "Cn") else c for c in text)


def width(text: str) -> int:
    """In terminal cells."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def as_text(result: Any, scale: str) -> str:
    sections = _sections(result, scale)
    first = max([16, *(width(row[0]) for s in sections if s.columns for row in s.rows)])
    blocks = []
    for title, rows, columns in sections:
        lines = [f"{title}:"]
        if columns:
            for name, *cells in (("", *columns), *rows):
                values = "".join(f" {cell:>9}" for cell in cells)
                lines.append(f"  {name}{' ' * (first - width(name))}{values}".rstrip())
        else:
            lines += [f"  {name} {value:>{max(58 - width(name), 0)}}" for name, value in rows]
        blocks.append(lines)
    if remarks := _remarks(result):
        blocks.insert(
            1, [line for r in remarks for line in textwrap.wrap(r, 78, subsequent_indent="  ")]
        )
    return "\n\n".join("\n".join(map(printable, lines)) for lines in blocks)


def as_html(result: Any) -> str:
    def line(cells: tuple[str, ...], tag: str) -> str:
        name, *values = (html.escape(printable(cell)) for cell in cells)
        rest = "".join(f'<{tag} style="text-align:right">{value}</{tag}>' for value in values)
        return f'<tr><{tag} style="text-align:left;white-space:pre">{name}</{tag}>{rest}</tr>'

    parts = [f"<p><strong>{html.escape(printable(r))}</strong></p>" for r in _remarks(result)]
    for title, rows, columns in _sections(result, "raw"):
        body = "".join(line(row, "td") for row in rows)
        parts.append(f"<table>{line((title, *(columns or ('',))), 'th')}{body}</table>")
    # The classes keep a notebook from reading $...$ in a name as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
