"""The pass of `low_rank` for large float32 problems, with an estimate of its own error.

The factors give M a few very large eigenvalues, and the rounding of those swamps the small ones.
So the products stay in float32, and the eigenproblem is either corrected or done in float64.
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
_DEFLATION = 1e3  # `eigh` can lose this many roundings of the largest eigenvalue.
_norm = torch.linalg.vector_norm


def float32_pass(data: ScaledRows | Tensor, cov: LowRank, with_data: bool) -> Pass | None:
    """`data` is rows in float32, or S in float64. `cov` is in float64."""
    try:
        if isinstance(data, ScaledRows) and data.are_few:
            return _by_rows(data, cov, with_data)
        return _by_model_root(data, cov, with_data)
    except torch.linalg.LinAlgError:
        return None


def _read(**scalars: Tensor) -> SimpleNamespace:
    """Numbers from the device, in one read. Arithmetic on them is far cheaper in Python."""
    values = torch.stack(list(scalars.values())).tolist()
    return SimpleNamespace(**dict(zip(scalars, values, strict=True)))


def _share(terms: float, result: float) -> float:
    """The size of terms that cancel, over that of what is left."""
    return terms / (abs(result) + 1e-300)


def _by_rows(data: ScaledRows, cov: LowRank, with_data: bool) -> Pass | None:
    """With U = RF and N = M^(−1/2), the gradient in R is twice R − NRΨ − NUFᵀ.

    QᵀMQ is diag(s²) + E, with E the error of `eigh`. To first order, QᵀNQ is then
    diag(1 / s) − Eᵢⱼ / sᵢsⱼ(sᵢ + sⱼ).
    """
    root, common, diagonal = data.values, cov.common.float(), cov.diagonal.float()
    unique, projected = gram(root * diagonal.sqrt()), root @ common
    # Centring leaves a zero eigenvalue along the constant vector. R has no part there, so
    # raising it to a typical one changes only the value, and spares a special case.
    typical = unique.diagonal().mean()
    unique.add_(typical / len(root))
    squares, vectors = torch.linalg.eigh(torch.addmm(unique, projected, projected.mT))
    s, turned = squares.sqrt(), vectors.mT @ projected
    relative = (vectors.mT @ unique @ vectors).addmm_(turned, turned.mT)
    relative.div_(s).div_(s[:, None]).diagonal().sub_(1)
    inverse_root = relative / (-s - s[:, None])
    inverse_root.diagonal().add_(1 / s)
    half = inverse_root @ vectors.mT
    weighted, along = vectors @ half @ root, half.mT @ turned
    mapped_common, mapped_diagonal = root.mT @ along, torch.linalg.vecdot(weighted, root, dim=0)
    times_common, in_diagonal, gradient = common - mapped_common, 1 - mapped_diagonal, None
    if with_data:
        torch.addcmul(root, weighted, diagonal, value=-1, out=weighted)
        gradient = data.pulled_back(weighted.addmm_(along, common.mT, alpha=-1))
    squared = relative @ relative[:, ::_STRIDE]
    size = _read(
        rows=_norm(_norm(root, dim=1), dtype=torch.float64),
        common=_norm(cov.common),
        diagonal=cov.diagonal.sum(),
        typical=typical,
        roots=s.sum(dtype=torch.float64),
        correction=s @ relative.diagonal(),
        squared=_norm(squared),
        reciprocals=_norm(squares.reciprocal()),
        mapped_common=_norm(mapped_common),
        times_common=_norm(times_common),
        mapped_diagonal=_norm(mapped_diagonal),
        in_diagonal=_norm(in_diagonal),
        **_sizes_of_data(data, gradient),
    )
    traces = size.rows * size.rows + size.common * size.common + size.diagonal
    value = traces + 2 * math.sqrt(abs(size.typical)) - 2 * size.roots - size.correction
    # What is left is of second order in E, or the rounding of the products.
    second_order = size.squared / math.sqrt(squared.shape[1]) / 2
    error = second_order + FLOAT32_EPS * (4 + size.typical * size.reciprocals)
    errors = [
        (error / math.sqrt(len(s)) + 2 * FLOAT32_EPS) * _share(traces, value),
        error * _share_of_rows(data, size, size.rows) if with_data else 0,
    ]
    found = Pass(cov.diagonal.new_full((), value), gradient, times_common, in_diagonal)
    return found if _is_accurate(size, error, errors) else None


def _sizes_of_data(data: ScaledRows | Tensor, gradient: Tensor | None) -> dict[str, Tensor]:
    sizes = {} if gradient is None else {"gradient": _norm(gradient)}
    if isinstance(data, ScaledRows) and data.norms is not None:
        sizes["scaling"] = _norm(data.norms.reciprocal())
    return sizes


def _share_of_rows(data: ScaledRows, size: SimpleNamespace, of_rows: float) -> float:
    """`_share` for the rows' gradient."""
    terms = of_rows / math.sqrt(len(data.values)) if data.norms is None else size.scaling
    return 1 + _share(2 * terms * data.weight, size.gradient)


def _is_accurate(size: SimpleNamespace, error: float, other_errors: list[float]) -> bool:
    """`error` is the relative error of the transport map, which each gradient subtracts from I."""
    in_diagonal = error * _share(size.mapped_diagonal, size.in_diagonal)
    in_common = error * _share(size.mapped_common, size.times_common)
    return all(abs(x) < TOLERANCE for x in (in_diagonal, in_common, *other_errors))


def _by_model_root(data: ScaledRows | Tensor, cov: LowRank, with_data: bool) -> Pass | None:
    """From M = CᵀSC with Σ = CCᵀ, which has the same eigenvalues and needs no factor of S."""
    sample, root = data.cov().double() if isinstance(data, ScaledRows) else data, FactorRoot(*cov)
    deviations, columns, roots, shrunk = root.deviations, root.columns, root.roots, root.shrunk
    squares, vectors = torch.linalg.eigh(root.congruence(sample))
    s, rows = squares.sqrt(), vectors.mT
    along, quarter = rows @ columns, s.sqrt()[:, None]
    basis = torch.addmm(rows, along, (shrunk / roots).mT, alpha=-1).mul_(quarter)  # PD
    mapped_common = (basis.mT @ (along * quarter / roots)) @ root.turn.mT / deviations[:, None]
    mapped_diagonal = basis.square_().sum(0) / cov.diagonal
    times_common, in_diagonal, gradient = cov.common - mapped_common, 1 - mapped_diagonal, None
    # The transport map from S to Σ is otherᵀ other.
    other = rows.addmm_(along, shrunk.mT).div_(quarter).mul_(deviations).float()
    variances, weights, of_transport = sample.diagonal(), other.square(), {}
    if with_data and isinstance(data, ScaledRows) and 2 * len(data.values) < len(other):
        image = data.values @ other.mT  # Few rows need no map in full.
        gradient = data.pulled_back(data.values.addmm(image, other, alpha=-1))
        of_transport = {"transport": _norm(other.mT @ other[:, ::_STRIDE]) * _STRIDE**0.5}
    elif with_data:
        transport = gram(other.mT)
        of_transport, gradient = {"transport": _norm(transport)}, in_data(data, transport)
    size = _read(
        variances=variances.sum(),
        common=_norm(cov.common),
        diagonal=cov.diagonal.sum(),
        roots=s.sum(),
        condition=squares[-1] / squares[0],
        # Rounding S costs more, the better the other features predict one.
        inflation=_norm((s.reciprocal().float() @ weights) * variances),
        mapped_variances=weights.sum(0).double() @ variances,
        mapped_common=_norm(mapped_common),
        times_common=_norm(times_common),
        mapped_diagonal=_norm(mapped_diagonal),
        in_diagonal=_norm(in_diagonal),
        **of_transport,
        **_sizes_of_data(data, gradient),
    )
    traces = size.variances + size.common * size.common + size.diagonal
    value = traces - 2 * size.roots
    error = FLOAT32_EPS * (2 + size.inflation * isinstance(data, ScaledRows))
    errors = [
        FLOAT32_EPS * _share(traces + size.mapped_variances, value),
        EPS * size.condition * _DEFLATION,
    ]
    if with_data and isinstance(data, ScaledRows):
        share = _share_of_rows(data, size, math.sqrt(size.variances))
        errors.append((error + FLOAT32_EPS * size.transport) * share)
    elif with_data:
        errors.append(error * _share(size.transport, size.gradient))
    found = Pass(s.new_full((), value), gradient, times_common, in_diagonal)
    return found if _is_accurate(size, error, errors) else None
