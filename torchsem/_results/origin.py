"""Where a result came from: what a report needs to say for the analysis to be repeated."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsem._options import plain
from torchsem._spec.model_spec import ModelSpec
from torchsem._version import __version__

_MOST_LISTED = 1000  # A longer list would swamp the report, and is written as `...`.
# The names of the arguments that hold data, unless their value is the name of a column.
_DATA_ARGUMENTS = {"group", "cluster", "weights", "mask", "sampling_weights", "start"}
_DATA_ARGUMENTS |= {"cov", "mean", "sample_cov", "sample_mean"}


class Origin(NamedTuple):
    """The model, and pairs of a title and a text such as ("Call", "model.fit(data)")."""

    spec: ModelSpec | None = None
    entries: tuple[tuple[str, str], ...] = ()

    def record(self) -> tuple[tuple[str, str], ...]:
        """The pairs that a report prints: the model syntax, the entries and torchsem's version."""
        model = () if self.spec is None else (("Model", str(self.spec)),)
        return (*model, *self.entries, ("Version", f"torchsem {__version__}"))


def _as_source(value: Any) -> str:
    """Python source for a value, or `...` for a DataFrame, a long list or an unknown object."""
    if isinstance(value, np.ndarray | np.generic | Tensor) or hasattr(value, "isna"):
        is_labelled = hasattr(value, "columns")  # A list would lose the names.
        value = ... if is_labelled else value.tolist()
    if isinstance(value, Mapping):
        return (
            "{"
            + ", ".join(f"{_as_source(key)}: {_as_source(item)}" for key, item in value.items())
            + "}"
        )
    if isinstance(value, list | tuple | set) and len(value) <= _MOST_LISTED:
        items = ", ".join(
            map(_as_source, sorted(value, key=str) if isinstance(value, set) else value)
        )
        return f"({items}{',' * (len(value) == 1)})" if isinstance(value, tuple) else f"[{items}]"
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    return repr(value) if value is None or isinstance(value, str | int | float) else "..."


def written_call(name: str, first: Sequence[str], options: Mapping[str, Any]) -> str:
    """Python source for a call, with `...` in place of the arguments that hold data.

    `name` is the function's, `first` is the source of the positional arguments, and `options` are
    the keyword arguments.
    """
    shown = list(first)
    for key, value in options.items():
        is_data = key in _DATA_ARGUMENTS and not isinstance(value, str | None)
        shown.append(f"{key}={'...' if is_data else _as_source(value)}")
    return f"{name}({', '.join(shown)})"


@functools.cache
def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {
        parameter.name: parameter.default
        for parameter in parameters
        if parameter.default is not parameter.empty
    }


def unusual(arguments: Mapping[str, Any], function: Callable[..., Any]) -> dict[str, Any]:
    """The arguments that differ from the function's defaults, or have no default."""
    defaults = _defaults(function)
    return {
        name: value
        for name, value in arguments.items()
        if type(plain(value)) is not type(defaults.get(name, ...)) or value != defaults[name]
    }
