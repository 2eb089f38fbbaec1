"""The observed information of the saturated model, where EM has ended, and its inverse.

It has p⁴/4 numbers. Up to about 130 variables it is factorised. Beyond that it is never formed:
conjugate gradients solve with it, preconditioned by the information of complete rows. Both work in
the natural parameters, in which the missing information is sparse; see `louis`.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchsem._linalg.conjugate_gradients import conjugate_gradients
from torchsem._linalg.matrices import eigenvalues_exceed, pseudorandom, unvech
from torchsem._linalg.structured.kronecker import bordered_vech, form_matrix
from torchsem._linalg.structured.squares import Factor, cholesky
from torchsem._moments.incomplete.completion import Completion
from torchsem._moments.incomplete.gaps import Gaps
from torchsem._moments.incomplete.louis import (
    LouisInformation,
    between,
    one_by_one,
    side_by_side,
    symmetrise_,
)
from torchsem._moments.influence import RowChunk
from torchsem._moments.likelihood import THREADED_FROM
from torchsem._moments.moments import Moments
from torchsem._runtime import (
    BLOCK_NUMBERS,
    callers_threads,
    has_memory,
    parallel_map,
    require_memory,
    worker_count,
)

_COPIES = 3  # Of the matrix, while it is built and factorised.
_MAX_FACTORISED = 9000  # Moments. Those copies then take 2 GiB.
_MAX_FACTORISED_AT_ONCE = 600  # Up to here that is the quickest test of definiteness too.
_TOLERANCE = 1e-11  # Of conjugate gradients, relative to the first residual.
_MAX_STEPS = 2000  # Enough even where all but 1e-4 of the information is missing.
_SKETCHED, _SKETCH_TOLERANCE = 64, 1e-7  # Its columns; and far below its own error.
_CONVERTED_TOGETHER = 32  # Changes, which then stay in the cache.


def is_factorised(rows: int, size: int) -> bool:
    """With so many rows that their influence is as large, the matrix is much the faster."""
    return size <= _MAX_FACTORISED or (4 * rows > size and has_memory(2 * _COPIES * size**2))


def is_surely_definite(gaps: Gaps, cov: Tensor, mean: Tensor) -> Tensor:
    """For B data sets, a quick test that passes if about two thirds of the rows are complete.

    A row's C is at most Σ, which bounds the missing information by that of the incomplete rows.
    """
    at, pad = Completion(gaps, cov, mean), torch.nn.functional.pad
    shares = gaps.shares * ~gaps.values.isnan().any(2)
    of_complete = at.rows.mT * shares.unsqueeze(1) @ at.rows
    return eigenvalues_exceed(of_complete + pad((at.unseen - cov) / 2, (0, 1, 0, 1)), 0)


class SaturatedInformation:
    def __init__(self, at: LouisInformation) -> None:
        self._at, self._p = at, len(at.cov)
        self.size = self._p * (self._p + 3) // 2

    @property
    def is_factorised(self) -> bool:
        return is_factorised(len(self._at.rows), self.size)

    def is_definite(self) -> bool:
        """Conjugate gradients cannot solve for noise otherwise."""
        if self.size <= _MAX_FACTORISED_AT_ONCE and len(self._at.rows) * self.size <= BLOCK_NUMBERS:
            return not self._factor.failed
        p, cov = self._p, self._at.cov
        noise = symmetrise_(pseudorandom(p * (p + 1), 1, cov.device).view(p, p + 1, 1).clone())
        if self._iterated(between(torch.linalg.cholesky(cov), noise)).isfinite().all():
            return True
        return self.is_factorised and not self._factor.failed

    def _row_products(self) -> Tensor:
        """Each completed row's xxᵀ and x, as flat moments."""
        return RowChunk(self._at.rows[None, :, :-1]).flat(means=True)[0]

    def _products(self) -> Tensor:
        """What `form_matrix` takes: for the complete rows' part, less each row's missing part."""
        at, p, count = self._at, self._p, self.size - self._p
        second = at.scatter + torch.nn.functional.pad(at.unseen - at.cov / 2, (0, 1, 0, 1))
        products = torch.outer(Moments(at.cov).flat(), bordered_vech(second))
        conditionals = at.conditional_triangles()
        moments = torch.nn.functional.pad(self._row_products(), (0, 1), value=1.0)
        moments[:, :count].add_(conditionals, alpha=0.5)
        start = 0
        for column, rows in enumerate(at.by_column):  # Only these have this row of C.
            own = slice(start, start + p - column)
            weighted = conditionals[rows, own] * at.shares[rows, None]
            products[own].addmm_(weighted.mT, moments.index_select(0, rows), alpha=-1)
            start = own.stop
        return products

    @cached_property
    def _factor(self) -> Factor:
        require_memory(
            _COPIES * self.size * (self.size + len(self._at.rows)),
            f"The information of {self.size:,} moments from incomplete rows",
            "The default standard errors and tests do without it, or use fewer variables.",
        )
        matrix = form_matrix(self._products(), self._p)
        with callers_threads(self.size >= THREADED_FROM):
            return cholesky(matrix[None])

    def _in_moments(self, natural: Tensor) -> Tensor:
        """Flat changes (R, size) of the natural parameters as those of Σ and μ."""
        cov, p = self._at.cov, self._p
        half = (unvech(natural[:, :-p], p) @ cov).mT.contiguous()
        return Moments(half @ cov, natural[:, -p:] @ cov).flat()

    def _iterated(self, scores: Tensor, tolerance: float = _TOLERANCE) -> Tensor:
        """The changes of Σ and μ that answer these gradients in the natural parameters.

        The complete rows' information takes D and e to ½ΣDΣ and Σe: half of δ, and d.
        """
        at, doubling = self._at, scores.new_tensor([2.0] * self._p + [1.0]).unsqueeze(-1)

        def inverse(gradients: Tensor) -> Tensor:
            return between(at.precision, gradients).mul_(doubling)

        found = conjugate_gradients(inverse, at.missing_information, scores, tolerance, _MAX_STEPS)
        return found.mul_(doubling)

    def _scores(self) -> Tensor:
        """The rows' gradients in the natural parameters, as flat moments."""
        at, p = self._at, self._p
        found = self._row_products()
        found[:, :-p].add_(at.conditional_triangles()).sub_(Moments(at.cov).flat()).div_(2)
        return found

    def influence(self) -> Tensor:
        """Each row's score over the information, (n, size)."""
        at = self._at
        require_memory(
            3 * len(at.rows) * self.size,
            f"The influence of {len(at.rows):,} incomplete rows on {self.size:,} moments",
            "FIML's default standard errors and test do without it.",
        )
        return self._over_information(self._scores(), _TOLERANCE)

    def sketch(self) -> Tensor:
        """A few columns whose outer products add up to nearly the covariance of `influence`.

        Each is a sum of rows with alternating signs. In so many dimensions the rows' influence is
        nearly orthogonal, so a trace is off by about an eighth of its test statistic's deviation.
        Sorting by length makes the sums the same for any order of the rows and the columns.
        """
        at, rows = self._at, self._at.rows[:, :-1]
        rank = (rows @ at.precision * rows).sum(1).argsort().argsort()
        signs = 1 - 2 * (rank // _SKETCHED % 2)
        sums = rows.new_zeros(_SKETCHED, len(rows))
        sums[rank % _SKETCHED, torch.arange(len(rows), device=rows.device)] = (
            signs * at.shares.sqrt()
        )
        return self._over_information(sums @ self._scores(), _SKETCH_TOLERANCE).mT

    def _over_information(self, scores: Tensor, tolerance: float) -> Tensor:
        at, p = self._at, self._p
        if self.is_factorised:
            cells = Moments(torch.ones_like(at.cov), at.cov.new_ones(p)).flat(dual=True)
            factor = self._factor
            with callers_threads(self.size >= THREADED_FROM):
                solved = factor.solve((scores * cells).mT[None])[0].mT
            return torch.cat([self._in_moments(x) for x in solved.split(_CONVERTED_TOGETHER)])

        def solved_part(part: Tensor) -> Tensor:
            return one_by_one(
                self._iterated(side_by_side(Moments.from_flat(part, p)), tolerance)
            ).flat()

        parts = scores.split(at.changes_at_once)
        return torch.cat(parallel_map(solved_part, parts, worker_count(scores.device)))

    def root(self) -> Tensor:
        """A matrix whose columns' outer products add up to the inverse."""
        identity = torch.eye(self.size, dtype=self._at.cov.dtype, device=self._at.cov.device)
        columns = self._factor.backward(identity[None])[0].mT
        return torch.cat([self._in_moments(x) for x in columns.split(_CONVERTED_TOGETHER)]).mT
