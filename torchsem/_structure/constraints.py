"""The model's constraints as functions of θ."""

from functools import partial

import torch
from torch import Tensor

from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._spec.syntax.expression import CONSTANTS
from torchsem._spec.table import ParameterTable
from torchsem._structure.origins import origin_equalities
from torchsem._structure.reported.report import defined, evaluate
from torchsem._structure.rotations import rotates_freely, stationarity
from torchsem._structure.structure import Structure

_ACTIVE = 1e-7  # An inequality within this many of its own units is at its limit.
_REPEATED = 1e-8  # A constraint within this angle of the others repeats them.
_FLOAT32_SLACK = 1e-5  # Of each parameter: what storing it may move it by, with room to spare.


def equality_rows(table: ParameterTable) -> int:
    """How many of `slack`'s values are equalities, any that repeat others included."""
    stated = sum(each.op == "==" for each in table.constraints)
    return stated + table.implicit_equalities


def is_restricted(structure: Structure) -> bool:
    """Whether the constraints limit the implied moments, which a rotation usually does not."""
    return bool(structure.table.constraints or structure.table.origins) or not rotates_freely(
        structure
    )


def slack(structure: Structure, theta: Tensor, for_errors: bool = False) -> Tensor:
    """(..., K): the implicit equalities, the stated ones, then inequalities, which must be ≥ 0."""
    table, m = structure.table, structure.matrices(theta)
    rows = structure.row_values(m)
    known = dict(zip((each.name for each in table.definitions), defined(table, rows), strict=True))
    names = {name for each in table.constraints for name in each.labels} - known.keys()
    names -= CONSTANTS.keys() - table.labels.keys()
    known |= {name: rows[..., table.position(name)] for name in names}
    found = [stationarity(structure, m, each, for_errors) for each in table.rotations]
    found += [origin_equalities(structure, m, each) for each in table.origins]
    for each in table.constraints:
        left, right = (evaluate(side, known, rows[..., 0]) for side in (each.left, each.right))
        found.append((right - left if each.op == "<" else left - right).unsqueeze(-1))
    return torch.cat([theta[..., :0], *found], -1)


def active_normals(structure: Structure, theta: Tensor, units: Tensor) -> Tensor:
    """The constraints' gradients, (B, K, q), with zeros for an inequality that has room."""
    slopes = autodiff_jacobian(
        partial(slack, structure, for_errors=True), theta, structure.layout.width
    )
    slopes = slopes.nan_to_num(0.0, 0.0, 0.0)
    has_room = slack(structure, theta) > _ACTIVE * (slopes * units.unsqueeze(1)).norm(dim=-1)
    has_room[:, : equality_rows(structure.table)] = False
    return slopes * ~has_room.unsqueeze(-1)


def constraint_curvature(
    structure: Structure, theta: Tensor, normals: Tensor, gradient: Tensor
) -> Tensor:
    """What the constraints add to the loss's Hessian along them, (B, q, q).

    It is minus their own Hessians times the multipliers, which make `gradient` of the `normals`.
    """
    lengths = normals.norm(dim=-1, keepdim=True).clamp(min=1e-300)
    multipliers = gradient.unsqueeze(1) @ torch.linalg.pinv(normals / lengths, rtol=_REPEATED)
    multipliers = torch.where(normals.any(-1), multipliers.squeeze(1) / lengths.squeeze(-1), 0)

    def pull(theta: Tensor) -> Tensor:
        return (slack(structure, theta, for_errors=True) * multipliers.clone()).sum()

    return -autodiff_jacobian(torch.func.grad(pull), theta, structure.layout.width).nan_to_num()


def are_met(structure: Structure, theta: Tensor) -> bool:
    """By one θ, up to its rounding in float32."""
    values = slack(structure, theta)
    slopes = autodiff_jacobian(partial(slack, structure), theta[None], structure.layout.width)[0]
    values[: equality_rows(structure.table)].abs_().neg_()
    return bool(
        (values >= -_FLOAT32_SLACK * (slopes * theta).nan_to_num().abs().sum(1) - _ACTIVE).all()
    )
