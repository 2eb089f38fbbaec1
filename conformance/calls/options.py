"""The arguments that the calls are crossed with. `case.lavaan` holds them, for both programs."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from conformance import options
from conformance.case import Case
from conformance.options import pick

CLUSTER_SIZE = 5
# lavaan has constraints between labels, and rotations, only in the first group.
_ONE_GROUP = ("linear_constraint", "nonlinear_constraint", "inequality", "exploratory")


def _set(case: Case, **arguments: object) -> None:
    for name, value in arguments.items():
        case.lavaan[name.replace("_", ".")] = value
        case.tags.add(f"{name}={value}" if isinstance(value, str | bool) else name)


def design(case: Case, rng: Generator) -> None:
    model = case.model
    if case.has("group_blocks") or (not case.has(*_ONE_GROUP) and rng.random() < 0.4):
        case.build["groups"], case.lavaan["group"] = ["a", "b"], "g"
        case.tags.add("groups")
    if model.items and not model.needs_continuous_items and rng.random() < 0.45:
        case.tags.add("ordinal")


def function(case: Case, rng: Generator) -> None:
    name = "cfa" if rng.random() < 0.3 else "sem"
    if case.model.has_own_means:
        name = "growth"  # It needs no intercepts in the text.
        case.model.lines = [x for x in case.model.lines if not x.endswith(("*1", "~ 1"))]
    elif not case.has("group_blocks", "ordinal") and rng.random() < 0.2:
        name = "lavaan"
        _set(case, auto_var=True, auto_fix_first=True, int_ov_free=True)
        _set(case, auto_cov_lv_x=bool(rng.integers(2)), auto_cov_y=bool(rng.integers(2)))
    case.lavaan_steps["name"] = name
    case.tags.add(name)


def categories(case: Case, rng: Generator) -> None:
    options.categories(case, rng)
    if not case.has("ordinal"):
        return
    del case.lavaan["conditional.x"]
    if (
        case.model.predictors
        and not (case.model.binary or case.has("product"))
        and rng.random() < 0.2
    ):
        _set(case, conditional_x=False, fixed_x=False)
    if rng.random() < 0.4:
        _set(case, parameterization="theta")
    if not case.has("group_blocks") and rng.random() < 0.2:
        case.model.lines.append("y1 | cut*t1")
        case.tags.add("threshold_in_text")


def gaps(case: Case, rng: Generator) -> None:
    if rng.random() < 0.65:
        return
    for name in rng.choice(case.model.items + case.model.outcomes, 2, replace=False):
        case.data.loc[rng.random(len(case.data)) < 0.15, name] = np.nan
    case.tags.add("gaps")
    if rng.random() < 0.75:
        _set(case, missing="pairwise" if case.has("ordinal") else "fiml")


def sampling(case: Case, rng: Generator) -> None:
    kind = pick(rng, rows=6, moments=1.5, weights=1.5, clusters=1.5)
    if kind == "weights":
        case.data["w"] = rng.uniform(0.3, 2, len(case.data))
        if case.groups:  # torchsem gives each group's weights the mean 1.
            used = case.data if "missing" in case.lavaan else case.data.dropna()
            case.data["w"] /= case.data.g.map(used.groupby("g").w.mean())
        _set(case, sampling_weights="w")
    elif kind == "clusters" and not case.has("ordinal"):  # lavaan has none for ordered items.
        places = case.data.groupby("g").cumcount() if case.groups else case.data.index
        case.data["c"] = places // CLUSTER_SIZE + 1000 * (case.data.get("g", "a") == "b")
        _set(case, cluster="c")
    elif kind == "moments" and not case.has("ordinal", "gaps", "product", "group_blocks"):
        case.lavaan.pop("group", None)
        _set(case, meanstructure=bool(rng.integers(2)) or case.has("growth"))
        case.tags.add("moments")


def estimator(case: Case, rng: Generator) -> None:
    if case.has("ordinal"):
        naive = not case.has("sampling_weights=w")  # With weights, torchsem's errors are robust.
        name = pick(rng, WLSMV=5, WLSM=1, DWLS=naive, ULSMV=1.5 * case.has("all_ordered"))
    elif case.has("missing=fiml", "sampling_weights=w", "cluster=c"):
        name = pick(rng, ML=1, MLR=1)
    elif case.has("moments"):
        name = "ML"
    else:
        others = not case.model.predictors  # Only ML holds the predictors' moments exactly.
        name = pick(rng, ML=2, MLR=3, MLM=2, MLMV=1, GLS=others, ULS=others, DWLS=others)
    _set(case, estimator=name)


def scales(case: Case, rng: Generator) -> None:
    model = case.model
    if model.factors and not model.has_own_units:
        kind = pick(rng, marker=4, std_lv=2, effect_coding=not case.has("ordinal", "lavaan"))
        if kind != "marker":
            _set(case, **{kind: True})
    if case.has("exploratory") and rng.random() < 0.5:
        _set(case, rotation="varimax")
    if case.has("cfa") and rng.random() < 0.15:
        _set(case, orthogonal=True)
    if not case.has("moments", "growth", "ordinal", "product") and rng.random() < 0.12:
        _set(case, std_ov=True)
    if model.predictors and not case.has("ordinal") and rng.random() < 0.2:
        _set(case, fixed_x=False)


def group_equal(case: Case, rng: Generator) -> None:
    has_means = not case.has("meanstructure=False")
    if not case.groups or case.has("group_blocks", "fixed_x=False") or rng.random() < 0.25:
        return
    location = "thresholds" if case.has("ordinal") else "intercepts"
    chances = {location: 0.6 * has_means * (not case.has("higher_order")), "regressions": 0.3}
    words = [word for word, chance in chances.items() if rng.random() < chance]
    case.lavaan["group.equal"] = ["loadings", *words]
    case.tags |= {f"equal_{word}" for word in words}
    if case.model.items and not case.model.has_own_units and rng.random() < 0.3:
        _set(case, group_partial=["f1 =~ y2"])


OPTIONS: tuple[Callable[[Case, Generator], None], ...] = (
    options.misspecification,
    design,
    function,
    options.rows,
    categories,
    gaps,
    sampling,
    estimator,
    scales,
    group_equal,
)
