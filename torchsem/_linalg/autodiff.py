"""Gradients and Jacobians by automatic differentiation, whatever the caller's gradient mode.

The Jacobians are of functions on a batch of B points with q coordinates each. Each batch element's
output must depend on its own input only, so that one pass differentiates them all.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_NUMBERS_PER_CHUNK = 2**21  # About how many numbers `vmap` may hold at once, to bound its memory.


@torch.inference_mode(False)
@torch.no_grad()
def autodiff_jacobian(function: Callable[[Tensor], Tensor], x: Tensor, cost: int = 1) -> Tensor:
    """The Jacobian at `x`, (B, K, q), of a function from (B, q) to (B, K).

    Reverse mode is used, so the time grows with K. `cost` is about how many numbers the evaluation
    of one batch element holds; it sets how many of the K rows are computed at once.
    """
    value, pull_back = torch.func.vjp(function, x.clone())[:2]
    if not value.shape[1]:
        return x.new_zeros(len(x), 0, x.shape[1])
    return _along_axes(pull_back, value, cost)


def _along_axes(linear: Callable[[Tensor], tuple[Tensor, ...]], like: Tensor, cost: int) -> Tensor:
    """Apply a linear map of (B, K) vectors to each of the K unit vectors, giving (B, K, ...).

    `like` is any input of the map, and supplies the shape, dtype and device.
    """
    axes = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
    axes = axes.unsqueeze(1).expand(-1, len(like), -1)
    chunk = max(1, _NUMBERS_PER_CHUNK // (len(like) * cost))
    # With out_dims=1, vmap fails on the derivative of a constant.
    return torch.func.vmap(linear, chunk_size=chunk)(axes)[0].movedim(0, 1)


@torch.inference_mode(False)
def autodiff_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient at `x` of a scalar function, even under `no_grad` or `inference_mode`."""
    with torch.enable_grad():
        tracked = x.detach().clone().requires_grad_()
        return torch.autograd.grad(function(tracked), tracked)[0]


@torch.inference_mode(False)
@torch.no_grad()
def forward_jacobian(function: Callable[[Tensor], Tensor], x: Tensor, cost: int) -> Tensor:
    """The derivatives in each coordinate, (B, q, ...), of a function from (B, q) to (B, ...).

    The number of passes is q however many outputs there are, as in forward mode. `cost` is as in
    `autodiff_jacobian`.
    """
    value, pull_back = torch.func.vjp(function, x.clone())[:2]
    # The pullback is linear, and its own pullback is the Jacobian-vector product.
    push_forward = torch.func.vjp(lambda upstream: pull_back(upstream)[0], torch.zeros_like(value))[
        1
    ]
    return _along_axes(push_forward, x, cost)
