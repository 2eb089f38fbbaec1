"""lavaan's four calls, with its arguments and defaults. `estimator="BW"` switches to torchsem's.

This package only translates. Everything that it does is in `SEMModule` and its `fit`.
"""

from typing import Any

from torchsem._results.result import SEMResult
from torchsem.lavaan._calls import run_call

__all__ = ["cfa", "growth", "lavaan", "sem"]


def sem(model: Any, data: Any = None, **options: Any) -> SEMResult:
    """lavaan's `sem()`. The result's `model` is its `SEMModule`.

    Args:
        model: Model syntax, or a list of its lines.
        data: A DataFrame. A list of imputed ones gives a `PooledResult`.
        options: lavaan's, with `_` for `.`, such as `std_lv`, `estimator`, `missing`, `ordered`,
            `group`, `group_equal`, `sample_cov`, `se`, `test`, `cluster` and `sampling_weights`.
            One that is not supported is an error. The defaults are those of lavaan 0.6-14, or
            with `version="0.7"` those of 0.7-2.

    Examples:
        >>> from torchsem.datasets import holzinger_swineford
        >>> result = sem("x5 ~ x4; x6 ~ x5", holzinger_swineford(), estimator="MLR")
        >>> print(result.test())
        Mean-scaled (Yuan-Bentler) test: 38.170 on 1 df, p < 0.001
    """
    return run_call("sem", model, data, options)


def cfa(model: Any, data: Any = None, **options: Any) -> SEMResult:
    """lavaan's `cfa()`, which is the same as `sem`."""
    return run_call("cfa", model, data, options)


def growth(model: Any, data: Any = None, **options: Any) -> SEMResult:
    """lavaan's `growth()`: as `sem`, but the factors' means are free and the intercepts are 0."""
    return run_call("growth", model, data, options)


def lavaan(model: Any, data: Any = None, **options: Any) -> SEMResult:
    """lavaan's `lavaan()`: as `sem`, but no parameters are added to those in the syntax."""
    return run_call("lavaan", model, data, options)
