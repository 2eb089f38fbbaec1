"""The deviance of incomplete rows from one inverse of Σ, updated by each row's missing cells.

With K = Σ⁻¹ and m the missing cells, K_mm⁻¹ is their covariance given the rest, and the observed
block has the log determinant of Σ plus that of K_mm. A row completed by its conditional mean has
the same quadratic form under K as its observed part has under that block's inverse.
"""

from typing import NamedTuple

from torch import Tensor

from torchsem._linalg.matrices import inverse_and_logdet, matvec


class RowsWithGaps(NamedTuple):
    """Those that lack the same number of cells."""

    rows: Tensor  # (rows,)
    cells: Tensor  # (rows, that number)


def rows_by_gaps(values: Tensor) -> list[RowsWithGaps]:
    is_missing = values.isnan()
    counts = is_missing.sum(1)
    members = ((counts == count).nonzero()[:, 0] for count in counts[counts > 0].unique())
    return [RowsWithGaps(x, is_missing[x].nonzero()[:, 1].view(len(x), -1)) for x in members]


def deviance_by_rows(
    values: Tensor, shares: Tensor, gaps: list[RowsWithGaps], cov: Tensor, mean: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """As `Patterns.deviance`, but NaN unless all of Σ is positive definite."""
    (precision, logdet), p = inverse_and_logdet(cov), len(mean)
    completed, unseen = (values - mean).nan_to_num(0.0), cov.new_zeros(p * p)
    pulled, logdet = completed @ precision, logdet * shares.sum()
    for rows, cells in gaps:
        pairs = cells.unsqueeze(-1) * p + cells.unsqueeze(-2)
        conditional, own = inverse_and_logdet(precision.take(pairs))
        completed[rows.unsqueeze(1), cells] = -matvec(conditional, pulled[rows.unsqueeze(1), cells])
        unseen.index_add_(0, pairs.flatten(), (conditional * shares[rows, None, None]).flatten())
        logdet = logdet + shares[rows] @ own
    scatter = completed.mT * shares @ completed
    in_cov = precision * shares.sum() - precision @ (scatter + unseen.view(p, p)) @ precision
    return logdet + (precision * scatter).sum(), in_cov, -2 * precision @ (shares @ completed)
