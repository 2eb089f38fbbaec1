"""The command line, run by the Lightning package that the arguments name."""

import contextlib
import importlib
import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from torchsem.errors import OptionError
from torchsem.lightning._module import SEMLightningModule
from torchsem.lightning._packages import PACKAGES
from torchsem.lightning._table import TableDataModule

_SUBCOMMANDS = ("fit", "validate", "test", "predict")


def _words(args: list[str]) -> list[str]:
    """The arguments, with each `--option=value` split in two."""
    return [word for arg in args for word in arg.split("=", 1)]


def _file_or_itself(value: str) -> str:
    """The contents of the file that `value` names, or `value` itself if it names none."""
    if not os.path.isfile(value):
        return value
    return Path(value).read_text(encoding="utf-8", errors="replace")


def _config_texts(args: list[str]) -> Iterator[str]:
    """Yield the text of each configuration given to --config or --trainer."""
    for option, value in itertools.pairwise(_words(args)):
        if option in ("-c", "--config", "--trainer"):
            yield _file_or_itself(value)


def _package_for(args: list[str]) -> ModuleType:
    """The Lightning package whose classes the arguments name, or else the first one installed.

    A Trainer refuses the callbacks and loggers of the other package.
    """
    text = "\n".join([*args, *_config_texts(args)])
    return next((package for package in PACKAGES if f"{package.__name__}." in text), PACKAGES[0])


def _names_a_class(section: str, args: Any) -> bool:
    """Whether the arguments choose their own class for "data" or "model", by its path."""
    if not isinstance(args, list):  # LightningCLI also takes a configuration itself.
        return _has_class_path(args.as_dict() if hasattr(args, "as_dict") else args, section)
    import yaml  # It comes with Lightning.

    def read(text: str) -> Any:
        with contextlib.suppress(yaml.YAMLError):  # The CLI's own parser words the error.
            return yaml.safe_load(_file_or_itself(text))
        return None

    for option, value in itertools.pairwise([*_words(args), ""]):
        if option.startswith(
            tuple(f"--{section}.{key}" for key in ("class_path", "init_args", "help"))
        ):
            return True
        if option == f"--{section}" and _has_class_path({section: read(value)}, section):
            return True
        if option in ("-c", "--config") and _has_class_path(read(value), section):
            return True
    return False


def _has_class_path(config: Any, section: str) -> bool:
    """Whether a config names a class for `section`, at its top or under a subcommand."""
    if not isinstance(config, dict):
        return False
    value = config.get(section)
    if isinstance(value, dict):
        return "class_path" in value
    if isinstance(value, str):
        return "class_path" in _file_or_itself(value) or not os.path.isfile(value)
    return any(_has_class_path(config.get(command), section) for command in _SUBCOMMANDS)


def main(args: list[str] | None = None) -> None:
    """LightningCLI for `SEMLightningModule` and `TableDataModule`.

    `optimizer` and `lr_scheduler` sections work as in any LightningCLI. A `class_path` under
    `data` chooses another data module, and one under `model` a subclass.
    """
    given = sys.argv[1:] if args is None else args
    package = _package_for(given if isinstance(given, list) else [str(given)])
    base: Any = importlib.import_module(f"{package.__name__}.cli").LightningCLI

    class CommandLine(base):
        def before_instantiate_classes(self) -> None:
            config = self.config.get(str(self.subcommand), self.config)
            if config.get("lr_scheduler") and not config.get("optimizer"):
                raise OptionError("lr_scheduler needs an optimizer section beside it.")

    has_data_class = _names_a_class("data", given)
    CommandLine(
        SEMLightningModule,
        package.LightningDataModule if has_data_class else TableDataModule,
        args=args,
        subclass_mode_data=has_data_class,
        subclass_mode_model=_names_a_class("model", given),
    )
