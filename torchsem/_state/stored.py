"""What a state dict says about its model, so that it cannot be loaded into another one.

These entries are constants. They are not buffers, which weight averaging would blend.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsem._notes import listing
from torchsem._structure.structure import Structure

FORMAT = 4  # The version of the state dict's layout. `_module/migration.py` converts older ones.
# The model's matrices, in the order of their cells. Each that it has is a Parameter `raw_<name>`.
NAMES = (
    "loadings",
    "paths",
    "disturbances",
    "uniqueness",
    "residual_covs",
    "intercepts",
    "factor_intercepts",
    "thresholds",
    "scales",
    "coefficients",
)


def by_matrix(structure: Structure, flat: Tensor) -> dict[str, Tensor]:
    """Split a flat vector of all groups' matrix cells into the shapes of the raw Parameters.

    The result is keyed by `NAMES`, and leaves out the matrices that are empty in this model.
    """
    p, r = structure.p, structure.r
    parts = flat.view(structure.table.group_count, -1).split(structure.layout.sizes, 1)
    shapes = ((p, r), (r, r), (r, r), *[(-1,)] * 7)
    named = zip(NAMES, parts, shapes, strict=False)
    return {
        name: part.reshape(len(part), *shape).clone() for name, part, shape in named if part.numel()
    }


def description(structure: Structure, bounds: bool) -> dict[str, Tensor]:
    """The constants that identify a model in its state dict, on the CPU.

    `<name>_mask` marks a matrix's free cells, `_format` holds `FORMAT` and `bounds`, and `_order`
    holds the names of the variables, factors and groups in order, and any link.
    """
    table, layout = structure.table, structure.layout
    mask = np.zeros(table.group_count * layout.width, bool)
    mask[layout.cell[layout.first_rows]] = True
    masks = by_matrix(structure, torch.from_numpy(mask))
    orders = {
        "variables": table.observed,
        "factors": layout.structural,
        "groups": [*map(str, table.groups)],
    }
    orders |= {"covariates": table.covariates} if table.covariates else {}
    orders |= {"link": [table.link]} if table.link else {}
    return {
        **{f"{name}_mask": free for name, free in masks.items()},
        "_format": torch.from_numpy(np.array([FORMAT, bounds], np.int64)),
        "_order": as_bytes(orders),
    }


def as_bytes(value: object) -> Tensor:
    """Encode a value as JSON in a uint8 tensor, which any tool for state dicts can carry."""
    return torch.from_numpy(np.frombuffer(bytearray(json.dumps(value).encode()), np.uint8))


def from_bytes(stored: Tensor) -> Any:
    """Decode a tensor that `as_bytes` made."""
    return json.loads(bytes(_as_integers(stored).tolist()))


def _as_integers(tensor: Tensor) -> Tensor:
    """Round a stored constant back to integers, since averaging state dicts makes it a float."""
    return tensor.cpu().double().round().long()


def mismatches(expected: Mapping[str, Tensor], stored: Mapping[str, Tensor]) -> Iterator[str]:
    """Yield an error message for each way in which a stored description differs from the model's.

    `expected` is the model's `description`, and `stored` holds those of its entries that the state
    dict has.
    """
    stored = {name: _as_integers(x) for name, x in stored.items() if not x.is_meta}
    if "_format" in stored:
        version, bounds = stored["_format"].tolist()
        if version != FORMAT:
            yield f"The state has format {version}, from a later torchsem."
        elif bounds != int(expected["_format"][1]):
            yield f"The state is of a model with bounds={bool(bounds)}."
    if "_order" in stored:
        stored_orders, expected_orders = (from_bytes(x["_order"]) for x in (stored, expected))
        links = [orders.pop("link", ["probit"])[0] for orders in (stored_orders, expected_orders)]
        if links[0] != links[1]:
            yield f"The state is of a model with link={links[0]!r}."
        for kind, names in stored_orders.items():
            places = {name: place for place, name in enumerate(expected_orders.get(kind, ()))}
            if any(places.get(name, place) != place for place, name in enumerate(names)):
                yield f"The state is of a model with its {kind} in the order {listing(names)}."
    masks = [name for name in stored if name.endswith("_mask")]
    if not all(torch.equal(stored[name].bool(), expected[name]) for name in masks):
        yield "The state is of a model with other free parameters."
