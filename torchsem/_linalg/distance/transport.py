"""The factorisation behind the Bures-Wasserstein distance, and its derivatives in closed form.

For covariance matrices A and B there are P, Q and s ≥ 0 with

    A = P diag(s) Pᵀ        B = Q diag(s) Qᵀ        PᵀQ = I

The s are the square roots of the eigenvalues of AB. PPᵀ is the optimal transport map from
B to A and QQᵀ is its inverse, so

    d² = tr A + tr B − 2 Σ s        ∂d²/∂B = I − PPᵀ        ∂d²/∂A = I − QQᵀ

Where s is zero the columns of P and Q are zero. The formulas then hold for every change
that keeps the rank of AB, and those are the only changes with a finite derivative.
"""

import math

import torch
from torch import Tensor

from torchsem._linalg.matrices import EPS, diagonal, eye_like, finite_or_identity
from torchsem._linalg.products import congruence, gram, lower_times
from torchsem._linalg.roots import psd_root
from torchsem.errors import DataError

Transport = tuple[Tensor, Tensor, Tensor, Tensor]  # d², P, Q, s
Factorised = tuple[Tensor, Tensor, Tensor]  # d², P, s

# RᵀBR squares the condition number. Above this ratio of its extreme eigenvalues, the
# gradient keeps eight digits and the value twelve; below it, singular values take over.
_EIGH_RATIO = 1e-8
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
    if not a.is_meta and all(s is None or float(s.max()) <= limit for s in (skew_a, skew_b)):
        factors = _by_eigenvalues(a, b)
        if factors is not None:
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
    """The largest asymmetry relative to the largest entry, or None if there is none."""
    if not matrix.is_meta and torch.equal(matrix, matrix.mT):
        return None
    size = matrix.abs().amax((-2, -1)).clamp(min=torch.finfo(matrix.dtype).tiny)
    return (matrix - matrix.mT).amax((-2, -1)) / size


def _by_eigenvalues(a: Tensor, b: Tensor) -> Transport | None:
    """One Cholesky factor and one `eigh`; None unless every member is well conditioned."""
    try:
        root = torch.linalg.cholesky(a)
        squares, vectors = torch.linalg.eigh(congruence(root, b))
    except torch.linalg.LinAlgError:
        return None
    ratio = _EIGH_RATIO if a.dtype == torch.float64 else 1e-3
    if not (squares[..., 0] > ratio * squares.amax(-1)).all():
        return None
    value, p, s = from_eigenpairs(root, squares, vectors, (diagonal(a) + diagonal(b)).sum(-1), True)
    return value.clamp_(min=0), p, a.new_empty((*s.shape, 0)), s


def from_eigenpairs(
    root: Tensor, squares: Tensor, vectors: Tensor, traces: Tensor, is_lower: bool
) -> Factorised:
    """From a root R of A, the eigenpairs of RᵀBR, and tr A + tr B."""
    s, basis = squares.sqrt(), lower_times(root, vectors) if is_lower else root @ vectors
    return traces.sub(s.sum(-1), alpha=2), basis.mul_(s.rsqrt().unsqueeze(-2)), s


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
