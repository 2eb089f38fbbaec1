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
from typing import Any

from torchsem._options import plain
from torchsem.errors import OptionError, OptionWarning, SEMWarning

# A warning points past the frames of this package, and of what runs between them and the user.
_NOT_THE_CALLER = (
    os.path.dirname(__file__) + os.sep,
    contextlib.__file__,
    functools.__file__,
)


# A note with one of these codes makes a result doubtful, so its code goes into the status.
STATUS_CODES = frozenset(
    {"not_converged", "not_identified", "boundary", "improper", "no_standard_errors"}
    | {"em_not_converged", "bootstrap_failures", "uneven_units", "standardized_constraints"}
    | {"singular_data", "indefinite_data", "empty_cell", "perfect_correlation", "infinite_slope"}
)


class Note:
    """Something that a reader of a result should know, in words and as data.

    Attributes:
        message: The note in words. Its wording may change between releases.
        code: What kind of note it is, such as "dropped_rows". Programs should test this.
        values: The numbers and names that the message reports, such as `count` and `total`.
        category: The class of the warning that it also gives, or None for a mere remark.
    """

    def __init__(
        self,
        message: str,
        code: str,
        category: type[SEMWarning] | None = None,
        /,
        **values: Any,
    ) -> None:
        self.message = message
        self.code = code
        self.category = category
        self.values = values

    @property
    def flag(self) -> str | None:
        """The code, if it belongs in a result's status."""
        return self.code if self.code in STATUS_CODES else None

    def reworded(self, message: str, **further_values: Any) -> "Note":
        """The same note with another message, such as one that says which group it is about."""
        return Note(message, self.code, self.category, **self.values | further_values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Note) and (self.code, self.message) == (other.code, other.message)

    def __hash__(self) -> int:
        return hash((self.code, self.message))

    def __repr__(self) -> str:
        return f"<Note {self.code}: {self.message}>"


def status_of(flags: Iterable[str]) -> str:
    """A result's status: its notes' flags joined by commas, or "converged" if there are none."""
    return ", ".join(dict.fromkeys(flags)) or "converged"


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


def warn(message: str, category: type[SEMWarning], code: str, /, **values: Any) -> None:
    """Warn, pointing at the first caller outside this package.

    If warnings are being collected for a result, this becomes a `Note` with the code and values.
    """
    if (held := _HELD.get()) is not None:
        held.append(Note(message, code, category, **values))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and _is_library_frame(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_library_frame(frame: FrameType) -> bool:
    is_torch = frame.f_globals.get("__name__", "").startswith("torch.")  # as in a module's call
    return is_torch or frame.f_code.co_filename.startswith(_NOT_THE_CALLER)


def warn_unused(option: str, reason: str) -> None:
    warn(f"{option} has no effect: {reason}.", OptionWarning, "unused_option", option=option)


def announce(notes: Iterable[Note]) -> None:
    for note in notes:
        if note.category is not None:
            warn(note.message, note.category, note.code, **note.values)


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
    value = plain(value)
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        allowed = ", ".join(repr(choice) for choice in choices)
        raise OptionError(f"{name}={value!r} is not one of {allowed}.{suggestion(value, choices)}")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")


# The packages that pip knows by another name than Python does.
_PACKAGE_OF = {"docx": "python-docx", "yaml": "pyyaml", "sklearn": "scikit-learn"}


def optional(module: str, extra: str) -> ModuleType:
    """Import a package that one of torchsem's extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = module.split(".")[0]
        raise ImportError(
            f"This needs {_PACKAGE_OF.get(name, name)}. Install it, or torchsem's extra '{extra}': "
            f'pip install ".[{extra}]" in a clone.'
        ) from error
