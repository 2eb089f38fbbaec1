"""Penalised fits along a range of strengths, and the choice among them."""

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

# The default strengths. For the lasso and MCP they run from the least that leaves all at zero down
# to this share of it. For the ridge they run from where it leaves 1% to where it takes 0.1%.
_LEAST_SHARE, _RIDGE_RANGE = 0.01, (100.0, 0.001)
# If a factor can lose all its loadings, zero is always a local minimum. The path then begins at
# this strength, which rotates the factors without erasing them, and reaches up to the largest.
_ROTATING_STRENGTH, _LARGEST_STRENGTH = 0.03, 1.0
_REFIT_ITERATIONS = 50  # A refit that needs more is not identified, and its loss has levelled off.


@dataclass
class _Problem:
    """The penalised fits of one sample, or of several folds at once. `deviances` is for one."""

    structure: Structure
    sample: Sample
    options: FitOptions
    path: PathOptions
    chosen: Tensor
    given_start: Tensor | None

    @cached_property
    def objective(self) -> Objective:
        return Objective(self.structure, self.options.estimator(self.sample))

    @cached_property
    def can_lose_a_factor(self) -> bool:
        layout = self.structure.layout
        is_chosen = np.isin(layout.index, self.chosen.nonzero().cpu().numpy())
        factor = layout.group * len(layout.names) + layout.second
        return bool(set(factor[layout.is_loading]) - set(factor[layout.is_loading & ~is_chosen]))

    def without(self, zeros: Tensor) -> Structure:
        table = self.structure.table.with_zeros(set(zeros.nonzero().flatten().tolist()))
        return self.structure.for_table(table)

    @cached_property
    def first_fit(self) -> tuple[Fitted, Tensor]:
        """An ordinary fit to begin at, with the chosen at zero unless that loses a factor."""
        zeros, start = self.chosen & (not self.can_lose_a_factor), self.given_start
        start = None if start is None else start[~zeros[: len(start)]]
        fit = estimate(self.without(zeros), self.sample, self.options, start).fit
        theta = fit.theta.new_zeros(len(fit.theta), len(zeros))
        return fit, theta.masked_scatter(~zeros, fit.theta)

    @cached_property
    def scales(self) -> tuple[Tensor, Tensor]:
        """The penalty's weight, and the least strength that leaves all the chosen at zero, (B,).

        The weight is the loss's mean curvature in those parameters, standardised. So a strength is
        about how far it shrinks one, whatever the estimator.
        """
        objective, theta = self.objective, self.first_fit[1]
        point, scale = objective.evaluate(theta), standardising_multipliers(objective, theta)
        curvature = 2 * diagonal_of(Fitted(objective, theta).information)
        weight = (curvature / scale.square())[:, self.chosen].mean(1)
        if not (weight > 0).all():
            raise OptionError("The penalised parameters have no effect on the implied moments.")
        return weight, (point.gradient / scale)[:, self.chosen].abs().amax(1) / weight

    def default_strengths(self, count: int) -> list[float]:
        if self.path.penalty == "ridge":
            return np.geomspace(*_RIDGE_RANGE, count).tolist()
        # Just above the least, so that rounding cannot let one parameter in.
        top = _LARGEST_STRENGTH
        if not self.can_lose_a_factor:
            top = max(1.001 * float(self.scales[1]), 1e-8)
        return np.geomspace(top, _LEAST_SHARE * top, count).tolist()

    def solutions(
        self, strengths: Sequence[float], tick: Callable[[int], object]
    ) -> list[Solution]:
        """Each starts from its neighbour. The strengths fall."""
        first, found = 0, dict[int, Solution]()
        if self.can_lose_a_factor:
            first = min(sum(x > _ROTATING_STRENGTH for x in strengths), len(strengths) - 1)
        for k in (*range(first, len(strengths)), *reversed(range(first))):
            start = self.first_fit[1] if k == first else found[k - 1 if k > first else k + 1].theta
            penalty = Penalty(
                self.path.penalty, self.chosen, strengths[k], self.scales[0], self.path.gamma
            )
            found[k] = sequential_quadratic(self.objective, start, penalty, self.options.settings)
            tick(len(start))
        return [found[k] for k in range(len(strengths))]

    def zeros(self, solution: Solution) -> Tensor:
        return self.chosen & (solution.theta == 0) & (self.path.penalty != "ridge")

    def judged(self, objective: Objective, solutions: Sequence[Solution]) -> Iterator[Tensor]:
        """The θ that stands for each solution: its own, or a refit with its zeros held."""
        settings = replace(self.options.settings, max_iterations=_REFIT_ITERATIONS)
        refits: dict[tuple[int, bytes], Tensor] = {}
        for solution in solutions:
            if not self.path.refit:
                yield solution.theta
                continue
            zeros = self.zeros(solution)
            keys = [(member, own.tobytes()) for member, own in enumerate(zeros.cpu().numpy())]
            if new := [key for key in keys if key not in refits]:
                members = torch.tensor([member for member, _ in new], device=zeros.device)
                start, held = solution.theta[members], HeldAtZero(zeros[members])
                found = sequential_quadratic(objective.select(members), start, held, settings)
                refits |= dict(zip(new, found.theta, strict=True))
            yield torch.stack([refits[key] for key in keys])

    def parameter_count(self, solution: Solution, strength: float) -> float:
        """For the ridge it is the effective number, tr (H + P)⁻¹H."""
        if self.path.penalty != "ridge":
            return self.structure.size - int(self.zeros(solution).sum())
        penalty = Penalty("ridge", self.chosen, strength, self.scales[0], self.path.gamma)
        added = penalty.at(self.objective, solution.theta)
        information = 2 * dense(Fitted(self.objective, solution.theta).information)[0]
        return float((pseudo_inverse(information + added.curvature[0].diag()) * information).sum())

    def deviances(self, solutions: Sequence[Solution]) -> list[float]:
        """−2 log-likelihood under normality. Where there is none, a test statistic.

        Each step's change in that is then scaled by the step's own factor.
        """
        objective = Objective(self.structure, normal := likelihood(self.sample))
        thetas = list(self.judged(objective, solutions))
        values = torch.cat([objective.evaluate(x).value for x in thetas])
        if self.sample.has_likelihood and self.sample.design is None:
            return (-2 * normal.log_likelihood(values)).tolist()
        fit = efficient(self.first_fit[0])
        df = fit.structure.table.df + (0 if fit.null is None else fit.null.vectors.shape[-1])
        scaling = float(residual_trace(fit)) / df if df > 0 else 1.0
        statistics, zeros = (self.sample.n * values).tolist(), [self.zeros(x)[0] for x in solutions]
        found, before = [], None
        for k, statistic in enumerate(statistics):
            if before is None or not math.isfinite(statistic):
                found.append(statistic / scaling)
            elif statistic == statistics[before]:
                found.append(found[before])
            else:
                own = self._step_scaling(Fitted(objective, thetas[before]), zeros[before], zeros[k])
                found.append(found[before] + (statistic - statistics[before]) / (own or scaling))
            before = k if math.isfinite(statistic) else before
        return found

    def _step_scaling(self, fit: Fitted, before: Tensor, after: Tensor) -> float | None:
        """The mean design effect of the parameters that a step frees or fixes (Satorra 2000).

        If it changes no zeros, they are all the chosen ones that it moves.
        """
        either, both = ~(before & after), ~(before | after)
        if torch.equal(either, both):
            both = ~self.chosen
        information, meat = dense(fit.information)[0], dense(meat_of(fit))[0]
        parts = []
        for free in (either, both):
            own, spread = (x[free][:, free] for x in (information, meat))
            inverse = pseudo_inverse(own)
            parts.append(torch.stack([(inverse * spread).sum(), (inverse * own).sum()]))
        trace, rank = (parts[0] - parts[1]).tolist()
        return trace / rank if rank > 0.5 and trace > 0 else None


def fit_path(
    structure: Structure,
    source: Source,
    options: FitOptions,
    path: PathOptions,
    start: Tensor | None,
) -> tuple[PathResult, Fitted]:
    """With the best estimates as a fit of the whole model."""
    if path.cv and not isinstance(source, Rows):
        raise OptionError("cv= needs the rows of data in memory. Without it the choice is by BIC.")
    structure = structure_for(structure, source)
    chosen = structure.tensor(chosen_parameters(structure.table, path.penalize))
    whole = _Problem(structure, sample_of(source, options), options, path, chosen, start)
    strengths = path.strengths
    strengths = whole.default_strengths(strengths) if isinstance(strengths, int) else strengths
    with progress_bar(len(strengths) * (1 + (path.cv or 0)), "fit", path.progress) as bar:
        solutions = whole.solutions(strengths, bar.update)
        columns = _columns(whole, strengths, solutions)
        if path.cv and isinstance(source, Rows):
            columns |= _cross_validated(whole, source, strengths, bar.update)
    index = _best(columns)
    best = _selected(whole, solutions[index], source, strengths[index])
    theta = torch.cat([solution.theta for solution in solutions])
    theta = theta * orient(structure, theta, best.theta[None]) + 0.0
    sizes = torch.cat([x * standardising_multipliers(whole.objective, x) for x in theta.split(1)])
    for stage in whole.sample.stages:
        stage.release()
    names, table = structure.table.parameter_names, frame(columns)
    found = PathResult(theta.new_tensor(strengths), theta, names, table, best, index, chosen, sizes)
    return found, Fitted(whole.objective, best.theta[None])


def _columns(
    problem: _Problem, strengths: Sequence[float], solutions: Sequence[Solution]
) -> dict[str, Any]:
    counts = np.array(list(map(problem.parameter_count, solutions, strengths)))
    return {
        "strength": strengths,
        "loss": [float(x.value) for x in solutions],
        "nonzero": [int((problem.chosen & ~problem.zeros(x)).sum()) for x in solutions],
        "df": problem.structure.table.df + problem.structure.size - counts,
        "bic": problem.deviances(solutions) + counts * math.log(problem.sample.n),
        "converged": [bool(x.converged(problem.options.settings)) for x in solutions],
    }


def _cross_validated(
    whole: _Problem, rows: Rows, strengths: Sequence[float], tick: Callable[[int], object]
) -> dict[str, Any]:
    samples, losses_of = [], []
    for training, held_out in folds(rows, whole.path.cv or 0, whole.path.seed):
        samples.append(sample_of(training, whole.options))
        losses_of.append(
            held_out_loss(whole.structure, samples[-1], whole.options.estimator, held_out)
        )
    table = np.empty((len(samples), len(strengths)))
    for places in solved_together(samples, whole.options):
        options = replace(whole.options, solver="batched") if len(places) > 1 else whole.options
        part = replace(whole, sample=stacked([samples[k] for k in places]), options=options)
        for step, thetas in enumerate(part.judged(part.objective, part.solutions(strengths, tick))):
            table[places, step] = [
                losses_of[k](x[None]) for k, x in zip(places, thetas, strict=True)
            ]
    # Folds differ far more than strengths do, so the error is of the difference from the best.
    excess = table - table[:, [np.nan_to_num(table.mean(0), nan=np.inf).argmin()]]
    return {"cv_loss": table.mean(0), "cv_se": excess.std(0, ddof=1) / math.sqrt(len(table))}


def _best(columns: dict[str, Any]) -> int:
    """Among equals, which have the same zeros, the one that is shrunk least."""
    converged, values = np.array(columns["converged"]), columns.get("cv_loss", columns["bic"])
    if failures := int((~converged).sum()):
        message = f"{failures} of {len(converged)} penalised fits did not converge; see path.table."
        warn(
            f"{message} They were passed over." if converged.any() else message, ConvergenceWarning
        )
    values = np.where((converged | ~converged.any()) & ~np.isnan(values), values, np.inf)
    if not np.isfinite(values).any():
        raise OptionError(
            "No fit on the path has a likelihood to be chosen by: each Σ is singular."
        )
    return int(np.flatnonzero(values == values.min())[-1])


def _selected(problem: _Problem, solution: Solution, source: Source, strength: float) -> SEMResult:
    options, zeros, path = problem.options, problem.zeros(solution)[0], problem.path
    objective, theta = problem.objective.on(problem.without(zeros)), solution.theta[:, ~zeros]
    criterion = f"{path.cv}-fold cross-validation" if path.cv else "BIC"
    message = f"The {path.penalty} penalty's strength, {strength:.3g}, was chosen by {criterion}. "
    if path.refit:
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
        solved, options = concluded(objective, regular, options.settings), replace(options, se=None)
        message += "These estimates are shrunk, so standard errors and tests would not be valid."
    result, names = record_from(solved, source, options), problem.structure.table.parameter_names
    record = replace(
        result,
        remarks=(Note(message), *result.remarks),
        why_no_theory=None if path.refit else "Shrunk estimates have no",
        embedding=Embedding(names, (~zeros).nonzero()[:, 0], theta.new_zeros(len(names)), 0.0),
    )
    return SEMResult(record)
