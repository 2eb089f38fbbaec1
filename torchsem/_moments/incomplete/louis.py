"""Products with the information of one data set's incomplete rows, in the symbols of `completion`.

The information is that of complete rows less the missing information (Louis's identity). The
second part is simplest in the natural parameters. A change δ of Σ and d of μ moves those by
D = KδK and e = Kd, and with C padded by zeros its quadratic form is the mean over the rows of

    (Dx + e)ᵀ C (Dx + e) + ½ tr CDCD

Here many changes are held together as (p, p + 1, R): D with e beside it, and the changes last.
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
    """(R, p, p) and (R, p) as (p, p + 1, R)."""
    assert changes.mean is not None
    return torch.cat([changes.cov, changes.mean.unsqueeze(-1)], -1).permute(1, 2, 0).contiguous()


def one_by_one(changes: Tensor) -> Moments:
    """The reverse."""
    whole = changes.permute(2, 0, 1).contiguous()
    return Moments(whole[..., :-1], whole[..., -1])


def between(left: Tensor, changes: Tensor, right: Tensor | None = None) -> Tensor:
    """`left` [D, e] `right`ᵀ for each change. By default `right` is `left`, and leaves e alone."""
    right = torch.block_diag(left, left.new_ones(1, 1)) if right is None else right
    return right @ (left @ changes.flatten(1)).view(changes.shape)


def symmetrise_(changes: Tensor) -> Tensor:
    square = changes[:, :-1]
    square.copy_(square + square.transpose(0, 1)).div_(2)
    return changes


class LouisInformation:
    def __init__(self, gaps: Gaps, cov: Tensor, mean: Tensor) -> None:
        at, is_missing = Completion(gaps, cov[None], mean[None]), gaps.values[0].isnan()
        self.gaps, self.shares, self.cov = gaps, gaps.shares[0], cov
        self.precision, self.mean_precision = at.precision[0], at.mean_precision[0]
        self.rows, self.scatter, self.unseen = at.rows[0], at.scatter[0], at.unseen[0]
        self.conditionals = at.conditionals
        # The rows that lack each column.
        self.by_column = is_missing.mT.nonzero()[:, 1].split(is_missing.sum(0).tolist())

    def conditional_triangles(self) -> Tensor:
        """The distinct entries of each row's padded C, (n, p(p + 1) / 2)."""
        count = len(self.cov) * (len(self.cov) + 1) // 2
        slot = unvech(torch.arange(count, device=self.cov.device), len(self.cov))
        whole = self.cov.new_zeros(len(self.rows), count)
        for like, conditional in zip(self.gaps.by_count, self.conditionals, strict=True):
            cells = slot[like.cells.unsqueeze(-1), like.cells.unsqueeze(-2)][like.pattern_of]
            whole[like.rows[:, None, None], cells] = conditional[like.pattern_of]
        return whole

    @property
    def _missing_cells(self) -> int:
        return sum(map(len, self.by_column))

    @property
    def changes_at_once(self) -> int:
        return max(1, min(_CHANGES_AT_ONCE, BLOCK_NUMBERS // max(self._missing_cells, 1)))

    @cached_property
    def _lacking(self) -> list[Tensor]:
        """For each column, the completed rows that lack it."""
        require_memory(
            self._missing_cells * len(self.cov),
            f"The information of rows with {self._missing_cells:,} missing values",
            f"Use fewer variables or rows, or {option('missing', 'listwise')}.",
        )
        return [self.rows[rows] for rows in self.by_column]

    @cached_property
    def _by_row(self) -> list[tuple[Tensor, Tensor]]:
        """Like rows' places among the missing cells, column by column, and their weighted C."""
        is_missing, found = self.gaps.values[0].isnan(), []
        place = (is_missing.mT.flatten().cumsum(0) - 1).view(is_missing.shape[::-1]).mT
        for like, conditional in zip(self.gaps.by_count, self.conditionals, strict=True):
            weighted = conditional[like.pattern_of] * self.shares[like.rows, None, None]
            found.append((place[like.rows.unsqueeze(1), like.cells[like.pattern_of]], weighted))
        return found

    def _add_conditional_products(self, total: Tensor, natural: Tensor, factor: float) -> None:
        """Add the mean of CDC, times `factor`."""
        side, count = natural.shape[1:]
        source, target = natural.view(-1, count), total.view(-1, count)
        for like, conditional in zip(self.gaps.by_count, self.conditionals, strict=True):
            k = like.cells.shape[1]
            pairs = like.cells.unsqueeze(-1) * side + like.cells.unsqueeze(-2)
            parts = conditional, conditional * (factor * like.shares[:, None, None]), pairs
            size = max(1, CACHE_NUMBERS // (k * k * count))
            for own, weighted, cells in zip(*(x.split(size) for x in parts), strict=True):
                half = own @ source.index_select(0, cells.flatten()).view(-1, k, k * count)
                turned = half.view(-1, k, k, count).transpose(1, 2).reshape(half.shape)
                target.index_add_(0, cells.flatten(), (weighted @ turned).view(-1, count))

    def missing_information(self, natural: Tensor) -> Tensor:
        """Its product with changes of the natural parameters."""
        moves = torch.cat([rows @ own for rows, own in zip(self._lacking, natural, strict=True)])
        for places, weighted in self._by_row:
            moves[places] = weighted @ moves[places]
        by_column = zip(self._lacking, moves.split([len(x) for x in self._lacking]), strict=True)
        total = symmetrise_(torch.stack([rows.mT @ own for rows, own in by_column]))
        self._add_conditional_products(total, natural, 0.5)
        return total

    def information(self, changes: Tensor, expected: bool) -> Tensor:
        """`Patterns.information` times changes of Σ and μ, as gradients in those."""
        precision, pad = self.precision, torch.nn.functional.pad
        natural = between(precision, changes)
        whole = torch.block_diag(precision, precision.new_ones(1, 1))
        if expected:
            second = whole - pad(precision / 2 + precision @ self.unseen @ precision, (0, 1, 0, 1))
            total = between(precision, changes, second)
            total[:, -1] = self.mean_precision @ changes[:, -1]
            self._add_conditional_products(missing := torch.zeros_like(natural), natural, -0.5)
        else:
            scatter = self.scatter + pad(self.unseen, (0, 1, 0, 1))
            second = whole @ scatter @ whole - pad(precision / 2, (0, 1, 0, 1))
            total, missing = between(precision, changes, second), self.missing_information(natural)
        return symmetrise_(total).sub_(between(precision, missing))
