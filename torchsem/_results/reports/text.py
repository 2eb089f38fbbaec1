"""Names and numbers as they are printed."""

import html
import math
import re
import unicodedata

from torchsem._inference.hypotheses.p_values import p_value_text


def printable(text: str) -> str:
    """The text with U+FFFD for control characters, which a terminal or XML parser would act on."""
    if text.isprintable():
        return text
    return "".join("\ufffd" if unicodedata.category(c) in ("Cc", "Cs", "Cn") else c for c in text)


def escaped(text: object) -> str:
    """A value as printable text that is safe to put in HTML or SVG."""
    return html.escape(printable(str(text)))


def width(text: str) -> int:
    """The text's width in terminal cells: 2 for a wide character, and 0 for a combining one."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def number(value: float, digits: int = 3) -> str:
    """A number with `digits` decimals, or with an exponent if it is huge or would show as 0.

    NaN is "NA". A value below 1e-13 is taken for rounding error, and does show as 0.
    """
    if math.isnan(value):
        return "NA"
    is_plain = 10.0**-digits / 2 <= abs(value) < 1e6 or abs(value) < 1e-13
    return f"{value:z.{digits}f}" if is_plain else f"{value:.2e}"


def fixed(value: float) -> str:
    """A number with three decimals, however small it is. NaN and huge values are as in `number`."""
    return f"{value:z.3f}" if abs(value) < 1e6 else number(value)


def counts_text(n: int, df: float) -> str:
    """A result's rows and degrees of freedom for its repr, without a df that it does not have."""
    return f"n {n}" if math.isnan(df) else f"n {n}, df {df}"


def names_p_values(name: object) -> bool:
    """Whether a column or a row with this name holds p-values."""
    return name == "P-value" or "pvalue" in str(name).split("_")


# How pandas is to print a table, as text or as HTML.
TABLE_STYLE = {
    "index": False,
    "float_format": "{:.3f}".format,
    "formatters": dict.fromkeys(("pvalue", "diff_pvalue"), p_value_text),
    "na_rep": "",
}


def as_number(text: str) -> float | int | str:
    """The int or float that the text spells, or else the text itself."""
    if not re.fullmatch(r"-?\d+(\.\d+)?(e[-+]\d+)?", text, re.ASCII):
        return text
    return int(text) if text.isdecimal() else float(text)
