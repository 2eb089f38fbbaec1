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
    """Import the Lightning packages that are installed. With none, raise an ImportError."""
    packages = []
    for name in PACKAGE_NAMES:
        try:
            packages.append(importlib.import_module(name))
        except ImportError as error:
            if error.name not in (name, name.split(".")[0]):
                warn(
                    f"{name} is installed but cannot be imported: {error}",
                    SEMWarning,
                    "import_failed",
                    package=name,
                    error=str(error),
                )
    return packages or [optional(PACKAGE_NAMES[0], "lightning")]


PACKAGES = _installed()


def _package_driving(instance: Any) -> ModuleType:
    """The package of the Trainer attached to `instance`, or the first package if there is none."""
    try:
        trainer = instance.trainer
    except (AttributeError, RuntimeError):  # A LightningModule raises when it has no Trainer.
        return PACKAGES[0]
    return next(
        (package for package in PACKAGES if isinstance(trainer, package.Trainer)), PACKAGES[0]
    )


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


def _is_self_contained(attribute: Any) -> bool:
    """Whether this is a method that never calls `super()`. One that does reaches both packages."""
    return inspect.isfunction(attribute) and "__class__" not in attribute.__code__.co_freevars


def _shared_base(class_name: str) -> type:
    """A class that inherits from the class of this name in every installed package."""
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
