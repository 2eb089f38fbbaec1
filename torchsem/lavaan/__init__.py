"""lavaan's four calls, with its arguments and defaults. `estimator="BW"` switches to torchsem's.

This package only translates. Everything that it does is in `SEMModule` and its `fit`.
"""

from typing import Any

from torchsem._results.result import SEMResult
from torchsem.lavaan._calls import run_call
from torchsem.lavaan._help import with_arguments_of, with_keywords

__all__ = ["cfa", "growth", "lavaan", "sem"]


@with_keywords
def sem(model: Any, data: Any = None, **options: Any) -> SEMResult:
    """Fit a structural equation model, as lavaan's `sem()` does.

    The arguments are lavaan's, with `_` for `.` in their names. None means the default, and an
    argument that is not supported is an error.

    Args:
        model: Model syntax, or a list of its lines.
        data: A DataFrame, whose columns are matched by name. A list of imputed ones gives a
            `PooledResult`.
        estimator: "ML", which is the default, or its robust forms "MLM", "MLMV" and "MLR"; "GLS";
            "ULS", "ULSM" or "ULSMV"; "DWLS", "WLSM" or "WLSMV", which is the default with ordered
            items; "MML", for item response models; or torchsem's own "BW" and "BW_scaled".
        se: The standard errors, such as "standard", "robust.sem", "robust.huber.white",
            "bootstrap" or "none". By default they follow the estimator.
        test: The test of fit, such as "standard", "satorra.bentler", "scaled.shifted",
            "yuan.bentler.mplus", "bollen.stine", "browne.residual.nt" or "browne.residual.adf".
        information: "expected" or "observed", for the standard errors.
        missing: "listwise", which is the default and drops incomplete rows; "fiml" or "ml";
            "two.stage" or "robust.two.stage"; or for ordered items "pairwise".
        auxiliary, aux: Further columns that help to explain the missing values.
        ordered: The names of the ordered items, or True for all. Ordered Categoricals count too.
        parameterization: For ordered items, "delta", which is the default, or "theta".
        link: "logit" or "probit" makes the ordered items an item response model, fitted by "MML".
        quadrature, integration_ngh: For "MML", the number of quadrature points on each factor.
        group: The column that assigns the rows to groups.
        group_label: The groups to use, in order.
        group_equal: What is constrained equal across groups or classes, such as "loadings",
            "intercepts", "thresholds", "residuals", "regressions", "means" or "lv.variances".
        group_partial: Parameters that are exempt from `group_equal`, such as "x3 ~ 1".
        cluster: The column that says which rows belong together. It gives cluster-robust standard
            errors, or the clusters of a model with `level:` blocks.
        sampling_weights: The column of sampling weights.
        moderators: For each moderating column, what depends on it, as in {"age": ["loadings"]}.
        classes: The number of latent classes.
        class_predictors: Columns that predict each row's class.
        starts: With latent classes, the number of random starts.
        sample_cov, sample_mean, sample_nobs: The covariance matrix, any means, and the number of
            rows, in place of `data`. With groups, give a list or a dict of each.
        sample_cov_rescale: Multiply `sample_cov` by (n − 1) / n. The default is True, except for
            the least-squares estimators.
        meanstructure: Model the means too. Groups, FIML and `~ 1` in the syntax switch it on.
        std_lv: Give each factor a (residual) variance of 1, and not a first loading of 1.
        identification: torchsem's word for that choice: "marker", "variance" or "auto".
        effect_coding: "loadings", "intercepts", or True for both. Each factor's loadings then
            average 1, and its items' intercepts 0.
        effect_coding_once: Effect-code only the first group, for what `group_equal` makes equal.
        bad_marker_crit: Replace a factor's first indicator as its marker if it correlates less than
            this with the others. The default is 0, or 0.1 with `version="0.7"`.
        std_ov: Fit the z-scores of the observed variables, as if they were the data.
        standardize: Fit z-scores too, with standard errors and tests that allow for having
            estimated the standard deviations.
        fixed_x: Treat the moments of the observed predictors as known. The default is True, except
            with two-stage ML or interactions.
        conditional_x: Model the moments given those predictors. Ordered items switch it on.
        orthogonal, orthogonal_x, orthogonal_y: Fix at 0 the covariances that the syntax does not
            name: among all factors, among the exogenous ones, or among the others.
        int_ov_free, int_lv_free: Free the intercepts of the observed variables, and of the factors.
        auto_fix_first: Fix each factor's first loading at 1.
        auto_fix_single: Fix the residual variance of a factor's only indicator at 0.
        auto_var: Free the variances that the syntax does not name.
        auto_cov_lv_x, auto_cov_y: Let the exogenous factors covary, and the residuals of outcomes
            that predict nothing.
        auto_th, auto_delta: Add the ordered items' thresholds, and their scale factors.
        constraints: More lines of syntax, such as "a == 2*b".
        bounds: "pos.var" or True keeps variances from being negative, which is BW's default.
            "none" or False does not.
        rotation: For exploratory factors: "geomin", which is the default, "varimax", "oblimin",
            "target" and others.
        rotation_args: A dict of the rotation's options, such as {"orthogonal": True}.
        rotation_se: "bordered", as in lavaan, or the exact "delta".
        bootstrap: The number of resamples; 1,000 by default.
        seed, iseed: The seed of the resamples and of any random starts.
        debias: Correct BW's small-sample bias.
        max_iterations, tolerance: The solver's limit and its test of convergence, as in
            `SEMModule.fit`.
        verbose: Show the solver's progress.
        warn: False keeps the warnings in the result's `notes`, and does not issue them.
        version: Whose defaults to follow: "0.6" for lavaan 0.6-14, the default, or "0.7" for 0.7-2.
        mimic, likelihood, auto_efa, do_fit: Accepted only as "lavaan", "normal", True and True.
        options: Those that steer lavaan's own workings are accepted, with a note that they have no
            effect: `parallel`, `ncpus`, `cl`, `start`, `control`, `optim_method`, `check_start`,
            `check_gradient`, `check_post`, `check_vcov`, `baseline`, `h1`, `implied`, `loglik`,
            `debug` and `representation`.

    Returns:
        The result. Its attribute `model` is the fitted `SEMModule`.

    Examples:
        >>> from torchsem.datasets import holzinger_swineford
        >>> result = sem("x5 ~ x4; x6 ~ x5", holzinger_swineford(), estimator="MLR")
        >>> print(result.test())
        Mean-scaled (Yuan-Bentler) test: 38.170 on 1 df, p < 0.001
    """
    return run_call("sem", model, data, options)


@with_arguments_of(sem)
def cfa(model: Any, data: Any = None, **options: Any) -> SEMResult:
    """Fit a confirmatory factor model, as lavaan's `cfa()` does. It is the same as `sem`."""
    return run_call("cfa", model, data, options)


@with_arguments_of(sem)
def growth(model: Any, data: Any = None, **options: Any) -> SEMResult:
    """Fit a latent growth curve, as lavaan's `growth()` does.

    It is `sem` with `meanstructure=True`, `int_lv_free=True` and `int_ov_free=False`, so the
    factors' means are free and the observed variables' intercepts are 0.
    """
    return run_call("growth", model, data, options)


@with_arguments_of(sem)
def lavaan(model: Any, data: Any = None, **options: Any) -> SEMResult:
    """Fit a model with only the parameters that its syntax names, as lavaan's `lavaan()` does.

    It is `sem` with False for `int_ov_free` and for every argument that begins with `auto_`.
    """
    return run_call("lavaan", model, data, options)
