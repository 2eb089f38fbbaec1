"""Constraints, composites, products, exploratory blocks and rarer spellings."""

import numpy as np
import pytest
import torch
from cases import ITEMS, THREE, close, randn, row

from torchsem import BWLoss, ModelSpec, SEMError, SEMModule, SEMWarning, compare

EFA = "efa('e')*f1 + efa('e')*f2 + efa('e')*f3 =~ " + " + ".join(ITEMS)
LABELLED = "f =~ x4 + a*x5 + b*x6; g =~ x1 + c*x2 + d*x3"


def fitted(text, data, estimator="ml", **build):
    model = SEMModule(text, identification="marker", dtype=torch.float64, **build)
    return model.fit(data, estimator=estimator)


@pytest.mark.parametrize(
    ("text", "chisq", "df"),
    [
        ("x5 ~ (a)*x4; x6 ~ (a)*x5", 58.615, 2),
        ("f =~ x4 + x5 + x6; x4 ~ 0", 623.521, 1),
        ("f =~ x4 + x5 + x6; C =~ 0; C ~ 1*x1 + 1*x2; C ~~ 0*C; f ~ C", 16.930, 5),
        ("f =~ x4; x4 ~~ (1-0.8)*1.35*x4; x5 + x6 ~ f; x5 ~~ 0*x6", 6.020, 1),
        ("f =~ sqrt(0.5)*x4 + x5 + x6 + x1", 5.690, 2),
        ('f =~ x4 + x5 + equal("f=~x5")*x6', 11.227, 1),
        ("x5 ~ a*x4 + b*x1; a == -b", 182.419, 1),
        ("x5 ~ a*x4 + b*x1; x6 ~ c*x5; u := a*c; v := b*c; u == v", 138.515, 3),
    ],
)
def test_lavaans_chi_square(holzinger, text, chisq, df):
    test = fitted(text, holzinger, bounds=False).test()
    assert (test.statistic, test.df) == (pytest.approx(chisq, abs=1e-3), df)
    assert ModelSpec(str(ModelSpec(text))) == ModelSpec(text)


@pytest.mark.parametrize("estimator", ["bw", "bw_scaled", "ml", "gls", "uls", "dwls"])
def test_a_constraint_that_is_a_tie_gives_the_ties_answers(holzinger, estimator):
    tied = fitted(LABELLED + "; a == b", holzinger, estimator)
    held = fitted(LABELLED + "; exp(a) == exp(b)", holzinger, estimator)
    for scale in ("raw", "all"):
        close(*(x.estimates(scale)[["est", "se"]].to_numpy() for x in (held, tied)), 1e-5)
    assert held.df == tied.df
    assert held.test().statistic == pytest.approx(tied.test().statistic, rel=1e-5)
    free = fitted(LABELLED, holzinger, estimator)
    assert compare(held, free).statistic == pytest.approx(compare(tied, free).statistic, rel=1e-4)


def test_a_repeated_constraint_counts_once(holzinger):
    assert fitted(LABELLED + "; a + b == 2; 2*a == 4 - 2*b", holzinger).df == 9


@pytest.mark.parametrize("estimator", ["bw", "ml"])
def test_an_inequality_is_idle_or_acts_as_an_equality(holzinger, estimator):
    free, idle = (fitted(LABELLED + x, holzinger, estimator) for x in ("", "; a > 0.5"))
    close(
        idle.estimates()[["est", "se"]].to_numpy(), free.estimates()[["est", "se"]].to_numpy(), 1e-5
    )
    with pytest.warns(SEMWarning, match="a < 0.9"):
        active = fitted(LABELLED + "; a < 0.9", holzinger, estimator)
    fixed = fitted(LABELLED + "; a == 0.9", holzinger, estimator)
    close(active.estimates().est.to_numpy(), fixed.estimates().est.to_numpy(), 1e-5)


def test_constraints_that_cannot_hold_do_not_converge(holzinger):
    with pytest.warns(SEMWarning, match="constraints can all hold"):
        assert not fitted(LABELLED + "; a^2 + b^2 == -1", holzinger).converged


@pytest.mark.parametrize(
    "text", [LABELLED + "; a*b == 1", LABELLED + "; a > 0", EFA + "; x10 ~ f1"]
)
def test_training_refuses_what_it_cannot_hold(holzinger, text):
    model = SEMModule(text)
    x = torch.tensor(holzinger.assign(x10=holzinger.ageyr)[model.observed].to_numpy())
    for call in (lambda: model.loss(x), lambda: BWLoss(model)(x), lambda: model.solve(x.T.cov())):
        with pytest.raises(SEMError, match="constraint"):
            call()


def test_a_batch_holds_its_constraints(holzinger):
    model = SEMModule(LABELLED + "; a*b == 1", ITEMS[:6], "marker")
    x = torch.tensor(holzinger[model.observed].to_numpy()[:300]).view(2, 150, 6)
    batch = model.fit_batch(x)
    for k in range(2):
        single = model.fit(x[k])
        close(batch.theta[k], single.theta, 1e-6)
        close(batch.se[k], single.se, 1e-6)


def test_a_product_is_a_column(holzinger):
    written = fitted("x6 ~ x4 + x1 + x4:x1", holzinger).estimates().query("op == '~'")
    design = np.column_stack(
        [holzinger.x4, holzinger.x1, holzinger.x4 * holzinger.x1, np.ones(301)]
    )
    close(written.est.to_numpy(), np.linalg.lstsq(design, holzinger.x6)[0][:3], 1e-5)


@pytest.mark.slow_but_one_in(3)
@pytest.mark.parametrize("rotation", ["geomin", "varimax", "quartimin"])
def test_a_rotations_errors_are_the_delta_methods(holzinger, rotation):
    """Along one direction of S, the refitted θ moves as the errors' linear map says."""
    model = SEMModule(EFA, rotation=rotation, dtype=torch.float64)
    result = model.fit(holzinger, estimator="ml")
    assert (result.test().statistic, result.df) == (pytest.approx(22.897, abs=1e-3), 12)
    sigma, step = result.implied_cov, 1e-4
    exact = model.fit(cov=sigma, n=301, estimator="ml", tolerance=1e-9)
    root, (i, j) = torch.linalg.cholesky(sigma), torch.triu_indices(9, 9)
    slopes = []
    for a, b in zip(i, j, strict=True):  # These directions are independent, each of variance 2/n.
        change = torch.outer(root[:, a], root[:, b])
        change = (change + change.T) / (2 if a == b else 2**0.5)
        options = {"estimator": "ml", "se": None, "warm_start": True, "tolerance": 1e-9}
        slopes.append(
            (model.fit(cov=sigma + step * change, n=301, **options).theta - exact.theta) / step
        )
    close(exact.se, (torch.stack(slopes).square().sum(0) * 2 / 301).sqrt(), 2e-4)


def test_effect_coding_is_the_same_model(holzinger):
    coded = fitted(THREE, holzinger, effect_coding=True, means=True)
    table = coded.estimates()
    close(table.query("op == '=~'").groupby("lhs").est.mean().to_numpy(), [1, 1, 1], 1e-8)
    assert sum(row(table, f"x{k} ~1").est for k in (1, 2, 3)) == pytest.approx(0, abs=1e-8)
    assert coded.test().statistic == pytest.approx(85.306, abs=1e-3)


def test_reliability_has_its_closed_form(holzinger):
    result = fitted(THREE, holzinger)
    table, found = result.estimates(), result.reliability().set_index("factor").loc["f2"]
    loadings = np.array([row(table, f"f2 =~ x{k}").est for k in (4, 5, 6)])
    loadings *= row(table, "f2 ~~ f2").est ** 0.5
    errors = sum(row(table, f"x{k} ~~ x{k}").est for k in (4, 5, 6))
    assert found.omega == pytest.approx(loadings.sum() ** 2 / (loadings.sum() ** 2 + errors))
    assert found.ave == pytest.approx(loadings @ loadings / (loadings @ loadings + errors))


@pytest.mark.parametrize("seed", range(8))
def test_a_composite_of_unrelated_causes_is_found(seed):
    x = randn(500, 5, seed=seed)
    weights = x.new_tensor([1, -1, 0.8])
    x[:, 3:] += 0.3 * (x[:, :3] @ weights)[:, None]
    model = SEMModule("c <~ 1*x1 + x2 + x3; x4 + x5 ~ c", ITEMS[:5], "marker")
    result = model.fit(x, estimator="ml")
    assert result.is_regular and result.iterations < 30
    close(result.estimates().query("op == '<~'").est.to_numpy(), weights, 0.5)
