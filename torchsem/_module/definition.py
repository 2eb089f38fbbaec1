"""`ModelDefinition`: the arguments that a module was built with."""

import inspect
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from torchsem._observation.kinds import model_table
from torchsem._options import plain
from torchsem._results.origin import Origin, unusual, written_call
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.table import ParameterTable
from torchsem.errors import OptionError


def as_names(argument: str, value: Any) -> tuple[Any, ...]:
    """An argument that lists names or labels, or is a single name, as a tuple."""
    if isinstance(value, str):
        return (plain(value),)
    if not isinstance(value, Iterable):
        raise OptionError(f"{argument} must be a list, not {value!r}.")
    return tuple(map(plain, value.tolist() if hasattr(value, "tolist") else value))


class ModelDefinition(NamedTuple):
    """All that is needed to build a model again. `options` are those of `model_table`."""

    spec: ModelSpec
    options: Mapping[str, Any]
    bounds: bool

    def table(self, **changed: Any) -> ParameterTable:
        return model_table(self.spec, **{**self.options, **changed})

    def as_json(self) -> str:
        """The definition as JSON, for the operator that stands for `solve` once compiled."""
        return json.dumps((str(self.spec), self.options, self.bounds), default=str)

    def origin(
        self,
        constructor: Callable[..., Any],
        method: Callable[..., Any],
        arguments: Mapping[str, Any],
        further: Mapping[str, Any] | None = None,
    ) -> Origin:
        """The two calls that would repeat a fit, with the arguments that are not defaults.

        `arguments` has the named ones of `method`, and `further` any that went into its `**`.
        """
        built_with = unusual({**self.options, "bounds": self.bounds}, constructor)
        names = [
            name
            for name in inspect.signature(method).parameters
            if name in arguments and name != "data"
        ]
        called_with = unusual({name: arguments[name] for name in names}, method)
        first = written_call("SEMModule", ["model"], built_with)
        data = [] if arguments["data"] is None else ["data"]
        second = written_call(method.__name__, data, {**called_with, **(further or {})})
        return Origin(self.spec, (("Call", f"{first}.{second}"),))
