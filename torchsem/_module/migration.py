"""Opening stored states of an earlier format.

A state is a module's `state_dict` or its pickle. Its entry `_format` holds the format's number and
whether the model has bounds. θ is the vector of free parameters.

In format 1, `group_equal` also constrained the moments of observed predictors, and equal intercepts
freed the mean of every factor. Such a state becomes today's with the same implied moments.
It also lacked the order of its variables, and the weight of the next batch in its units.
With ordered items it lacked their codes, and its centre held means that the model has itself.

Format 2 lacked the labels of ordered items, and read any Categorical by position.

Up to format 3, equal intercepts freed a factor's mean at both of two levels, and each group had its
own origin for a latent product. Such a state becomes today's with the same implied moments. Where
those conventions made it a wrong model, it becomes the nearest right one, with a warning.

Pickles name their classes by file, and those of formats 1 and 2 name files that have since moved.
"""

import sys
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsem import _torch_state
from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._linalg.matrices import EPS, diagonal, matvec, outer
from torchsem._moments.moments import Moments
from torchsem._notes import warn
from torchsem._observation.kinds import model_table
from torchsem._runtime import computing
from torchsem._spec.groups import GroupTies
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.table import FIXED
from torchsem._state.coding import WEIGHT_AFTER_FIT
from torchsem._state.module import ModelParts, ModelState
from torchsem._state.stored import FORMAT, as_bytes
from torchsem._structure.bounds.admissibility import BOUNDARY, smallest_margin
from torchsem._structure.constraints import equality_rows, slack
from torchsem._structure.layout import INTERCEPT
from torchsem._structure.structure import Structure
from torchsem._training import loss, momentum
from torchsem.errors import OptionWarning

# The files that old pickles name, and the modules that now hold their classes.
_MOVED = {"loss": loss, "momentum": momentum, "pooling": _torch_state}
sys.modules.update({f"torchsem._module.{name}": moved for name, moved in _MOVED.items()})


_GAUSS_NEWTON_STEPS = 20  # The problem is nearly linear, and a few would do.
_CONSTRAINT_WEIGHT = 1e4  # Far above the standardised moments' 1, so that the constraints hold.
_SAME_MOMENTS = 1e-5  # A standardised difference below this is the rounding of a float32 state.


class _Format3Ties(GroupTies):
    """The rules for equality across groups as they were in formats 2 and 3."""

    shares_origins = False

    @cached_property
    def carried_by_level_2(self) -> set[str]:
        return set()


class _Format1Ties(GroupTies):
    """The rules for equality across groups as they were in format 1."""

    @cached_property
    def never_tied(self) -> set[str]:
        return set()

    @cached_property
    def zero_means(self) -> set[str]:
        return set()


def upgraded(
    state: Mapping[str, Tensor], spec: ModelSpec, options: Mapping[str, Any]
) -> dict[str, Tensor]:
    """The entries to add to a stored state, or replace in it, to bring it to today's format.

    `spec` and `options` define the model that is loading it. A current state needs none.
    """
    stored_format = state.get("_format")
    if stored_format is None or stored_format.is_meta or int(stored_format[0]) >= FORMAT:
        return {}
    bounds = bool(stored_format[1])
    changed = {"_format": stored_format.new_tensor([FORMAT, bounds])}
    if int(stored_format[0]) > 1:
        changed |= _parameters_from_format_3({**state, **changed}, spec, options, bounds)
    if int(stored_format[0]) == 3:
        return changed
    if (thresholds := state.get("_thresholds")) is not None and options["ordered"]:
        changed["_labels"] = as_bytes(None)
        item_count = len(thresholds) // max(len(options["groups"] or ()), 1)
        changed["_categories"] = state.get("_categories", thresholds[:item_count, :0])
    if int(stored_format[0]) == 2:
        return changed
    if (center := state.get("_center")) is not None:  # Only a fit set the units.
        changed["_units_weight"] = torch.where(
            center.any() | (state["_scale"] != 1).any(), -WEIGHT_AFTER_FIT, center.new_ones(1)
        )
        if options["ordered"]:
            changed["_center"] = center * (state["_scale"] != 1)
    if not options["group_equal"]:
        return changed
    tables = model_table(spec, **options, ties=_Format1Ties), model_table(spec, **options)
    if tables[0] == tables[1]:
        return changed
    old, new = (ModelParts(ModelState(table, bounds, "cpu", torch.float64)) for table in tables)
    try:
        old.module.load_state_dict({**state, **changed})
    except RuntimeError:  # The state is another model's. Loading it unchanged will report that.
        return changed
    with torch.no_grad():
        new.store.put(_same_moments(old.structure, old.store.theta(), new.structure))
    for name, value in new.module.state_dict().items():
        if not name.startswith("_"):
            changed[name] = value.to(state[name])
    return changed


def _parameters_from_format_3(
    state: Mapping[str, Tensor], spec: ModelSpec, options: Mapping[str, Any], bounds: bool
) -> dict[str, Tensor]:
    """The raw Parameters of a state of format 2 or 3, converted, with their masks and order.

    The answer is empty unless today's parameter table differs from the one that was stored.
    """
    if not spec.parsed.has_made_variables:
        return {}
    tables = model_table(spec, **options, ties=_Format3Ties), model_table(spec, **options)
    if tables[0].rows == tables[1].rows:
        return {}
    old, new = (ModelParts(ModelState(table, bounds, "cpu", torch.float64)) for table in tables)
    try:
        old.module.load_state_dict(state, strict=False)
    except RuntimeError:  # The state is another model's. Loading it unchanged will report that.
        return {}
    with computing(old.structure.p, old.structure.device):
        new.store.put(_nearest_moments(old.structure, old.store.theta(), new.structure))
    template = state["raw_uniqueness"]
    return {
        name: value.to(template if value.is_floating_point() else template.device)
        for name, value in new.module.state_dict().items()
        if not name.startswith("_") or name == "_order"
    }


def _nearest_moments(old: Structure, theta: Tensor, new: Structure) -> Tensor:
    """The θ of the `new` model whose implied moments are nearest to those of `old` at `theta`.

    Gauss-Newton steps start from the values that both models have, and those values are kept if the
    steps leave the bounds. A warning says if the moments could not be matched.
    """
    old_values = old.row_values(old.matrices(theta)).tolist()
    old_places = old.table.row_places
    rows = (new.table.rows[place][:4] for place in new.table.first_rows)
    start = theta.new_tensor(
        [[old_values[old_places[row]] if row in old_places else 0.0 for row in rows]]
    )
    new_theta = start
    target = old.implied(theta)
    deviations = diagonal(target.cov).abs().sqrt()
    deviations = deviations.where(deviations > 0, 1)
    units = Moments(outer(deviations), deviations).flat()

    def misfit(theta: Tensor) -> Tensor:
        differences = (new.implied(theta).minus(target).flat() / units).flatten(1)
        equalities = slack(new, theta)[:, : equality_rows(new.table)]
        return torch.cat([differences, _CONSTRAINT_WEIGHT * equalities], 1)

    for _ in range(_GAUSS_NEWTON_STEPS):
        jacobian = autodiff_jacobian(misfit, new_theta).nan_to_num()
        column_norms = jacobian.norm(dim=1).clamp(min=EPS)
        new_theta = (
            new_theta
            - matvec(torch.linalg.pinv(jacobian / column_norms[:, None]), misfit(new_theta))
            / column_norms
        )
    if not smallest_margin(new, new.matrices(new_theta.nan_to_num())) > -BOUNDARY:
        new_theta = start
    if not misfit(new_theta).abs().max() < _SAME_MOMENTS:
        warn(
            "This state is of a model whose groups were compared wrongly, through a factor's mean "
            "at both levels or a product's origin. It was loaded as the nearest right model; fit "
            "it again.",
            OptionWarning,
            "stored_model_changed",
        )
    return new_theta[0]


def upgrade_unpickled_parameters(
    model: ModelState, spec: ModelSpec, options: Mapping[str, Any], bounds: bool
) -> None:
    """Convert in place the Parameters of a pickle of format 2 or 3, which has no format mark."""
    stored = {name: x.detach() for name, x in model.named_parameters(recurse=False)}
    for name, value in _parameters_from_format_3(stored, spec, options, bounds).items():
        if name in stored:
            getattr(model, name).data = value


def upgrade_unpickled(model: ModelState, spec: ModelSpec, options: Mapping[str, Any]) -> None:
    """Bring a module unpickled from format 1 up to date in place. Others are left alone.

    Format 1 kept the masks, order and format in buffers, and lacked the buffers `_units_weight` and
    `_categories`.
    """
    buffers = dict(model.named_buffers(recurse=False))
    if "_format" not in buffers:
        return
    template = buffers["_scale"]
    item_count = len(ModelParts(model).observation.categorical)
    stored = {name: x.detach() for name, x in model.named_parameters(recurse=False)} | buffers
    for name in [name for name in buffers if name.endswith(("_mask", "_format", "_order"))]:
        if not name.startswith("raw_"):  # Pruning has masks of its own.
            delattr(model, name)
    model.register_buffer("_units_weight", template.new_ones(1))
    if item_count:
        model.register_buffer(
            "_categories", buffers.get("_categories", template.new_empty(item_count, 0))
        )
    with torch.inference_mode(template.is_inference()), torch.no_grad():
        for name, value in upgraded(stored, spec, options).items():
            if name not in ("_format", "_labels") and not name.endswith("_mask"):
                getattr(model, name).copy_(value)


def _same_moments(old: Structure, theta: Tensor, new: Structure) -> Tensor:
    """The θ of the `new` model that implies the same moments as `old` does at `theta`.

    A factor's intercept that is now fixed at zero moves along the paths to the factors it affected.
    """
    matrices = old.matrices(theta)
    layout = new.layout
    zeroed = np.zeros((new.table.group_count, layout.r), bool)
    is_zeroed_mean = (layout.kind == INTERCEPT) & (layout.index == FIXED) & (old.layout.index >= 0)
    zeroed[layout.group[is_zeroed_mean], layout.first[is_zeroed_mean] - layout.p] = True
    for _ in range(int(zeroed.sum(1).max())):
        moved = matrices.factor_intercepts * new.tensor(zeroed)
        matrices.factor_intercepts.add_(matvec(matrices.paths.mT, moved) - moved)
    return old.row_values(matrices)[new.tensor(layout.first_rows)]
