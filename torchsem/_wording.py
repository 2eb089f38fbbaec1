"""How messages name an option: as Python's argument, or as the command line's flag.

A message that names an option builds that name with `option`. The command line runs inside
`naming_flags`, so the same code then gives `--se sandwich` in place of `se="sandwich"`.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_NAMES_FLAGS = ContextVar("whether messages name flags", default=False)
_NO_VALUE: Any = object()
# The arguments that have a flag of the same name, which takes a value or is a switch.
_WITH_VALUE = {
    *("estimator", "solver", "alpha", "missing", "se", "test", "bootstrap", "seed", "scale"),
    *("group", "groups", "group_equal", "group_partial", "ordered", "identification", "n"),
    *("weights", "cluster", "encoding", "delimiter", "decimal", "sheet", "names", "cov"),
    *("answers", "version", "max_iterations", "link", "quadrature", "auxiliary"),
    *("classes", "class_predictors", "moderators", "starts"),
}
_SWITCHES = {"standardize", "debias", "stars", "means", "bounds"}
_BY_SET = {"fixed_x", "bad_marker_crit", "rotation_se", "parameterization"}  # --set NAME=VALUE


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """Within this, and in this thread, messages name the flags of `torchsem fit`."""
    token = _NAMES_FLAGS.set(True)
    try:
        yield
    finally:
        _NAMES_FLAGS.reset(token)


def worded(in_python: str, on_command_line: str) -> str:
    """One of two phrases, for advice that is not just an option's name."""
    return on_command_line if _NAMES_FLAGS.get() else in_python


def option(name: str, value: Any = _NO_VALUE) -> str:
    """An option as the user would write it, with a value or without one.

    Examples:
        >>> option("se", "sandwich"), option("bounds", False), option("cluster")
        ('se="sandwich"', 'bounds=False', 'cluster=')
        >>> with naming_flags():
        ...     option("se", "sandwich"), option("bounds", False), option("cluster")
        ('--se sandwich', '--no-bounds', '--cluster')
    """
    if _NAMES_FLAGS.get() and (flag := _as_flag(name, value)):
        return flag
    if value is _NO_VALUE:
        return f"{name}="
    return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value!r}"


def _as_flag(name: str, value: Any) -> str | None:
    """The flag with any value, or None if the command line lacks this option."""
    flag = name.replace("_", "-")
    if name in _SWITCHES:
        return f"--no-{flag}" if value is False else f"--{flag}"
    if value is _NO_VALUE:
        word = ""
    elif isinstance(value, list | tuple):
        word = ",".join(map(str, value))
    else:
        word = str(value).lower() if value is None or isinstance(value, bool) else str(value)
    if name in _WITH_VALUE:
        return f"--{flag} {word}".rstrip()
    return f"--set {name}={word}" if name in _BY_SET else None
