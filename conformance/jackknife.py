"""`python -m conformance.jackknife`: `huber_white` against the estimates' own derivatives.

For any estimator and any misfit, the robust covariance is the sum of the outer products of the
estimates' derivatives in each row's weight. These come from refits alone: the rows are repeated
many times, and one copy of a row is added or taken away. It needs no R.

The default errors assume a true model, and for ML normal rows. With `--defaults` the cases have
both and are large, so that those errors must agree with `huber_white` but for sampling.
"""

import argparse
import multiprocessing
import sys
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
import torch
from numpy.random import Generator

from conformance import options
from conformance.case import Case
from conformance.families import FAMILIES
from conformance.generator import drawn
from conformance.population import Population
from torchsem import SEMError, SEMModule
from torchsem._results.result import record_of

DEFAULT_COUNT = 800
ROWS, CLUSTER_SIZE = 96, 3
CLUSTER_GROWTH = 0.8  # Row k is in cluster k to this power, so clusters have 1 to 4 rows.
# A central difference over one of so many is right to about four digits. Near a sharp bend, as of
# a rotation, its own error can pass the tolerance, so a case that fails is taken again with more.
COPIES, MORE_COPIES = 20, 80
TOLERANCE = 0.005  # Of a standard error.
MANY_ROWS = 40_000
# With so many, a robust error has a sampling error of about 1%, and a case has dozens of them.
DEFAULTS_TOLERANCE = 0.05
_FALSE_MODEL = 1e-3  # A p-value. Some families' texts do not hold in their populations.
_SOLVER_TOLERANCE = 1e-9
_CONSTANT = 1e-6  # A smaller standard error is the refits' own error, for a constant.


def exploratory(model: Population) -> None:
    first, second = (model.add_factor(model.add_items(3)) for _ in range(2))
    model.correlations[first, second] = 0.3
    model.lines = [f'efa("e")*{first} + efa("e")*{second} =~ ' + " + ".join(model.items)]
    model.needs_continuous_items = model.rng.random() < 0.7


def constrained(model: Population) -> None:
    """The population does not meet the constraint."""
    cause, (mediator, outcome) = model.add_predictor(), (model.add_outcome() for _ in range(2))
    model.regress(mediator, cause, "a*")
    model.regress(outcome, mediator, "b*")
    kinds = ["a^2 + b^2 == 0.5", "a*b == 0.25", "a*b > 0.3", "a == exp(b) - 0.8", "a + b == 1"]
    model.lines.append(str(model.rng.choice(kinds)))
    model.has_own_units = True


def few_rows(case: Case, rng: Generator) -> None:
    """Fewer than conformance has, since each takes two fits."""
    case.data = case.data.groupby("g").head(ROWS) if case.groups else case.data.head(ROWS)
    case.data = case.data.reset_index(drop=True)


def many_rows(case: Case, rng: Generator) -> None:
    parts = [
        case.model.draw(MANY_ROWS, False, shifted=k > 0).assign(g=label)
        for k, label in enumerate(case.groups or [""])
    ]
    case.data = pd.concat(parts, ignore_index=True)


def estimator(case: Case, rng: Generator) -> None:
    if case.has("fiml"):
        name = "ml"
    elif case.has("ordinal"):
        name = options.pick(rng, bw=3, dwls=1, uls=1)
    else:
        name = options.pick(rng, bw=4, bw_scaled=2, ml=2, gls=1, uls=1, dwls=0.5)
    case.fit["estimator"] = name
    case.tags.add(name)


def further_options(case: Case, rng: Generator) -> None:
    if case.has("exploratory"):
        case.build["rotation"] = str(rng.choice(["geomin", "quartimin", "varimax"]))
    if case.has("all_ordered", "some_ordered") and case.model.predictors and rng.random() < 0.6:
        case.build["conditional_x"] = True
        case.tags.add("conditional_x")
    elif not case.has("all_ordered") and rng.random() < 0.3:
        case.fit["standardize"] = True
        case.tags.add("standardize")
    # With clusters or EM, DWLS takes its weights as known, and says so.
    if case.has("dwls") and case.has("two_stage"):
        case.fit["missing"] = "listwise"
        case.tags ^= {"two_stage", "listwise"}
    if case.has("ordinal") and rng.random() < 0.3:
        for name in case.model.items[:2]:
            case.data[name] = case.data[name].mask(rng.random(len(case.data)) < 0.15)
        case.fit["missing"] = "pairwise"
        case.tags.add("pairwise")
    if not case.has("dwls") and rng.random() < 0.25:
        case.tags.add("clusters")
    if case.has("listwise"):
        case.data = case.data.dropna().reset_index(drop=True)


_SHARED = (options.units, options.categories, options.gaps, options.means, options.identification)
OPTIONS = (
    *(options.misspecification, options.design, options.rows, few_rows, *_SHARED),
    *(options.group_equal, estimator, further_options),
)
TRUE_MODEL = (options.design, many_rows, *_SHARED, estimator, further_options)


def generate(seed: int, number: int, true_model: bool = False) -> Case:
    families = (*FAMILIES, exploratory, exploratory, constrained, constrained)
    return drawn(seed, number, families, TRUE_MODEL if true_model else OPTIONS, ())


def _derivatives(model: SEMModule, case: Case, repeated: pd.DataFrame) -> torch.Tensor:
    """(rows, q). NaN where a refit fails."""
    values = torch.tensor(repeated[model.observed].to_numpy(float))
    labels = repeated["g"].to_numpy() if case.groups else np.zeros(len(repeated))
    settings = case.fit | {"se": None, "tolerance": _SOLVER_TOLERANCE, "warm_start": True}
    everyone, found = np.arange(len(repeated)), {}
    for label in dict.fromkeys(labels):  # A batch's members share their groups.
        own = np.flatnonzero(labels[: len(case.data)] == label)
        added = np.array([np.append(everyone, row) for row in own])
        # The row's place goes to the group's first, whose own place is dropped.
        removed = np.array(
            [np.delete(np.where(everyone == row, own[0], everyone), own[0]) for row in own]
        )
        sides = []
        for chosen in (added, removed):
            settings["group"] = labels[chosen[0]] if case.groups else None
            fits = model.fit_batch(values[chosen], **settings)
            sides.append(fits.theta.masked_fill(~fits.converged.unsqueeze(1), torch.nan))
        found |= dict(zip(own, (sides[0] - sides[1]) / 2, strict=True))
    return torch.stack([found[row] for row in range(len(case.data))])


def largest_error(case: Case) -> float | None:
    """Of a standard error, as a share of the jackknife's. None if the fit is not regular."""
    found = _largest_error(case, COPIES)
    return found if found is None or found < TOLERANCE else _largest_error(case, MORE_COPIES)


def _largest_error(case: Case, copies: int) -> float | None:
    model, count = SEMModule(case.text, dtype=torch.float64, **case.build), len(case.data)
    repeated = pd.concat([case.data] * copies, ignore_index=True)
    units, design = torch.arange(count), {}
    if case.has("clusters"):  # Of unequal sizes, and in every other case across the groups.
        units = units % ROWS if case.number % 2 else units
        units = (units.double() ** CLUSTER_GROWTH).long()
        design["cluster"] = torch.cat([units + k * count for k in range(copies)])
    try:
        result = model.fit(
            repeated, **case.fit, **design, se="huber_white", tolerance=_SOLVER_TOLERANCE
        )
    except SEMError:
        return None
    if not result.is_regular or any(
        x in result.status for x in ("empty_cell", "perfect", "indefinite", "improper")
    ):
        return None
    slopes = _derivatives(model, case, repeated)
    slopes -= slopes.mean(0)  # With a divisor of n − 1, the count of rows has an effect of its own.
    # As in lavaan, only a likelihood's groups vary in size.
    if case.groups and (not case.has("ml") or case.has("standardize")):
        for own in map(torch.tensor, case.data.groupby("g").indices.values()):
            slopes[own] -= slopes[own].mean(0)
    by_unit = torch.zeros_like(slopes).index_add_(0, units, slopes)
    expected = (copies * by_unit.square().sum(0)).sqrt()
    if not expected.isfinite().all():
        return None
    varies = expected > _CONSTANT
    if case.has("conditional_x"):  # The predictors' own moments count as known.
        varies[record_of(result).fitted.structure.table.predictor_indices] = False
    return float((result.se / expected - 1)[varies].abs().max().nan_to_num(torch.inf))


def largest_default_error(case: Case) -> float | None:
    """Of a default standard error, as a share of `huber_white`'s. None unless the model holds."""
    model, settings = SEMModule(case.text, dtype=torch.float64, **case.build), dict(case.fit)
    if case.has("clusters"):
        settings["cluster"] = torch.arange(len(case.data)) // CLUSTER_SIZE
    try:
        default, exact = (model.fit(case.data, **settings, se=x) for x in ("auto", "huber_white"))
    except SEMError:
        return None
    if not default.is_regular or default.test().pvalue < _FALSE_MODEL:
        return None
    # A binary predictor is not normal, whatever the rest is.
    counts = (exact.se > _CONSTANT) & ~record_of(default).fitted.is_of_predictor
    return float((default.se / exact.se - 1)[counts].abs().max().nan_to_num(torch.inf))


def checked(seed: int, defaults: bool, number: int) -> tuple[str, set[str], float | None]:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    case = generate(seed, number, defaults)
    return str(case), case.tags, (largest_default_error if defaults else largest_error)(case)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("conformance.jackknife")
    parser.add_argument("--count", type=int, default=DEFAULT_COUNT, help="how many to generate")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--case", type=int, help="run this case alone")
    parser.add_argument("--defaults", action="store_true", help="check the default errors")
    given, errors = parser.parse_args(arguments), defaultdict(list)
    numbers = range(given.count) if given.case is None else [given.case]
    limit = DEFAULTS_TOLERANCE if given.defaults else TOLERANCE
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name, tags, error in pool.imap(partial(checked, given.seed, given.defaults), numbers):
            for tag in () if error is None else (*tags, "all"):
                errors[tag].append(error)
            if error is not None and not error < limit:
                print(f"{name}: {error:.1%}", flush=True)
    print(f"{'':32}cases  within {limit:.1%}  median   worst")
    for tag, found in sorted(errors.items()):
        within = sum(x < limit for x in found)
        print(f"{tag:32}{len(found):5}{within:13}{np.median(found):8.2%}{max(found):8.2%}")
    return int(not max(errors["all"], default=0) < limit)


if __name__ == "__main__":
    sys.exit(main())
