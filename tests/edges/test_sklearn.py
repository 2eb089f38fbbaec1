"""`SEMTransformer`, by scikit-learn's own checks and against its factor analysis."""

import subprocess
import sys

import numpy as np
import pytest
from cases import ITEMS, THREE, close, draw, factor_cov
from sklearn.decomposition import FactorAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.utils import estimator_checks

from torchsem import DataError, ModelSpec, OptionError, OptionWarning, SEMModule
from torchsem.datasets import holzinger_swineford
from torchsem.sklearn import SEMTransformer

ROWS = (draw(factor_cov(4, 3), 600).numpy() + 5) * np.geomspace(0.1, 10, 12)
on_noise = pytest.mark.filterwarnings(
    "ignore::torchsem.SEMWarning"
)  # The checks' data fit nothing.


@on_noise
def test_scikit_learns_checks():
    results = estimator_checks.check_estimator(SEMTransformer(), on_fail=None, on_skip=None)
    assert len(results) > 40
    assert [(x["check_name"], x["exception"]) for x in results if x["status"] == "failed"] == []


@on_noise
@pytest.mark.parametrize(
    "check",
    [
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform_pandas",
        "check_dataframe_column_names_consistency",
    ],
)
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")  # as they intend
def test_its_checks_of_feature_names(check):
    getattr(estimator_checks, check)("SEMTransformer", SEMTransformer(1))


@pytest.mark.parametrize("standardize", [False, True])
def test_it_agrees_with_factor_analysis(standardize):
    units = ROWS.std(0)  # The peer's iteration stalls in unequal units.
    peer = FactorAnalysis(3, tol=1e-10, svd_method="lapack").fit(ROWS[:400] / units)
    own, new = SEMTransformer(3, standardize=standardize).fit(ROWS[:400]), ROWS[400:]
    close(own.score_samples(new), peer.score_samples(new / units) - np.log(units).sum(), 1e-3)
    expected = peer.transform(new / units) @ peer.components_ + peer.mean_
    close(own.inverse_transform(own.transform(new)) / units, expected, 1e-3)


@on_noise
def test_a_grid_search_finds_the_number_of_factors():
    search = GridSearchCV(SEMTransformer(), {"model": [1, 2, 3, 5]}, cv=3).fit(ROWS)
    assert search.best_params_ == {"model": 3}


@pytest.mark.parametrize("model", [THREE + "; f3 ~ f1", ModelSpec(THREE)], ids=["text", "spec"])
def test_a_stated_model_reads_a_table_by_name(model):
    data = holzinger_swineford().iloc[:, ::-1]  # It has words in an unused column.
    data.loc[::9, "x2"] = np.nan
    transformer = SEMTransformer(model, missing="fiml").set_output(transform="pandas")
    scores = transformer.fit_transform(data)
    (module := SEMModule(model).double()).fit(data, estimator="ml", missing="fiml")
    assert list(scores) == ["f1", "f2", "f3"]
    close(scores.values, module.scores(data).values, 1e-8)
    restored = dict(zip(data, transformer.inverse_transform(scores).T, strict=True))
    expected = (
        scores.values @ module.loadings.detach().numpy().T
        + module.distribution().mean.detach().numpy()
    )
    close(np.column_stack([restored[name] for name in ITEMS]), expected, 1e-8)
    assert np.isnan(restored["school"]).all()


def test_bad_arguments():
    with pytest.warns(OptionWarning, match="4 features cannot identify 10 factors"):
        assert SEMTransformer().fit(ROWS[:, :4]).n_components_ == 1
    with pytest.raises(OptionError, match="model must be a number of factors"):
        SEMTransformer(2.5).fit(ROWS)
    with pytest.raises(DataError, match="12 features, and the model 9"):
        SEMTransformer(THREE).fit(ROWS)


@pytest.mark.slow
def test_scikit_learn_stays_optional():
    code = (
        "import sys; sys.modules['sklearn'] = None; import torchsem; print('in'); torchsem.sklearn"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout == "in\n" and "extra 'sklearn'" in run.stderr
