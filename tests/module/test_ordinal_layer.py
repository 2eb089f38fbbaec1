"""Scores and samples with ordered items."""

import io

import pytest
import torch
from cases import close, draw, factor_cov, factor_text, randn
from torch.special import ndtr

from torchsem import DataError, OptionError, SEMModule

ITEMS = ["x1", "x2", "x3", "x4"]
CODES = torch.tensor([10.0, 20, 50], dtype=torch.float64)


def fitted(text="", groups=None, **options):
    """Four three-category items and a continuous one, in other units."""
    x = draw(factor_cov(5, 1), 1500)
    x[750:] += 0.4 * bool(groups)
    x[:, :4] = CODES[torch.bucketize(x[:, :4].contiguous(), torch.tensor([-0.8, 0.5]).double())]
    x[:, 4] = 3 * x[:, 4] + 20
    model = SEMModule(factor_text(5, 1) + text, ordered=ITEMS, groups=groups, dtype=torch.float64)
    group = (torch.arange(1500) >= 750).long() if groups else None
    return model, model.fit(x, estimator="dwls", group=group, **options), x, group


@pytest.mark.parametrize("standardize", [False, True])
def test_scores_are_the_posterior_mean_by_quadrature(standardize):
    model, result, x, _ = fitted(standardize=standardize)
    x = x[:40].clone()
    x[::3, 1] = x[::4, 4] = torch.nan
    cuts = torch.tensor(result.estimates().query("op == '|'").est.to_numpy()).view(4, 2)
    cuts = torch.nn.functional.pad(
        torch.nn.functional.pad(cuts, (1, 0), value=-50), (0, 1), value=50
    )
    loadings, deviations = model.loadings[:, 0].detach(), model.uniqueness.detach().sqrt()
    f, rows = torch.linspace(-7, 7, 2001).double(), model.distribution()
    z = (x[:, 4] - rows.mean[4]) / rows.stddev[4] * model()[4, 4].sqrt()
    for row, value, score in zip(x, z, model.scores(x), strict=True):
        density = (-f * f / 2).exp()
        for j in (~row[:4].isnan()).nonzero()[:, 0]:
            k = int((row[j] == CODES).nonzero())
            density *= ndtr((cuts[j, k : k + 2, None] - loadings[j] * f) / deviations[j]).diff(
                dim=0
            )[0]
        if not value.isnan():
            density = density * (-(((value - loadings[4] * f) / deviations[4]) ** 2) / 2).exp()
        close(score, density @ f / density.sum(), 2e-3)
    close(torch.vmap(model.scores)(x[None])[0], model.scores(x), 1e-5)


def test_scores_allow_for_residual_covariances_and_paths_from_items():
    model, _, x, _ = fitted("; x1 ~~ 0.25*x2; x5 ~ x3")
    latent, cuts = model.distribution().normal, model._thresholds
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = latent.sample((400_000,))
    continuous = SEMModule(model.spec, means=True, dtype=torch.float64)
    values = dict(zip(model.parameter_names, model.theta.tolist(), strict=True))
    values |= {f"{name} ~~ {name}": model.uniqueness[j].item() for j, name in enumerate(ITEMS)}
    continuous.set_theta([values.get(name, 0.0) for name in continuous.parameter_names])
    codes, scores = (draws[:, :4, None] > cuts).sum(-1), continuous.scores(draws)[:, 0]
    for pattern in ([0, 0, 0, 0], [1, 1, 2, 1], [2, 2, 1, 1]):
        row = torch.cat([CODES[pattern], x.new_tensor([torch.nan])])
        close(model.scores(row[None]), scores[(codes == torch.tensor(pattern)).all(1)].mean(), 0.02)


def test_samples_come_in_each_groups_categories_and_shares():
    model, _, x, group = fitted(groups=[0, 1], standardize=True)
    for g in (0, 1):
        rows = model.distribution(group=g)
        with torch.random.fork_rng():
            torch.manual_seed(0)
            draws = rows.sample((20_000,))
        close(draws[:, :4].unique(), CODES, 0)
        close(rows.mean, x[group == g].mean(0), 1e-5)
        close(rows.variance[:4], x[group == g, :4].var(0, correction=0), 1e-3)
        close((draws.mean(0) - rows.mean) / rows.stddev, 0, 0.03)
    assert (model.intervene({"f1": 2.0}, group=0).mean > model.distribution(group=0).mean).all()
    close(model.scores(x, group=group)[-3:], model.scores(x[-3:], group=1), 1e-7)


def test_categories_are_stored_and_checked():
    model, _, x, _ = fitted()
    torch.save(model.state_dict(), stored := io.BytesIO())
    stored.seek(0)
    other, state = SEMModule(model.spec, ordered=ITEMS), torch.load(stored)
    with pytest.raises(OptionError, match="until the model is fitted"):
        other.scores(x)
    other.load_state_dict(state)
    frame = other.scores({name: x[:, j].numpy() for j, name in enumerate(model.observed)})
    close(torch.tensor(frame.to_numpy()), model.scores(x), 1e-5)
    with pytest.raises(DataError, match="'x1' has the value 30"):
        other.scores(x.index_fill(1, torch.tensor(0), 30))
    del state["_categories"], state["_labels"]
    state["_format"][0] = 1
    other.reset_parameters()
    other.load_state_dict(state)
    with pytest.raises(OptionError, match="Fit it again"):
        other.scores(x)


def test_what_is_not_defined_says_so():
    model, _, x, _ = fitted()
    rows = model.distribution()
    calls = [lambda _: rows.rsample(), lambda _: rows.entropy()]
    calls += [lambda _: model.intervene({"x1": 10}), lambda x: model.scores(x, "bartlett")]
    for call in calls:
        with pytest.raises(OptionError, match=r"[Oo]rdered items"):
            call(x)
    close(model.factor_distribution().variance, 1, 1e-12)


def test_the_support_holds_the_items_codes():
    model, _, x, _ = fitted()
    distribution = model.distribution()
    assert distribution.support.check(torch.cat([x, distribution.sample((50,))])).all()
    assert not distribution.support.check(x + torch.eye(5)[0]).any()


@pytest.mark.filterwarnings("ignore::torchsem.DataWarning", "ignore::torchsem.BoundaryWarning")
def test_items_without_residual_variance_leave_no_row_without_a_score():
    """With few rows several items end on that bound, and then contradict each other in some."""
    loadings = torch.linspace(0.5, 0.9, 60, dtype=torch.float64)
    latent = randn(50, 1) * loadings + randn(50, 60, seed=1) * (1 - loadings**2).sqrt()
    answers = (latent > 0.5 * randn(60, seed=2)).double()
    model = SEMModule(factor_text(60, 1), ordered=True, dtype=torch.float64)
    model.fit(answers, se=None)
    assert (model.uniqueness < 1e-6).sum() > 2
    grid = torch.linspace(-5, 5, 5001, dtype=torch.float64)
    z = (grid[:, None] * model.loadings.T - model._thresholds.T) / model.uniqueness.clamp(
        min=1e-4
    ).sqrt()
    log_ndtr = torch.special.log_ndtr
    posterior = (answers @ log_ndtr(z).T + (1 - answers) @ log_ndtr(-z).T - grid**2 / 2).softmax(1)
    close(model.scores(answers)[:, 0], posterior @ grid, 0.01)
