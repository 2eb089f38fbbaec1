"""What the module's `fit`, `fit_path`, `fit_batch` and `solve` do with their arguments."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsem._data.columns import holds_tensors
from torchsem._data.matrices import read_moments
from torchsem._data.sources import DataArguments, Source
from torchsem._discrepancies.estimators import EstimatorArgument
from torchsem._fitting import batch as batch_fits
from torchsem._fitting.compiled import call_text, solve_operator
from torchsem._fitting.differentiable import differentiable_fit
from torchsem._fitting.options import FitArguments, FitOptions, checked_options
from torchsem._fitting.penalised import path as penalised_fits
from torchsem._fitting.penalised.path_options import PATH_DEFAULTS, PathOptions
from torchsem._fitting.pipeline import check_memory
from torchsem._fitting.single import fit_one
from torchsem._inference.errors.standard_errors import METHODS, SMALL_SAMPLE
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._module.definition import ModelDefinition
from torchsem._moments.running import RunningMoments
from torchsem._notes import (
    announce,
    check_choice,
    check_count,
    listing,
    suggestion,
    warn,
    warn_unused,
)
from torchsem._observation import capabilities
from torchsem._observation.reading import read_many, read_one
from torchsem._options import Solver, as_flag, as_optional_flag, choices
from torchsem._results.batch import BatchResult
from torchsem._results.origin import Origin
from torchsem._results.path import PathResult
from torchsem._results.result import SEMResult, record_of, revised
from torchsem._runtime import computing, float64_device, moved
from torchsem._spec.table import ParameterTable
from torchsem._state.module import ModelParts
from torchsem._torch_state import is_recording
from torchsem._training.features import stacked
from torchsem.errors import DataError, OptionError, OptionWarning


class ModuleFits:
    """One module's fits. They need float64, so they run on the CPU if its device lacks that."""

    def __init__(self, model: ModelParts, definition: ModelDefinition) -> None:
        self._model = model
        self._definition = definition
        self._structure = model.maps.structure_on(float64_device(model.structure.device))

    def _table_for(self, missing: str) -> ParameterTable:
        """The model to fit. FIML estimates means, unless the user has said that there are none."""
        is_left_open = self._definition.options["means"] is None
        if missing == "fiml" and is_left_open and not self._structure.has_means:
            return self._definition.table(means=True)
        return self._structure.table

    def _start(self, warm_start: bool, table: ParameterTable) -> Tensor | None:
        """The module's θ as start values, as far as it matches the start of the θ of `table`."""
        if not as_flag("warm_start", warm_start):
            return None
        theta = moved(self._model.store.theta().detach(), self._structure.device)
        if table is self._structure.table:
            return theta
        places = self._structure.table.indices_in(table)
        return theta[: sum(index == place for index, place in enumerate(places))]

    def _source(
        self, given: DataArguments, table: ParameterTable, options: FitOptions, distributed: Any
    ) -> Source:
        """Read the data of a fit whose estimates the module will keep."""
        distributed = as_optional_flag("distributed", distributed)
        if obstacles := self._model.store.obstacles_to_fit():
            warn(
                f"{listing(obstacles)}, but fit estimates every free parameter and stores it. To "
                "hold a value, fix it in the model text.",
                OptionWarning,
                "parameters_overwritten",
                obstacles=obstacles,
            )
        if isinstance(given.data, RunningMoments):
            given = _with_running_moments_written_out(given)
        if distributed and given.cov is not None:
            warn_unused("distributed=True", "it pools rows, and cov= has none")
        check_memory(self._structure, options)
        self._model.coding.check_column_order(given.data, given.cov)
        advised = "fiml" if options.by_likelihood else ""
        device = self._structure.device
        return read_one(given, table, device, options.keep_incomplete, distributed, advised)

    def fit(
        self,
        given: DataArguments,
        arguments: FitArguments,
        warm_start: bool,
        distributed: bool | None,
        origin: Origin,
    ) -> SEMResult:
        check_choice("solver", arguments["solver"], choices(Solver))
        structure = self._structure
        table = self._table_for(arguments["missing"])
        options = checked_options(table, self._definition.bounds, **arguments)
        with computing(structure.p, structure.device):
            source = self._source(given, table, options, distributed)
            record = fit_one(structure, source, options, self._start(warm_start, table))
            announce(record.remarks)  # First, in case warnings are errors.
            self._model.adopt_fit(record.fitted)
        return SEMResult(replace(record, origin=origin))

    def fit_path(
        self,
        data: Any,
        path: PathOptions,
        arguments: dict[str, Any],
        known_names: Collection[str],
        origin: Origin,
    ) -> PathResult:
        """Run a penalty path, and leave the best estimates in the module.

        `arguments` are further arguments of `fit`, of which a path accepts only `known_names`.
        """
        if unknown := [name for name in arguments if name not in known_names]:
            hint = suggestion(unknown[0], known_names)
            raise OptionError(f"fit_path has no option {unknown[0]}=.{hint}")
        structure = self._structure
        given = DataArguments(
            data, *(arguments.pop(name, None) for name in DataArguments._fields[1:])
        )
        start = self._start(arguments.pop("warm_start", False), structure.table)
        distributed = arguments.pop("distributed", None)
        if not path.refit and arguments.pop("debias", False):
            warn_unused("debias=True", "it corrects a refit, and these estimates are shrunk")
        if not path.refit and arguments.get("se", "auto") not in ("auto", None):
            warn_unused(f"se={arguments['se']!r}", "shrunk estimates have no standard errors")
        table = self._table_for(arguments.get("missing", "listwise"))
        check_choice("solver", arguments.setdefault("solver", "lbfgs"), ("lbfgs",))
        # A seed that only draws the folds must not be reported as unused by the fit.
        seed = 0 if path.cv and arguments.get("se") != "bootstrap" else path.seed
        arguments = {**PATH_DEFAULTS, **arguments, "seed": seed}
        options = checked_options(table, self._definition.bounds, **arguments)
        options.require_moments("fit_path")
        with computing(structure.p, structure.device):
            source = self._source(given, table, options, distributed)
            result, best = penalised_fits.fit_path(structure, source, options, path, start)
            announce(record_of(result.best).remarks)
            self._model.adopt_fit(best)
        return replace(result, best=revised(result.best, origin=origin))

    def fit_batch(
        self,
        given: DataArguments,
        arguments: FitArguments,
        warm_start: bool,
        memory: int,
        origin: Origin,
    ) -> BatchResult:
        methods = [method for method in (*METHODS, SMALL_SAMPLE) if method != "bootstrap"]
        check_choice("se", arguments["se"], methods)
        check_count("memory", memory)
        structure = self._structure
        table = self._table_for(arguments["missing"])
        options = checked_options(table, self._definition.bounds, **arguments)
        options.require_moments("fit_batch")
        check_memory(structure, options)
        if options.se is not None:
            structure.require_matrices()
        self._model.coding.check_column_order(given.data, given.cov)
        with computing(structure.p, structure.device):
            batch = read_many(given, table, structure.device)
            start = self._start(warm_start, table)
            return batch_fits.fit_batch(structure, batch, options, start, memory, origin)

    def solve(
        self,
        cov: Any,
        mean: Any,
        select: str | Sequence[str] | None,
        scale: str,
        estimator: EstimatorArgument,
        n: Sequence[int] | None,
        warm_start: bool,
        max_iterations: int,
        model_as_json: str,
    ) -> Tensor:
        structure = self._structure
        table = self._structure.table
        self._model.observation.require(capabilities.SOLVE)
        if table.is_constrained:
            raise OptionError("solve cannot keep this model's constraints or rotation; fit can.")
        self._model.coding.check_column_order(cov)
        start = self._start(warm_start, table)
        module_device = self._model.structure.device
        cov = _in_graph(cov, "cov", module_device)
        mean = _in_graph(mean, "mean", module_device)
        cov, mean = read_moments(cov, mean, table.observed, module_device, keep_tensors=True)
        dtype = answer_dtype(cov, cov if mean is None else mean)
        cov = cov.to(structure.device)
        mean = None if mean is None else mean.to(structure.device)
        if is_recording() and isinstance(estimator, str):
            shape = list(cov.shape[: -3 if table.groups else -2])
            if not isinstance(select, str):
                shape.append(structure.size if select is None else len(select))
            call = call_text(estimator, max_iterations, n, select, scale)
            estimates = solve_operator(cov, mean, start, model_as_json, call, shape)
        else:
            options = checked_options(
                table, self._definition.bounds, estimator, max_iterations=max_iterations
            )
            solve = differentiable_fit
            if torch.compiler.is_compiling():  # A user's estimator cannot go into an operator.
                solve = torch.compiler.disable(solve)
            elif is_recording():
                raise OptionError("A trace cannot record solve with an estimator of your own.")
            estimates = solve(structure, cov, mean, n, options, start, select, scale)
        return estimates.to(dtype).to(module_device)


def _with_running_moments_written_out(given: DataArguments) -> DataArguments:
    """The arguments with cov=, mean= and n= in place of a `RunningMoments`."""
    if any(argument is not None for argument in given[1:]):
        raise DataError(
            "A RunningMoments is the whole of one sample, so it takes no further data arguments. "
            "For groups, pass each one's cov(), mean and n in cov=, mean= and n=."
        )
    return DataArguments(None, given.data.cov(), given.data.mean, given.data.n, None)


def _in_graph(given: Any, what: str, device: torch.device) -> Any:
    """Tensors, and lists of them, as one tensor with its gradient. Anything else stays as it is."""
    if isinstance(given, Mapping) or not holds_tensors(given):
        return given
    tensor = stacked(given, device, what)
    if tensor.device != device:
        raise DataError(f"{what} is on {tensor.device} and the model is on {device}.")
    return tensor
