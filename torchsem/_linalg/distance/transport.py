"""The factorisation behind the Bures-Wasserstein distance, and its derivatives in closed form.

For covariance matrices A and B there are P, Q and s ≥ 0 with

    A = P diag(s) Pᵀ        B = Q diag(s) Qᵀ        PᵀQ = I

The s are the square roots of the eigenvalues of AB. PPᵀ is the optimal transport map from
B to A and QQᵀ is its inverse, so

    d² = tr A + tr B − 2 Σ s        ∂d²/∂B = I − PPᵀ        ∂d²/∂A = I − QQᵀ

Where s is zero the columns of P and Q are zero. The formulas then hold for every change
that keeps the rank of AB, and those are the only changes with a finite derivative.
"""

import functools
import math
import operator
from typing import Any

import torch
from torch import Tensor

from torchsem._linalg.matrices import EPS, diagonal, eye_like, finite_or_identity, gram
from torchsem._linalg.rank_roots import is_sound, rank_root
from torchsem._linalg.roots import psd_root
from torchsem.errors import DataError

Transport = tuple[Tensor, Tensor, Tensor, Tensor]  # d², P, Q, s
Factorised = tuple[Tensor, Tensor, Tensor]  # d², P, s

# RᵀBR squares the condition number. Above this ratio of its extreme eigenvalues, the
# gradient keeps eight digits and the value twelve; below it, singular values take over.
_EIGH_RATIO = 1e-8
_RATIO_FOR_FLOAT32 = 1e-11  # It leaves five digits, which is all that float32 matrices give.
_LEAST_FOR_PIVOTING = 64  # Variables. With fewer, `rank_root` saves nothing.
_FLOAT32_EPS = torch.finfo(torch.float32).eps


def factorise(a: Tensor, b: Tensor, eps: float, strict: bool) -> Transport:
    """d², P, Q and s. Q may come back empty: `other_basis` makes it when it is needed.

    `eps` is the precision the inputs were stored in. An invalid member raises if `strict`,
    and is NaN otherwise; a non-finite member is always NaN.
    """
    limit = max(1e-3, 4 * eps)
    skew_a, skew_b = _asymmetry(a), _asymmetry(b)
    if skew_a is not None:
        a = (a + a.mT) / 2
    if skew_b is not None:
        b = (b + b.mT) / 2
    skews = [skew <= limit for skew in (skew_a, skew_b) if skew is not None]
    if not a.is_meta and (factors := _by_eigenvalues(a, b, skews, eps)) is not None:
        return factors
    roots, valid = [], torch.ones(a.shape[:-2], dtype=torch.bool, device=a.device)
    for name, matrix, skew in (("first", a, skew_a), ("second", b, skew_b)):
        matrix, finite = finite_or_identity(matrix)
        root, negative = psd_root(matrix, min(eps, _FLOAT32_EPS))
        faults = {"positive semidefinite": negative < -max(1e-5, 4 * eps * math.sqrt(a.shape[-1]))}
        if skew is not None:
            faults = {"symmetric": skew > limit, **faults}
        for quality, fault in faults.items():
            if strict and not a.is_meta and fault.any():
                where = f" at index {fault.nonzero()[0].tolist()}" if fault.ndim else ""
                letter = "a" if name == "first" else "b"
                raise DataError(f"The {name} argument ({letter}) is not {quality}{where}.")
            valid = valid & ~fault
        roots.append(root)
        valid = valid & finite
    value, left, right, s = by_singular_values(*roots)
    s = torch.where(s > s.shape[-1] * max(EPS, torch.finfo(s.dtype).eps) * s[..., :1], s, 0)
    poison = torch.zeros_like(value).masked_fill(~valid, torch.nan)
    scale = (torch.where(s > 0, s.rsqrt(), 0) + poison.unsqueeze(-1)).unsqueeze(-2)
    return value + poison, left * scale, right * scale, s


def _asymmetry(matrix: Tensor) -> Tensor | None:
    """The largest asymmetry relative to the largest entry, or None if the CPU finds none."""
    if matrix.is_cpu and torch.equal(matrix, matrix.mT):
        return None
    size = matrix.abs().amax((-2, -1)).clamp(min=torch.finfo(matrix.dtype).tiny)
    return (matrix - matrix.mT).amax((-2, -1)) / size


def _by_eigenvalues(a: Tensor, b: Tensor, checks: list[Tensor], eps: float) -> Transport | None:
    """One Cholesky factor and one `eigh`; None unless every member is well conditioned.

    It must also pass the caller's `checks`. They are all read at once, so that a device waits once.
    """
    root, failed = torch.linalg.cholesky_ex(a)
    is_wide = a.ndim == 2 and len(a) >= _LEAST_FOR_PIVOTING
    if a.is_cpu and is_wide and eps >= _FLOAT32_EPS and all(checks):
        factors = (a, root, failed), (b, *torch.linalg.cholesky_ex(b))
        if not all(is_sound(*each) for each in factors):
            found = _by_ranks(*(rank_root(*each) for each in factors))
            if found is not None:
                return found
    if a.is_cpu and failed.any():
        return None
    try:
        squares, vectors = torch.linalg.eigh(root.mT @ b @ root)
    except torch.linalg.LinAlgError:
        return None
    ratio = _EIGH_RATIO if a.dtype == torch.float64 else 1e-3
    is_regular = (failed == 0) & (squares[..., 0] > ratio * squares.amax(-1))
    if not functools.reduce(operator.and_, checks, is_regular).all():
        return None
    value, p, s = from_eigenpairs(root, squares, vectors, (diagonal(a) + diagonal(b)).sum(-1))
    return value.clamp_(min=0), p, a.new_empty((*s.shape, 0)), s


def _by_ranks(root_a: Tensor | None, root_b: Tensor | None) -> Transport | None:
    """For singular matrices that were stored in float32: one `eigh` the size of the lower rank."""
    if root_a is None or root_b is None:
        return None
    is_swapped = root_a.shape[1] > root_b.shape[1]
    narrow, wide = (root_b, root_a) if is_swapped else (root_a, root_b)
    cross = narrow.mT @ wide
    squares, vectors = torch.linalg.eigh(gram(cross))
    if not squares[0] > _RATIO_FOR_FLOAT32 * squares[-1]:
        return None
    value, own, s = from_eigenpairs(
        narrow, squares, vectors, sum(x.square().sum() for x in (narrow, wide))
    )
    other = (wide @ (cross.mT @ vectors)).mul_(s**-1.5)
    padding = (0, len(narrow) - len(s))
    p, q, s = (torch.nn.functional.pad(x, padding) for x in (own, other, s))
    return (value.clamp_(min=0), q, p, s) if is_swapped else (value.clamp_(min=0), p, q, s)


def from_eigenpairs(root: Tensor, squares: Tensor, vectors: Tensor, traces: Any) -> Factorised:
    """From a root R of A, the eigenpairs of RᵀBR, and tr A + tr B."""
    s = squares.sqrt()
    return traces.sub(s.sum(-1), alpha=2), (root @ vectors).mul_(s.rsqrt().unsqueeze(-2)), s


def by_singular_values(root_a: Tensor, root_b: Tensor) -> Transport:
    """d², P diag(s)^½, Q diag(s)^½ and s. The value is a sum of squares, so nothing cancels.

    The root of A may have fewer columns than that of B.
    """
    u, s, vh = torch.linalg.svd(root_a.mT @ root_b)
    left, right = root_a @ u, root_b @ vh.mT
    beyond = right[..., s.shape[-1] :].square().sum((-2, -1))
    return (left - right[..., : s.shape[-1]]).square().sum((-2, -1)) + beyond, left, right, s


def other_basis(b: Tensor, p: Tensor, q: Tensor, s: Tensor) -> Tensor:
    return q if q.shape[-1] else (b + b.mT) @ p / (2 * s.unsqueeze(-2))


def gradient(basis: Tensor) -> Tensor:
    """I − PPᵀ, the gradient in B; or from Q, the gradient in A."""
    product = gram(basis).neg_()
    diagonal(product).add_(1)
    return product


def curvature(
    a: Tensor, b: Tensor, p: Tensor, q: Tensor, s: Tensor, da: Tensor, db: Tensor
) -> tuple[Tensor, Tensor]:
    """How the gradients in A and in B change along (dA, dB): the Hessian times a direction.

    Differentiating T B T = A gives a Lyapunov equation for dT that is diagonal in these
    bases. It divides by sᵢ + sⱼ, never by a difference, so repeated eigenvalues are safe.
    """
    da, db = (da + da.mT) / 2, (db + db.mT) / 2
    kept = s > 0
    inverse = (kept / torch.where(kept, s, 1)).unsqueeze(-2)
    sums = s.unsqueeze(-1) + s.unsqueeze(-2)
    da_q, db_p = da @ q, db @ p
    core = (q.mT @ da_q - p.mT @ db_p) / torch.where(sums > 0, sums, 1)
    # With zeros in s, the range of each map also turns towards its null space.
    null = (eye_like(p) - p @ q.mT) * ~kept.all(-1)[..., None, None]
    half_p = p @ core / 2 + null @ (da_q + a @ db_p * inverse) * inverse
    half_q = -q @ core / 2 + null.mT @ (db_p + b @ da_q * inverse) * inverse
    in_a, in_b = half_q @ q.mT, half_p @ p.mT
    return -(in_a + in_a.mT), -(in_b + in_b.mT)
