"""The loadings of a wholly exploratory model, which are not listed one by one until that is needed.

A network's features give hundreds of thousands of them, and they are all alike.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

Key = TypeVar("Key")
Item = TypeVar("Item")


class LoadingGrid(NamedTuple):
    """Every item has a free loading on every factor. They are numbered item by item."""

    factors: tuple[str, ...]
    items: tuple[str, ...]

    @property
    def size(self) -> int:
        return len(self.factors) * len(self.items)


class GridParameters(Mapping[Key, Item], Generic[Key, Item]):
    """What `ParsedModel.parameters` holds for a grid.

    Attributes:
        sample: The loadings of its first items alone. They imply the same defaults as all do.
    """

    def __init__(self, grid: LoadingGrid, listed: Callable[[LoadingGrid], dict[Key, Item]]) -> None:
        self.grid, self._listed = grid, listed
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
    """What `ParameterTable.rows` holds for a grid: its loadings, and then the `rest`."""

    def __init__(
        self, grid: LoadingGrid, listed: Callable[[LoadingGrid], list[Item]], rest: Sequence[Item]
    ) -> None:
        self.grid, self._listed, self.rest = grid, listed, tuple(rest)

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
