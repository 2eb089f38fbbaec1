"""The sampling design of a study: each row's group and cluster, and which values are missing."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchsem._notes import listing, suggestion
from torchsem.errors import OptionError
from torchsem.studies._config import MissingRule

_BISECTIONS = 60  # Each halves the range of an intercept, so this many leave only rounding error.


class RowLabels(NamedTuple):
    """The group and the cluster of each of n rows, numbered from 0. Every data set has the same.

    A group's rows are consecutive, and so are a cluster's. No cluster spans two groups.
    """

    groups: NDArray[Any]
    clusters: NDArray[Any] | None = None

    @classmethod
    def of(
        cls, n: int, shares: Mapping[str, float] | None = None, cluster_sizes: Sequence[int] = ()
    ) -> "RowLabels":
        """Divide n rows among groups in proportion to `shares`, and each group into clusters.

        The clusters take the `cluster_sizes` in turn, and a group's last one takes what remains.
        """
        weights = np.array(list(shares.values()) if shares else [1.0])
        counts = np.diff(np.rint(n * weights.cumsum() / weights.sum()).astype(int), prepend=0)
        if shares and counts.min() < 2:
            smallest = list(shares)[counts.argmin()]
            raise OptionError(f"With n = {n}, the group {smallest!r} would have under two rows.")
        groups = np.arange(len(counts)).repeat(counts)
        if not cluster_sizes:
            return cls(groups)
        starts_cluster = [
            np.isin(np.arange(count), [0, *np.resize(cluster_sizes, count).cumsum()])
            for count in counts
        ]
        return cls(groups, np.concatenate(starts_cluster).cumsum() - 1)


class MissingValues:
    """Deletes values from data sets, by a config's rules.

    Args:
        columns: The names of the data's columns.
        products: The columns that are products, with their parts. One is missing if a part is.
        of_clusters: The columns with one value for each cluster, which is lost as a whole.
    """

    def __init__(
        self,
        rules: Sequence[MissingRule],
        columns: Sequence[str],
        products: Mapping[str, tuple[str, str]],
        of_clusters: Sequence[str],
    ) -> None:
        self._columns = list(columns)
        self._products = products
        self._of_clusters = of_clusters
        measured = [name for name in columns if name not in products]
        causes = [rule.depends_on for rule in rules if rule.depends_on]
        for name in (*causes, *(name for rule in rules for name in rule.variables)):
            if name not in measured:
                raise OptionError(
                    f"The key 'missing' names {name!r}, which is not a measured variable of the "
                    f"population.{suggestion(name, measured)}"
                )
        all_but_causes = [name for name in measured if name not in causes]
        self._rules = [(rule, rule.variables or all_but_causes) for rule in rules]
        if incomplete := [name for name in causes if any(name in r.variables for r in rules)]:
            raise OptionError(
                f"Missing values depend on {listing(incomplete)}, which would be incomplete too. "
                "They would then not be missing at random."
            )

    def delete(self, rows: NDArray[Any], labels: RowLabels, rng: np.random.Generator) -> None:
        """Put NaN in one data set, (n, columns), in place."""
        column_of = self._columns.index
        for rule, names in self._rules:
            cause = rows[:, column_of(rule.depends_on)] if rule.depends_on else np.zeros(len(rows))
            row_chances = _chances(cause, rule)
            for name in names:
                if name in self._of_clusters:
                    assert labels.clusters is not None
                    means = np.bincount(labels.clusters, cause) / np.bincount(labels.clusters)
                    is_lost = (rng.random(len(means)) < _chances(means, rule))[labels.clusters]
                else:
                    is_lost = rng.random(len(rows)) < row_chances
                rows[is_lost, column_of(name)] = np.nan
        for product, parts in self._products.items():
            lacks_part = np.isnan(rows[:, list(map(column_of, parts))]).any(1)
            rows[lacks_part, column_of(product)] = np.nan


def _chances(cause: NDArray[Any], rule: MissingRule) -> NDArray[Any]:
    """Each unit's chance of a missing value: logistic in the z-score of `cause`, with mean `rate`.

    The intercept that gives that mean is found by bisection.
    """
    if not cause.std() > 0:
        return np.full(len(cause), rule.rate)
    log_odds = rule.strength * (cause - cause.mean()) / cause.std()
    center = np.log(rule.rate / (1 - rule.rate))
    low = center - log_odds.max()
    high = center - log_odds.min()
    for _ in range(_BISECTIONS):
        intercept = (low + high) / 2
        chances = (1 + np.tanh((intercept + log_odds) / 2)) / 2  # logistic, and cannot overflow
        if chances.mean() < rule.rate:
            low = intercept
        else:
            high = intercept
    return chances
