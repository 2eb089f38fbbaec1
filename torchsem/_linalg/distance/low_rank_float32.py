"""The pass of `low_rank` for large float32 problems, with an estimate of its own error.

As there, the job is the Bures-Wasserstein distance d²(S, Σ) and its gradients, for a batch's
covariance S and a factor model Σ = FFᵀ + Ψ, where Ψ = diag(ψ). They come from the
eigendecomposition M = Q diag(s²) Qᵀ of a symmetric matrix with the eigenvalues of SΣ. T is the
optimal transport map from Σ to S, so that ∂d²/∂Σ = I − T and ∂d²/∂S = I − T⁻¹.

The factors give M a few very large eigenvalues, whose rounding in float32 swamps the small ones. So
the products with the rows stay in float32, while the eigenproblem is either corrected afterwards
(`_by_rows`) or solved in float64 (`_by_model_root`).
"""

import math
from types import SimpleNamespace

import torch
from torch import Tensor

from torchsem._linalg.distance.covariance_root import FactorRoot
from torchsem._linalg.distance.low_rank import (
    FLOAT32_EPS,
    TOLERANCE,
    LowRank,
    Pass,
    ScaledRows,
    in_data,
)
from torchsem._linalg.matrices import EPS, gram

_STRIDE = 8  # Every eighth column of a matrix is enough to estimate its norm.
_DEFLATION = 1e3  # `eigh` can be off by this many rounding errors of the largest eigenvalue.
_norm = torch.linalg.vector_norm


def float32_pass(data: ScaledRows | Tensor, cov: LowRank, with_data: bool) -> Pass | None:
    """Compute d² and its gradients. None if the estimated relative error exceeds `TOLERANCE`.

    `data` is rows in float32, or S in float64, and `cov` is in float64. The gradient in `data` is
    computed only if `with_data`.
    """
    try:
        if isinstance(data, ScaledRows) and data.are_few:
            return _by_rows(data, cov, with_data)
        return _by_model_root(data, cov, with_data)
    except torch.linalg.LinAlgError:
        return None


def _read(**scalars: Tensor) -> SimpleNamespace:
    """Copy named scalar tensors from the device in one read, as Python floats under the same names.

    Arithmetic on single numbers is far cheaper in Python than in torch.
    """
    values = torch.stack(list(scalars.values())).tolist()
    return SimpleNamespace(**dict(zip(scalars, values, strict=True)))


def _cancellation(terms: float, result: float) -> float:
    """How much a subtraction magnifies relative errors: the size of its terms over its result's."""
    return terms / (abs(result) + 1e-300)


def _by_rows(data: ScaledRows, cov: LowRank, with_data: bool) -> Pass | None:
    """The pass for no more rows than features: a float32 `eigh`, corrected to first order.

    R is the scaled rows, with S = RᵀR, and M = RΣRᵀ. With U = RF and N = M^(−1/2), T is RᵀNR and
    the gradient in R is 2(R − NRΨ − NUFᵀ).

    QᵀMQ is diag(s²) + E, where E is the error of `eigh`. To first order, QᵀNQ is then
    diag(1 / s) − Eᵢⱼ / sᵢsⱼ(sᵢ + sⱼ).
    """
    root = data.values
    common, diagonal = cov.common.float(), cov.diagonal.float()
    unique = gram(root * diagonal.sqrt())  # RΨRᵀ
    projected = root @ common  # U
    # Centring leaves a zero eigenvalue along the constant vector. R has no part there, so
    # raising it to a typical one changes only the value, and spares a special case.
    typical = unique.diagonal().mean()
    unique.add_(typical / len(root))
    squares, vectors = torch.linalg.eigh(torch.addmm(unique, projected, projected.mT))
    s = squares.sqrt()
    rotated = vectors.mT @ projected  # QᵀU
    # Eᵢⱼ / sᵢsⱼ. M's two terms are rotated separately, so that the large one swamps nothing.
    relative_error = (vectors.mT @ unique @ vectors).addmm_(rotated, rotated.mT)
    relative_error.div_(s).div_(s[:, None]).diagonal().sub_(1)
    inverse_root = relative_error / (-s - s[:, None])  # QᵀNQ
    inverse_root.diagonal().add_(1 / s)
    half_rotated = inverse_root @ vectors.mT  # QᵀN
    weighted_rows = vectors @ half_rotated @ root  # NR
    weighted_common = half_rotated.mT @ rotated  # NU
    mapped_common = root.mT @ weighted_common  # TF
    mapped_diagonal = torch.linalg.vecdot(weighted_rows, root, dim=0)  # The diagonal of T.
    times_common = common - mapped_common
    in_diagonal = 1 - mapped_diagonal
    gradient = None
    if with_data:
        torch.addcmul(root, weighted_rows, diagonal, value=-1, out=weighted_rows)
        gradient = data.pulled_back(weighted_rows.addmm_(weighted_common, common.mT, alpha=-1))
    squared_error = relative_error @ relative_error[:, ::_STRIDE]
    scalars = _read(
        rows=_norm(_norm(root, dim=1), dtype=torch.float64),
        common=_norm(cov.common),
        diagonal=cov.diagonal.sum(),
        typical=typical,
        roots=s.sum(dtype=torch.float64),
        correction=s @ relative_error.diagonal(),
        squared=_norm(squared_error),
        reciprocals=_norm(squares.reciprocal()),
        mapped_common=_norm(mapped_common),
        times_common=_norm(times_common),
        mapped_diagonal=_norm(mapped_diagonal),
        in_diagonal=_norm(in_diagonal),
        **_data_norms(data, gradient),
    )
    traces = scalars.rows * scalars.rows + scalars.common * scalars.common + scalars.diagonal
    value = traces + 2 * math.sqrt(abs(scalars.typical)) - 2 * scalars.roots - scalars.correction
    # The error that remains in T is of second order in E, or from the rounding of the products.
    second_order = scalars.squared / math.sqrt(squared_error.shape[1]) / 2
    map_error = second_order + FLOAT32_EPS * (4 + scalars.typical * scalars.reciprocals)
    other_errors = [
        (map_error / math.sqrt(len(s)) + 2 * FLOAT32_EPS) * _cancellation(traces, value),
        map_error * _cancellation_in_rows(data, scalars, scalars.rows) if with_data else 0,
    ]
    result = Pass(cov.diagonal.new_full((), value), gradient, times_common, in_diagonal)
    return result if _is_accurate(scalars, map_error, other_errors) else None


def _data_norms(data: ScaledRows | Tensor, gradient: Tensor | None) -> dict[str, Tensor]:
    """The norms that `_cancellation_in_rows` needs: of the data's gradient and of its scaling."""
    norms = {} if gradient is None else {"gradient": _norm(gradient)}
    if isinstance(data, ScaledRows) and data.norms is not None:
        norms["scaling"] = _norm(data.norms.reciprocal())
    return norms


def _cancellation_in_rows(data: ScaledRows, scalars: SimpleNamespace, rows_norm: float) -> float:
    """The factor by which the gradient in the rows magnifies the transport map's relative error.

    `rows_norm` is √(tr S), and `scalars` must hold what `_data_norms` returns.
    """
    terms = rows_norm / math.sqrt(len(data.values)) if data.norms is None else scalars.scaling
    return 1 + _cancellation(2 * terms * data.weight, scalars.gradient)


def _is_accurate(scalars: SimpleNamespace, map_error: float, other_errors: list[float]) -> bool:
    """Whether the gradients in ψ and in F, and `other_errors`, are all within `TOLERANCE`.

    `map_error` is the relative error of T. Each gradient subtracts T from I, which magnifies it.
    """
    in_diagonal = map_error * _cancellation(scalars.mapped_diagonal, scalars.in_diagonal)
    in_common = map_error * _cancellation(scalars.mapped_common, scalars.times_common)
    return all(abs(error) < TOLERANCE for error in (in_diagonal, in_common, *other_errors))


def _by_model_root(data: ScaledRows | Tensor, cov: LowRank, with_data: bool) -> Pass | None:
    """The pass for many rows, for momentum, or for a given S: a float64 `eigh` of M = CᵀSC.

    C is the `FactorRoot` of Σ, with Σ = CCᵀ, so no factor of S is needed. D and A are that root's
    diagonal and columns. With P = diag(s)^½ QᵀC⁻¹, T is PᵀP.
    """
    sample = data.cov().double() if isinstance(data, ScaledRows) else data
    root = FactorRoot(*cov)
    deviations, columns, roots, shrunk = root.deviations, root.columns, root.roots, root.shrunk
    squares, vectors = torch.linalg.eigh(root.congruence(sample))
    s = squares.sqrt()
    vectors_t = vectors.mT  # Qᵀ
    projections = vectors_t @ columns  # QᵀA
    sqrt_s = s.sqrt()[:, None]
    # P times D.
    basis = torch.addmm(vectors_t, projections, (shrunk / roots).mT, alpha=-1).mul_(sqrt_s)
    # TF, and the diagonal of T.
    mapped_common = (
        (basis.mT @ (projections * sqrt_s / roots)) @ root.rotation.mT / deviations[:, None]
    )
    mapped_diagonal = basis.square_().sum(0) / cov.diagonal
    times_common = cov.common - mapped_common
    in_diagonal = 1 - mapped_diagonal
    gradient = None
    # The transport map from S to Σ is T⁻¹ = dualᵀ dual.
    dual = vectors_t.addmm_(projections, shrunk.mT).div_(sqrt_s).mul_(deviations).float()
    variances = sample.diagonal()
    dual_squares = dual.square()
    transport_norm: dict[str, Tensor] = {}
    if with_data and isinstance(data, ScaledRows) and 2 * len(data.values) < len(dual):
        image = data.values @ dual.mT  # With few rows, this is cheaper than forming T⁻¹.
        gradient = data.pulled_back(data.values.addmm(image, dual, alpha=-1))
        transport_norm = {"transport": _norm(dual.mT @ dual[:, ::_STRIDE]) * _STRIDE**0.5}
    elif with_data:
        transport = gram(dual.mT)
        transport_norm = {"transport": _norm(transport)}  # Before `in_data` overwrites it.
        gradient = in_data(data, transport)
    scalars = _read(
        variances=variances.sum(),
        common=_norm(cov.common),
        diagonal=cov.diagonal.sum(),
        roots=s.sum(),
        condition=squares[-1] / squares[0],
        # The variance inflation factors, Sⱼⱼ(S⁻¹)ⱼⱼ. Rounding S costs more when they are large.
        inflation=_norm((s.reciprocal().float() @ dual_squares) * variances),
        mapped_variances=dual_squares.sum(0).double() @ variances,
        mapped_common=_norm(mapped_common),
        times_common=_norm(times_common),
        mapped_diagonal=_norm(mapped_diagonal),
        in_diagonal=_norm(in_diagonal),
        **transport_norm,
        **_data_norms(data, gradient),
    )
    traces = scalars.variances + scalars.common * scalars.common + scalars.diagonal
    value = traces - 2 * scalars.roots
    map_error = FLOAT32_EPS * (2 + scalars.inflation * isinstance(data, ScaledRows))
    other_errors = [
        FLOAT32_EPS * _cancellation(traces + scalars.mapped_variances, value),
        EPS * scalars.condition * _DEFLATION,
    ]
    if with_data and isinstance(data, ScaledRows):
        magnification = _cancellation_in_rows(data, scalars, math.sqrt(scalars.variances))
        other_errors.append((map_error + FLOAT32_EPS * scalars.transport) * magnification)
    elif with_data:
        other_errors.append(map_error * _cancellation(scalars.transport, scalars.gradient))
    result = Pass(s.new_full((), value), gradient, times_common, in_diagonal)
    return result if _is_accurate(scalars, map_error, other_errors) else None
