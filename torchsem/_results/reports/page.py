"""A report as one HTML page, which needs no other file and runs no script."""

import math
from collections.abc import Mapping
from typing import Any

from torchsem._results.reports import journal
from torchsem._results.reports.contents import RECORD_TITLE, Overview
from torchsem._results.reports.summary import as_html
from torchsem._results.reports.text import escaped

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
dt { font-weight: bold; margin-top: 0.6em; }
dd { margin: 0; font-family: monospace; white-space: pre-wrap; overflow-wrap: anywhere; }
small { display: block; margin: -1.2em 0 2em; }
div { overflow-x: auto; }
</style>
"""
_NO_DIAGRAM = "<p>The model has too many variables for a diagram.</p>"


def _heat_map(title: str, loadings: Any) -> str:
    """A DataFrame of loadings as an HTML table, red where positive and blue where negative."""

    def cell(value: float) -> str:
        if math.isnan(value):
            return "<td></td>"
        hue = "200,70,50" if value > 0 else "50,110,190"
        colour = f"rgba({hue},{0.7 * min(abs(value), 1):.2f})"
        return f'<td style="text-align:right;background:{colour}">{value:z.2f}</td>'

    head = "".join(f'<th style="text-align:right">{escaped(name)}</th>' for name in loadings)
    rows = (
        f"<tr><td>{escaped(name)}</td>{''.join(map(cell, values))}</tr>"
        for name, *values in loadings.itertuples()
    )
    head = f'<tr><th style="text-align:left">{escaped(title)}</th>{head}</tr>'
    return f"<table>{head}{''.join(rows)}</table>"


def as_page(
    table: journal.Journal, contents: Overview, svg: str | None, heat_maps: Mapping[str, Any]
) -> str:
    """The whole report as HTML.

    `svg` is the path diagram, or None if the model is too large to draw. `heat_maps` are matrices
    of standardised loadings, by their titles.
    """
    record = (
        f"<dt>{escaped(name)}</dt><dd>{'<br>'.join(map(escaped, text.splitlines()))}</dd>"
        for name, text in contents.record
    )
    parts = [
        "<h1>Structural equation model</h1>",
        as_html([], contents.remarks),
        f"<figure>{svg}</figure>" if svg else _NO_DIAGRAM,
        *(_heat_map(title, loadings) for title, loadings in heat_maps.items()),
        f"<h2>{journal.CAPTION}</h2>{as_html([table.as_section()], ())}"
        f"<small>{escaped(table.note)}</small>",
        f"<h2>In full</h2>{as_html(contents.sections, ())}",
        f"<h2>{RECORD_TITLE}</h2><dl>{''.join(record)}</dl>",
    ]
    return _PAGE + "\n".join([*parts, "</html>\n"])
