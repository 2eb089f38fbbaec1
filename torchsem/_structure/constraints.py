"""A model's K constraints as functions of its q free parameters θ, with their derivatives.

The equalities of rotations and of latent products' origins are implicit, and the other constraints
are stated in `table.constraints`. Parameters that merely share a label need no constraint, since
they are one element of θ. B is the number of data sets.
"""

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
# Storing a parameter in float32 moves it by less than this share of its value, with room to spare.
_FLOAT32_SLACK = 1e-5


def equality_rows(table: ParameterTable) -> int:
    """How many of `slack`'s values are equalities, any that repeat others included."""
    stated = sum(constraint.op == "==" for constraint in table.constraints)
    return stated + table.implicit_equalities


def is_restricted(structure: Structure) -> bool:
    """Whether the constraints limit the implied moments, which a rotation usually does not."""
    table = structure.table
    return bool(table.constraints or table.origins) or not rotates_freely(structure)


def slack(structure: Structure, theta: Tensor, for_errors: bool = False) -> Tensor:
    """The constraints' values at θ, (..., K). Equalities are met at 0, and inequalities at ≥ 0.

    The implicit equalities come first, then the stated ones, then the inequalities. `for_errors`
    selects the form of a rotation's equalities that standard errors use (see `Rotation.bordered`).
    """
    table = structure.table
    m = structure.matrices(theta)
    rows = structure.row_values(m)
    known = dict(
        zip(
            (definition.name for definition in table.definitions), defined(table, rows), strict=True
        )
    )
    names = {name for constraint in table.constraints for name in constraint.labels} - known.keys()
    names -= CONSTANTS.keys() - table.labels.keys()
    known |= {name: rows[..., table.position(name)] for name in names}
    values = [stationarity(structure, m, rotation, for_errors) for rotation in table.rotations]
    values += [origin_equalities(structure, m, origin) for origin in table.origins]
    for constraint in table.constraints:
        left, right = (
            evaluate(side, known, rows[..., 0]) for side in (constraint.left, constraint.right)
        )
        values.append((right - left if constraint.op == "<" else left - right).unsqueeze(-1))
    return torch.cat([theta[..., :0], *values], -1)


def stated_slack(structure: Structure, theta: Tensor) -> Tensor:
    """`slack` for the constraints of the model syntax alone."""
    values = slack(structure, theta)
    return values[..., values.shape[-1] - len(structure.table.constraints) :]


def active_normals(structure: Structure, theta: Tensor, units: Tensor) -> Tensor:
    """The constraints' gradients, (B, K, q), with zeros for inequalities that are not active.

    `units`, (B, q), is each parameter's typical size, by which nearness to a limit is judged.
    """
    normals = autodiff_jacobian(
        partial(slack, structure, for_errors=True), theta, structure.layout.width
    )
    normals = normals.nan_to_num(0.0, 0.0, 0.0)
    has_room = slack(structure, theta) > _ACTIVE * (normals * units.unsqueeze(1)).norm(dim=-1)
    has_room[:, : equality_rows(structure.table)] = False
    return normals * ~has_room.unsqueeze(-1)


def constraint_curvature(
    structure: Structure, theta: Tensor, normals: Tensor, gradient: Tensor
) -> Tensor:
    """The term that curved constraints add to the Hessian of the Lagrangian, (B, q, q).

    It is −Σₖ λₖ ∇²cₖ, for the constraints cₖ. The Lagrange multipliers λ are the least-squares
    coefficients of the loss's `gradient`, (B, q), on the `normals` from `active_normals`.
    """
    lengths = normals.norm(dim=-1, keepdim=True).clamp(min=1e-300)
    multipliers = gradient.unsqueeze(1) @ torch.linalg.pinv(normals / lengths, rtol=_REPEATED)
    multipliers = torch.where(normals.any(-1), multipliers.squeeze(1) / lengths.squeeze(-1), 0)

    def weighted_slack(theta: Tensor) -> Tensor:
        return (slack(structure, theta, for_errors=True) * multipliers.clone()).sum()

    return -autodiff_jacobian(
        torch.func.grad(weighted_slack), theta, structure.layout.width
    ).nan_to_num()


def are_met(structure: Structure, theta: Tensor) -> bool:
    """Whether one θ, (q,), meets all the constraints, up to its rounding in float32."""
    values = slack(structure, theta)
    jacobian = autodiff_jacobian(partial(slack, structure), theta[None], structure.layout.width)[0]
    values[: equality_rows(structure.table)].abs_().neg_()
    return bool(
        (values >= -_FLOAT32_SLACK * (jacobian * theta).nan_to_num().abs().sum(1) - _ACTIVE).all()
    )
