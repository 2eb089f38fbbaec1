"""Solutions: hard data, bounds, identification, and what a fit leaves behind."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from cases import ITEMS, THREE, close, covariance, draw, factor_cov, factor_text, randn, row
from scipy import linalg, optimize

import torchsem
from torchsem import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    OptionError,
    SEMModule,
)

HEYWOOD = [[1, 0.8, 0.7], [0.8, 1, 0.4], [0.7, 0.4, 1]]


def chisq(data=None, text=THREE, **options):
    return SEMModule(text).fit(data, estimator="ml", **options).test().statistic


def test_columns_are_matched_by_name(holzinger):
    assert chisq(holzinger.iloc[:, ::-1]) == pytest.approx(85.306, abs=1e-3)
    assert chisq(cov=holzinger[ITEMS[::-1]].cov(ddof=0), n=301) == pytest.approx(85.306, abs=1e-3)
    assert chisq({name: holzinger[name].to_numpy() for name in ITEMS}) == pytest.approx(
        85.306, abs=1e-3
    )


def test_unnamed_data_in_a_doubtful_order(holzinger):
    text, x = "f =~ x1 + x3 + x5; g =~ x2 + x4 + x6", holzinger[ITEMS[:6]].to_numpy()
    with pytest.raises(DataError, match="observed="):
        SEMModule(text).fit(torch.tensor(x))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        assert SEMModule(text, ITEMS[:6]).fit(x).loss == pytest.approx(
            SEMModule(text).fit(holzinger).loss
        )


@pytest.mark.parametrize(
    "spoil",
    [
        lambda d: d.assign(x2=0.1),
        lambda d: d.assign(x2=d.school),
        lambda d: d.assign(x2=d.x2.where(d.index != 5, np.inf)),
        lambda d: pd.concat([d, d.x2], axis=1),
        lambda d: d.assign(x2=np.nan),
        lambda d: d.drop(columns="x2"),
    ],
)
def test_a_bad_column_is_named_and_the_module_is_untouched(holzinger, spoil):
    model = SEMModule(THREE)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(DataError, match="x2"):
        model.fit(spoil(holzinger))
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)


def test_dependent_columns(holzinger):
    data, text = holzinger.assign(tot=holzinger.x1 + holzinger.x2), THREE + "\nf1 =~ tot"
    for estimator in ("ml", "gls"):
        with pytest.raises(DataError, match="x1, x2, tot"):
            SEMModule(text).fit(data, estimator=estimator)
    with pytest.warns(torchsem.SEMWarning) as caught:
        result = SEMModule(text).fit(data)
    assert any("x1, x2, tot" in str(w.message) for w in caught)
    assert result.converged and "singular_data" in result.status and "Warning" in result.summary()


@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")
def test_fewer_rows_than_variables():
    x = draw(factor_cov(15, 2), 20)
    model = SEMModule(factor_text(15, 2), dtype=torch.float64)
    with pytest.raises(DataError, match="too few"):
        model.fit(x, estimator="ml")
    with pytest.warns(DataWarning, match="too few"):
        result = model.fit(x)
    assert result.converged and result.se.isfinite().all()
    loss = model.loss(x)
    loss.backward()
    close(loss, result.loss, 1e-10)
    close(model.raw_loadings.grad, 0, 1e-5)
    assert "NA" in result.summary()


@pytest.mark.parametrize("factor", [1e4, 1e-4, 1e6])
def test_one_variable_in_other_units(holzinger, factor):
    data = holzinger.assign(x2=holzinger.x2 * factor)
    for estimator in ("ml", "gls", "bw_scaled", "dwls"):
        found, plain = (SEMModule(THREE).fit(d, estimator=estimator) for d in (data, holzinger))
        close(found.test().statistic, plain.test().statistic, 1e-4)
        close(
            *(r.estimates("all")[["est", "se"]].to_numpy(copy=True) for r in (found, plain)), 1e-5
        )
    with pytest.warns(torchsem.SEMWarning) as caught:
        result = SEMModule(THREE).fit(data)
    assert any('standardize=True or estimator="bw_scaled"' in str(w.message) for w in caught)
    assert result.converged and "uneven_units" in result.status
    # As one variable's units grow or shrink, BW's standardised solution settles to a limit.
    for options in ({}, {"se": "normal"}, {"se": "huber_white"}):
        with pytest.warns(DataWarning):
            far, near = (
                SEMModule(THREE).fit(d, **options)
                for d in (
                    data,
                    holzinger.assign(x2=holzinger.x2 * (500 if factor > 1 else 1 / 500)),
                )
            )
        close(*(r.estimates("all")[["est", "se"]].to_numpy(copy=True) for r in (far, near)), 1e-3)


@pytest.mark.parametrize("estimator", ["bw", "ml", "gls", "uls"])
@pytest.mark.parametrize("identification", ["variance", "marker"])
def test_common_units_and_offsets_do_not_matter(holzinger, estimator, identification):
    def solution(data):
        result = SEMModule(THREE, identification=identification).fit(data, estimator=estimator)
        return result.estimates("all")[["est", "se"]].to_numpy(copy=True)

    x = holzinger[ITEMS]
    for changed in (x * 1e-6, x * 1e6, x + 1e8):
        close(solution(changed), solution(x), 1e-6)


def test_listwise_deletion(holzinger):
    holzinger.loc[:9, "x1"] = np.nan
    model = SEMModule(THREE)
    with pytest.warns(DataWarning, match="10 of 301"):
        result = model.fit(holzinger, estimator="ml")
    assert (result.n, result.test().statistic) == (291, pytest.approx(85.615, abs=1e-3))
    scores = model.scores(holzinger)
    assert scores.index.equals(holzinger.index) and scores.notna().all().all()


@pytest.mark.parametrize("estimator", ["bw", "ml"])
@pytest.mark.parametrize("identification", ["variance", "marker"])
@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_items_does_not_matter(holzinger, estimator, identification, seed):
    data = holzinger.assign(x5=-holzinger.x5, noise=randn(301, seed=seed).numpy())
    losses = []
    for items in ("noise + x4 + x5 + x6", "x5 + noise + x6 + x4", "x4 + x5 + x6 + noise"):
        model = SEMModule(f"f =~ {items}; g =~ x1 + x2 + x3; g ~ f", identification=identification)
        losses.append(model.fit(data, estimator=estimator).loss)
        assert model.loadings[0, 0] > 0
    close(losses, losses[0], 1e-10)


@pytest.mark.parametrize("estimator", ["bw", "ml", "gls", "uls"])
def test_a_heywood_case(estimator):
    with pytest.warns(BoundaryWarning, match="x1 ~~ x1 is zero"):
        bounded = SEMModule("f =~ x1 + x2 + x3").fit(cov=HEYWOOD, n=100, estimator=estimator)
    with pytest.warns(BoundaryWarning, match="x1 ~~ x1 is negative"):
        free = SEMModule("f =~ x1 + x2 + x3", bounds=False).fit(
            cov=HEYWOOD, n=100, estimator=estimator
        )
    pinned = SEMModule("f =~ x1 + x2 + x3; x1 ~~ 0*x1").fit(cov=HEYWOOD, n=100, estimator=estimator)
    assert (bounded.status, free.status) == ("boundary", "improper")
    close(bounded.implied_cov, pinned.implied_cov, 1e-6)
    close(row(free.estimates(), "x1 ~~ x1").est, -0.4, 1e-6)
    assert "Boundary" in bounded.summary() and "Improper" in free.summary()


def test_a_start_on_the_boundary_is_left(holzinger):
    model = SEMModule(THREE, dtype=torch.float64)
    expected = model.fit(holzinger).theta
    for name in ("x1 ~~ x1", "x5 ~~ x5"):
        theta = expected.clone()
        theta[model.parameter_names.index(name)] = 0
        model.set_theta(theta)
        close(model.fit(holzinger, warm_start=True).theta, expected, 1e-6)


def test_a_correlation_beyond_one_stops_at_one():
    cov = torch.full((4, 4), 0.5, dtype=torch.float64).fill_diagonal_(1)
    cov[0, 1] = cov[1, 0] = cov[2, 3] = cov[3, 2] = 0.4
    one = SEMModule("f =~ x1 + x2 + x3 + x4").fit(cov=cov, n=200)
    for identification in ("variance", "marker"):
        model = SEMModule("f =~ x1 + x2; g =~ x3 + x4", identification=identification)
        with pytest.warns(BoundaryWarning, match="f, g"):
            close(model.fit(cov=cov, n=200).loss, one.loss, 1e-10)
        model = SEMModule("f =~ x1 + x2; g =~ x3 + x4; g ~ f", identification=identification)
        with pytest.warns(BoundaryWarning):
            result = model.fit(cov=cov, n=200)
        assert result.status == "boundary"
        close(result.loss, one.loss, 1e-9)
        close(row(result.estimates("latent"), "g ~ f").est, 1, 1e-6)


@pytest.mark.parametrize("estimator", ["bw", "ml"])
@pytest.mark.parametrize(
    "text",
    [
        "f =~ NA*x1 + x2 + x3; g =~ NA*x4 + x5 + x6; f ~~ 1*f + 1*g; g ~~ 1*g",
        "f =~ NA*x1 + x2 + x3; g =~ NA*x4 + x5 + x6; f ~~ 4*f + -6*g; g ~~ 9*g",
        "f =~ x1 + x2 + x3; g =~ NA*x4 + x5 + x6; f ~~ v*f + v*g; g ~~ v*g",
        "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; g ~ f; g ~~ 1e-12*g",
    ],
)
def test_what_the_user_fixed_is_no_boundary(holzinger, text, estimator):
    result = SEMModule(text).fit(holzinger, estimator=estimator)
    one = SEMModule("f =~ x1 + x2 + x3 + x4 + x5 + x6").fit(holzinger, estimator=estimator)
    assert result.status == "converged"
    close(result.loss, one.loss, 1e-9)


@pytest.mark.parametrize(
    ("text", "involved", "clear"),
    [
        ("f =~ x1 + x2", "f =~ x2", None),
        ("f =~ x1 + x2 + x3; g =~ x4 + x5; f ~~ 0*g", "g =~ x5", "f =~ x2"),
        ("x1 ~ x2; x2 ~ x1; f =~ x4 + x5 + x6", "x1 ~ x2", "f =~ x5"),
    ],
)
def test_lack_of_identification(holzinger, text, involved, clear):
    with pytest.warns(IdentificationWarning, match=involved):
        result = SEMModule(text).fit(holzinger)
    assert result.status == "not_identified" and np.isnan(result.test().pvalue)
    assert np.isnan(row(result.estimates(), involved).se)
    assert clear is None or row(result.estimates(), clear).se > 0
    assert "not identified" in result.summary()


def test_what_is_identified_keeps_its_standard_error(holzinger):
    with pytest.warns(IdentificationWarning):
        loose = SEMModule("f =~ NA*x4 + x5 + x6; f ~~ NA*f").fit(holzinger)
    tight = SEMModule("f =~ x4 + x5 + x6").fit(holzinger)
    close(
        row(loose.estimates("all"), "f =~ x5").se, row(tight.estimates("all"), "f =~ x5").se, 1e-6
    )


def test_a_symmetric_start_does_not_end_at_a_saddle(holzinger):
    text = "f + g =~ x1 + x2 + x3 + x4 + x5 + x6; f ~~ 0*g"
    with pytest.warns(IdentificationWarning):
        rotatable = SEMModule(text).fit(holzinger)
    anchored = SEMModule(text + "; g =~ 0*x4", identification="variance").fit(holzinger)
    close(rotatable.loss, anchored.loss, 1e-9)


def test_a_covariance_passed_as_data(holzinger):
    with pytest.raises(DataError, match="cov="):
        SEMModule(THREE).fit(holzinger[ITEMS].cov())


@pytest.mark.parametrize(
    ("cov", "n", "words"),
    [
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], 50, "semidefinite"),
        (np.tril(HEYWOOD), 50, "symmetric"),
        (np.eye(4), 50, "shape"),
        (HEYWOOD, None, "needs n"),
        (HEYWOOD, 1, "at least 2"),
    ],
)
def test_a_bad_covariance(cov, n, words):
    with pytest.raises(torchsem.SEMError, match=words):
        SEMModule("f =~ x1 + x2 + x3").fit(cov=cov, n=n)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "ML"},
        {"solver": "adam"},
        {"se": "robust"},
        {"missing": "fiml"},
        {"alpha": 1.0},
        {"scores": True},
        {"estimator": "ml", "solver": "alternating"},
        {"tolerance": 0},
    ],
)
def test_a_bad_option(holzinger, options):
    with pytest.raises(OptionError):
        SEMModule(THREE).fit(holzinger, **options)


def test_stopping_early_is_not_convergence(holzinger):
    with pytest.warns(ConvergenceWarning):
        result = SEMModule(THREE).fit(holzinger, max_iterations=1)
    assert not result.converged and result.status == "not_converged"
    assert result.se.isnan().all() and "did not converge" in result.summary()


def test_a_warning_raised_as_an_error_leaves_the_module(holzinger):
    model = SEMModule(THREE)
    before = model()
    with pytest.raises(ConvergenceWarning):
        model.fit(holzinger, max_iterations=1)
    assert torch.equal(model(), before)


def likelihood(sample, implied):
    return torch.logdet(implied) + torch.trace(torch.linalg.solve(implied, sample))


@pytest.mark.parametrize(
    ("function", "estimator", "se"),
    [
        (likelihood, "ml", "sandwich"),
        (torchsem.bw_squared, "bw", "sandwich"),
        (torchsem.bw_squared, "bw", "normal"),
    ],
)
def test_a_callable_goes_through_the_same_machinery(holzinger, function, estimator, se):
    own, named = (
        SEMModule(THREE).fit(holzinger, estimator=e, se=se) for e in (function, estimator)
    )
    close(own.theta, named.theta, 1e-6)
    close(own.vcov, named.vcov, 1e-7)
    close(own.test("scaled").statistic, named.test("scaled").statistic, 1e-3)


def test_recovery_from_a_non_finite_trial(holzinger):
    expected, visits = SEMModule(THREE).fit(holzinger, estimator="ml"), []

    def fragile(sample, implied):
        visits.append(torch.is_grad_enabled())
        return likelihood(sample, implied) * (torch.nan if len(visits) in (4, 5, 8) else 1.0)

    close(SEMModule(THREE).fit(holzinger, estimator=fragile, se=None).theta, expected.theta, 1e-6)
    assert len(visits) > 8


def test_a_far_start(holzinger):
    far = "f1 =~ x1 + start(-40)*x2 + start(90)*x3\nf2 =~ x4 + x5 + x6; x4 ~~ start(1e-4)*x4"
    near = "f1 =~ x1 + x2 + x3\nf2 =~ x4 + x5 + x6"
    for estimator in ("bw", "ml"):
        close(*(SEMModule(t).fit(holzinger, estimator=estimator).loss for t in (far, near)), 1e-10)


@pytest.mark.filterwarnings("ignore::torchsem.BoundaryWarning")
@pytest.mark.parametrize("seed", range(6))
def test_small_samples_reach_the_bounded_minimum_that_scipy_finds(seed):
    x = draw(factor_cov(3, 2, 0.8), 25, seed=seed)
    result = SEMModule(factor_text(3, 2)).fit(x)
    sample, mask = covariance(x).numpy(), np.kron(np.eye(2), np.ones((3, 1)))
    root = linalg.sqrtm(sample)

    def distance(v):
        loadings = mask * v[:6, None]
        cov = loadings @ [[1, v[12]], [v[12], 1]] @ loadings.T + np.diag(v[6:12])
        return (
            np.trace(sample + cov)
            - 2 * np.sqrt(np.linalg.eigvalsh(root @ cov @ root).clip(0)).sum()
        )

    bounds = [(None, None)] * 6 + [(0, None)] * 6 + [(-1, 1)]
    peer = optimize.minimize(distance, [0.6] * 12 + [0.5], bounds=bounds, options={"ftol": 1e-14})
    assert result.converged and peer.fun - 1e-7 < result.loss < peer.fun + 1e-10


def test_the_default_solver_is_torchs_lbfgs(holzinger, monkeypatch):
    searches, step = [], torch.optim.LBFGS.step

    def spy(self, closure):
        searches.append(self.defaults["line_search_fn"])
        return step(self, closure)

    monkeypatch.setattr(torch.optim.LBFGS, "step", spy)
    SEMModule(THREE).fit(holzinger)
    assert set(searches) == {"strong_wolfe"}


@pytest.mark.parametrize(
    "context",
    [
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
    ],
)
def test_fit_ignores_the_callers_mode_and_keeps_global_state(holzinger, context):
    expected, model = SEMModule(THREE).fit(holzinger, se="huber_white"), SEMModule(THREE)
    state = torch.get_num_threads(), torch.get_rng_state()
    with context():
        result = model.fit(
            torch.tensor(holzinger[ITEMS].to_numpy(), device="cpu"), se="huber_white"
        )
        text = result.summary()
    close(result.vcov, expected.vcov, 1e-10)
    assert text == expected.summary()
    assert torch.get_num_threads() == state[0] and torch.equal(torch.get_rng_state(), state[1])
    model().sum().backward()


def test_a_result_is_independent_of_the_module_and_the_data(holzinger):
    x, model = torch.tensor(holzinger[ITEMS].to_numpy()), SEMModule(THREE)
    result, expected = model.fit(x), SEMModule(THREE).fit(x).summary()
    x.mul_(2)
    model.fit(x)
    result.theta.zero_()
    assert result.summary() == expected


def test_a_model_without_free_parameters():
    result = SEMModule("f =~ 1*x1 + 1*x2; f ~~ 1*f; x1 ~~ 1*x1; x2 ~~ 1*x2").fit(
        cov=[[8, 4], [4, 8]], n=9
    )
    assert result.converged and result.df == 3 and "Statistic" in result.summary()
    close(result.loss, 4, 1e-12)  # d²(4A, A) = tr A


def test_a_job_too_large_is_refused_first(monkeypatch, holzinger):
    monkeypatch.setattr("torchsem._runtime._host_memory", lambda: 1000)
    with pytest.raises(torchsem.SizeError, match="GiB"):
        SEMModule(THREE).fit(holzinger)


@pytest.mark.parametrize("identification", ["variance", "marker"])
def test_a_factor_that_explains_nothing_is_flagged(identification):
    with pytest.warns(torchsem.SEMWarning):
        result = SEMModule(THREE, identification=identification).fit(cov=torch.eye(9), n=100)
    assert "boundary" in result.status and "improper" not in result.status


def test_an_offset_does_not_matter_with_groups_and_means(holzinger):
    model = SEMModule(THREE, groups=[1, 2], group_equal=["loadings", "intercepts"])
    plain, shifted = (model.fit(holzinger[ITEMS] + c, group=holzinger.sex) for c in (0, 1e8))
    close(shifted.implied_cov, plain.implied_cov, 1e-5)
