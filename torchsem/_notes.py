"""Remarks that travel with a result, and the wording that messages share."""

import contextlib
import difflib
import functools
import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import NamedTuple

from torchsem.errors import OptionError, OptionWarning, SEMWarning

# A warning points past the frames of this package, and of what runs between them and the user.
_NOT_THE_CALLER = (
    os.path.dirname(__file__) + os.sep,
    contextlib.__file__,
    functools.__file__,
)


class Note(NamedTuple):
    """A line for the summary. `flag` also goes in the status; `category` also warns."""

    message: str
    flag: str | None = None
    category: type[SEMWarning] | None = None


_HELD: ContextVar[list[Note] | None] = ContextVar("held warnings", default=None)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[Note]]:
    """Collect this thread's warnings in place of giving them."""
    held: list[Note] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


@contextlib.contextmanager
def recorded_warnings(is_quiet: bool = False) -> Iterator[list[Note]]:
    """Collect this thread's warnings, and give them at the end, so that a result can keep them."""
    try:
        with held_warnings() as held:
            yield held
    finally:
        announce(() if is_quiet else held)


def warn(message: str, category: type[SEMWarning]) -> None:
    """Warn, pointing at the first caller outside this package."""
    if (held := _HELD.get()) is not None:
        held.append(Note(message, None, category))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and _is_library_frame(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_library_frame(frame: FrameType) -> bool:
    is_torch = frame.f_globals.get("__name__", "").startswith("torch.")  # as in a module's call
    return is_torch or frame.f_code.co_filename.startswith(_NOT_THE_CALLER)


def warn_unused(option: str, reason: str) -> None:
    warn(f"{option} has no effect: {reason}.", OptionWarning)


def announce(notes: Iterable[Note]) -> None:
    for note in notes:
        if note.category is not None:
            warn(note.message, note.category)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join names with commas, shortening a long list."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence naming the closest known word, or nothing."""
    folded = {str(name).strip().casefold(): name for name in known}
    close = difflib.get_close_matches(str(word).strip().casefold(), folded, n=1, cutoff=0.7)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        allowed = ", ".join(repr(choice) for choice in choices)
        raise OptionError(f"{name}={value!r} is not one of {allowed}.{suggestion(value, choices)}")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def optional(module: str, extra: str) -> ModuleType:
    """Import a package that one of torchsem's extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}. Install it, or torchsem's extra '{extra}': "
            f'pip install ".[{extra}]" in a clone.'
        ) from error
