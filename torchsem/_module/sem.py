"""`SEMModule`: the front door."""

import inspect
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchsem._data.columns import order_is_doubtful
from torchsem._data.matrices import read_moments
from torchsem._data.sources import DataArguments, Source, read_many, read_one
from torchsem._discrepancies.custom import CustomLoss
from torchsem._distributions.sampling import draw_rows
from torchsem._fitting.batch import fit_batch
from torchsem._fitting.compiled import call_text, solve_operator
from torchsem._fitting.differentiable import differentiable_fit
from torchsem._fitting.options import FitOptions, checked_options, options_among
from torchsem._fitting.penalised.path import fit_path
from torchsem._fitting.penalised.path_options import PATH_DEFAULTS, checked_path_options
from torchsem._fitting.pipeline import check_memory
from torchsem._fitting.single import fit_one
from torchsem._inference.errors.standard_errors import METHODS, SMALL_SAMPLE
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._module.migration import upgrade_unpickled, upgrade_unpickled_parameters, upgraded
from torchsem._module.probabilistic import ProbabilisticModel
from torchsem._module.score_layers import linear_encoder
from torchsem._module.scores import score_rows
from torchsem._module.stored import FORMAT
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
from torchsem._results.batch import BatchResult
from torchsem._results.origin import Origin, unusual, written_call
from torchsem._results.path import PathResult
from torchsem._results.result import SEMResult
from torchsem._runtime import computing, float64_device, moved
from torchsem._spec.defaults import build_table
from torchsem._spec.groups import unused_options
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.table import ParameterTable
from torchsem._structure.structure import Structure
from torchsem._torch_state import is_recording
from torchsem._training.features import holds_tensors, stacked
from torchsem._training.step import StepOptions, batch_loss
from torchsem.errors import DataError, OptionError, OptionWarning


def _names(argument: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable):
        raise OptionError(f"{argument} must be a list, not {value!r}.")
    return tuple(value.tolist() if hasattr(value, "tolist") else value)


def _as_moments(given: DataArguments) -> DataArguments:
    """The arguments with their `RunningMoments` written out as cov=, mean= and n=."""
    if any(argument is not None for argument in given[1:]):
        raise DataError(
            "A RunningMoments is the whole of one sample, so it takes no further data arguments. "
            "For groups, pass each one's cov(), mean and n in cov=, mean= and n=."
        )
    return DataArguments(None, given.data.cov(), given.data.mean, given.data.n, None)


class SEMModule(ProbabilisticModel):
    """A structural equation model as an `nn.Module`. Calling it gives Σ(θ).

        Φ = (I − B)⁻ᵀ Ω (I − B)⁻¹        Σ = Λ Φ Λᵀ + Ψ        Ω = TᵀT        ψ = κ²

    Args:
        spec: lavaan model text, or a `ModelSpec`.
        observed: The column order of unnamed data; by default, order of first appearance.
        identification: "variance" fixes each disturbance variance at 1, and "marker" each
            first loading. "auto" is "variance" unless that would change what the text means.
        bounds: Keep Ω and Ψ positive semidefinite.
        groups: The group labels, in order.
        group_equal: What the groups share, in lavaan's words, such as "loadings".
        ordered: The names of ordinal items, or True for all.
        means: Whether to model means. By default, with `~ 1`, groups or FIML.
        group_partial: Parameters exempt from `group_equal`, such as "x3 ~ 1".
        conventions: What the text leaves unsaid, by lavaan's names: `fixed_x`, `conditional_x`,
            `parameterization`, `effect_coding`, `effect_coding_once`, `orthogonal`,
            `orthogonal_x`, `orthogonal_y`,
            `int_ov_free`, `int_lv_free`, `auto_fix_first`, `auto_fix_single`, `auto_var`,
            `auto_cov_lv_x`, `auto_cov_y`, `auto_th`, `auto_delta`, `rotation`, `rotation_args`
            and `rotation_se`. The defaults are those of `sem()`, but the first two are False
            and the last is "delta".

    Examples:
        >>> from torchsem.datasets import PAPER_MODEL, holzinger_swineford
        >>> result = SEMModule(PAPER_MODEL).fit(holzinger_swineford(), standardize=True)
        >>> result.status, round(result.loss, 6)
        ('converged', 0.094112)
    """

    def __init__(
        self,
        spec: str | ModelSpec,
        observed: Sequence[str] | None = None,
        identification: str = "auto",
        bounds: bool = True,
        groups: Sequence[Any] | None = None,
        group_equal: Sequence[str] = (),
        ordered: Sequence[str] | bool = (),
        means: bool | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        group_partial: Sequence[str] = (),
        **conventions: Any,
    ) -> None:
        check_choice("bounds", bounds, (True, False))
        spec = spec if isinstance(spec, ModelSpec) else ModelSpec(spec)
        if ordered is None or isinstance(ordered, bool):
            ordered = spec.observed if ordered else ()
        options: dict[str, Any] = {
            "observed": None if observed is None else _names("observed", observed),
            "identification": identification,
            "groups": None if groups is None else _names("groups", groups),
            "group_equal": _names("group_equal", () if group_equal is None else group_equal),
            "group_partial": _names("group_partial", group_partial),
            "ordered": _names("ordered", ordered),
            "means": means,
            **conventions,
        }
        super().__init__(build_table(spec, **options), bounds, device, dtype)
        self.spec, self._options = spec, options
        self._describe()
        for unused in unused_options(
            self.structure.table, options["group_equal"], options["group_partial"]
        ):
            warn_unused(*unused)

    def _describe(self) -> None:
        """Settle now what a compiler could not trace later."""
        is_given = self._options["observed"] is not None or self.spec.order_given
        self._order_is_doubtful = not is_given and order_is_doubtful(self.structure.table.columns)
        self._as_text = json.dumps((str(self.spec), self._options, self._bounds), default=str)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: x for name, x in super().__getstate__().items() if name not in self.DERIVED}
        return state | {"format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: x for name, x in state.items() if name != "format"})
        self._adopt(build_table(self.spec, **self._options), self._scale.device)
        self._describe()
        upgrade_unpickled(self, self.spec, self._options)
        if "format" not in state:
            upgrade_unpickled_parameters(self, self.spec, self._options, self._bounds)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        own = {k.removeprefix(prefix): x for k, x in state_dict.items() if k.startswith(prefix)}
        for name, value in upgraded(own, self.spec, self._options).items():
            state_dict[prefix + name] = value
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        table = self.structure.table
        return (
            f"{len(table.observed)} observed, {len(table.factors)} factors, {table.size} free "
            f"parameters, identification={table.identification!r}, bounds={self._bounds}"
        )

    def _table_for(self, missing: str) -> ParameterTable:
        """FIML estimates means unless the user has said that the model has none."""
        if missing == "fiml" and self._options["means"] is None and not self.structure.has_means:
            options: dict[str, Any] = {**self._options, "means": True}
            return build_table(self.spec, **options)
        return self.structure.table

    def _in_float64(self) -> Structure:
        """Fits need float64, so they run on the CPU if the module's device lacks it."""
        return self.structure_on(float64_device(self.structure.device))

    def _start(self, warm_start: bool, table: ParameterTable) -> Tensor | None:
        """The first elements of the θ of `table`, which may have means that the module lacks."""
        if not warm_start:
            return None
        theta = moved(self.working_theta().detach(), self._in_float64().device)
        if table is self.structure.table:
            return theta
        places = enumerate(self.structure.table.indices_in(table))
        return theta[: sum(own == other for own, other in places)]

    def fit(
        self,
        data: Any = None,
        *,
        cov: Any = None,
        n: Any = None,
        mean: Any = None,
        estimator: str | CustomLoss = "bw",
        solver: str = "lbfgs",
        standardize: bool = False,
        se: str | None = "auto",
        missing: str = "listwise",
        group: Any = None,
        warm_start: bool = False,
        alpha: float | None = None,
        scores: bool = False,
        bootstrap: int | None = None,
        seed: int = 0,
        tolerance: float = 1e-6,
        max_iterations: int | None = None,
        distributed: bool | None = None,
        debias: bool = False,
        weights: Any = None,
        cluster: Any = None,
        test: str = "auto",
        progress: bool | None = None,
        mask: Any = None,
        shrinkage: float | str | None = None,
    ) -> SEMResult:
        """Estimate θ in float64, leave it in the module, and return the result.

        Args:
            data: A DataFrame, matched by name; a tensor or array (n, p); a DataLoader; or a
                `RunningMoments`.
            cov, n, mean: Sample moments in place of data, used as given. With groups, one of
                each for every group. If the model has no means, `mean` only says how `scores`
                and `log_prob` centre new rows.
            estimator: "bw", "bw_scaled", "ml", "gls", "uls", "dwls", "mdsem_alpha", or a
                function `(sample_cov, implied_cov) -> loss`.
            solver: "lbfgs", or "alternating" over the score matrix.
            standardize: Replace each column by its z-score first.
            se: "sandwich", "sandwich_sample", "huber_white", "normal", "normal_sample",
                "observed", "naive", "bootstrap" or None. "auto" is "normal" for ML, GLS or `cov`,
                and otherwise "sandwich". With weights or clusters, ML and GLS get "huber_white".
                For a wide model, "auto" waits until the errors are asked for.
            missing: "listwise", "two_stage", for ML "fiml", or for ordered items "pairwise".
            group: The column, or a vector, that assigns rows to the model's groups.
            warm_start: Start from the module's values, not from the data.
            alpha: The weight of the structural term in "mdsem_alpha".
            scores: Make the alternating solver work on the rows, and keep `score_matrix`.
            bootstrap: The number of resamples for se="bootstrap"; 1,000 by default.
            seed: For the resamples and for the score matrix.
            tolerance: The longest step that still counts as converged, measured by its effect
                on the standardised moments.
            max_iterations: For each of up to three attempts: 1,000, or 20,000 if alternating.
            distributed: Pool the rows of all processes. By default a loader's rows are pooled
                once `torch.distributed` is initialised, and a table's are not.
            debias: Correct BW's small-sample bias. The default errors and intervals are then
                those for small samples, which stay inside each parameter's range.
            weights: The column, or a vector, of sampling weights.
            cluster: The column, or a vector, that says which rows are not independent.
            test: The result's default test of fit; see `SEMResult.test`.
            progress: Show the steps and the loss. By default they show on a terminal, after a
                second.
            mask: For padded data such as (batch, time, p), booleans or 0 and 1 of shape
                (batch, time). The marked rows form one sample. `group`, `weights` and `cluster`
                then have the mask's shape, or one value for each sequence. With a loader, give
                the mask's key or position in each batch.
            shrinkage: For few rows, fit (1 − a) S + a (tr S / p) I in place of the covariance S.
                Give a from 0 to 1, or "auto" for Ledoit and Wolf's. Unless it is 0, the fit has no
                standard errors or tests.
        """
        origin = self._origin(SEMModule.fit, locals())
        check_choice("solver", solver, ("lbfgs", "alternating"))
        structure, table = self._in_float64(), self._table_for(missing)
        options = checked_options(table, self._bounds, **options_among(locals()))
        given = DataArguments(data, cov, mean, n, group, weights, cluster, mask)
        with computing(structure.p, structure.device):
            source = self._source(given, table, options, distributed)
            result = fit_one(structure, source, options, self._start(warm_start, table))
            announce(result.remarks)  # First, in case warnings are errors.
            self.adopt_fit(result.fitted)
        return replace(result, origin=origin)

    def _origin(self, method: Callable[..., Any], arguments: Mapping[str, Any]) -> Origin:
        """The two calls, with the arguments that are not defaults."""
        built = {**self._options, "bounds": self._bounds}
        first = written_call("SEMModule", ["model"], unusual(built, SEMModule.__init__))
        given = {k: x for k, x in arguments.items() if k not in ("self", "data", "options")}
        given = unusual(given, method) | arguments.get("options", {})
        second = written_call(method.__name__, [] if arguments["data"] is None else ["data"], given)
        return Origin(self.spec, (("Call", f"{first}.{second}"),))

    def _source(
        self,
        given: DataArguments,
        table: ParameterTable,
        options: FitOptions,
        distributed: bool | None,
    ) -> Source:
        """The data of a fit that the module will keep."""
        if obstacles := self.obstacles_to_fit():
            warn(
                f"{listing(obstacles)}, but fit estimates every free parameter and stores it. To "
                "hold a value, fix it in the model text.",
                OptionWarning,
            )
        if isinstance(given.data, RunningMoments):
            given = _as_moments(given)
        if distributed and given.cov is not None:
            warn_unused("distributed=True", "it pools rows, and cov= has none")
        check_memory(structure := self._in_float64(), options)
        self.check_column_order(given.data, given.cov)
        return read_one(given, table, structure.device, options.keep_incomplete, distributed)

    def fit_path(
        self,
        data: Any = None,
        penalize: Sequence[str] = (),
        penalty: str = "lasso",
        *,
        strengths: Any = 40,
        gamma: float | None = None,
        cv: int | None = None,
        refit: bool | None = None,
        seed: int = 0,
        progress: bool | None = None,
        **options: Any,
    ) -> PathResult:
        """Fit with a penalty at a range of strengths, and leave the best model in the module.

        The penalty is on standardised parameters, so it does not depend on units. **Standard
        errors and tests after selection are not valid.**

        Args:
            penalize: Free parameters, as model text such as "f1 =~ x4 + x5" or as labels.
            penalty: "lasso" or "mcp", which give exact zeros, or "ridge".
            strengths: How many, or their values. A lasso's strength is about how far it
                shrinks a standardised parameter.
            gamma: MCP stops shrinking beyond this many times the strength; 3 by default.
            cv: Choose by held-out loss in this many folds, and not by BIC.
            refit: Judge each pattern of zeros, and give `best`, by a fit without the penalty.
                That is the default for the lasso and MCP.
            seed: For the folds, and for any resamples.
            progress: Show a progress bar. By default it shows on a terminal, after a second.
            options: Further arguments of `fit`, such as `estimator`, `missing` and `group`.
        """
        origin = self._origin(SEMModule.fit_path, locals())
        self.structure.table.refuse_if_derived("fit_path")
        path = checked_path_options(
            _names("penalize", penalize), penalty, strengths, gamma, cv, refit, seed, progress
        )
        known = inspect.signature(SEMModule.fit).parameters.keys() - {"self", "alpha", "scores"}
        known.discard("shrinkage")  # It would spoil the likelihood by which the path chooses.
        for name in options.keys() - known:
            raise OptionError(f"fit_path has no option {name}=.{suggestion(name, known)}")
        given = DataArguments(data, *(options.pop(x, None) for x in DataArguments._fields[1:]))
        start = self._start(options.pop("warm_start", False), self.structure.table)
        distributed = options.pop("distributed", None)
        if not path.refit and options.pop("debias", False):
            warn_unused("debias=True", "it corrects a refit, and these estimates are shrunk")
        if not path.refit and options.get("se", "auto") not in ("auto", None):
            warn_unused(f"se={options['se']!r}", "shrunk estimates have no standard errors")
        structure, table = self._in_float64(), self._table_for(options.get("missing", "listwise"))
        check_choice("solver", options.setdefault("solver", "lbfgs"), ("lbfgs",))
        seed = 0 if cv and options.get("se") != "bootstrap" else seed
        checked = checked_options(table, self._bounds, **{**PATH_DEFAULTS, **options}, seed=seed)
        with computing(structure.p, structure.device):
            source = self._source(given, table, checked, distributed)
            found, best = fit_path(structure, source, checked, path, start)
            announce(found.best.remarks)
            self.adopt_fit(best)
        return replace(found, best=replace(found.best, origin=origin))

    def fit_batch(
        self,
        data: Any = None,
        *,
        cov: Any = None,
        n: Any = None,
        mean: Any = None,
        estimator: str | CustomLoss = "bw",
        standardize: bool = False,
        se: str | None = "auto",
        group: Any = None,
        warm_start: bool = False,
        tolerance: float = 1e-6,
        max_iterations: int = 1000,
        memory: int = 2**28,
        missing: str = "listwise",
        debias: bool = False,
        weights: Any = None,
        cluster: Any = None,
        progress: bool | None = None,
    ) -> BatchResult:
        """Fit B independent problems at once. The module does not change.

        A member with unusable data gets NaN and a status, and does not affect the others.

        Args:
            data: (B, n, p), or a list of tables with the same number of rows.
            cov, n, mean: (B, p, p) with one sample size, in place of data.
            memory: About how many bytes of working memory to use at a time.
            missing: As in `fit`, except that "listwise" drops no row: such a member is unusable.

        The other arguments are those of `fit`.
        """
        origin = self._origin(SEMModule.fit_batch, locals())
        check_choice(
            "se", se, [method for method in (*METHODS, SMALL_SAMPLE) if method != "bootstrap"]
        )
        check_count("memory", memory)
        structure, table = self._in_float64(), self._table_for(missing)
        options = checked_options(table, self._bounds, **options_among(locals()))
        check_memory(structure, options)
        if se is not None:
            structure.require_matrices()
        self.check_column_order(data, cov)
        with computing(structure.p, structure.device):
            batch = read_many(
                DataArguments(data, cov, mean, n, group, weights, cluster), table, structure.device
            )
            return fit_batch(
                structure, batch, options, self._start(warm_start, table), memory, origin
            )

    def solve(
        self,
        cov: Any,
        mean: Any = None,
        *,
        select: str | Sequence[str] | None = None,
        scale: str = "raw",
        estimator: str | CustomLoss = "bw",
        n: Sequence[int] | None = None,
        warm_start: bool = False,
        max_iterations: int = 1000,
    ) -> Tensor:
        """θ̂ as a differentiable function of the sample moments. The module does not change.

        The backward uses the implicit function theorem with the full Hessian. A problem that
        has no solution or no derivative gives NaN and a warning.

        Args:
            cov: (..., p, p), or (..., G, p, p) with groups.
            mean: (..., p) or (..., G, p), if the model has means.
            select: Labels, `:=` names or parameters such as "f3 ~ f1". By default θ̂, ordered
                as `parameter_names`. One name alone gives no last dimension.
            scale: "raw", "latent" or "all".
            n: With groups, their sizes, which weight them.

        Examples:
            >>> model = SEMModule("y ~ b*x")
            >>> cov = torch.tensor([[2.0, 1.0], [1.0, 4.0]], requires_grad=True)
            >>> slope = model.solve(cov, select="b")
            >>> slope.backward()
            >>> round(slope.item(), 4), round(cov.grad[1, 1].item(), 4)
            (0.25, -0.0625)
        """
        self.structure.table.refuse_if_derived("solve")
        if self.structure.table.is_constrained:
            raise OptionError("solve cannot keep this model's constraints or rotation; fit can.")
        self.check_column_order(cov)
        structure, start = self._in_float64(), self._start(warm_start, self.structure.table)
        cov, mean = self._stacked(cov, "cov"), self._stacked(mean, "mean")
        cov, mean = read_moments(cov, mean, self.observed, self.structure.device, keep_tensors=True)
        dtype = answer_dtype(cov, cov if mean is None else mean)
        cov, mean = cov.to(structure.device), None if mean is None else mean.to(structure.device)
        if is_recording() and isinstance(estimator, str):
            last = (
                []
                if isinstance(select, str)
                else [structure.size if select is None else len(select)]
            )
            shape = [*cov.shape[: -3 if structure.table.groups else -2], *last]
            call = call_text(estimator, max_iterations, n, select, scale)
            found = solve_operator(cov, mean, start, self._as_text, call, shape)
        else:
            options = checked_options(
                structure.table, self._bounds, estimator, max_iterations=max_iterations
            )
            solve = differentiable_fit
            if torch.compiler.is_compiling():  # A user's function cannot go into an operator.
                solve = torch.compiler.disable(solve)
            elif is_recording():
                raise OptionError("A trace cannot record solve with an estimator of your own.")
            found = solve(structure, cov, mean, n, options, start, select, scale)
        return found.to(dtype).to(self.structure.device)

    def _stacked(self, given: Any, what: str) -> Any:
        """Tensors, and lists of them, as one in their graph. Anything else is left to be read."""
        if isinstance(given, Mapping) or not holds_tensors(given):
            return given
        device = self.structure.device
        if (found := stacked(given, device, what)).device != device:
            raise DataError(f"{what} is on {found.device} and the model is on {device}.")
        return found

    def loss(self, x: Tensor, group: Any = None, *, mask: Any = None) -> Tensor:
        """d²(cov(x), Σ(θ)), plus ‖mean(x) − μ(θ)‖² if the model has means.

        `x` is (rows, p); leading dimensions are separate batches. Gradients reach x and θ.
        With a `mask` of shape `x.shape[:-1]`, the marked rows form one batch.
        `x` may also be a dict of named columns, or a list of rows. In training mode, a module
        that has not been fitted follows the features' means, which `scores` then removes.
        The rows are this process's own; `BWLoss` can pool those of all processes.
        """
        return batch_loss(self, x, group, mask, StepOptions(training=self.training))

    def scores(
        self,
        x: Any,
        method: str = "regression",
        *,
        group: Any = None,
        cluster: Any = None,
        seed: int = 0,
    ) -> Any:
        """Factor scores, (n, r). A DataFrame in gives a DataFrame out, on the same index.

        Args:
            x: Rows in the data's units; the centring and scaling of the last fit, or of
                training, are applied.
            method: "regression" or "bartlett", which are differentiable and use whatever
                values a row has; or "mdsem", the matrix-decomposition scores of these rows.
                Ordered items have "regression" scores: the factors' mean given the row.
            cluster: With two levels, the column or vector of clusters. Each row then has its
                cluster's scores too, and all of a cluster's rows inform its scores.
            seed: For the part of the "mdsem" scores that the data leave open.
        """
        self.check_column_order(x)
        return score_rows(self, x, method, group, cluster, seed)

    def encoder(self, method: str = "regression", *, group: Any = None) -> nn.Linear:
        """A new `nn.Linear` that gives the factor scores of complete rows, in the data's units.

        It is a copy, so it does not follow later changes to the model. It needs no torchsem to
        run or to export. Its inputs are in the order of `columns`. For missing values, or for
        gradients to the model, use `FactorScores`.

        Args:
            method: "regression" or "bartlett".
            group: With groups, the label of the one to score.
        """
        return linear_encoder(self, method, group)

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Normal rows with the model's moments: (n, p), or (G, n, p) with groups.

        They are in the model's own units: z-scores after `standardize=True`, and centred if the
        model has no means. Ordered items come as category numbers from 0. For rows in the data's
        units and codes, use `distribution().sample`.
        """
        check_count("n", n, 0)
        self.structure.table.refuse_if_derived("sample")
        with computing(self.structure.p, self.structure.device):
            return self._for_user(
                draw_rows(self.structure, self.hooked_matrices()[0], self._thresholds, n, generator)
            )
