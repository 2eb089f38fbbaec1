"""The deviance, scores and information of incomplete normal rows, from Σ in its factor form.

Woodbury's identity inverts any block of Σ in a time that does not depend on how much is missing. A
row has P, the inverse of its observed block padded with zeros, and s = P(x − μ). Its deviance is −2
times its log-likelihood, less the constant. There are p variables and r factors.

The derivative of Σ in one of the model's E entries is w(uvᵀ + vuᵀ), for two columns u and v of the
Jacobian's basis Z. So all that is needed of a row is K = ZᵀPZ and t = Zᵀs, and no derivative is
written out. With M = ttᵀ − K/2, and the columns as indices,

    score        w (t[u] t[v] − K[u, v])
    information  w w′ (K[u, u′] M[v, v′] + K[u, v′] M[v, u′]
                       + K[v, u′] M[u, v′] + K[v, v′] M[u, u′])

The same formulas serve a variable's mean. Its u is that variable's unit vector, and its v is the
basis's last column, which is given t = 1 and K = 0. The expected information replaces ttᵀ by its
expectation, which is K except for a 1 in the last diagonal cell.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsem._linalg.matrices import outer
from torchsem._linalg.structured.factor_cov import FactorCov, Inverse, inverse_of
from torchsem._moments.incomplete.gaps import Gaps, blocks_of_like_rows, find_patterns
from torchsem._moments.likelihood import Deviance
from torchsem._runtime import BLOCK_NUMBERS, check_interrupt
from torchsem._structure.derivatives.jacobian import Jacobian

# For a row that lacks k values, `Completion` takes about as long as this many times k²
# multiplications, since it gathers and scatters each of those cells.
_COST_OF_MISSING_PAIR = 1000
_FEWEST_IN_RECTANGLE = 16  # With fewer entries, a separate product costs more than it saves.


class _Block(NamedTuple):
    """Some rows, and the patterns of missing values that they have."""

    rows: Tensor  # the rows' places in the data
    pattern_of: Tensor  # each row's pattern
    inverse: Inverse  # each pattern's P
    residuals: Tensor  # each row's x − μ, with 0 where missing
    solved: Tensor  # each row's s

    def by_pattern(self, by_row: Tensor) -> Tensor:
        """Add up some values of the rows, (rows, ...), within each pattern."""
        sums = by_row.new_zeros(len(self.inverse.logdet), *by_row.shape[1:])
        return sums.index_add_(0, self.pattern_of, by_row)


def _blocks(values: Tensor, cov: FactorCov, mean: Tensor, numbers_per_row: int) -> Iterator[_Block]:
    """Go through the rows, (n, p), in blocks of bounded memory. Like rows come together."""
    seen, pattern_of, _ = find_patterns(values)
    for rows, patterns, place in blocks_of_like_rows(pattern_of, BLOCK_NUMBERS // numbers_per_row):
        check_interrupt()
        inverse = inverse_of(cov, seen[patterns])
        residuals = torch.where(values[rows].isnan(), 0, values[rows] - mean)
        yield _Block(rows, place, inverse, residuals, inverse.of_rows(place).solve(residuals))


def cost_of_completion(gaps: Gaps) -> int:
    """About how many multiplications take as long as the deviance from the whole Σ."""
    pairs = sum(len(bucket.cells) * bucket.cells.shape[1] ** 2 for bucket in gaps.by_count)
    return _COST_OF_MISSING_PAIR * pairs


def is_quicker(gaps: Gaps, cov: FactorCov) -> bool:
    """Whether `deviance` beats `Completion`, as it does with few factors or much missing."""
    p, r = cov.loadings.shape
    patterns = sum(len(bucket.cells) for bucket in gaps.by_count)
    return 2 * r < p and patterns * r * p * p < cost_of_completion(gaps)


def deviance(gaps: Gaps, cov: FactorCov, mean: Tensor) -> Deviance:
    """One data set's mean deviance, and its gradients in Σ and μ, as a batch of one."""
    p, r = cov.loadings.shape
    value, in_cov, in_mean = mean.new_zeros(()), mean.new_zeros(p, p), torch.zeros_like(mean)
    for block in _blocks(gaps.values[0], cov, mean, p * r):
        shares = gaps.shares[0, block.rows]
        pattern_shares = block.by_pattern(shares)
        logdets = block.inverse.logdet.where(block.inverse.is_regular, torch.nan)
        value += pattern_shares @ logdets + shares @ (block.solved * block.residuals).sum(1)
        in_cov += block.inverse.weighted_sum(pattern_shares)
        in_cov -= block.solved.mT * shares @ block.solved
        in_mean -= 2 * shares @ block.solved
    return Deviance(value[None], in_cov[None], in_mean[None])


def _in_basis(block: _Block, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Each pattern's K and each row's t. The basis begins with the identity and ends with zeros."""
    p, side = basis.shape
    others = basis[:, p:]
    precision = block.inverse.dense()
    gram = precision.new_empty(len(precision), side, side)
    gram[:, :p, :p] = precision
    gram[:, :p, p:] = precision @ others
    gram[:, p:] = others.mT @ gram[:, :p]
    return gram, pad(block.solved @ basis[:, :-1], (0, 1), value=1.0)


def scores(values: Tensor, cov: FactorCov, mean: Tensor, jacobian: Jacobian) -> Tensor:
    """Each row's log-likelihood gradient in the entries of one group's Jacobian, (n, E)."""
    assert jacobian.location is not None
    basis, of_means, entries = jacobian.basis[0, 0], jacobian.location[0, 0], jacobian.entries
    by_row = values.new_empty(len(values), jacobian.width)
    for block in _blocks(values, cov, mean, basis.shape[1] ** 2):
        gram, t = _in_basis(block, basis)
        t[:, -1] = 0  # The means' part is added apart.
        expected = gram[:, entries.left, entries.right][block.pattern_of]
        of_cov = (t[:, entries.left] * t[:, entries.right] - expected) * entries.weight
        by_row[block.rows] = of_cov + block.solved @ of_means.mT
    return by_row


class _Rectangle(NamedTuple):
    """Entries laid out in rows and columns, so that their sums over the data are matrix products.

    `left` and `right` broadcast to the shape of `places`. In an exploratory block of loadings, for
    example, `left` is a column of items and `right` a row of factors.
    """

    left: Tensor
    right: Tensor
    places: Tensor  # where the entries are in the list that was laid out


def _rectangles(left: Tensor, right: Tensor, p: int) -> Iterator[_Rectangle]:
    """Lay out the entries with these basis columns.

    Those that fit no rectangle form two columns: one of uniquenesses, and one of the rest.
    """
    is_uniqueness = (left == right) & (left < p)
    by_right = defaultdict(list)
    for place in (~is_uniqueness).nonzero()[:, 0].tolist():
        by_right[int(right[place])].append(place)
    by_lefts = defaultdict(list)
    for places in by_right.values():
        by_lefts[tuple(left[places].tolist())].append(places)
    others = []
    for columns in by_lefts.values():
        if (grid := left.new_tensor(columns).mT).numel() >= _FEWEST_IN_RECTANGLE:
            yield _Rectangle(left[grid[:, :1]], right[grid[:1]], grid)
        else:
            others += grid.flatten().tolist()
    for column in (is_uniqueness.nonzero(), left.new_tensor(others).unsqueeze(1)):
        if len(column):
            yield _Rectangle(left[column], right[column], column)


def _cells(matrices: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Some cells of the patterns' matrices, with the axes of `rows`, `columns` and the patterns."""
    places = rows.reshape(-1, 1) * len(matrices) + columns.flatten()
    picked = matrices.flatten(0, 1).index_select(0, places.flatten())
    return picked.view(*rows.shape, *columns.shape, -1)


def _terms(gram: Tensor, second: Tensor, a: _Rectangle, b: _Rectangle) -> Iterator[Tensor]:
    """The four terms of the information between two rectangles, each summed over the patterns.

    `gram` is K and `second` is M. Both have the patterns last, so that a cell is picked in one
    piece.
    """
    for u, v in itertools.permutations((a.left, a.right)):
        for other_u, other_v in itertools.permutations((b.left, b.right)):
            factors = _cells(gram, u, other_u), _cells(second, v, other_v)
            yield torch.einsum("abcdn,abcdn->abcd", *factors)


def information(
    gaps: Gaps, cov: FactorCov, mean: Tensor, jacobian: Jacobian, expected: bool
) -> Tensor:
    """ΔᵀWΔ for an average row of one data set, (E, E), where Δ is one group's Jacobian.

    W is the observed or the `expected` information in Σ and μ.
    """
    assert jacobian.location is not None
    basis, of_means, entries = jacobian.basis[0, 0], jacobian.location[0, 0], jacobian.entries
    p, side = basis.shape
    # Take the entries that move Σ and then the p means, and apply the chain rule at the end.
    in_cov = (entries.right < side - 1).nonzero()[:, 0]
    left = torch.cat([entries.left[in_cov], torch.arange(p, device=in_cov.device)])
    right = pad(entries.right[in_cov], (0, p), value=side - 1)
    pairs = list(itertools.combinations_with_replacement(_rectangles(left, right, p), 2))
    sums: list[Tensor] = []  # Each term keeps its own layout until the end, which is much faster.
    for block in _blocks(gaps.values[0], cov, mean, side**2):
        gram, t = _in_basis(block, basis)
        shares = gaps.shares[0, block.rows]
        pattern_shares = block.by_pattern(shares)
        second = gram * (pattern_shares[:, None, None] / 2)
        if expected:
            second[:, -1, -1] = pattern_shares
        else:
            second.neg_().index_add_(0, block.pattern_of, outer(t * shares.unsqueeze(1), t))
        gram, second = (x.permute(1, 2, 0).contiguous() for x in (gram, second))
        terms = (term for pair in pairs for term in _terms(gram, second, *pair))
        sums = list(map(Tensor.add_, sums, terms) if sums else terms)
    whole = mean.new_empty(len(left), len(left))
    for number, (a, b) in enumerate(pairs):
        four_terms = sums[4 * number : 4 * number + 4]
        total = sum(four_terms, mean.new_zeros(())).reshape(a.places.numel(), -1)
        whole[a.places.reshape(-1, 1), b.places.flatten()] = total
        whole[b.places.reshape(-1, 1), a.places.flatten()] = total.mT

    def to_entries(matrix: Tensor) -> Tensor:
        of_cov = matrix[:-p] * entries.weight[in_cov, None]
        return (of_means @ matrix[-p:]).index_add_(0, in_cov, of_cov)

    return to_entries(to_entries(whole).mT)
