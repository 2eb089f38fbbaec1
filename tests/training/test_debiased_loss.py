"""`BWLoss(debias=True)`: its mean is the population's loss, whatever the rows' distribution."""

import itertools

import pytest
import torch
from cases import close, draw, factor_cov, factor_text, features, heavy_tailed, randn
from torch.utils._python_dispatch import TorchDispatchMode

from torchsem import BWLoss, DataError, OptionError, SEMModule, bw_squared
from torchsem._linalg.distance.quadratic_distance import Product, QuadraticDistance

TEXT, COV = factor_text(4, 3), factor_cov(4, 3)


def at_the_truth(groups=None):
    model = SEMModule(TEXT, groups=groups, dtype=torch.float64)
    given = (
        {"cov": [COV] * 2, "n": [99, 99], "mean": torch.zeros(2, 12)}
        if groups
        else {"cov": COV, "n": 99}
    )
    model.fit(**given, se=None)
    return model


def z_scores(model, criterion, x, group):
    """Of the mean gradient in κ, and of the features' along a scaling and along a mixing."""
    parts = []
    for chunk in x.split(len(x) // 25):
        chunk = chunk.clone().requires_grad_()
        in_x, in_kappa = torch.autograd.grad(
            criterion(chunk, group).sum(), (chunk, model.raw_uniqueness)
        )
        parts.append(
            torch.stack(
                [in_kappa.sum(), (in_x * chunk)[..., :2].sum(), (in_x * chunk.roll(1, -1)).sum()]
            )
        )
    parts = torch.stack(parts).detach()
    return parts.mean(0) / (parts.std(0) / 5 + 1e-6)


@pytest.mark.parametrize("rows", [8, 12, 40])
def test_the_mean_gradients_vanish_at_the_truth_under_heavy_tails(rows):
    model, x = at_the_truth(), heavy_tailed(COV, 2000, rows, df=10)
    assert z_scores(model, BWLoss(model), x, None)[0] > 20
    assert z_scores(model, BWLoss(model, debias=True), x, None).abs().max() < 4


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(("rows", "groups"), [(12, None), (24, [0, 1])])
def test_uniquenesses_are_learnt_within_four_percent(rows, groups, standardize):
    """The mean gradient changes sign between 0.96 and 1.04 times each uniqueness."""
    x, group = heavy_tailed(COV, 4000, rows), groups and torch.arange(rows) % 2
    for factor in (0.96, 1.04):
        model = at_the_truth(groups)
        with torch.no_grad():  # The variances stay, since the loadings make up for it.
            psi = model.raw_uniqueness.square()
            model.raw_loadings *= ((1 - factor * psi) / (1 - psi)).sqrt().unsqueeze(-1)
            model.raw_uniqueness *= factor**0.5
        BWLoss(model, standardize, debias=True)(x, group).mean().backward()
        in_psi = model.raw_uniqueness.grad * model.raw_uniqueness
        in_common = (model.raw_loadings.grad * model.raw_loadings).sum(-1)
        assert (in_psi - in_common * psi / (1 - psi)).sum() * (factor - 1) > 0


@pytest.mark.parametrize("build", [{}, {"means": True}])
@pytest.mark.parametrize("text", ["f =~ x1 + x2 + x3", "f =~ x1 + x2 + x3 + x4 + x5; x1 ~~ x2"])
def test_its_mean_over_every_batch_of_a_population_is_exact(text, build):
    """Three points with equal chances: skewed, and far from the model."""
    model = SEMModule(text, dtype=torch.float64, **build)
    points, criterion = (
        randn(3, len(model.observed)).square() / 2,
        BWLoss(model, debias=True).eval(),
    )
    means = [
        criterion(points[torch.tensor(list(itertools.product(range(3), repeat=rows)))]).mean()
        for rows in (4, 6)
    ]
    close(means[0], means[1], 1e-10)
    close(means[0] / criterion(points.repeat(100_000, 1)), 1, 1e-4)


def test_near_the_model_a_large_batch_gives_the_plain_loss():
    model, x = at_the_truth(), draw(COV, 200_000) @ (torch.eye(12) + 0.01 * randn(12, 12))
    found = []
    for debias in (False, True):
        rows = x.clone().requires_grad_()
        value = BWLoss(model, debias=debias)(rows)
        in_x, in_loadings = torch.autograd.grad(value, (rows, model.raw_loadings))
        found.append((value, x.T @ in_x, in_loadings))
    for a, b in zip(*found, strict=True):
        assert (a - b).norm() < 0.06 * a.norm()


@pytest.mark.parametrize(("span", "tolerance"), [(10, 0.01), (100, 0.04), (1000, 0.15)])
def test_the_quadratic_distance_is_the_second_order_term(span, tolerance):
    """In each pair of Σ's eigenvectors, against a finite difference of the distance."""
    unique = torch.logspace(0, 1, 6, dtype=torch.float64) ** torch.tensor(span / 3).log10()
    root = 0.7 * unique.sqrt().unsqueeze(1) * randn(6, 2).sign()
    cov, distance = root @ root.T + unique.diag(), QuadraticDistance(root, unique)
    for a, b in itertools.combinations_with_replacement(torch.linalg.eigh(cov)[1].T, 2):
        left, right = torch.stack([a, b]), torch.stack([b, a])
        found = distance.of_dense(left.T @ right)
        close(found, distance.of_product(Product(left, right, 0 * unique)), 1e-12)
        close(found / (bw_squared(cov + 0.003 * left.T @ right, cov) / 0.003**2), 1, tolerance)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("rows", [6, 20])
def test_the_features_gradient_is_the_values_derivative(rows, standardize):
    criterion = BWLoss(at_the_truth(), standardize, debias=True).eval()
    assert torch.autograd.gradcheck(criterion, draw(COV, rows).requires_grad_(), fast_mode=True)


@pytest.mark.slow_but_one_in(2)
@pytest.mark.parametrize("scale", [0.3, 10])
def test_an_encoder_reaches_the_target_variances(scale):
    text = factor_text(4, 2).replace(" x", " 0.8*x") + "\nf1 ~~ 1*f1 + 0*f2; f2 ~~ 1*f2"
    model = SEMModule(text + "".join(f"; x{k} ~~ 0.36*x{k}" for k in range(1, 9)))
    x, weight = scale * features(4800, 24).float(), (randn(24, 8) / 5).float().requires_grad_()
    criterion, optimiser = BWLoss(model, debias=True), torch.optim.Adam([weight], 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 900)
    for batch in x.repeat(3, 1).split(16):
        optimiser.zero_grad()
        criterion(batch @ weight).backward()
        optimiser.step(), schedule.step()
    close((x @ weight).var(0).mean(), 1, 0.15)


@pytest.mark.parametrize("rows", [8, 40])
def test_a_step_needs_no_eigenvalues_no_read_and_no_random_numbers(rows, monkeypatch):
    class Calls(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            assert not any(x in str(function) for x in ("eig", "svd", "local_scalar", "nonzero"))
            return function(*arguments, **(options or {}))

    x, state = draw(COV, rows).float().requires_grad_(), torch.get_rng_state()
    criteria = [BWLoss(SEMModule(TEXT), True, debias=True, seed=seed) for seed in (0, 1)]
    monkeypatch.setattr(torch.Tensor, "tolist", None)
    with Calls():
        values = [criterion(x) for criterion in criteria]
        values[0].backward()
    assert values[0] == values[1] and torch.equal(torch.get_rng_state(), state)


def test_what_it_does_not_take_says_why():
    with pytest.raises(OptionError, match="choose one"):
        BWLoss(SEMModule(TEXT), momentum=0.1, debias=True)
    with pytest.raises(DataError, match="needs 4 rows"):
        BWLoss(SEMModule(TEXT), debias=True)(draw(COV, 3))
    x = draw(COV, 8).index_fill(1, torch.tensor(0), 1.0).requires_grad_()
    BWLoss(SEMModule(TEXT), True, debias=True)(x).backward()
    assert x.grad.isfinite().all()
    assert BWLoss(SEMModule(TEXT), debias=True)(x * torch.nan).isnan()
