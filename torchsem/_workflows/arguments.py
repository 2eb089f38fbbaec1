"""Sorting a workflow's further arguments into those of `SEMModule` and those of its `fit`."""

import inspect
from typing import Any

from torchsem._module.sem import SEMModule
from torchsem._spec.conventions import CONVENTIONS, check_names


def split_arguments(caller: str, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of `SEMModule`, and those of `fit`. The error for any other names `caller`."""
    fit_names = inspect.signature(SEMModule.fit).parameters.keys() - {"self", "data"}
    module_names = inspect.signature(SEMModule).parameters.keys() - {"spec", "conventions"}
    check_names(caller, options, [*fit_names, *module_names, *CONVENTIONS])
    return (
        {name: value for name, value in options.items() if name not in fit_names},
        {name: value for name, value in options.items() if name in fit_names},
    )
