"""Products with the information matrix of one data set's incomplete rows, without forming it.

The observed information is that of complete rows less the missing information (Louis, 1982). There
are n rows of p variables, with covariance matrix Σ, means μ and K = Σ⁻¹. As in `completion`, x is a
row less μ, completed by its conditional mean, and C is the conditional covariance of its missing
cells, padded with zeros.

The missing information is simplest in the natural parameters. A change δ of Σ and d of μ moves
those by D = KδK and e = Kd, and its quadratic form is the mean over the rows of

    (Dx + e)ᵀ C (Dx + e) + ½ tr CDCD

R changes are held together as (p, p + 1, R): D with e as a further column, and the changes last.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchsem._linalg.matrices import unvech
from torchsem._moments.incomplete.completion import Completion
from torchsem._moments.incomplete.gaps import Gaps
from torchsem._moments.moments import Moments
from torchsem._runtime import BLOCK_NUMBERS, CACHE_NUMBERS, require_memory
from torchsem._wording import option

_CHANGES_AT_ONCE = 48  # Fewer would make thin products, and more would leave the cache.


def side_by_side(changes: Moments) -> Tensor:
    """Pack R changes, with `cov` (R, p, p) and `mean` (R, p), into one tensor (p, p + 1, R)."""
    assert changes.mean is not None
    return torch.cat([changes.cov, changes.mean.unsqueeze(-1)], -1).permute(1, 2, 0).contiguous()


def one_by_one(changes: Tensor) -> Moments:
    """Unpack R changes, (p, p + 1, R), into `Moments`. This is the inverse of `side_by_side`."""
    whole = changes.permute(2, 0, 1).contiguous()
    return Moments(whole[..., :-1], whole[..., -1])


def between(left: Tensor, changes: Tensor, right: Tensor | None = None) -> Tensor:
    """The product `left` [D, e] `right`ᵀ for each change.

    With L for `left`, the default `right` gives [LDLᵀ, Le].
    """
    right = torch.block_diag(left, left.new_ones(1, 1)) if right is None else right
    return right @ (left @ changes.flatten(1)).view(changes.shape)


def symmetrise_(changes: Tensor) -> Tensor:
    """Symmetrise the square part D of each change in place, and return the changes."""
    square = changes[:, :-1]
    square.copy_(square + square.transpose(0, 1)).div_(2)
    return changes


class LouisInformation:
    """The information of one data set, as an operator at one Σ and μ.

    Most attributes are those of a `Completion`, without its batch dimension.
    """

    def __init__(self, gaps: Gaps, cov: Tensor, mean: Tensor) -> None:
        completion = Completion(gaps, cov[None], mean[None])
        is_missing = gaps.values[0].isnan()
        self.gaps = gaps
        self.shares = gaps.shares[0]
        self.cov = cov
        self.precision = completion.precision[0]
        self.mean_precision = completion.mean_precision[0]
        self.rows = completion.rows[0]
        self.scatter = completion.scatter[0]
        self.unseen = completion.unseen[0]
        self.conditionals = completion.conditionals
        # The rows that lack each column.
        self.by_column = is_missing.mT.nonzero()[:, 1].split(is_missing.sum(0).tolist())

    def conditional_triangles(self) -> Tensor:
        """The distinct entries of each row's padded C, (n, p(p + 1) / 2)."""
        count = len(self.cov) * (len(self.cov) + 1) // 2
        slot = unvech(torch.arange(count, device=self.cov.device), len(self.cov))
        triangles = self.cov.new_zeros(len(self.rows), count)
        for bucket, conditional in zip(self.gaps.by_count, self.conditionals, strict=True):
            cells = slot[bucket.cells.unsqueeze(-1), bucket.cells.unsqueeze(-2)][bucket.pattern_of]
            triangles[bucket.rows[:, None, None], cells] = conditional[bucket.pattern_of]
        return triangles

    @property
    def _missing_cells(self) -> int:
        return sum(map(len, self.by_column))

    @property
    def changes_at_once(self) -> int:
        return max(1, min(_CHANGES_AT_ONCE, BLOCK_NUMBERS // max(self._missing_cells, 1)))

    @cached_property
    def _rows_lacking(self) -> list[Tensor]:
        """For each column, the completed rows that lack it."""
        require_memory(
            self._missing_cells * len(self.cov),
            f"The information of rows with {self._missing_cells:,} missing values",
            f"Use fewer variables or rows, or {option('missing', 'listwise')}.",
        )
        return [self.rows[rows] for rows in self.by_column]

    @cached_property
    def _by_row(self) -> list[tuple[Tensor, Tensor]]:
        """For each entry of `gaps.by_count`: where its rows' missing cells are, and their C.

        The places, (rows, k), count all the missing cells column by column. Each C, (rows, k, k),
        is multiplied by its row's share.
        """
        is_missing = self.gaps.values[0].isnan()
        by_bucket = []
        place = (is_missing.mT.flatten().cumsum(0) - 1).view(is_missing.shape[::-1]).mT
        for bucket, conditional in zip(self.gaps.by_count, self.conditionals, strict=True):
            weighted = conditional[bucket.pattern_of] * self.shares[bucket.rows, None, None]
            by_bucket.append(
                (place[bucket.rows.unsqueeze(1), bucket.cells[bucket.pattern_of]], weighted)
            )
        return by_bucket

    def _add_conditional_products(self, total: Tensor, natural: Tensor, factor: float) -> None:
        """Add the rows' mean of CDC, times `factor`, to `total` in place."""
        side, count = natural.shape[1:]
        source, target = natural.view(-1, count), total.view(-1, count)
        for bucket, conditional in zip(self.gaps.by_count, self.conditionals, strict=True):
            k = bucket.cells.shape[1]
            pairs = bucket.cells.unsqueeze(-1) * side + bucket.cells.unsqueeze(-2)
            parts = conditional, conditional * (factor * bucket.shares[:, None, None]), pairs
            size = max(1, CACHE_NUMBERS // (k * k * count))
            for unweighted, weighted, cells in zip(*(x.split(size) for x in parts), strict=True):
                half = unweighted @ source.index_select(0, cells.flatten()).view(-1, k, k * count)
                transposed = half.view(-1, k, k, count).transpose(1, 2).reshape(half.shape)
                target.index_add_(0, cells.flatten(), (weighted @ transposed).view(-1, count))

    def missing_information(self, natural: Tensor) -> Tensor:
        """Multiply changes of the natural parameters, (p, p + 1, R), by the missing information."""
        # Dx + e at every missing cell, column by column. Each row's cells are then multiplied by C.
        moves = torch.cat(
            [rows @ change for rows, change in zip(self._rows_lacking, natural, strict=True)]
        )
        for places, weighted in self._by_row:
            moves[places] = weighted @ moves[places]
        by_column = zip(
            self._rows_lacking,
            moves.split([len(lacking) for lacking in self._rows_lacking]),
            strict=True,
        )
        total = symmetrise_(
            torch.stack([rows.mT @ column_moves for rows, column_moves in by_column])
        )
        self._add_conditional_products(total, natural, 0.5)
        return total

    def information(self, changes: Tensor, expected: bool) -> Tensor:
        """Multiply changes of Σ and μ, (p, p + 1, R), by the observed or expected information.

        The result has the same layout, and holds gradients in Σ and μ.
        """
        pad = torch.nn.functional.pad
        precision = self.precision
        natural = between(precision, changes)
        bordered_precision = torch.block_diag(precision, precision.new_ones(1, 1))
        if expected:
            second = bordered_precision - pad(
                precision / 2 + precision @ self.unseen @ precision, (0, 1, 0, 1)
            )
            total = between(precision, changes, second)
            total[:, -1] = self.mean_precision @ changes[:, -1]
            missing = torch.zeros_like(natural)
            self._add_conditional_products(missing, natural, -0.5)
        else:
            scatter = self.scatter + pad(self.unseen, (0, 1, 0, 1))
            second = bordered_precision @ scatter @ bordered_precision - pad(
                precision / 2, (0, 1, 0, 1)
            )
            total = between(precision, changes, second)
            missing = self.missing_information(natural)
        return symmetrise_(total).sub_(between(precision, missing))
