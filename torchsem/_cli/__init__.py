"""The `torchsem` command. Each subcommand is a module, imported once its arguments are read."""

import contextlib
import gc
import importlib
import io
import shlex
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType

from torchsem._cli.arguments import parsed
from torchsem._results.reports.text import printable
from torchsem._wording import naming_flags
from torchsem.errors import SEMError, SEMWarning


def _imported(command: str, owns_process: bool) -> ModuleType:
    """A subcommand's module. Collecting garbage among all that torch and pandas define takes a
    fifth of a short run and finds none, so a process that runs only the command skips it."""
    if not (owns_process and gc.isenabled()):
        return importlib.import_module(f"{__name__}.{command}")
    gc.disable()
    try:
        return importlib.import_module(f"{__name__}.{command}")
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    args = parsed(words := sys.argv[1:] if argv is None else argv)

    def say(kind: str, message: object) -> None:
        line = printable(str(message).split("\n")[0])
        print(f"torchsem: {kind}: {line}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):  # A console that lacks a name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    wording = naming_flags() if args.command == "fit" else contextlib.nullcontext()
    with warnings.catch_warnings(), wording:
        warnings.simplefilter("default", SEMWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        args.typed = shlex.join(["torchsem", *words])
        try:
            return 0 if _imported(args.command, owns_process=argv is None).run(args) else 3
        except (SEMError, ImportError, OSError) as error:
            say("error", error)
            return 1
        except MemoryError:
            say("error", "There is not enough memory for this command.")
            return 1
        except KeyboardInterrupt:
            return 130
