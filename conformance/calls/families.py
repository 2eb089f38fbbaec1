"""Models with the syntax that only whole calls compare."""

from collections.abc import Callable

from conformance import families
from conformance.population import Population


def _two_factors(model: Population) -> None:
    first = model.add_factor(model.add_items(4), ["", "a*", "b*", "c*"])
    second = model.add_factor(model.add_items(3), ["", "d*", "e*"])
    model.correlations[first, second] = 0.4
    model.has_own_units = True


def linear_constraint(model: Population) -> None:
    _two_factors(model)
    model.lines += ["a + b == 2*c", "d == 2 - e"][: model.rng.integers(1, 3)]


def nonlinear_constraint(model: Population) -> None:
    _two_factors(model)
    model.lines += ["product := a*b", "product == c^2"]


def inequality(model: Population) -> None:
    _two_factors(model)
    model.lines.append("a > 0.2" if model.rng.random() < 0.5 else "a > b + 0.5")


def exploratory(model: Population) -> None:
    families.cross_loading(model)
    model.lines = ['efa("e")*f1 + efa("e")*f2 =~ ' + " + ".join(model.items)]
    model.has_own_units = True
    if model.rng.random() < 0.5:
        outcome = model.add_outcome()
        model.regress(outcome, "f1")
        model.regress(outcome, "f2")


def composite(model: Population) -> None:
    causes = [model.add_predictor() for _ in range(3)]
    for outcome in [model.add_outcome(), model.add_factor(model.add_items(3))]:
        model.paths |= {(outcome, cause): 0.3 for cause in causes}
        model.lines.append(f"{outcome} ~ index")
    model.lines.append("index <~ 1*" + " + ".join(causes))
    model.has_own_units = True


def product(model: Population) -> None:
    families.mimic(model)
    extra = model.add_predictor()
    model.lines.append(f"f1 ~ {extra} + x1:{extra}")


def group_blocks(model: Population) -> None:
    families.cfa(model)
    model.lines = ["group: a", *model.lines, "group: b", *model.lines, "y1 ~~ y2"]


FAMILIES: tuple[Callable[[Population], None], ...] = (
    *families.FAMILIES,
    families.cfa,
    linear_constraint,
    nonlinear_constraint,
    inequality,
    exploratory,
    composite,
    product,
    group_blocks,
)
