"""The families of models. Each fills an empty `Population`."""

from collections.abc import Callable
from itertools import combinations

from conformance.population import Population


def _factors(model: Population, count: int, fewest_items: int = 3) -> list[str]:
    sizes = model.rng.integers(fewest_items, 5, count) if count < 3 else [3] * count
    return [model.add_factor(model.add_items(size)) for size in sizes]


def _correlated_factors(model: Population, count: int, fewest_items: int = 3) -> list[str]:
    names = _factors(model, count, fewest_items)
    for pair in combinations(names, 2):
        model.correlations[pair] = model.rng.uniform(0.3, 0.5)
    return names


def cfa(model: Population) -> None:
    count = int(model.rng.integers(1, 4))
    _correlated_factors(model, count, fewest_items=4 if count == 1 else 3)


def cross_loading(model: Population) -> None:
    first, second = _correlated_factors(model, 2)
    item = model.factors[second][-1]
    model.paths[item, first] = 0.4
    model.lines.append(f"{first} =~ {item}")


def residual_covariance(model: Population) -> None:
    first, second = (model.factors[name] for name in _correlated_factors(model, 2))
    model.covary(first[1], second[1])
    if len(first) > 3:
        model.covary(first[2], first[3])


def mimic(model: Population) -> None:
    factors = _factors(model, int(model.rng.integers(1, 3)))
    if len(factors) == 2:
        model.correlations[factors[0], factors[1]] = 0.3
    for _ in range(model.rng.integers(1, 3)):
        predictor = model.add_predictor(binary=model.rng.random() < 0.4)
        for factor in factors:
            model.regress(factor, predictor)


def direct_effect(model: Population) -> None:
    (factor,) = _factors(model, 1, fewest_items=4)
    predictors = [model.add_predictor(), model.add_predictor(binary=model.rng.random() < 0.5)]
    for predictor in predictors:
        model.regress(factor, predictor)
    model.regress(model.items[model.rng.integers(1, 4)], predictors[model.rng.integers(2)])


def observed_outcome(model: Population) -> None:
    factors = _correlated_factors(model, int(model.rng.integers(1, 3)))
    for _ in range(model.rng.integers(1, 3)):
        outcome = model.add_outcome()
        for factor in factors:
            model.regress(outcome, factor)


def latent_regression(model: Population) -> None:
    first, second, third = _factors(model, 3)
    model.regress(second, first, size=0.5)
    model.regress(third, second, size=0.5)


def path(model: Population) -> None:
    x1, x2 = model.add_predictor(), model.add_predictor(binary=model.rng.random() < 0.3)
    z1, z2, z3 = (model.add_outcome() for _ in range(3))
    for outcome, cause in ((z1, x1), (z1, x2), (z2, z1), (z3, z1), (z3, x2)):
        model.regress(outcome, cause)
    if model.rng.random() < 0.3:
        model.lines.append(f"{x1} ~~ {x2}")


def mediation(model: Population) -> None:
    cause, covariate = model.add_predictor(), model.add_predictor()
    mediator = _factors(model, 1)[0] if model.rng.random() < 0.5 else model.add_outcome()
    outcome = model.add_outcome()
    model.regress(mediator, cause, "a*")
    model.regress(mediator, covariate)
    model.regress(outcome, mediator, "b*")
    model.regress(outcome, cause, "d*")
    model.lines += ["indirect := a*b", "total := a*b + d"]


def higher_order(model: Population) -> None:
    first_order = _factors(model, 3)
    model.add_factor(first_order)
    for name in first_order:
        model.deviations[name] = 0.6


def ties(model: Population) -> None:
    first = model.add_factor(model.add_items(4), ["", "a*", "a*", "a*"])
    second = model.add_factor(model.add_items(3), ["", "b*", "b*"])
    model.correlations[first, second] = 0.4
    model.has_own_units = True
    if model.rng.random() < 0.5:
        model.lines += ["y5 ~~ v*y5", "y6 ~~ v*y6"]
        model.needs_continuous_items = True


def fixed_values(model: Population) -> None:
    first = model.add_factor(model.add_items(3), ["NA*", "", ""])
    second = model.add_factor(model.add_items(3), ["", "0.9*", ""])
    model.lines.append(f"{first} ~~ 1*{first}")
    model.covary(first, second, "0.3*")
    model.has_own_units = True
    if model.rng.random() < 0.5:
        model.lines.append("y3 ~~ 0.5*y3")
        model.needs_continuous_items = True


def growth(model: Population) -> None:
    waves = model.add_items(int(model.rng.integers(4, 6)))
    level = model.add_factor(waves, ["1*"] * len(waves))
    slope = model.add_factor(waves, [f"{time}*" for time in range(len(waves))])
    for time, wave in enumerate(waves):
        model.paths[wave, level], model.paths[wave, slope] = 1.0, time
        model.intercepts[wave] = 0.0
    model.add_variable(level, 1.0, 2.0)
    model.add_variable(slope, 0.4, 0.5)
    model.correlations[level, slope] = 0.2
    model.lines += [" + ".join(waves) + " ~ 0*1", f"{level} + {slope} ~ 1"]
    model.has_own_units = model.has_own_means = model.needs_continuous_items = True


def growth_with_covariates(model: Population) -> None:
    growth(model)
    predictor = model.add_predictor(binary=model.rng.random() < 0.5)
    for factor in model.factors:
        model.regress(factor, predictor, size=0.25)


def growth_with_varying_covariates(model: Population) -> None:
    (growth_with_covariates if model.rng.random() < 0.5 else growth)(model)
    for wave in model.items[:4]:
        model.regress(wave, model.add_predictor())


def feedback(model: Population) -> None:
    x1, x2, x3 = (model.add_predictor() for _ in range(3))
    z1, z2 = model.add_outcome(), model.add_outcome()
    for outcome, cause in ((z1, x1), (z2, x2), (z1, x3)):
        model.regress(outcome, cause, size=0.6)
    model.regress(z1, z2, size=0.3)
    model.regress(z2, z1, size=0.3)
    if model.rng.random() < 0.5:
        model.covary(z1, z2)


FAMILIES: tuple[Callable[[Population], None], ...] = (
    cfa,
    cross_loading,
    residual_covariance,
    mimic,
    direct_effect,
    observed_outcome,
    latent_regression,
    path,
    mediation,
    higher_order,
    ties,
    fixed_values,
    growth,
    growth_with_covariates,
    growth_with_varying_covariates,
    feedback,
)
