"""The pass of `low_rank` for large float32 problems, with an estimate of its own error.

The factors give M a few very large eigenvalues, and the rounding of those swamps the small ones.
So the products stay in float32, and the eigenproblem is either corrected or done in float64.
"""

import torch
from torch import Tensor

from torchsem._linalg.low_rank import FLOAT32_EPS, TOLERANCE, LowRank, Pass, Rows, in_data
from torchsem._linalg.matrices import EPS
from torchsem._linalg.products import gram, symmetric_product

_STRIDE = 8  # Every eighth column of a matrix is enough to estimate its norm.
_DEFLATION = 1e3  # `eigh` can lose this many roundings of the largest eigenvalue.


def float32_pass(data: Rows | Tensor, cov: LowRank, with_data: bool) -> Pass | None:
    """`data` is rows in float32, or S in float64. `cov` is in float64."""
    try:
        if isinstance(data, Rows) and data.are_few:
            return _by_rows(data, cov, with_data)
        return _by_model_root(data, cov, with_data)
    except torch.linalg.LinAlgError:
        return None


def _vouched_for(found: Pass, cov: LowRank, error: Tensor, *other_shares: Tensor) -> Pass | None:
    """`error` is the relative error of the transport map, which each gradient subtracts from I."""
    shares = [
        error * (1 - found.in_diagonal).norm() / found.in_diagonal.norm(),
        error * (cov.common - found.times_common).norm() / (found.times_common.norm() + 1e-300),
        *other_shares,
    ]
    return found if float(torch.stack(shares).abs().max()) < TOLERANCE else None


def _by_rows(data: Rows, cov: LowRank, with_data: bool) -> Pass | None:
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
    relative = symmetric_product(vectors.mT, unique @ vectors).addmm_(turned, turned.mT)
    relative.div_(s).div_(s[:, None]).diagonal().sub_(1)
    inverse_root = relative / (-s - s[:, None])
    inverse_root.diagonal().add_(1 / s)
    half = vectors @ inverse_root
    weighted, along = symmetric_product(half, vectors.mT) @ root, half @ turned
    traces = (
        torch.linalg.vector_norm(root, dim=1).double().square().sum()
        + cov.common.square().sum()
        + cov.diagonal.sum()
    )
    value = traces + 2 * typical.double().sqrt() - s.double() @ (2 + relative.diagonal().double())
    times_common = torch.addmm(common, root.mT, along, alpha=-1)
    in_diagonal, gradient = 1 - torch.linalg.vecdot(weighted, root, dim=0), None
    # What is left is of second order in E, or the rounding of the products.
    squared = relative @ relative[:, ::_STRIDE]
    second_order = torch.linalg.vector_norm(squared) / squared.shape[1] ** 0.5 / 2
    error = second_order + FLOAT32_EPS * (4 + (typical / squares).norm())
    shares = [(error / len(s) ** 0.5 + 2 * FLOAT32_EPS) * traces / value]
    if with_data:
        torch.addcmul(root, weighted, diagonal, value=-1, out=weighted)
        gradient = data.pulled_back(weighted.addmm_(along, common.mT, alpha=-1))
        shares.append(error * _share_of_rows(data, gradient))
    return _vouched_for(Pass(value, gradient, times_common, in_diagonal), cov, error, *shares)


def _share_of_rows(data: Rows, gradient: Tensor) -> Tensor:
    """The size of the terms that cancel in the rows' gradient, over that of what is left."""
    size = (
        data.values.norm() * len(gradient) ** -0.5
        if data.norms is None
        else (1 / data.norms).norm()
    )
    return 1 + 2 * size / gradient.norm()


def _by_model_root(data: Rows | Tensor, cov: LowRank, with_data: bool) -> Pass | None:
    """From M = CᵀSC with Σ = CCᵀ, which has the same eigenvalues and needs no factor of S.

    With D = diag(ψ)^(1/2), and A = D⁻¹F turned to have orthogonal columns of squared length a,
    C = D(I + A diag(k) Aᵀ) for k = 1 / (1 + √(1 + a)).
    """
    sample = gram(data.values.mT).double() if isinstance(data, Rows) else data
    deviations = cov.diagonal.sqrt()
    whitened = cov.common / deviations[:, None]
    lengths, turn = torch.linalg.eigh(whitened.mT @ whitened)
    columns, roots = whitened @ turn, (1 + lengths).sqrt()
    shrunk, product = columns / (1 + roots), (sample * deviations).mul_(deviations[:, None])
    image = product @ columns
    image.addmm_(shrunk, columns.mT @ image, alpha=0.5)
    product.addmm_(torch.cat([image, shrunk], 1), torch.cat([shrunk, image], 1).mT)
    squares, vectors = torch.linalg.eigh(product)
    s, rows = squares.sqrt(), vectors.mT
    along, quarter = rows @ columns, s.sqrt()[:, None]
    basis = torch.addmm(rows, along, (shrunk / roots).mT, alpha=-1).mul_(quarter)  # PD
    common = (basis.mT @ (along * quarter / roots)) @ turn.mT / deviations[:, None]
    in_diagonal = 1 - basis.square_().sum(0) / cov.diagonal
    # The transport map from S to Σ is otherᵀ other.
    other = rows.addmm_(along, shrunk.mT).div_(quarter).mul_(deviations).float()
    variances, weights = sample.diagonal(), other.square()
    traces = variances.sum() + cov.common.square().sum() + cov.diagonal.sum()
    value = traces - 2 * s.sum()
    # Rounding S costs more, the better the other features predict one.
    inflation = (s.reciprocal().float() @ weights) * variances
    error = FLOAT32_EPS * (2 + inflation.norm() * isinstance(data, Rows))
    shares = [FLOAT32_EPS * (traces + weights.sum(0).double() @ variances) / value]
    shares.append(EPS * squares[-1] / squares[0] * _DEFLATION)
    gradient = None
    if with_data:
        transport = gram(other.mT)
        size, gradient = transport.norm(), in_data(data, transport)
        if isinstance(data, Rows):
            shares.append((error + FLOAT32_EPS * size) * _share_of_rows(data, gradient))
        else:
            shares.append(error * size / gradient.norm())
    return _vouched_for(
        Pass(value, gradient, cov.common - common, in_diagonal), cov, error, *shares
    )
