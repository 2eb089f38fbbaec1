"""`impute`: its draws against exact posteriors, what comes back, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import read_data
from scipy import stats

from conformance.recovery import likelihoods
from conformance.recovery.populations import draw
from torchsem import DataError, DataWarning, OptionError, SEMModule, impute
from torchsem._cli import main
from torchsem.lavaan import cfa

DATA = read_data("holzinger_missing.csv")
MODEL = "f =~ x1 + x2 + x3\ng =~ x4 + x5 + x6"


def test_a_missing_outcome_has_its_exact_predictive_t_distribution():
    """Far from the other rows, it is mostly the slope's uncertainty that spreads the draws."""
    rng, n = np.random.default_rng(0), 14
    x = np.r_[rng.normal(size=n), 2.5]
    y = np.r_[1000 + 30 * x[:n] + 80 * rng.normal(size=n), np.nan]
    drawn = np.array([table[-1, 1] for table in impute(np.c_[x, y], 3000)])
    design = np.c_[np.ones(n), x[:n]]
    slopes, (squares,), *_ = np.linalg.lstsq(design, y[:n])
    leverage = np.array([1, 2.5]) @ np.linalg.solve(design.T @ design, [1, 2.5])
    exact = stats.t(n - 1, slopes @ [1, 2.5], (squares / (n - 1) * (1 + leverage)) ** 0.5)
    assert leverage > 0.5 and stats.kstest(drawn, exact.cdf).pvalue > 0.001


@pytest.mark.slow
def test_items_come_back_as_their_categories_with_the_shares_of_the_full_data():
    rng, n = np.random.default_rng(0), 1500
    x = rng.normal(size=n)
    numbers = np.searchsorted([-1.5, -1.2, 0.3, 1.6], 0.8 * x + 0.6 * rng.normal(size=n))
    labels = pd.Categorical.from_codes(
        numbers, ["never", "rarely", "sometimes", "often", "always"], True
    )
    full = pd.DataFrame(
        {"x": x, "words": labels, "flag": pd.array(x + rng.normal(size=n) > 1, "boolean")}
    )
    full = full.assign(
        codes=pd.array(10 * np.searchsorted([0, 1], x + rng.normal(size=n)), "Int64"),
        name=[f"n{k}" for k in range(n)],
    )
    data = full.set_axis(np.arange(n) // 2).copy()
    data.iloc[np.flatnonzero(rng.random(n) < 0.7 * (x > 0)), 1:4] = None
    tables = impute(data, 6)
    for table in tables:
        assert table.dtypes.equals(data.dtypes) and table.notna().all().all()
        pd.testing.assert_frame_equal(table.mask(data.isna().to_numpy()), data, check_flags=False)
    for name in ("words", "flag", "codes"):
        truth, pooled, listwise = (
            x[name].value_counts(True).sort_index() for x in (full, pd.concat(tables), data)
        )
        assert (pooled - truth).abs().max() < 0.025 < 0.04 < (listwise - truth).abs().max()


@pytest.mark.slow
def test_it_recovers_a_known_truth_in_groups_that_differ():
    assert likelihoods.checks(draw(("equal intercepts", "means"), 0))["impute"]() == []


@pytest.mark.slow
def test_the_pooled_fit_is_near_fiml():
    state = torch.get_rng_state()
    tables = impute(DATA, 30, seed=3)
    assert torch.equal(state, torch.get_rng_state())
    pooled = cfa(MODEL, tables, meanstructure=True, information="observed")
    fiml = cfa(MODEL, DATA, missing="fiml", aux=["x7", "x8", "x9"])
    assert ((pooled.theta - fiml.theta).abs() < 0.4 * fiml.se).all()
    np.testing.assert_allclose(pooled.se, fiml.se, 0.12)


def test_tensors_come_back_as_tensors_and_a_seed_repeats_them():
    x = torch.tensor(DATA[["x1", "x2", "x3"]].to_numpy(), dtype=torch.float32)
    first, second = impute(x, 2)
    assert (
        torch.equal(first, impute(x, 2)[0])
        and first.dtype == x.dtype
        and torch.equal(first == second, x.isfinite())
    )


def test_a_fit_knows_what_the_imputations_left_out():
    table = impute(DATA, 8, columns=["x1", "x2"])[0].assign(cluster=np.arange(301) // 7)
    with pytest.raises(DataError, match="A table from impute cannot be combined with two levels"):
        SEMModule("level: 1\nx1 ~ x2\nlevel: 2\nx1 ~ x2").fit(table, cluster="cluster")
    with pytest.warns(DataWarning, match="without regard to the model's groups"):
        cfa("x2 ~ x1", table, group="school")
    assert not cfa(
        "x2 ~ x1", impute(DATA, 8, columns=["x1", "x2"], group="school")[0], group="school"
    ).notes


@pytest.mark.parametrize(
    ("data", "options", "error", "words"),
    [
        (DATA, {"cluster": "school"}, OptionError, "two-level"),
        (DATA, {"weights": "sex"}, OptionError, "cannot weight"),
        (DATA.assign(room=[f"r{k // 7}" for k in range(301)]), {}, DataError, "like clusters"),
        (DATA.assign(city=["a", "b", "c"] * 100 + [None]), {}, DataError, "unordered labels"),
        (DATA.assign(total=DATA.x1 + DATA.x2), {}, DataError, "x1, x2, total are linearly"),
        (
            DATA.assign(apart=DATA.x1.where(DATA.x2.isna())),
            {},
            DataError,
            "never observed together",
        ),
        (DATA[:10].assign(x1=DATA.x1[1:]), {}, DataError, "too few"),
        (DATA.assign(x1=np.inf), {}, DataError, "infinite"),
        (DATA, {"columns": ["x11"]}, DataError, "Did you mean 'x1'"),
        (DATA, {"ordered": ["x1"]}, DataError, "Treat it as continuous"),
        (DATA, {"m": 1}, OptionError, "at least 2"),
    ],
)
def test_refusals(data, options, error, words):
    with pytest.raises(error, match=words):
        impute(data, **options)


def test_the_command_line_imputes_and_takes_auxiliary_variables(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    (tmp_path / "model.lav").write_text(MODEL)
    for flags, words in (
        ("--impute 3 --seed 2 --group school", "Imputations"),
        ("--missing two_stage", "help of x7, x8"),
    ):
        assert main(["fit", "model.lav", "data.csv", "--auxiliary", "x7,x8", *flags.split()]) == 0
        assert words in capsys.readouterr().out
