"""`log_prob`, `posterior`, `predict` and `sample` for ordered items."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from cases import close, generator
from item_cases import BFI, binary_items, factor, fitted
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import multivariate_normal

from torchsem import DataError, OptionError, SEMModule

CUTS = "x1 | -0.5*t1 + 0.7*t2\nx2 | 0.2*t1\nx3 | -1*t1"
NAN = float("nan")


def stated(text, link):
    return SEMModule(f"{text}\n{CUTS}", link=link, identification="variance", dtype=torch.float64)


def test_probit_chances_are_those_of_a_normal_rectangle_given_the_continuous_value():
    text = "f =~ 1.2*x1 + 0.8*x2 + 0.5*y\ng =~ 0.9*x3 + 0.4*x2\ng ~ 0.6*f\nx3 ~ 0.3*y\ny ~ 2*1"
    model = stated(text + "\nx3 ~~ 0*g", "probit")
    cov, mean = model().detach().numpy(), model.implied_mean.detach().numpy()
    assert model.observed == ["x1", "x2", "y", "x3"]
    items, lower, upper = [0, 1, 3], np.array([-0.5, 0.2, -40]), np.array([0.7, 40, -1])
    slopes = cov[items, 2] / cov[2, 2]
    given = multivariate_normal(
        mean[items] + slopes * (1.1 - mean[2]),
        cov[items][:, items] - np.outer(slopes, cov[2, items]),
        abseps=1e-8,
        releps=1e-8,
        seed=0,
    )
    density = multivariate_normal(mean[2], cov[2, 2]).logpdf(1.1)
    unknown_y = multivariate_normal(
        mean[items], cov[items][:, items], abseps=1e-8, releps=1e-8, seed=0
    )
    expected = [
        np.log(given.cdf(upper, lower_limit=lower)) + density,
        np.log(unknown_y.cdf(upper, lower_limit=lower)),
        0,
    ]
    x = torch.tensor([[1, 1, 1.1, 0], [1, 1, NAN, 0], [NAN] * 4], dtype=torch.float64)
    np.testing.assert_allclose(model.log_prob(x).detach(), expected, atol=2e-5)
    close(model.distribution().log_prob(x), model.log_prob(x), 1e-12)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_the_chances_add_up_and_agree_with_samples_means_and_predictions(link):
    model = stated("f =~ 2*x1 + 0.8*x2\ng =~ 1.5*x3 + 0.4*x2\nf ~~ -0.5*g", link)
    patterns = torch.tensor(
        list(itertools.product(range(3), range(2), range(2))), dtype=torch.float64
    )
    chances = model.log_prob(patterns).exp().detach()
    assert float(chances.sum()) == pytest.approx(1, abs=1e-6)
    close(model.distribution().mean, chances @ patterns, 1e-6)
    close(chances @ model.posterior(patterns).mean, torch.zeros(2).double(), 1e-6)
    posterior = model.posterior(patterns)
    second_moments = (
        posterior.covariance_matrix + posterior.mean[:, :, None] * posterior.mean[:, None]
    )
    close(torch.einsum("n,nij->ij", chances, second_moments), model.factor_cov, 1e-5)
    is_given = (patterns[:, 1:] == torch.tensor([1, 0])).all(1)
    expected = chances[is_given] @ patterns[is_given, 0] / chances[is_given].sum()
    close(model.predict(torch.tensor([NAN, 1, 0]).double())[0], expected, 1e-5)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for rows in (model.sample(40_000, generator(0)), model.distribution().sample((40_000,))):
            close((rows[:, None] == patterns).all(2).double().mean(0), chances, 0.008)


def test_the_narrow_posterior_of_hundreds_of_items():
    data, slopes, thresholds, _ = binary_items(3, 400)
    text = (
        factor([f"{a:.12f}*{name}" for a, name in zip(slopes, data, strict=True)]) + "\nf ~~ 1*f\n"
    )
    text += "\n".join(f"{name} | {t:.12f}*t1" for t, name in zip(thresholds, data, strict=True))
    model = SEMModule(text, link="logit", dtype=torch.float64)
    data.iloc[2] = 1.0  # Its posterior is far out, and skewed.
    posterior = model.posterior(data)
    for k, answers in enumerate(data.to_numpy()):
        value, mean = model.log_prob(data)[k].item(), posterior.mean[k].item()

        def density(z, power, signs=2 * answers - 1, value=value):
            return (
                z**power
                * np.exp(np.log(expit(signs * (slopes * z - thresholds))).sum() - z * z / 2 - value)
                / (2 * np.pi) ** 0.5
            )

        moments = [
            quad(density, mean - 5, mean + 5, (power,), points=[mean])[0] for power in range(3)
        ]
        np.testing.assert_allclose(moments, [1, mean, mean**2 + posterior.variance[k].item()], 1e-6)


FREE = "f =~ x1 + x2 + x3 + y\nx1 | t1 + t2\nx2 | t1\nx3 | t1"
ROWS = torch.tensor([[2, 1, 0, 0.3], [0, NAN, 1, -1], [1, 0, 0, NAN]], dtype=torch.float64)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_gradients_reach_each_rows_own_parameters(link):
    model = SEMModule(FREE, link=link, dtype=torch.float64)
    raw = torch.randn(
        3, len(model.theta), generator=generator(1), dtype=torch.float64
    ).requires_grad_()

    def answers(raw):
        theta = model.constrain(raw)
        posterior = model.posterior(ROWS, theta)
        return (
            model.log_prob(ROWS, theta),
            posterior.mean,
            posterior.variance,
            model.predict(ROWS, theta),
        )

    assert torch.autograd.gradcheck(answers, raw, atol=1e-5, fast_mode=True)
    close(model.unconstrain(model.constrain(raw)), raw, 1e-9)
    by_row = torch.func.vmap(torch.func.grad(lambda r, x: model.log_prob(x, model.constrain(r))))(
        raw, ROWS
    )
    close(by_row, torch.autograd.grad(answers(raw)[0].sum(), raw)[0], 1e-7)
    far = model.log_prob(ROWS.float(), model.constrain(40 * raw).float())
    assert far.isfinite().all() and torch.autograd.grad(far.sum(), raw)[0].isfinite().all()


def test_training_on_log_prob_reaches_the_fit():
    data = binary_items(400, 5)[0]
    text = factor(data) + "".join(f"\n{name} | t1" for name in data)
    model = SEMModule(text, link="logit", dtype=torch.float64)
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        (loss := -model.log_prob(data).mean()).backward()
        return loss

    optimiser.step(closure)
    close(model.theta, fitted(text, data)[1].theta, 5e-3)


def test_a_fitted_model_is_stored_with_its_link_and_reads_labels():
    words = BFI[:200][["N1", "N2", "N3"]].map(lambda x: "no" if x < 4 else "yes")
    words = words.astype("category").apply(lambda column: column.cat.as_ordered())
    model = fitted("f =~ N1 + N2 + N3", words)[0]
    fresh = SEMModule("f =~ N1 + N2 + N3", ordered=True, link="logit", dtype=torch.float64)
    with pytest.raises(OptionError, match="until the model is fitted"):
        fresh.log_prob(torch.zeros(1, 3))
    fresh.load_state_dict(model.state_dict())
    for other in (fresh, pickle.loads(pickle.dumps(model))):
        close(other.log_prob(words), model.log_prob(words), 0)
    with pytest.raises(RuntimeError, match="link='logit'"):
        SEMModule("f =~ N1 + N2 + N3", ordered=True, link="probit").load_state_dict(
            model.state_dict()
        )
    with pytest.raises(DataError, match="not among its categories"):
        model.log_prob(torch.full((1, 3), 7.0))
