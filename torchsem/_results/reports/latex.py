"""A report as LaTeX tables to `\\input`. Users' names stay text."""

from torchsem._results.reports import journal
from torchsem._results.reports.contents import RECORD_TITLE, Overview
from torchsem._results.reports.summary import Section
from torchsem._results.reports.text import printable

_LATEX = str.maketrans(
    {c: "\\" + c for c in "&%$#_{}"}
    | {c: f"{{{c}}}" for c in "[]*"}  # After a row's end these would be read as its options.
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"$\sim$"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "-": "-{}", "`": r"\textasciigrave{}"}
    | {"→": r"$\rightarrow$", "↔": r"$\leftrightarrow$", "χ": r"$\chi$", "²": "$^2$"}
    | {"'": r"\textquotesingle{}"}
)


def _latex(text: str) -> str:
    return printable(text).translate(_LATEX)


def _row(name: str, cells: tuple[str, ...], count: int) -> str:
    values = [_latex(cell).replace("-{}", "$-$") for cell in cells] or [""] * count
    indent = r"\quad " if name.startswith("  ") else ""
    return " & ".join([indent + _latex(name.strip()), *values]) + r" \\"


def _journal_table(table: journal.Journal) -> str:
    names = rf"Parameter & Estimate & $SE$ & $p$ & Standardised & {_latex(table.interval)}"
    header, note = rf"\toprule {names} \\ \midrule", rf"\emph{{Note.}} {_latex(table.note)}"
    lines = [
        r"\begin{longtable}{lrrrrc}",
        rf"\caption{{{journal.CAPTION}}} \\",
        rf"{header} \endfirsthead",
        rf"{header} \endhead",
        *(
            _row(f"  {x.name}", journal.cells_of(x), 5)
            if x.numbers
            else rf"\multicolumn{{6}}{{l}}{{\emph{{{_latex(x.name)}}}}} \\*"
            for x in table.lines
        ),
        r"\bottomrule",
        rf"\multicolumn{{6}}{{p{{0.8\linewidth}}}}{{\footnotesize{note}}}",
        r"\end{longtable}",
    ]
    return "\n".join(lines)


def _plain_table(section: Section) -> str:
    title, rows, columns = section
    count = len(columns) or 1
    rows = [
        tuple(
            "< .001" if x == "0.000" and {row[0], name} & journal.P_VALUES else x
            for x, name in zip(row, ("", *(columns or ("",))), strict=False)
        )
        for row in rows
    ]
    lines = [
        rf"\begin{{longtable}}{{l{'r' * count}}}",
        r"\toprule",
        " & ".join(map(_latex, (title, *(columns or ("",))))) + r" \\",
        r"\midrule\endhead",
        *(_row(name, tuple(cells), count) for name, *cells in rows),
        r"\bottomrule",
        r"\end{longtable}",
        r"\addtocounter{table}{-1}",  # It has no caption, so it should take no number.
    ]
    return "\n".join(lines)


def as_latex(table: journal.Journal, contents: Overview) -> str:
    record = (
        rf"\noindent\emph{{{_latex(name)}}}"
        + "".join(rf"\\ \texttt{{{_latex(line)}}}" for line in text.splitlines())
        for name, text in contents.record
    )
    blocks = [
        "% These tables need the packages booktabs and longtable. The first one stands alone.",
        _journal_table(table),
        r"\begingroup\footnotesize\raggedright\setlength{\tabcolsep}{3pt}",
        *(rf"\noindent {_latex(remark)}" for remark in contents.remarks),
        *map(_plain_table, contents.sections),
        rf"\noindent\textbf{{{RECORD_TITLE}}}",
        *record,
    ]
    return "\n\n".join([*blocks, "\\endgroup\n"])
