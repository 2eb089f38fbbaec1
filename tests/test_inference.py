"""Standard errors, tests and comparisons, against brute force, lavaan and simulation."""

import numpy as np
import pytest
import torch
from cases import (
    ITEMS,
    THREE,
    by_key,
    close,
    covariance,
    draw,
    factor_cov,
    factor_text,
    fit_case,
    key,
    reference,
    row,
)

import torchsem
from torchsem import DataError, OptionError, SEMModule, bw_squared, compare
from torchsem._discrepancies.weights import AutodiffWeight
from torchsem._inference.variation import RowSums, from_rows
from torchsem._linalg.matrices import unvech, vech

LAVAAN = reference("lavaan")["extras"]
WIDER = THREE + "\nf1 =~ x9\nx2 ~~ x7"


def test_sandwiches_are_the_papers_formula_built_by_torch_func(holzinger):
    x = torch.tensor(holzinger[ITEMS].to_numpy())
    model = SEMModule(THREE + "\nf3 ~ f1 + f2\nx1 ~~ x9")
    result, centred = model.fit(x), x - x.mean(0)
    theta, sample = result.theta, vech(covariance(x))

    def moments(theta):
        return vech(model.structure.implied(theta).cov[0])

    def distance(s, sigma):
        return bw_squared(unvech(s, 9), unvech(sigma, 9))

    delta, gamma = (
        torch.func.jacrev(moments)(theta),
        covariance(vech(centred[:, :, None] * centred[:, None])),
    )
    for se, at in (("sandwich", moments(theta)), ("sandwich_sample", sample)):
        weight = torch.func.hessian(distance, 1)(at, at) / 2
        effect = torch.linalg.solve(delta.T @ weight @ delta, delta.T @ weight)
        close(model.fit(x, se=se).vcov, effect @ gamma @ effect.T / 301, 1e-10)
        if se == "sandwich":
            scaling = torch.trace((weight - weight @ delta @ effect) @ gamma) / result.df
            close(result.test("scaled").statistic, 301 * result.loss / scaling, 1e-7)
            squares = torch.trace(((weight - weight @ delta @ effect) @ gamma).matrix_power(2))
            close(result.test("scaled_shifted").scaling, (squares / result.df).sqrt(), 1e-9)


@pytest.mark.parametrize("estimator", ["bw", "bw_scaled", "ml", "gls", "uls"])
def test_huber_white_is_the_infinitesimal_jackknife(holzinger, estimator):
    x = torch.tensor(holzinger[ITEMS[:6]].to_numpy()[-60:])
    model, ddof = SEMModule("f =~ x1 + x2 + x3; g =~ x4 + x5 + x6"), estimator in ("gls", "uls")
    centred, cov = x - x.mean(0), covariance(x) * 60 / (60 - ddof)
    steps = 1e-5 * (centred[:, :, None] * centred[:, None] - covariance(x))
    up, down = (model.solve(cov + sign * steps, estimator=estimator) for sign in (1, -1))
    found = model.fit(x, estimator=estimator, se="huber_white").vcov
    close(found, covariance((up - down) / 2e-5) / (60 - ddof), 1e-6)


@pytest.mark.parametrize("estimator", ["bw", "bw_scaled", "ml", "gls"])
def test_the_fast_path_equals_the_general_route(estimator):
    x = draw(factor_cov(9, 3), 300) * torch.linspace(1, 4, 27) + 1
    text = factor_text(9, 3) + "\nf3 ~ f1\nx1 ~~ x12"
    model = SEMModule(text, groups=[0, 1], group_equal=["loadings", "intercepts"])
    fit = model.fit(x, estimator=estimator, group=np.arange(300) % 2, se=None).fitted
    at = fit.implied if estimator in ("bw", "ml") else fit.sample.moments
    fast, general = fit.discrepancy.weight(at), AutodiffWeight(fit.discrepancy.loss, at, at)

    def everything(weight):
        job = RowSums(fit.objective, weight, fit.jacobian, with_trace=True)
        rows = from_rows([job], fit.sample.influence)[0][:2]
        normal = weight.normal_meat(fit.jacobian, at.cov), weight.normal_trace(at.cov, True)
        return weight.information(fit.jacobian), *rows, *normal

    for a, b in zip(everything(fast), everything(general), strict=True):
        close(a, b, 1e-9 * float(b.abs().max()))


@pytest.mark.parametrize("name", ["democracy", "mimic", "growth", "groups_scalar", "ordinal"])
def test_hand_written_derivatives_equal_autograd(name):
    fit = fit_case(name, se=None)[1].fitted
    theta, objective = fit.theta * 1.02, fit.objective

    def loss(x):
        return objective.loss(fit.sample.moments, x[None])[0]

    close(objective.evaluate(theta).gradient[0], torch.func.grad(loss)(theta[0]), 1e-10)
    close(
        2 * objective.half_hessian(theta)[0],
        torch.func.jacrev(torch.func.grad(loss))(theta[0]),
        1e-8,
    )


def test_normal_theory_errors_are_the_limit_of_the_sandwich():
    x, model = draw(factor_cov(3, 2), 200_000), SEMModule(factor_text(3, 2))
    for estimator in ("bw", "uls"):
        rows, moments = (
            model.fit(x, estimator=estimator),
            model.fit(cov=covariance(x), n=len(x), estimator=estimator),
        )
        assert (rows.se_method, moments.se_method) == ("sandwich", "normal")
        close(rows.se / moments.se, 1, 0.015)
        close(rows.test().scaling / moments.test().scaling, 1, 0.01)
    with pytest.raises(OptionError, match="needs the rows"):
        model.fit(cov=covariance(x), n=100, se="sandwich")


def test_brownes_tests(holzinger):
    result = SEMModule(THREE).fit(holzinger, estimator="ml")
    close([result.test(m).statistic for m in ("browne", "browne_adf")], [77.903, 82.408], 1e-3)
    other = SEMModule(THREE).fit(holzinger)
    close(other.test("browne").statistic, 77.903, 6)
    with pytest.raises(OptionError, match="scaled"):
        other.test("chisq")
    with pytest.raises(DataError, match="more rows"):
        SEMModule("x4 ~ x5; x6 ~ x1").fit(holzinger[-10:], estimator="ml").test("browne_adf")


def test_differences_match_lavaan(holzinger):
    small, large = (SEMModule(t).fit(holzinger, estimator="ml") for t in (THREE, WIDER))
    assert compare(small, large) == compare(large, small) and compare(small, large).df == 2
    close(compare(small, large).statistic, LAVAAN["difference"], 1e-5)
    close(compare(small, large, scaled=True).statistic, LAVAAN["scaled_difference"], 1e-3)


def test_a_difference_from_the_saturated_model_is_the_test_of_fit(holzinger):
    small = SEMModule("f =~ x1 + x2 + x3 + x4").fit(holzinger)
    saturated = SEMModule("x4 + x3 + x2 + x1 ~~ x4 + x3 + x2 + x1").fit(holzinger)
    close(compare(small, saturated).statistic, small.test().statistic, 1e-6)


def test_comparisons_that_are_refused(holzinger):
    small = SEMModule(THREE).fit(holzinger)
    with pytest.raises(DataError, match="different data"):
        compare(small, SEMModule(WIDER).fit(holzinger[1:]))
    with pytest.raises(DataError, match="different data"):
        compare(small, SEMModule(WIDER).fit(holzinger, standardize=True))
    with pytest.raises(OptionError, match="estimators"):
        compare(small, SEMModule(WIDER).fit(holzinger, estimator="ml"))
    with pytest.raises(OptionError, match="not nested"):
        compare(SEMModule(THREE + "\nx1 ~~ x4").fit(holzinger), SEMModule(WIDER).fit(holzinger))
    with pytest.raises(OptionError, match="same degrees"):
        compare(small, small)


def test_wald(holzinger):
    text = "f1 =~ x1 + a*x2 + b*x3\nf2 =~ x4 + c*x5 + x6"
    result = SEMModule(text, identification="marker").fit(holzinger, estimator="ml")
    close(result.wald("a == b\nc == 1").statistic, LAVAAN["wald"], 1e-4)
    close(
        result.wald("`f1 ~~ f2` == 0", "all").statistic,
        row(result.estimates("all"), "f1 ~~ f2").z ** 2,
        1e-8,
    )
    with pytest.raises(OptionError, match="repeats"):
        result.wald("a == b; 2*b == 2*a")
    with pytest.raises(torchsem.SEMError, match="no parameter"):
        result.wald("d == 0")


def test_modification_indices_match_lavaan():
    table = fit_case("cfa", "ml")[1].modification_indices()
    assert tuple(table.iloc[0, :3]) == ("f1", "=~", "x9")
    close([table.mi[0], table.epc[0]], [36.411, 0.577], 1e-3)
    found = by_key(table)
    assert len(found) == len(LAVAAN["modification"])
    for each in LAVAAN["modification"]:
        own = found[key(each["lhs"], each["op"], each["rhs"], 1)]
        close([own.mi, own.epc], [each["mi"], each["epc"]], 1e-3)


def test_a_bw_modification_index_is_the_scaled_difference_near_the_null():
    cov = factor_cov(4, 2)
    cov[0, 5] = cov[5, 0] = cov[0, 5] + 0.01
    x = draw(cov, 100_000) * torch.linspace(1, 2, 8)
    small, large = (SEMModule(factor_text(4, 2) + extra).fit(x) for extra in ("", "\nx1 ~~ x6"))
    found = row(small.modification_indices(), "x1 ~~ x6")
    close(found.mi / compare(small, large).statistic, 1, 0.01)
    close(found.epc / row(large.estimates(), "x1 ~~ x6").est, 1, 0.01)


@pytest.mark.parametrize(
    "name", ["democracy", "mimic", "mediation", "groups_scalar", "ordinal", "growth"]
)
def test_modification_indices_exist_for_every_kind_of_model(name):
    table = fit_case(name)[1].modification_indices()
    assert len(table) and table.mi.is_monotonic_decreasing and table.epc.notna().all()


def test_standardised_changes_of_covariances_are_correlations():
    table = fit_case("cfa", "ml")[1].modification_indices()
    close(row(table, "x7 ~~ x8").sepc_all, 0.859, 1e-3)  # From lavaan 0.6-14.


def test_a_covariates_direct_effect_is_listed(holzinger):
    small, large = (
        SEMModule(THREE + "\nf1 + f2 + f3 ~ sex" + x).fit(holzinger) for x in ("", "; x3 ~ sex")
    )
    close(row(small.modification_indices(), "x3 ~ sex").mi, compare(small, large).statistic, 1e-4)


def test_the_residual_test_is_its_formula(holzinger):
    x = torch.tensor(holzinger[ITEMS].to_numpy())
    model = SEMModule(THREE, dtype=torch.float64)
    found, ml, centred = model.fit(x).test(), model.fit(x, estimator="ml"), x - x.mean(0)
    delta = torch.func.jacrev(lambda t: model.structure.implied(t).cov[0].flatten())(ml.theta)
    inverse = torch.linalg.inv(ml.implied_cov).contiguous()
    weight = torch.kron(inverse, inverse) / 2
    u = weight - weight @ delta @ torch.linalg.solve(delta.T @ weight @ delta, delta.T @ weight)
    gamma = covariance((centred[:, :, None] * centred[:, None]).flatten(1))
    residual = (covariance(x) - ml.implied_cov).flatten()
    close(found.statistic, 299 * residual @ u @ residual * 24 / torch.trace(u @ gamma), 1e-4)
    assert found.method == "residual"


@pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")
def test_the_residual_test_with_fewer_rows_than_variables():
    model, cov = SEMModule(factor_text(12, 2)), factor_cov(12, 2)
    tests = [model.fit(x, se=None).test() for x in draw(cov, 20, 22)]
    close(np.mean([test.statistic / test.df for test in tests]), 1, 0.07)
    with pytest.warns(torchsem.DataWarning, match="too few rows"):
        assert np.isnan(SEMModule("f =~ x1 + x2 + x3 + x4").fit(draw(cov, 2)[:, :4]).test().pvalue)


def test_residuals_and_r_squared():
    result = fit_case("cfa", "ml")[1]
    close(result.residuals().to_numpy(copy=True), LAVAAN["residuals"], 1e-5)
    assert dict(
        zip(result.r_squared().variable, result.r_squared().r2, strict=True)
    ) == pytest.approx(LAVAAN["r_squared"], abs=1e-5)


@pytest.mark.parametrize("scale", ["raw", "all"])
def test_effects_are_the_defined_parameters(scale):
    result = fit_case("mediation")[1]
    effects = result.effects(scale).set_index(["lhs", "rhs", "effect"])
    labelled = result.estimates(scale).set_index("label")
    for label, effect in (("c", "direct"), ("ind", "indirect"), ("total", "total")):
        close(
            *([t.est[k], t.se[k]] for t, k in ((effects, ("x6", "x4", effect)), (labelled, label))),
            1e-12,
        )
    assert effects.est["x6", "x1", "direct"] == 0 and effects.se["x6", "x1", "indirect"] > 0
    assert effects.se["x5", "x4", "indirect"] == 0


def test_intervals_follow_the_level():
    found = row(fit_case("cfa")[1].estimates(level=0.9), "f1 =~ x2")
    close((found.ci_upper - found.est) / found.se, 1.6448536, 1e-6)


def test_bw_scaled_on_z_scores_is_bw(holzinger):
    plain, scaled = (
        SEMModule(THREE).fit(holzinger, estimator=e, standardize=e == "bw")
        for e in ("bw", "bw_scaled")
    )
    close(plain.loss, scaled.loss, 1e-12)
    close(*(r.estimates("all")[["est", "se"]].to_numpy(copy=True) for r in (plain, scaled)), 1e-6)
    close(plain.test().statistic, scaled.test().statistic, 1e-4)


def test_sharing_the_rows_between_threads_changes_nothing():
    x, model, threads = (
        draw(factor_cov(10, 3), 3000),
        SEMModule(factor_text(10, 3)),
        torch.get_num_threads(),
    )
    try:
        found = []
        for count in (1, 2):
            torch.set_num_threads(count)
            result = model.fit(x)
            found.append(torch.cat([result.se, result.se.new_tensor([result.test().statistic])]))
    finally:
        torch.set_num_threads(threads)
    close(*found, 1e-9)
