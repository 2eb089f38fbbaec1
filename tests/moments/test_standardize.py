"""`standardize=True`: errors and tests allow for the estimated deviations."""

import pytest
import torch
from cases import ITEMS, THREE, close, draw, factor_cov, read_data, row, z_scores

from torchsem import SEMModule

ONE = "f =~ x1 + x2 + x3 + x4"
TIED = "f =~ NA*x1 + a*x2 + a*x3 + x4; f ~~ 1*f; x1 ~~ 0.6*x1"
GROUPS = {"groups": [0, 1], "group_equal": ["loadings", "intercepts"]}
changes_the_model = pytest.mark.filterwarnings("ignore::torchsem.OptionWarning")


def two_groups(n, seed=0):
    """Rows whose factor has another mean and variance in the second group, and the labels."""
    cov, group = factor_cov(4, 1), (torch.arange(n) % 3 == 0).long()
    loadings, factor = torch.linspace(0.5, 0.8, 4), 1 + draw(cov[:1, :1], n, seed=seed + 1)
    return draw(cov, n, seed=seed) + group[:, None] * factor * loadings, group


@pytest.mark.parametrize("estimator", ["bw", "ml"])
def test_a_regression_slope_has_the_error_of_a_correlation(estimator):
    cov = torch.tensor([[4.0, 5.4], [5.4, 9]], dtype=torch.float64)
    table = (
        SEMModule("y ~ x").fit(cov=cov, n=400, standardize=True, estimator=estimator).estimates()
    )
    close(row(table, "y ~ x").se, (1 - 0.9**2) / 20, 1e-7)
    assert row(table, "x ~~ x").se == 0


@changes_the_model
@pytest.mark.parametrize("estimator", ["bw", "bw_scaled"])
@pytest.mark.parametrize(
    ("text", "options"), [(ONE, {}), (TIED, {}), (ONE, GROUPS), (TIED, GROUPS)]
)
def test_huber_white_is_the_infinitesimal_jackknife_of_the_whole_procedure(
    estimator, text, options
):
    x, group = two_groups(90)
    group = group if options else 0 * group
    model = SEMModule(text, **options)
    found = model.fit(
        x, estimator=estimator, standardize=True, se="huber_white", group=group if options else None
    )
    counts = group.bincount()

    def estimates(weights):
        masks = torch.nn.functional.one_hot(group).T * weights.unsqueeze(-2)
        masks = masks / masks.sum(-1, keepdim=True)
        means = masks @ x
        covs = torch.einsum("bgn,ni,nj->bgij", masks, x, x) - means[..., None] * means[..., None, :]
        if not options:
            return model.fit_batch(cov=covs[:, 0], n=90, **common).theta
        return model.fit_batch(cov=covs, mean=means, n=counts, **common).theta

    common = {"estimator": estimator, "standardize": True, "se": None, "tolerance": 1e-10}
    up, down = (estimates(1 + step * torch.eye(90, dtype=x.dtype)) for step in (1e-3, -1e-3))
    effects = (up - down) / 2e-3
    close(found.vcov, effects.T @ effects, 1e-6)


@pytest.mark.parametrize("estimator", ["bw", "ml", "gls", "uls"])
@pytest.mark.parametrize("options", [{}, GROUPS, {"groups": [0, 1], "means": False}])
def test_normal_theory_is_the_limit_of_the_sandwich(estimator, options):
    x, group = two_groups(200_000)
    x, group = (x, group) if options else (x[group == 0], None)
    model = SEMModule(ONE, **options)
    normal, sandwich = (
        model.fit(x, group=group, estimator=estimator, standardize=True, se=se)
        for se in ("normal", "sandwich")
    )
    close((normal.se + 1e-9) / (sandwich.se + 1e-9), 1, 0.025)


@pytest.mark.parametrize(
    ("data", "build", "options"),
    [
        ("holzinger.csv", {}, {"estimator": "ml"}),
        ("holzinger.csv", {}, {"estimator": "gls", "se": "sandwich_sample"}),
        ("holzinger.csv", {"means": True}, {"estimator": "dwls"}),
        ("holzinger.csv", {}, {"estimator": "bw_scaled", "se": "huber_white"}),
        ("holzinger_missing.csv", {}, {"estimator": "ml", "missing": "fiml"}),
        ("holzinger_missing.csv", {}, {"estimator": "ml", "missing": "fiml", "se": "huber_white"}),
        ("holzinger_missing.csv", {}, {"estimator": "ml", "missing": "two_stage"}),
    ],
)
def test_what_has_no_units_keeps_its_error(data, build, options):
    raw, standardised = (
        SEMModule(THREE, **build).fit(read_data(data), standardize=flag, **options)
        for flag in (False, True)
    )
    a, b = (r.estimates("all").query("op != '~1'")[["est", "se"]] for r in (raw, standardised))
    close(a.to_numpy(copy=True), b.to_numpy(copy=True), 1e-5)
    close(raw.test("scaled").statistic, standardised.test("scaled").statistic, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"missing": "two_stage"},
        {"missing": "two_stage", "estimator": "ml"},
        {"missing": "fiml", "estimator": "ml"},
        {"ordered": ["x1", "x2"]},
    ],
)
def test_errors_match_the_bootstrap_with_gaps_and_ordered_items(options):
    x, options = draw(factor_cov(4, 1), 2000), dict(options)
    model = SEMModule(ONE, ordered=options.pop("ordered", ()))
    if options:
        x[x[:, 0] > 0.5, 3] = torch.nan
    else:
        x[:, :2] = (x[:, :2] > 0).double()
    found, resampled, as_data = (
        model.fit(rows, **options, **more)
        for rows, more in (
            (x, {"standardize": True}),
            (x, {"standardize": True, "se": "bootstrap", "bootstrap": 150}),
            (x, {}),
        )
    )
    close(found.se[:4] / resampled.se[:4], 1, 0.2)  # 3.5 standard errors of 150 resamples.
    assert as_data.se[2] > 1.25 * found.se[2]


def test_a_loader_and_a_batch_agree_with_the_rows(holzinger):
    x, model = torch.tensor(holzinger[ITEMS].to_numpy()), SEMModule(THREE, means=True)
    held = model.fit(x, standardize=True)
    streamed = model.fit(torch.utils.data.DataLoader(x, batch_size=64), standardize=True)
    close(streamed.vcov, held.vcov, 1e-9)
    close(model.fit_batch(x[None], standardize=True).vcov[0], held.vcov, 1e-7)
    close(model.fit(z_scores(holzinger[ITEMS])).theta, held.theta, 1e-7)
