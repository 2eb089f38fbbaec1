"""The loss of one batch: read it, take its moments, and measure their distance from the model."""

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
    standardize: bool = False
    training: bool = False  # The module follows the features' units.
    after_fit: bool = False  # It does so even if a fit has set them.
    total: Total | None = None
    # Momentum: from a batch, and its z-scores if it is standardised, to what the loss sees.
    blend: Callable[[BatchMoments, BatchMoments | None], BatchMoments] | None = None
    debias: bool = False
    one_group: OneGroup | None = None  # The same blend, for `fast_loss`, where it applies.
    # With `refresh`: from those two and Σ, to what the loss sees and each group's distance.
    refreshed: Refreshed | None = None


def batch_loss(
    target: ModelState | FixedCovariance,
    data: Any,
    group: Any,
    mask: Any,
    options: StepOptions,
    cluster: Any = None,
) -> Tensor:
    """The loss of a batch against a model or a fixed matrix. The rest are the user's arguments."""
    model: ModelParts | FixedCovariance
    if isinstance(target, FixedCovariance):
        if cluster is not None:
            raise DataError("cluster= needs a model with two levels, not a fixed matrix.")
        model, reader, like = target, target.reader, target()
    else:
        model, like = ModelParts(target), target.raw_uniqueness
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
    if options.debias or options.refreshed:  # Their errors are far above float32's rounding.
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
    table = model.structure.table
    return RowReader(partial(features, model), table.columns, table.groups)


def _loss_to_matrix(
    target: FixedCovariance,
    x: Tensor,
    membership: Tensor | None,
    options: StepOptions,
    dtype: torch.dtype,
) -> Tensor:
    """The same routes as `_loss` takes, for a Σ that has no parameters, means or units."""
    loadings, uniqueness, cov, is_diagonal = target.factored
    factors, by_cell = (loadings[0], uniqueness[0]), options.standardize and not is_diagonal
    is_simple = membership is None and is_ordinary(x) and not (options.debias and by_cell)
    from_rows = is_simple and _takes_rows(options)
    if from_rows:
        check_batch_size(len(x))
        settings = options.standardize, options.debias, None, options.one_group
        loss = fast_loss(x, True, factors, None, dtype, *settings)
        if loss is not None:
            return loss
    x = x if options.debias else x.to(working_dtype(x.device))
    batch = _moments(None, len(cov), x, membership, options, dense=options.debias and by_cell)
    if options.debias:
        dense = cov if by_cell else None
        return debiased_loss(
            batch, target.as_model, options.standardize, options.total, None, dense, True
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
    """By `fast_loss` on the rows, or on their covariance, or else by autograd."""
    structure, is_simple = model.structure, membership is None and _is_simple(model, x)
    from_rows = is_simple and _takes_rows(options) and not structure.has_means
    if from_rows and (found := _from_rows(model, x, options, dtype)) is not None:
        return found
    if options.debias:
        return _debiased(model, x, membership, options)
    x = x.to(working_dtype(x.device))
    batch = _moments(model, structure.table.group_count, x, membership, options)
    cov = batch.cov[0] if is_simple and not from_rows and batch.cov is not None else None
    if cov is not None and model.maps.factor_map:  # This path needs none of the model's matrices.
        found = fast_loss(cov, False, model.store.raw_parameters(), model.maps.factor_map, dtype)
        if found is not None:
            return found
    (m, hooked), distances = model.hooked_matrices(), None
    if cov is not None and not model.maps.factor_map:
        distances = fast_loss(cov, False, _general(m), None, dtype)
    if distances is None:
        distances = plain_loss(structure, m, batch, hooked)
    if structure.has_means:
        distances = distances + (batch.mean - m.means).square().sum(-1)
    return (distances * (batch.shares * batch.has_cov)).sum(-1)


def _takes_rows(options: StepOptions) -> bool:
    return not options.total and (options.blend is None or options.one_group is not None)


def implied_by_group(model: ModelParts, m: Matrices) -> tuple[FactorCov, Tensor | None]:
    """Each group's Σ as a factor model, and its means if the model has them."""
    structure = model.structure
    groups = torch.arange(structure.table.group_count, device=m.flat.device)
    implied = joint(structure, of_group(structure, m, groups))
    return implied.row_cov, implied.row_mean if structure.has_means else None


def _refreshed_loss(
    model: ModelParts | FixedCovariance, x: Tensor, membership: Tensor | None, options: StepOptions
) -> Tensor:
    assert options.refreshed is not None
    if isinstance(model, FixedCovariance):
        followed, cov, means = None, model.as_model, None
    elif model.maps.factor_map:  # It is the same Σ, in far fewer operations.
        common, unique = model.maps.factor_map.differentiable_once(
            model.store.raw_parameters(), x.dtype
        )
        followed, cov, means = model, FactorCov(common, eye_like(common.mT), unique[None]), None
    else:
        followed, (cov, means) = model, implied_by_group(model, model.hooked_matrices()[0])
    groups, (p, r) = len(cov.diagonal), cov.loadings.shape[-2:]
    cov = FactorCov(cov.loadings.expand(groups, p, r), cov.core.expand(groups, r, r), cov.diagonal)
    if options.total:
        batch = pooled_moments(x, membership, groups, options.total)
    else:
        batch = batch_rows(x, membership, groups)
    seen, distances = options.refreshed(batch, _followed(followed, x, batch, options), cov)
    if means is not None:
        distances = distances + (seen.mean - means).square().sum(-1)
    return (distances * (seen.shares * seen.has_cov)).sum(-1)


def _debiased(
    model: ModelParts, x: Tensor, membership: Tensor | None, options: StepOptions
) -> Tensor:
    m, hooked = model.hooked_matrices()
    cov, means = implied_by_group(model, m)
    batch = _moments(model, len(cov.diagonal), x, membership, options, dense=hooked is not None)
    return debiased_loss(batch, cov, options.standardize, options.total, means, hooked)


def _is_simple(model: ModelParts, x: Tensor) -> bool:
    simple = not (model.structure.has_pairs or has_hooks(model.module))
    return simple and is_ordinary(x, *model.store.raw_parameters())


def _general(m: Matrices) -> tuple[Tensor, ...]:
    """F and ψ. If Ω is singular, F is NaN, and the plain loss takes over."""
    root, failed = torch.linalg.cholesky_ex(m.disturbance_cov[0])
    return m.total_loadings[0] @ root / (failed == 0), m.uniqueness[0]


def _from_rows(
    model: ModelParts, x: Tensor, options: StepOptions, dtype: torch.dtype
) -> Tensor | None:
    def follow(rows: ScaledRows) -> None:
        variances = None if rows.norms is None else rows.norms.square() / len(x)
        if options.debias:  # Its pass does not fail on a batch with a NaN.
            _follow(model, options.after_fit, rows.mean[None], x.new_ones(1), None, variances)
        else:
            model.coding.follow_units(rows.mean, variances, options.after_fit)

    check_batch_size(len(x))
    factor_map = model.maps.factor_map
    parameters = (
        model.store.raw_parameters() if factor_map else _general(model.hooked_matrices()[0])
    )
    if options.debias and not factor_map and not parameters[0].isfinite().all():
        return None
    on_rows = follow if options.training else None
    settings = options.standardize, options.debias, on_rows, options.one_group
    return fast_loss(x, True, parameters, factor_map, dtype, *settings)


def _moments(
    model: ModelParts | None,
    groups: int,
    x: Tensor,
    membership: Tensor | None,
    options: StepOptions,
    dense: bool = False,
) -> BatchMoments:
    """The moments that the loss sees."""
    if options.total:
        batch = pooled_moments(x, membership, groups, options.total)
    else:
        batch = batch_moments(x, membership, groups, dense or options.blend is not None)
    if batch.cov is not None and not options.debias:
        batch = batch._replace(rows=None)
    z_scores = _followed(model, x, batch, options)
    return options.blend(batch, z_scores) if options.blend else z_scores or batch


def _followed(
    model: ModelParts | None, x: Tensor, batch: BatchMoments, options: StepOptions
) -> BatchMoments | None:
    """The batch's z-scores, if it is standardised. In training, any model follows its units."""
    z_scores, *units = standardised(batch) if options.standardize else (None,)
    if model is not None and options.training and x.ndim == 2 and not x.is_meta:
        with updating(batch.mean, batch.counts, *units) as values:
            if values is not None:
                _follow(model, options.after_fit, *values)
    return z_scores


def _follow(
    model: ModelParts,
    after_fit: bool,
    group_means: Tensor,
    counts: Tensor,
    mean: Tensor | None = None,
    variances: Tensor | None = None,
) -> None:
    """`mean` and `variances` are what the batch was standardised by, if it was."""
    center = group_means
    if model.structure.has_means:  # The model has the groups' own means.
        center = torch.zeros_like(center) if mean is None else mean.expand_as(center)
    is_finite = (group_means if variances is None else group_means + variances).isfinite().all()
    model.coding.follow_units(center, variances, after_fit, ((counts > 0) & is_finite).unsqueeze(1))
