"""A problem for each of the minimiser's safeguards, which goes wrong or slowly without it."""

from collections import Counter
from functools import cache
from types import SimpleNamespace

import pytest
import torch
from cases import THREE, close, covariance, draw, factor_cov, factor_text

from benchmarks.accuracy import stability
from torchsem import SEMModule
from torchsem._discrepancies.base import Accuracy
from torchsem._discrepancies.weights.spectral import SpectralWeight
from torchsem._solvers.descent import cycles as descent
from torchsem._solvers.descent.scoring import watchdog_steps
from torchsem._solvers.minimise import _keep_better
from torchsem._solvers.objective import Objective
from torchsem._solvers.quadratic import damped_model
from torchsem._solvers.solution import Iterate, Settings, Solution

pytestmark = pytest.mark.filterwarnings("ignore::torchsem.SEMWarning")


@pytest.fixture
def counts(monkeypatch):
    """Evaluations of the loss, information matrices, and the terms of their weights."""
    found, evaluate, information = Counter(), Objective.evaluate, Objective.information

    def counted_evaluate(self, theta):
        found["evaluations"] += len(theta)
        return evaluate(self, theta)

    def counted_information(self, weight, jacobian):
        matrices = information(self, weight, jacobian)
        found["informations"] += len(matrices)
        found["terms"] += len(weight.terms) if isinstance(weight, SpectralWeight) else 1
        return matrices

    monkeypatch.setattr(Objective, "evaluate", counted_evaluate)
    monkeypatch.setattr(Objective, "information", counted_information)
    return found


@cache
def problems(family, kind):
    return list(stability.FAMILIES[family]())[kind]


def fits(family, kind, count=None):
    """The first data sets of one kind of problem in the benchmark, by L-BFGS."""
    model, data, estimator, singles, group, _, tolerance = problems(family, kind)
    options = {"estimator": estimator, "group": group, "tolerance": tolerance, "se": None}
    return [model.fit(rows, **options) for rows in data[: count or singles]]


def batch(family, kind, count=None):
    """The same by BFGS."""
    model, data, estimator, _, group, _, tolerance = problems(family, kind)
    options = {"estimator": estimator, "group": group, "tolerance": tolerance, "se": None}
    return model.fit_batch(data[:count], **options)


def usual_losses(family, kind, text):
    """What the usual start values lead to on the same data."""
    _, data, estimator, *_ = problems(family, kind)
    return SEMModule(text).fit_batch(data, estimator=estimator, se=None).loss


def mean_evaluations(results):
    return sum(result.iterations for result in results) / len(results)


def test_an_interior_minimum_is_found_in_theta_by_newtons_method(counts):
    assert batch("refits", 0, 50).converged.all()
    # Each needs 7 or more without the scoring steps, the full Hessian or the last evaluation.
    assert counts["evaluations"] < 6.7 * 50


def test_the_full_hessian_is_kept_within_its_trust_radius(counts):
    batch("refits", 0, 50)
    assert counts["informations"] < 2.5 * 50


def test_the_last_newton_step_is_taken():
    model, data, *_ = problems("refits", 0)
    found, exact = (model.fit_batch(data[:50], se=None, tolerance=t).theta for t in (1e-6, 1e-11))
    assert (found - exact).abs().amax(1).median() < 4e-9


def test_a_larger_model_needs_one_hessian_of_a_few_terms(counts):
    assert fits("medium", 0)[0].converged
    assert counts["evaluations"] <= 5 and counts["informations"] == 1 and counts["terms"] <= 4


def test_without_the_hessian_it_needs_one_cycle_and_a_cheap_test(counts, monkeypatch):
    """This is how a wide model with scale factors begins."""
    monkeypatch.setattr(descent, "Accuracy", SimpleNamespace(NEWTON=Accuracy.PRECONDITIONER))
    assert fits("medium", 0)[0].converged
    assert counts["evaluations"] <= 8 and counts["informations"] == 2 and counts["terms"] <= 4


def test_an_indefinite_hessian_gives_way_to_the_information(counts):
    assert batch("small_samples", 2).converged.all()
    assert counts["informations"] < 900


def test_backtracking_by_interpolation_ends_lower():
    assert batch("small_samples", 2).loss.mean() < 2.879  # 2.881 with a fixed factor of 0.3


def test_damping_shortens_the_way_to_an_unidentified_minimum():
    assert mean_evaluations(fits("unidentified", 0)) < 35


def test_rounding_does_not_move_the_free_scales():
    assert batch("tight_tolerance", 0).converged.double().mean() > 0.5


def test_parameters_without_any_effect_do_not_stop_the_rest():
    model = SEMModule(factor_text(3, 2) + "\nf2 ~~ 0*f2 + 0*f1")
    assert model.fit(draw(factor_cov(3, 2), 200)).status == "not_identified"


def test_the_preconditioner_is_renewed():
    assert batch("fewer_rows_than_variables", 1).iterations.double().mean() < 120


def test_uneven_units_converge_in_a_few_full_steps():
    """It takes the watchdog steps, the lighter damping, and no needless restart."""
    found = batch("uneven_units", 2)
    assert found.converged.all() and found.iterations.double().mean() < 30


def test_the_watchdog_breaks_ties_by_the_step_size():
    found = batch("extreme_units", 0)
    assert found.converged.all() and found.iterations.double().mean() < 35


def test_the_watchdog_gives_up_on_steps_that_only_climb():
    class Overshooting:
        """x², with a quarter of its curvature, so that each full step triples x."""

        def select(self, which):
            return self

        def quadratic_model(self, x):
            curvature = torch.full_like(x, 0.5)
            return damped_model(x.square().sum(-1), 2 * x, curvature.diag_embed(), curvature, start)

    start, settings = torch.ones(1, 1).double(), SimpleNamespace(cycle_length=30, cycle_target=1e-6)
    best, steps = watchdog_steps(Overshooting(), start, torch.tensor([True]), settings)
    assert best.equal(start) and steps == 8


def test_the_ridge_outlasts_rounding():
    """Two parameters have one effect, which is 1e10 times that of the third."""
    jacobian = torch.tensor([[[1.0, 0, 0], [0, 1e10, 1e10]]], dtype=torch.float64)
    hessian, units = jacobian.mT @ jacobian, torch.ones(1, 3).double()
    typical, gradient = hessian.diagonal(0, -2, -1).clone(), hessian.sum(-1) * 1e-3
    step = damped_model(units[:, 0], gradient, hessian, typical, units).step
    close(step[0, 1:].sum(), -2e-3, 1e-9)


def test_a_minimum_on_a_bound_has_curvature():
    assert batch("on_a_bound", 0).converged.all()


def test_a_variance_that_starts_at_zero_leaves_it():
    for kind in (4, 5):
        close(batch("far_starts", kind).loss, usual_losses("far_starts", kind, stability.TWO), 1e-9)


def test_a_symmetric_start_is_perturbed():
    close(
        batch("symmetric_starts", 2).loss, usual_losses("symmetric_starts", 2, stability.TWO), 1e-9
    )


def test_a_vanishing_disturbance_soon_restarts_with_free_scales():
    found = batch("vanishing_disturbances", 0, 8)
    assert found.converged.all() and found.iterations.double().mean() < 300


def test_an_attempt_that_leaves_the_bounds_ends_at_once():
    assert batch("small_samples", 2, 20).iterations.double().mean() < 140


@pytest.mark.slow
def test_a_restart_that_converges_wins_a_tie():
    def attempt(value, step_size):
        numbers = (torch.tensor([x]).double() for x in (value, step_size, 1e-13))
        fields = dict(zip(("value", "step_size", "rounding_error"), numbers, strict=True))
        return Solution.unknown(torch.zeros(1, 1).double())._replace(**fields)

    best = attempt(1, 1e-3)
    _keep_better(best, attempt(1, 1e-9), torch.tensor([0]), Settings())
    assert best.step_size < 1e-6
    assert all(result.converged for result in fits("weak_markers", 0, 30))


def test_a_problem_that_fails_gets_three_attempts(holzinger):
    rows = torch.tensor(holzinger.filter(regex="^x").to_numpy())
    assert SEMModule(THREE).fit_batch(rows[None], max_iterations=1).iterations.tolist() == [3]


def test_a_shrinking_step_is_progress_where_the_loss_shows_none():
    class Flat:
        """1 + x², where x² is lost in rounding."""

        objective = SimpleNamespace(structure=SimpleNamespace(p=1000))
        constrain = unconstrain = staticmethod(lambda x: x)

        def quadratic_model(self, x, accuracy=None):
            two = torch.full_like(x, 2)
            return damped_model(1 + x.square().sum(-1), 2 * x, two.diag_embed(), two, two / 2)

        def updated_model(self, old, origin, end):
            return self.quadratic_model(end.x)

    def tenth(coordinates, x, model, settings):
        return Iterate(x / 10, model.value, model.gradient), 1

    start, settings = torch.full((1, 1), 2e-9).double(), Settings(tolerance=1e-15)
    found = descent.descend(Flat(), start, tenth, settings, check_bounds=False)
    assert found.step_size <= 1e-15 and found.iterations == 7


@pytest.mark.slow
def test_an_impossible_tolerance_is_soon_given_up():
    found = batch("tight_tolerance", 2, 4)
    assert not found.converged.any() and found.iterations.double().mean() < 1000


def test_solve_does_not_chase_rounding(counts):
    model, data, *_ = problems("small_samples", 0)
    assert model.solve(covariance(data[:10])).isfinite().all()
    assert counts["evaluations"] < 900


def test_lbfgs_follows_the_slopes_where_large_means_round_the_loss():
    assert all(result.converged for kind in (0, 1) for result in fits("large_means", kind))


def test_bfgs_follows_the_slopes_where_large_means_round_the_loss():
    assert all(batch("large_means", kind).converged.all() for kind in (0, 1))


def test_the_loss_is_scaled_for_the_thresholds_of_lbfgs():
    assert mean_evaluations(fits("refits", 0)) < 6.5


def test_lbfgs_turns_back_from_a_non_finite_loss():
    for kind in (0, 1):
        assert all(result.converged for result in fits("fewer_rows_than_variables", kind))


def test_ordered_items_on_a_bound_start_again_from_inside(counts):
    assert all(result.converged for result in fits("ordered_on_a_bound", 0))
    assert counts["evaluations"] < 325
