"""The oracle for parameters that vary: individual times, moderators, random slopes and classes.

Each population is generated in plain NumPy, with unequal units and predictors far from 0.
"""

import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import torchsem
from conformance.recovery.checks import MOST_ERRORS

UNITS = 3000  # Rows, or with random slopes ten times the clusters.
_ITEMS = ["x1", "x2", "x3", "x4"]
_CLUSTER_SIZE = 10

Truth = dict[tuple[str, str, str, int], float]  # By lhs, op, rhs and group, which counts from 1.


class Case(NamedTuple):
    text: str
    table: pd.DataFrame
    truth: Truth
    build: dict[str, Any]
    fit: dict[str, Any]


def _groups(features: tuple[str, ...], count: int) -> np.ndarray:
    """0 or 1 for each unit. The second group differs from the first."""
    return np.arange(count) % 2 * ("groups" in features)


def _times(rng: np.random.Generator, n: int, features: tuple[str, ...]) -> Case:
    group = _groups(features, n)
    start, rate = rng.multivariate_normal([150, 2], [[9, 0.6], [0.6, 0.25]], n).T
    times = 8 + np.arange(4) + rng.uniform(-0.5, 0.5, (n, 4))
    values = start[:, None] + (rate + group)[:, None] * times + rng.normal(0, 0.5, (n, 4))
    table = pd.DataFrame(np.c_[values, times], columns=[*_ITEMS, "t1", "t2", "t3", "t4"])
    slopes = " + ".join(f'data("t{k}")*x{k}' for k in range(1, 5))
    text = f"i =~ 1*x1 + 1*x2 + 1*x3 + 1*x4\ns =~ {slopes}"
    truth = {}
    for g in np.unique(group) + 1:
        truth |= {("i", "~1", "", g): 150, ("s", "~1", "", g): 1 + g, ("s", "~~", "s", g): 0.25}
        truth |= {("i", "~~", "s", g): 0.6, ("x2", "~~", "x2", g): 0.25}
    build = {"int_ov_free": False, "int_lv_free": True}
    return Case(text, table.assign(group=group), truth, build, {})


def _moderators(rng: np.random.Generator, n: int, features: tuple[str, ...]) -> Case:
    group, age = _groups(features, n), rng.uniform(-10, 20, n)
    is_ordered = "ordered items" in features
    f = 0.02 * age + rng.normal(size=n)
    loadings = np.c_[np.ones(n), 0.8 + 0.01 * (1 + group) * age, np.full((n, 2), 0.9)]
    noise = rng.normal(size=(n, 4))
    noise[:, 3] *= 1 if is_ordered else np.exp(0.03 * age / 2)
    values = f[:, None] * loadings + noise + np.outer(-0.02 * age, [0, 0, 1, 0])
    values = np.digitize(values, [-0.5, 0.8]) if is_ordered else values * [1, 1, 1, 100] + 50
    moderated = ["f =~ x2", "x3 ~ 1", "f ~ 1", *["x4 ~~ x4"] * (not is_ordered)]
    truth = {}
    for g in np.unique(group) + 1:
        slopes = zip(moderated, (0.01 * g, -0.02, 0.02, 0.03), strict=False)
        truth |= {(name, "by", "age", g): slope for name, slope in slopes}
        truth |= {("f", "=~", "x2", g): 0.8, ("f", "~~", "f", g): 1}
    build = {"moderators": {"age": moderated}, "identification": "marker"}
    table = pd.DataFrame(values, columns=_ITEMS).assign(age=age, group=group)
    return Case("f =~ x1 + x2 + x3 + x4", table, truth, build, {})


def _random_slopes(rng: np.random.Generator, n: int, features: tuple[str, ...]) -> Case:
    count = n // _CLUSTER_SIZE
    school = rng.permutation(np.arange(n) % count)
    group, w = _groups(features, count), rng.normal(20, 2, count)
    level, s, t = rng.multivariate_normal(
        np.zeros(3), [[1, 0.2, 0], [0.2, 0.25, 0], [0, 0, 4e-4]], count
    ).T
    s, t = s + (0.1 + 0.2 * group) * w - 2, t + 0.03
    u, v = rng.normal(3, 1, n), rng.normal(0, 25, n)
    outcome = s[school] * u + t[school] * v + rng.normal(size=n)
    truth: Truth = {}
    for g in np.unique(group) + 1:
        truth |= {("s", "~", "w", g): 0.2 * g - 0.1, ("s", "~~", "s", g): 0.25}
        truth |= {("t", "~1", "", g): 0.03, ("t", "~~", "t", g): 4e-4}
    values = np.outer(outcome + level[school], [1, 0.8, 2]) + rng.normal(size=(n, 3))
    table = pd.DataFrame(values, columns=_ITEMS[:3])
    if "latent outcome" in features:
        within = 'f =~ x1 + x2 + x3\nf ~ rv("s")*u + rv("t")*v'
        between = "g =~ x1 + x2 + x3\nx1 ~~ 0*x1\nx2 ~~ 0*x2\nx3 ~~ 0*x3\ns ~ w\ng ~~ s"
        truth[("g", "=~", "x2", 1)] = 0.8
    else:
        within = 'x2 ~ rv("s")*u + rv("t")*v'
        between = "s ~ w\nx2 ~~ s"
        table["x2"] = outcome + level[school]
        truth[("x2", "~~", "s", 1)] = 0.2
    table = table.assign(u=u, v=v, w=w[school], school=school, group=group[school])
    text = f"level: 1\n{within}\nlevel: 2\n{between}"
    return Case(text, table, truth, {"identification": "marker"}, {"cluster": "school"})


def _classes(rng: np.random.Generator, n: int, features: tuple[str, ...]) -> Case:
    year = rng.normal(2000, 5, n)
    is_second = rng.random(n) < 1 / (1 + np.exp(1 - 0.1 * (year - 2000)))
    shifts = np.array([2.5, -2.5, 2, 2])
    values = np.outer(is_second, shifts) - shifts / 2 + rng.normal(size=(n, 4))
    truth: Truth = {("class", "logit", "year", 2): 0.1}
    build: dict[str, Any] = {"classes": 2, "class_predictors": ["year"]}
    if "ordered items" in features:
        text, values = "x1 + x2 + x3 + x4 | t1", values > 0
        truth |= {("x1", "|", "t1", 1): 1.25, ("x3", "|", "t1", 2): -1}
    else:
        values[:, 2] += is_second * rng.normal(size=n)
        text = "x1 ~~ x1; x2 ~~ x2; x3 ~~ x3; x4 ~~ x4"
        if "factor" in features:
            values += np.outer(rng.normal(size=n), [1, 0.8, 0.6, 0.9])
            text = "f =~ x1 + x2 + x3 + x4"
            build |= {"group_equal": ["loadings"], "identification": "marker"}
            truth |= {("f", "=~", "x2", 1): 0.8}
        values = values * [1, 1, 1, 100] + 50
        truth |= {("x1", "~1", "", 1): 48.75, ("x4", "~1", "", 2): 150, ("x3", "~~", "x3", 2): 2}
    return Case(
        text, pd.DataFrame(values * 1.0, columns=_ITEMS).assign(year=year), truth, build, {}
    )


_DESIGNS = ("missing values", "weights", "clusters")
_FAMILIES = {
    "individual times": (_times, ("groups", *_DESIGNS)),
    "moderators": (_moderators, ("groups", "ordered items", *_DESIGNS)),
    "random slopes": (_random_slopes, ("groups", "latent outcome", "missing values")),
    "classes": (_classes, ("ordered items", "factor", *_DESIGNS)),
}
CASES = [
    (family, features)
    for family, (_, allowed) in _FAMILIES.items()
    for count in range(3)
    for features in itertools.combinations(allowed, count)
    if features != ("ordered items", "factor")
]


def draw(family: str, features: tuple[str, ...], seed: int, units: int = UNITS) -> Case:
    """One family's model and data, with these features."""
    rng = np.random.default_rng([seed, CASES.index((family, features))])
    text, table, truth, build, fit = _FAMILIES[family][0](rng, units, features)
    is_high = table.x1 > table.x1.mean()
    if "groups" in features:
        build, fit = build | {"groups": [0, 1]}, fit | {"group": "group"}
    if "ordered items" in features:
        build |= {"ordered": _ITEMS}
    if "missing values" in features:  # At random, given what the model has.
        cause = is_high if "x1" in text else table.u > 3
        table["x2"] = table.x2.mask(rng.random(len(table)) < 0.1 + 0.4 * cause)
        fit |= {"missing": "fiml"}
    if "weights" in features:  # Rows with a high outcome are sampled more often.
        chance = np.where(is_high, 1, 0.4)
        table = table.assign(weight=1 / chance)[rng.random(len(table)) < chance]
        fit |= {"weights": "weight"}
    if "clusters" in features:  # A row's copy adds no information.
        table = table.assign(cluster=table.index).loc[table.index.repeat(2)]
        fit |= {"cluster": "cluster"}
    return Case(text, table.reset_index(drop=True), truth, build, fit)


def errors(case: Case) -> pd.Series:
    """Each estimate less its truth, in standard errors. They are NaN after an irregular fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchsem.SEMWarning)
        result = torchsem.SEMModule(case.text, **case.build).fit(case.table, **case.fit)
    rows = result.estimates().set_index(["lhs", "op", "rhs", "group"]).loc[list(case.truth)]
    return (rows.est - list(case.truth.values())) / rows.se * (1 if result.is_regular else np.nan)


def faults(case: Case) -> list[str]:
    try:
        found = errors(case)
    except torchsem.SEMError as error:
        return [f"torchsem raised {error!r}"]
    return [
        f"{key} is {z:.1f} standard errors off"
        for key, z in found.items()
        if not abs(z) <= MOST_ERRORS
    ]
