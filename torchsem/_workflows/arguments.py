"""Sorting a workflow's further arguments into those of `SEMModule` and those of its `fit`."""

import inspect
from typing import Any

from torchsem._module.sem import SEMModule
from torchsem._spec.conventions import CONVENTIONS, check_names

FIT_NAMES = inspect.signature(SEMModule.fit).parameters.keys() - {"self", "data"}


def split_arguments(caller: str, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of `SEMModule`, and those of `fit`. The error for any other names `caller`."""
    module_names = inspect.signature(SEMModule).parameters.keys() - {"spec", "conventions"}
    check_names(caller, options, [*FIT_NAMES, *module_names, *CONVENTIONS])
    return (
        {name: value for name, value in options.items() if name not in FIT_NAMES},
        {name: value for name, value in options.items() if name in FIT_NAMES},
    )
