"""Base classes that the Trainers of both Lightning packages accept.

`pytorch_lightning` and `lightning.pytorch` are two copies of the same code, and each Trainer
takes only instances of its own classes. With both installed, the bases here inherit from both.
"""

import importlib
import inspect
from types import ModuleType
from typing import TYPE_CHECKING, Any

import torch

from torchsem._notes import optional, warn
from torchsem.errors import SEMWarning

# The first that is installed serves whenever no Trainer decides.
PACKAGE_NAMES = ("pytorch_lightning", "lightning.pytorch")


def _installed() -> list[ModuleType]:
    packages = []
    for name in PACKAGE_NAMES:
        try:
            packages.append(importlib.import_module(name))
        except ImportError as error:
            if error.name not in (name, name.split(".")[0]):
                warn(f"{name} is installed but cannot be imported: {error}", SEMWarning)
    return packages or [optional(PACKAGE_NAMES[0], "lightning")]


PACKAGES = _installed()


def _package_driving(instance: Any) -> ModuleType:
    try:
        trainer = instance.trainer
    except (AttributeError, RuntimeError):  # A LightningModule raises when it has no Trainer.
        return PACKAGES[0]
    return next((p for p in PACKAGES if isinstance(trainer, p.Trainer)), PACKAGES[0])


class _MethodOfTrainersPackage:
    """A method that each package defines, taken from the package of the attached Trainer.

    A Trainer decides whether a hook is overridden by comparing its code with its own default.
    It would take the other package's default, of `val_dataloader` say, for an override.
    """

    def __init__(self, versions: dict[str, Any]) -> None:
        self.versions = versions

    @torch.compiler.disable  # Compiling this lookup makes it call itself without end.
    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self.versions[_package_driving(instance).__name__].__get__(instance, owner)


def _is_self_contained(member: Any) -> bool:
    """Whether this is a method that does not call `super()`, and so reach both packages anyway."""
    return inspect.isfunction(member) and "__class__" not in member.__code__.co_freevars


def _shared_base(class_name: str) -> type:
    bases = {package.__name__: getattr(package, class_name) for package in PACKAGES}
    first, *others = bases.values()
    if not others:
        return first
    namespace: dict[str, Any] = {"__module__": __name__}
    for name in dir(first):
        versions = {key: inspect.getattr_static(base, name, None) for key, base in bases.items()}
        if (
            not name.startswith("__")
            and all(map(_is_self_contained, versions.values()))
            and len(set(versions.values())) > 1
        ):
            namespace[name] = _MethodOfTrainersPackage(versions)
    return type(class_name, (first, *others), namespace)


if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningDataModule, LightningModule
else:
    Callback = _shared_base("Callback")
    LightningDataModule = _shared_base("LightningDataModule")
    LightningModule = _shared_base("LightningModule")

__all__ = ["PACKAGES", "PACKAGE_NAMES", "Callback", "LightningDataModule", "LightningModule"]
