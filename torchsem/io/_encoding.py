"""From a file's bytes to text."""

import codecs
import os
from collections.abc import Sequence

from torchsem._files import read_bytes
from torchsem._notes import warn
from torchsem.errors import DataError, DataWarning

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257")
_OTHER_PAGES = ("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "latin-1")


def _try(content: bytes, encoding: str, is_whole: bool) -> str | None:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(content, is_whole)
    except UnicodeError:
        return None


def encoding_of(content: bytes, given: str | None, names: Sequence[str], is_whole: bool) -> str:
    """Among legacy code pages, the first that spells the wanted `names` is taken."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:4000]
    if not marked and start.count(0) > len(start) // 5:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    encoding = given or marked or "utf-8"
    try:
        text = _try(content, encoding, is_whole)
    except LookupError:
        raise DataError(f"{given!r} is not an encoding.") from None
    if text is None and (given or marked):
        raise DataError(f"The file is not valid {encoding} text.")
    if "\x00" in (content.decode("latin-1") if text is None else text).rstrip("\x00"):
        raise DataError("The file is not text, Excel, SPSS or Stata data.")
    if text is not None:
        return encoding
    wanted = [name for name in names if not name.isascii()]
    readings = ((page, _try(content, page, is_whole)) for page in (*_CODE_PAGES, *_OTHER_PAGES))
    page = next((p for p, t in readings if t and all(name in t for name in wanted)), None)
    if not (page and wanted):
        message = f"The file is not UTF-8 and was read as {page or 'latin-1'}. "
        warn(message + "If its words look wrong, give its encoding with encoding=.", DataWarning)
    return page or "latin-1"


def read_text(
    path: str | os.PathLike[str], encoding: str | None = None, most_bytes: int | None = None
) -> str:
    content = read_bytes(path, most_bytes)
    text = content.decode(encoding_of(content, encoding, (), is_whole=True))
    return text.rstrip("\x00\x1a").lstrip("\ufeff")
