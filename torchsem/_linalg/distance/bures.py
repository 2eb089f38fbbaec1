"""The squared Bures-Wasserstein distance d²(A, B) as a twice differentiable torch function.

`transport` has the mathematics: it factorises A and B into the bases P and Q and the vector s (`p`,
`q` and `s` here), from which the derivatives follow in closed form. This file connects those
formulas to torch, by one of three routes: `_EagerDistance` for ordinary autograd, `_Distance` under
`torch.func`, and `_traceable` while a graph is being compiled or traced.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchsem._linalg.distance.transport import (
    Transport,
    curvature,
    factorise,
    gradient,
    other_basis,
)
from torchsem._linalg.matrices import diagonal, eye_like
from torchsem._runtime import full_precision, in_float64, moved, working_dtype
from torchsem._torch_state import forward_mode, has_tangent, is_recording, is_transforming
from torchsem.errors import DataError


def bw_squared(a: Tensor, b: Tensor) -> Tensor:
    """The squared Bures-Wasserstein distance, tr A + tr B − 2 tr (A^½ B A^½)^½.

    It is twice differentiable in both arguments, also at repeated eigenvalues, and works
    under `torch.func`, `torch.compile` and autocast. At a singular argument the derivative
    is the one along matrices of the same rank.

    Args:
        a, b: Symmetric positive semidefinite matrices, (..., p, p). They broadcast.

    Returns:
        The distances, (...), in the promoted dtype and float32 at least. A pair of matrices
        with a non-finite entry gives NaN.

    Raises:
        DataError: An argument is clearly asymmetric or indefinite. Under `vmap` and
            `torch.compile` that pair gives NaN instead.

    Examples:
        >>> bw_squared(torch.eye(3), 4 * torch.eye(3))
        tensor(3.)
    """
    for name, matrix in (("a", a), ("b", b)):
        if not isinstance(matrix, Tensor) or matrix.is_complex():
            raise DataError(
                f"{name} must be a real tensor, not {getattr(matrix, 'dtype', type(matrix))}."
            )
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
            raise DataError(f"{name} must have shape (..., p, p), not {tuple(matrix.shape)}.")
    if a.shape != b.shape:
        pairs = zip(a.shape[::-1], b.shape[::-1], strict=False)
        if a.shape[-1] != b.shape[-1] or any(m != n and m != 1 and n != 1 for m, n in pairs):
            raise DataError(f"The shapes {tuple(a.shape)} and {tuple(b.shape)} do not broadcast.")
    if a.dtype == b.dtype == torch.float64:
        return distance(a, b, strict=True)
    eps = max(torch.finfo(m.dtype if m.is_floating_point() else torch.float64).eps for m in (a, b))
    work = working_dtype(a.device)
    return distance(a.to(work), b.to(work), eps, strict=True).to(answer_dtype(a, b))


def answer_dtype(*tensors: Tensor) -> torch.dtype:
    """The dtype to return for these inputs: their promoted dtype, and at least float32."""
    dtype = torch.float32
    for tensor in tensors:
        if tensor.dtype != dtype:
            dtype = torch.promote_types(dtype, tensor.dtype)
    return dtype


def distance(
    a: Tensor, b: Tensor, eps: float = torch.finfo(torch.float64).eps, strict: bool = False
) -> Tensor:
    """d² without the shape checks and dtype conversions of `bw_squared`.

    The matrices must already be in their device's `working_dtype`, and autocast does not lower it.
    `eps` is the precision that they were stored in. An asymmetric or indefinite matrix raises
    `DataError` if `strict`, and gives NaN otherwise.
    """
    if a.shape != b.shape:
        a, b = torch.broadcast_tensors(a, b)
    if a.dtype != torch.float64 and not a.is_meta:
        # The device lacks float64. Use the CPU: float32 cannot tell small eigenvalues from noise.
        value = _dispatch(in_float64(a), in_float64(b), max(eps, torch.finfo(a.dtype).eps), strict)
        return moved(value, a.device)
    if a.dtype != torch.float64:
        with full_precision(a.device):
            return _dispatch(a, b, torch.finfo(a.dtype).eps, strict)
    return _dispatch(a, b, eps, strict)


def _dispatch(a: Tensor, b: Tensor, eps: float, strict: bool) -> Tensor:
    """Compute d² by the route that suits torch's current mode."""
    if is_recording():
        return _traceable(a, b, eps)
    if is_transforming():
        return _Distance.apply(a, b, eps, strict)[0]
    return _EagerDistance.apply(a, b, eps, strict)


def trace_sqrt(matrix: Tensor) -> Tensor:
    """tr M^½ for a positive semidefinite M, (..., p, p), with the safe derivatives of `distance`.

    It follows from d²(I, M) = p + tr M − 2 tr M^½. M is first scaled to a mean variance of 1, so
    that neither I nor M swamps the other.
    """
    mean_variance = diagonal(matrix).detach().mean(-1)
    mean_variance = torch.where(mean_variance > 0, mean_variance, 1)
    scaled = matrix / mean_variance[..., None, None]
    total = matrix.shape[-1] + diagonal(scaled).sum(-1) - distance(eye_like(scaled), scaled)
    return mean_variance.sqrt() * total / 2


def _inner(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum((-2, -1))


def _save(ctx: Any, *tensors: Tensor) -> None:
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def _differentiable_gradients(saved: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    """The differentiable gradients of d² in A and in B, from the saved (A, B, P, Q, s)."""
    a, b, p, q, s = saved
    return _Gradients.apply(a, b, p, other_basis(b.detach(), p, q, s), s)


def _backward(ctx: Any, upstream: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
    """The backward pass of both `_EagerDistance` and `_Distance`.

    Unless a second derivative may follow, only the gradients that are needed are computed.
    """
    _a, b, p, q, s = saved = ctx.saved_tensors
    upstream = upstream[..., None, None]
    if torch.is_grad_enabled() or is_transforming() or has_tangent(upstream, *saved[:2]):
        in_a, in_b = _differentiable_gradients(saved)
        return upstream * in_a, upstream * in_b, None, None
    need_a, need_b = ctx.needs_input_grad[:2]
    return (
        gradient(other_basis(b, p, q, s)) * upstream if need_a else None,
        gradient(p) * upstream if need_b else None,
        None,
        None,
    )


def _jvp(ctx: Any, da: Tensor, db: Tensor, *_: None) -> Tensor:
    """The forward-mode derivative of `_EagerDistance`: the change in d² along (dA, dB)."""
    in_a, in_b = _differentiable_gradients(ctx.saved_tensors)
    return _inner(in_a, da) + _inner(in_b, db)


class _EagerDistance(torch.autograd.Function):
    """d² for ordinary autograd, outside `torch.func`.

    Unlike `_Distance` it has no `setup_context`, for which torch binds the arguments on every call.
    That takes as long as a small `eigh`.
    """

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, eps: float, strict: bool) -> Tensor:
        value, *bases = factorise(a, b, eps, strict)
        _save(ctx, a, b, *bases)
        return value

    backward = staticmethod(_backward)
    jvp = staticmethod(_jvp)


class _Distance(torch.autograd.Function):
    """d² for `torch.func`. It also returns P, Q and s, so that `setup_context` can save them.

    Derivatives come from those factors, and never pass through `eigh`.
    """

    @staticmethod
    def forward(a: Tensor, b: Tensor, eps: float, strict: bool) -> Transport:
        return factorise(a, b, eps, strict)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Transport) -> None:
        ctx.mark_non_differentiable(*output[1:])
        _save(ctx, *inputs[:2], *output[1:])

    backward = staticmethod(_backward)

    @staticmethod
    def jvp(ctx: Any, da: Tensor, db: Tensor, *_: None) -> tuple[Tensor | None, ...]:
        # torch switches forward mode off in here, which would make jacfwd(jacfwd) zero.
        a, b, *bases = ctx.saved_tensors
        with forward_mode():
            primals = [forward_ad.unpack_dual(m).primal for m in (a, b)]
            in_a, in_b = _differentiable_gradients((*primals, *bases))
            return _inner(in_a, da) + _inner(in_b, db), None, None, None

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, ...], a: Tensor, b: Tensor, eps: float, strict: bool
    ) -> tuple[Transport, tuple[int, ...]]:
        return _Distance.apply(*batch_first(info, in_dims, a, b), eps, False), (0, 0, 0, 0)


def batch_first(info: Any, in_dims: tuple[Any, ...], *matrices: Tensor) -> list[Tensor]:
    """For a custom `vmap` rule: move each tensor's mapped dimension to the front.

    A tensor that is not mapped over is expanded along a new first dimension.
    """
    return [
        matrix.expand(info.batch_size, *matrix.shape) if dim is None else matrix.movedim(dim, 0)
        for matrix, dim in zip(matrices, in_dims, strict=False)
    ]


class _Gradients(torch.autograd.Function):
    """The gradients of d² in A and in B, as a function that can be differentiated once more.

    Their Jacobian is the Hessian, which is symmetric, so `backward` and `jvp` are one formula.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, b: Tensor, p: Tensor, q: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        return gradient(q), gradient(p)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: object) -> None:
        _save(ctx, *inputs)

    @staticmethod
    def jvp(ctx: Any, da: Tensor, db: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        a, b, p, q, s = ctx.saved_tensors
        a, b = _LastOrder.apply(a, b)
        return curvature(a, b, p, q, s, da, db)

    @staticmethod
    def backward(ctx: Any, da: Tensor, db: Tensor) -> tuple[Tensor | None, ...]:
        return *_Gradients.jvp(ctx, da, db), None, None, None


class _LastOrder(torch.autograd.Function):
    """The identity, but its derivative raises, since a third derivative of d² would be wrong."""

    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        return a.clone(), b.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: object, output: object) -> None:
        """Nothing needs saving."""

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise NotImplementedError("bw_squared has first and second derivatives only.")

    jvp = backward


@torch.library.custom_op("torchsem::transport_factors", mutates_args=())
def _opaque_factors(a: Tensor, b: Tensor, eps: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`factorise` as one operator, so that the compiler need not trace its branches."""
    value, p, q, s = factorise(a, b, eps, strict=False)
    return value.contiguous(), p.contiguous(), other_basis(b, p, q, s).contiguous(), s.contiguous()


@_opaque_factors.register_fake
def _(a: Tensor, b: Tensor, eps: float) -> Transport:
    new = a.new_empty
    return new(a.shape[:-2]), new(a.shape), new(a.shape), new(a.shape[:-1])


@_opaque_factors.register_vmap
def _(info: Any, in_dims: tuple[Any, ...], a: Tensor, b: Tensor, eps: float) -> Any:
    return _opaque_factors(*batch_first(info, in_dims, a, b), eps), (0, 0, 0, 0)


def _traceable(a: Tensor, b: Tensor, eps: float) -> Tensor:
    """d² in a form that the compiler accepts, since it rejects a function with a custom `jvp`.

    The form is the Taylor expansion of d² about detached copies of A and B. The differences dA and
    dB are zero, so the value is exact, and differentiating them gives the exact derivatives.
    """
    a0, b0 = a.detach(), b.detach()
    value, p, q, s = _opaque_factors(a0, b0, eps)
    da, db = a - a0, b - b0
    value = value + _inner(gradient(q), da) + _inner(gradient(p), db)
    if is_transforming():  # Only torch.func can ask compiled code for a second derivative.
        in_a, in_b = curvature(a0, b0, p, q, s, da, db)
        value = value + (_inner(in_a, da) + _inner(in_b, db)) / 2
    return value
