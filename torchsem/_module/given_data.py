"""The density, factors, classes and missing values of given rows or clusters.

The functions here do the work of `SEMModule`'s methods of the same names.
"""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsem._data.columns import as_frame, locate
from torchsem._data.design import read_clusters
from torchsem._distributions.given_rows import GivenRows
from torchsem._module.probabilistic import (
    check_broadcast,
    known_group,
    matrices_at,
    normal_factors,
    row_context,
)
from torchsem._notes import warn
from torchsem._observation import capabilities
from torchsem._runtime import full_precision, working_dtype
from torchsem._state.coding import Group, are_off_centre
from torchsem._state.module import ModelParts
from torchsem._torch_state import is_opaque
from torchsem._training.features import checked_clusters, chosen_groups, features
from torchsem.errors import DataError, DataWarning

PerRow = Callable[[Any], tuple[Tensor, ...]]  # From `GivenRows` or `GivenClusters` to answers.


def _for_rows(
    model: ModelParts, function: PerRow, data: Any, theta: Any, group: Any
) -> tuple[tuple[Tensor, ...], torch.dtype]:
    """The function's answers for each row, and the dtype to give them in."""
    structure = model.structure
    observation = model.observation
    model.coding.check_column_order(data)
    is_one_row = isinstance(data, Tensor) and data.ndim == 1
    if is_one_row:
        x = features(model, data[None])[0]
    else:
        x = features(model, model.coding.in_fitted_codes(data))
    chosen = chosen_groups(data, group, structure.table.data_groups, x.shape[:-1], x.device)
    with full_precision(x.device):
        m, dtype = matrices_at(model, theta)
        check_broadcast(m, [x.shape[:-1]])
        dtype = torch.promote_types(dtype, x.dtype)
        x = x.to(working_dtype(x.device))
        model.coding.check_centring(x)

        def answer(rows: Tensor, rows_group: Group) -> tuple[Tensor, ...]:
            covariates = observation.covariates(rows)
            context = row_context(model, rows_group)._replace(covariates=covariates)
            rows = observation.variables(rows)
            return function(
                model.observation.given_rows(structure, m, known_group(rows_group), rows, context)
            )

        is_one_table = x.ndim == 2 and m.flat.ndim == 2 and not is_opaque(x) and len(x)
        if isinstance(chosen, int) or not is_one_table:
            return answer(x, chosen), dtype
        # A group's rows share their matrices, so each group is done once.
        sorted_groups, order = chosen.sort(stable=True)
        places_by_group = order.split(sorted_groups.bincount().tolist())
        by_group = [answer(x[places], g) for g, places in enumerate(places_by_group) if len(places)]
        answers = zip(*by_group, strict=True)
        return tuple(torch.cat(parts)[order.argsort()] for parts in answers), dtype


def _for_clusters(
    model: ModelParts,
    function: PerRow,
    data: Any,
    theta: Any,
    group: Any,
    cluster: Any,
) -> tuple[tuple[Tensor, ...], torch.dtype]:
    """The function's answers for each cluster, in the order of first rows, and their dtype."""
    structure = model.structure
    model.coding.check_column_order(data)
    x = features(model, data)
    clusters = read_clusters(data, cluster, x.shape[-2], x.device)
    clusters = checked_clusters(model.observation, clusters, "This method")
    assert clusters is not None
    chosen = chosen_groups(data, group, structure.table.data_groups, x.shape[:-1], x.device)
    membership = torch.as_tensor(chosen, device=x.device).expand_as(clusters)
    with full_precision(x.device):
        m, dtype = matrices_at(model, theta)
        if x.ndim != 2 or m.flat.ndim != 2:
            raise DataError("With two levels, x must be one table of rows, and theta one vector.")
        variables = model.observation.variables(x.to(working_dtype(x.device)))
        labels, by_group = [], []
        for number in membership.unique().tolist():
            is_in = membership == number
            present, numbers = clusters[is_in].unique(return_inverse=True)
            rows = variables[is_in] - model.coding.units(number)[0]
            by_group.append(
                function(model.observation.given_clusters(structure, m, number, rows, numbers))
            )
            labels.append(present)
    if len(order := torch.cat(labels).argsort()) > int(clusters.max()) + 1:
        raise DataError("Some clusters have rows in several groups. Give each part its own label.")
    answers = tuple(torch.cat(parts)[order] for parts in zip(*by_group, strict=True))
    return answers, torch.promote_types(dtype, x.dtype)


def class_probabilities(model: ModelParts, x: Any, theta: Any) -> Any:
    model.observation.require(capabilities.CLASS_PROBABILITIES, "class_probabilities")
    (chances,), dtype = _for_rows(
        model, lambda given: (given.class_probabilities(),), x, theta, None
    )
    if isinstance(x, Tensor | Mapping) or chances.ndim > 2 or (frame := as_frame(x)) is None:
        return chances.to(dtype)
    return type(frame)(chances.detach().cpu().numpy(), frame.index, model.structure.table.groups)


def log_prob(model: ModelParts, x: Any, theta: Any, group: Any, cluster: Any) -> Tensor:
    model.observation.require(capabilities.DENSITY, "log_prob")
    if model.observation.needs_clusters or cluster is not None:
        (values,), dtype = _for_clusters(model, _log_prob, x, theta, group, cluster)
        return values.to(dtype)
    is_training = model.module.training and torch.is_grad_enabled()
    if model.structure.has_means or not is_training:
        (values,), dtype = _for_rows(model, _log_prob, x, theta, group)
        return values.to(dtype)
    (values, residuals), dtype = _for_rows(model, _log_prob_and_residuals, x, theta, group)
    if values.requires_grad and not is_opaque(values):  # Only a backward shows that it is trained.
        values.register_hook(lambda _: _warn_of_offsets(residuals))
    return values.to(dtype)


def _warn_of_offsets(residuals: Tensor) -> None:
    """Warn if the rows are off centre, which a model without means would learn as variance."""
    if are_off_centre(residuals):
        warn(
            "log_prob is being trained on rows whose mean is far from the model's, and this "
            "model cannot learn a mean. Build it with means=True, or centre the rows.",
            DataWarning,
            "uncentred_rows",
        )


def posterior(model: ModelParts, x: Any, theta: Any, group: Any, cluster: Any) -> Distribution:
    model.observation.require(capabilities.DENSITY, "posterior")
    table, moments = model.structure.table, operator.methodcaller("factor_moments")
    if model.observation.needs_clusters or cluster is not None:
        (mean, cov), dtype = _for_clusters(model, moments, x, theta, group, cluster)
        return normal_factors(
            [x for x in table.factors if table.level_of(x) == 2], mean, cov, dtype
        )
    (mean, cov), dtype = _for_rows(model, moments, x, theta, group)
    return normal_factors(table.factors, mean, cov, dtype)


def predict(model: ModelParts, x: Any, theta: Any, group: Any) -> Any:
    model.observation.require(capabilities.PREDICT)
    table = model.structure.table
    (rows,), dtype = _for_rows(model, lambda given: (given.filled(),), x, theta, group)
    if isinstance(x, Tensor | Mapping) or rows.ndim > 2 or (frame := as_frame(x)) is None:
        if table.covariates:  # They come back as they were.
            columns = x if isinstance(x, Tensor) else features(model, x)
            columns = columns.to(rows).expand(*rows.shape[:-1], -1)
            of_variables = [table.columns.index(name) for name in table.observed]
            rows = columns.index_copy(-1, rows.new_tensor(of_variables).long(), rows)
        return rows.to(dtype)
    filled = frame.copy()
    places = locate(frame.columns.tolist(), model.structure.table.observed)
    for place, column in zip(places, rows.detach().cpu().numpy().T, strict=True):
        if frame.iloc[:, place].isna().any():
            filled.isetitem(place, column)
    return filled


def _log_prob(given: GivenRows) -> tuple[Tensor]:
    return (given.log_prob(),)


def _log_prob_and_residuals(given: GivenRows) -> tuple[Tensor, Tensor]:
    return given.log_prob(), given.rows.detach() - given.normal.location.detach()
