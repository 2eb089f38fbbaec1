"""What must hold for BW on any data, since it has no peer to compare with."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from cases import by_key, close, draw, factor_cov

from torchsem import SEMModule

NAMES = [f"x{j}" for j in range(1, 9)]
MEASUREMENT = ["f =~ x1 + x2 + x3 + x4", "g =~ x5 + x6 + x7 + x8"]
EXTRAS = ["g ~ f", "x2 ~~ x6", "f =~ x7", "f ~ z", "x3 ~ z; g ~ z", "y ~ f + g"]
KINDS = ["plain", "means", "groups", "gaps", "groups and gaps", "ordered", "standardized"]
CASES = [(kind, seed) for kind in KINDS for seed in range(2)]
pytestmark = pytest.mark.filterwarnings("ignore::torchsem.DataWarning")


class Case(NamedTuple):
    statements: list
    data: pd.DataFrame
    build: dict
    options: dict

    def fit(self, **options):
        model = SEMModule("\n".join(self.statements), identification="marker", **self.build)
        return model.fit(self.data, **self.options, **options)


def make(kind, seed):
    rng, n = np.random.default_rng([seed, KINDS.index(kind)]), 500
    data = pd.DataFrame(draw(factor_cov(5, 2, 0.4), n, seed=int(rng.integers(2**31))).numpy())
    data.columns = [*NAMES[:4], "z", *NAMES[4:], "y"]
    data = data * rng.uniform(0.5, 3, 10) + rng.normal(0, 5, 10)
    build, options = {"means": True} if kind == "means" else {}, {}
    if "groups" in kind:
        data["site"] = rng.choice(["a", "b", "c"], n)
        build = {
            "groups": ["a", "b", "c"],
            "group_equal": ["loadings", "intercepts", "regressions"],
        }
        options["group"] = "site"
    if "gaps" in kind:
        data.loc[data.x1 > data.x1.quantile(0.8), ["x2", "x6"]] = np.nan
        options["missing"] = "two_stage"
    if kind == "ordered":
        build = {"ordered": NAMES[1:6]}
        data[NAMES[1:6]] = data[NAMES[1:6]].apply(pd.qcut, q=4, labels=False)
    if kind == "standardized":
        options["standardize"] = True
    return Case([*MEASUREMENT, *rng.choice(EXTRAS, 2, replace=False)], data, build, options)


def conclusions(result):
    """What depends on no order, name or unit."""
    indices = result.fit_indices()
    tests = [result.modification_indices().mi, result.score_tests().statistic]
    return [
        result.test().statistic,
        *(indices[name] for name in ("cfi", "cfi_robust", "tli_robust", "rmsea_robust", "srmr")),
        *(value for column in tests for value in column),
    ]


def assert_same(a, b, scale):
    first, second = (by_key(r.estimates(scale)) for r in (a, b))
    assert first.keys() == second.keys()
    close(
        [[r.est, r.se] for r in first.values()],
        [[second[k].est, second[k].se] for k in first],
        5e-5,
    )
    close(conclusions(a), conclusions(b), 1e-3)


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize(("kind", "seed"), CASES)
def test_the_order_of_rows_columns_and_statements_changes_nothing(kind, seed):
    case = make(kind, seed)
    data = case.data.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    # Each factor's first statement names its marker, so those stay ahead of the extras.
    statements = [*case.statements[1::-1], *case.statements[:1:-1]]
    assert_same(case.fit(), case._replace(data=data, statements=statements).fit(), "raw")


@pytest.mark.parametrize("kind", ["groups", "groups and gaps"])
@pytest.mark.parametrize("seed", range(2))
def test_the_order_of_groups_changes_nothing(kind, seed):
    case = make(kind, seed)
    a, b = case.fit(), case._replace(build={**case.build, "groups": ["c", "a", "b"]}).fit()
    close(a.implied_cov[[2, 0, 1]], b.implied_cov, 1e-4)
    close(a.implied_mean[[2, 0, 1]], b.implied_mean, 1e-4)
    close(conclusions(a)[:6], conclusions(b)[:6], 1e-3)
    # A slope's test is left out: freeing it alone moves its line about the first group's mean.
    close(*(list(r.score_tests().query("op == '~1'").statistic) for r in (a, b)), 1e-3)


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize(("kind", "seed"), CASES)
def test_units_do_not_change_bw_scaled(kind, seed):
    case, rng = make(kind, seed), np.random.default_rng(seed)
    data = case.data.assign(
        **{x: case.data[x] * 10 ** rng.uniform(-3, 3) for x in (*NAMES, "y", "z")}
    )
    assert_same(*(c.fit(estimator="bw_scaled") for c in (case, case._replace(data=data))), "all")


@pytest.mark.parametrize("kind", ["plain", "gaps", "standardized"])
@pytest.mark.parametrize("seed", range(2))
def test_free_intercepts_change_no_index(kind, seed):
    case = make(kind, seed)
    without, with_means = case.fit(), case._replace(build={"means": True}).fit()
    expected = without.fit_indices() | {"npar": len(with_means.theta)}
    assert with_means.fit_indices() == pytest.approx(expected, abs=1e-5)
    close(with_means.test().statistic, without.test().statistic, 1e-4)
