"""Penalised fits along a range of strengths, and the choice among them.

The penalty is the lasso, the minimax concave penalty (MCP) or the ridge. It acts on the "chosen"
ones among the q free parameters θ. Each fit starts from that at the neighbouring strength, and the
best is picked by BIC or by cross-validation. B counts the samples that are solved together: one for
the whole data, or several training folds.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._data.sources import Source
from torchsem._discrepancies.fiml import likelihood
from torchsem._fitting.options import FitOptions
from torchsem._fitting.penalised.cross_validation import folds, held_out_loss
from torchsem._fitting.penalised.path_options import PathOptions, chosen_parameters
from torchsem._fitting.pipeline import (
    concluded,
    estimate,
    sample_of,
    solved_together,
    structure_for,
)
from torchsem._fitting.single import record_from
from torchsem._inference.errors.meat import meat_of
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.of_fit import residual_trace
from torchsem._inference.refits import efficient
from torchsem._linalg.matrices import pseudo_inverse
from torchsem._linalg.structured.squares import dense, diagonal_of
from torchsem._moments.embedding import Embedding
from torchsem._moments.sample import Sample
from torchsem._moments.stacked import stacked
from torchsem._notes import Note, warn
from torchsem._progress import progress_bar
from torchsem._results.path import PathResult
from torchsem._results.result import SEMResult
from torchsem._results.tables import frame
from torchsem._solvers.constrained.penalties import HeldAtZero, Penalty, standardising_multipliers
from torchsem._solvers.constrained.sequential_quadratic import sequential_quadratic
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Solution
from torchsem._structure.bounds.admissibility import is_well_inside
from torchsem._structure.factor_scales import orient
from torchsem._structure.structure import Structure
from torchsem.errors import ConvergenceWarning, OptionError

# For the lasso and MCP, the default strengths run from the least that sets every penalised
# parameter to zero down to this share of it.
_LEAST_SHARE = 0.01
# For the ridge, they run from one that leaves 1% of a parameter to one that removes 0.1%.
_RIDGE_RANGE = (100.0, 0.001)
# If a factor can lose all its loadings, zero is always a local minimum. The path then begins at
# this strength, which rotates the factors without erasing them.
_ROTATING_STRENGTH = 0.03
# Such a path reaches up to this strength, which is about the most a standardised loading can be.
_LARGEST_STRENGTH = 1.0
_REFIT_ITERATIONS = 50  # A refit that needs more is not identified, and its loss has levelled off.


@dataclass
class _Problem:
    """The penalised fits of one sample, or of B training folds at once.

    `default_strengths`, `parameter_count` and `deviances` are for a single sample only.
    """

    structure: Structure
    sample: Sample
    options: FitOptions
    path: PathOptions
    chosen: Tensor  # (q,), true for each penalised parameter
    given_start: Tensor | None  # the module's values, for a warm start

    @cached_property
    def objective(self) -> Objective:
        return Objective(self.structure, self.options.estimator(self.sample))

    @cached_property
    def can_lose_a_factor(self) -> bool:
        """Whether some factor has all its loadings penalised, so that it could vanish."""
        layout = self.structure.layout
        is_chosen = np.isin(layout.index, self.chosen.nonzero().cpu().numpy())
        factor = layout.group * len(layout.names) + layout.second
        return bool(set(factor[layout.is_loading]) - set(factor[layout.is_loading & ~is_chosen]))

    def without(self, zeros: Tensor) -> Structure:
        """The model with the parameters in the mask `zeros`, (q,), fixed at zero."""
        table = self.structure.table.with_zeros(set(zeros.nonzero().flatten().tolist()))
        return self.structure.for_table(table)

    @cached_property
    def first_fit(self) -> tuple[Fitted, Tensor]:
        """The unpenalised fit at which the path begins, and its estimates as a whole θ, (B, q).

        The chosen parameters are fixed at zero in it, unless that would lose a factor.
        """
        zeros = self.chosen & (not self.can_lose_a_factor)
        start = self.given_start
        start = None if start is None else start[~zeros[: len(start)]]
        fit = estimate(self.without(zeros), self.sample, self.options, start).fit
        theta = fit.theta.new_zeros(len(fit.theta), len(zeros))
        return fit, theta.masked_scatter(~zeros, fit.theta)

    @cached_property
    def weight_and_top_strength(self) -> tuple[Tensor, Tensor]:
        """The penalty's weight, and the least strength that sets all chosen parameters to zero.

        Both are (B,). The weight is the loss's mean curvature in those parameters, standardised. So
        a strength is about how far the penalty shrinks one of them, whatever the estimator.
        """
        objective = self.objective
        theta = self.first_fit[1]
        point = objective.evaluate(theta)
        scale = standardising_multipliers(objective, theta)
        curvature = 2 * diagonal_of(Fitted(objective, theta).information)
        weight = (curvature / scale.square())[:, self.chosen].mean(1)
        if not (weight > 0).all():
            raise OptionError("The penalised parameters have no effect on the implied moments.")
        return weight, (point.gradient / scale)[:, self.chosen].abs().amax(1) / weight

    def default_strengths(self, count: int) -> list[float]:
        """`count` strengths in descending order, evenly spaced on a log scale."""
        if self.path.penalty == "ridge":
            return np.geomspace(*_RIDGE_RANGE, count).tolist()
        # Just above the least, so that rounding cannot let one parameter in.
        top = _LARGEST_STRENGTH
        if not self.can_lose_a_factor:
            top = max(1.001 * float(self.weight_and_top_strength[1]), 1e-8)
        return np.geomspace(top, _LEAST_SHARE * top, count).tolist()

    def solutions(
        self, strengths: Sequence[float], tick: Callable[[int], object]
    ) -> list[Solution]:
        """The penalised solution at each of the `strengths`, which are in descending order.

        Each fit starts from its neighbour's solution. `tick` advances the progress bar.
        """
        first = 0
        by_index = dict[int, Solution]()
        if self.can_lose_a_factor:
            first = min(sum(value > _ROTATING_STRENGTH for value in strengths), len(strengths) - 1)
        for k in (*range(first, len(strengths)), *reversed(range(first))):
            start = (
                self.first_fit[1] if k == first else by_index[k - 1 if k > first else k + 1].theta
            )
            penalty = Penalty(
                self.path.penalty,
                self.chosen,
                strengths[k],
                self.weight_and_top_strength[0],
                self.path.gamma,
            )
            by_index[k] = sequential_quadratic(
                self.objective, start, penalty, self.options.settings
            )
            tick(len(start))
        return [by_index[k] for k in range(len(strengths))]

    def zeros(self, solution: Solution) -> Tensor:
        """A mask, (B, q), of the parameters that the penalty set to zero. The ridge sets none."""
        return self.chosen & (solution.theta == 0) & (self.path.penalty != "ridge")

    def estimates_to_judge(
        self, objective: Objective, solutions: Sequence[Solution]
    ) -> Iterator[Tensor]:
        """The θ by which each solution is judged: its own, or an unpenalised refit.

        A refit minimises `objective` with the solution's zeros held. Solutions with the same zeros
        share one refit.
        """
        settings = replace(self.options.settings, max_iterations=_REFIT_ITERATIONS)
        refits: dict[tuple[int, bytes], Tensor] = {}
        for solution in solutions:
            if not self.path.refit:
                yield solution.theta
                continue
            zeros = self.zeros(solution)
            keys = [(index, pattern.tobytes()) for index, pattern in enumerate(zeros.cpu().numpy())]
            if new_keys := [key for key in keys if key not in refits]:
                indices = torch.tensor([index for index, _ in new_keys], device=zeros.device)
                start = solution.theta[indices]
                held = HeldAtZero(zeros[indices])
                refit = sequential_quadratic(objective.select(indices), start, held, settings)
                refits |= dict(zip(new_keys, refit.theta, strict=True))
            yield torch.stack([refits[key] for key in keys])

    def parameter_count(self, solution: Solution, strength: float) -> float:
        """The number of free parameters that a solution uses.

        For the ridge it is the effective number, tr (H + P)⁻¹H, where H is the expected Hessian of
        the loss and P that of the penalty.
        """
        if self.path.penalty != "ridge":
            return self.structure.size - int(self.zeros(solution).sum())
        penalty = Penalty(
            "ridge", self.chosen, strength, self.weight_and_top_strength[0], self.path.gamma
        )
        added = penalty.at(self.objective, solution.theta)
        information = 2 * dense(Fitted(self.objective, solution.theta).information)[0]
        return float((pseudo_inverse(information + added.curvature[0].diag()) * information).sum())

    def deviances(self, solutions: Sequence[Solution]) -> list[float]:
        """Each solution's −2 log-likelihood under normality, for its BIC.

        With ordered items, weights or clusters, a scaled test statistic takes its place. The change
        in that statistic from one solution to the next is divided by that step's own scaling
        factor.
        """
        objective = Objective(self.structure, normal := likelihood(self.sample))
        thetas = list(self.estimates_to_judge(objective, solutions))
        values = torch.cat([objective.evaluate(theta).value for theta in thetas])
        if self.sample.has_likelihood and self.sample.design is None:
            return (-2 * normal.log_likelihood(values)).tolist()
        fit = efficient(self.first_fit[0])
        df = fit.structure.table.df + (0 if fit.null is None else fit.null.vectors.shape[-1])
        overall_scaling = float(residual_trace(fit)) / df if df > 0 else 1.0
        statistics = (self.sample.n * values).tolist()
        zeros = [self.zeros(solution)[0] for solution in solutions]
        deviances = []
        previous = None
        for k, statistic in enumerate(statistics):
            if previous is None or not math.isfinite(statistic):
                deviances.append(statistic / overall_scaling)
            elif statistic == statistics[previous]:
                deviances.append(deviances[previous])
            else:
                step_scaling = self._step_scaling(
                    Fitted(objective, thetas[previous]), zeros[previous], zeros[k]
                )
                deviances.append(
                    deviances[previous]
                    + (statistic - statistics[previous]) / (step_scaling or overall_scaling)
                )
            previous = k if math.isfinite(statistic) else previous
        return deviances

    def _step_scaling(self, fit: Fitted, before: Tensor, after: Tensor) -> float | None:
        """The mean design effect of the parameters that a step frees or fixes (Satorra 2000).

        `before` and `after` mask the zeros at the two ends of the step. If they are the same, the
        effect is that of all the nonzero chosen parameters. None means that it is undefined.
        """
        free_in_either = ~(before & after)
        free_in_both = ~(before | after)
        if torch.equal(free_in_either, free_in_both):
            free_in_both = ~self.chosen
        information = dense(fit.information)[0]
        meat = dense(meat_of(fit))[0]
        traces = []
        for free in (free_in_either, free_in_both):
            free_information, free_meat = (matrix[free][:, free] for matrix in (information, meat))
            inverse = pseudo_inverse(free_information)
            traces.append(
                torch.stack([(inverse * free_meat).sum(), (inverse * free_information).sum()])
            )
        trace, rank = (traces[0] - traces[1]).tolist()
        return trace / rank if rank > 0.5 and trace > 0 else None


def fit_path(
    structure: Structure,
    source: Source,
    options: FitOptions,
    path: PathOptions,
    start: Tensor | None,
) -> tuple[PathResult, Fitted]:
    """Fit at every strength, and choose the best fit.

    Returns the path, and the best estimates as a fit of the whole model, zeros included, for the
    module to adopt.
    """
    if path.cv and not isinstance(source, Rows):
        raise OptionError("cv= needs the rows of data in memory. Without it the choice is by BIC.")
    structure = structure_for(structure, source)
    chosen = structure.tensor(chosen_parameters(structure.table, path.penalize))
    problem = _Problem(structure, sample_of(source, options), options, path, chosen, start)
    strengths = path.strengths
    strengths = problem.default_strengths(strengths) if isinstance(strengths, int) else strengths
    with progress_bar(len(strengths) * (1 + (path.cv or 0)), "fit", path.progress) as bar:
        solutions = problem.solutions(strengths, bar.update)
        columns = _table_columns(problem, strengths, solutions)
        if path.cv and isinstance(source, Rows):
            columns |= _cross_validated(problem, source, strengths, bar.update)
    index = _best_index(columns)
    best = _selected_result(problem, solutions[index], source, strengths[index])
    theta = torch.cat([solution.theta for solution in solutions])
    theta = theta * orient(structure, theta, best.theta[None]) + 0.0  # Adding 0 turns −0 into 0.
    standardised = torch.cat(
        [row * standardising_multipliers(problem.objective, row) for row in theta.split(1)]
    )
    for stage in problem.sample.stages:
        stage.release()
    names = structure.table.parameter_names
    table = frame(columns)
    result = PathResult(
        theta.new_tensor(strengths), theta, names, table, best, index, chosen, standardised
    )
    return result, Fitted(problem.objective, best.theta[None])


def _table_columns(
    problem: _Problem, strengths: Sequence[float], solutions: Sequence[Solution]
) -> dict[str, Any]:
    """The columns of `PathResult.table`, other than those of cross-validation."""
    counts = np.array(list(map(problem.parameter_count, solutions, strengths)))
    return {
        "strength": strengths,
        "loss": [float(solution.value) for solution in solutions],
        "nonzero": [
            int((problem.chosen & ~problem.zeros(solution)).sum()) for solution in solutions
        ],
        "df": problem.structure.table.df + problem.structure.size - counts,
        "bic": problem.deviances(solutions) + counts * math.log(problem.sample.n),
        "converged": [bool(solution.converged(problem.options.settings)) for solution in solutions],
    }


def _cross_validated(
    whole: _Problem, rows: Rows, strengths: Sequence[float], tick: Callable[[int], object]
) -> dict[str, Any]:
    """The columns `cv_loss` and `cv_se`, from fitting the whole path to each training fold."""
    samples = []
    fold_losses = []
    for training, held_out in folds(rows, whole.path.cv or 0, whole.path.seed):
        samples.append(sample_of(training, whole.options))
        fold_losses.append(
            held_out_loss(whole.structure, samples[-1], whole.options.estimator, held_out)
        )
    table = np.empty((len(samples), len(strengths)))
    for places in solved_together(samples, whole.options):
        options = replace(whole.options, solver="batched") if len(places) > 1 else whole.options
        fold_problem = replace(whole, sample=stacked([samples[k] for k in places]), options=options)
        for step, thetas in enumerate(
            fold_problem.estimates_to_judge(
                fold_problem.objective, fold_problem.solutions(strengths, tick)
            )
        ):
            table[places, step] = [
                fold_losses[k](theta[None]) for k, theta in zip(places, thetas, strict=True)
            ]
    # Folds differ far more than strengths do, so `cv_se` is of the difference from the best.
    excess = table - table[:, [np.nan_to_num(table.mean(0), nan=np.inf).argmin()]]
    return {"cv_loss": table.mean(0), "cv_se": excess.std(0, ddof=1) / math.sqrt(len(table))}


def _best_index(columns: dict[str, Any]) -> int:
    """The index of the fit with the least held-out loss, or without that the least BIC.

    Fits that did not converge are passed over, unless none did. Equal values come from fits with
    the same zeros, and the one with the weakest penalty wins.
    """
    converged = np.array(columns["converged"])
    values = columns.get("cv_loss", columns["bic"])
    if failures := int((~converged).sum()):
        message = f"{failures} of {len(converged)} penalised fits did not converge; see path.table."
        warn(
            f"{message} They were passed over." if converged.any() else message,
            ConvergenceWarning,
            "path_failures",
            count=failures,
            total=len(converged),
        )
    values = np.where((converged | ~converged.any()) & ~np.isnan(values), values, np.inf)
    if not np.isfinite(values).any():
        raise OptionError(
            "No fit on the path has a likelihood to be chosen by: each Σ is singular."
        )
    return int(np.flatnonzero(values == values.min())[-1])


def _selected_result(
    problem: _Problem, solution: Solution, source: Source, strength: float
) -> SEMResult:
    """The result of the selected model, in which the solution's zeros are fixed.

    It is a refit without the penalty if the options ask for one. Otherwise it keeps the shrunk
    estimates, and has no standard errors or tests.
    """
    options = problem.options
    zeros = problem.zeros(solution)[0]
    path = problem.path
    objective = problem.objective.on(problem.without(zeros))
    theta = solution.theta[:, ~zeros]
    criterion = f"{path.cv}-fold cross-validation" if path.cv else "BIC"
    message = f"The {path.penalty} penalty's strength, {strength:.3g}, was chosen by {criterion}. "
    values = {"penalty": path.penalty, "strength": strength, "criterion": criterion}
    if path.refit:
        values |= {"count": int(zeros.sum()), "total": int(problem.chosen.sum())}
        start = theta[0] if is_well_inside(objective.structure, theta) else None
        solved = estimate(objective.structure, problem.sample, options, start)
        message += (
            f"It set {int(zeros.sum())} of {int(problem.chosen.sum())} parameters to zero, and the "
            "rest were fitted again without it. Standard errors, intervals and tests after "
            "selection are not valid: confirm the model on new data."
        )
    else:
        regular = solution._replace(
            theta=theta, near_singular=torch.zeros_like(solution.near_singular)
        )
        solved = concluded(objective, regular, options.settings)
        options = replace(options, se=None)
        message += "These estimates are shrunk, so standard errors and tests would not be valid."
    plain_record = record_from(solved, source, options)
    names = problem.structure.table.parameter_names
    record = replace(
        plain_record,
        remarks=(Note(message, "penalty_selection", **values), *plain_record.remarks),
        why_no_theory=None if path.refit else "Shrunk estimates have no",
        embedding=Embedding(names, (~zeros).nonzero()[:, 0], theta.new_zeros(len(names)), 0.0),
    )
    return SEMResult(record)
