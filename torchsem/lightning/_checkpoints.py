"""Checkpoints that load with `weights_only=True`, and under either Lightning package."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from torchsem._spec.model_spec import ModelSpec
from torchsem.lightning._packages import PACKAGE_NAMES, PACKAGES, LightningModule

# The hyperparameter in which LightningCLI names its function that rebuilds the module.
INSTANTIATOR = "_instantiator"


def plain(value: Any) -> Any:
    """Convert any `ModelSpec`, NumPy scalar or array of names in `value` to Python's own types."""
    if isinstance(value, ModelSpec):
        return str(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray | pd.Index | pd.Series) and (
        value.ndim == 0 or value.dtype.kind in "OU"
    ):
        return plain(value.tolist())
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if type(value) is dict:
        return {plain(key): plain(item) for key, item in value.items()}
    return value


class LoadFromEitherPackage:
    """Lightning's `load_from_checkpoint`, also for what the other package's CLI wrote.

    Such a checkpoint names a function of that package, which may be absent or not trusted.
    This is a descriptor so that Lightning can still refuse a call on an instance.
    """

    def __get__(self, instance: Any, owner: type) -> Callable[..., Any]:
        inherited = inspect.getattr_static(LightningModule, "load_from_checkpoint")
        load = inherited.__get__(instance, owner)

        @functools.wraps(load)
        def load_from_checkpoint(checkpoint_path: Any, *args: Any, **kwargs: Any) -> Any:
            start = checkpoint_path.tell() if hasattr(checkpoint_path, "seek") else None
            try:
                return load(checkpoint_path, *args, **kwargs)
            except (ModuleNotFoundError, ValueError) as error:
                if not _names_other_package(error):
                    raise
            if start is not None:
                checkpoint_path.seek(start)
            kwargs[INSTANTIATOR] = f"{PACKAGES[0].__name__}.cli.instantiate_module"
            return load(checkpoint_path, *args, **kwargs)

        return load_from_checkpoint


def _names_other_package(error: Exception) -> bool:
    """Whether loading failed because the checkpoint names the other Lightning package."""
    (other,) = set(PACKAGE_NAMES) - {PACKAGES[0].__name__}
    if isinstance(error, ModuleNotFoundError):
        return (error.name or "").split(".")[0] == other.split(".")[0]
    return f"{other}.cli.instantiate_module" in str(error)
