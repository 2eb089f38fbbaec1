"""Model text as a stream of tokens that know their position."""

import re
import unicodedata
from typing import NamedTuple

from torchsem.errors import ModelSyntaxError, SizeError, SpecError

MAX_CHARACTERS = 10_000_000

# Look-alikes from PDFs and word processors. One character stands for one, so positions hold.
_LOOKALIKES = {
    "~": "\u223c\u02dc\uff5e\u2053\u301c\u223d",
    "-": "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d",
    "*": "\u2217\uff0a\u204e",
    "+": "\uff0b",
    "=": "\uff1d",
    "^": "\u02c6",
    '"': "\u201c\u201d\u201e",
    "'": "\u2018\u2019",
    " ": "\ufeff\u200b\u2060",
    "\n": "\u2028\u2029\x85\x0b\x0c",
}
_PLAIN = {ord(odd): plain for plain, odds in _LOOKALIKES.items() for odd in odds}

# Any other non-ASCII character may be part of a name, so scripts with combining marks work.
_NAME = r"(?:[A-Za-z_.]|[^\x00-\x7f\s])(?:[\w.]|[^\x00-\x7f\s])*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(
    rf"""[^\S\n]*(?:
      (?P<number>{_NUMBER})
    | (?P<name>{_NAME})
    | (?P<newline>\n)
    | (?P<comment>[\#!][^\n]*)
    | (?P<quoted>`[^`\n]+`)
    | (?P<string>"[^"\n]*"|'[^'\n]*')
    | (?P<symbol>~\*~|<~|:[^\S\n]?=|==|=[^\S\n]?~|~[^\S\n]?~|\*\*|\S)
    | (?P<end>\Z)
    )""",
    re.VERBOSE,
)
_BARE = re.compile(rf"(?!\.[0-9]){_NAME}")


class Token(NamedTuple):
    """`kind` is number, name, quoted, string, newline or end, or else the symbol itself."""

    kind: str
    text: str
    start: int
    stop: int


def _foreign(name: str) -> int | None:
    """The offset of the first character that cannot be part of an unquoted name."""
    if name.isascii():
        return None
    for offset, character in enumerate(name):
        joiner = character in "._\u200c\u200d"
        if not joiner and unicodedata.category(character)[0] not in "LMN":
            return offset
    return None


def quote(name: str) -> str:
    """A name as model text: in backticks unless it can stand alone."""
    plain = _BARE.fullmatch(name) and name != "NA" and _foreign(name) is None
    same = name.isascii() or unicodedata.normalize("NFC", name.translate(_PLAIN)) == name
    return name if plain and same else f"`{name}`"


class Tokens:
    """A cursor over the tokens of one text."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise SpecError(f"Model text must be a string, not {type(text).__name__}.")
        if len(text) > MAX_CHARACTERS:
            raise SizeError(
                f"The model text has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}."
            )
        self.source = text.replace("\r\n", "\n").replace("\r", "\n")
        self._matches = _TOKEN.finditer(self.source.translate(_PLAIN))
        self._ahead: list[Token] = []
        self.last = Token("newline", "", 0, 0)

    def _scan(self) -> Token:
        """The next token; a run of blank lines and comments is one newline."""
        for match in self._matches:
            kind = match.lastgroup or "end"
            start, stop = match.span(kind)
            text = match.group(kind)
            previous = self._ahead[-1] if self._ahead else self.last
            if kind == "comment" or kind == previous.kind == "newline":
                continue
            if kind == "symbol":
                kind = text = "".join(text.split())
            elif kind in ("quoted", "string"):
                text = self.source[start + 1 : stop - 1]
            elif kind == "name" and not text.isascii():
                offset = _foreign(text)
                if offset is not None:
                    raise self.error(
                        f"Unexpected character {text[offset]!r}. If it is part of a name, put "
                        "the name in backticks.",
                        start + offset,
                    )
                text = unicodedata.normalize("NFC", text)
            return Token(kind, text, start, stop)
        return Token("end", "", len(self.source), len(self.source))

    def peek(self, ahead: int = 0) -> Token:
        while len(self._ahead) <= ahead:
            self._ahead.append(self._scan())
        return self._ahead[ahead]

    def take(self) -> Token:
        self.last = self._ahead.pop(0) if self._ahead else self._scan()
        return self.last

    def skip_newline(self) -> None:
        if self.peek().kind == "newline":
            self.take()

    def accept(self, *kinds: str) -> Token | None:
        """Take one of these symbols, even from the next line, with any line break after it."""
        if self.peek().kind == "newline" and self.peek(1).kind in kinds:
            self.take()
        if self.peek().kind not in kinds:
            return None
        token = self.take()
        self.skip_newline()
        return token

    def close(self) -> None:
        self.skip_newline()
        if self.peek().kind != ")":
            raise self.expected("')'")
        self.take()

    def expected(self, what: str, advice: str = "") -> ModelSyntaxError:
        token = self.peek()
        ends = {"end": "the end of the text", "newline": "the end of the line"}
        found = ends.get(token.kind, repr(token.text[:40]))
        return self.error(f"Expected {what}, found {found}.{advice}", token.start)

    def error(self, message: str, position: int) -> ModelSyntaxError:
        """An error that shows the line, with a caret under `position`."""
        first = self.source.rfind("\n", 0, position) + 1
        line, column = self.source.count("\n", 0, first) + 1, position - first + 1
        left = max(first, position - 60)
        excerpt = self.source[left : position + 40].split("\n")[0]
        shown = "".join(c if c.isprintable() else " " for c in excerpt)
        wide = sum(unicodedata.east_asian_width(c) in "WF" for c in shown[: position - left])
        caret = " " * (position - left + wide) + "^"
        error = ModelSyntaxError(f"line {line}, column {column}: {message}\n  {shown}\n  {caret}")
        error.line, error.column = line, column
        return error
