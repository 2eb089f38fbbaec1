"""The command line, run by the Lightning package that the arguments name."""

import importlib
import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from torchsem.lightning._module import SEMLightningModule
from torchsem.lightning._packages import PACKAGES
from torchsem.lightning._table import TableDataModule


def _config_texts(args: list[str]) -> Iterator[str]:
    words = [word for arg in args for word in arg.split("=", 1)]
    for option, value in itertools.pairwise(words):
        if option in ("-c", "--config", "--trainer") and os.path.isfile(value):
            yield Path(value).read_text(encoding="utf-8", errors="replace")


def _package_for(args: list[str]) -> ModuleType:
    """A Trainer refuses the callbacks and loggers of the other package, so follow their paths."""
    text = "\n".join([*args, *_config_texts(args)])
    return next((package for package in PACKAGES if f"{package.__name__}." in text), PACKAGES[0])


def main(args: list[str] | None = None) -> None:
    """LightningCLI for `SEMLightningModule` and `TableDataModule`."""
    words = sys.argv[1:] if args is None else args
    package = _package_for(words if isinstance(words, list) else [str(words)])
    cli = importlib.import_module(f"{package.__name__}.cli")
    cli.LightningCLI(
        SEMLightningModule, TableDataModule, args=args, auto_configure_optimizers=False
    )
