"""Data files and model files, as people really save them."""

import os
from collections.abc import Iterable, Sequence

import pandas as pd

from torchsem._notes import warn_unused
from torchsem._spec.model_spec import ModelSpec
from torchsem.io._cells import table_from_cells, without_codes
from torchsem.io._formats import decode, delimited_cells, excel_cells, read_bytes, spss_table

__all__ = ["read_model", "read_table"]


def read_model(path: str | os.PathLike[str], *, encoding: str | None = None) -> ModelSpec:
    """The model in a text file."""
    return ModelSpec(decode(read_bytes(path), encoding, ()))


def _unused(kind: str, **options: str | None) -> None:
    for name, value in options.items():
        if value is not None:
            warn_unused(f"{name}={value!r}", f"this is {kind}")


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] = (),
    missing: Iterable[str | float] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or SPSS file. Its kind is told from its contents.

    The encoding, the delimiter, the decimal mark and the header row are detected. Empty rows
    are skipped, and the usual spellings of a missing value become NaN.

    Args:
        columns: Names that the header must hold, as numbers. They settle which row is the
            header, and a cell in them that is not a number is an error with its line.
        missing: Further codes for a missing value, such as -999.
        encoding, delimiter, decimal, sheet: For a file that is ambiguous.

    Raises:
        DataError: The file cannot be read, or could be read in more than one way.
    """
    content = read_bytes(path)
    codes = [missing] if isinstance(missing, str | float | int) else list(missing)
    if content[:4] in (b"$FL2", b"$FL3"):
        _unused("an SPSS file", delimiter=delimiter, decimal=decimal, sheet=sheet)
        return without_codes(spss_table(path, encoding), codes, columns)
    if content[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        _unused("an Excel file", delimiter=delimiter, encoding=encoding)
        cells, separator = excel_cells(content, sheet, columns), None
    else:
        _unused("a text file", sheet=sheet)
        cells, separator = delimited_cells(decode(content, encoding, columns), delimiter, columns)
    return without_codes(
        table_from_cells(cells, columns, codes, decimal, separator), codes, columns
    )
