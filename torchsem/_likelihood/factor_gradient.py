"""The deviance of incomplete normal rows, with its gradient in the parts of Σ = UCUᵀ + diag(d).

It forms no p × p matrix, so a step of a wide fit takes O(p·r²) for each pattern of missing values.
There are p variables and r factors. A pattern has W = diag(1 / d) with 0 where it lacks a value,
G = UᵀWU, and the factors' posterior covariance V = (I + CG)⁻¹C. A row has their posterior mean
z = VUᵀW(x − μ), and s = W(x − μ − Uz). Its deviance, which is −2 times its log-likelihood less the
constant, has the gradients

    in U: 2(WUV − szᵀ)                  in C: G − GVG − UᵀssᵀU
    in d: diag(W − WUVUᵀW − ssᵀ)        in μ: −2s
"""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._likelihood.factor_form import cost_of_completion
from torchsem._linalg.cholesky import inverse_and_logdet
from torchsem._linalg.matrices import diagonal, matvec, outer
from torchsem._linalg.roots import root_or_nan
from torchsem._linalg.structured.factor_cov import FactorCov, without_small_diagonal
from torchsem._moments.incomplete.gaps import Gaps, blocks_of_like_rows, find_patterns
from torchsem._runtime import BLOCK_NUMBERS, check_interrupt

_COST_OF_PATTERN = 3  # In multiplications, about this many times p·r².


class _Block(NamedTuple):
    """Some rows, and the patterns that they have."""

    values: Tensor  # (rows, p), with 0 where missing
    seen: Tensor  # (rows, p), with 0 where missing and 1 elsewhere
    shares: Tensor  # (rows,)
    pattern_of: Tensor  # (rows,)
    patterns: Tensor  # (patterns, p), like `seen`
    pattern_shares: Tensor  # (patterns,)


class RowsInFactorForm:
    """One data set's rows, arranged for a model with this many factors."""

    def __init__(self, gaps: Gaps, factor_count: int) -> None:
        values, shares = gaps.values[0], gaps.shares[0]
        p = values.shape[1]
        masks, pattern_of, _ = find_patterns(values)
        cost = _COST_OF_PATTERN * len(masks) * p * factor_count**2
        self._is_quick = _COST_OF_PATTERN * factor_count < p and cost < cost_of_completion(gaps)
        self._blocks: list[_Block] = []
        if not self._is_quick:
            return
        block_size = BLOCK_NUMBERS // (p + factor_count**2)
        for rows, kinds, place in blocks_of_like_rows(pattern_of, block_size):
            patterns = masks[kinds].to(values)
            totals = shares.new_zeros(len(kinds)).index_add_(0, place, shares[rows])
            seen = patterns if len(kinds) == len(rows) else patterns[place]
            self._blocks.append(
                _Block(values[rows].nan_to_num(), seen, shares[rows], place, patterns, totals)
            )

    def deviance(self, cov: FactorCov, mean: Tensor) -> Tensor | None:
        """The mean deviance, with the right gradient but no second derivative.

        It is None where the whole Σ is quicker, and where C is indefinite or some d is near 0.
        """
        if not self._is_quick or without_small_diagonal(cov) is not cov:
            return None
        with torch.no_grad():
            if (root := root_or_nan(cov.core)).isnan().any():
                return None
            by_block = (_of_block(block, cov, root, mean) for block in self._blocks)
            value, *gradients = reduce(lambda a, b: list(map(torch.add, a, b)), by_block)
        # Each added term is 0, and hands autograd the gradient in one part.
        pairs = zip((*cov, mean), gradients, strict=True)
        return value + sum(((part - part.detach()) * gradient).sum() for part, gradient in pairs)


def _of_block(block: _Block, cov: FactorCov, root: Tensor, mean: Tensor) -> list[Tensor]:
    """A block's share of the deviance, and of its gradients in U, C, d and μ.

    `root` is a matrix R with RRᵀ = C.
    """
    check_interrupt()
    loadings, _, unique = cov
    p, r = loadings.shape
    weighted = loadings / unique.unsqueeze(1)
    gram = (block.patterns @ outer(weighted, loadings).flatten(1)).view(-1, r, r)  # G
    system = root.mT @ gram @ root
    diagonal(system).add_(1)
    inverse, logdets = inverse_and_logdet(system)
    posterior = root @ inverse @ root.mT  # V
    residuals = (block.values - mean).mul_(block.seen)
    factors = matvec(posterior[block.pattern_of], residuals @ weighted)  # z
    solved = residuals.addmm(factors, loadings.mT, alpha=-1).mul_(block.seen).div_(unique)  # s
    shared = solved * block.shares.unsqueeze(1)
    coverage = block.pattern_shares @ block.patterns
    value = block.pattern_shares @ logdets + coverage @ unique.log() + (shared * residuals).sum()

    posterior *= block.pattern_shares[:, None, None]
    by_variable = (block.patterns.mT @ posterior.flatten(1)).view(p, r, r)
    explained = matvec(by_variable, weighted)  # the mean of WUV
    in_loadings = 2 * (explained - shared.mT @ factors)
    in_core = torch.tensordot(block.pattern_shares, gram, 1) - (gram @ posterior @ gram).sum(0)
    in_core -= (shared @ loadings).mT @ (solved @ loadings)
    in_unique = coverage / unique - (explained * weighted).sum(1) - (shared * solved).sum(0)
    return [value, in_loadings, in_core, in_unique, -2 * shared.sum(0)]
