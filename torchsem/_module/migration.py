"""Opening stored states of an earlier format.

In format 1, `group_equal` also tied the moments of observed predictors, and equal intercepts
freed the mean of every factor. Such a state becomes today's with the same implied moments.
It also lacked the order of its variables, and the weight of the next batch in its units.
With ordered items it lacked their codes, and its centre held means that the model has itself.

Format 2 lacked the labels of ordered items, and read any Categorical by position.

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
from torchsem._linalg.matrices import matvec
from torchsem._module.coding import WEIGHT_AFTER_FIT
from torchsem._module.parameters import ModelParameters
from torchsem._module.stored import FORMAT, as_bytes
from torchsem._spec.defaults import build_table
from torchsem._spec.groups import GroupTies
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.table import FIXED
from torchsem._structure.layout import INTERCEPT
from torchsem._structure.structure import Structure
from torchsem._training import loss, momentum

_MOVED = {"loss": loss, "momentum": momentum, "pooling": _torch_state}
sys.modules.update({f"torchsem._module.{name}": now for name, now in _MOVED.items()})


class _Format1Ties(GroupTies):
    @cached_property
    def never_tied(self) -> set[str]:
        return set()

    @cached_property
    def zero_means(self) -> set[str]:
        return set()


def upgraded(
    state: Mapping[str, Tensor], spec: ModelSpec, options: Mapping[str, Any]
) -> dict[str, Tensor]:
    """The entries of a module's state that today's format has otherwise."""
    stored = state.get("_format")
    if stored is None or stored.is_meta or int(stored[0]) >= FORMAT:
        return {}
    bounds = bool(stored[1])
    changed = {"_format": stored.new_tensor([FORMAT, bounds])}
    if (thresholds := state.get("_thresholds")) is not None and options["ordered"]:
        changed["_labels"] = as_bytes(None)
        items = len(thresholds) // max(len(options["groups"] or ()), 1)
        changed["_categories"] = state.get("_categories", thresholds[:items, :0])
    if int(stored[0]) == 2:
        return changed
    if (center := state.get("_center")) is not None:  # Only a fit set the units.
        changed["_units_weight"] = torch.where(
            center.any() | (state["_scale"] != 1).any(), -WEIGHT_AFTER_FIT, center.new_ones(1)
        )
        if options["ordered"]:
            changed["_center"] = center * (state["_scale"] != 1)
    if not options["group_equal"]:
        return changed
    tables = build_table(spec, **options, ties=_Format1Ties), build_table(spec, **options)
    if tables[0] == tables[1]:
        return changed
    old, new = (ModelParameters(table, bounds, "cpu", torch.float64) for table in tables)
    try:
        old.load_state_dict({**state, **changed})
    except RuntimeError:  # It is another model's state, which loading it as it is will say.
        return changed
    with torch.no_grad():
        new.store_theta(_same_moments(old.structure, old.working_theta(), new.structure))
    for name, value in new.state_dict().items():
        if not name.startswith("_"):
            changed[name] = value.to(state[name])
    return changed


def upgrade_unpickled(model: ModelParameters, spec: ModelSpec, options: Mapping[str, Any]) -> None:
    """Format 1 kept its description in buffers, and lacked two others."""
    buffers = dict(model.named_buffers(recurse=False))
    if "_format" not in buffers:
        return
    like, items = buffers["_scale"], len(model.structure.table.ordered)
    stored = {name: x.detach() for name, x in model.named_parameters(recurse=False)} | buffers
    for name in [name for name in buffers if name.endswith(("_mask", "_format", "_order"))]:
        if not name.startswith("raw_"):  # Pruning has masks of its own.
            delattr(model, name)
    model.register_buffer("_units_weight", like.new_ones(1))
    if items:
        model.register_buffer("_categories", buffers.get("_categories", like.new_empty(items, 0)))
    with torch.inference_mode(like.is_inference()), torch.no_grad():
        for name, value in upgraded(stored, spec, options).items():
            if name not in ("_format", "_labels") and not name.endswith("_mask"):
                getattr(model, name).copy_(value)


def _same_moments(old: Structure, theta: Tensor, new: Structure) -> Tensor:
    """θ for the new table. A mean that is now zero moves to the factors that it affected."""
    m, layout = old.matrices(theta), new.layout
    zeroed = np.zeros((new.table.group_count, layout.r), bool)
    rows = (layout.kind == INTERCEPT) & (layout.index == FIXED) & (old.layout.index >= 0)
    zeroed[layout.group[rows], layout.first[rows] - layout.p] = True
    for _ in range(int(zeroed.sum(1).max())):
        moved = m.factor_intercepts * new.tensor(zeroed)
        m.factor_intercepts.add_(matvec(m.paths.mT, moved) - moved)
    return old.row_values(m)[new.tensor(layout.first_rows)]
