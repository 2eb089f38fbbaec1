"""Studies with groups, missing values, ordered items, clusters, products and other solvers.

`conformance.recovery.studies` checks the same designs' coverage over many replications.
"""

import numpy as np
import pandas as pd
import pytest
from cases import close
from scipy import stats

from conformance.recovery.studies import DESIGNS, design_config
from torchsem import OptionError, OptionWarning, SEMError, SEMModule
from torchsem._cli.study import _accuracy
from torchsem.studies import run_study
from torchsem.studies._config import Distribution, read_config
from torchsem.studies._design import RowLabels
from torchsem.studies._replicate import Experiment
from torchsem.studies._tables import _relative_rmse

REGRESSION = {
    "population": "y ~ 0.5*x",
    "model": "y ~ x",
    "sample_sizes": [100],
    "replications": 1,
    "scale": "raw",
    "figures": [],
}
FACTORS = {
    "population": "f =~ .8*x1 + .7*x2 + .6*x3; g =~ .8*x4 + .7*x5 + -.6*x6; g ~ .4*f",
    "model": "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; g ~ f",
    "sample_sizes": [300],
    "scale": "latent",
}
LEVELS = {
    "population": "level: 1\ny ~ 0.5*x\nlevel: 2\ny ~ 0.3*w; y ~~ 0.16*y",
    "model": "level: 1\ny ~ x\nlevel: 2\ny ~ w",
    "cluster_size": 4,
}


def drawn(n=60_000, **changes):
    experiment = Experiment(read_config(REGRESSION | changes | {"sample_sizes": [n]}))
    rows = experiment.data_sets(Distribution("normal"), n, range(1))[0][0]
    return pd.DataFrame(rows.numpy(), columns=experiment.population.columns)


def study(folder, **changes):
    return run_study(REGRESSION | changes, folder, progress=False)


@pytest.mark.parametrize("design", [name for name in DESIGNS if not name.endswith("and MAR")])
def test_one_large_sample_recovers_each_design(design):
    config = design_config(design)
    n = 4 * config["sample_sizes"][0]
    changes = {"sample_sizes": [n], "procedures": config["procedures"][:1]}
    experiment = Experiment(read_config(config | changes))
    results = experiment.run(Distribution("normal"), n, range(1))
    truth = results.get("truth", experiment.quantities.truth(experiment.population))
    assert results["status"].item() == "converged"
    assert (abs(results["est"] - truth) < 4 * results["se"]).all()


def test_groups_and_clusters_have_their_sizes():
    groups, clusters = RowLabels.of(21, {"a": 2, "b": 1}, [2, 4])
    assert np.bincount(groups).tolist() == [14, 7]
    assert np.bincount(clusters).tolist() == [2, 4, 2, 4, 2, 2, 4, 1]


def test_each_group_has_its_own_moments_and_categories():
    population = "y ~ c(0.5, -0.2)*x; x ~ c(0, 2)*1; u | c(-1, 0)*t1 + 1*t2"
    data = drawn(population=population, groups={"a": 2, "b": 1})
    for rows, slope, mean, cut in ((data[:40_000], 0.5, 0, -1), (data[40_000:], -0.2, 2, 0)):
        close([rows.y.cov(rows.x), rows.y.var(), rows.y.mean()], [slope, 1, slope * mean], 0.04)
        close([(rows.u <= k).mean() for k in (0, 1)], stats.norm.cdf([cut, 1]), 0.015)


def test_a_column_is_the_sum_of_its_two_levels():
    data = drawn(**LEVELS, missing={"rate": 0.2, "variables": "w"})
    y, w = (data[name].to_numpy().reshape(-1, 4) for name in "yw")
    close([y.var(), np.cov(y[:, 0], y[:, 1])[0, 1]], [1.25, 0.25], 0.04)
    assert np.array_equal(w[:, 0], w[:, 3], equal_nan=True)
    close([data.y.cov(data.w), np.isnan(w).mean()], [0.3, 0.2], 0.03)


def test_a_latent_product_is_centred_and_is_the_product_of_its_parts():
    """With x1 = f, y less its share of the product must be independent noise of variance 0.25."""
    population = (
        "f =~ 1*x1 + .7*x2; x1 ~~ 0*x1; f ~~ .4*z; f ~ 2*1; z ~ -1*1; y ~ 0*z + .5*f:z; y ~~ .25*y"
    )
    data = drawn(population=population, model="y ~ z")
    noise = data.y - 0.5 * ((data.x1 - 2) * (data.z + 1) - 0.4)
    close([noise.mean(), noise.var(), stats.skew(noise) / 4], [0, 0.25, 0], 0.01)


def test_values_go_missing_by_the_logistic_rule_and_nothing_else_changes():
    data = drawn(missing={"rate": 0.3, "depends_on": "x", "strength": 2})
    is_missing = data.y.isna()
    pd.testing.assert_frame_equal(data[~is_missing], drawn()[~is_missing])
    low, high = (is_missing[abs(data.x - at) < 0.1].mean() for at in (0, 1))
    close(is_missing.mean(), 0.3, 0.01)
    close(np.log(high / (1 - high)) - np.log(low / (1 - low)), 2, 0.2)


def test_a_product_is_missing_with_its_parts():
    data = drawn(100, population="y ~ .1*x + .1*z + .1*x:z", missing={"rate": 0.3})
    assert data["x:z"].isna().equals(data.x.isna() | data.z.isna())


def test_under_mar_listwise_deletion_is_biased_and_fiml_is_not(tmp_path):
    parameters = study(
        tmp_path,
        population="y ~ 0.6*x; x ~ 0*1",
        model="x ~ y; y ~ 1",
        sample_sizes=[5000],
        missing={"rate": 0.4, "depends_on": "x", "strength": 2},
        procedures=["ml", {"estimator": "ml", "missing": "fiml"}],
    ).parameters
    listwise, fiml = parameters.query("parameter == 'y ~ 1'").bias
    assert listwise < -0.2 and abs(fiml) < 0.06


def test_an_empty_category_costs_only_its_items_thresholds(tmp_path):
    population = FACTORS["population"] + "; x1 | -9*t1 + 0*t2; x2 | 0*t1"
    procedures = ["bw", {"ordered": False}]
    changes = FACTORS | {"population": population, "procedures": procedures}
    with pytest.warns(OptionWarning, match="scale: all"):
        absent = study(tmp_path, **changes).parameters.query("count == 0 and block != 'intercepts'")
    assert absent.groupby("procedure").parameter.agg(list).to_dict() == {
        "bw": ["x1 | t1", "x1 | t2"],
        "bw continuous": ["x1 | t1", "x1 | t2", "x2 | t1"],
    }


def test_the_solvers_agree_and_the_original_mdsem_is_that_of_fit(tmp_path):
    original = {"estimator": "mdsem_alpha", "alpha": 0.1}
    procedures = ["bw", {"solver": "lbfgs"}, {"solver": "alternating"}, original]
    result = study(tmp_path, **FACTORS, procedures=procedures)
    table = result.parameters.assign(est=result.parameters.eval("truth + bias"))
    together, alone, alternating, mdsem = (
        rows.set_index("parameter") for _, rows in table.groupby("procedure", sort=False)
    )
    for other in (alone, alternating):
        close(other[["est", "mean_se"]].to_numpy(), together[["est", "mean_se"]].to_numpy(), 1e-4)
    close(result.fits.statistic[1:3].to_numpy(), result.fits.statistic[0], 1e-3)
    fit = SEMModule(FACTORS["model"]).fit(drawn(300, **FACTORS), **original)
    close(mdsem.est["g ~ f"], fit.estimates("latent").query("op == '~'").est.item(), 1e-6)
    assert mdsem.coverage.isna().all() and np.isnan(result.fits.pvalue[3])


def test_each_replication_is_judged_by_its_own_random_values(tmp_path):
    """The slopes' standard deviation of 0.23 would swamp their standard error of 0.02."""
    changes = {"population": "y ~ uniform(0, 0.8)*x", "sample_sizes": [2000], "replications": 30}
    result = study(tmp_path, procedures=["ml", "uls"], **changes)
    slope = result.parameters.iloc[0]
    assert 0.012 < slope.variance**0.5 < 0.03 and slope.coverage > 0.8
    assert abs(slope.truth - 0.4) < 0.15
    assert _accuracy(result.blocks).paths.item() == "1.000 (0.000)"


def test_the_relative_rmse_has_the_standard_error_of_repeated_studies():
    rng = np.random.default_rng(0)
    shared, first, second = rng.normal(size=(3, 2000, 100, 2))
    errors, reference = 0.8 * (shared + first / 2), shared + second / 2
    ratios = np.sqrt((errors**2).mean((1, 2)) / (reference**2).mean((1, 2)))
    answers = pd.DataFrame(
        _relative_rmse(pd.DataFrame(errors[k]), pd.DataFrame(reference[k])) for k in range(20)
    )
    close(answers.relative_rmse.to_numpy(), ratios[:20], 1e-12)
    close(answers.relative_rmse_se.mean() / ratios.std(), 1, 0.1)


def test_a_folder_refuses_a_design_that_lost_a_key_and_resumes_its_own(tmp_path):
    design = {"groups": ["a", "b"], "missing": {"rate": 0.1, "variables": ["y"]}}
    first = study(tmp_path, **design).parameters
    pd.testing.assert_frame_equal(study(tmp_path, **design).parameters, first)
    with pytest.raises(OptionError, match="'missing' differs"):
        study(tmp_path, groups=["a", "b"])


def test_a_mean_that_the_model_fixes_elsewhere_gets_a_warning():
    changes = {"population": FACTORS["population"] + "; f ~ c(0, 1)*1", "groups": ["a", "b"]}
    with pytest.warns(OptionWarning, match=r"fixes f ~ 1 \[b\]"):
        Experiment(read_config(REGRESSION | FACTORS | changes))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"groups": 2}, "two or more"),
        ({"groups": {"a": 1000, "b": 1}}, "group 'b' would have under two"),
        ({"model": "group: a\ny ~ x\ngroup: b\ny ~ x"}, "need the key 'groups'"),
        ({"cluster_size": 5}, "go together"),
        (LEVELS | {"cluster_size": []}, "go together"),
        (LEVELS | {"model": "y ~ x"}, "both have 'level:'"),
        (LEVELS | {"procedures": {"solver": "alternating"}}, "cannot be combined with two levels"),
        ({"missing": {"rate": 20}}, "between 0 and 1"),
        ({"missing": {"rate": 0.2, "variables": "q"}}, "names 'q'"),
        ({"missing": {"rate": 0.2, "variables": "y", "depends_on": "y"}}, "not be missing at"),
        ({"missing": {"rate": 0.2, "strength": 2}}, "needs 'depends_on'"),
        ({"population": "y ~ .5*x; y | 1*t1 + 0*t2"}, "and rise"),
        ({"model": "y ~ x; y | t1"}, "thresholds for y"),
        ({"population": "y ~ uniform(1)*x"}, "two numbers"),
        ({"procedures": "mdsem_alpha"}, "alpha"),
        ({"procedures": {"missing": "two_stage", "auxiliary": "x"}}, "not the model"),
    ],
)
def test_a_wrong_design_is_refused_before_anything_is_written(tmp_path, changes, words):
    with pytest.raises(SEMError, match=words):
        study(tmp_path, **changes)
    assert not any(tmp_path.iterdir())
