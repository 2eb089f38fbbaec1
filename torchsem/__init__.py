"""Structural equation modelling as a differentiable PyTorch layer."""

import importlib
import os
import sys
from types import ModuleType


def _is_the_command() -> bool:
    """It answers --help without loading torch. Any other program gets all at once, since
    importing registers the operators that an exported model needs."""
    if sys.argv[:1] == ["-m"]:  # Python is still looking for the module.
        return sys.orig_argv[-len(sys.argv)] == "torchsem"
    script = os.path.basename(getattr(sys.modules.get("__main__"), "__file__", None) or "")
    return script in ("torchsem", "torchsem-script.py")


if not _is_the_command():
    from torchsem import mdsem
    from torchsem._inference.hypotheses.of_fit import ChiSquareTest
    from torchsem._linalg.distance.bures import bw_squared
    from torchsem._module.score_layers import FactorScores
    from torchsem._module.sem import SEMModule
    from torchsem._moments.running import RunningMoments
    from torchsem._results.batch import BatchResult
    from torchsem._results.comparison import compare
    from torchsem._results.path import PathResult
    from torchsem._results.pictures.diagram import Diagram
    from torchsem._results.pooled import PooledResult, pool
    from torchsem._results.result import SEMResult
    from torchsem._results.saved import SavedResult, load_result
    from torchsem._spec.model_spec import ModelSpec
    from torchsem._training.loss import BWLoss
    from torchsem._training.two_batches import bw_squared_rows
    from torchsem._version import __version__
    from torchsem._workflows.compare_solvers import compare_solvers
    from torchsem._workflows.explore import Exploration, explore
    from torchsem._workflows.invariance import Invariance, measurement_invariance
    from torchsem.errors import (
        BoundaryWarning,
        ConvergenceWarning,
        DataError,
        DataWarning,
        IdentificationWarning,
        ModelSyntaxError,
        OptionError,
        OptionWarning,
        SEMError,
        SEMWarning,
        SizeError,
        SpecError,
    )

__all__ = [
    "BWLoss",
    "BatchResult",
    "BoundaryWarning",
    "ChiSquareTest",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Diagram",
    "Exploration",
    "FactorScores",
    "IdentificationWarning",
    "Invariance",
    "ModelSpec",
    "ModelSyntaxError",
    "OptionError",
    "OptionWarning",
    "PathResult",
    "PooledResult",
    "RunningMoments",
    "SEMError",
    "SEMModule",
    "SEMResult",
    "SEMWarning",
    "SavedResult",
    "SizeError",
    "SpecError",
    "__version__",
    "bw_squared",
    "bw_squared_rows",
    "compare",
    "compare_solvers",
    "explore",
    "load_result",
    "mdsem",
    "measurement_invariance",
    "pool",
]


def __getattr__(name: str) -> ModuleType:
    """The modules with heavy imports load on first use."""
    if name in ("datasets", "io", "lavaan", "lightning", "sklearn", "studies"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
