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

FORMAT = 4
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
)


def by_matrix(structure: Structure, flat: Tensor) -> dict[str, Tensor]:
    """All groups' cells, split into the shapes of the raw Parameters."""
    p, r = structure.p, structure.r
    parts = flat.view(structure.table.group_count, -1).split(structure.layout.sizes, 1)
    shapes = ((p, r), (r, r), (r, r), *[(-1,)] * 6)
    named = zip(NAMES, parts, shapes, strict=False)
    return {name: x.reshape(len(x), *shape).clone() for name, x, shape in named if x.numel()}


def description(structure: Structure, bounds: bool) -> dict[str, Tensor]:
    """On the CPU: each matrix's mask of free cells, the format, and the variables' order."""
    table, layout = structure.table, structure.layout
    mask = np.zeros(table.group_count * layout.width, bool)
    mask[layout.cell[layout.first_rows]] = True
    masks = by_matrix(structure, torch.from_numpy(mask))
    orders = {
        "variables": table.observed,
        "factors": layout.structural,
        "groups": [*map(str, table.groups)],
    }
    return {
        **{f"{name}_mask": free for name, free in masks.items()},
        "_format": torch.from_numpy(np.array([FORMAT, bounds], np.int64)),
        "_order": as_bytes(orders),
    }


def as_bytes(value: object) -> Tensor:
    """JSON in a tensor, which any tool for state dicts can carry."""
    return torch.from_numpy(np.frombuffer(bytearray(json.dumps(value).encode()), np.uint8))


def from_bytes(stored: Tensor) -> Any:
    return json.loads(bytes(_whole(stored).tolist()))


def _whole(tensor: Tensor) -> Tensor:
    """Averaging state dicts turns these into floats."""
    return tensor.cpu().double().round().long()


def mismatches(own: Mapping[str, Tensor], stored: Mapping[str, Tensor]) -> Iterator[str]:
    stored = {name: _whole(x) for name, x in stored.items() if not x.is_meta}
    if "_format" in stored:
        version, bounds = stored["_format"].tolist()
        if version != FORMAT:
            yield f"The state has format {version}, from a later torchsem."
        elif bounds != int(own["_format"][1]):
            yield f"The state is of a model with bounds={bool(bounds)}."
    if "_order" in stored:
        theirs, ours = (from_bytes(x["_order"]) for x in (stored, own))
        for kind, names in theirs.items():
            places = {name: place for place, name in enumerate(ours[kind])}
            if any(places.get(name, place) != place for place, name in enumerate(names)):
                yield f"The state is of a model with its {kind} in the order {listing(names)}."
    masks = [name for name in stored if name.endswith("_mask")]
    if not all(torch.equal(stored[name].bool(), own[name]) for name in masks):
        yield "The state is of a model with other free parameters."
