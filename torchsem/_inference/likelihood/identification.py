"""Local identification of a fit by likelihood: directions in θ along which nothing changes.

Along such a direction neither the observed nor the expected information has any curvature
(Rothenberg 1971). Each sign alone can mislead. The observed information is only as exact as the
maximum. The expected one may be estimated from the units' scores, which span few directions if
there are few units. So a direction must show both.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsem._inference.diagnoses.identification import NullSpace
from torchsem._likelihood.loss import unit_scale
from torchsem._linalg.matrices import outer, safe_eigh

# Both limits are for matrices that the information's diagonal has scaled.
_FLAT = 1e-4  # A curvature. The solver's tolerance leaves a hundredth of this.
_NO_SCORES = 1e-11  # A mean squared score, which rounding leaves far below this.
_SCORE_ERRORS = 100  # An approximate integral's derivatives err by about so many times its value.


def flat_directions(
    information: Tensor,
    expected: Callable[[], Tensor],
    equalities: Tensor | None,
    is_checked: Tensor,
    error: float,
) -> NullSpace | None:
    """The directions that are not identified, or None if there are none.

    Args:
        information: Of an average unit, (q, q).
        expected: Gives the expected information of an average unit.
        equalities: The gradients of any equality constraints, (K, q), which rule directions out.
        is_checked: A mask of the parameters that the directions may involve.
        error: That of one unit's log-likelihood.
    """
    scale = unit_scale(information)
    basis = is_checked.to(scale).diag()[:, is_checked]
    if equalities is not None and len(equalities):
        normals = torch.nn.functional.normalize((equalities * scale)[:, is_checked], dim=1)
        _, sizes, directions = torch.linalg.svd(normals.nan_to_num())
        basis = basis @ directions[int((sizes > _NO_SCORES**0.5).sum()) :].mT
    unit = information * outer(scale)
    values = safe_eigh(basis.mT @ unit @ basis)[0]
    if not (values.abs() < _FLAT).any():
        return None
    values, vectors = safe_eigh(basis.mT @ (expected() * outer(scale)) @ basis)
    score_error = min(_SCORE_ERRORS * error, _FLAT**0.5)
    basis = basis @ vectors[:, values < max(_NO_SCORES, score_error**2)]
    values, vectors = safe_eigh(basis.mT @ unit @ basis)
    basis = basis @ vectors[:, values.abs() < _FLAT]
    # Rounding, or an integral's error, gives every other parameter a trace of these directions.
    basis = basis * (basis.square().sum(1, keepdim=True) > _FLAT)
    return NullSpace(basis[None], scale[None]) if basis.shape[1] else None
