"""Many fits at once."""

import pytest
import torch
from cases import close, covariance, draw, factor_cov, factor_text

from torchsem import DataError, DataWarning, OptionError, SEMModule, SEMWarning

TEXT, COV = factor_text(3, 2) + "\nf2 ~ f1", factor_cov(3, 2, 0.5)


@pytest.mark.slow_but_one_in(2)
@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")
@pytest.mark.parametrize("estimator", ["bw", "bw_scaled", "ml", "gls", "uls", "dwls"])
@pytest.mark.parametrize("se", ["auto", "huber_white"])
def test_batched_equals_looped(estimator, se):
    model, x = SEMModule(TEXT), draw(COV, 8, 70)
    options = {"estimator": estimator, "se": se, "standardize": se == "auto"}
    batch = model.fit_batch(x, **options)
    for i, member in enumerate(batch):
        alone = model.fit(x[i], **options)
        assert batch.status[i] == member.status == alone.status
        close(batch.theta[i], alone.theta, 3e-6)
        close(batch.loss[i], alone.loss, 1e-11)
        torch.testing.assert_close(
            [batch.se[i], member.se], [alone.se] * 2, atol=1e-5, rtol=1e-4, equal_nan=True
        )
    table = batch.estimates("latent")
    close(list(table.est[table.member == 7]), list(alone.estimates("latent").est), 1e-5)


def test_groups_and_covariances():
    model, x, group = (
        SEMModule(TEXT, groups=["a", "b"], group_equal="loadings"),
        draw(COV, 3, 600),
        ["a", "b", "b"] * 200,
    )
    close(model.fit_batch(x, group=group).se[2], model.fit(x[2], group=group).se, 1e-6)
    model = SEMModule(TEXT)
    close(
        model.fit_batch(cov=covariance(x), n=600).se[1],
        model.fit(cov=covariance(x[1]), n=600).se,
        1e-6,
    )


@pytest.mark.parametrize("estimator", ["bw", "ml"])
def test_bad_members_spoil_nothing(estimator):
    model, x = SEMModule(TEXT), draw(COV, 6, 400)
    clean = model.fit_batch(x, estimator=estimator)
    x[1, 0, 0], x[2, :, 3], x[3, 5, 1] = torch.nan, 2.0, torch.inf
    with pytest.warns(DataWarning, match="3 of 6"):
        batch = model.fit_batch(x, estimator=estimator)
    assert batch.converged.tolist() == [True, False, False, False, True, True]
    assert batch.status[2] == "invalid_data" and batch.theta[1:4].isnan().all()
    close(batch.se[[0, 4, 5]], clean.se[[0, 4, 5]], 1e-8)
    with pytest.raises(DataError, match="'x4' is constant"):
        batch[2]
    x[0] *= 2
    with pytest.raises(DataError, match="changed"):
        batch[0]


def test_chunks_and_threads_do_not_change_the_answers():
    model, x, threads = SEMModule(TEXT), draw(COV, 80, 400), torch.get_num_threads()
    whole = model.fit_batch(x)
    torch.set_num_threads(2)
    try:
        pieces = model.fit_batch(x, memory=2**21)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)
    close(pieces.theta, whole.theta, 1e-9)
    assert (
        torch.equal(pieces.iterations, whole.iterations) and whole.iterations.unique().numel() > 1
    )


def test_unidentified_members_have_no_errors():
    with pytest.warns(SEMWarning, match="not_identified"):
        batch = SEMModule("f =~ x1 + x2").fit_batch(draw(COV, 2, 100)[..., :2])
    assert batch.se.isnan().all()


def test_bad_batches():
    model = SEMModule(TEXT)
    with pytest.raises(DataError, match="shape"):
        model.fit_batch(draw(COV, 50))
    with pytest.raises(DataError, match="at least one"):
        model.fit_batch(draw(COV, 0, 50))
    with pytest.raises(OptionError):
        model.fit_batch(draw(COV, 2, 50), se="bootstrap")
