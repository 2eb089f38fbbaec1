"""lavaan's four calls, with its arguments and defaults. `estimator="BW"` switches to torchsem's.

This package only translates. Everything that it does is in `SEMModule` and its `fit`.
"""

from dataclasses import replace
from typing import Any

import torch

from torchsem._module.sem import SEMModule
from torchsem._results.result import SEMResult
from torchsem.lavaan._translation import AUTOMATIC, is_default, translated

__all__ = ["cfa", "growth", "lavaan", "sem"]


def _fitted(function: str, model: Any, data: Any, options: dict[str, Any]) -> SEMResult:
    call = translated(function, model, data, options)
    module = SEMModule(call.spec, dtype=torch.float64, **call.build)
    result = module.fit(**call.fit)
    return replace(result, model=module, remarks=(*result.remarks, *call.notes))


def sem(model: Any, data: Any = None, **options: Any) -> SEMResult:
    """lavaan's `sem()`. The result's `model` is its `SEMModule`.

    Args:
        model: Model text, or a list of its lines.
        data: A DataFrame.
        options: lavaan's, with `_` for `.`, such as `std_lv`, `estimator`, `missing`, `ordered`,
            `group`, `group_equal`, `sample_cov`, `se`, `test`, `cluster` and `sampling_weights`.
            One that is not supported is an error.

    >>> from torchsem.datasets import holzinger_swineford
    >>> result = sem("x5 ~ x4; x6 ~ x5", holzinger_swineford(), estimator="MLR")
    >>> print(result.test())
    Mean-scaled (Yuan-Bentler) test: 38.170 on 1 df, p < 0.001
    """
    return _fitted("sem", model, data, options)


def cfa(model: Any, data: Any = None, **options: Any) -> SEMResult:
    """lavaan's `cfa()`, which is the same as `sem`."""
    return _fitted("cfa", model, data, options)


def growth(model: Any, data: Any = None, **options: Any) -> SEMResult:
    """lavaan's `growth()`: as `sem`, but the factors' means are free and the intercepts are 0."""
    defaults = {"meanstructure": True, "int_ov_free": False, "int_lv_free": True}
    return _fitted("growth", model, data, _with_defaults(options, defaults))


def lavaan(model: Any, data: Any = None, **options: Any) -> SEMResult:
    """lavaan's `lavaan()`: as `sem`, but what the text leaves out is not added."""
    return _fitted("lavaan", model, data, _with_defaults(options, dict.fromkeys(AUTOMATIC, False)))


def _with_defaults(options: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    given = {name.replace(".", "_"): value for name, value in options.items()}
    return defaults | {name: x for name, x in given.items() if not is_default(x)}
