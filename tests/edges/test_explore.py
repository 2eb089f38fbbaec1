"""`explore`: several numbers of factors, and parallel analysis."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from cases import ITEMS, close, draw, factor_cov, generator, randn, reference

from torchsem import DataWarning, ModelSpec, OptionError, OptionWarning, SEMModule, explore
from torchsem._data.rows import Rows
from torchsem._inference.hypotheses.parallel_analysis import _shuffled


def test_the_table_holds_each_fit(holzinger):
    found = explore(holzinger[ITEMS], range(1, 4), estimator="ml")
    # The chi-squares are lavaan's.
    close(found.table.statistic.to_numpy(), [312.264, 130.306, 22.897], 1e-3)
    close(
        found.scree.eigenvalue.to_numpy(), np.linalg.eigvalsh(holzinger[ITEMS].corr())[::-1], 1e-9
    )
    assert found.suggested == 3 and "suggests 3 factors" in repr(found)
    alone = SEMModule(ModelSpec.exploratory(ITEMS, 3, "geomin")).fit(holzinger, estimator="ml")
    close(found[3].theta, alone.theta, 1e-9)
    assert found[3].model.scores(holzinger).shape == (301, 3)
    scree, heat = found.plot().axes[:2]
    close(scree.lines[0].get_ydata(), found.scree.eigenvalue.to_numpy(), 0)
    assert sorted(x.get_text() for x in heat.get_yticklabels()) == ITEMS
    with pytest.raises(OptionError, match="only with 1, 2, 3"):
        found[4]


def test_kmo_and_bartletts_test_are_base_rs(holzinger):
    expected = reference("scales")["adequacy"]
    data = holzinger[ITEMS].assign(x1=100 * holzinger.x1)
    for given in ({"data": data}, {"cov": data.cov(), "n": len(data)}):
        found = explore(factors=1, draws=2, estimator="ml", **given)
        close(found.kmo, expected["kmo"], 1e-6)
        close(found.kmo_by_variable[ITEMS].to_numpy(), expected["by_variable"], 1e-6)
        close(found.sphericity.statistic, expected["bartlett"], 1e-5)
    assert "KMO): 0.752\nBartlett's test of sphericity: 904.097 on 36 df, p < 0.001" in repr(found)
    assert "p &lt; 0.001" in found._repr_html_()


def test_bartletts_test_takes_complete_rows_within_groups():
    data = _two_factors().round().clip(-1, 1).mask(randn(500, 6, seed=1).numpy() > 1.5)
    data = data.assign(site=["a", "b"] * 250)
    found = explore(data, 1, draws=2, ordered=True, missing="pairwise", group="site")
    parts = [rows.drop(columns="site") for _, rows in data.dropna().groupby("site")]
    df = sum(len(rows) - 1 for rows in parts)
    pooled = sum((len(rows) - 1) * rows.corr() for rows in parts) / df
    close(found.sphericity.statistic, -(df - 17 / 6) * np.linalg.slogdet(pooled)[1], 1e-8)
    assert f"{df + 2} complete rows" in found.sphericity.note


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_kmo_and_bartletts_test_are_withheld_where_they_do_not_hold():
    data = _two_factors()
    weighted = explore(data.assign(w=[1, 3] * 250), 1, draws=2, weights="w")
    assert math.isnan(weighted.sphericity.pvalue) and "sampling weights" in repr(weighted)
    singular = explore(data.assign(total=data.sum(axis=1)), 1, draws=2)
    assert math.isnan(singular.kmo) and math.isnan(singular.sphericity.pvalue)
    assert "singular" in repr(singular) and "KMO" not in repr(singular)


def _two_factors():
    return pd.DataFrame(draw(factor_cov(3, 2), 500).numpy(), columns=["f1", *"bcdef"])


@pytest.mark.parametrize("kind", ["ordered", "gaps", "ordered gaps", "groups", "moments", "tensor"])
def test_two_factors_are_found_in_any_kind_of_data(kind):
    data, options = _two_factors(), {}
    if "ordered" in kind:
        data, options = data.round().clip(-1, 1), {"ordered": True}
    if "gaps" in kind:
        data = data.mask(randn(500, 6, seed=1).numpy() > 1.3)
        options["missing"] = "pairwise" if "ordered" in kind else "two_stage"
    if kind == "groups":  # The groups' means would look like one more factor.
        data.iloc[::2, ::2] += 3
        data, options = data.assign(site=["a", "b"] * 250), {"group": "site"}
    if kind == "moments":
        data, options = None, {"cov": data.cov(), "n": 500}
    if kind == "tensor":
        data = torch.tensor(data.assign(dead=1.0).to_numpy())
    found = explore(data, [1, 2], "varimax", draws=8, rotation_args={"rstarts": 1}, **options)
    assert found.suggested == 2 and found.table.pvalue[0] < 1e-3 < found.table.pvalue[1]


def test_shuffling_keeps_each_groups_values_and_gaps():
    values, groups = randn(1, 40, 3), torch.arange(40) % 2
    values[values > 1] = math.nan
    table = SEMModule("f =~ a + b + c", groups=[0, 1])._maps.structure.table
    mixed = _shuffled(Rows(table, values, groups), generator(0)).values
    assert mixed.isnan().equal(values.isnan()) and not mixed.nan_to_num().equal(values.nan_to_num())
    for group in (0, 1):
        ordered = (x[0, groups == group].nan_to_num(9).sort(0).values for x in (mixed, values))
        close(*ordered, 0)


@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")
def test_noise_has_no_factors_by_rows_or_by_moments():
    x = randn(200, 8)
    rows = explore(x, 1, draws=200, estimator="ml")
    moments = explore(cov=x.T.cov(), n=200, factors=1, draws=200, estimator="ml")
    assert rows.suggested == moments.suggested == 0
    close(rows.scree.by_chance.to_numpy(), moments.scree.by_chance.to_numpy(), 0.05)


def test_warnings_are_given_once(holzinger):
    data = holzinger[ITEMS[:6]].copy()
    data.iloc[0, 0] = math.nan
    with pytest.warns() as caught:
        found = explore(data, [1, 2, 7], draws=2)
    assert [w.category for w in caught] == [OptionWarning, DataWarning]
    assert list(found.results) == [1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": [0]}, "at least 1"),
        ({"factors": [8]}, "cannot identify"),
        ({"mising": 1}, "missing"),
    ],
)
def test_bad_options(holzinger, options, message):
    with pytest.raises(OptionError, match=message):
        explore(holzinger[ITEMS], **options)
