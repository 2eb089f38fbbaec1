"""The model as a distribution, in the data's units, with the module's θ or one for each row.

The functions here do the work of `SEMModule`'s methods of the same names.
`in_other_coordinates` does that of `constrain` and `unconstrain`.

`nan_if_singular` is NaN where the observed part of the covariance is singular, and otherwise 1.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsem._data.columns import as_frame, locate
from torchsem._data.design import read_clusters
from torchsem._distributions.joint import Joint, intervened, joint, of_group
from torchsem._distributions.normal import FactorNormal
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._linalg.matrices import diagonal, outer
from torchsem._linalg.roots import rounding_level
from torchsem._linalg.structured.factor_cov import FactorCov, shared_matvec
from torchsem._notes import check_count, suggestion, warn
from torchsem._observation import capabilities
from torchsem._observation.base import RowContext
from torchsem._runtime import computing, full_precision, working_dtype
from torchsem._state.coding import Group, are_off_centre
from torchsem._state.module import ModelParts
from torchsem._structure.constraints import are_met
from torchsem._structure.structure import Matrices, Structure
from torchsem._torch_state import is_opaque
from torchsem._training.features import checked_clusters, chosen_groups, features, stacked
from torchsem.errors import DataError, DataWarning, OptionError

# A function that gives answers for each row. It takes the joint distribution of rows and factors,
# the rows' distribution in the data's units, and the rows.
PerRow = Callable[[Joint, FactorNormal, Tensor], tuple[Tensor, ...]]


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


def _joint_in_group(
    structure: Structure, m: Matrices, group: Group, settings: Mapping[str, Tensor] | None = None
) -> Joint:
    """The rows and factors of one group, or of each row's, with some variables set to values."""
    # An unknown label has a negative index. Group 0 stands in, and `coding.units` gives it NaN.
    m = of_group(structure, m, group if isinstance(group, int) else group.clamp(min=0))
    for name, value in (settings or {}).items():
        m = intervened(structure, m, name, value)
    return joint(structure, m)


def _normal_rows(
    model: ModelParts, implied: Joint, group: Group, dtype: torch.dtype
) -> FactorNormal:
    """The distribution of the model's variables, in the data's units."""
    center, scale = model.coding.units(group)
    loadings, core, uniqueness = implied.row_cov
    cov = FactorCov(loadings * scale.unsqueeze(-1), core, uniqueness * scale.square())
    return FactorNormal(
        center + scale * implied.row_mean, cov, dtype, model.structure.table.observed
    )


def _normal_factors(
    structure: Structure, mean: Tensor, cov: Tensor, dtype: torch.dtype
) -> FactorNormal:
    if not structure.table.factors:
        raise OptionError("The model has no factors.")
    return FactorNormal(mean, FactorCov.of_dense(cov), dtype, structure.table.factors)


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
        implied = _joint_in_group(structure, m, chosen, settings)
        normal = _normal_rows(model, implied, chosen, dtype)
    return model.observation.distribution(normal, model.coding.categories(chosen))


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
        implied = _joint_in_group(structure, m, chosen)
        mean, cov = implied.factor_moments(None, implied.row_cov.core)
        nan_if_label_is_unknown = 0 * model.coding.units(chosen)[0][..., :1]  # otherwise 0
        return _normal_factors(structure, mean + nan_if_label_is_unknown, cov, dtype)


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
        return model.store.for_user(rows)


# Given rows.


def _for_rows(
    model: ModelParts, asked_as: str, function: PerRow, data: Any, theta: Any, group: Any
) -> tuple[tuple[Tensor, ...], torch.dtype]:
    """The function's answers for each row, and the dtype to give them in."""
    structure = model.structure
    model.observation.require(capabilities.DENSITY, asked_as)
    model.coding.check_column_order(data)
    is_one_row = isinstance(data, Tensor) and data.ndim == 1
    x = features(model, data[None])[0] if is_one_row else features(model, data)
    chosen = chosen_groups(data, group, structure.table.groups, x.shape[:-1], x.device)
    with full_precision(x.device):
        m, dtype = _matrices_at(model, theta)
        _check_broadcast(m, [x.shape[:-1]])
        dtype = torch.promote_types(dtype, x.dtype)
        x = x.to(working_dtype(x.device))
        model.coding.check_centring(x)

        def answer(rows: Tensor, rows_group: Group) -> tuple[Tensor, ...]:
            implied = _joint_in_group(structure, m, rows_group)
            return function(implied, _normal_rows(model, implied, rows_group, x.dtype), rows)

        is_one_table = x.ndim == 2 and m.flat.ndim == 2 and not is_opaque(x) and len(x)
        if isinstance(chosen, int) or not is_one_table:
            return answer(x, chosen), dtype
        # A group's rows share their matrices, so each group is done once.
        sorted_groups, order = chosen.sort(stable=True)
        places_by_group = order.split(sorted_groups.bincount().tolist())
        by_group = [answer(x[places], g) for g, places in enumerate(places_by_group) if len(places)]
        answers = zip(*by_group, strict=True)
        return tuple(torch.cat(parts)[order.argsort()] for parts in answers), dtype


def log_prob(model: ModelParts, x: Any, theta: Any, group: Any) -> Tensor:
    is_training = model.module.training and torch.is_grad_enabled()
    if model.structure.has_means or not is_training:
        (values,), dtype = _for_rows(model, "log_prob", _log_prob, x, theta, group)
        return values.to(dtype)
    (values, residuals), dtype = _for_rows(
        model, "log_prob", _log_prob_and_residuals, x, theta, group
    )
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


def posterior(model: ModelParts, x: Any, theta: Any, group: Any) -> Distribution:
    (mean, cov), dtype = _for_rows(model, "posterior", _posterior, x, theta, group)
    return _normal_factors(model.structure, mean, cov, dtype)


def predict(model: ModelParts, x: Any, theta: Any, group: Any) -> Any:
    (rows,), dtype = _for_rows(model, "predict", _filled, x, theta, group)
    if isinstance(x, Tensor | Mapping) or rows.ndim > 2 or (frame := as_frame(x)) is None:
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


def _log_prob(implied: Joint, normal: FactorNormal, rows: Tensor) -> tuple[Tensor]:
    return (normal.log_prob(rows),)


def _log_prob_and_residuals(
    implied: Joint, normal: FactorNormal, rows: Tensor
) -> tuple[Tensor, Tensor]:
    return normal.log_prob(rows), rows.detach() - normal.location.detach()


def _posterior(implied: Joint, normal: FactorNormal, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The factors' mean and covariance given each row."""
    residual, _seen, inverse, nan_if_singular = normal.given(rows)
    mean, cov = implied.factor_moments(inverse.factor_mean(residual), inverse.factor_cov())
    # If the row determines a factor, rounding leaves it a tiny variance, which is set to 0.
    prior = diagonal(implied.factor_moments(None, normal.cov.core)[1]).abs()
    cov = (cov + cov.mT) / 2 * outer(diagonal(cov).abs() > rounding_level(cov) * prior)
    mean = mean * nan_if_singular.unsqueeze(-1)
    return mean, (cov * nan_if_singular[..., None, None]).expand(*mean.shape, -1)


def _filled(implied: Joint, normal: FactorNormal, rows: Tensor) -> tuple[Tensor]:
    """The rows with each missing value replaced by its mean given the others."""
    residual, _seen, inverse, nan_if_singular = normal.given(rows)
    expected = normal.location + shared_matvec(normal.cov.loadings, inverse.factor_mean(residual))
    return (torch.where(rows.isnan(), expected * nan_if_singular.unsqueeze(-1), rows),)
