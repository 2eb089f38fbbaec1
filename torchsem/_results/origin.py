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

_MOST_LISTED = 1000
# These hold data, unless they name a column.
_DATA = {"group", "cluster", "weights", "mask", "sampling_weights", "start"}
_DATA |= {"cov", "mean", "sample_cov", "sample_mean"}


class Origin(NamedTuple):
    spec: ModelSpec | None = None
    entries: tuple[tuple[str, str], ...] = ()

    def record(self) -> tuple[tuple[str, str], ...]:
        model = () if self.spec is None else (("Model", str(self.spec)),)
        return (*model, *self.entries, ("Version", f"torchsem {__version__}"))


def _written(value: Any) -> str:
    """As Python would read it, or `...`."""
    if isinstance(value, np.ndarray | np.generic | Tensor) or hasattr(value, "isna"):
        is_labelled = hasattr(value, "columns")  # A list would lose the names.
        value = ... if is_labelled else value.tolist()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_written(k)}: {_written(x)}" for k, x in value.items()) + "}"
    if isinstance(value, list | tuple | set) and len(value) <= _MOST_LISTED:
        items = ", ".join(
            map(_written, sorted(value, key=str) if isinstance(value, set) else value)
        )
        return f"({items}{',' * (len(value) == 1)})" if isinstance(value, tuple) else f"[{items}]"
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    return repr(value) if value is None or isinstance(value, str | int | float) else "..."


def written_call(name: str, first: Sequence[str], options: Mapping[str, Any]) -> str:
    """Data stay out of it: an argument that holds any is shown as `...`."""
    shown = list(first)
    for key, value in options.items():
        is_data = key in _DATA and not isinstance(value, str | None)
        shown.append(f"{key}={'...' if is_data else _written(value)}")
    return f"{name}({', '.join(shown)})"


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
        if type(plain(x)) is not type(usual.get(k, ...)) or x != usual[k]
    }
