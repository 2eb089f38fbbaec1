"""Rotations: their answers, what they count as, and where a rotated model may be used."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from cases import ITEMS, close, draw, factor_cov, randn, reference

from torchsem import BWLoss, ModelSpec, SEMError, SEMModule, bw_squared
from torchsem._linalg.promax import Promax
from torchsem.lavaan import cfa

PATTERN = np.kron(np.eye(3), np.ones((3, 1)))
LAVAAN = {
    "none": {},
    "pst": {"target": 0 * PATTERN, "target.mask": 1 - PATTERN},
    "biquartimin": {"orthogonal": True},
    "bigeomin": {"orthogonal": True},
}


def exploratory(observed, factors, rotation=None, **options):
    spec = ModelSpec.exploratory(observed, factors, rotation)
    return SEMModule(spec, dtype=torch.float64, **options)


@pytest.mark.parametrize("rotation", LAVAAN)
def test_rotations_agree_with_lavaan(holzinger, rotation):
    expected = reference("rotations")[rotation]
    spec = ModelSpec.exploratory(ITEMS, 3)
    result = cfa(spec, holzinger, rotation=rotation, rotation_args=LAVAAN[rotation])
    both = result.estimates().merge(pd.DataFrame(expected["rows"]), on=["lhs", "op", "rhs"])
    assert len(both) == len(expected["rows"]["est"]) and result.df == expected["df"]
    close(both.est_x.to_numpy(), both.est_y.to_numpy(), 5e-4)
    close(both.se_x.to_numpy(), both.se_y.to_numpy(), 2e-3)


@pytest.mark.parametrize(
    ("case", "rotation", "arguments"),
    [
        ("quartimax", "quartimax", {}),
        ("promax", "promax", {}),
        ("plain_promax", "promax", {"row.weights": "none", "promax.kappa": 3}),
    ],
)
def test_promax_and_quartimax_agree_with_lavaan(holzinger, case, rotation, arguments):
    expected = pd.DataFrame(reference("scales")["rotations"][case])
    model = exploratory(ITEMS, 3, rotation, rotation_args={"rstarts": 2, **arguments})
    result = model.fit(holzinger, estimator="ml", se="normal" if "se" in expected else None)
    both = result.estimates().merge(expected, on=["lhs", "op", "rhs"])
    assert len(both) == len(expected) and (result.status, result.df) == ("converged", 12)
    close(both.est_x.to_numpy(), both.est_y.to_numpy(), 5e-4)
    if "se" in expected:
        close(both.se_x.to_numpy(), both.se_y.to_numpy(), 2e-3)


def test_promax_has_the_standard_errors_of_refits():
    """Where a model fits exactly, ML's covariance is that of the estimates' change with S."""
    loadings = torch.tensor([[0.8, 0], [0.7, 0.1], [0.5, 0.3], [0.1, 0.7], [0, 0.6], [0.3, 0.6]])
    units = torch.tensor([1, 2, 0.5, 1, 3, 1]).double()
    common = loadings.double() @ torch.tensor([[1, 0.4], [0.4, 1]]).double() @ loadings.double().T
    cov = common.fill_diagonal_(1) * units.outer(units)
    model = exploratory(6, 2, "promax", rotation_args={"rstarts": 0})
    result = model.fit(cov=cov, n=400, estimator="ml")
    # Under normality, S varies independently along these directions, with a variance of 1 / n.
    root, (i, j) = torch.linalg.cholesky(cov), torch.triu_indices(6, 6)
    directions = root.T[i, :, None] * root.T[j, None, :]
    directions = (directions + directions.mT) * torch.where(i == j, 0.5**0.5, 1)[:, None, None]
    moved = torch.cat([cov + 1e-3 * directions, cov - 1e-3 * directions])
    refits = model.fit_batch(cov=moved, n=400, estimator="ml", se=None, tolerance=1e-9).theta
    slopes = (refits[:21] - refits[21:]) / 2e-3
    close(result.se, slopes.norm(dim=0) / 400**0.5, 1e-5)


def test_the_promax_equations_have_exact_first_and_second_derivatives():
    loadings = torch.tensor(PATTERN) * 0.7 + 0.1 * randn(9, 3)
    factor_cov, direction = 0.7 * torch.eye(3).double() + 0.3, randn(9, 3, seed=1)
    weights = randn(3, 3, seed=2)

    def value(step):
        return (
            Promax(4, True, 0).equations(loadings + step * direction, factor_cov) * weights
        ).sum()

    origin = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(value(origin), origin, create_graph=True)
    (curvature,) = torch.autograd.grad(slope, origin)
    below, at, above = (value(step) for step in (-1e-4, 0, 1e-4))
    close(slope.detach(), (above - below) / 2e-4, 1e-4)
    close(curvature, (above - 2 * at + below) / 1e-8, 1e-2)


def test_without_a_rotation_the_factors_are_principal_axes(holzinger):
    model = exploratory(ITEMS, 3)
    result = model.fit(holzinger, estimator="ml")
    assert (result.status, result.df) == ("converged", 12) and result.se.isfinite().all()
    close(model.factor_cov.detach(), torch.eye(3), 0)
    standardised = model.loadings.detach() / result.implied_cov.diag().sqrt()[:, None]
    products = standardised.T @ standardised
    close(products, products.diag().sort(descending=True).values.diag(), 1e-6)
    assert (standardised.sum(0) > 0).all()


def test_a_target_gives_the_factors_their_order_and_signs():
    loadings = torch.tensor(PATTERN[:, [2, 0, 1]] * [0.7, -0.6, 0.8])
    among = 0.7 * torch.eye(3, dtype=torch.float64) + 0.3
    cov = (loadings @ among @ loadings.T).fill_diagonal_(1)
    target = pd.DataFrame(loadings.numpy(), ITEMS).iloc[::-1].copy()
    target.iloc[0, 0] = math.nan
    model = exploratory(ITEMS, 3, "target", rotation_args={"target": target})
    model.fit(cov=cov, n=500)
    close(model.loadings.detach(), loadings, 1e-5)
    close(model.factor_cov.detach(), among, 1e-5)


def test_a_bifactor_population_is_recovered():
    specific = np.kron(np.eye(3), [[0.6], [0.3], [0.5], [0.4]])
    loadings = torch.tensor(np.column_stack([np.linspace(0.4, 0.7, 12), specific]))
    model = exploratory(12, 4, "bifactor")
    model.fit(cov=(loadings @ loadings.T).fill_diagonal_(1), n=500)
    close(model.loadings.detach(), loadings, 1e-4)


def two_times(later_variances="NA"):
    lines = []
    for time in "ab":
        for factor in "12":
            terms = " + ".join(f"l{factor}{j}*{time}{j}" for j in range(6))
            lines.append(f"efa({time})*f{time}{factor} =~ {terms}")
    lines += [f"fb{k} ~~ {later_variances}*fb{k}" for k in "12"]
    return "\n".join(lines + [f"a{j} ~~ b{j}" for j in range(6)])


def test_blocks_with_tied_loadings_share_one_rotation():
    loadings = torch.tensor([[0.8, 0], [0.7, 0.1], [0.6, 0.2], [0.1, 0.7], [0, 0.6], [0.2, 0.8]])
    among = torch.tensor(
        [[1, 0.3, 0.5, 0.2], [0.3, 1, 0.1, 0.6], [0.5, 0.1, 1.6, 0.7], [0.2, 0.6, 0.7, 0.9]]
    )
    both = torch.block_diag(loadings, loadings)
    cov = (both @ among @ both.T + 0.4 * torch.eye(12)).double()
    model = SEMModule(two_times(), observed=[f"{t}{j}" for t in "ab" for j in range(6)])
    result = model.fit(cov=cov, mean=torch.zeros(12), n=400, estimator="ml")
    assert (result.df, result.status, result.notes) == (42, "converged", ())
    assert result.loss < 1e-9  # A second rotation would not let the population fit.
    restricted = SEMModule(two_times("1"), observed=model.observed).fit(cov=cov, n=400)
    assert restricted.df == 44 and "depends on the rotation" in restricted.notes[-2]


def test_groups_tied_by_labels_share_one_rotation(holzinger):
    text = "\n".join(f"efa(e)*f{k} =~ " + " + ".join(f"l{k}{x}*{x}" for x in ITEMS) for k in "12")
    groups, options = ["Pasteur", "Grant-White"], {"group": "school", "estimator": "ml"}
    text += "\nf1 ~~ c(1, NA)*f1; f2 ~~ c(1, NA)*f2"
    labelled = SEMModule(text, groups=groups).fit(holzinger, **options)
    equal = exploratory(ITEMS, 2, "geomin", groups=groups, group_equal=["loadings"])
    expected = equal.fit(holzinger, **options)
    assert labelled.df == expected.df
    close(labelled.loss, expected.loss, 1e-9)


@pytest.mark.parametrize("rotation", [None, "geomin"])
def test_an_exploratory_model_trains_and_has_a_density(rotation):
    x, model = draw(factor_cov(4, 2), 300), exploratory(8, 2, rotation)
    close(model.loss(x).detach(), bw_squared(x.T.cov(correction=0), model()).detach(), 1e-9)
    optimiser, criterion = torch.optim.Adam(model.parameters(), 0.03), BWLoss(model)
    for _ in range(300):
        optimiser.zero_grad()
        criterion(x).backward()
        optimiser.step()
    normal = torch.distributions.MultivariateNormal(x.mean(0), model())
    close(model.log_prob(x).detach(), normal.log_prob(x).detach(), 1e-6)
    assert model.posterior(x).mean.shape == (300, 2)
    close(model.loss(x).detach(), exploratory(8, 2).fit(x).loss, 1e-4)


def test_a_rotation_that_restricts_the_model_is_refused_in_training():
    model = SEMModule(f"{ModelSpec.exploratory(6, 2, 'geomin')}\nx7 ~ f1")
    with pytest.raises(SEMError, match="rotation that restricts"):
        model.loss(randn(20, 7))


def test_resampled_factors_are_matched_to_the_original_ones():
    x = draw(factor_cov(4, 3), 400)
    model = exploratory(12, 3, "varimax", rotation_args={"rstarts": 2})
    delta, resampled = model.fit(x), model.fit(x, se="bootstrap", bootstrap=12)
    assert (resampled.se < 3 * delta.se).all()


def test_the_spec_keeps_its_rotation_in_its_text():
    spec = ModelSpec.exploratory(pd.Index(["a b", "c", "d", "e"]), np.int64(2), "bi-geomin")
    assert ModelSpec.parse(str(spec)) == spec == pickle.loads(pickle.dumps(spec))
    assert spec != ModelSpec.exploratory(spec.observed, 2)
    assert (
        SEMModule(spec, rotation="varimax")._maps.structure.table.rotations[0].criterion
        == "varimax"
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ModelSpec.exploratory(4, 4), "more variables than factors"),
        (lambda: ModelSpec.exploratory(4, -1), "count of at least 0"),
        (lambda: ModelSpec.exploratory("x1", 1), "count of at least 1 or a list"),
        (lambda: ModelSpec.exploratory(9.0, 1), "count of at least 1"),
        (lambda: ModelSpec.exploratory(["a", "a", "b"], 1), "different names"),
        (lambda: ModelSpec.exploratory(["f1", "a", "b"], 1), "both observed and a factor"),
        (lambda: ModelSpec.exploratory(10**6, 10**3), "more than 1,000,000"),
        (lambda: ModelSpec.exploratory(9, 2, "equamax"), "is not one of"),
        (lambda: exploratory(9, 2, "promax", orthogonal=True), "is oblique"),
        (lambda: exploratory(9, 2, "promax", rotation_args={"promax_kappa": 1}), "above 1"),
        (lambda: exploratory(9, 2, "quartimax", rotation_args={"orthogonal": False}), "is orthog"),
        (lambda: ModelSpec("efa(e, turn = 'none')*f =~ a + b"), "takes rotation"),
        (lambda: ModelSpec("efa(e, rotation = none)*f + efa(e, rotation = geomin)*g =~ a"), "two"),
        (lambda: exploratory(9, 2, "bifactor"), "at least two specific"),
        (lambda: exploratory(9, 2, "target"), "go together"),
        (lambda: exploratory(9, 3, rotation_args={"target": PATTERN}), "go together"),
        (lambda: exploratory(9, 2, "target", rotation_args={"target": PATTERN}), r"shape \(9, 2\)"),
        (lambda: exploratory(9, 2, rotation_args={"orthogonal": False}), "is orthogonal"),
    ],
)
def test_bad_descriptions_are_refused(build, message):
    with pytest.raises(SEMError, match=message):
        build()


@pytest.mark.parametrize("options", [{}, {"means": True}, {"groups": ["a", "b"]}])
def test_a_grid_of_loadings_is_the_model_that_lists_them(monkeypatch, options):
    as_grid = exploratory(ITEMS, 3, "varimax", **options)
    monkeypatch.setattr("torchsem._spec.parsed._as_grid", lambda statements: None)
    listed = exploratory(ITEMS, 3, "varimax", **options)
    assert as_grid.parameter_names == listed.parameter_names
    assert str(as_grid.spec) == str(listed.spec)
    assert torch.equal(as_grid.theta, listed.theta)
    assert all(map(torch.equal, as_grid.state_dict().values(), listed.state_dict().values()))
