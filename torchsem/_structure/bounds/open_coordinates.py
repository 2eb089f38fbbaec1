"""A one-to-one map from all real vectors to the parameters θ that lie strictly inside the bounds.

It is for a network that predicts θ. The raw coordinates of `Reparameterisation` do not suit one:
they give a variance of 0 at 0, where a network's output starts, and reach every bound at a finite
point. So the reals are first mapped to raw coordinates that stay off the bounds:

- A scale (the root of a variance, or a diagonal cell of a Cholesky factor) goes through softplus.
- A direction v of size s, whose bound is at size 1, becomes v / (1 + √(1 + s²)).
- In a model with a `link`, a threshold that follows another is that one plus a softplus.
- Every other coordinate stays as it is.
"""

import torch
from torch import Tensor

from torchsem._structure.bounds.reparameterisation import Reparameterisation
from torchsem._torch_state import is_opaque
from torchsem._wording import option
from torchsem.errors import OptionError

# A θ on a bound would map to infinity, so it is moved this far inside. A variance of 0 is then
# off by 1e-16.
_LEAST_ROOT = 1e-8
# A θ is out of bounds if a round trip through the raw coordinates changes it by more than this,
# relative to its size. Rounding in float32 changes it far less.
_MAX_MISMATCH = 1e-4


def from_reals(coordinates: Reparameterisation, reals: Tensor) -> Tensor:
    """Map any real vectors, (..., q), to θ inside the bounds, (..., q)."""
    positive = torch.logaddexp(reals, torch.zeros_like(reals))
    raw = torch.where(coordinates.is_scale, positive, reals)
    inside = raw / (1 + (1 + coordinates.squared_sizes(raw)).sqrt())
    theta = coordinates.constrain(torch.where(coordinates.is_direction, inside, raw))
    for previous, following in coordinates.threshold_steps:
        theta = theta.index_copy(-1, following, theta[..., previous] + positive[..., following])
    return theta


def to_reals(coordinates: Reparameterisation, theta: Tensor) -> Tensor:
    """The inverse of `from_reals`. Raises `OptionError` if θ is out of bounds.

    That check is skipped where θ's values cannot be read, as during tracing.
    """
    raw = coordinates.unconstrain(theta)
    if not is_opaque(theta):
        mismatch = (coordinates.constrain(raw) - theta).abs()
        # The second term allows for rounding in an element that is near 0.
        outside = mismatch > _MAX_MISMATCH * theta.abs() + 1e-10 * theta.abs().amax(-1, True)
        if outside.any():
            name = coordinates.layout.table.parameter_names[int(outside.nonzero()[0, -1])]
            raise OptionError(
                f"In this theta {name} is out of bounds, which needs {option('bounds', False)}."
            )
    is_positive = coordinates.is_scale
    for previous, following in coordinates.threshold_steps:
        raw = raw.index_copy(-1, following, theta[..., following] - theta[..., previous])
        is_positive = is_positive.index_fill(0, following, True)
    room = (1 - coordinates.squared_sizes(raw)).clamp(min=_LEAST_ROOT)
    root = torch.where(is_positive, raw, 1).clamp(min=_LEAST_ROOT)
    reals = torch.where(coordinates.is_direction, 2 * raw / room, raw)
    # The inverse of softplus, log(eˣ − 1), in a form that cannot overflow.
    return torch.where(is_positive, root + (-torch.expm1(-root)).log(), reals)
