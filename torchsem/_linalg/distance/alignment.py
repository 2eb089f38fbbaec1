"""The singular value decomposition of XYᵀ for two batches of centred rows. Not for autograd.

X is (..., n, p) and Y is (..., m, p). With M = XYᵀ = U diag(s) Vᵀ, the matrix UVᵀ mixes the rows of
Y so that they come as close as they can to those of X (the orthogonal Procrustes problem). The sum
of s is the nuclear norm, and it equals tr (A^½ B A^½)^½ for A = XᵀX and B = YᵀY (Bhatia, Jain and
Lim 2019). That is the hard term of the Bures-Wasserstein distance in `between_rows`.

When both have far more rows than features, the smaller batch is replaced by a (p, p) root of its
XᵀX, so the cost is linear in the rows. A pair of batches with a non-finite entry gets NaN, and does
not affect the other pairs.
"""

import bisect
import contextlib
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import EPS, diagonal, eigenvalues_exceed, matvec, safe_eigh

# `eigh` of MMᵀ is about twice as fast as the SVD of M, but squares the condition number. Singular
# vectors whose eigenvalue is at least this share of the largest keep eight digits. An SVD finds the
# others.
_LEAST_SHARE = 1e-8
_LEAST_SHARE_FOR_FLOAT32 = 1e-10  # This keeps six digits, which is enough for float32 rows.
# A singular value is rounding noise if it is below this multiple of what one rounding of each
# input could change it by. The margin is for features that were rounded many times in a network.
_ROUNDINGS = 4.0
# A Cholesky factor of XᵀX keeps eight digits if the correlations' eigenvalues exceed this.
_LEAST_CORRELATION_EIGENVALUE = 1e-7
_LARGEST_TO_SQUARE = 1e140  # An entry of XYᵀ beyond this could make MMᵀ overflow.
# Replacing X by a p × p root of XᵀX pays from this many rows, and this many rows for each feature.
_ROOT_FROM_ROWS = 48
_ROOT_FROM_RATIO = 1.25


class Alignment(NamedTuple):
    """The SVD XYᵀ = left diag(values) rightᵀ, in k components.

    A component whose value is only rounding noise is left out, or has zeros for its vectors.
    """

    left: Tensor  # U, (..., n, k)
    values: Tensor  # s, (..., k), in no particular order
    right: Tensor  # V, (..., m, k)

    def leading(self, count: int) -> "Alignment":
        """The first `count` components."""
        return Alignment(*(part[..., :count] for part in self))


def align(x: Tensor, y: Tensor, eps: float) -> Alignment:
    """The SVD of XYᵀ, for centred rows (..., n, p) and (..., m, p).

    `eps` is the precision that the rows were stored in, and decides which values are noise.
    """
    if x.shape[-2] > y.shape[-2]:
        return Alignment(*reversed(align(y, x, eps)))
    if not _is_worth_a_root(x):
        return _decompose(x, y, eps, x_is_centred=True)
    # Write X = QR with orthonormal Q, decompose the smaller RYᵀ, and multiply its U by Q = XR⁻¹.
    if (root := _cholesky_root(x)) is not None:
        left, values, right = _decompose(root, y, eps, x_is_centred=False)
        return Alignment(x @ torch.linalg.solve_triangular(root, left, upper=True), values, right)
    basis, root = torch.linalg.qr(x)
    left, values, right = _decompose(root, y, eps, x_is_centred=False)
    return Alignment(basis @ left, values, right)


def _is_worth_a_root(x: Tensor) -> bool:
    return x.shape[-2] > max(_ROOT_FROM_ROWS, _ROOT_FROM_RATIO * x.shape[-1])


def _cholesky_root(x: Tensor) -> Tensor | None:
    """R with RᵀR = XᵀX, several times faster than by QR. None if it would be inaccurate."""
    if x.dtype != torch.float64:
        return None
    scatter = x.mT @ x
    if not eigenvalues_exceed(scatter, _LEAST_CORRELATION_EIGENVALUE).all():
        return None
    return torch.linalg.cholesky(scatter).mT


def singular_values(x: Tensor, y: Tensor) -> Tensor:
    """The singular values of XYᵀ without the vectors, in half the time of `align`."""
    if x.shape[-2] > y.shape[-2]:
        return singular_values(y, x)
    x_is_centred = not _is_worth_a_root(x)
    if not x_is_centred:
        root = _cholesky_root(x)
        x = torch.linalg.qr(x, mode="r").R if root is None else root
    product = x @ y.mT
    with contextlib.suppress(torch.linalg.LinAlgError):
        if product.dtype == torch.float64:
            rank = min(x.shape[-2] - x_is_centred, x.shape[-1])
            squares = torch.linalg.eigvalsh(_gram(product, x_is_centred))[..., -rank:]
            if not _count_below(_LEAST_SHARE, squares):
                return squares.sqrt()
        return torch.linalg.svdvals(product)
    return _by_svd(product).values


def _gram(product: Tensor, is_centred: bool) -> Tensor:
    """MMᵀ, for M = `product`.

    If X is centred, the constant vector is an eigenvector with eigenvalue 0. That eigenvalue is
    made negative, so that it sorts first and cannot mix with other small ones.
    """
    gram = product @ product.mT
    if is_centred:
        gram.sub_(diagonal(gram).sum(-1)[..., None, None], alpha=gram.shape[-1] ** -2)
    return gram


def _count_below(share: float, squares: Tensor) -> int:
    """The most eigenvalues, in any batch element, that are at most `share` of its largest.

    `squares` is in ascending order. If an element's largest is NaN, all of its eigenvalues count.
    """
    counts = [0]
    for rising in squares.reshape(-1, squares.shape[-1]).tolist():
        level = share * rising[-1]
        counts.append(len(rising) if math.isnan(level) else bisect.bisect_right(rising, level))
    return max(counts)


def _decompose(x: Tensor, y: Tensor, eps: float, x_is_centred: bool) -> Alignment:
    """The SVD of XYᵀ, where X has no more rows than Y.

    In float64, the large singular values come from `eigh` of MMᵀ, and the small ones from an SVD of
    what those leave. `x_is_centred` is False when X is a root that stands in for the rows.
    """
    product = x @ y.mT
    rank = min(x.shape[-2] - x_is_centred, x.shape[-1])
    if product.dtype != torch.float64:
        whole = _by_svd(product).leading(rank)
        return _without_noise(whole, x, y, eps, _noise_floor(whole.values[..., :1], product, eps))
    squares, vectors = safe_eigh(_gram(product, x_is_centred))
    share = _LEAST_SHARE if eps == EPS else _LEAST_SHARE_FOR_FLOAT32
    small_count = _count_below(share, squares[..., -rank:])
    first_large = vectors.shape[-1] - rank + small_count
    left = vectors[..., first_large:]
    right = (left.mT @ product).mT  # V diag(s). BLAS is twice as fast with the operands this way.
    values = (right * right).sum(-2).sqrt_()
    large = Alignment(left, values, right.div_(values.unsqueeze(-2)))
    if not small_count:
        return large

    if eps == EPS and (unit := _unit_if_out_of_range(product)) is not None:
        rescaled = _decompose(x / unit, y / unit, eps, x_is_centred)
        return rescaled._replace(values=rescaled.values * unit[..., 0].square())

    # The small eigenvalues' vectors are inaccurate one by one, but together span the right space.
    basis = vectors[..., int(x_is_centred) : first_large]
    remainder = basis.mT @ product
    remainder = remainder - remainder @ large.right @ large.right.mT
    floor = _noise_floor(squares[..., -1:].sqrt(), product, eps)
    if (torch.linalg.matrix_norm(remainder).unsqueeze(-1) <= floor).all():
        return large
    small = _by_svd(remainder).leading(small_count)
    small = _without_noise(small._replace(left=basis @ small.left), x, y, eps, floor)
    return Alignment(*(torch.cat(parts, -1) for parts in zip(small, large, strict=True)))


def _unit_if_out_of_range(product: Tensor) -> Tensor | None:
    """What to divide both batches by, if squaring their product overflows or underflows."""
    size = product.abs().amax((-2, -1), keepdim=True)
    is_outside = (size > _LARGEST_TO_SQUARE) | ((size > 0) & (size < 1 / _LARGEST_TO_SQUARE))
    return size.where(size > 0, 1).sqrt() if is_outside.any() else None


def _by_svd(matrix: Tensor) -> Alignment:
    """`torch.linalg.svd`, with NaN for a non-finite matrix in place of an exception."""
    with contextlib.suppress(torch.linalg.LinAlgError):
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        return Alignment(left, values, right.mT)
    is_finite = matrix.sum((-2, -1), keepdim=True).isfinite()
    left, values, right = torch.linalg.svd(matrix.where(is_finite, 0), full_matrices=False)
    return Alignment(left, values.where(is_finite[..., 0], torch.nan), right.mT)


def _noise_floor(largest_value: Tensor, product: Tensor, eps: float) -> Tensor:
    """The singular value that rounding alone gives to a direction in which neither batch varies.

    It is the larger of two errors: that of the arithmetic, and that of the inputs. In such a
    direction each batch is at most its own rounding, so their product is at most the square of
    that.
    """
    of_arithmetic = product.shape[-1] * torch.finfo(product.dtype).eps
    return largest_value * max(of_arithmetic, (_ROUNDINGS * eps) ** 2)


def _without_noise(
    alignment: Alignment, x: Tensor, y: Tensor, eps: float, floor: Tensor
) -> Alignment:
    """Zero the singular vectors whose values rounding alone could explain.

    Those vectors are arbitrary. Without them the gradient is the one along batches of the same
    rank. Each value has its own threshold, so a feature in small units is not taken for noise.
    """
    left, values, right = alignment
    from_x = matvec((right.mT @ y).square_(), (x * x).sum(-2)).sqrt_()
    from_y = matvec((left.mT @ x).square_(), (y * y).sum(-2)).sqrt_()
    is_noise = (values <= _ROUNDINGS * eps * (from_x + from_y) + floor).unsqueeze(-2)
    return Alignment(left.masked_fill(is_noise, 0), values, right.masked_fill(is_noise, 0))
