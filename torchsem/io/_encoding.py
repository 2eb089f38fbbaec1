"""Detect a text file's encoding, and decode it."""

import codecs
import os
from collections.abc import Sequence

from torchsem._files import read_bytes
from torchsem._notes import warn
from torchsem._wording import option
from torchsem.errors import DataError, DataWarning

# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Legacy encodings in the order in which they are tried.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257")
# These are tried next. The last, latin-1, decodes any bytes.
_OTHER_PAGES = ("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "latin-1")


def _decoded_or_none(content: bytes, encoding: str, is_whole: bool) -> str | None:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(content, is_whole)
    except UnicodeError:
        return None


def encoding_of(
    content: bytes, given: str | None, names: Sequence[str], is_whole: bool, is_data: bool = True
) -> str:
    """The encoding of a file's `content`. Raises `DataError` if it is not text.

    That is the `given` one, or else the one shown by a byte order mark or by UTF-16's many zero
    bytes, or else UTF-8. If the content is not UTF-8, it is the first legacy code page whose text
    contains all the non-ASCII `names`, which the file is expected to hold. A code page that no such
    name confirms gives a warning. `is_whole` is false if `content` is only the file's start, and so
    may end in the middle of a character. With `is_data`, the error also names the other formats
    that data may come in.
    """
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    start = content[:4000]
    if not marked and start.count(0) > len(start) // 5:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    encoding = given or marked or "utf-8"
    try:
        text = _decoded_or_none(content, encoding, is_whole)
    except LookupError:
        raise DataError(f"{given!r} is not an encoding.") from None
    if text is None and (given or marked):
        raise DataError(f"The file is not valid {encoding} text.")
    if "\x00" in (content.decode("latin-1") if text is None else text).rstrip("\x00"):
        other_formats = ", Excel, SPSS or Stata data" if is_data else ""
        raise DataError(f"The file is not text{other_formats}.")
    if text is not None:
        return encoding
    wanted = [name for name in names if not name.isascii()]
    readings = (
        (page, _decoded_or_none(content, page, is_whole)) for page in (*_CODE_PAGES, *_OTHER_PAGES)
    )
    page = next(
        (
            candidate
            for candidate, reading in readings
            if reading and all(name in reading for name in wanted)
        ),
        None,
    )
    if not (page and wanted):
        warn(
            f"The file is not UTF-8 and was read as {page or 'latin-1'}. If its words look wrong, "
            f"give its encoding with {option('encoding')}.",
            DataWarning,
            "guessed_encoding",
            encoding=page or "latin-1",
        )
    return page or "latin-1"


def read_text(
    path: str | os.PathLike[str],
    encoding: str | None = None,
    most_bytes: int | None = None,
    is_data: bool = False,
) -> str:
    """A whole file's text, without byte order mark or padding at the end.

    A file of more than `most_bytes` is refused with `SizeError`. `is_data` is as in `encoding_of`.
    """
    content = read_bytes(path, most_bytes)
    text = content.decode(encoding_of(content, encoding, (), is_whole=True, is_data=is_data))
    return text.rstrip("\x00\x1a").lstrip("\ufeff")
