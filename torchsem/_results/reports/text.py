"""Names and numbers as they are printed."""

import html
import math
import re
import unicodedata

# How pandas is to print a table, as text or as HTML.
TABLE_STYLE = {"index": False, "float_format": "{:.3f}".format, "na_rep": ""}


def printable(text: str) -> str:
    """Without control characters, which a terminal or an XML parser would act on."""
    if text.isprintable():
        return text
    return "".join("\ufffd" if unicodedata.category(c) in ("Cc", "Cs", "Cn") else c for c in text)


def escaped(text: object) -> str:
    """For HTML and SVG."""
    return html.escape(printable(str(text)))


def width(text: str) -> int:
    """In terminal cells."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return "NA"
    plain = 10.0**-digits / 2 <= abs(value) < 1e6 or abs(value) < 1e-13
    return f"{value:z.{digits}f}" if plain else f"{value:.2e}"


def fixed(value: float) -> str:
    """With three decimals, however small."""
    return f"{value:z.3f}" if abs(value) < 1e6 else number(value)


def as_number(text: str) -> float | int | str:
    """A printed number as itself, and other text as it is."""
    if not re.fullmatch(r"-?\d+(\.\d+)?(e[-+]\d+)?", text, re.ASCII):
        return text
    return int(text) if text.isdecimal() else float(text)
