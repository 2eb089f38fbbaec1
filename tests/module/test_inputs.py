"""Every method takes the same inputs, and says what to pass in place of any other."""

import numpy as np
import polars as pl
import pytest
import torch
from cases import close, covariance, draw, factor_cov, factor_text
from torch.utils.data import DataLoader

from torchsem import DataError, DataWarning, ModelSpec, RunningMoments, SEMModule

TEXT, NAMES = factor_text(3, 2), [f"x{j}" for j in range(1, 7)]
ROWS = draw(factor_cov(3, 2), 200) * torch.linspace(1, 2, 6) + 4
COLUMNS = dict(zip(NAMES, ROWS.T, strict=True))
TOKENS = torch.arange(200 * 5).view(200, 5)
WITH_UNUSED = {
    "dict": {
        "input_ids": TOKENS,
        "logits": TOKENS.bfloat16(),
        "words": [["a"] * (k % 3) for k in range(200)],
        "offsets": torch.arange(7),
        "epoch": 3,
        "meta": {"source": "test"},
        **COLUMNS,
    },
    "polars": pl.DataFrame(
        {"input_ids": TOKENS.numpy(), **{k: x.numpy() for k, x in COLUMNS.items()}}
    ),
}


@pytest.mark.parametrize("kind", WITH_UNUSED)
def test_unused_columns_of_any_shape_are_ignored(kind):
    data, model = WITH_UNUSED[kind], SEMModule(TEXT, dtype=torch.float64)
    close(model.fit(data).theta, SEMModule(TEXT).fit(ROWS).theta, 1e-10)
    close(model.fit(iter([data]), se=None).theta, model.theta, 1e-10)
    close(np.array(model.scores(data)), model.scores(ROWS), 1e-12)
    close(model.posterior(data).mean, model.scores(ROWS), 1e-10)
    close(model.log_prob(data), model.log_prob(ROWS), 1e-12)
    close(model.loss(data), model.loss(ROWS), 1e-12)
    assert len(model.predict(data)) == 200


def test_a_used_column_of_the_wrong_shape_is_named():
    for wrong, message in ((TOKENS, "several values"), (torch.ones(7), r"shape \(7,\)")):
        with pytest.raises(DataError, match=f"'x3' has {message}"):
            SEMModule(TEXT).fit(COLUMNS | {"x3": wrong})


def test_a_list_of_batches_gets_advice_that_works():
    batches = list(ROWS.split(64))
    for given in (batches, [(batch, None) for batch in batches], list(ROWS.split(50))):
        with pytest.raises(DataError, match=r"DataLoader\(batches, batch_size=None\)"):
            SEMModule(TEXT).fit(given)
    result = SEMModule(TEXT).fit(DataLoader(batches, batch_size=None))
    close(result.theta, SEMModule(TEXT).fit(ROWS).theta, 1e-8)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("means", [False, True])
def test_moments_with_their_means_score_rows_as_the_rows_own_fit_does(means, standardize):
    def log_prob(*data, **moments):
        model = SEMModule(TEXT, means=means, dtype=torch.float64)
        model.fit(*data, **moments, standardize=standardize, estimator="ml")
        return model.log_prob(ROWS)

    close(log_prob(cov=covariance(ROWS), mean=ROWS.mean(0), n=200), log_prob(ROWS), 1e-6)
    close(log_prob(RunningMoments(6).update(ROWS)), log_prob(ROWS), 1e-6)


def test_a_covariance_without_means_is_noted_and_uncentred_rows_warn():
    model = SEMModule(TEXT)
    assert "take rows as centred" in model.fit(cov=covariance(ROWS), n=200).notes[-1]
    for method in (model.log_prob, model.scores, model.predict, model.posterior):
        method(ROWS - ROWS.mean(0))
        with pytest.warns(DataWarning, match="Pass mean= beside cov="):
            method(ROWS)


@pytest.mark.parametrize("estimator", ["ml", "bw"])
def test_no_exploratory_factors_are_independent_variables(estimator):
    spec = ModelSpec.exploratory(6, 0)
    model = SEMModule(spec, dtype=torch.float64)
    result = model.fit(ROWS, estimator=estimator)
    assert ModelSpec(str(spec)) == spec and result.df == 15 and not model().triu(1).any()
    if estimator == "ml":
        normal = torch.distributions.Normal(ROWS.mean(0), ROWS.std(0, correction=0))
        close(model.log_prob(ROWS), normal.log_prob(ROWS).sum(1), 1e-6)


def test_a_float32_module_scores_data_that_are_far_from_zero():
    def scores(rows):
        model = SEMModule(TEXT, means=True, dtype=torch.float32)
        model.fit(rows)
        return model.scores(rows)

    close(scores(ROWS + 1e8), scores(ROWS), 1e-4)
