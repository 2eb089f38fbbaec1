"""With many groups the matrices in θ are held by their blocks. No answer may change."""

import pickle

import pytest
import torch
from cases import THREE, close, covariance, draw, factor_cov, factor_text, read_data

from torchsem import SEMModule, compare
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._linalg.structured.block_low_rank import BlockLowRank
from torchsem._structure.derivatives import entries

pytestmark = pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
SCALAR = {"group_equal": ["loadings", "intercepts"]}
ITEMS = "f =~ u1 + u2 + u3 + u4\ng =~ u5 + u6 + u7 + u8"
PATHS = THREE + "\nf3 ~ c(a, b, b)*f1 + ageyr\nx1 ~~ c(NA, 0, NA)*x9\nd := a*b"
CASES = {
    "nothing tied": (THREE, {}, {}),
    "scalar": (THREE, SCALAR, {}),
    "z-scores": (THREE, SCALAR, {"standardize": True}),
    "z-scores, normal": (THREE, SCALAR, {"standardize": True, "se": "normal"}),
    "some groups tied": (PATHS, {"fixed_x": True}, {"estimator": "ml", "test": "yuan_bentler"}),
    "exact derivatives": (THREE, SCALAR, {"estimator": "ml", "se": "huber_white"}),
    "clusters": (THREE, SCALAR, {"cluster": "cluster"}),
    "gaps": (THREE, SCALAR, {"estimator": "ml", "missing": "fiml"}),
    "gaps, two stages": (THREE, SCALAR, {"missing": "two_stage", "standardize": True}),
    "debiased": (THREE, SCALAR, {"debias": True}),
    "on a bound": ("f =~ x1 + x2 + x9; g =~ x4 + x5 + x7; h =~ x3 + x8", {}, {}),
    "tied variances": (THREE, {"group_equal": ["loadings", "lv.variances"]}, {}),
    "not identified": (THREE + "; x1 ~~ x2 + x3; f1 ~~ 0*f2 + 0*f3", {}, {}),
    "ordered": (ITEMS, {"ordered": True}, {"estimator": "dwls"}),
    "equal thresholds": (
        ITEMS,
        {"ordered": True, "group_equal": ["loadings", "thresholds"]},
        {"estimator": "bw"},
    ),
}


def numbers(result):
    """What is not identified has an arbitrary value, and is NaN here."""
    found = [result.theta + 0 * result.se, result.se, result.vcov, result.test().statistic]
    found.append(list(result.fit_indices().values()))
    tables = result.estimates("all"), result.factor_correlations(), result.effects("latent")
    found += [
        x for table in tables for x in ((table.est + 0 * table.se).tolist(), table.se.tolist())
    ]
    found.append(result.reliability().omega_se.tolist())
    return [torch.as_tensor(x, dtype=torch.float64) for x in found]


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize("name", CASES)
def test_blocks_equal_whole_matrices(name, holzinger, monkeypatch):
    text, model_options, options = CASES[name]
    data = read_data("holzinger_missing.csv") if "missing" in options else holzinger
    data = read_data("likert.csv").clip(2, 4) if text is ITEMS else data
    data = data.assign(part=data.index % 3, cluster=data.index // 6)

    def fitted(smallest):
        monkeypatch.setattr(entries, "_ARROWHEAD_MIN_SIZE", smallest)
        model = SEMModule(text, groups=[0, 1, 2], **model_options)
        result = model.fit(data, group="part", tolerance=1e-8, **options)
        assert isinstance(result._record.fitted.information, BlockLowRank) == (smallest == 1)
        found = numbers(result)
        assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
        return result.status, found

    (status, fast), (plain_status, plain) = fitted(1), fitted(10**9)
    assert status == plain_status and ("boundary" in status or name != "on a bound")
    for a, b in zip(fast, plain, strict=True):
        torch.testing.assert_close(a, b, atol=1e-6, rtol=1e-6, equal_nan=True)


def test_batches_and_comparisons_take_blocks_too(monkeypatch):
    x, group = draw(factor_cov(3, 2), 6, 120), torch.arange(120) % 3

    def answers(smallest):
        monkeypatch.setattr(entries, "_ARROWHEAD_MIN_SIZE", smallest)
        free, tied = (SEMModule(factor_text(3, 2), groups=[0, 1, 2], **own) for own in ({}, SCALAR))
        batch = tied.fit_batch(x, group=group, tolerance=1e-8)
        difference = compare(free.fit(x[0], group=group), tied.fit(x[0], group=group))
        return batch.theta, batch.se, difference.statistic

    for a, b in zip(answers(1), answers(10**9), strict=True):
        close(a, b, 1e-6)


def test_many_groups_equal_their_separate_fits_and_form_no_whole_matrix(monkeypatch):
    """The groups are small, so some end on a bound."""
    monkeypatch.delattr(BlockLowRank, "dense")
    text, x = factor_text(3, 2), draw(factor_cov(3, 2), 24, 70)
    group = torch.arange(24).repeat_interleave(70)
    result = SEMModule(text, groups=range(24)).fit(x.flatten(0, 1), group=group)
    apart = SEMModule(text, means=True).fit_batch(x)
    assert result.status == "boundary" and "RMSEA" in result.summary("all")
    close(result.theta, apart.theta.flatten(), 1e-5)
    close(result.se, apart.se.flatten(), 1e-5)


def test_solve_has_the_same_gradient_by_blocks(monkeypatch):
    cov = covariance(draw(factor_cov(3, 2), 3, 200))

    def gradient(smallest):
        monkeypatch.setattr(entries, "_ARROWHEAD_MIN_SIZE", smallest)
        model = SEMModule(
            factor_text(3, 2), groups=[0, 1, 2], group_equal=["loadings"], means=False
        )
        return torch.func.grad(lambda x: model.solve(x, n=[200] * 3).square().sum())(cov)

    close(gradient(1), gradient(10**9), 1e-7)


def test_a_fit_that_did_not_converge_is_tabled_without_derivatives(monkeypatch):
    x, group = draw(factor_cov(3, 2), 2400), torch.arange(2400) % 12
    result = SEMModule(factor_text(3, 2), groups=range(12)).fit(x, group=group, max_iterations=0)
    monkeypatch.delattr(Uncertainty, "linearised")
    assert not result.converged and result.estimates("all").se.isna().all()
