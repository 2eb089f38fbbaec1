"""Structural equation modelling as a differentiable PyTorch layer."""

import importlib
from types import ModuleType

from torchsem import mdsem
from torchsem._discrepancies.base import Discrepancy
from torchsem._imputation.impute import impute
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._linalg.distance.bures import bw_squared
from torchsem._module.score_layers import FactorScores
from torchsem._module.sem import SEMModule
from torchsem._moments.moments import Moments
from torchsem._moments.running import RunningMoments
from torchsem._notes import Note
from torchsem._results.batch import BatchResult
from torchsem._results.comparison import Comparison, compare
from torchsem._results.path import PathResult
from torchsem._results.pictures.diagram import Diagram
from torchsem._results.pooled import PooledResult, pool
from torchsem._results.result import SEMResult
from torchsem._results.saved import SavedResult, load_result
from torchsem._spec.model_spec import ModelSpec
from torchsem._training.loss import BWLoss
from torchsem._training.two_batches import bw_squared_rows
from torchsem._version import __version__
from torchsem._workflows.check_discrepancy import check_discrepancy
from torchsem._workflows.classes import ClassExploration, explore_classes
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
    "ClassExploration",
    "Comparison",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Diagram",
    "Discrepancy",
    "Exploration",
    "FactorScores",
    "IdentificationWarning",
    "Invariance",
    "ModelSpec",
    "ModelSyntaxError",
    "Moments",
    "Note",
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
    "check_discrepancy",
    "compare",
    "compare_solvers",
    "explore",
    "explore_classes",
    "impute",
    "load_result",
    "mdsem",
    "measurement_invariance",
    "pool",
]


def __getattr__(name: str) -> ModuleType:
    """Import a submodule that needs pandas, Lightning or scikit-learn when it is first used."""
    if name in ("datasets", "io", "lavaan", "lightning", "sklearn", "studies"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
