"""The model as a distribution, in the data's units, with the module's θ or one for each row.

The functions here do the work of `SEMModule`'s methods of the same names.
`in_other_coordinates` does that of `constrain` and `unconstrain`.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsem._data.columns import as_frame, locate
from torchsem._data.design import read_clusters
from torchsem._distributions.given_rows import GivenRows
from torchsem._distributions.joint import intervened, joint, of_group
from torchsem._distributions.normal import FactorNormal
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._linalg.structured.factor_cov import FactorCov
from torchsem._notes import check_count, suggestion, warn
from torchsem._observation import capabilities
from torchsem._observation.base import RowContext
from torchsem._observation.capabilities import Trait
from torchsem._runtime import computing, full_precision, working_dtype
from torchsem._state.coding import Group, are_off_centre
from torchsem._state.module import ModelParts
from torchsem._structure.constraints import are_met
from torchsem._structure.structure import Matrices, Structure
from torchsem._torch_state import is_opaque
from torchsem._training.features import checked_clusters, chosen_groups, features, stacked
from torchsem.errors import DataError, DataWarning, OptionError

PerRow = Callable[[Any], tuple[Tensor, ...]]  # From a `GivenRows`, it gives answers for each row.


def _as_vectors(structure: Structure, given: Any, argument: str) -> Tensor:
    """A user's values for θ, checked: (..., q)."""
    vectors = stacked(given, structure.device, argument)
    if vectors.ndim < 1 or vectors.shape[-1] != structure.size or vectors.is_complex():
        raise OptionError(
            f"{argument} must be real, with shape (..., {structure.size}) and in the order of "
            f"parameter_names; it has shape {tuple(vectors.shape)}."
        )
    if vectors.device != structure.device:
        raise DataError(
            f"{argument} is on {vectors.device} and the model is on {structure.device}."
        )
    return vectors


def in_other_coordinates(
    model: ModelParts, asked_as: str, change: Callable[..., Tensor], given: Any, argument: str
) -> Tensor:
    """`constrain` or `unconstrain`, for which `change` is `from_reals` or `to_reals`.

    Errors call the method `asked_as`, and its input `argument`.
    """
    vectors = _as_vectors(model.structure, given, argument)
    model.refuse_constraints(asked_as)
    if model.structure.has_derived:
        raise OptionError(
            "No coordinates keep an ordered item's residual variance positive, since it is "
            "whatever makes its total variance 1."
        )
    if not model.maps.bounds:
        return vectors.to(answer_dtype(vectors))
    with full_precision(vectors.device):
        precise = vectors.to(working_dtype(vectors.device))
        return change(model.structure.reparameterisation, precise).to(answer_dtype(vectors))


# From θ and a group to the distributions.


def _matrices_at(model: ModelParts, theta: Any) -> tuple[Matrices, torch.dtype]:
    """The matrices at a user's θ, or else at the module's, with the dtype to answer in."""
    structure = model.structure
    if theta is not None:
        theta = _as_vectors(structure, theta, "theta")
        m = structure.matrices(theta.to(working_dtype(theta.device)))
        return m, answer_dtype(theta, model.module.raw_uniqueness)
    m = model.hooked_matrices()[0]
    if model.maps.is_restricted:  # A fit leaves the constraints holding, and training would not.
        if is_opaque(m.flat):
            model.refuse_constraints("A traced call")
        if not are_met(structure, structure.theta_of(m).detach()):
            model.refuse_constraints("Training, or a model that has not been fitted,")
    return m, model.store.answer_dtype


def _known(group: Group) -> Group:
    """An unknown label has a negative index. Group 0 stands in, and its units are NaN."""
    return group if isinstance(group, int) else group.clamp(min=0)


def row_context(model: ModelParts, group: Group) -> RowContext:
    chosen = slice(None) if model.observation.offers(Trait.CLASSES) else group
    return RowContext(categories=model.coding.categories(chosen), units=model.coding.units(chosen))


def _normal_factors(
    names: Sequence[str], mean: Tensor, cov: Tensor, dtype: torch.dtype
) -> FactorNormal:
    if not names:
        raise OptionError("The model has no factors.")
    return FactorNormal(mean, FactorCov.of_dense(cov), dtype, names)


def intervene(model: ModelParts, values: Mapping[str, Any], theta: Any, group: Any) -> Distribution:
    structure = model.structure
    if not isinstance(values, Mapping):
        raise OptionError('intervene takes a dict of names and values, such as {"m": 2.0}.')
    model.observation.require(capabilities.DISTRIBUTION, "A distribution")
    with full_precision(structure.device):
        m, dtype = _matrices_at(model, theta)
        chosen = chosen_groups(None, group, structure.table.groups, None, structure.device)
        settings = {name: _in_model_units(model, name, x, chosen) for name, x in values.items()}
        _check_broadcast(
            m, [x.shape for x in (chosen, *settings.values()) if isinstance(x, Tensor)]
        )
        m = of_group(structure, m, _known(chosen))
        for name, value in settings.items():
            m = intervened(structure, m, name, value)
        return model.observation.distribution(structure, m, row_context(model, chosen), dtype)


def _in_model_units(model: ModelParts, name: str, value: Any, group: Group) -> Tensor:
    """The value that an intervention gives a variable, if that variable can be set."""
    structure = model.structure
    table = model.structure.table
    if name not in structure.layout.names:
        hint = suggestion(name, structure.layout.names)
        raise OptionError(f"The model has no variable {name!r}.{hint}")
    if products := [x for x in table.observed if x != name and name in x.split(":")]:
        raise OptionError(
            f"Setting {name} would change the product {products[0]}, which is not linear."
        )
    if name in model.observation.categorical:
        raise OptionError(
            f"Setting {name} is not defined for ordered items: a category gives the normal "
            "variable behind it no one value."
        )
    center, scale = model.coding.units(group)
    if isinstance(value, int | float):
        value = scale.new_full((), value)
    value = stacked(value, structure.device, f"The value of {name}").to(scale)
    if name in table.factors:
        return value
    place = table.observed.index(name)
    return (value - center[..., place]) / scale[..., place]


def factor_distribution(model: ModelParts, theta: Any, group: Any) -> Distribution:
    structure = model.structure
    model.observation.require(capabilities.DISTRIBUTION, "A distribution")
    with full_precision(structure.device):
        m, dtype = _matrices_at(model, theta)
        chosen = chosen_groups(None, group, structure.table.groups, None, structure.device)
        _check_broadcast(m, [chosen.shape] if isinstance(chosen, Tensor) else [])
        implied = joint(structure, of_group(structure, m, _known(chosen)))
        mean, cov = implied.factor_moments(None, implied.row_cov.core)
        nan_if_label_is_unknown = 0 * model.coding.units(chosen)[0][..., :1]  # otherwise 0
        return _normal_factors(structure.table.factors, mean + nan_if_label_is_unknown, cov, dtype)


def sample(model: ModelParts, n: int, generator: torch.Generator | None, cluster: Any) -> Tensor:
    structure = model.structure
    check_count("n", n, 0)
    model.observation.require(capabilities.SAMPLE)
    clusters = checked_clusters(
        model.observation, read_clusters(None, cluster, n, structure.device), "sample"
    )
    with computing(structure.p, structure.device):
        context = RowContext(clusters, model.coding.categories(slice(None)))
        rows = model.observation.draw(structure, model.hooked_matrices()[0], n, generator, context)
        return (rows if structure.table.data_groups else rows[0]).to(model.store.answer_dtype)


# Given rows.


def _for_rows(
    model: ModelParts, function: PerRow, data: Any, theta: Any, group: Any
) -> tuple[tuple[Tensor, ...], torch.dtype]:
    """The function's answers for each row, and the dtype to give them in."""
    structure = model.structure
    observation = model.observation
    model.coding.check_column_order(data)
    is_one_row = isinstance(data, Tensor) and data.ndim == 1
    x = (
        features(model, data[None])[0]
        if is_one_row
        else features(model, model.coding.in_fitted_codes(data))
    )
    chosen = chosen_groups(data, group, structure.table.data_groups, x.shape[:-1], x.device)
    with full_precision(x.device):
        m, dtype = _matrices_at(model, theta)
        _check_broadcast(m, [x.shape[:-1]])
        dtype = torch.promote_types(dtype, x.dtype)
        x = x.to(working_dtype(x.device))
        model.coding.check_centring(x)

        def answer(rows: Tensor, rows_group: Group) -> tuple[Tensor, ...]:
            context = row_context(model, rows_group)._replace(
                covariates=observation.covariates(rows)
            )
            rows = observation.variables(rows)
            return function(
                model.observation.given_rows(structure, m, _known(rows_group), rows, context)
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
    function: Callable[[Any], tuple[Tensor, ...]],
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
        m, dtype = _matrices_at(model, theta)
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
        return _normal_factors(
            [x for x in table.factors if table.level_of(x) == 2], mean, cov, dtype
        )
    (mean, cov), dtype = _for_rows(model, moments, x, theta, group)
    return _normal_factors(table.factors, mean, cov, dtype)


def predict(model: ModelParts, x: Any, theta: Any, group: Any) -> Any:
    model.observation.require(capabilities.PREDICT)
    table = model.structure.table
    (rows,), dtype = _for_rows(model, lambda given: (given.filled(),), x, theta, group)
    if isinstance(x, Tensor | Mapping) or rows.ndim > 2 or (frame := as_frame(x)) is None:
        if table.covariates:  # They come back as they were.
            columns = (
                (x if isinstance(x, Tensor) else features(model, x))
                .to(rows)
                .expand(*rows.shape[:-1], -1)
            )
            of_variables = [table.columns.index(name) for name in table.observed]
            rows = columns.index_copy(-1, rows.new_tensor(of_variables).long(), rows)
        return rows.to(dtype)
    filled = frame.copy()
    places = locate(frame.columns.tolist(), model.structure.table.observed)
    for place, column in zip(places, rows.detach().cpu().numpy().T, strict=True):
        if frame.iloc[:, place].isna().any():
            filled.isetitem(place, column)
    return filled


def _check_broadcast(m: Matrices, shapes: list[torch.Size]) -> None:
    """Refuse leading dimensions that do not broadcast against those of θ."""
    shapes = [m.flat.shape[:-2], *shapes]
    for k in range(1, max(map(len, shapes)) + 1):
        sizes = [shape[-k] for shape in shapes if len(shape) >= k and shape[-k] != 1]
        if any(size != sizes[0] for size in sizes):
            shown = " and ".join(str(tuple(shape)) for shape in shapes if len(shape))
            raise DataError(
                f"theta, the rows, group= and any values must broadcast, unlike {shown}."
            )


def _log_prob(given: GivenRows) -> tuple[Tensor]:
    return (given.log_prob(),)


def _log_prob_and_residuals(given: GivenRows) -> tuple[Tensor, Tensor]:
    return given.log_prob(), given.rows.detach() - given.normal.location.detach()
