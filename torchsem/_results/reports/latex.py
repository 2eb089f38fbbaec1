"""A report as LaTeX tables to `\\input`. Users' names are escaped, so they never act as markup."""

from torchsem._results.reports import journal
from torchsem._results.reports.contents import RECORD_TITLE, Overview
from torchsem._results.reports.summary import Section
from torchsem._results.reports.text import printable

_LATEX = str.maketrans(
    {c: "\\" + c for c in "&%$#_{}"}
    | {c: f"{{{c}}}" for c in "[]*"}  # After \\, LaTeX would read these as its options.
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"$\sim$"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "-": "-{}", "`": r"\textasciigrave{}"}
    | {"→": r"$\rightarrow$", "↔": r"$\leftrightarrow$", "χ": r"$\chi$", "²": "$^2$"}
    | {"'": r"\textquotesingle{}"}
)


def _escaped(text: str) -> str:
    return printable(text).translate(_LATEX)


def _row(name: str, cells: tuple[str, ...], count: int) -> str:
    """One row of a table. A heading has no cells, and gets `count` empty ones."""
    values = [_escaped(cell).replace("-{}", "$-$") for cell in cells] or [""] * count
    indent = r"\quad " if name.startswith("  ") else ""
    return " & ".join([indent + _escaped(name.strip()), *values]) + r" \\"


def _journal_table(table: journal.Journal) -> str:
    count = len(table.columns)
    headings = (
        f"${name}$" if name in journal.SYMBOLS else _escaped(name) for name in table.columns
    )
    names = " & ".join(["Parameter", *headings])
    header = rf"\toprule {names} \\ \midrule"
    note = rf"\emph{{Note.}} {_escaped(table.note)}"
    lines = [
        r"\begin{longtable}{lrrrcrc}",
        rf"\caption{{{journal.CAPTION}}} \\",
        rf"{header} \endfirsthead",
        rf"{header} \endhead",
        *(
            _row(f"  {line.name}", journal.cells_of(line), count)
            if line.numbers
            else rf"\multicolumn{{{count + 1}}}{{l}}{{\emph{{{_escaped(line.name)}}}}} \\*"
            for line in table.lines
        ),
        r"\bottomrule",
        rf"\multicolumn{{{count + 1}}}{{p{{0.8\linewidth}}}}{{\footnotesize{note}}}",
        r"\end{longtable}",
    ]
    return "\n".join(lines)


def _plain_table(section: Section) -> str:
    """A section as a table without a caption."""
    title, rows, columns = section
    count = len(columns) or 1
    lines = [
        rf"\begin{{longtable}}{{l{'r' * count}}}",
        r"\toprule",
        " & ".join(map(_escaped, (title, *(columns or ("",))))) + r" \\",
        r"\midrule\endhead",
        *(_row(name, tuple(cells), count) for name, *cells in rows),
        r"\bottomrule",
        r"\end{longtable}",
        r"\addtocounter{table}{-1}",  # A table without a caption should take no number.
    ]
    return "\n".join(lines)


def as_latex(table: journal.Journal, contents: Overview) -> str:
    """The whole report: the journal's table, remarks, sections, and how to repeat the fit."""
    record = (
        rf"\noindent\emph{{{_escaped(name)}}}"
        + "".join(rf"\\ \texttt{{{_escaped(line)}}}" for line in text.splitlines())
        for name, text in contents.record
    )
    blocks = [
        "% These tables need the packages booktabs and longtable. The first one stands alone.",
        _journal_table(table),
        r"\begingroup\footnotesize\raggedright\setlength{\tabcolsep}{3pt}",
        *(rf"\noindent {_escaped(remark)}" for remark in contents.remarks),
        *map(_plain_table, contents.sections),
        rf"\noindent\textbf{{{RECORD_TITLE}}}",
        *record,
    ]
    return "\n\n".join([*blocks, "\\endgroup\n"])
