"""Where a result came from: what a report needs to say for the analysis to be repeated."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from torchsem._spec.model_spec import ModelSpec
from torchsem._version import __version__

_MOST_LISTED = 100  # A longer list is data, such as each row's group.


class Origin(NamedTuple):
    spec: ModelSpec | None = None
    entries: tuple[tuple[str, str], ...] = ()

    def record(self) -> tuple[tuple[str, str], ...]:
        model = () if self.spec is None else (("Model", str(self.spec)),)
        return (*model, *self.entries, ("Version", f"torchsem {__version__}"))


def _is_plain(value: Any) -> bool:
    if isinstance(value, Mapping):
        return _is_plain([*value, *value.values()])
    if isinstance(value, list | tuple):
        return len(value) <= _MOST_LISTED and all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float)


def written_call(name: str, first: Sequence[str], options: Mapping[str, Any]) -> str:
    """Data stay out of it: an argument that holds any is shown as `...`."""
    shown = (f"{key}={repr(x) if _is_plain(x) else '...'}" for key, x in options.items())
    return f"{name}({', '.join([*first, *shown])})"


@functools.cache
def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {x.name: x.default for x in parameters if x.default is not x.empty}


def unusual(arguments: Mapping[str, Any], function: Callable[..., Any]) -> dict[str, Any]:
    """The arguments that differ from the function's defaults."""
    usual = _defaults(function)
    return {
        k: x
        for k, x in arguments.items()
        if type(x) is not type(usual.get(k, ...)) or x != usual[k]
    }
