"""A report as a Word document. Its tables are Word's own, with rules as in APA style."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from torchsem._files import buffered
from torchsem._notes import optional
from torchsem._results.reports import journal
from torchsem._results.reports.contents import RECORD_TITLE, Overview
from torchsem._results.reports.summary import Section
from torchsem._results.reports.text import printable, width

# Lengths are in points.
_MARGIN = 72
_TEXT_WIDTH = 451  # what A4, the narrower of the usual papers, leaves between the margins
_FONT_SIZE = 9
_CHARACTER_WIDTH = 4.9  # a little more than a digit of Times New Roman at that size
_CELL_PADDING = 12
_INDENT = 9
_LONGEST_UNBROKEN = 28  # characters. A longer cell wraps, and does not widen its column.
_TABLE_TEXT = "Table Text"  # the paragraph style of all cells, so that one edit restyles them


def _points(length: float) -> Any:
    return optional("docx.shared", "files").Pt(length)


def _element(tag: str, **attributes: str) -> Any:
    """An element of Word's XML, for the settings that python-docx has no property for."""
    oxml = optional("docx.oxml", "files")
    named = {oxml.ns.qn(f"w:{name}"): value for name, value in attributes.items()}
    return oxml.OxmlElement(f"w:{tag}", named)


def _new_document() -> Any:
    """An empty document with the report's fonts, and without its template's author and date."""
    docx = optional("docx", "files")
    document = docx.Document()
    properties = document.core_properties
    properties.title = "Structural equation model"
    properties.author = properties.comments = ""
    properties.created = properties.modified = datetime.now(UTC)
    page = document.sections[0]
    page.left_margin = page.right_margin = _points(_MARGIN)
    normal = document.styles["Normal"]
    normal.font.name = "Times New Roman"
    style = document.styles.add_style(_TABLE_TEXT, docx.enum.style.WD_STYLE_TYPE.PARAGRAPH)
    style.base_style = normal
    style.font.size = _points(_FONT_SIZE)
    style.paragraph_format.space_before = style.paragraph_format.space_after = _points(1.5)
    style.paragraph_format.line_spacing = 1.0
    return document


def _column_widths(section: Section) -> list[float]:
    """The width that each column needs, with that of the names first."""
    header = (section.title, *(section.columns or ("",)))
    rows = [header, *(row for row in section.rows if len(row) > 1)]
    characters = (
        max(width(row[position]) for row in rows if position < len(row))
        for position in range(len(header))
    )
    return [
        min(count, _LONGEST_UNBROKEN) * _CHARACTER_WIDTH + _CELL_PADDING for count in characters
    ]


def _page_wide_parts(section: Section) -> Iterator[Section]:
    """The section as tables that each fit across a page. Each repeats the rows' names."""
    name_width, *widths = _column_widths(section)
    first = 0
    for stop in range(1, len(widths) + 1):
        if stop == len(widths) or name_width + sum(widths[first : stop + 1]) > _TEXT_WIDTH:
            rows = [(name, *cells[first:stop]) for name, *cells in section.rows]
            yield Section(section.title, rows, section.columns[first:stop])
            first = stop


def _add_rules(row: Any, *sides: str) -> None:
    """Draw a thin line along the "top" or "bottom" of a row's cells."""
    for cell in row._tr.tc_lst:  # noqa: SLF001  (`row.cells` would repeat a merged cell)
        borders = _element("tcBorders")
        borders.extend(_element(side, val="single", sz="4", color="auto") for side in sides)
        cell.get_or_add_tcPr().append(borders)


def _add_row(table: Any, texts: Sequence[str], style: Any) -> Any:
    """Add and return a row of a name and its values. A name alone is a heading, in italics."""
    align = optional("docx.enum.text", "files").WD_ALIGN_PARAGRAPH
    row = table.add_row()
    cells = row.cells
    if len(texts) == 1:
        cells = [cells[0].merge(cells[-1])]
    for position, cell in enumerate(cells):
        paragraph = cell.paragraphs[0]
        # Setting `paragraph.style` would search all the document's styles for every cell.
        paragraph._p.style = style.style_id  # noqa: SLF001
        if position >= len(texts):
            continue
        run = paragraph.add_run(printable(texts[position]).strip())
        if position:
            paragraph.alignment = align.RIGHT
        elif texts[0].startswith("  "):
            paragraph.paragraph_format.left_indent = _points(_INDENT)
        elif len(texts) == 1:
            run.italic = paragraph.paragraph_format.keep_with_next = True
    return row


def _add_table(document: Any, section: Section) -> None:
    """Add a section as a table that spans the text, and whose header repeats on each page."""
    widths = _column_widths(section)
    widths[0] = max(_TEXT_WIDTH - sum(widths[1:]), min(widths[0], _TEXT_WIDTH / 4))
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, points in zip(table.columns, widths, strict=True):
        column.width = _points(points)
    style = document.styles[_TABLE_TEXT]
    header = _add_row(table, (section.title, *(section.columns or ("",))), style)
    header._tr.get_or_add_trPr().append(_element("tblHeader"))  # noqa: SLF001
    for cell in header.cells:
        paragraph = cell.paragraphs[0]
        paragraph.paragraph_format.keep_with_next = True
        paragraph.runs[0].italic = cell.text in journal.SYMBOLS or None
    _add_rules(header, "top", "bottom")
    rows = [_add_row(table, texts, style) for texts in section.rows]
    if rows:
        _add_rules(rows[-1], "bottom")


def _add_title(document: Any, text: str) -> Any:
    """Add and return a paragraph in bold, which stays on the page of what follows it."""
    paragraph = document.add_paragraph()
    paragraph.add_run(printable(text)).bold = True
    paragraph.paragraph_format.keep_with_next = True
    return paragraph


def write_document(table: journal.Journal, contents: Overview, path: Path) -> None:
    """Write the whole report: the journal's table, remarks, sections, and how to repeat the fit."""
    document = _new_document()
    _add_title(document, journal.CAPTION)
    _add_table(document, table.as_section())
    note = document.add_paragraph(style=_TABLE_TEXT)
    note.add_run("Note. ").italic = True
    note.add_run(printable(table.note))
    _add_title(document, "In full").paragraph_format.page_break_before = True
    for remark in contents.remarks:
        document.add_paragraph(printable(remark))
    for section in contents.sections:
        for part in _page_wide_parts(section):
            _add_table(document, part)
            document.add_paragraph(style=_TABLE_TEXT)  # Word would join tables that touch.
    _add_title(document, RECORD_TITLE)
    for name, text in contents.record:
        paragraph = document.add_paragraph(style=_TABLE_TEXT)
        paragraph.add_run(f"{printable(name)}\n").italic = True
        paragraph.add_run("\n".join(map(printable, text.splitlines()))).font.name = "Courier New"
    with buffered(path) as file:
        document.save(file)
