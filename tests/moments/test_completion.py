"""Incomplete rows: the fast forms against the plain one, and that against autograd."""

import pickle

import pytest
import torch
from cases import close, draw, factor_cov, factor_text, randn

from torchsem import DataError, SEMModule
from torchsem._linalg.structured import kronecker
from torchsem._moments.incomplete import em, gaps, louis, patterns, saturated
from torchsem._moments.incomplete.em import saturated_moments
from torchsem._moments.incomplete.likelihood import IncompleteLikelihood
from torchsem._moments.incomplete.patterns import Patterns
from torchsem._moments.incomplete.stage import Incomplete
from torchsem._moments.moments import Moments

pytestmark = pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
UNITS = torch.logspace(-3, 3, 8, dtype=torch.float64)
FLAT_UNITS = Moments(UNITS * UNITS[:, None], UNITS).flat()
COV, MEAN = factor_cov(4, 2) * UNITS * UNITS[:, None], 0.3 * UNITS


def incomplete_rows(n=200):
    """The first column is complete, and many patterns repeat."""
    is_missing = (randn(n, 8, seed=1) > 0.8).index_fill(1, torch.tensor(0), False)
    return (draw(factor_cov(4, 2), n) * UNITS).masked_fill(is_missing, torch.nan)


@pytest.fixture(params=[False, True], ids=["plain", "weighted, in blocks"])
def rows(request, monkeypatch):
    if not request.param:
        return Patterns.of(incomplete_rows())
    for module, numbers in ((patterns, 1000), (gaps, 100)):
        monkeypatch.setattr(module, "BLOCK_NUMBERS", numbers)
    return Patterns.of(incomplete_rows(), randn(200, seed=2).exp())


def test_the_plain_form_has_the_derivatives_of_the_density(rows):
    def log_densities(flat):
        cov, mean = Moments.from_flat(flat * FLAT_UNITS, 8)
        pairs = ((x, ~x.isnan()) for x in rows.values)
        normal = torch.distributions.MultivariateNormal
        return torch.stack(
            [normal(mean[k], cov[k][:, k], validate_args=False).log_prob(x[k]) for x, k in pairs]
        )

    flat = Moments(COV, MEAN).flat() / FLAT_UNITS
    close(rows.scores(COV, MEAN) * FLAT_UNITS, torch.func.jacrev(log_densities)(flat), 1e-10)
    hessian = torch.func.jacrev(torch.func.grad(lambda x: log_densities(x) @ rows.row_shares))(flat)
    close(rows.information_matrix(COV, MEAN) * FLAT_UNITS * FLAT_UNITS[:, None], -hessian, 1e-10)


@pytest.mark.parametrize("copies", [1, 30], ids=["row by row", "common patterns condensed"])
def test_the_deviance_is_that_of_the_density(rows, copies):
    def deviance(flat):
        cov, mean = Moments.from_flat(flat * FLAT_UNITS, 8)
        total = 0
        for x, share in zip(rows.values, rows.row_shares, strict=True):
            own, block = (x - mean)[k := ~x.isnan()], cov[k][:, k]
            total = total + share * (block.logdet() + own @ torch.linalg.solve(block, own))
        return total

    values = rows.values.repeat(copies, 1)
    both = IncompleteLikelihood(torch.stack([2 * values, values]), rows.row_shares.repeat(copies))
    assert (both.gaps.values.shape[1] < len(values) / 2) or copies == 1
    value, *slopes = both.select(torch.tensor([1])).deviance(COV[None], MEAN[None])
    slope, expected = torch.func.grad_and_value(deviance)(Moments(COV, MEAN).flat() / FLAT_UNITS)
    close(value[0], expected, 1e-10)
    close(Moments(*slopes).flat(dual=True)[0] * FLAT_UNITS, slope, 1e-10)


@pytest.mark.parametrize("expected", [False, True])
def test_the_information_by_completion_equals_that_by_patterns(rows, expected, monkeypatch):
    monkeypatch.setattr(patterns, "_MATRIX_MAX_VARIABLES", 0)
    monkeypatch.setattr(louis, "_CHANGES_AT_ONCE", 30)
    found = rows.information(COV, MEAN, expected)(torch.diag(FLAT_UNITS))
    whole = FLAT_UNITS[:, None] * rows.information_matrix(COV, MEAN, expected)
    close(found * FLAT_UNITS, whole * FLAT_UNITS, 1e-11)


@pytest.mark.parametrize("is_factorised", [True, False])
def test_a_rows_influence_is_its_score_over_the_information(is_factorised, monkeypatch):
    monkeypatch.setattr(saturated.SaturatedInformation, "is_factorised", is_factorised)
    stage = Incomplete(
        incomplete_rows()[None], 0.5 + (torch.arange(200) % 2).double(), "abcdefgh", True
    )
    at, plain = (stage.moments.cov[0], stage.center[0]), stage.likelihood.derivatives(0)
    inverse = (plain.information_matrix(*at) * FLAT_UNITS * FLAT_UNITS[:, None]).inverse()
    expected = plain.scores(*at) * FLAT_UNITS @ inverse
    close(stage.saturated(0).influence() / FLAT_UNITS, expected, 1e-7)
    root = stage.saturated(0).root() / FLAT_UNITS[:, None]
    close(root @ root.T, inverse, 1e-9)


@pytest.mark.parametrize("at_once", [0, 600])
def test_a_saddle_of_the_likelihood_is_never_returned(at_once, monkeypatch):
    """Murray's (1977) data: EM from no correlation stays there, between maxima at ±½."""
    monkeypatch.setattr(saturated, "_MAX_FACTORISED_AT_ONCE", at_once)
    first = [1, 1, -1, -1, 2, 2, -2, -2] + [torch.nan] * 4
    second = [1, -1, 1, -1] + [torch.nan] * 4 + [2, 2, -2, -2]
    model, data = SEMModule("a ~~ b"), {"a": first, "b": second}
    with pytest.raises(DataError, match="cannot be estimated"):
        model.fit(data, missing="two_stage")
    cov = model.fit(data, estimator="ml", missing="fiml").implied_cov
    close(cov.abs(), [[8 / 3, 4 / 3], [4 / 3, 8 / 3]], 1e-5)


@pytest.mark.slow_but_one_in(3)
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({}, {"estimator": "ml", "missing": "fiml"}),
        ({"means": False}, {"estimator": "ml", "missing": "fiml", "standardize": True}),
        ({"groups": [0, 1], "group_equal": ["loadings"]}, {"missing": "two_stage"}),
        ({}, {"missing": "two_stage", "cluster": torch.arange(400) // 4}),
    ],
)
def test_a_whole_analysis_is_the_same_without_any_large_matrix(model, options, monkeypatch):
    def answers():
        group = torch.arange(400) % 2 if "groups" in model else None
        result = SEMModule(factor_text(4, 2), **model).fit(x, group=group, **options)
        result = pickle.loads(pickle.dumps(result))
        return result.theta, result.se, [result.test().statistic, *result.fit_indices().values()]

    x = incomplete_rows(400) / UNITS * torch.linspace(1, 3, 8)
    expected = answers()
    monkeypatch.setattr(saturated, "_MAX_FACTORISED", 0)
    monkeypatch.setattr(saturated, "has_memory", lambda _: False)
    monkeypatch.setattr(saturated, "_MAX_FACTORISED_AT_ONCE", 0)
    monkeypatch.setattr(patterns, "_MATRIX_MAX_VARIABLES", 0)
    monkeypatch.setattr(saturated, "_SKETCHED", 400)  # It then holds every row by itself.
    monkeypatch.delattr(kronecker, "vech_indices")  # `form_matrix` now fails.
    for a, b in zip(answers(), expected, strict=True):
        close(a, b, 1e-6)


def test_a_sketch_gives_nearly_the_rows_trace_in_any_order():
    x = draw(factor_cov(10, 4), 600).masked_fill(randn(600, 40, seed=1) > 1.3, torch.nan)

    def traces(rows):
        found = Incomplete(rows[None], None, range(40), True).saturated(0)
        return float(found.sketch().square().sum()), float(found.influence().square().sum() / 600)

    sketched, exact = traces(x)
    close(sketched / exact, 1, 0.05)
    close(traces(x.flip(0, 1))[0] / sketched, 1, 1e-8)


def as_gaps(x):
    return gaps.Gaps.of(x[None], x.new_full((1, len(x)), 1 / len(x)))


def test_accelerated_em_ends_where_plain_em_does_in_far_fewer_steps(monkeypatch):
    steps, em_step = [], em.em_step
    monkeypatch.setattr(em, "em_step", lambda *x: steps.append(1) or em_step(*x))
    rows = as_gaps(incomplete_rows().masked_fill(randn(200, 8, seed=3) > 0.4, torch.nan))
    fast, fast_steps = saturated_moments(rows, True), len(steps)
    plain = saturated_moments(rows, False)
    assert fast.converged and plain.converged and 2 * fast_steps < len(steps) - fast_steps
    close(Moments(*fast[:2]).flat() / FLAT_UNITS, Moments(*plain[:2]).flat() / FLAT_UNITS, 1e-8)


def test_em_converges_with_nearly_dependent_columns():
    x = draw(factor_cov(3, 2), 300)
    x[:, 1] = x[:, 0] + 1e-3 * x[:, 1]
    rows = as_gaps(x.masked_fill(randn(300, 6, seed=1) > 1, torch.nan))
    assert saturated_moments(rows, True).converged


def test_few_incomplete_rows_for_many_variables_get_a_note():
    def is_noted(x, **options):
        options = options or {"estimator": "ml", "missing": "fiml"}
        notes = SEMModule(factor_text(5, 4)).fit(x, se=None, **options).notes
        return any("rejects true models" in note for note in notes)

    x = draw(factor_cov(5, 4), 400)
    with_gaps = x.masked_fill(randn(400, 20, seed=1) > 1.3, torch.nan)
    assert is_noted(with_gaps) and not is_noted(x) and not is_noted(with_gaps, missing="two_stage")
