"""The first stage for ordered items, alone or beside continuous variables.

A correlation's influence is its own score, less what the margins' errors pass on to it,
over its information. Two forms are kept. The plain one is exact for the continuous
variables whatever their distribution. The score form replaces every derivative by a mean
product of normal-theory scores; it defines WLSMV. With ordered items alone they are equal.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchsem._linalg.matrices import unvech
from torchsem._moments.checks import check_variances
from torchsem._moments.first_stage import FirstStage
from torchsem._moments.influence import HeldInfluence, Influence
from torchsem._moments.moments import Moments
from torchsem._moments.polychoric import (
    INFINITE_THRESHOLD,
    MAX_CORRELATION,
    Array,
    density,
    polychoric,
    polyserial,
)
from torchsem._notes import Note, listing
from torchsem._runtime import require_memory
from torchsem.errors import DataError, DataWarning


@dataclass
class _Margins:
    """The k ordered items as codes, and the c continuous variables as z-scores."""

    codes: Array  # (k, n)
    sizes: Array  # (k,) categories
    cuts: Array  # (k, K + 1)
    effect: Array  # (k, K, K − 1): a category's influence on each threshold
    z: Array  # (c, n)


def _margins(items: Array, z: Array, categories: Mapping[str, Tensor]) -> _Margins:
    for item, (name, wanted) in zip(items, categories.items(), strict=True):
        if len(absent := np.setdiff1d(wanted.cpu().numpy(), item)):
            raise DataError(f"No row has the category {absent[0]:g} of the ordered item {name!r}.")
    codes = np.array([np.unique(item, return_inverse=True)[1] for item in items])
    sizes = codes.max(1) + 1
    levels = np.arange(sizes.max())
    below = (
        np.array([np.bincount(c, minlength=len(levels)).cumsum() for c in codes]) / codes.shape[1]
    )
    cuts = ndtri(np.pad(below, ((0, 0), (1, 0)))).clip(-INFINITE_THRESHOLD, INFINITE_THRESHOLD)
    real = levels[:-1] < sizes[:, None] - 1
    slope = np.where(real, 1 / density(cuts[:, 1:-1]), 0)
    effect = ((levels[:, None] <= levels[:-1]) - below[:, None, :-1]) * slope[:, None]
    return _Margins(codes, sizes, cuts, effect, z)


def empty_cell_note(pairs: Iterable[str]) -> Note:
    message = (
        f"The 2 x 2 table of {listing(pairs, 6)} has an empty cell; half a row was moved into it."
    )
    return Note(message, "empty_cell", DataWarning)


def limit_note(pairs: Iterable[str]) -> Note:
    message = f"The correlation of {listing(pairs)} reached ±{MAX_CORRELATION}; "
    return Note(message + "standard errors are unreliable.", "perfect_correlation", DataWarning)


def _item_pairs(m: _Margins, names: Sequence[str], notes: list[Note]) -> tuple[Array, Array]:
    """Polychoric correlations (P,) and influence values (P, n), for the pairs i < j."""
    (k, n), width = m.codes.shape, int(m.sizes.max())
    i, j = np.triu_indices(k, 1)
    indicators = (m.codes[:, None] == np.arange(width)[:, None]).reshape(-1, n).astype(float)
    counts = (indicators @ indicators.T).reshape(k, width, k, width)[i, :, j]
    empty = m.sizes[i] * m.sizes[j] - (counts > 0).sum((1, 2))
    pair_names = np.array(
        [f"{names[a]} with {names[b]}" for a, b in zip(i.tolist(), j.tolist(), strict=True)]
    )
    # An empty cell sends a 2 × 2 table's estimate to ±1. Moving half a row into it, with
    # the margins kept, is the usual repair.
    repaired = (m.sizes[i] == 2) & (m.sizes[j] == 2) & (empty > 0)
    adjusted = counts.copy()
    direction = np.where((counts[:, 0, 0] == 0) | (counts[:, 1, 1] == 0), 0.5, -0.5) * repaired
    adjusted[:, :2, :2] += direction[:, None, None] * np.array([[1, -1], [-1, 1]])
    if repaired.any():
        notes.append(empty_cell_note(pair_names[repaired]))
    if (sparse := (empty > 0) & ~repaired).any():
        message = f"{sparse.sum()} of {len(i)} tables of two ordered items have an empty cell"
        notes.append(Note(f"{message} ({listing(pair_names[sparse], 3)}); none was changed."))
    start = np.corrcoef(m.codes)[i, j]
    fit = polychoric(adjusted / n, m.cuts[i], m.cuts[j], start)
    passed_on = (m.effect[i] @ fit.first[..., None]) + (
        m.effect[j] @ fit.second[..., None]
    ).transpose(0, 2, 1)
    information = (adjusted / n * fit.scores**2).sum((1, 2))
    cells = (fit.scores - passed_on) / np.maximum(information, 1e-300)[:, None, None]
    cell_of = m.codes[i] * width + m.codes[j]
    return fit.rho, np.take_along_axis(cells.reshape(len(i), -1), cell_of, 1)


def _normal_scores(z: Array) -> Array:
    """Scores of a standard normal in its mean and variance, (c, 2, n)."""
    return np.stack([z, (z * z - 1) / 2], 1)


def _continuous_effect(z: Array, by_scores: bool) -> Array:
    """Influence on each z-score's mean and variance, (c, 2, n)."""
    if not by_scores:
        return np.stack([z, z * z - 1], 1)
    scores = _normal_scores(z)
    return np.linalg.pinv(scores @ scores.transpose(0, 2, 1) / z.shape[1], 1e-10) @ scores


def _passed_on(scores: Array, margin_scores: Array, effect: Array) -> Array:
    return ((margin_scores * scores[:, None]).mean(2, keepdims=True) * effect).sum(1)


def _mixed_pairs(m: _Margins, item: int, effects: Sequence[Array]) -> tuple[Array, list[Array]]:
    """One item's covariances with every z-score, and their influence values in both forms."""
    codes, cuts = m.codes[item], m.cuts[item]
    start = m.z @ ((codes - codes.mean()) / codes.std()) / len(codes)
    fit = polyserial(m.z, cuts[codes], cuts[codes + 1], start)
    levels = np.arange(len(cuts) - 2)
    cross = (fit.scores * fit.upper) @ (codes[:, None] == levels)
    cross += (fit.scores * fit.lower) @ (codes[:, None] == levels + 1)
    own = fit.scores - cross / len(codes) @ m.effect[item][codes].T
    conditional = np.stack([-fit.value, -fit.value * m.z / 2], 1)
    information = np.maximum((fit.scores**2).mean(1, keepdims=True), 1e-300)
    return fit.rho, [
        (own - _passed_on(fit.scores, scores, effect)) / information
        + fit.rho[:, None] * effect[:, 1] / 2
        for scores, effect in zip(
            (conditional, conditional + _normal_scores(m.z)), effects, strict=True
        )
    ]


def _continuous_pairs(z: Array, effect: Array) -> tuple[Array, list[Array]]:
    """Pearson correlations for the pairs i < j, and their influence values in both forms."""
    i, j = np.triu_indices(len(z), 1)
    products = z[i] * z[j]
    r = products.mean(1, keepdims=True)
    left = np.maximum(1 - r * r, 1e-12)
    scores = (r + products) / left - r * (z[i] ** 2 - 2 * r * products + z[j] ** 2) / left**2
    by_scores = scores.copy()
    for a, b in ((i, j), (j, i)):
        pull = (z[a] - r * z[b]) / left
        by_scores -= _passed_on(scores, np.stack([pull, (pull * z[a] - 1) / 2], 1), effect[a])
    by_scores /= (scores**2).mean(1, keepdims=True)
    return r[:, 0], [products - r, by_scores + r * (effect[i, 1] + effect[j, 1]) / 2]


def _correlations(
    m: _Margins, is_item: Array, names: Sequence[str], effects: Sequence[Array], notes: list[Note]
) -> tuple[Array, Array]:
    """Of all pairs i ≤ j: the estimates, and their influence values in each form."""
    p, items, others = len(is_item), np.flatnonzero(is_item), np.flatnonzero(~is_item)
    i, j = np.triu_indices(p)
    slot = np.zeros((p, p), int)
    slot[i, j] = slot[j, i] = np.arange(len(i))
    values, forms = (i == j).astype(float), np.zeros((len(effects), len(i), m.codes.shape[1]))

    def among(variables: Array) -> Array:
        return slot[np.ix_(variables, variables)][np.triu_indices(len(variables), 1)]

    if len(items) > 1:
        values[among(items)], forms[:, among(items)] = _item_pairs(
            m, [names[k] for k in items.tolist()], notes
        )
    if len(others):
        forms[:, slot[others, others]] = [effect[:, 1] for effect in effects]
        values[among(others)], forms[:, among(others)] = _continuous_pairs(m.z, effects[1])
        for position, pairs in enumerate(slot[np.ix_(items, others)]):
            values[pairs], forms[:, pairs] = _mixed_pairs(m, position, effects)
    at_limit = (i < j) & (np.abs(values) > MAX_CORRELATION - 1e-6) & (is_item[i] | is_item[j])
    if at_limit.any():
        notes.append(
            limit_note(f"{names[a]} with {names[b]}" for a, b in np.stack([i, j], 1)[at_limit])
        )
    return values, forms


class OrderedStage(FirstStage):
    """`_forms` has the plain influence, and then the score form if that differs."""

    _forms: list[HeldInfluence]

    @property
    def influence(self) -> Influence:
        return self._forms[0]

    @property
    def score_influence(self) -> Influence:
        return self._forms[-1]


class Ordinal(OrderedStage):
    """From one data set, (1, n, p). Its means are the continuous variables', then thresholds."""

    def __init__(
        self, rows: Tensor, names: Sequence[str], categories: Mapping[str, Tensor]
    ) -> None:
        self.count, p = rows.shape[1:]
        require_memory(
            5 * self.count * p * p,
            f"Polychoric moments of {p} variables",
            "Use fewer items or rows.",
        )
        check_variances(rows[0].amax(0) - rows[0].amin(0), names)
        columns, is_item = rows[0].cpu().numpy().T, np.isin(names, list(categories))
        mean, deviation = columns.mean(1), np.where(is_item, 1, columns.std(1))
        z = ((columns - mean[:, None]) / deviation[:, None])[~is_item]
        m, notes = _margins(columns[is_item], z, categories), list[Note]()
        effects = [
            _continuous_effect(z, by_scores) for by_scores in (False, True)[: 1 + bool(len(z))]
        ]
        correlations, forms = _correlations(m, is_item, names, effects, notes)
        units = np.outer(deviation, deviation)[np.triu_indices(p)]
        forms *= units[:, None]
        cuts = [m.cuts[k, 1:size] for k, size in enumerate(m.sizes)]
        cut_effects = [m.effect[k, m.codes[k], : size - 1].T for k, size in enumerate(m.sizes)]

        def tensor(*parts: Array) -> Tensor:
            return torch.as_tensor(np.concatenate(parts).T, device=rows.device)[None]

        self.moments = Moments(
            unvech(tensor(correlations * units), p), tensor(mean[~is_item], *cuts)
        )
        self.center, self.notes = tensor(mean), tuple(notes)
        self._forms = [
            HeldInfluence(
                rows - self.center,
                tensor(form, effect[:, 0] * deviation[~is_item, None], *cut_effects),
            )
            for form, effect in zip(forms, effects, strict=True)
        ]
