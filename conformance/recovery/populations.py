"""Populations in plain NumPy: two factors, a skewed predictor far from 0, and an outcome.

    f, g        measured by x1 to x3 and x4 to x6, in unequal units
    y = 1 + b1 f + b2 g + b3 w + b4 fg + noise

Groups differ in every way that the case's equality constraints allow.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

# For each kind of groups, what they share.
SHARED = {
    "free groups": (),
    "equal loadings": ("loadings",),
    "equal intercepts": ("loadings", "intercepts"),
    "equal regressions": ("loadings", "intercepts", "regressions"),
    "equal residuals": ("loadings", "residuals"),
    "equal factor moments": ("loadings", "intercepts", "means", "lv.variances", "lv.covariances"),
}
FEATURES = (
    *SHARED,
    *("means", "missing values", "ordered items", "weights", "clusters", "two levels"),
    *("interaction", "exploratory", "imputations", "nonlinear constraint", "no bounds"),
)
# The pairs that the manual says are refused, or that mean nothing together.
_EXCLUDED = [
    *itertools.combinations(SHARED, 2),
    *(("two levels", x) for x in ("ordered items", "weights", "clusters", "interaction")),
    ("interaction", "ordered items"),
    ("interaction", "exploratory"),
    ("imputations", "missing values"),
    ("imputations", "two levels"),  # This imputer is for one level.
]
PAIRS = [
    pair
    for pair in itertools.combinations(FEATURES, 2)
    if pair not in _EXCLUDED and pair[::-1] not in _EXCLUDED
]
ITEMS = ("x1", "x2", "x3", "x4", "x5", "x6")
FACTOR_OF = dict(zip(ITEMS, "fffggg", strict=True))
ROWS, CLUSTER_SIZE, IMPUTATIONS = 4000, 8, 10  # The rows are each group's.
_CUTS = (-0.7, 0.2, 1.0)  # Of an ordered item, in the first group's standard deviations.


@dataclass
class Group:
    """One group's true values. Each factor's marker has a loading of 1."""

    loadings: np.ndarray
    intercepts: np.ndarray
    residuals: np.ndarray
    factor_means: np.ndarray
    factor_cov: np.ndarray
    slopes: np.ndarray  # b1 to b4
    noise: float

    @property
    def item_deviations(self) -> np.ndarray:
        return np.sqrt(self.loadings**2 * self.factor_cov.diagonal().repeat(3) + self.residuals)

    @property
    def factor_correlation(self) -> float:
        return self.factor_cov[0, 1] / np.sqrt(self.factor_cov.diagonal().prod())


@dataclass
class Population:
    features: tuple[str, ...]
    groups: list[Group]
    between_cov: np.ndarray  # of the factors at level 2
    tables: list[pd.DataFrame] = field(default_factory=list)  # one, or the imputations
    factors: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))  # each row's

    def has(self, *features: str) -> bool:
        return not set(features).isdisjoint(self.features)

    @property
    def shared(self) -> tuple[str, ...]:
        return next((SHARED[name] for name in self.features if name in SHARED), ())


def _group(rng: np.random.Generator, units: np.ndarray, is_first: bool) -> Group:
    loadings = rng.uniform(0.7, 1.3, 6) * units
    loadings[[0, 3]] = 1
    deviations, correlation = rng.uniform(0.8, 1.3, 2), rng.uniform(-0.2, 0.55)
    cov = np.outer(deviations, deviations) * [[1, correlation], [correlation, 1]]
    return Group(
        loadings,
        rng.uniform(1, 5, 6) * units,
        rng.uniform(0.3, 0.7, 6) * units**2,
        np.zeros(2) if is_first else rng.uniform(0.3, 1, 2) * [1, -1],
        cov,
        rng.uniform(0.2, 0.5, 4) * [1, -1, 0.3, 1],
        rng.uniform(0.4, 0.8),
    )


def _groups(rng: np.random.Generator, features: tuple[str, ...]) -> list[Group]:
    units = np.array([1, 2, 0.6, 1, 0.5, 1.5])
    first, second = _group(rng, units, True), _group(rng, units, False)
    shared = next((SHARED[name] for name in features if name in SHARED), None)
    attributes = {
        "loadings": ["loadings"],
        "intercepts": ["intercepts"],
        "regressions": ["slopes"],
        "residuals": ["residuals", "noise"],
        "means": ["factor_means"],
        "lv.variances": ["factor_cov"],
    }
    for name in (name for word in shared or () for name in attributes.get(word, ())):
        setattr(second, name, getattr(first, name))
    if "interaction" in features:  # Without equal intercepts, the markers locate the origin.
        second.intercepts[[0, 3]] = first.intercepts[[0, 3]]
    for group in (first, second):
        group.slopes[3] *= "interaction" in features
        if "nonlinear constraint" in features:
            group.slopes[2] = -group.slopes[0] * group.slopes[1]
    return [first] if shared is None else [first, second]


def _noise(rng: np.random.Generator, columns: int, is_clustered: bool) -> np.ndarray:
    """Standard normal. In clusters, a third of its variance lies between them."""
    own = rng.normal(size=(ROWS, columns))
    if not is_clustered:
        return own
    shared = rng.normal(size=(ROWS // CLUSTER_SIZE, columns)).repeat(CLUSTER_SIZE, 0)
    return (own * 2**0.5 + shared) / 3**0.5


def _rows(rng: np.random.Generator, population: Population, group: Group) -> pd.DataFrame:
    is_clustered = population.has("clusters")
    factors = _noise(rng, 2, is_clustered) @ np.linalg.cholesky(group.factor_cov).T
    errors = _noise(rng, 7, is_clustered) * np.sqrt([*group.residuals, group.noise])
    w = 40 + rng.gamma(8, 0.7, ROWS)
    within = factors.copy()
    factors += group.factor_means
    if population.has("two levels"):
        clusters = rng.normal(size=(ROWS // CLUSTER_SIZE, 9)).repeat(CLUSTER_SIZE, 0)
        factors += clusters[:, :2] @ np.linalg.cholesky(population.between_cov).T
        errors += clusters[:, 2:] * np.sqrt([*group.residuals, group.noise]) / 2
    items = group.intercepts + factors.repeat(3, 1) * group.loadings + errors[:, :6]
    y = 1 + np.c_[factors, w, factors.prod(1)] @ group.slopes + errors[:, 6]
    true = within if population.has("two levels") else factors
    return pd.DataFrame(np.c_[items, y, w, true], columns=[*ITEMS, "y", "w", "true f", "true g"])


def _imputed(rng: np.random.Generator, table: pd.DataFrame, is_missing: np.ndarray) -> pd.DataFrame:
    """y from its regression on the rest in each group, with drawn coefficients and variance."""
    table, items = table.copy(), table[list(ITEMS)].to_numpy()
    products = (items[:, :3, None] * items[:, None, 3:]).reshape(len(table), -1)
    design = np.c_[np.ones(len(table)), items, table.w, products]
    for own in (table.group == label for label in table.group.unique()):
        seen, unseen = own & ~is_missing, own & is_missing
        x, y = design[seen], table.y[seen].to_numpy()
        coefficients, squares = np.linalg.lstsq(x, y)[:2]
        variance = squares[0] / rng.chisquare(len(y) - x.shape[1])
        root = np.linalg.inv(np.linalg.qr(x, mode="r")) * variance**0.5
        coefficients = coefficients + root @ rng.normal(size=x.shape[1])
        noise = rng.normal(size=unseen.sum()) * variance**0.5
        table.loc[unseen, "y"] = design[unseen] @ coefficients + noise
    return table


def draw(features: tuple[str, ...], seed: int) -> Population:
    rng = np.random.default_rng([seed, *(FEATURES.index(name) for name in features)])
    population = Population(features, _groups(rng, features), np.array([[0.4, 0.1], [0.1, 0.3]]))
    parts = [
        _rows(rng, population, group).assign(group=label)
        for label, group in zip("ab", population.groups, strict=False)
    ]
    table = pd.concat(parts, ignore_index=True)
    table["cluster"] = table.index // CLUSTER_SIZE
    if population.has("weights"):  # Rows with a high y or x1 are half as likely to be sampled.
        is_high = (table.y > table.y.median()) | (table.x1 > table.x1.quantile(0.8))
        table["weight"] = np.where(is_high, 2.0, 1.0)
        table = table[rng.random(len(table)) * table.weight < 1].reset_index(drop=True)
    if population.has("missing values"):
        # At random given w, where the method allows that, and otherwise completely at random.
        is_at_random = not population.has("ordered items", "interaction")
        chance = np.where(is_at_random & (table.w > table.w.median()), 0.3, 0.1)
        for name in ("x2", "x4", "y"):
            table.loc[rng.random(len(table)) < chance, name] = np.nan
    population.tables = [table]
    if population.has("imputations"):
        is_missing = rng.random(len(table)) < 0.15
        population.tables = [_imputed(rng, table, is_missing) for _ in range(IMPUTATIONS)]
    first = population.groups[0]
    for each in population.tables if population.has("ordered items") else ():
        for name, origin, unit in zip(ITEMS, first.intercepts, first.item_deviations, strict=True):
            centred = each[name] - origin
            if "intercepts" not in population.shared:  # Every category must occur in each group.
                centred = each[name] - each[name].groupby(each.group).transform("mean")
            each[name] = (centred.to_numpy()[:, None] > unit * np.array(_CUTS)).sum(1) + 0 * centred
    population.factors = table[["true f", "true g"]].to_numpy()
    return population
