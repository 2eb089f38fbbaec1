"""What `help` and a notebook's completion show of lavaan's four calls, which take `**options`.

The docstring of `sem` describes the arguments, and a test holds it to the tables that accept them.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from torchsem.lavaan._estimation import ESTIMATION
from torchsem.lavaan._translation import _ONLY_AS, _OTHERS, _SWITCHES, _TO_FIT, _TO_MODULE

_Function = TypeVar("_Function", bound=Callable[..., Any])


def with_keywords(function: _Function) -> _Function:
    """Give the function a signature that names lavaan's arguments, in front of its `**options`."""
    signature = inspect.signature(function)
    *positional, options = signature.parameters.values()
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
        for name in sorted({*ESTIMATION, *_TO_MODULE, *_TO_FIT, *_SWITCHES, *_OTHERS, *_ONLY_AS})
    ]
    vars(function)["__signature__"] = signature.replace(
        parameters=[*positional, *keywords, options]
    )
    return function


def with_arguments_of(source: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """A decorator that adds the keywords, and the description of them in `source`'s docstring."""
    after_summary = (inspect.getdoc(source) or "").partition("\n\n")[2]
    description = after_summary.partition("\n\nExamples:")[0]

    def decorate(function: _Function) -> _Function:
        function.__doc__ = f"{inspect.getdoc(function) or ''}\n\n{description}"
        return with_keywords(function)

    return decorate
