"""The observed information of the saturated model at EM's estimates, and solves with it.

The saturated model has a free covariance matrix Σ and free means μ, for n rows of p variables. Its
information has about p⁴/4 entries. Up to about 130 variables it is factorised. Beyond that it is
usually not formed: conjugate gradients solve with it, preconditioned by the information of complete
rows.

Both ways work in the natural parameters, in which the missing information is sparse. A change δ of
Σ and d of μ moves those by D = Σ⁻¹δΣ⁻¹ and e = Σ⁻¹d; see `louis`. x is a row less μ, completed by
its conditional mean, and C is the conditional covariance of its missing cells.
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

_COPIES = 3  # How many copies of the matrix are held while it is built and factorised.
_MAX_FACTORISED = 9000  # With this many moments, those copies take 2 GiB.
_MAX_FACTORISED_AT_ONCE = 600  # Up to here, factorising is also the quickest test of definiteness.
_TOLERANCE = 1e-11  # Conjugate gradients stop at this share of their first residual.
_MAX_STEPS = 2000  # Enough even where all but 1e-4 of the information is missing.
_SKETCHED = 64  # The number of columns of a sketch.
_SKETCH_TOLERANCE = 1e-7  # Looser than `_TOLERANCE`, but far below the sketch's own error.
_CONVERTED_TOGETHER = 32  # This many changes stay in the cache while they are converted.


def is_factorised(rows: int, size: int) -> bool:
    """Whether to factorise the information of `size` moments, or to use conjugate gradients.

    A large matrix is factorised too if it fits in memory and the rows' influence values are nearly
    as large, since that is then much faster.
    """
    return size <= _MAX_FACTORISED or (4 * rows > size and has_memory(2 * _COPIES * size**2))


def is_surely_definite(gaps: Gaps, cov: Tensor, mean: Tensor) -> Tensor:
    """A quick sufficient test that each data set's information is positive definite, (B,).

    It passes if about two thirds of the rows are complete. A row's C is at most Σ, which bounds the
    missing information by the information of the incomplete rows.
    """
    pad = torch.nn.functional.pad
    completion = Completion(gaps, cov, mean)
    shares = gaps.shares * ~gaps.values.isnan().any(2)
    of_complete = completion.rows.mT * shares.unsqueeze(1) @ completion.rows
    return eigenvalues_exceed(of_complete + pad((completion.unseen - cov) / 2, (0, 1, 0, 1)), 0)


class SaturatedInformation:
    """One data set's observed information, for its `size` = p(p + 3) / 2 moments."""

    def __init__(self, louis: LouisInformation) -> None:
        self._louis = louis
        self._p = len(louis.cov)
        self.size = self._p * (self._p + 3) // 2

    @property
    def is_factorised(self) -> bool:
        return is_factorised(len(self._louis.rows), self.size)

    def is_definite(self) -> bool:
        """Whether the information is positive definite.

        A large one is tested by solving for a pseudorandom right-hand side, since conjugate
        gradients fail on that unless the matrix is definite.
        """
        if (
            self.size <= _MAX_FACTORISED_AT_ONCE
            and len(self._louis.rows) * self.size <= BLOCK_NUMBERS
        ):
            return not self._factor.failed
        p = self._p
        cov = self._louis.cov
        noise = symmetrise_(pseudorandom(p * (p + 1), 1, cov.device).view(p, p + 1, 1).clone())
        if self._solve_iteratively(between(torch.linalg.cholesky(cov), noise)).isfinite().all():
            return True
        return self.is_factorised and not self._factor.failed

    def _row_products(self) -> Tensor:
        """Each completed row's xxᵀ and x, as flat moments."""
        return RowChunk(self._louis.rows[None, :, :-1]).flat(means=True)[0]

    def _products(self) -> Tensor:
        """The sums of products from which `form_matrix` builds the information.

        They are those for complete rows, less each row's missing information.
        """
        louis = self._louis
        p = self._p
        triangle_size = self.size - p
        second = louis.scatter + torch.nn.functional.pad(louis.unseen - louis.cov / 2, (0, 1, 0, 1))
        products = torch.outer(Moments(louis.cov).flat(), bordered_vech(second))
        conditionals = louis.conditional_triangles()
        moments = torch.nn.functional.pad(self._row_products(), (0, 1), value=1.0)
        moments[:, :triangle_size].add_(conditionals, alpha=0.5)
        start = 0
        for column, rows in enumerate(louis.by_column):  # Only these rows lack this column.
            entries = slice(start, start + p - column)
            weighted = conditionals[rows, entries] * louis.shares[rows, None]
            products[entries].addmm_(weighted.mT, moments.index_select(0, rows), alpha=-1)
            start = entries.stop
        return products

    @cached_property
    def _factor(self) -> Factor:
        """The Cholesky factor of the information in the natural parameters."""
        require_memory(
            _COPIES * self.size * (self.size + len(self._louis.rows)),
            f"The information of {self.size:,} moments from incomplete rows",
            "The default standard errors and tests do without it, or use fewer variables.",
        )
        matrix = form_matrix(self._products(), self._p)
        with callers_threads(self.size >= THREADED_FROM):
            return cholesky(matrix[None])

    def _in_moments(self, natural: Tensor) -> Tensor:
        """Convert R flat changes of the natural parameters, (R, size), to changes of Σ and μ."""
        cov = self._louis.cov
        p = self._p
        half = (unvech(natural[:, :-p], p) @ cov).mT.contiguous()
        return Moments(half @ cov, natural[:, -p:] @ cov).flat()

    def _solve_iteratively(self, scores: Tensor, tolerance: float = _TOLERANCE) -> Tensor:
        """Solve by conjugate gradients, and return the changes of Σ and μ, (p, p + 1, R).

        `scores` holds R gradients in the natural parameters, in the same layout. The solver returns
        the solution times the complete rows' information. That takes D and e to ½ΣDΣ = ½δ and Σe =
        d, so only the first part needs doubling.
        """
        louis = self._louis
        doubling = scores.new_tensor([2.0] * self._p + [1.0]).unsqueeze(-1)

        def inverse(gradients: Tensor) -> Tensor:
            return between(louis.precision, gradients).mul_(doubling)

        changes = conjugate_gradients(
            inverse, louis.missing_information, scores, tolerance, _MAX_STEPS
        )
        return changes.mul_(doubling)

    def _scores(self) -> Tensor:
        """The rows' gradients in the natural parameters, as flat moments."""
        louis = self._louis
        p = self._p
        scores = self._row_products()
        scores[:, :-p].add_(louis.conditional_triangles()).sub_(Moments(louis.cov).flat()).div_(2)
        return scores

    def influence(self) -> Tensor:
        """Each row's influence on Σ and μ, (n, size): the inverse information times its score."""
        louis = self._louis
        require_memory(
            3 * len(louis.rows) * self.size,
            f"The influence of {len(louis.rows):,} incomplete rows on {self.size:,} moments",
            "FIML's default standard errors and test do without it.",
        )
        return self._solve(self._scores(), _TOLERANCE)

    def sketch(self) -> Tensor:
        """A few columns whose outer products add up to nearly the covariance of `influence`.

        Each is a sum of rows with alternating signs. In so many dimensions the rows' influence
        values are nearly orthogonal, so a trace computed from the sketch is off by about an eighth
        of its test statistic's standard deviation. The rows are sorted by Mahalanobis length, so
        that the sums do not depend on the order of the rows or the columns.
        """
        louis = self._louis
        rows = louis.rows[:, :-1]
        rank = (rows @ louis.precision * rows).sum(1).argsort().argsort()
        signs = 1 - 2 * (rank // _SKETCHED % 2)
        sums = rows.new_zeros(_SKETCHED, len(rows))
        sums[rank % _SKETCHED, torch.arange(len(rows), device=rows.device)] = (
            signs * louis.shares.sqrt()
        )
        return self._solve(sums @ self._scores(), _SKETCH_TOLERANCE).mT

    def _solve(self, scores: Tensor, tolerance: float) -> Tensor:
        """Solve for R scores in the natural parameters, giving changes of Σ and μ, (R, size)."""
        louis = self._louis
        p = self._p
        if self.is_factorised:
            multiplicity = Moments(torch.ones_like(louis.cov), louis.cov.new_ones(p)).flat(
                dual=True
            )
            factor = self._factor
            with callers_threads(self.size >= THREADED_FROM):
                solved = factor.solve((scores * multiplicity).mT[None])[0].mT
            return torch.cat(
                [self._in_moments(block) for block in solved.split(_CONVERTED_TOGETHER)]
            )

        def solved_part(part: Tensor) -> Tensor:
            return one_by_one(
                self._solve_iteratively(side_by_side(Moments.from_flat(part, p)), tolerance)
            ).flat()

        parts = scores.split(louis.changes_at_once)
        return torch.cat(parallel_map(solved_part, parts, worker_count(scores.device)))

    def root(self) -> Tensor:
        """A matrix R, (size, size), such that RRᵀ is the inverse information of Σ and μ."""
        identity = torch.eye(self.size, dtype=self._louis.cov.dtype, device=self._louis.cov.device)
        columns = self._factor.backward(identity[None])[0].mT
        return torch.cat(
            [self._in_moments(block) for block in columns.split(_CONVERTED_TOGETHER)]
        ).mT
