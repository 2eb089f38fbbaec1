"""The factorisation behind the Bures-Wasserstein distance, and its derivatives in closed form.

The squared distance between covariance matrices A and B is d² = tr A + tr B − 2 tr (A^½ B A^½)^½
(Bhatia, Jain and Lim 2019). For A and B of shape (..., p, p), there are matrices P and Q of that
shape and a vector s ≥ 0 with

    A = P diag(s) Pᵀ        B = Q diag(s) Qᵀ        PᵀQ = I

The s are the square roots of the eigenvalues of AB. T = PPᵀ is the optimal transport map from B to
A, which means that TBT = A, and QQᵀ is its inverse. So

    d² = tr A + tr B − 2 Σ s        ∂d²/∂B = I − PPᵀ        ∂d²/∂A = I − QQᵀ

Where s is zero the columns of P and Q are zero. The formulas then hold for every change that keeps
the rank of AB, and those are the only changes with a finite derivative.

In the code, `p` and `q` are the matrices P and Q. R is a root of A: any matrix with RRᵀ = A.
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

# RᵀBR squares the condition number. While its smallest eigenvalue over its largest is above this,
# `eigh` leaves the gradient eight digits and the value twelve. Below it, an SVD takes over.
_EIGH_RATIO = 1e-8
# The same limit for matrices that were stored in float32. It leaves five digits, all they have.
_RATIO_FOR_FLOAT32 = 1e-11
_LEAST_FOR_PIVOTING = 64  # With fewer variables than this, `rank_root` saves no time.
_FLOAT32_EPS = torch.finfo(torch.float32).eps


def factorise(a: Tensor, b: Tensor, eps: float, strict: bool) -> Transport:
    """Compute d², P, Q and s for A and B of the same shape: by `eigh` if accurate, else by an SVD.

    Q may come back with no columns; `other_basis` then computes it when it is needed. `eps` is the
    precision that the inputs were stored in. A clearly asymmetric or indefinite matrix raises
    `DataError` if `strict`, and otherwise makes its batch element NaN. A non-finite one always
    gives NaN.
    """
    skew_limit = max(1e-3, 4 * eps)
    skew_a, skew_b = _asymmetry(a), _asymmetry(b)
    if skew_a is not None:
        a = (a + a.mT) / 2
    if skew_b is not None:
        b = (b + b.mT) / 2
    symmetry_checks = [skew <= skew_limit for skew in (skew_a, skew_b) if skew is not None]
    if not a.is_meta and (factors := _by_eigenvalues(a, b, symmetry_checks, eps)) is not None:
        return factors
    roots = []
    valid = torch.ones(a.shape[:-2], dtype=torch.bool, device=a.device)
    for name, matrix, skew in (("first", a, skew_a), ("second", b, skew_b)):
        matrix, finite = finite_or_identity(matrix)
        root, negative = psd_root(matrix, min(eps, _FLOAT32_EPS))
        faults = {"positive semidefinite": negative < -max(1e-5, 4 * eps * math.sqrt(a.shape[-1]))}
        if skew is not None:
            faults = {"symmetric": skew > skew_limit, **faults}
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
    nan_if_invalid = torch.zeros_like(value).masked_fill(~valid, torch.nan)
    scale = (torch.where(s > 0, s.rsqrt(), 0) + nan_if_invalid.unsqueeze(-1)).unsqueeze(-2)
    return value + nan_if_invalid, left * scale, right * scale, s


def _asymmetry(matrix: Tensor) -> Tensor | None:
    """The largest entry of M − Mᵀ, relative to the largest of |M|, for each matrix M.

    Returns None for an exactly symmetric batch on the CPU. On another device that test would wait
    for the result, so it is skipped.
    """
    if matrix.is_cpu and torch.equal(matrix, matrix.mT):
        return None
    size = matrix.abs().amax((-2, -1)).clamp(min=torch.finfo(matrix.dtype).tiny)
    return (matrix - matrix.mT).amax((-2, -1)) / size


def _by_eigenvalues(a: Tensor, b: Tensor, checks: list[Tensor], eps: float) -> Transport | None:
    """The fast path of `factorise`: one Cholesky factor R, and one `eigh` of RᵀBR.

    Returns None unless every batch element is well conditioned and passes the boolean `checks`.
    These conditions are read together, so that the host waits for a device only once. A single
    large singular pair that was stored in float32 goes to `_by_ranks`.
    """
    root, failed = torch.linalg.cholesky_ex(a)
    is_one_large_pair = a.ndim == 2 and len(a) >= _LEAST_FOR_PIVOTING
    if a.is_cpu and is_one_large_pair and eps >= _FLOAT32_EPS and all(checks):
        attempts = (a, root, failed), (b, *torch.linalg.cholesky_ex(b))
        if not all(is_sound(*attempt) for attempt in attempts):
            low_rank_result = _by_ranks(*(rank_root(*attempt) for attempt in attempts))
            if low_rank_result is not None:
                return low_rank_result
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
    """Factorise singular matrices from their `rank_root`s, by one `eigh` of the lower rank.

    Returns None if a root is None or the result would be inaccurate. P, Q and s are padded with
    zeros to their full size.
    """
    if root_a is None or root_b is None:
        return None
    is_swapped = root_a.shape[1] > root_b.shape[1]
    narrow, wide = (root_b, root_a) if is_swapped else (root_a, root_b)
    cross = narrow.mT @ wide
    squares, vectors = torch.linalg.eigh(gram(cross))
    if not squares[0] > _RATIO_FOR_FLOAT32 * squares[-1]:
        return None
    value, narrow_basis, s = from_eigenpairs(
        narrow, squares, vectors, sum(part.square().sum() for part in (narrow, wide))
    )
    wide_basis = (wide @ (cross.mT @ vectors)).mul_(s**-1.5)
    padding = (0, len(narrow) - len(s))
    # P belongs to A, so the two bases change places on return if the roots did.
    p, q, s = (torch.nn.functional.pad(part, padding) for part in (narrow_basis, wide_basis, s))
    return (value.clamp_(min=0), q, p, s) if is_swapped else (value.clamp_(min=0), p, q, s)


def from_eigenpairs(root: Tensor, squares: Tensor, vectors: Tensor, traces: Any) -> Factorised:
    """Compute d², P and s from a root R of A, the eigenpairs of RᵀBR, and `traces` = tr A + tr B.

    The eigenvalues, `squares`, are s².
    """
    s = squares.sqrt()
    return traces.sub(s.sum(-1), alpha=2), (root @ vectors).mul_(s.rsqrt().unsqueeze(-2)), s


def by_singular_values(root_a: Tensor, root_b: Tensor) -> Transport:
    """Compute d², P diag(s)^½, Q diag(s)^½ and s by an SVD of the product of roots of A and B.

    This is slower than `eigh` but does not square the condition number, and d² comes out as a sum
    of squares, so nothing cancels. The root of A may have fewer columns than that of B.
    """
    u, s, vh = torch.linalg.svd(root_a.mT @ root_b)
    left, right = root_a @ u, root_b @ vh.mT
    unmatched = right[..., s.shape[-1] :].square().sum((-2, -1))
    return (left - right[..., : s.shape[-1]]).square().sum((-2, -1)) + unmatched, left, right, s


def other_basis(b: Tensor, p: Tensor, q: Tensor, s: Tensor) -> Tensor:
    """Q: `q` itself if `factorise` computed it, and otherwise BP diag(s)⁻¹."""
    return q if q.shape[-1] else (b + b.mT) @ p / (2 * s.unsqueeze(-2))


def gradient(basis: Tensor) -> Tensor:
    """The gradient of d²: I − PPᵀ, in B, if `basis` is P; or I − QQᵀ, in A, if it is Q."""
    product = gram(basis).neg_()
    diagonal(product).add_(1)
    return product


def curvature(
    a: Tensor, b: Tensor, p: Tensor, q: Tensor, s: Tensor, da: Tensor, db: Tensor
) -> tuple[Tensor, Tensor]:
    """The Hessian of d² times a direction (dA, dB): the changes in the gradients in A and in B.

    Differentiating TBT = A gives a Lyapunov equation for dT that is diagonal in the bases P and Q.
    Its solution divides by sᵢ + sⱼ, never by a difference, so repeated eigenvalues are safe.
    """
    da, db = (da + da.mT) / 2, (db + db.mT) / 2
    is_positive = s > 0
    inverse_s = (is_positive / torch.where(is_positive, s, 1)).unsqueeze(-2)
    sums = s.unsqueeze(-1) + s.unsqueeze(-2)
    da_q, db_p = da @ q, db @ p
    core = (q.mT @ da_q - p.mT @ db_p) / torch.where(sums > 0, sums, 1)
    # With zeros in s, the range of each map also turns towards its null space.
    null_projector = (eye_like(p) - p @ q.mT) * ~is_positive.all(-1)[..., None, None]
    half_p = p @ core / 2 + null_projector @ (da_q + a @ db_p * inverse_s) * inverse_s
    half_q = -q @ core / 2 + null_projector.mT @ (db_p + b @ da_q * inverse_s) * inverse_s
    in_a, in_b = half_q @ q.mT, half_p @ p.mT
    return -(in_a + in_a.mT), -(in_b + in_b.mT)
