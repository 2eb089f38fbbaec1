"""The model as a distribution, in the data's units, with the module's θ or one for each row.

The functions here do the work of `SEMModule`'s methods of the same names.
`in_other_coordinates` does that of `constrain` and `unconstrain`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsem._data.design import read_clusters
from torchsem._distributions.joint import intervened, joint, of_group
from torchsem._distributions.normal import FactorNormal
from torchsem._linalg.distance.bures import answer_dtype
from torchsem._linalg.structured.factor_cov import FactorCov
from torchsem._notes import check_count, suggestion
from torchsem._observation import capabilities
from torchsem._observation.base import RowContext
from torchsem._observation.capabilities import Trait
from torchsem._runtime import computing, full_precision, working_dtype
from torchsem._state.coding import Group
from torchsem._state.module import ModelParts
from torchsem._structure.constraints import are_met
from torchsem._structure.structure import Matrices, Structure
from torchsem._torch_state import is_opaque
from torchsem._training.features import checked_clusters, chosen_groups, stacked
from torchsem.errors import DataError, OptionError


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


# From θ and a group to the distributions. `given_data` uses the first four too.


def matrices_at(model: ModelParts, theta: Any) -> tuple[Matrices, torch.dtype]:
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


def known_group(group: Group) -> Group:
    """An unknown label has a negative index. Group 0 stands in, and its units are NaN."""
    return group if isinstance(group, int) else group.clamp(min=0)


def row_context(model: ModelParts, group: Group) -> RowContext:
    chosen = slice(None) if model.observation.offers(Trait.CLASSES) else group
    return RowContext(categories=model.coding.categories(chosen), units=model.coding.units(chosen))


def normal_factors(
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
        m, dtype = matrices_at(model, theta)
        chosen = chosen_groups(None, group, structure.table.groups, None, structure.device)
        settings = {name: _in_model_units(model, name, x, chosen) for name, x in values.items()}
        check_broadcast(m, [x.shape for x in (chosen, *settings.values()) if isinstance(x, Tensor)])
        m = of_group(structure, m, known_group(chosen))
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
        m, dtype = matrices_at(model, theta)
        chosen = chosen_groups(None, group, structure.table.groups, None, structure.device)
        check_broadcast(m, [chosen.shape] if isinstance(chosen, Tensor) else [])
        implied = joint(structure, of_group(structure, m, known_group(chosen)))
        mean, cov = implied.factor_moments(None, implied.row_cov.core)
        nan_if_label_is_unknown = 0 * model.coding.units(chosen)[0][..., :1]  # otherwise 0
        return normal_factors(structure.table.factors, mean + nan_if_label_is_unknown, cov, dtype)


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


def check_broadcast(m: Matrices, shapes: list[torch.Size]) -> None:
    """Refuse leading dimensions that do not broadcast against those of θ."""
    shapes = [m.flat.shape[:-2], *shapes]
    for k in range(1, max(map(len, shapes)) + 1):
        sizes = [shape[-k] for shape in shapes if len(shape) >= k and shape[-k] != 1]
        if any(size != sizes[0] for size in sizes):
            shown = " and ".join(str(tuple(shape)) for shape in shapes if len(shape))
            raise DataError(
                f"theta, the rows, group= and any values must broadcast, unlike {shown}."
            )
