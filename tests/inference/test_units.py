"""Conclusions in unequal units, and the warnings about them."""

import numpy as np
import pytest
import torch
from cases import ITEMS, THREE, close, draw, factor_cov, factor_text, features, read_data, reference

from torchsem import DataWarning, OptionWarning, SEMModule, compare, measurement_invariance

GROWTH = reference("growth")["model"]
SCHOOLS = {"groups": ["Pasteur", "Grant-White"]}
quietly = pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")


def rescaled(data, columns, factor):
    return data.assign(**{name: data[name] * factor for name in columns})


def random_units(seed):
    return 10 ** np.random.default_rng(seed).uniform(-2, 2, 9)


@quietly
@pytest.mark.parametrize("seed", range(4))
def test_raw_data_in_any_units_give_the_conclusions_of_robust_ml(holzinger, seed):
    x = torch.tensor(holzinger[ITEMS].to_numpy() * random_units(seed))
    found, wider = (SEMModule(THREE + extra, ITEMS).fit(x) for extra in ("", "\nf1 =~ x9"))
    plain, plain_wider = (SEMModule(THREE + extra).fit(holzinger) for extra in ("", "\nf1 =~ x9"))
    ml = SEMModule(THREE).fit(holzinger, estimator="ml", se="sandwich")
    close(found.test().statistic, plain.test().statistic, 1e-4)
    close(compare(found, wider).statistic, compare(plain, plain_wider).statistic, 1e-4)
    close(found.test().statistic / ml.test().statistic, 1, 0.06)
    for name in ("cfi_robust", "tli_robust", "rmsea_robust", "rmsea_ci_upper_robust"):
        close(found.fit_indices()[name], ml.fit_indices()[name], 1e-7)
    close(
        list(found.modification_indices().mi * 301 / 299), list(ml.modification_indices().mi), 1e-3
    )
    distance = (found.estimates("all").est - ml.estimates("all").est) / ml.estimates("all").se
    assert "uneven_units" in found.status or distance.abs().max() < 1.5


@quietly
@pytest.mark.parametrize("columns", [["x4", "x5", "x6"], ["x1", "x4", "x7"]])
def test_the_invariance_table_does_not_depend_on_units(holzinger, columns):
    plain, found = (
        measurement_invariance(THREE, data, "school").table
        for data in (holzinger, rescaled(holzinger, columns, 10))
    )
    numbers = ["statistic", "cfi", "rmsea", "diff"]
    close(found[numbers][1:].to_numpy(copy=True), plain[numbers][1:].to_numpy(copy=True), 1e-4)
    assert found.diff_pvalue[1] > 0.05 and found.diff_pvalue[2] < 0.001
    assert list(found.suspect) == ["", "", "x3 ~ 1", ""]


def test_the_warning_gives_the_loss_that_simulation_finds():
    x = draw(factor_cov(3, 3), 400, 2000) * torch.tensor([10.0, 1, 1] * 3)
    model = SEMModule(THREE)
    with pytest.warns(DataWarning, match="400 of 400"):
        own = model.fit_batch(x, se=None)
    efficiency = (
        1 / (own.theta.var(0) / model.fit_batch(x, estimator="bw_scaled").theta.var(0)).mean()
    )
    with pytest.warns(DataWarning, match='standardize=True or estimator="bw_scaled"') as caught:
        model.fit(x.flatten(0, 1)[:20_000])
    stated = int(str(caught[0].message).split("about ")[1].split("%")[0]) / 100
    close(stated, efficiency, 0.06)


@pytest.mark.parametrize(
    ("text", "columns", "factor"),
    [
        ("f =~ x4 + x5 + x6; f ~ ageyr", ["ageyr"], 365),
        (THREE + "\nf1 + f2 + f3 ~ ageyr", ["ageyr"], 1000),
        ("x5 ~ x4 + ageyr; x6 ~ x5 + x4 + ageyr", ["ageyr"], 1e-3),
        (THREE, ["x4", "x5", "x6"], 100),
    ],
)
def test_units_that_cost_nothing_get_no_warning(holzinger, text, columns, factor):
    assert SEMModule(text).fit(rescaled(holzinger, columns, factor)).status == "converged"


@pytest.mark.parametrize(
    "options", [{}, {"missing": "two_stage"}, {"estimator": "uls"}, {"se": None}]
)
def test_standardising_is_not_advised_where_it_changes_the_model(holzinger, options):
    data = rescaled(holzinger, ["x1", "x4", "x7"], 0.1)
    with pytest.warns(DataWarning, match='Use estimator="bw_scaled"'):
        SEMModule(THREE + "\nf2 =~ a*x5 + a*x6").fit(data, **options)


@quietly
@pytest.mark.parametrize("estimator", ["bw", "ml"])
def test_standardising_a_growth_curve_warns(estimator):
    data = read_data("growth.csv")
    with pytest.warns(OptionWarning, match="Standardising changes this model"):
        result = SEMModule(GROWTH).fit(data, standardize=True, estimator=estimator)
    assert "standardized_constraints" in result.status and result.test().method == "residual"


@pytest.mark.parametrize(
    ("extra", "options", "changes"),
    [
        ("f2 =~ a*x5 + a*x6", {}, True),
        ("f1 =~ 0.5*x2", {}, True),
        ("x1 ~~ 0.5*x1", {}, True),
        ("x1 ~~ v*x1; x4 ~~ v*x4", {}, True),
        ("x1 ~ 0*1; x2 ~ 0*1; f1 ~ 1", {}, True),
        ("f3 ~ b*f1 + b*f2", {"identification": "marker"}, True),
        ("f3 ~ b*f1 + b*f2", {"identification": "variance"}, False),
        ("x1 ~ 0*1; f1 ~ 1; f1 ~~ 0*f3; g =~ sex; g ~ f1", {}, False),
        ("f1 ~ ageyr", {**SCHOOLS, "group_equal": ["loadings", "intercepts", "residuals"]}, False),
        ("x1 ~ ageyr", {**SCHOOLS, "group_equal": ["intercepts"]}, True),
    ],
)
@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_the_warning_comes_exactly_where_the_likelihood_changes(holzinger, extra, options, changes):
    model, group = (
        SEMModule(f"{THREE}\n{extra}", **options),
        "school" if "groups" in options else None,
    )
    raw, standardised = (
        model.fit(holzinger, estimator="ml", standardize=flag, group=group)
        for flag in (False, True)
    )
    assert ("standardized_constraints" in standardised.status) == changes
    assert (abs(raw.loss - standardised.loss) > 1e-9) == changes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsem.OptionWarning")
def test_a_hypothesis_about_correlations_is_tested_at_its_level():
    cov = torch.full((3, 3), 0.8, dtype=torch.float64).fill_diagonal_(1)
    model = SEMModule("x1 ~~ 0.8*x2 + x3; x2 ~~ x3; x1 ~~ 1*x1; x2 ~~ 1*x2; x3 ~~ x3")
    batch = model.fit_batch(draw(cov, 300, 400), standardize=True, se=None)
    # Ignoring the estimated deviations, the mean would be a third of this.
    close(np.mean([member.test().statistic for member in batch]) / 3, 1, 0.25)


def test_a_correlation_matrix_gets_a_note(holzinger):
    cov = holzinger[ITEMS].corr()
    assert "standardize=True" in SEMModule(THREE).fit(cov=cov, n=301).notes[0]
    assert not SEMModule(THREE).fit(cov=cov, mean=[0] * 9, n=301, standardize=True).notes


def test_the_warning_states_only_the_harm_that_it_found():
    """Under misfit the units move the estimates, though they cost next to no efficiency."""
    with pytest.warns() as caught:
        SEMModule(factor_text(8, 3)).fit(features(4000, 25)[:, :24])
    (message,) = (str(w.message) for w in caught if "units" in str(w.message))
    assert (
        "The units move" in message
        and "efficient" not in message
        and "times as large" not in message
    )
