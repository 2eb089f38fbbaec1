"""Derivatives of functions that treat the members of a batch apart."""

from collections.abc import Callable

import torch
from torch import Tensor


@torch.inference_mode(False)
@torch.no_grad()
def autodiff_jacobian(function: Callable[[Tensor], Tensor], x: Tensor, cost: int = 1) -> Tensor:
    """(B, K, q) for a function from (B, q) to (B, K) that treats its members apart.

    `cost` is about how many numbers one member's evaluation holds.
    """
    value, pull = torch.func.vjp(function, x.clone())[:2]
    if not value.shape[1]:
        return x.new_zeros(len(x), 0, x.shape[1])
    return _along_axes(pull, value, cost)


def _along_axes(linear: Callable[[Tensor], tuple[Tensor, ...]], like: Tensor, cost: int) -> Tensor:
    """(B, K, ...): its answers for each axis of vectors `like` these, (B, K)."""
    axes = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
    axes, chunk = axes.unsqueeze(1).expand(-1, len(like), -1), max(1, 2**21 // (len(like) * cost))
    # With out_dims=1, vmap fails on the derivative of a constant.
    return torch.func.vmap(linear, chunk_size=chunk)(axes)[0].movedim(0, 1)


@torch.inference_mode(False)
def autodiff_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Of a number. It works in any gradient mode."""
    with torch.enable_grad():
        tracked = x.detach().clone().requires_grad_()
        return torch.autograd.grad(function(tracked), tracked)[0]


@torch.inference_mode(False)
@torch.no_grad()
def forward_jacobian(function: Callable[[Tensor], Tensor], x: Tensor, cost: int) -> Tensor:
    """(B, q, ...) for a function from (B, q) to (B, ...), at a cost that grows with q alone."""
    value, pull = torch.func.vjp(function, x.clone())[:2]
    push = torch.func.vjp(lambda upstream: pull(upstream)[0], torch.zeros_like(value))[1]
    return _along_axes(push, x, cost)
