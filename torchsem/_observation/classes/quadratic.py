"""A fast path for many starts: each class's log density of continuous rows as one matrix product.

A normal log density is linear in a row's values and their products. So all B starts' K classes take
one product with those features, for each pattern of missing values. There are n rows of p
variables.
"""

import math

import torch
from torch import Tensor

from torchsem._linalg.cholesky import inverse_on
from torchsem._linalg.matrices import matvec, outer, vech
from torchsem._moments.incomplete.gaps import find_patterns
from torchsem._moments.moments import Moments

# With more, the inverses or the features take longer than Woodbury's identity for each row.
_MOST_VARIABLES = 30
_LEAST_ROWS_PER_PATTERN = 5


class QuadraticFeatures:
    """The features of rows, (n, p). Results follow `order`, which sorts the rows by pattern."""

    def __init__(self, values: Tensor) -> None:
        self._patterns, pattern_of_row, counts = find_patterns(values)
        self.order = pattern_of_row.argsort(stable=True)
        self._center = values.nanmean(0)
        centred = (values[self.order] - self._center).nan_to_num()
        features = torch.cat(
            [vech(outer(centred), True), centred, torch.ones_like(centred[:, :1])], 1
        )
        self._features = [part.mT.contiguous() for part in features.split(counts.tolist())]

    @staticmethod
    def are_quick(values: Tensor) -> bool:
        n, p = values.shape
        return p <= _MOST_VARIABLES and _LEAST_ROWS_PER_PATTERN * len(find_patterns(values)[0]) <= n

    def log_densities(self, implied: Moments) -> Tensor:
        """(B, K, n), from the classes' moments."""
        cov, mean = implied.tensors()
        inverse, logdet = inverse_on(cov.unsqueeze(2), self._patterns)
        mean = (mean - self._center).unsqueeze(2)
        linear = matvec(inverse, mean)
        observed_counts = self._patterns.sum(1).to(cov)
        constant = (linear * mean).sum(-1) + logdet + math.log(2 * math.pi) * observed_counts
        coefficients = torch.cat([-vech(inverse) / 2, linear, -constant.unsqueeze(-1) / 2], -1)
        parts = [
            of_pattern @ features
            for of_pattern, features in zip(coefficients.unbind(2), self._features, strict=True)
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 2)
