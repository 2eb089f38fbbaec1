"""The lexer: it cuts lavaan's model syntax into tokens, for the parser to read one at a time.

Each token keeps its position in the source, so that a syntax error can point at it.
"""

import re
import unicodedata
from typing import NamedTuple

from torchsem.errors import ModelSyntaxError, SizeError, SpecError

MAX_CHARACTERS = 10_000_000  # Bounds the time and memory that parsing can take.

# Each ASCII character, with the look-alikes that come from PDFs and word processors. A look-alike
# is replaced by exactly one character, so positions in the source stay valid.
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
_TO_ASCII = {ord(variant): plain for plain, variants in _LOOKALIKES.items() for variant in variants}

# Any other non-ASCII character may be part of a name, so scripts with combining marks work.
_NAME = r"(?:[A-Za-z_.]|[^\x00-\x7f\s])(?:[\w.]|[^\x00-\x7f\s])*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# One token, after any spaces. The name of the group that matches is the token's kind. As in lavaan,
# "!" starts a comment as "#" does, and ":=", "=~" and "~~" may have a space inside.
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
_BARE_NAME = re.compile(rf"(?!\.[0-9]){_NAME}")  # ".5x" would be read as a number and a name.


class Token(NamedTuple):
    """One token, which spans `source[start:stop]`.

    `kind` is "number", "name", "quoted" (a name in backticks), "string", "newline" or "end". For an
    operator or any other symbol, it is the symbol itself. `text` leaves out backticks and quotes.
    """

    kind: str
    text: str
    start: int
    stop: int


def _first_invalid_offset(name: str) -> int | None:
    """The offset of the first character that cannot be part of an unquoted name, or None.

    Unicode's letters, marks and numbers are valid, and so are ".", "_" and the zero-width joiners.
    """
    if name.isascii():
        return None
    for offset, character in enumerate(name):
        is_joiner = character in "._\u200c\u200d"
        if not is_joiner and unicodedata.category(character)[0] not in "LMN":
            return offset
    return None


def quote(name: str) -> str:
    """A name as it must be written in model syntax: in backticks, unless it needs none."""
    is_valid = _BARE_NAME.fullmatch(name) and name != "NA" and _first_invalid_offset(name) is None
    survives_lexing = (
        name.isascii() or unicodedata.normalize("NFC", name.translate(_TO_ASCII)) == name
    )
    return name if is_valid and survives_lexing else f"`{name}`"


class Tokens:
    """A cursor over the tokens of a model's syntax. Tokens are scanned when they are first needed.

    Attributes:
        source: The syntax with its line endings made uniform. Tokens' positions refer to this.
        last: The token that was taken most recently.
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise SpecError(f"Model text must be a string, not {type(text).__name__}.")
        if len(text) > MAX_CHARACTERS:
            raise SizeError(
                f"The model text has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}."
            )
        self.source = text.replace("\r\n", "\n").replace("\r", "\n")
        self._matches = _TOKEN.finditer(self.source.translate(_TO_ASCII))
        self._ahead: list[Token] = []
        self.last = Token("newline", "", 0, 0)

    def _scan(self) -> Token:
        """Scan the next token. A run of blank lines and comments gives a single newline token."""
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
                offset = _first_invalid_offset(text)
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
        """The next token, or the one `ahead` places after it, without consuming it."""
        while len(self._ahead) <= ahead:
            self._ahead.append(self._scan())
        return self._ahead[ahead]

    def take(self) -> Token:
        """Consume the next token and return it."""
        self.last = self._ahead.pop(0) if self._ahead else self._scan()
        return self.last

    def skip_newline(self) -> None:
        if self.peek().kind == "newline":
            self.take()

    def accept(self, *kinds: str) -> Token | None:
        """Consume and return the next token if it has one of these kinds. Otherwise return None.

        A line break before or after that token is consumed too, so a statement can span lines.
        """
        if self.peek().kind == "newline" and self.peek(1).kind in kinds:
            self.take()
        if self.peek().kind not in kinds:
            return None
        token = self.take()
        self.skip_newline()
        return token

    def close(self) -> None:
        """Consume a closing parenthesis, which may be on the next line, or raise a syntax error."""
        self.skip_newline()
        if self.peek().kind != ")":
            raise self.expected("')'")
        self.take()

    def expected(self, what: str, advice: str = "") -> ModelSyntaxError:
        """A syntax error, for the caller to raise, saying that the next token is not `what`."""
        token = self.peek()
        end_descriptions = {"end": "the end of the text", "newline": "the end of the line"}
        actual = end_descriptions.get(token.kind, repr(token.text[:40]))
        return self.error(f"Expected {what}, found {actual}.{advice}", token.start)

    def error(self, message: str, position: int) -> ModelSyntaxError:
        """A syntax error, for the caller to raise, showing the line with a caret at `position`."""
        line_start = self.source.rfind("\n", 0, position) + 1
        line = self.source.count("\n", 0, line_start) + 1
        column = position - line_start + 1
        # A long line is cut to 100 characters around the caret.
        excerpt_start = max(line_start, position - 60)
        excerpt = self.source[excerpt_start : position + 40].split("\n")[0]
        shown = "".join(c if c.isprintable() else " " for c in excerpt)
        # East Asian wide characters take two columns of a terminal.
        wide_count = sum(
            unicodedata.east_asian_width(c) in "WF" for c in shown[: position - excerpt_start]
        )
        caret = " " * (position - excerpt_start + wide_count) + "^"
        error = ModelSyntaxError(f"line {line}, column {column}: {message}\n  {shown}\n  {caret}")
        error.line, error.column = line, column
        return error
