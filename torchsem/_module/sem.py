"""`SEMModule`: its public methods with their documentation. Other files do their work."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsem._data.columns import order_is_doubtful
from torchsem._data.sources import DataArguments
from torchsem._discrepancies.estimators import EstimatorArgument
from torchsem._fitting.options import FitArguments
from torchsem._fitting.penalised.path_options import checked_path_options
from torchsem._module import given_data, probabilistic, views
from torchsem._module.definition import ModelDefinition, as_names
from torchsem._module.fits import ModuleFits
from torchsem._module.migration import upgrade_unpickled, upgrade_unpickled_parameters, upgraded
from torchsem._module.score_layers import linear_encoder
from torchsem._module.scores import score_rows
from torchsem._moments.moments import Moments
from torchsem._notes import check_choice, warn_unused
from torchsem._observation import capabilities
from torchsem._observation.kinds import model_table
from torchsem._options import (
    ConventionArguments,
    FitTest,
    Identification,
    LinearScoreMethod,
    MissingValues,
    PenaltyName,
    Scale,
    ScoreMethod,
    Solver,
    StandardErrors,
    plain,
)
from torchsem._results.batch import BatchResult
from torchsem._results.path import PathResult
from torchsem._results.result import SEMResult
from torchsem._spec.groups import unused_options
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.varying import checked_moderators
from torchsem._state.maps import IndexMaps
from torchsem._state.module import ModelParts, ModelState
from torchsem._state.stored import FORMAT
from torchsem._structure.bounds.open_coordinates import from_reals, to_reals
from torchsem._training.moments_of import moments_of
from torchsem._training.step import StepOptions, batch_loss

# The arguments of `fit` that a penalty path cannot take. Shrinkage would spoil the likelihood by
# which the path chooses.
_NOT_FOR_PATHS = {"self", "alpha", "scores", "shrinkage", "quadrature", "starts"}


class SEMModule(ModelState):
    """A structural equation model as an `nn.Module`. Calling it gives Σ(θ).

        Φ = (I − B)⁻ᵀ Ω (I − B)⁻¹        Σ = Λ Φ Λᵀ + Ψ        Ω = TᵀT        ψ = κ²

    Λ holds the loadings, B the paths among factors, Ω the covariances of the factors'
    disturbances, and Ψ those of the residuals, with ψ on its diagonal. Φ is the factors'
    covariance. The Parameters `raw_loadings`, `raw_paths`, `raw_disturbances` and `raw_uniqueness`
    hold Λ, B, T and κ, or with `bounds=False` Λ, B, Ω and ψ. (With bounds, a disturbance whose
    variance is fixed has coordinates on a sphere in place of T's cells.) θ is the vector of all
    that is free. There are p observed variables, r factors, q free parameters and G groups. With
    groups, each matrix has a dimension for them.

    A model with two levels is for rows in clusters, such as pupils in schools. Its syntax has a
    part for within clusters, after `level: 1`, and one for between them, after `level: 2`.

    Attributes:
        spec: The model, as a `ModelSpec`.

    Args:
        spec: lavaan model syntax, or a `ModelSpec`.
        observed: The column order of unnamed data; by default, order of first appearance.
        identification: "variance" fixes each disturbance variance at 1, and "marker" each
            first loading. "auto" is "variance" where both give the same model, and otherwise
            "marker", as when loadings are constrained equal across factors.
        bounds: Keep Ω and Ψ positive semidefinite.
        groups: The group labels, in order.
        group_equal: What the groups share, in lavaan's words, such as "loadings".
        ordered: The names of ordinal items, or True for all.
        means: Whether to model means. By default, with `~ 1`, groups or FIML.
        group_partial: Parameters exempt from `group_equal`, such as "x3 ~ 1".
        moderators: For each moderating column, what depends on it: `group_equal`'s words, or
            parameters such as "f =~ x2". Each is then its base value plus a slope times the
            moderator, and a variance is so on the log scale.
        classes: The number of latent classes. They are groups that nobody observed, numbered
            from 1 by size, so everything differs between them unless `group_equal` says otherwise.
        class_predictors: Columns that predict each row's class, by a multinomial logit.
        conventions: What the syntax leaves unsaid, by lavaan's names: `fixed_x`, `conditional_x`,
            `link`, `parameterization`, `effect_coding`, `effect_coding_once`, `orthogonal`,
            `orthogonal_x`, `orthogonal_y`,
            `int_ov_free`, `int_lv_free`, `auto_fix_first`, `auto_fix_single`, `auto_var`,
            `auto_cov_lv_x`, `auto_cov_y`, `auto_th`, `auto_delta`, `rotation`, `rotation_args`
            and `rotation_se`. The defaults are those of lavaan's `sem()`, except that `fixed_x`
            and `conditional_x` are False, and `rotation_se` is "delta". `effect_coding_once` is
            not lavaan's: what `group_equal` makes equal is then effect-coded only in group 1.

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
        identification: Identification = "auto",
        bounds: bool = True,
        groups: Sequence[Any] | None = None,
        group_equal: Sequence[str] = (),
        ordered: Sequence[str] | bool = (),
        means: bool | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        group_partial: Sequence[str] = (),
        moderators: Mapping[str, Sequence[str]] | None = None,
        classes: int | None = None,
        class_predictors: Sequence[str] = (),
        **conventions: Unpack[ConventionArguments],
    ) -> None:
        check_choice("bounds", bounds, (True, False))
        spec = spec if isinstance(spec, ModelSpec) else ModelSpec(spec)
        ordered = plain(ordered)
        if ordered is None or isinstance(ordered, bool):
            ordered = spec.observed if ordered else ()
        options: dict[str, Any] = {
            "observed": None if observed is None else as_names("observed", observed),
            "identification": plain(identification),
            "groups": None if groups is None else as_names("groups", groups),
            "group_equal": as_names("group_equal", () if group_equal is None else group_equal),
            "group_partial": as_names("group_partial", group_partial),
            "ordered": as_names("ordered", ordered),
            "means": plain(means),
            **{name: plain(value) for name, value in conventions.items()},
        }
        varying = {
            "moderators": checked_moderators(moderators),
            "class_predictors": as_names("class_predictors", class_predictors),
        }
        options |= {name: value for name, value in varying.items() if value}
        options |= {} if classes is None else {"classes": plain(classes)}
        table = model_table(spec, **options)
        super().__init__(table, plain(bounds), device, dtype)
        self.spec = spec
        self._options = options
        self._prepare_for_tracing()
        for option, reason in unused_options(
            table, options["group_equal"], options["group_partial"]
        ):
            warn_unused(option, reason)

    @property
    def _definition(self) -> ModelDefinition:
        return ModelDefinition(self.spec, self._options, self._bounds)

    def _prepare_for_tracing(self) -> None:
        """Work out now what `torch.compile` could not trace later."""
        is_order_given = self._options["observed"] is not None or self.spec.order_given
        self._order_is_doubtful = not is_order_given and order_is_doubtful(self.columns)
        self._as_text = self._definition.as_json()

    def __getstate__(self) -> dict[str, Any]:
        state = {name: x for name, x in super().__getstate__().items() if name != "_maps"}
        return state | {"format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: x for name, x in state.items() if name != "format"})
        self._maps = IndexMaps(self._definition.table(), self._bounds, self._scale.device)
        self._prepare_for_tracing()
        upgrade_unpickled(self, self.spec, self._options)
        if "format" not in state:
            upgrade_unpickled_parameters(self, self.spec, self._options, self._bounds)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        entries = {k.removeprefix(prefix): x for k, x in state_dict.items() if k.startswith(prefix)}
        for name, value in upgraded(entries, self.spec, self._options).items():
            state_dict[prefix + name] = value
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        table = self._maps.structure.table
        return (
            f"{len(table.observed)} observed, {len(table.factors)} factors, {table.size} free "
            f"parameters, identification={table.identification!r}, bounds={self._bounds}"
        )

    # Fitting.

    def fit(
        self,
        data: Any = None,
        *,
        cov: Any = None,
        n: Any = None,
        mean: Any = None,
        estimator: EstimatorArgument = "auto",
        solver: Solver = "lbfgs",
        standardize: bool = False,
        se: StandardErrors | None = "auto",
        missing: MissingValues = "listwise",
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
        test: FitTest = "auto",
        progress: bool | None = None,
        mask: Any = None,
        shrinkage: float | Literal["auto"] | None = None,
        quadrature: int | None = None,
        auxiliary: Any = None,
        starts: int | None = None,
    ) -> SEMResult:
        """Estimate θ in float64, leave it in the module, and return the result.

        Args:
            data: A DataFrame, matched by name; a tensor or array (n, p); a DataLoader; or a
                `RunningMoments`.
            cov, n, mean: Sample moments in place of data, used as given. With groups, one of
                each for every group. If the model has no means, `mean` only says how `scores`
                and `log_prob` centre new rows.
            estimator: The loss between the sample's covariance S and Σ(θ). "bw" is the squared
                Bures-Wasserstein distance. "bw_scaled" first divides both by the sample's standard
                deviations, so it does not depend on units. "ml" is normal maximum likelihood.
                "uls" is least squares on S − Σ, "gls" weights that by S⁻¹, and "dwls" divides each
                square by its sampling variance. "mdsem_alpha" is the original matrix-decomposition
                SEM; see `alpha`. You may also give a subclass of `Discrepancy`, or a function
                `(sample_cov, implied_cov) -> loss`. "mml" is the marginal maximum likelihood of
                ordered items, as in item response theory. "auto" is "bw", unless the model has a
                `link`, `data()`, `rv()`, moderators or classes. Those need a likelihood.
            solver: "lbfgs" is a quasi-Newton method. "alternating" updates θ and the score matrix
                Z by turns. Z, (n, r + p), holds the rows' common and unique scores, with ZᵀZ = nI.
            standardize: Replace each column by its z-score first.
            se: The standard errors, or None for none. "sandwich" is robust to non-normality but
                assumes a correct model, and "huber_white" assumes neither normality nor that.
                "normal" assumes both, as does "observed", which uses the full Hessian.
                "sandwich_sample" and "normal_sample" are evaluated at the sample's moments, not at
                Σ(θ). "naive" assumes that the estimator is as precise as ML. "bootstrap" refits
                resamples of the rows. "auto" is "normal" for ML, GLS or `cov`,
                and otherwise "sandwich". With weights or clusters, ML and GLS get "huber_white".
                With over 1,000 parameters, "auto" may put them off until they are first read.
            missing: "listwise" drops incomplete rows. "two_stage" estimates the means and
                covariances from all rows by ML, and fits the model to those. "fiml", for ML and
                MML, maximises the likelihood of the values that each row has. "pairwise", for
                ordered items, estimates each correlation from the rows that have both variables.
            group: The column, or a vector, that assigns rows to the model's groups.
            warm_start: Start from the module's values, not from the data.
            alpha: The weight, at least 0, of the structural term ‖F − FB‖² in the loss of
                "mdsem_alpha", where F holds the factor scores. That estimator needs it, and no
                other takes it.
            scores: Make the alternating solver work on the rows, not just their covariance, and
                keep Z as the result's `score_matrix`.
            bootstrap: The number of resamples for se="bootstrap"; 1,000 by default.
            seed: For the resamples, the starts and the score matrix.
            tolerance: The longest step that still counts as converged, measured by its effect
                on the standardised moments.
            max_iterations: The limit for each attempt, of which the solver makes up to three. By
                default it is 1,000, or 20,000 for the alternating solver.
            distributed: Pool the rows of all processes. By default a loader's rows are pooled
                once `torch.distributed` is initialised, and a table's are not.
            debias: Correct BW's small-sample bias. The default standard errors and intervals are
                then made for small samples, and an interval cannot leave its parameter's range.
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
            quadrature: For "mml", the number of Gauss-Hermite points on each factor. By default
                the integrals get as many nodes as they need.
            auxiliary: Further columns, or an array of them, that help to explain the missing values
                under "fiml" or "two_stage". They add no parameters to the result.
            starts: With latent classes, the number of random starts; 50 by default.
        """
        auxiliary = None if isinstance(auxiliary, list | tuple) and not auxiliary else auxiliary
        given = DataArguments(data, cov, mean, n, group, weights, cluster, mask, auxiliary)
        arguments = FitArguments(
            estimator=estimator,
            solver=solver,
            standardize=standardize,
            se=se,
            missing=missing,
            alpha=alpha,
            scores=scores,
            bootstrap=bootstrap,
            seed=seed,
            tolerance=tolerance,
            max_iterations=max_iterations,
            debias=debias,
            test=test,
            progress=progress,
            shrinkage=shrinkage,
            quadrature=quadrature,
            starts=starts,
        )
        called_with = {
            **given._asdict(),
            **arguments,
            "warm_start": warm_start,
            "distributed": distributed,
        }
        origin = self._definition.origin(SEMModule.__init__, SEMModule.fit, called_with)
        return self._fits().fit(given, arguments, warm_start, distributed, origin)

    def _fits(self) -> ModuleFits:
        return ModuleFits(ModelParts(self), self._definition)

    def fit_path(
        self,
        data: Any = None,
        penalize: Sequence[str] = (),
        penalty: PenaltyName = "lasso",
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
            penalize: Free parameters, as model syntax such as "f1 =~ x4 + x5" or as labels.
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
        self._maps.observation.require(capabilities.PENALTIES)
        called_with = {
            "data": data,
            "penalize": penalize,
            "penalty": penalty,
            "strengths": strengths,
            "gamma": gamma,
            "cv": cv,
            "refit": refit,
            "seed": seed,
            "progress": progress,
        }
        origin = self._definition.origin(
            SEMModule.__init__, SEMModule.fit_path, called_with, options
        )
        path = checked_path_options(
            as_names("penalize", penalize),
            penalty,
            strengths,
            *map(plain, (gamma, cv, refit, seed, progress)),
        )
        known_names = inspect.signature(SEMModule.fit).parameters.keys() - _NOT_FOR_PATHS
        return self._fits().fit_path(data, path, options, known_names, origin)

    def fit_batch(
        self,
        data: Any = None,
        *,
        cov: Any = None,
        n: Any = None,
        mean: Any = None,
        estimator: EstimatorArgument = "bw",
        standardize: bool = False,
        se: StandardErrors | None = "auto",
        group: Any = None,
        warm_start: bool = False,
        tolerance: float = 1e-6,
        max_iterations: int = 1000,
        memory: int = 2**28,
        missing: MissingValues = "listwise",
        debias: bool = False,
        weights: Any = None,
        cluster: Any = None,
        progress: bool | None = None,
    ) -> BatchResult:
        """Fit B independent data sets at once. The module does not change.

        A data set that cannot be used gets NaN and a status, and does not affect the others.

        Args:
            data: (B, n, p), or a list of tables with the same number of rows.
            cov, n, mean: (B, p, p) with one sample size, in place of data.
            memory: About how many bytes of working memory to use at a time.
            missing: As in `fit`, except that "listwise" drops no row: a data set with a missing
                value counts as unusable.

        The other arguments are those of `fit`.
        """
        given = DataArguments(data, cov, mean, n, group, weights, cluster)
        arguments = FitArguments(
            estimator=estimator,
            standardize=standardize,
            se=se,
            missing=missing,
            tolerance=tolerance,
            max_iterations=max_iterations,
            debias=debias,
            progress=progress,
        )
        called_with = {**given._asdict(), **arguments, "warm_start": warm_start, "memory": memory}
        origin = self._definition.origin(SEMModule.__init__, SEMModule.fit_batch, called_with)
        return self._fits().fit_batch(given, arguments, warm_start, memory, origin)

    # Training.

    def loss(
        self, x: Tensor, group: Any = None, *, mask: Any = None, cluster: Any = None
    ) -> Tensor:
        """d²(cov(x), Σ(θ)), plus ‖mean(x) − μ(θ)‖² if the model has means.

        `x` is (rows, p); leading dimensions are separate batches. Gradients reach x and θ.
        With a `mask` of shape `x.shape[:-1]`, the marked rows form one batch.
        `x` may also be a dict of named columns, or a list of rows. In training mode, a module
        that has not been fitted follows the features' means, which `scores` then removes.
        The rows are this process's own; `BWLoss` can pool those of all processes.

        d² is the squared Bures-Wasserstein distance. With two levels, `cluster` gives each row's
        cluster, and the loss has a term for each level. (`SEMResult.loss` is not a method but
        a number: the minimum that a fit reached.)
        """
        return batch_loss(self, x, group, mask, StepOptions(training=self.training), cluster)

    def moments_of(
        self, x: Any, group: Any = None, *, mask: Any = None, cluster: Any = None
    ) -> Moments:
        """The sample moments of the model's variables in a batch, with gradients to `x`.

        They are ordered as `observed`, so `model.solve(*model.moments_of(x))` is a differentiable
        fit. Covariances have divisor n. A latent interaction's product indicators are made from
        the columns. With two levels, the block between clusters is the covariance of the clusters'
        means less what the rows' own variation adds to it, and with few clusters it may be
        indefinite. The arguments are those of `loss`.
        """
        return moments_of(ModelParts(self), x, group, cluster, mask)

    def solve(
        self,
        cov: Any,
        mean: Any = None,
        *,
        select: str | Sequence[str] | None = None,
        scale: Scale = "raw",
        estimator: EstimatorArgument = "bw",
        n: Sequence[int] | None = None,
        warm_start: bool = False,
        max_iterations: int = 1000,
    ) -> Tensor:
        """θ̂ as a differentiable function of the sample moments. The module does not change.

        The backward uses the implicit function theorem with the full Hessian. A problem that
        has no solution or no derivative gives NaN and a warning.

        Args:
            cov: (..., p, p), or (..., G, p, p) with groups, ordered as `observed`. `moments_of`
                gives it for a batch.
            mean: (..., p) or (..., G, p), if the model has means.
            select: Labels, `:=` names or parameters such as "f3 ~ f1". By default θ̂, ordered
                as `parameter_names`. One name alone gives no last dimension.
            scale: "raw" leaves the estimates as they are. "latent" standardises them so that the
                factors have variance 1, and "all" so that every variable has.
            n: With groups, their sizes, which weight them.

        Examples:
            >>> model = SEMModule("y ~ b*x")
            >>> cov = torch.tensor([[2.0, 1.0], [1.0, 4.0]], requires_grad=True)
            >>> slope = model.solve(cov, select="b")
            >>> slope.backward()
            >>> round(slope.item(), 4), round(cov.grad[1, 1].item(), 4)
            (0.25, -0.0625)
        """
        return self._fits().solve(
            cov, mean, select, scale, estimator, n, warm_start, max_iterations, self._as_text
        )

    # Scores and new rows.

    def scores(
        self,
        x: Any,
        method: ScoreMethod = "regression",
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
        model = ModelParts(self)
        model.coding.check_column_order(x)
        return score_rows(model, x, method, group, cluster, seed)

    @torch.no_grad()
    def score_se(
        self,
        x: Any,
        method: LinearScoreMethod = "regression",
        *,
        group: Any = None,
        cluster: Any = None,
    ) -> Any:
        """The standard error of each factor score, in the shape that `scores` gives.

        It is the standard deviation of a score's difference from the factor, with the model's
        parameters taken as known. For regression scores that is the posterior standard deviation.
        It is larger for a row with missing values, and with ordered items it depends on the
        answers. The arguments are those of `scores`. The result carries no gradient.
        """
        model = ModelParts(self)
        model.coding.check_column_order(x)
        return score_rows(model, x, method, group, cluster, seed=0, gives_errors=True)

    def encoder(self, method: LinearScoreMethod = "regression", *, group: Any = None) -> nn.Linear:
        """A new `nn.Linear` that gives the factor scores of complete rows, in the data's units.

        It is a copy, so it does not follow later changes to the model. It needs no torchsem to
        run or to export. Its inputs are in the order of `columns`. For missing values, or for
        gradients to the model, use `FactorScores`.

        Args:
            method: "regression" or "bartlett".
            group: With groups, the label of the one to score.
        """
        return linear_encoder(ModelParts(self), method, group)

    def sample(
        self, n: int, generator: torch.Generator | None = None, *, cluster: Any = None
    ) -> Tensor:
        """Normal rows with the model's moments: (n, p), or (G, n, p) with groups.

        They are in the model's own units: z-scores after `standardize=True`, and centred if the
        model has no means. Ordered items come as category numbers from 0. For rows in the data's
        units and codes, use `distribution().sample`.

        The columns are ordered as `columns`. With two levels, `cluster` gives each of the n rows'
        cluster. With a latent interaction the disturbances and residuals are normal, and the
        product is that of its two parts, so what it predicts is not normal.
        """
        return probabilistic.sample(ModelParts(self), n, generator, cluster)

    # The model as a distribution.

    def distribution(self, theta: Any = None, *, group: Any = None) -> Distribution:
        """The distribution of the rows, in the data's units.

        It has `mean`, `variance`, `covariance_matrix`, `rsample`, `log_prob` and `entropy`, and
        works with `kl_divergence`. With ordered items it has `sample`, `mean` and `variance`.

        Args:
            theta: (..., q), ordered as `parameter_names`, in place of the module's own. Its
                leading dimensions are the distribution's batch, and broadcast against any rows.
            group: With groups, one label, or a vector with each row's.
        """
        return self.intervene({}, theta, group=group)

    def intervene(
        self, values: Mapping[str, Any], theta: Any = None, *, group: Any = None
    ) -> Distribution:
        """The rows' distribution once these variables are cut off from their causes and set.

        A variable may be a factor, and a value a tensor that broadcasts like `theta`. An observed
        one becomes a constant, so `log_prob` needs NaN in its column.

        Examples:
            >>> from torchsem import SEMModule
            >>> model = SEMModule("m ~ 0.5*x; y ~ 0.4*m + 0.3*x")
            >>> model.observed, model.intervene({"m": 2.0}).mean.detach()
            (['m', 'x', 'y'], tensor([2.0000, 0.0000, 0.8000]))
        """
        return probabilistic.intervene(ModelParts(self), values, theta, group)

    def factor_distribution(self, theta: Any = None, *, group: Any = None) -> Distribution:
        """The distribution of the factors, such as a VAE needs for its prior."""
        return probabilistic.factor_distribution(ModelParts(self), theta, group)

    def log_prob(
        self, x: Any, theta: Any = None, *, group: Any = None, cluster: Any = None
    ) -> Tensor:
        """Each row's log-likelihood, (n,), in the data's units. A NaN cell is marginalised.

        `theta` and `group` are as in `distribution`; `group` may also name a column of `x`. With
        two levels, `cluster` gives each row's cluster, and the result has a value for each cluster,
        in the order of their first rows. There and with classes, it is given any fixed predictors.

        Raises:
            DataError: Σ is singular. Under `torch.func` or `torch.compile` that gives NaN.
        """
        return given_data.log_prob(ModelParts(self), x, theta, group, cluster)

    def posterior(
        self, x: Any, theta: Any = None, *, group: Any = None, cluster: Any = None
    ) -> Distribution:
        """The distribution of the factors given each row. Its mean is the regression score.

        With ordered items or classes it is the normal distribution with the posterior's mean and
        covariance. With two levels it is that of each cluster's factors of level 2, as in
        `log_prob`.
        """
        return given_data.posterior(ModelParts(self), x, theta, group, cluster)

    def class_probabilities(self, x: Any, theta: Any = None) -> Any:
        """Each row's probability of each latent class, (n, classes). A DataFrame gives one too."""
        return given_data.class_probabilities(ModelParts(self), x, theta)

    def predict(self, x: Any, theta: Any = None, *, group: Any = None) -> Any:
        """`x` with each NaN replaced by its mean given the rest of its row.

        A DataFrame comes back as a DataFrame, with its other columns as they were. An ordered item
        gets the mean of its codes, weighted by their chances.
        """
        return given_data.predict(ModelParts(self), x, theta, group)

    def constrain(self, raw: Any) -> Tensor:
        """θ from any real numbers, (..., q), such as a network's output.

        Variances come out positive, and covariance matrices positive definite. Loadings, paths
        and intercepts pass through unchanged, as everything does with `bounds=False`. With a
        `link`, each item's free thresholds come out in increasing order.
        """
        return probabilistic.in_other_coordinates(
            ModelParts(self), "constrain", from_reals, raw, "raw"
        )

    def unconstrain(self, theta: Any) -> Tensor:
        """The inverse of `constrain`. A θ on a bound comes back just inside it."""
        return probabilistic.in_other_coordinates(
            ModelParts(self), "unconstrain", to_reals, theta, "theta"
        )

    # Names and matrices.

    @property
    def observed(self) -> list[str]:
        """Names, in the order of Σ's rows."""
        return list(self._maps.structure.table.observed)

    @property
    def columns(self) -> list[str]:
        """Names, in the order of a tensor's columns.

        They are `observed`, unless the model has two levels or a latent interaction. Any
        covariates, such as moderators, come last.
        """
        return list(self._maps.structure.table.columns)

    @property
    def factors(self) -> list[str]:
        """Names, in the order of Λ's columns."""
        return list(self._maps.structure.table.factors)

    @property
    def variables(self) -> list[str]:
        """The factors' names and then the observed variables', as in `direct_effects`."""
        return self.factors + self.observed

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of θ's elements."""
        return self._maps.structure.table.parameter_names

    @property
    def theta(self) -> Tensor:
        """The free parameters, (q,)."""
        store = ModelParts(self).store
        return store.theta().to(store.answer_dtype)

    def set_theta(self, theta: Any) -> None:
        """Set the free parameters, ordered as `parameter_names`."""
        ModelParts(self).store.put_checked(theta)

    @property
    def loadings(self) -> Tensor:
        """Λ, (p, r): the direct effect of each factor on each observed variable.

        This is a tensor, whereas `SEMResult.loadings` is a method that gives a table.
        """
        model = ModelParts(self)
        return model.store.for_user(views.loadings(model.structure, model.store.shown_matrices()))

    @property
    def paths(self) -> Tensor:
        """B, (r, r): `paths[i, j]` is the effect of factor i on factor j."""
        model = ModelParts(self)
        return model.store.for_user(
            views.among_factors(model.structure, model.store.shown_matrices().paths)
        )

    @property
    def disturbance_cov(self) -> Tensor:
        """Ω, (r, r): the covariance of what the paths leave unexplained in the factors."""
        model = ModelParts(self)
        return model.store.for_user(
            views.among_factors(model.structure, model.store.shown_matrices().disturbance_cov)
        )

    @property
    def factor_cov(self) -> Tensor:
        """Φ, (r, r): the covariance of the factors."""
        model = ModelParts(self)
        return model.store.for_user(
            views.among_factors(model.structure, model.store.shown_matrices().factor_cov)
        )

    @property
    def uniqueness(self) -> Tensor:
        """ψ, (p,): each observed variable's residual variance."""
        model = ModelParts(self)
        m = model.store.shown_matrices()
        return model.store.for_user(model.structure.residual_variances(m))

    @property
    def residual_cov(self) -> Tensor:
        """Ψ, (p, p), which has `uniqueness` on its diagonal."""
        model = ModelParts(self)
        m = model.store.shown_matrices()
        return model.store.for_user(views.residual_cov(model.structure, m))

    @property
    def implied_mean(self) -> Tensor | None:
        """μ(θ), (p,), or None without a mean structure."""
        model = ModelParts(self)
        if not model.structure.has_means:
            return None
        return model.store.for_user(model.store.shown_matrices().means)

    @property
    def direct_effects(self) -> Tensor:
        """`[i, j]` is the effect of variable i on variable j, in the data's units.

        It holds every loading and path, so a penalty for sparsity or against cycles is one line.
        With groups it has a leading dimension for them.
        """
        model = ModelParts(self)
        return model.store.for_user(views.effects_in_data_units(model))
