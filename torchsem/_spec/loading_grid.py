"""Lazy containers for the loadings of a wholly exploratory model.

A network's features give hundreds of thousands of loadings, all alike. So they are kept as a grid
of items by factors, and the function `listed` makes an object for each only when one is read.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

Key = TypeVar("Key")
Item = TypeVar("Item")


class LoadingGrid(NamedTuple):
    """A free loading of every item on every factor, numbered item by item."""

    factors: tuple[str, ...]
    items: tuple[str, ...]

    @property
    def size(self) -> int:
        return len(self.factors) * len(self.items)


class GridParameters(Mapping[Key, Item], Generic[Key, Item]):
    """A lazy mapping from keys to a grid's loadings, which serves as `ParsedModel.parameters`.

    Attributes:
        sample: The loadings of the first two items. They imply the same defaults as all do.
    """

    def __init__(self, grid: LoadingGrid, listed: Callable[[LoadingGrid], dict[Key, Item]]) -> None:
        self.grid = grid
        self._listed = listed
        self.sample = listed(grid._replace(items=grid.items[:2]))

    @cached_property
    def _whole(self) -> dict[Key, Item]:
        return self._listed(self.grid)

    def __getitem__(self, key: Key) -> Item:
        return self._whole[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._whole)

    def __len__(self) -> int:
        return self.grid.size

    def values(self) -> Any:
        return self._whole.values()


class GridRows(Sequence[Item], Generic[Item]):
    """A lazy `ParameterTable.rows`: a grid's loadings, and then the other rows, `rest`."""

    def __init__(
        self, grid: LoadingGrid, listed: Callable[[LoadingGrid], list[Item]], rest: Sequence[Item]
    ) -> None:
        self.grid = grid
        self._listed = listed
        self.rest = tuple(rest)

    @cached_property
    def _whole(self) -> tuple[Item, ...]:
        return (*self._listed(self.grid), *self.rest)

    def __getitem__(self, place: Any) -> Any:
        return self._whole[place]

    def __iter__(self) -> Iterator[Item]:
        return iter(self._whole)

    def __len__(self) -> int:
        return self.grid.size + len(self.rest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and self._whole == tuple(other)

    def __hash__(self) -> int:
        return hash(self._whole)
