"""The first stage for ordered items with predictors, gaps or weights.

Each variable is regressed on the predictors, from the rows that have it. Each pair's residual
correlation then comes from the rows that have both. `ordinal` is the same for plain data, and
faster; it explains the two forms of the influence values.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from torchsem._linalg.matrices import SINGULAR, eigenvalues_exceed, unvech
from torchsem._moments.checks import dependent_columns
from torchsem._moments.incomplete import check_coverage
from torchsem._moments.influence import HeldInfluence
from torchsem._moments.margins import Margin, continuous_margin, ordered_margin
from torchsem._moments.moments import Moments
from torchsem._moments.ordinal import OrderedStage, empty_cell_note, limit_note
from torchsem._moments.polychoric import (
    INFINITE_THRESHOLD,
    MAX_CORRELATION,
    Array,
    bivariate_cdf,
    density,
    find_roots,
    polyserial,
)
from torchsem._notes import listing
from torchsem._runtime import require_memory
from torchsem.errors import DataError


class _Pair(NamedTuple):
    """A correlation, and each row's derivatives of its log-likelihood."""

    rho: float
    scores: Array  # (n,), in ρ
    first: Array  # (2, n), in the first margin's coordinates
    second: Array
    is_repaired: bool = False


def _rectangles(first: Array, second: Array, rho: Array) -> tuple[Array, Array]:
    """The chance of lying between these limits, each (2, n), and its log's derivative in ρ."""
    h, k, root = first[:, None], second[None], np.sqrt(1 - rho * rho)
    signs = np.array([[1, -1], [-1, 1]])[..., None]
    chance = np.maximum((signs * bivariate_cdf(h, k, rho)).sum((0, 1)), 1e-15)
    return chance, (signs * density(h) * density((k - rho * h) / root)).sum((0, 1)) / root / chance


def _two_items(a: Margin, b: Margin, weights: Array, by_cell: bool) -> _Pair:
    first, second, cell_of, is_repaired = (
        a.coordinates,
        b.coordinates,
        np.arange(len(weights)),
        False,
    )
    assert a.codes is not None and b.codes is not None
    start = np.corrcoef(a.codes, b.codes)[:1, 1]
    if by_cell:  # Without predictors, the rows in one cell of the table are alike.
        far = INFINITE_THRESHOLD
        limits = [
            np.stack([np.append(m.estimates, far), np.append(-far, m.estimates)]) for m in (a, b)
        ]
        rows, columns = (x.shape[1] for x in limits)
        first, second = limits[0].repeat(columns, 1), np.tile(limits[1], rows)
        cell_of = a.codes * columns + b.codes
        weights = np.bincount(cell_of, weights, rows * columns)
        if is_repaired := rows == columns == 2 and not weights.all():
            half = min(0.5, weights[weights > 0].min()) * (-1 if weights[0] and weights[3] else 1)
            weights = weights + half * np.array([1, -1, -1, 1])

    def score(rho: Array) -> tuple[Array, Array]:
        each = _rectangles(first, second, rho)[1]
        return each[None] @ weights, each[None] ** 2 @ weights

    rho = find_roots(score, np.nan_to_num(start))
    (chance, scores), root = _rectangles(first, second, rho), np.sqrt(1 - rho * rho)

    def in_limits(own: Array, other: Array) -> Array:
        between = ndtr((other[0] - rho * own) / root) - ndtr((other[1] - rho * own) / root)
        return (density(own) * between / chance * [[1], [-1]])[:, cell_of]

    return _Pair(
        rho[0], scores[cell_of], in_limits(first, second), in_limits(second, first), is_repaired
    )


def _item_and_value(item: Margin, value: Margin, weights: Array) -> _Pair:
    """The derivatives are of the item's likelihood given the value."""
    z, (upper, lower) = value.coordinates[0], item.coordinates
    start = np.nan_to_num(np.corrcoef(np.asarray(item.codes), z)[:1, 1])
    fit = polyserial(z[None], lower, upper, start, weights)
    in_limits = np.concatenate([fit.upper, fit.lower])
    return _Pair(fit.rho[0], fit.scores[0], in_limits, np.concatenate([fit.value, 0 * fit.value]))


def _two_values(a: Margin, b: Margin, weights: Array) -> _Pair:
    """The derivatives leave out the margins' own likelihoods."""
    x, y = a.coordinates[0], b.coordinates[0]

    def scores(r: Array) -> Array:
        return (r + x * y) / (1 - r * r) - r * (x * x - 2 * r * x * y + y * y) / (1 - r * r) ** 2

    start = np.array([weights @ (x * y) / weights.sum()])
    r = find_roots(lambda r: (scores(r)[None] @ weights, scores(r)[None] ** 2 @ weights), start)
    first, second = (np.stack([u - (u - r * v) / (1 - r * r), 0 * u]) for u, v in ((x, y), (y, x)))
    return _Pair(r[0], scores(r), first, second)


def _influence(pair: _Pair, a: Margin, b: Margin, weights: Array, by_scores: bool) -> Array:
    """Of each row on the correlation. `weights` are zero where a row lacks either variable."""
    scores, r, n = pair.scores * (weights > 0), pair.rho, len(weights)
    if a.codes is None and b.codes is None and not by_scores:  # These slopes need no normality.
        in_deviations = r / (1 - r * r) * (a.effects[0][:, -1] + b.effects[0][:, -1])
        return (scores / weights.mean() + in_deviations) * (1 - r * r) ** 2 / (1 + r * r)
    net = scores.copy()
    for margin, slopes in ((a, pair.first), (b, pair.second)):
        if margin.codes is None and by_scores:  # With the value's own likelihood.
            slopes = slopes - np.stack([margin.coordinates[0], np.ones(n)])
        net -= (
            margin.effects[by_scores]
            @ np.einsum("kn,knj->j", slopes * weights * scores, margin.tangents)
            / n
        )
    return net / max(weights @ scores**2 / n, 1e-300)


class OrdinalByRow(OrderedStage):
    """From one data set, (1, n, p). Its means are as `Ordinal`'s, and then the slopes.

    The predictors' own moments stand beside the others' conditional ones, and count as known.
    """

    def __init__(
        self,
        rows: Tensor,
        weights: Tensor | None,
        names: Sequence[str],
        categories: Mapping[str, Tensor],
        given: Sequence[str],
    ) -> None:
        n, p = rows.shape[1:]
        self.count = n
        require_memory(
            7 * n * p * p, f"Polychoric moments of {p} variables", "Use fewer items or rows."
        )
        check_coverage(rows[0], names)
        data, self._weights = (
            rows[0].cpu().numpy(),
            np.ones(n) if weights is None else weights.cpu().numpy(),
        )
        self._names, places = names, [names.index(name) for name in given]
        center = np.nansum(data * self._weights[:, None], 0) / (self._weights @ ~np.isnan(data))
        predictors = data[:, places] - center[places]
        cov = np.zeros((p, p))
        cov[np.ix_(places, places)] = among = predictors.T * self._weights @ predictors / n
        if given and not eigenvalues_exceed(known := torch.from_numpy(among), SINGULAR):
            dependent = listing(dependent_columns(known[None], given))
            raise DataError(f"The predictors {dependent} are linearly dependent.")
        cov *= n / (n - (weights is None))  # The divisor that lavaan reports them with.
        margins = {
            j: ordered_margin(
                data[:, j], categories[name].cpu().numpy(), predictors, self._weights, name
            )
            if name in categories
            else continuous_margin(data[:, j], predictors, self._weights)
            for j, name in enumerate(names)
            if name not in given
        }
        forms = range(1 + any(m.codes is None for m in margins.values()))
        effects = self._covariances(margins, cov, len(forms), by_cell=not given)
        parts = [_locations(margins, center, places, form) for form in forms]

        def tensor(array: Array) -> Tensor:
            return torch.as_tensor(array, device=rows.device)[None]

        self.center = tensor(center)
        self.moments = Moments(unvech(tensor(cov[np.triu_indices(p)]), p), tensor(parts[0][0]))
        self._forms = [
            HeldInfluence(rows - self.center, tensor(np.column_stack([own.T, part[1:]])))
            for own, part in zip(effects, parts, strict=True)
        ]

    def _covariances(
        self, margins: Mapping[int, Margin], cov: Array, forms: int, by_cell: bool
    ) -> Array:
        """Fill in the upper triangle of `cov`. Returns its influence, (forms, entries, n)."""
        slot = np.zeros(cov.shape, int)
        slot[np.triu_indices(len(cov))] = np.arange(count := len(cov) * (len(cov) + 1) // 2)
        effects, repaired, extreme = np.zeros((forms, count, self.count)), [], []
        deviation = {
            j: np.exp(m.estimates[-1]) if m.codes is None else 1.0 for j, m in margins.items()
        }
        in_log = {
            j: np.stack([x[:, -1] for x in m.effects[:forms]]) * (m.codes is None)
            for j, m in margins.items()
        }
        for j in margins:
            cov[j, j], effects[:, slot[j, j]] = deviation[j] ** 2, 2 * deviation[j] ** 2 * in_log[j]
        for i, j in combinations(margins, 2):
            a, b = sorted((margins[i], margins[j]), key=lambda margin: margin.codes is None)
            weights = self._weights * (a.seen & b.seen)
            if b.codes is not None:
                pair = _two_items(a, b, weights, by_cell)
            else:
                pair = (_two_values if a.codes is None else _item_and_value)(a, b, weights)
            own = np.stack([_influence(pair, a, b, weights, bool(form)) for form in range(forms)])
            cov[i, j] = pair.rho * (unit := deviation[i] * deviation[j])
            effects[:, slot[i, j]] = unit * (own + pair.rho * (in_log[i] + in_log[j]))
            name = f"{self._names[i]} with {self._names[j]}"
            repaired += [name] * bool(pair.is_repaired)
            extreme += [name] * bool(abs(pair.rho) > MAX_CORRELATION - 1e-6)
        self.notes = (
            *[empty_cell_note(repaired)] * bool(repaired),
            *[limit_note(extreme)] * bool(extreme),
        )
        return effects


def _locations(margins: Mapping[int, Margin], center: Array, places: list[int], form: int) -> Array:
    """Intercepts, thresholds and slopes at predictors of 0. Below them, each row's influence."""
    means, cuts, slopes, count = [], [], [], len(places)
    for j in range(len(center)):
        if j not in margins:
            means.append(
                np.pad(
                    center[None, j : j + 1], ((0, len(next(iter(margins.values())).seen)), (0, 0))
                )
            )
            continue
        own = np.vstack([margins[j].estimates, margins[j].effects[form]])
        if margins[j].codes is None:
            slopes.append(own[:, 1:-1])
            means.append(own[:, :1] - slopes[-1] @ center[places, None])
        else:
            slopes.append(own[:, own.shape[1] - count :])
            cuts.append(own[:, : own.shape[1] - count] + slopes[-1] @ center[places, None])
    return np.hstack([*means, *cuts, *slopes])
