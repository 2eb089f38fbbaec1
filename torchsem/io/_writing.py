"""Files that are written whole, and that a spreadsheet opens without running anything."""

import contextlib
import uuid
from collections.abc import Iterator
from pathlib import Path

import pandas as pd


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write, which then takes the file's place, so that a kill leaves no half file."""
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _as_text(cell: object) -> object:
    is_formula = isinstance(cell, str) and cell != "=~" and cell.lstrip()[:1] in tuple("=+-@")
    return f"'{cell}" if is_formula else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """A name that a spreadsheet would take for a formula gets a leading apostrophe."""
    table = table.rename(columns=_as_text)
    for name in table.columns[[dtype.kind not in "biuf" for dtype in table.dtypes]]:
        table[name] = table[name].map({cell: _as_text(cell) for cell in table[name].unique()})
    with replacing(path) as draft:
        table.to_csv(draft, index=False)
