"""The squared Bures-Wasserstein distance d² between the covariances of two batches of rows.

No covariance matrix is needed. For centred batches X of n rows and Y of m rows, with p features,
take the SVD XYᵀ = U diag(s) Vᵀ (see `alignment`). Its sum Σ s is called the nuclear norm. Then

    d² = ‖X‖² / n + ‖Y‖² / m − 2 Σ s / √(nm)        ∂d²/∂X = (2 / n)(X − √(n / m) UVᵀY)

so each row is pulled towards its place in the aligned other batch. The derivatives are in closed
form: none passes through the SVD, and none divides by a difference of singular values.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchsem._linalg.distance.alignment import Alignment, align, singular_values
from torchsem._linalg.distance.bures import answer_dtype, batch_first
from torchsem._runtime import keeps_float32, working_dtype
from torchsem._torch_state import has_tangent, is_opaque, is_recording, is_transforming

# The gradient is a difference of two batches. While d² is at least this share of their rows' mean
# square, float32 products keep six digits of it, and take half the time.
_LEAST_SHARE_FOR_FLOAT32 = 1e-2


def rows_distance(x: Tensor, y: Tensor, means: bool) -> Tensor:
    """d² between floating-point batches (..., n, p) and (..., m, p). Call it outside autocast.

    With `means`, the squared distance between the batches' means is added.
    """
    if is_opaque(x) or has_tangent(x, y):
        return _expansion(x, y, means, is_transforming() or not is_recording())
    if torch.is_grad_enabled() and (x.requires_grad or y.requires_grad):
        return _Distance.apply(x, y, means)
    with torch.inference_mode():  # It makes each small operation cheaper.
        x_centred, x_mean = _centred(x)
        y_centred, y_mean = _centred(y)
        value = _spread_term(x_centred, y_centred, singular_values(x_centred, y_centred))[0]
        value = value.add_(_squared_norm(x_mean - y_mean)) if means else value
    return value.to(answer_dtype(x, y), copy=True)


def _stored_eps(x: Tensor, y: Tensor) -> float:
    """The machine epsilon of the batches' dtype, which decides what counts as rounding noise.

    Half precision counts as float32, or real variance would be discarded as noise.
    """
    both_float64 = x.dtype == y.dtype == torch.float64
    return torch.finfo(torch.float64 if both_float64 else torch.float32).eps


def _centred(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return a centred copy of the rows in the working dtype, and their mean, (..., 1, p)."""
    dtype = working_dtype(rows.device)
    if rows.dtype != dtype:  # The wider type holds the mean of a constant column exactly.
        rows = rows.to(dtype)
        mean = rows.sum(-2, keepdim=True).div_(rows.shape[-2])
        return rows.sub_(mean), mean
    first = rows[..., :1, :]  # Subtracting it first leaves a constant column exactly 0.
    rows = rows - first
    offset = rows.mean(-2, keepdim=True)
    return rows.sub_(offset), first + offset


def _squared_norm(matrix: Tensor) -> Tensor:
    if matrix.ndim == 2:  # One pass, and no temporary.
        entries = matrix.flatten()
        return entries.dot(entries)
    return matrix.square().sum((-2, -1))


def _spread_term(x: Tensor, y: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return d² of centred batches, from the singular `values` of XYᵀ, and their total variance.

    The total variance is ‖X‖² / n + ‖Y‖² / m.
    """
    n, m = x.shape[-2], y.shape[-2]
    variance = _squared_norm(x).div_(n).add_(_squared_norm(y), alpha=1 / m)
    return variance.sub(values.sum(-1), alpha=2 / math.sqrt(n * m)).clamp_(min=0), variance


def _residual(x: Tensor, y: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """X − √(n / m) UVᵀY, or n / 2 times the gradient in X, multiplied in the cheaper order."""
    n, p = x.shape[-2], x.shape[-1]
    m = y.shape[-2]
    rank = left.shape[-1]
    if n * m * (rank + p) < rank * p * (n + m):
        left = left @ right.mT
    else:
        y = right.mT @ y
    if x.ndim == 2:
        return torch.addmm(x, left, y, alpha=-math.sqrt(n / m))
    return x.sub(left @ y, alpha=math.sqrt(n / m))


class _Distance(torch.autograd.Function):
    """d² for ordinary eager autograd. The forward pass also computes the gradients, up to a factor.

    For a second derivative, the backward pass differentiates `_expansion` instead.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, means: bool) -> Tensor:
        dtype = answer_dtype(x, y)
        in_x, in_y = None, None  # The gradients, without their factors 2 / n and 2 / m.
        with torch.inference_mode():
            x_rows, x_mean = _centred(x)
            y_rows, y_mean = _centred(y)
            left, values, right = align(x_rows, y_rows, _stored_eps(x, y))
            value, variance = _spread_term(x_rows, y_rows, values)
            x_shift = x_mean - y_mean if means else torch.zeros_like(x_mean)
            y_shift = -x_shift
            value = value.add_(_squared_norm(x_shift))
            mean_square = variance.add_(_squared_norm(x_mean)).add_(_squared_norm(y_mean))
            may_round = dtype == torch.float32 and keeps_float32(x)
            if may_round and (value > _LEAST_SHARE_FOR_FLOAT32 * mean_square).all():
                # U and V are orthogonal to a constant, so the rows need not be centred for them.
                # The shifts then subtract the means that the raw rows still have.
                x_rows, y_rows = x.float(), y.float()
                left, right = left.float(), right.float()
                x_shift, y_shift = (x_shift - x_mean).float(), (y_shift - y_mean).float()
        if ctx.needs_input_grad[0]:
            in_x = _residual(x_rows, y_rows, left, right).add_(x_shift).to(dtype)
        if ctx.needs_input_grad[1]:
            in_y = _residual(y_rows, x_rows, right, left).add_(y_shift).to(dtype)
        ctx.means = means
        ctx.save_for_backward(x, y, in_x, in_y)
        return value.to(dtype, copy=True)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, y, in_x, in_y = ctx.saved_tensors
        if torch.is_grad_enabled():
            pull_back = torch.func.vjp(lambda x, y: _expansion(x, y, ctx.means, True), x, y)[1]
            return *pull_back(upstream), None
        upstream = upstream[..., None, None] if upstream.ndim else upstream
        return (
            None if in_x is None else in_x * (upstream * (2 / x.shape[-2])),
            None if in_y is None else in_y * (upstream * (2 / y.shape[-2])),
            None,
        )


@torch.library.custom_op("torchsem::align_rows", mutates_args=())
def _opaque_align(x: Tensor, y: Tensor, eps: float) -> tuple[Tensor, Tensor, Tensor]:
    """`align` as one operator with min(n, m, p) columns, whose branches need not be traced."""
    alignment = align(x, y, eps)
    padding = min(x.shape[-2], *y.shape[-2:]) - alignment.values.shape[-1]
    left, values, right = (torch.nn.functional.pad(part, (0, padding)) for part in alignment)
    return left.contiguous(), values.contiguous(), right.contiguous()


@_opaque_align.register_fake
def _(x: Tensor, y: Tensor, eps: float) -> tuple[Tensor, Tensor, Tensor]:
    rank = torch.sym_min(torch.sym_min(x.shape[-2], y.shape[-2]), x.shape[-1])
    new = x.new_empty
    return new((*x.shape[:-1], rank)), new((*x.shape[:-2], rank)), new((*y.shape[:-1], rank))


@_opaque_align.register_vmap
def _(info: Any, in_dims: tuple[Any, ...], x: Tensor, y: Tensor, eps: float) -> Any:
    return _opaque_align(*batch_first(info, in_dims, x, y), eps), (0, 0, 0)


def _expansion(x: Tensor, y: Tensor, means: bool, to_second_order: bool) -> Tensor:
    """d² in plain operations, with the nuclear norm replaced by its Taylor expansion at X and Y.

    Every transform and tracer of torch can differentiate that. It gets the exact first derivatives,
    and with `to_second_order` the exact second ones.
    """
    dtype = answer_dtype(x, y)
    eps = _stored_eps(x, y)
    x, x_mean = _centred(x)
    y, y_mean = _centred(y)
    n, m = x.shape[-2], y.shape[-2]
    left, values, right = alignment = Alignment(*_opaque_align(x.detach(), y.detach(), eps))
    # The value is Σ s, and the gradient is that of tr(UᵀXYᵀV) with U and V held constant.
    nuclear_norm = ((left.mT @ x) * (right.mT @ y)).sum((-2, -1))
    nuclear_norm = values.sum(-1) + (nuclear_norm - nuclear_norm.detach())
    if to_second_order:
        nuclear_norm = nuclear_norm + _second_order_term(x, y, alignment)
    value = _squared_norm(x) / n + _squared_norm(y) / m - 2 * nuclear_norm / (n * m) ** 0.5
    # Lift a value that rounding made negative to 0, without changing its derivatives.
    value = value - value.detach().clamp(max=0)
    return (value + _squared_norm(x_mean - y_mean) if means else value).to(dtype)


def _second_order_term(x: Tensor, y: Tensor, alignment: Alignment) -> Tensor:
    """The second-order term of the nuclear norm in a change D of XYᵀ.

    D is zero here, so the term adds only second derivatives. With A = UᵀDV, it has two parts. The
    rotation of U against V gives ¼ Σ (Aᵢⱼ − Aⱼᵢ)² / (sᵢ + sⱼ). The parts of DV and DᵀU that leave
    the spans of U and V give ½ Σ 1 / sⱼ times the squared length of their column j.
    """
    left, values, right = alignment
    on_right, on_left = x @ (y.mT @ right), y @ (x.mT @ left)
    on_right, on_left = on_right - on_right.detach(), on_left - on_left.detach()  # DV and DᵀU
    core = left.mT @ on_right
    values = values.where(left.any(-2), 1).unsqueeze(-2)
    rotation_term = ((core - core.mT).square() / (values + values.mT)).sum((-2, -1)) / 4
    outside = (on_right - left @ core).square().sum(-2, keepdim=True)
    outside = outside + (on_left - right @ core.mT).square().sum(-2, keepdim=True)
    return (
        rotation_term
        + (outside / values).sum((-2, -1)) / 2
        + undefined_beyond(2, core.sum((-2, -1)))
    )


def undefined_beyond(order: int, zero: Tensor) -> Tensor:
    """A term that is 0 with its derivatives up to `order`, and whose higher derivatives are NaN.

    `zero` has the value 0, but depends on the inputs in the autograd graph. Added to a Taylor
    expansion, the term keeps a derivative that the expansion lacks from passing as 0.
    """
    return zero.abs() ** (order + 0.5)
