"""Ordered items, alone or beside continuous ones: their moments and influence values.

A correlation's influence is its own score, less what the margins' errors pass on to it,
over its information. Two forms are kept. The plain one is exact for the continuous
variables whatever their distribution. The score form replaces every derivative by a mean
product of normal-theory scores; it defines WLSMV. With ordered items alone they are equal.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchsem._data import checks
from torchsem._data.influence import HeldRows
from torchsem._data.polychoric import (
    INFINITE_THRESHOLD,
    MAX_CORRELATION,
    Array,
    density,
    polychoric,
    polyserial,
)
from torchsem._data.sample import Moments, Sample
from torchsem._notes import Note, listing
from torchsem._runtime import require_memory
from torchsem.errors import DataError, DataWarning

_MAX_CATEGORIES = 30


@dataclass
class _Margins:
    """The k ordered items as codes, and the c continuous variables as z-scores."""

    codes: Array  # (k, n)
    sizes: Array  # (k,) categories
    cuts: Array  # (k, K + 1)
    effect: Array  # (k, K, K − 1): a category's influence on each threshold
    z: Array  # (c, n)


def _margins(items: Array, z: Array, names: Sequence[str]) -> _Margins:
    codes = np.array([np.unique(item, return_inverse=True)[1] for item in items])
    sizes = codes.max(1) + 1
    if (many := sizes > _MAX_CATEGORIES).any():
        k = int(many.argmax())
        raise DataError(
            f"The ordered item {names[k]!r} has {sizes[k]} different values; the limit is "
            f"{_MAX_CATEGORIES}. Treat it as continuous."
        )
    levels = np.arange(sizes.max())
    below = (
        np.array([np.bincount(c, minlength=len(levels)).cumsum() for c in codes]) / codes.shape[1]
    )
    cuts = ndtri(np.pad(below, ((0, 0), (1, 0)))).clip(-INFINITE_THRESHOLD, INFINITE_THRESHOLD)
    real = levels[:-1] < sizes[:, None] - 1
    slope = np.where(real, 1 / density(cuts[:, 1:-1]), 0)
    effect = ((levels[:, None] <= levels[:-1]) - below[:, None, :-1]) * slope[:, None]
    return _Margins(codes, sizes, cuts, effect, z)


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
        message = f"The 2 x 2 table of {listing(pair_names[repaired], 6)} has an empty cell; "
        notes.append(Note(message + "half a row was moved into it.", "empty_cell", DataWarning))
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


def ordinal_sample(values: Tensor, names: tuple[str, ...], ordered: Sequence[str]) -> Sample:
    n, p = values.shape
    require_memory(
        5 * n * p * p, f"Polychoric moments of {p} variables", "Use fewer items or rows."
    )
    checks.check_variances(values.amax(0) - values.amin(0), names)
    columns = values.cpu().numpy().T
    is_item = np.array([name in ordered for name in names])
    items, others = np.flatnonzero(is_item), np.flatnonzero(~is_item)
    mean, deviation = columns.mean(1), np.where(is_item, 1, columns.std(1))
    m = _margins(columns[items], ((columns - mean[:, None]) / deviation[:, None])[others], ordered)
    notes: list[Note] = []
    i, j = np.triu_indices(p)
    slot = np.zeros((p, p), int)
    slot[i, j] = slot[j, i] = np.arange(len(i))
    unit = (i == j).astype(float)
    forms = np.zeros((2 if len(others) else 1, len(i), n))
    effects = [_continuous_effect(m.z, by_scores) for by_scores in (False, True)[: len(forms)]]

    def among(variables: Array) -> Array:
        return slot[np.ix_(variables, variables)][np.triu_indices(len(variables), 1)]

    if len(items) > 1:
        unit[among(items)], forms[:, among(items)] = _item_pairs(m, ordered, notes)
    if len(others):
        forms[:, slot[others, others]] = [effect[:, 1] for effect in effects]
        unit[among(others)], forms[:, among(others)] = _continuous_pairs(m.z, effects[1])
        for position, item in enumerate(items):
            unit[slot[item, others]], forms[:, slot[item, others]] = _mixed_pairs(
                m, position, effects
            )
        forms *= (deviation[i] * deviation[j])[:, None]
    if (
        extreme := (i < j) & (np.abs(unit) > MAX_CORRELATION - 1e-6) & (is_item[i] | is_item[j])
    ).any():
        pairs = listing(
            f"{names[a]} with {names[b]}" for a, b in zip(i[extreme], j[extreme], strict=True)
        )
        message = (
            f"The correlation of {pairs} reached ±{MAX_CORRELATION}; "
            "standard errors are unreliable."
        )
        notes.append(Note(message, "perfect_correlation", DataWarning))
    cuts = [m.cuts[k, 1:size] for k, size in enumerate(m.sizes)]
    cut_effects = [m.effect[k, m.codes[k], : size - 1].T for k, size in enumerate(m.sizes)]
    influence = [
        np.concatenate([form, effect[:, 0] * deviation[others, None], *cut_effects]).T
        for form, effect in zip(forms, effects, strict=True)
    ]

    def tensor(array: Array) -> Tensor:
        return torch.as_tensor(array, device=values.device)[None]

    cov = (unit * deviation[i] * deviation[j])[slot]
    return Sample(
        names,
        Moments(tensor(cov[None]), tensor(np.concatenate([mean[others], *cuts])[None])),
        (n,),
        influence=(HeldRows(tensor(influence[0]), is_data=False),),
        score_influence=(HeldRows(tensor(influence[-1]), is_data=False),),
        thresholds={name: int(size) - 1 for name, size in zip(ordered, m.sizes, strict=True)},
        center=tensor(mean),
        notes=tuple(notes),
    )
