"""`SEMModule`: the front door."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsem._data.columns import as_frame, order_is_doubtful
from torchsem._data.prepare import Recipe, read_covariance, read_mean
from torchsem._discrepancies.custom import Function
from torchsem._discrepancies.estimators import Estimator
from torchsem._inference.standard_errors import METHODS
from torchsem._linalg.bures import answer_dtype
from torchsem._module import batching, fitting, rows
from torchsem._module.loss import batch_loss
from torchsem._module.migration import upgraded
from torchsem._module.parameters import ModelParameters
from torchsem._module.request import (
    ORIGINAL,
    Request,
    check_memory,
    check_request,
    checked_settings,
)
from torchsem._module.solve import differentiable_fit
from torchsem._module.sources import Source, read_sample
from torchsem._notes import announce, check_choice, check_count, listing, warn_unused
from torchsem._results.batch import BatchResult
from torchsem._results.result import SEMResult
from torchsem._runtime import computing
from torchsem._solvers.solution import History
from torchsem._spec.defaults import build_table
from torchsem._spec.groups import unused_options
from torchsem._spec.model_spec import ModelSpec
from torchsem._structure.structure import Structure
from torchsem.errors import DataError, OptionError


def _names(argument: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable):
        raise OptionError(f"{argument} must be a list, not {value!r}.")
    return tuple(value.tolist() if hasattr(value, "tolist") else value)


class SEMModule(ModelParameters):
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
        }
        super().__init__(build_table(spec, **options), bounds, device, dtype)
        self.spec, self._options = spec, options
        for unused in unused_options(self._table, options["group_equal"], options["group_partial"]):
            warn_unused(*unused)

    def __getstate__(self) -> dict[str, Any]:
        # The index maps are rebuilt from the text, so a pickle does not depend on them.
        derived = ("_table", "_structure", "_cells", "_names")
        return {name: x for name, x in super().__getstate__().items() if name not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._adopt(
            build_table(self.spec, **self._options), self._bounds, self.raw_uniqueness.device
        )
        own = self.state_dict()
        with torch.inference_mode(self.raw_uniqueness.is_inference()):
            for name, value in upgraded(own, self.spec, self._options).items():
                own[name].copy_(value)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        own = {k.removeprefix(prefix): x for k, x in state_dict.items() if k.startswith(prefix)}
        for name, value in upgraded(own, self.spec, self._options).items():
            state_dict[prefix + name] = value
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        table = self._table
        return (
            f"{len(table.observed)} observed, {len(table.factors)} factors, {table.size} free "
            f"parameters, identification={table.identification!r}, bounds={self._bounds}"
        )

    def _request(
        self,
        estimator: str | Function,
        standardize: bool,
        se: str | None,
        tolerance: float,
        max_iterations: int,
        missing: str = "listwise",
    ) -> Request:
        check_choice("standardize", standardize, (True, False))
        chosen, table = Estimator.of(estimator, missing, bool(self._table.ordered)), self._table
        if missing == "fiml" and self._options["means"] is None and not table.means:
            options: dict[str, Any] = {**self._options, "means": True}
            table = build_table(self.spec, **options)
        keep = missing != "listwise"
        recipe = Recipe(table, standardize, keep, 0 if keep else chosen.kind.ddof)
        settings = checked_settings(self._bounds, tolerance, max_iterations)
        return Request(chosen.kind.name, chosen, recipe, settings, se)

    def fit(
        self,
        data: Any = None,
        *,
        cov: Any = None,
        n: Any = None,
        mean: Any = None,
        estimator: str | Function = "bw",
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
    ) -> SEMResult:
        """Estimate θ in float64, leave it in the module, and return the result.

        Args:
            data: A DataFrame, matched by name; a tensor or array (n, p); or a DataLoader.
            cov, n, mean: Sample moments in place of data, used as given. With groups, one of
                each for every group.
            estimator: "bw", "bw_scaled", "ml", "gls", "uls", "dwls", "mdsem_alpha", or a
                function `(sample_cov, implied_cov) -> loss`.
            solver: "lbfgs", or "alternating" over the score matrix.
            standardize: Replace each column by its z-score first.
            se: "sandwich", "sandwich_sample", "huber_white", "normal", "bootstrap" or None.
                "auto" is "normal" for ML, GLS or `cov`, and otherwise "sandwich".
            missing: "listwise", "two_stage", or for ML "fiml".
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
        """
        original = estimator == ORIGINAL
        solver = "alternating" if original and solver == "lbfgs" else solver
        if max_iterations is None:
            max_iterations = 20_000 if solver == "alternating" else 1000
        request = self._request(
            "bw" if original else estimator, standardize, se, tolerance, max_iterations, missing
        )
        request = replace(
            request,
            name=ORIGINAL if original else request.name,
            settings=replace(request.settings, history=History()),
            solver=solver,
            alpha=alpha,
            scores=scores,
            resamples=1000 if bootstrap is None else bootstrap,
            seed=seed,
        )
        check_request(request)
        if bootstrap is not None and se != "bootstrap":
            warn_unused(f"bootstrap={bootstrap}", 'it needs se="bootstrap"')
        if seed and se != "bootstrap" and not scores:
            warn_unused(f"seed={seed}", 'only se="bootstrap" and scores=True draw random numbers')
        if distributed and cov is not None:
            warn_unused("distributed=True", "it pools rows, and cov= has none")
        if standardize and len(self._table.ordered) == len(self._table.observed):
            warn_unused("standardize=True", "ordered items have no units")
        structure = self._structure
        check_memory(structure)
        with computing(structure.p, structure.device):
            sample, parts = read_sample(
                request.recipe,
                structure.device,
                self._ordered(data),
                self._ordered(cov),
                mean,
                n,
                group,
                distributed,
            )
            table = request.recipe.table.with_thresholds(sample.thresholds)
            structure = structure if table is self._table else Structure(table, structure.device)
            result = fitting.fit_sample(
                structure, sample, parts, request, self._theta() if warm_start else None
            )
            announce(result._notes)  # First, in case warnings are errors.
            self._keep(result)
        return result

    def _ordered(self, data: Any) -> Any:
        """The data, unless they are unnamed and their order is in doubt."""
        if data is None or self._options["observed"] is not None or self.spec.order_given:
            return data
        first = data[0] if isinstance(data, list | tuple) and data else data
        if order_is_doubtful(self._table.observed) and as_frame(first) is None:
            raise DataError(
                "The data have no column names, and the model's variables appear out of their "
                f"numerical order ({listing(self._table.observed)}). Say which column is which "
                "with SEMModule(spec, observed=[...]), or pass a DataFrame."
            )
        return data

    def _keep(self, result: SEMResult) -> None:
        fit, sample = result._fit, result._fit.sample
        self._store(fit.theta[0, : self._table.size])
        scale = (
            torch.ones_like(sample.moments.cov[0, 0, 0]) if sample.scale is None else sample.scale
        )
        center = (
            torch.zeros_like(sample.moments.cov[0, :, 0])
            if sample.center is None
            else sample.center
        )
        if sample.moments.mean is not None and not sample.thresholds:
            center = center - sample.moments.mean[0] * scale
            if not self._table.means:  # FIML's means, which the module has no parameters for.
                center = center + fit.matrices.means[0] * scale
        self._set_center(center)
        self._scale = scale.to(self._scale, copy=True)
        if sample.thresholds:
            cuts = fit.matrices.thresholds[0, 0].split(list(sample.thresholds.values()))
            padded = torch.nn.utils.rnn.pad_sequence(list(cuts), True, torch.inf)
            self._thresholds = padded.to(self._thresholds)

    def fit_batch(
        self,
        data: Any = None,
        *,
        cov: Any = None,
        n: Any = None,
        mean: Any = None,
        estimator: str | Function = "bw",
        standardize: bool = False,
        se: str | None = "auto",
        group: Any = None,
        warm_start: bool = False,
        tolerance: float = 1e-6,
        max_iterations: int = 1000,
        memory: int = 2**28,
    ) -> BatchResult:
        """Fit B independent problems at once. The module does not change.

        A member with unusable data gets NaN and a status, and does not affect the others.

        Args:
            data: (B, n, p), or a list of tables with the same number of rows.
            cov, n, mean: (B, p, p) with one sample size, in place of data.
            memory: About how many bytes of working memory to use at a time.

        The other arguments are those of `fit`.
        """
        check_choice("se", se, [method for method in METHODS if method != "bootstrap"])
        check_count("memory", memory)
        request, structure = (
            self._request(estimator, standardize, se, tolerance, max_iterations),
            self._structure,
        )
        check_memory(structure)
        with computing(structure.p, structure.device):
            source = Source.read(structure, self._ordered(data), self._ordered(cov), mean, n, group)
            return batching.fit_batch(
                structure, source, request, self._theta() if warm_start else None, memory
            )

    def solve(
        self,
        cov: Any,
        mean: Any = None,
        *,
        select: str | Sequence[str] | None = None,
        scale: str = "raw",
        estimator: str | Function = "bw",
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

        >>> model = SEMModule("y ~ b*x")
        >>> cov = torch.tensor([[2.0, 1.0], [1.0, 4.0]], requires_grad=True)
        >>> slope = model.solve(cov, select="b")
        >>> slope.backward()
        >>> round(slope.item(), 4), round(cov.grad[1, 1].item(), 4)
        (0.25, -0.0625)
        """
        structure, names = self._structure, self._table.observed
        request = self._request(estimator, False, None, 1e-6, max_iterations)
        self._ordered(cov)
        cov = cov if isinstance(cov, Tensor) else read_covariance(cov, names, structure.device)
        if mean is not None and not isinstance(mean, Tensor):
            mean = read_mean(mean, names, structure.device)
        own = self._theta().detach() if warm_start else None
        found = differentiable_fit(structure, cov, mean, n, request, own, select, scale)
        return found.to(answer_dtype(cov, cov if mean is None else mean))

    def loss(self, x: Tensor, group: Any = None) -> Tensor:
        """d²(cov(x), Σ(θ)), plus ‖mean(x) − μ(θ)‖² if the model has means.

        `x` is (rows, p); leading dimensions are separate batches. Gradients total_loadings x and θ.
        The rows are this process's own; `BWLoss` can pool those of all processes.
        """
        return batch_loss(self, x, group)

    def scores(
        self, x: Any, method: str = "regression", *, group: Any = None, seed: int = 0
    ) -> Any:
        """Factor scores, (n, r). A DataFrame in gives a DataFrame out, on the same index.

        Args:
            x: Rows in the data's units; the centring and scaling of the last fit are applied.
            method: "regression" or "bartlett", which are differentiable and use whatever
                values a row has; or "mdsem", the matrix-decomposition scores of these rows.
            seed: For the part of the "mdsem" scores that the data leave open.
        """
        return rows.scores(self, self._ordered(x), method, group, seed)

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Normal rows with the model's moments: (n, p), or (G, n, p) with groups.

        Ordered items come as category numbers from 0.
        """
        return rows.sample(self, n, generator)
