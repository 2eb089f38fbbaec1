"""The model as a distribution, against dense normal formulas, FIML and simulation."""

import json
import tracemalloc

import pytest
import torch
from cases import HERE, ITEMS, THREE, close, factor_text, fit_case, randn, read_data
from torch.distributions import (
    Independent,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
    kl_divergence,
)
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.speed.probabilistic import fit_moderated, moderation_data
from torchsem import DataError, DataWarning, OptionError, SEMModule

WIDE = factor_text(6, 2)
MODELS = {
    "factors": (WIDE + "; f2 ~ f1; f2 ~ 1; x3 ~ 1", {}),
    "observed regressions": (WIDE + "; f1 ~ x13; x14 ~ f2 + x13; x1 ~ x13", {"means": True}),
    "residual covariances": (factor_text(9, 2) + "; x1 ~~ x2 + x7", {}),
    "a sole indicator": (WIDE + "; g =~ x13; h =~ f1 + f2 + g", {}),
    "a loop": ("x1 ~ x2 + x3; x2 ~ x1 + x4", {"means": True}),
    "ties": (WIDE + "; x1 ~~ a*x2; x3 ~~ a*x4; f1 ~~ v*f1; f2 ~~ v*f2 + 0.2*f1", {}),
    "no factors": ("x1 ~~ x1; x2 ~~ x2; x3 ~~ x3", {}),
}
pytestmark = pytest.mark.filterwarnings("ignore::torchsem.DataWarning")


def built(name, seed=0, **more):
    text, options = MODELS[name]
    model = SEMModule(text, dtype=torch.float64, **options, **more)
    model = SEMModule(text, model.observed, dtype=torch.float64, **options, **more)
    model.set_theta(thetas(model, seed=seed))
    return model


def thetas(model, *shape, seed=0):
    noise = randn(*shape, len(model.theta), seed=seed)
    return model.constrain(0.4 + 0.3 * noise)


def dense(model):
    mean = model.implied_mean
    return torch.zeros_like(model.uniqueness) if mean is None else mean, model()


def with_gaps(n, p):
    x = randn(n, p, seed=1).masked_fill(randn(n, p, seed=2) > 0.6, torch.nan)
    x[0], x[1] = randn(p), torch.nan
    return x


def by_hand(row, mean, cov):
    """The log density of a row, and the row with its conditional means."""
    seen = ~row.isnan()
    if not seen.any():
        return row.new_zeros(()), mean
    own, difference = cov[seen][:, seen], (row - mean)[seen]
    expected = mean + cov[:, seen] @ torch.linalg.solve(own, difference)
    return MultivariateNormal(0 * difference, own).log_prob(difference), expected


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_densities_and_predictions_equal_the_dense_formulas(name, traced):
    model = built(name)
    x = with_gaps(30, len(model.observed))
    expected = [
        torch.stack(part) for part in zip(*(by_hand(r, *dense(model)) for r in x), strict=True)
    ]
    for method, wanted in zip((model.log_prob, model.predict), expected, strict=True):
        close(torch.vmap(method)(x[None])[0] if traced else method(x), wanted, 1e-9)
    rows = model.distribution()
    close(rows.covariance_matrix, model(), 1e-12)
    close(rows.variance, model().diagonal(), 1e-12)
    close(rows.entropy(), MultivariateNormal(*dense(model)).entropy(), 1e-9)
    close(rows.log_prob(x[0]), expected[0][0], 1e-9)


@pytest.mark.parametrize("name", list(MODELS)[:4])
def test_the_posterior_has_the_regression_scores_and_their_error_covariance(name):
    model = built(name)
    x = with_gaps(30, len(model.observed))
    posterior, prior = model.posterior(x), model.factor_distribution()
    close(posterior.mean[2:], model.scores(x)[2:], 1e-9)
    close(prior.covariance_matrix, model.factor_cov, 1e-12)
    close(posterior.mean[1], prior.mean, 1e-12)
    for k in (
        0,
        2,
        3,
    ):  # The scores are linear in the row, and their covariance is what is explained.
        weights = torch.autograd.functional.jacobian(lambda r: model.scores(r[None])[0], x[k])
        close(
            posterior.covariance_matrix[k], model.factor_cov - weights @ model() @ weights.T, 1e-9
        )
    assert posterior.rsample((2,)).isfinite().all()


@pytest.mark.parametrize("name", MODELS)
def test_a_theta_for_each_row_equals_a_loop(name):
    model = built(name, groups=["a", "b"])
    x, theta, labels = with_gaps(5, len(model.observed)), thetas(model, 3, 5, seed=4), list("abbab")
    found = [method(x, theta, group=labels) for method in (model.log_prob, model.predict)]
    close(model.distribution(theta, group=labels).log_prob(x), found[0], 1e-9)
    for k, i in [(0, 0), (1, 2), (2, 3), (2, 4)]:
        model.set_theta(theta[k, i])
        mean, cov = (part["ab".index(labels[i])] for part in dense(model))
        for own, expected in zip(found, by_hand(x[i], mean, cov), strict=True):
            close(own[k, i], expected, 1e-9)
        close(model.log_prob(x, group=labels)[i], found[0][k, i], 1e-9)
        close(model.log_prob(x, group=labels[i])[i], found[0][k, i], 1e-9)


@pytest.mark.parametrize("name", list(MODELS)[:4])
def test_derivatives_equal_finite_differences(name):
    model = built(name)
    x = with_gaps(4, len(model.observed))
    weights, raw = randn(len(model.theta), 2), model.unconstrain(model.theta).detach()

    def outputs(step, shift):
        theta, rows = model.constrain(raw + weights @ step), x + shift
        posterior, setting = model.posterior(rows, theta), {"f1": shift[0], "x2": shift[1]}
        divergence = kl_divergence(model.distribution(theta), model.distribution())
        with torch.random.fork_rng():
            torch.manual_seed(0)
            draws = model.intervene(setting, theta).rsample(), posterior.rsample()
        found = (model.log_prob(rows, theta), model.predict(rows, theta), divergence, *draws)
        return torch.cat([part.flatten() for part in found]).sin().sum()

    inputs = (randn(2) / 50).requires_grad_(), randn(x.shape[1]).requires_grad_()
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(outputs, inputs, fast_mode=True)


@pytest.mark.parametrize("name", MODELS)
def test_samples_have_the_moments(name):
    model, count = built(name), 40_000
    with torch.random.fork_rng():
        torch.manual_seed(0)
        x = model.distribution().sample((count,))
    mean, cov = dense(model)
    deviations = cov.diagonal().sqrt()
    close((x.mean(0) - mean) / deviations, 0, 5 / count**0.5)
    close((x.T.cov() - cov) / deviations / deviations[:, None], 0, 7 / count**0.5)


@pytest.mark.parametrize("name", MODELS)
def test_kl_divergences_equal_torchs(name):
    model = built(name)
    p, own = len(model.observed), model.distribution()
    others = [
        model.distribution(thetas(model, 3, seed=5)),
        MultivariateNormal(randn(p), torch.eye(p).double() + 0.3),
        LowRankMultivariateNormal(randn(2, p), randn(p, 2), randn(p).exp()),
        Independent(Normal(randn(4, p), randn(4, p, seed=1).exp()), 1),
    ]

    def plain(d):
        cov = d.variance.diag_embed() if isinstance(d, Independent) else d.covariance_matrix
        return MultivariateNormal(d.mean, cov)

    for other in others:
        close(kl_divergence(own, other), kl_divergence(plain(own), plain(other)), 1e-8)
        close(kl_divergence(other, own), kl_divergence(plain(other), plain(own)), 1e-8)


@pytest.mark.parametrize("case", ["missing", "groups_scalar", "mimic", "growth"])
def test_the_log_likelihood_is_that_of_the_fit(case):
    model, result = fit_case(case, "ml")
    case = json.loads((HERE / "reference" / f"{case}.json").read_text())
    found = model.log_prob(read_data(case["data"]), group=case["group"])
    close(found.sum(), result.fit_indices()["logl"], 1e-7)


@pytest.mark.parametrize("means", [False, True])
@pytest.mark.parametrize("groups", [None, ["Pasteur", "Grant-White"]])
def test_everything_is_in_the_datas_units(holzinger, means, groups):
    holzinger[ITEMS] = holzinger[ITEMS] * ([1, 10, 100] * 3) + 1000
    group, found = groups and "school", []
    x = holzinger.mask(
        holzinger.index.to_series().mod(3).eq(0).to_numpy()[:, None] & (holzinger.columns == "x2")
    )
    for standardize in (False, True):
        model = SEMModule(THREE + "; x9 ~ x3", groups=groups, means=means, dtype=torch.float64)
        model.fit(holzinger, estimator="ml", standardize=standardize, group=group, tolerance=1e-9)
        after = model.intervene({"x3": 1300.0}, group=groups and groups[1])
        close(after.mean[2], 1300, 1e-9)
        filled = model.predict(x, group=group)
        assert filled.drop(columns="x2").equals(x.drop(columns="x2"))
        posterior = model.posterior(x, group=group)
        found.append(
            [
                model.log_prob(x, group=group),
                torch.tensor(filled.x2),
                after.mean,
                posterior.mean,
                model.direct_effects,
            ]
        )
    for a, b in zip(*found, strict=True):
        close(a, b, 1e-5)


def test_an_intervention_cuts_the_back_door():
    text = "m ~ 0.5*x + 0.7*u + 1*1; y ~ 0.4*m + 0.3*x + 0.6*u; m ~~ 0.2*y; x ~ 2*1; x ~~ 0*u"
    model = SEMModule(text, observed=["x", "u", "m", "y"], dtype=torch.float64)
    after = model.intervene({"m": torch.tensor([2.0, 3.0], dtype=torch.float64)})
    close(after.mean, [[2, 0, 2, 0.8 + 0.6], [2, 0, 3, 1.2 + 0.6]], 1e-12)
    variances = model.uniqueness.detach()
    close(after.variance[0, 2:], [0, variances @ torch.tensor([0.09, 0.36, 0, 1]).double()], 1e-7)
    close(after.sample((3,))[..., 2], [2.0, 3.0], 0)
    with pytest.raises(DataError, match="'m' has no variance"):
        after.log_prob(randn(4))
    assert after.log_prob(torch.tensor([0, 0, torch.nan, 0])).isfinite().all()


def test_setting_an_item_or_a_factor_equals_the_model_written_so():
    text = "f =~ 0.8*x1 + 0.7*x2 + 0.6*x3; g =~ 1*x4 + 0.5*x5; g ~ 0.5*f; f ~~ 1*f; x1 ~~ 0.1*x4"
    model = SEMModule(text, dtype=torch.float64)
    after, before = model.intervene({"g": 2, "x1": -1.0}), model()
    close(after.mean, [-1, 0, 0, 2, 1], 1e-12)
    close(after.covariance_matrix[0], 0, 0)
    close(
        after.covariance_matrix[1:, 1:],
        torch.block_diag(before[1:3, 1:3], 0.5 * torch.eye(2)),
        1e-12,
    )
    with pytest.raises(OptionError, match="Did you mean 'x1'"):
        model.intervene({"X1": 0})


@pytest.mark.parametrize("uniqueness", [1e-3, 1e-6, 1e-12, 0, -0.02])
def test_a_uniqueness_at_zero_costs_no_accuracy(uniqueness):
    model, x = built("factors", bounds=False), with_gaps(8, 12)
    theta = 0.6 + 0 * model.theta.detach()
    for name in ("x1 ~~ x1", "x8 ~~ x8"):
        theta[model.parameter_names.index(name)] = uniqueness
    model.set_theta(theta)
    close(model.log_prob(x), torch.stack([by_hand(r, *dense(model))[0] for r in x]), 1e-9)
    assert model.distribution().rsample((2,)).isfinite().all()


@pytest.mark.parametrize("items", [3, 12])
def test_a_singular_covariance_has_samples_and_no_density(items):
    model = SEMModule(factor_text(items, 1) + "; x1 ~~ 0*x1; x2 ~~ 0*x2", dtype=torch.float64)
    x = model.distribution().sample((5,))
    close(x[:, 0], x[:, 1], 1e-12)
    for method in (model.log_prob, model.posterior, model.distribution().log_prob):
        with pytest.raises(DataError, match=r"singular.*'x1', 'x2' has no error variance"):
            method(x)
    assert torch.vmap(model.log_prob)(x).isnan().all()
    assert model.log_prob(x, torch.nan * model.theta).isnan().all()
    x[:, 0] = torch.nan
    close(model.predict(x)[:, 0], x[:, 1], 1e-9)


def test_an_indefinite_covariance_has_neither():
    model = SEMModule(
        factor_text(6, 2) + "; f1 ~~ f1; f2 ~~ f2", identification="marker", bounds=False
    )
    theta = model.theta.detach()
    theta[[model.parameter_names.index(f"{f} ~~ {f}") for f in model.factors]] = -1
    with pytest.raises(DataError, match="indefinite"):
        model.log_prob(randn(3, 12), theta)
    with pytest.raises(DataError, match="indefinite"):
        model.distribution(theta).sample()


def test_factors_that_are_one_still_sample():
    model = SEMModule(factor_text(3, 2) + "; f1 ~~ 1*f1 + 1*f2; f2 ~~ 1*f2", dtype=torch.float64)
    factors = model.factor_distribution().rsample((4,))
    close(factors[:, 0], factors[:, 1], 1e-12)
    close(model.log_prob(x := randn(4, 6)), MultivariateNormal(*dense(model)).log_prob(x), 1e-10)


@pytest.mark.parametrize("name", MODELS)
def test_constrain_is_one_to_one_and_admissible(name):
    model = built(
        name, groups=[0, 1], group_equal=[] if name in ("no factors", "a loop") else ["loadings"]
    )
    raw = 2 * randn(20, len(model.theta))
    close(model.unconstrain(model.constrain(raw)), raw, 1e-6)
    for theta in model.constrain(torch.stack([0 * raw[0], raw[0], 1e4 * raw[1]])):
        model.set_theta(theta)  # It refuses what is not admissible.
    assert (
        model.log_prob(randn(2, len(model.observed)), model.constrain(0 * raw[0]), group=1)
        .isfinite()
        .all()
    )
    assert torch.autograd.gradcheck(
        lambda x: model.unconstrain(model.constrain(x)), raw[0].requires_grad_(), fast_mode=True
    )


def test_unconstrain_takes_a_bound_and_refuses_what_is_beyond():
    model = SEMModule(factor_text(3, 2), dtype=torch.float64)
    places = [model.parameter_names.index(name) for name in ("x1 ~~ x1", "f1 ~~ f2")]
    theta = model.theta.detach().index_put((torch.tensor(places),), torch.tensor([0.0, 1]).double())
    close(model.constrain(model.unconstrain(theta)), theta, 1e-9)
    for place, value in zip(places, (-0.1, 1.2), strict=True):
        with pytest.raises(OptionError, match=model.parameter_names[place]):
            model.unconstrain(theta.index_fill(0, torch.tensor(place), value))


def test_direct_effects_hold_every_arrow():
    model = SEMModule(
        "f =~ 0.1*a + 0.2*b; g =~ 0.3*c + 0.4*f; f ~ 0.5*z; a ~ 0.6*z; y ~ 0.7*g + 0.8*a"
    )
    place, effects = model.variables.index, torch.zeros(7, 7)
    assert model.variables == ["f", "g", "a", "b", "c", "z", "y"]
    for k, (source, target) in enumerate(["fa", "fb", "gc", "gf", "zf", "za", "gy", "ay"]):
        effects[place(source), place(target)] = (k + 1) / 10
    close(model.direct_effects, effects, 1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, x: m.log_prob(x), "group= must give"),
        (lambda m, x: m.log_prob(x, group="c"), "not in groups"),
        (lambda m, x: m.log_prob(x, group=["a", None, "b"]), "missing"),
        (lambda m, x: m.log_prob(x, m.theta[1:], group="a"), "order of parameter_names"),
        (lambda m, x: m.log_prob(x, m.theta.expand(2, -1), group="a"), "must broadcast"),
        (lambda m, x: m.distribution(group="a").log_prob(x[:, 1:]), "shape"),
        (lambda m, x: m.intervene(["x1"], group="a"), "dict"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((DataError, OptionError), match=message):
        call(built("factors", groups=["a", "b"]), randn(3, 12))


class Largest(TorchDispatchMode):
    numbers = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        found = function(*arguments, **(options or {}))
        if isinstance(found, torch.Tensor):
            self.numbers = max(self.numbers, found.untyped_storage().nbytes() // 8)
        return found


def test_nothing_of_size_p_squared_is_formed():
    p, x = 3001, with_gaps(6, 3001).float()
    with Largest():  # Its first use imports much of torch.
        torch.distributions.Normal(x.nan_to_num().requires_grad_(), 1).rsample().sum().backward()
        torch.broadcast_shapes((1,), (2,))
    tracemalloc.start()
    with Largest() as largest:
        model = SEMModule(factor_text(750, 4) + "; f1 ~ x3001", means=True)
        theta, rows = model.constrain(model.unconstrain(model.theta)), model.distribution()
        parts = [
            model.log_prob(x, theta),
            model.predict(x),
            model.posterior(x).rsample(),
            rows.variance,
        ]
        parts += [kl_divergence(rows, rows), model.intervene({"f2": 1.0}).rsample((3,))]
        sum(part.sum() for part in parts).backward()
    in_python = tracemalloc.get_traced_memory()[1] // 8
    tracemalloc.stop()
    assert max(largest.numbers, in_python) < p * p / 4
    assert model.raw_loadings.grad.isfinite().all()


def test_moderated_factor_analysis_equals_openmx():
    """The answers are from `benchmarks/speed/moderation.R`, under OpenMx 2.21.1."""
    expected = json.loads((HERE / "reference" / "moderation.json").read_text())
    deviance, slopes = fit_moderated(moderation_data())
    close(deviance, expected["deviance"], 1e-4)
    close(slopes, expected["loading_slopes"] + expected["intercept_slopes"], 1e-3)


def test_a_singular_row_is_named():
    model = SEMModule("f =~ x1 + x2 + x3", dtype=torch.float64)
    theta = model.theta.detach().repeat(5, 1)
    theta[3, [model.parameter_names.index(f"x{k} ~~ x{k}") for k in (1, 2)]] = 0
    with pytest.raises(DataError, match=r"1 of 5 rows \(at index 3\).*x1") as caught:
        model.log_prob(randn(5, 3), theta)
    assert "x3" not in str(caught.value)


@pytest.mark.parametrize("shape", [(1,), (), (2, 3)])
def test_expand_refuses_what_torchs_distributions_do(shape):
    model = built("factors")
    ours = model.distribution(thetas(model, 4))
    for distribution in (MultivariateNormal(ours.mean, ours.covariance_matrix), ours):
        assert distribution.expand((2, 4)).batch_shape == (2, 4)
        with pytest.raises(RuntimeError):
            distribution.expand(shape)


@pytest.mark.filterwarnings("error::torchsem.DataWarning")
def test_training_by_log_prob_warns_of_a_mean_that_it_cannot_learn():
    x = randn(64, 12)
    SEMModule(WIDE, dtype=torch.float64).log_prob(x).sum().backward()
    SEMModule(WIDE, dtype=torch.float64, means=True).log_prob(x + 3).sum().backward()
    with pytest.warns(DataWarning, match="means=True"):
        SEMModule(WIDE, dtype=torch.float64).log_prob(x + 3).sum().backward()
