"""`FitsByCount`: what explorations of the number of factors and of classes have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING, ClassVar

from torchsem._notes import Note, announce, listing
from torchsem._results.reports.text import TABLE_STYLE
from torchsem._results.result import SEMResult
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame


class FitsByCount(ABC):
    """Fits with several numbers of something, which print as one table and some closing lines."""

    _plural: ClassVar[str]  # what is counted, such as "factors"
    table: "DataFrame"
    results: dict[int, SEMResult]

    def __getitem__(self, count: int) -> SEMResult:
        if count not in self.results:
            raise OptionError(
                f"There is no fit with {count!r} {self._plural}, only with {listing(self.results)}."
            )
        return self.results[count]

    __iter__ = None  # Python would iterate from self[0], and no fit has a count of 0.

    @abstractmethod
    def _closing_lines(self) -> list[str]:
        """The sentences below the table."""

    def __repr__(self) -> str:
        return "\n".join([self.table.to_string(**TABLE_STYLE), *self._closing_lines()])

    def _repr_html_(self) -> str:
        paragraphs = (f"<p>{escape(line, quote=False)}</p>" for line in self._closing_lines())
        return self.table.to_html(**TABLE_STYLE) + "".join(paragraphs)


def announce_held(held: Iterable[Note], counted: str, **values: int) -> None:
    """Give one fit's held warnings, once each. `counted`, such as "3 factors", names the fit."""
    announce(
        note.reworded(f"With {counted}: {note.message}", **values) for note in dict.fromkeys(held)
    )
