"""The `torchsem` command.

Each subcommand is a module, imported only once the arguments are read. Its `run(args)` returns
False if a fit did not converge or is not identified.
"""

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
    """Import a subcommand's module. `owns_process` says that this process runs only the command.

    Collecting garbage among all that torch and pandas define takes a fifth of a short run and finds
    none, so such a process skips it.
    """
    if not (owns_process and gc.isenabled()):
        return importlib.import_module(f"{__name__}.{command}")
    gc.disable()
    try:
        return importlib.import_module(f"{__name__}.{command}")
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Errors and warnings print as one line each.

    The status is 0 if all went well, 1 for bad input, 3 if a fit did not converge or is not
    identified, and 130 after Ctrl-C. Bad arguments exit at once with 2.
    """
    words = sys.argv[1:] if argv is None else argv
    args = parsed(words)

    def say(kind: str, message: object) -> None:
        line = printable(str(message).split("\n")[0])
        print(f"torchsem: {kind}: {line}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):  # The console may lack a name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    wording = naming_flags() if args.command == "fit" else contextlib.nullcontext()
    with warnings.catch_warnings(), wording:
        warnings.simplefilter("default", SEMWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        args.typed = shlex.join(["torchsem", *words])  # Reports quote the command.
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
