"""The options that the families are crossed with.

An option is a function of the case and a random generator. It changes the data or the arguments
of both programs, and adds a tag. To compare another argument, write one and list it in `OPTIONS`.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator

from conformance.case import Case

GROUP_EQUAL = (
    "loadings",
    "intercepts",
    "means",
    "regressions",
    "residuals",
    "residual.covariances",
    "lv.variances",
    "lv.covariances",
)
LAVAAN_ERRORS = {
    "normal": "standard",
    "sandwich": "robust.sem",
    "huber_white": "robust.huber.white",
}
ROWS_IN_A_GROUP = (250, 500)  # enough that nearly every fit converges to a proper solution
UNIT_RANGE = (0.4, 4.0)  # variances differ up to 100-fold; beyond that lavaan's ginv loses rank


def pick(rng: Generator, **weights: float) -> str:
    shares = np.array(list(weights.values()))
    return str(rng.choice(list(weights), p=shares / shares.sum()))


def misspecification(case: Case, rng: Generator) -> None:
    """A small residual correlation that the text leaves out."""
    if rng.random() < 0.5:
        names = case.model.items + case.model.outcomes
        pair = (names[0], case.model.predictors[-1] if len(names) < 3 else names[-1])
        case.model.correlations.setdefault(pair, 0.2)
        case.tags.add("misspecified")


def design(case: Case, rng: Generator) -> None:
    """One group of continuous variables, several groups, or ordered items."""
    can_cut = not case.model.needs_continuous_items and bool(case.model.items)
    kind = pick(rng, one_group=4, groups=3.5, ordinal=3 * can_cut)
    case.tags.add(kind)
    if kind == "groups":
        labels = ["a", "b", "c"][: 2 + (rng.random() < 0.3)]
        case.build["groups"] = case.lavaan["group.label"] = labels
        case.fit["group"] = case.lavaan["group"] = "g"
        case.tags.add(f"{len(labels)}_groups")


def rows(case: Case, rng: Generator) -> None:
    heavy_tails = rng.random() < 0.4
    case.tags.add("heavy_tails" if heavy_tails else "normal_data")
    parts = [
        case.model.draw(int(rng.integers(*ROWS_IN_A_GROUP)), heavy_tails, shifted=k > 0)
        for k in range(len(case.groups) or 1)
    ]
    if case.groups:
        parts = [part.assign(g=label) for part, label in zip(parts, case.groups, strict=True)]
    case.data = pd.concat(parts, ignore_index=True)


def units(case: Case, rng: Generator) -> None:
    if not case.model.has_own_units and rng.random() < 0.4:
        names = case.model.observed
        case.data[names] *= np.exp(rng.uniform(*np.log(UNIT_RANGE), len(names)))
        case.tags.add("unequal_units")


def categories(case: Case, rng: Generator) -> None:
    if not case.has("ordinal"):
        return
    items = case.model.items + case.model.outcomes
    if rng.random() < 0.4:
        items = items[::2]
    for name in items:
        count = int(rng.integers(2, 6))
        shares = (np.arange(1, count) + rng.uniform(-0.3, 0.3, count - 1)) / count
        case.data[name] = np.searchsorted(case.data[name].quantile(shares), case.data[name])
    case.build["ordered"] = case.lavaan["ordered"] = items
    case.lavaan["conditional.x"] = False
    case.tags.add("all_ordered" if len(items) == len(case.model.observed) else "some_ordered")


def gaps(case: Case, rng: Generator) -> None:
    """Two variables lose values at random, more often where a third is high."""
    if case.has("ordinal") or rng.random() < 0.65:
        return
    cause, *incomplete = rng.choice(case.model.observed, 3, replace=False)
    chance = np.where(case.data[cause] > case.data[cause].median(), 0.25, 0.05)
    for name in incomplete:
        case.data.loc[rng.random(len(chance)) < chance, name] = np.nan
    method = pick(rng, listwise=1, two_stage=1, fiml=2)
    case.fit["missing"] = method
    case.tags.add(method)
    if method != "listwise":
        case.lavaan |= {"missing": "ml", "em.h1.tol": 1e-10, "em.h1.iter.max": 5000}


def means(case: Case, rng: Generator) -> None:
    implied = case.model.has_own_means or case.has("groups", "ordinal", "fiml")
    if not implied and (case.has("two_stage") or rng.random() < 0.4):
        case.build["means"] = case.lavaan["meanstructure"] = True
        case.tags.add("means")


def identification(case: Case, rng: Generator) -> None:
    free_units = bool(case.model.factors) and not case.model.has_own_units
    kind = pick(rng, marker=3, variance=2 * free_units)
    case.build["identification"], case.lavaan["std.lv"] = kind, kind == "variance"
    case.tags.add(kind)


def group_equal(case: Case, rng: Generator) -> None:
    if not case.groups or rng.random() < 0.15:
        return
    chances = {"loadings": 0.8, "intercepts": 0.55}
    words = [word for word in GROUP_EQUAL if rng.random() < chances.get(word, 0.25)]
    if not words:
        return
    case.build["group_equal"] = case.lavaan["group.equal"] = words
    case.tags |= {f"equal_{word}" for word in words}
    model = case.model
    if model.items and not model.has_own_units and rng.random() < 0.4:
        exempt = {"loadings": "f1 =~ y2", "intercepts": "y3 ~ 1", "residuals": "y1 ~~ y1"}
        if partial := [text for word, text in exempt.items() if word in words]:
            case.build["group_partial"], case.lavaan["group.partial"] = partial, list(partial)
            case.tags.add("group_partial")


def estimator(case: Case, rng: Generator) -> None:
    if case.has("ordinal"):
        # lavaan's weights for a binary covariate come from inverting a singular matrix.
        name = "uls" if case.model.binary else pick(rng, dwls=4, uls=1)
    elif case.has("fiml", "two_stage"):
        name = "ml"
    else:
        name = pick(rng, ml=6, gls=1.5, uls=1.2, dwls=1.2)
    case.fit["estimator"], case.lavaan["estimator"] = name, name.upper()
    case.tags.add(name)


def errors(case: Case, rng: Generator) -> None:
    """Those kinds of standard error that lavaan has for the estimator."""
    if case.has("uls", "dwls"):
        kind = "sandwich"
    elif case.has("gls"):
        kind = "normal"
    elif case.has("fiml"):
        kind = pick(rng, normal=1, huber_white=1)
    elif case.has("two_stage"):
        kind = pick(rng, normal=1, sandwich=1)
    else:
        kind = pick(rng, normal=2, sandwich=1, huber_white=1)
    case.fit["se"], case.lavaan["se"] = kind, LAVAAN_ERRORS[kind]
    case.tags.add(f"se_{kind}")


def tests(case: Case, rng: Generator) -> None:
    """lavaan's scaled indices come from the first scaled test that it is asked for."""
    scaled = {"scaled": "satorra.bentler", "scaled_shifted": "scaled.shifted"}
    browne = {"browne": "browne.residual.nt", "browne_adf": "browne.residual.adf"}
    if case.has("fiml"):
        case.tests = {"chisq": "standard", "scaled": "yuan.bentler"}
    elif case.has("two_stage"):
        case.tests = scaled if case.has("se_sandwich") else {}
    elif case.has("gls"):
        case.tests = {"chisq": "standard", **browne}
    elif case.has("ml"):
        case.tests = {"chisq": "standard", **scaled, **browne}
        case.lavaan["information"] = ["default", "expected"]
    else:
        case.tests = dict(reversed(scaled.items())) if case.has("dwls") else scaled
        case.tests |= {"browne_adf": browne["browne_adf"]} if case.has("ordinal") else browne
    at_fit = [name for name in case.tests.values() if name not in browne.values()]
    case.lavaan["test"] = at_fit or "standard"


OPTIONS: tuple[Callable[[Case, Generator], None], ...] = (
    misspecification,
    design,
    rows,
    units,
    categories,
    gaps,
    means,
    identification,
    group_equal,
    estimator,
    errors,
    tests,
)
