"""The loss of one batch: read it, take its moments, and measure their distance from the model.

The loss is the squared Bures-Wasserstein distance d²(S, Σ) between the batch's covariance S and the
model's Σ, plus the squared difference of the means if the model has means. Each of the G groups is
weighted by its share of the rows. The features `x` are (..., rows, p), and `membership` is each
row's group index, or None without groups.

`batch_loss` chooses among these routes:

- `clustered_loss`, for a two-level model.
- `_refreshed_loss`, for `BWLoss(refresh=k)`, which reuses an earlier factorisation.
- `fast_loss`, for one group in eager mode, with Σ = FFᵀ + diag(ψ). It may decline a batch.
- `debiased_loss` with `debias`, or else `plain_loss`. Both use autograd, and take all other cases.

In training, the model also "follows the units" of the features: it keeps running estimates of their
means and scales, so that it can later score features that are not standardised.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsem._distributions.joint import joint, of_group
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._linalg.distance.low_rank import ScaledRows
from torchsem._linalg.matrices import eye_like
from torchsem._linalg.structured.factor_cov import FactorCov
from torchsem._observation import capabilities
from torchsem._observation.capabilities import Trait
from torchsem._runtime import full_precision, keeps_float32, working_dtype
from torchsem._state.module import ModelParts, ModelState
from torchsem._structure.structure import Matrices
from torchsem._torch_state import has_hooks, is_recomputing, may_be_recomputed, updating
from torchsem._training.batch_moments import (
    BatchMoments,
    Total,
    batch_moments,
    batch_rows,
    check_batch_size,
    pooled_moments,
    standardised,
)
from torchsem._training.clustered import clustered_batches, clustered_loss
from torchsem._training.debiased_loss import LEAST_ROWS, check_debiased_rows, debiased_loss
from torchsem._training.fast_loss import fast_loss, is_ordinary
from torchsem._training.features import checked_clusters, features
from torchsem._training.fixed_covariance import FixedCovariance
from torchsem._training.momentum import OneGroup
from torchsem._training.plain_loss import distances_to, plain_loss
from torchsem._training.step_rows import RowReader, step_rows
from torchsem.errors import DataError

Refreshed = Callable[[BatchMoments, BatchMoments | None, FactorCov], tuple[BatchMoments, Tensor]]


class StepOptions(NamedTuple):
    """How to compute the loss of one batch.

    Attributes:
        standardize: Whether to compare the model with the moments of the batch's z-scores.
        training: Whether the model follows the features' units.
        after_fit: Whether it does so even if a fit has set them.
        total: Sums a tensor over the processes, if they pool their batches.
        blend: With momentum, maps the batch's moments, and those of its z-scores if it is
            standardised, to their blend with the running moments.
        debias: Whether to remove the small-batch bias.
        one_group: The same blend in the form that `fast_loss` takes, where that applies.
        refreshed: With `refresh`, takes the place of `blend`. It is also given Σ, and also returns
            each group's distance.
    """

    standardize: bool = False
    training: bool = False
    after_fit: bool = False
    total: Total | None = None
    blend: Callable[[BatchMoments, BatchMoments | None], BatchMoments] | None = None
    debias: bool = False
    one_group: OneGroup | None = None
    refreshed: Refreshed | None = None


def batch_loss(
    target: ModelState | FixedCovariance,
    data: Any,
    group: Any,
    mask: Any,
    options: StepOptions,
    cluster: Any = None,
) -> Tensor:
    """The loss of a batch against a model or a fixed matrix.

    `data`, `group`, `mask` and `cluster` are as the user gave them to `BWLoss.forward`.
    """
    model: ModelParts | FixedCovariance
    if isinstance(target, FixedCovariance):
        if cluster is not None:
            raise DataError("cluster= needs a model with two levels, not a fixed matrix.")
        model = target
        reader = target.reader
        like = target()
    else:
        model = ModelParts(target)
        like = target.raw_uniqueness
        _check_trainable(model, options)
        if model.observation.needs_clusters:
            with full_precision(like.device):
                batches = clustered_batches(model, data, group, cluster, mask, options.total)
                return clustered_loss(model, batches).to(answer_dtype(like))
        checked_clusters(model.observation, cluster, "A batch")
        reader = row_reader(model)
    # One process's rows need not be enough if the processes pool theirs.
    least_rows = 0 if options.total else LEAST_ROWS if options.debias else 2
    x, membership = step_rows(reader, data, group, mask, least_rows, bool(options.refreshed))
    is_training = torch.is_grad_enabled() or may_be_recomputed()
    options = options._replace(training=options.training and is_training and not is_recomputing())
    dtype = answer_dtype(x, like)
    if options.debias or options.refreshed:  # Both are too approximate to need float64.
        x = x.to(dtype if keeps_float32(x) else working_dtype(x.device))
    if options.debias and options.total is None:
        check_debiased_rows(x.shape[-2])
    with full_precision(x.device):
        if isinstance(model, ModelParts) and not model.observation.offers(
            Trait.VARIABLES_ARE_COLUMNS
        ):
            x = x.to(working_dtype(x.device))
            x = model.observation.batch_variables(x, membership, options.total)
        if options.refreshed:
            return _refreshed_loss(model, x, membership, options).to(dtype)
        if isinstance(model, FixedCovariance):
            return _loss_to_matrix(model, x, membership, options, dtype).to(dtype)
        return _loss(model, x, membership, options, dtype).to(dtype)


def _check_trainable(model: ModelParts, options: StepOptions) -> None:
    """Refuse a model that the loss cannot train, or not with these options."""
    model.observation.require(capabilities.LOSS)
    model.refuse_constraints("The loss")
    if options.standardize:
        model.observation.require(capabilities.STANDARDIZE)
    if options.debias:
        model.observation.require(capabilities.DEBIASED_LOSS)
    if options.blend or options.refreshed:
        model.observation.require(capabilities.MOMENTUM)


def row_reader(model: ModelParts) -> RowReader:
    """How `step_rows` reads a batch for this model."""
    table = model.structure.table
    return RowReader(partial(features, model), table.columns, table.groups)


def _loss_to_matrix(
    target: FixedCovariance,
    x: Tensor,
    membership: Tensor | None,
    options: StepOptions,
    dtype: torch.dtype,
) -> Tensor:
    """The loss against a fixed Σ, by the routes of `_loss`. There are no means or units."""
    loadings, uniqueness, cov, is_diagonal = target.factored
    factors = (loadings[0], uniqueness[0])
    by_cell = options.standardize and not is_diagonal
    is_simple = membership is None and is_ordinary(x) and not (options.debias and by_cell)
    from_rows = is_simple and _can_skip_moments(options)
    if from_rows:
        check_batch_size(len(x))
        settings = options.standardize, options.debias, None, options.one_group
        loss = fast_loss(x, True, factors, None, dtype, *settings)
        if loss is not None:
            return loss
    x = x if options.debias else x.to(working_dtype(x.device))
    batch = _moments_for_loss(
        None, len(cov), x, membership, options, dense=options.debias and by_cell
    )
    if options.debias:
        dense_target = cov if by_cell else None
        return debiased_loss(
            batch, target.as_model, options.standardize, options.total, None, dense_target, True
        )
    if is_simple and not from_rows and batch.cov is not None:
        loss = fast_loss(batch.cov[0], False, factors, None, dtype)
        if loss is not None:
            return loss
    return (distances_to(cov, batch) * (batch.shares * batch.has_cov)).sum(-1)


def _loss(
    model: ModelParts,
    x: Tensor,
    membership: Tensor | None,
    options: StepOptions,
    dtype: torch.dtype,
) -> Tensor:
    """The loss against a model, by the fastest route that applies and accepts the batch.

    The routes are `fast_loss` on the rows, `fast_loss` on their covariance, and autograd. `dtype`
    is that of the final answer, and tells `fast_loss` how accurate it must be.
    """
    structure = model.structure
    is_simple = membership is None and _is_simple(model, x)
    from_rows = is_simple and _can_skip_moments(options) and not structure.has_means
    if from_rows and (loss := _fast_loss_from_rows(model, x, options, dtype)) is not None:
        return loss
    if options.debias:
        return _debiased_by_autograd(model, x, membership, options)
    x = x.to(working_dtype(x.device))
    batch = _moments_for_loss(model, structure.table.group_count, x, membership, options)
    cov = batch.cov[0] if is_simple and not from_rows and batch.cov is not None else None
    if cov is not None and model.maps.factor_map:  # This path needs none of the model's matrices.
        loss = fast_loss(cov, False, model.store.raw_parameters(), model.maps.factor_map, dtype)
        if loss is not None:
            return loss
    matrices, hooked_cov = model.hooked_matrices()
    distances = None
    if cov is not None and not model.maps.factor_map:
        distances = fast_loss(cov, False, _low_rank_parts(matrices), None, dtype)
    if distances is None:
        distances = plain_loss(structure, matrices, batch, hooked_cov)
    if structure.has_means:
        distances = distances + (batch.mean - matrices.means).square().sum(-1)
    return (distances * (batch.shares * batch.has_cov)).sum(-1)


def _can_skip_moments(options: StepOptions) -> bool:
    """Whether the options let `fast_loss` start from the rows, and not from their covariance."""
    return not options.total and (options.blend is None or options.one_group is not None)


def implied_by_group(model: ModelParts, matrices: Matrices) -> tuple[FactorCov, Tensor | None]:
    """Each group's Σ as a factor model, and its means if the model has them."""
    structure = model.structure
    groups = torch.arange(structure.table.group_count, device=matrices.flat.device)
    implied = joint(structure, of_group(structure, matrices, groups))
    return implied.row_cov, implied.row_mean if structure.has_means else None


def _refreshed_loss(
    model: ModelParts | FixedCovariance, x: Tensor, membership: Tensor | None, options: StepOptions
) -> Tensor:
    """The loss with `refresh`: write Σ as a `FactorCov`, and let `options.refreshed` measure it."""
    assert options.refreshed is not None
    if isinstance(model, FixedCovariance):
        follower = None  # A fixed matrix has no units to follow.
        cov, means = model.as_model, None
    elif model.maps.factor_map:  # The same Σ as below, in far fewer operations.
        common, uniqueness = model.maps.factor_map.differentiable_once(
            model.store.raw_parameters(), x.dtype
        )
        follower = model
        cov, means = FactorCov(common, eye_like(common.mT), uniqueness[None]), None
    else:
        follower = model
        cov, means = implied_by_group(model, model.hooked_matrices()[0])
    groups = len(cov.diagonal)
    p, r = cov.loadings.shape[-2:]
    cov = FactorCov(cov.loadings.expand(groups, p, r), cov.core.expand(groups, r, r), cov.diagonal)
    if options.total:
        batch = pooled_moments(x, membership, groups, options.total)
    else:
        batch = batch_rows(x, membership, groups)
    blended, distances = options.refreshed(
        batch, _standardise_and_follow(follower, x, batch, options), cov
    )
    if means is not None:
        distances = distances + (blended.mean - means).square().sum(-1)
    return (distances * (blended.shares * blended.has_cov)).sum(-1)


def _debiased_by_autograd(
    model: ModelParts, x: Tensor, membership: Tensor | None, options: StepOptions
) -> Tensor:
    matrices, hooked_cov = model.hooked_matrices()
    cov, means = implied_by_group(model, matrices)
    batch = _moments_for_loss(
        model, len(cov.diagonal), x, membership, options, dense=hooked_cov is not None
    )
    return debiased_loss(batch, cov, options.standardize, options.total, means, hooked_cov)


def _is_simple(model: ModelParts, x: Tensor) -> bool:
    """Whether `fast_loss` may apply: no residual covariances or hooks, and an ordinary step."""
    is_low_rank = not (model.structure.has_pairs or has_hooks(model.module))
    return is_low_rank and is_ordinary(x, *model.store.raw_parameters())


def _low_rank_parts(matrices: Matrices) -> tuple[Tensor, ...]:
    """F and ψ in Σ = FFᵀ + diag(ψ), for a model of one group that has no `FactorMap`.

    If the disturbances' covariance is singular, F is not finite, and the autograd route takes over.
    """
    root, failed = torch.linalg.cholesky_ex(matrices.disturbance_cov[0])
    return matrices.total_loadings[0] @ root / (failed == 0), matrices.uniqueness[0]


def _fast_loss_from_rows(
    model: ModelParts, x: Tensor, options: StepOptions, dtype: torch.dtype
) -> Tensor | None:
    """Run `fast_loss` on the rows, following their units in training. None if it declines them."""

    def follow(rows: ScaledRows) -> None:
        variances = None if rows.norms is None else rows.norms.square() / len(x)
        if options.debias:  # `debiased_pass` accepts a batch with a NaN, so check for one.
            _follow_units(model, options.after_fit, rows.mean[None], x.new_ones(1), None, variances)
        else:
            model.coding.follow_units(rows.mean, variances, options.after_fit)

    check_batch_size(len(x))
    factor_map = model.maps.factor_map
    parameters = (
        model.store.raw_parameters() if factor_map else _low_rank_parts(model.hooked_matrices()[0])
    )
    if options.debias and not factor_map and not parameters[0].isfinite().all():
        return None
    on_rows = follow if options.training else None
    settings = options.standardize, options.debias, on_rows, options.one_group
    return fast_loss(x, True, parameters, factor_map, dtype, *settings)


def _moments_for_loss(
    model: ModelParts | None,
    groups: int,
    x: Tensor,
    membership: Tensor | None,
    options: StepOptions,
    dense: bool = False,
) -> BatchMoments:
    """The batch's moments after any pooling, standardising and blending with the running ones.

    With `dense`, the covariance is formed even if there are fewer rows than features. In training
    this also updates the units of `model`, and the running moments.
    """
    if options.total:
        batch = pooled_moments(x, membership, groups, options.total)
    else:
        batch = batch_moments(x, membership, groups, dense or options.blend is not None)
    if batch.cov is not None and not options.debias:
        batch = batch._replace(rows=None)
    z_scores = _standardise_and_follow(model, x, batch, options)
    return options.blend(batch, z_scores) if options.blend else z_scores or batch


def _standardise_and_follow(
    model: ModelParts | None, x: Tensor, batch: BatchMoments, options: StepOptions
) -> BatchMoments | None:
    """Return the moments of the batch's z-scores, or None if the loss does not standardise.

    In training, also move the units of `model`, if there is one, towards the batch's.
    """
    z_scores, *units = standardised(batch) if options.standardize else (None,)
    if model is not None and options.training and x.ndim == 2 and not x.is_meta:
        with updating(batch.mean, batch.counts, *units) as values:
            if values is not None:
                _follow_units(model, options.after_fit, *values)
    return z_scores


def _follow_units(
    model: ModelParts,
    after_fit: bool,
    group_means: Tensor,
    counts: Tensor,
    mean: Tensor | None = None,
    variances: Tensor | None = None,
) -> None:
    """Move the model's units towards a batch's, unless the batch is not finite.

    `group_means` is (G, p) and `counts` (G,). `mean` and `variances`, (p,), are what the batch was
    standardised by, if it was.
    """
    center = group_means
    if model.structure.has_means:  # The model has the groups' own means.
        center = torch.zeros_like(center) if mean is None else mean.expand_as(center)
    is_finite = (group_means if variances is None else group_means + variances).isfinite().all()
    model.coding.follow_units(center, variances, after_fit, ((counts > 0) & is_finite).unsqueeze(1))
