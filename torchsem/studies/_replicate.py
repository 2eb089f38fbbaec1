"""One block of replications: every procedure on the same data sets."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._fitting.batch import INVALID, errors_and_statuses
from torchsem._fitting.options import checked_options
from torchsem._fitting.pipeline import Solved, solve_usable
from torchsem._inference.errors.small_sample import intervals
from torchsem._inference.errors.standard_errors import chosen_method
from torchsem._inference.errors.uncertainty import Uncertainty, normal_quantile
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.of_fit import chi_square_tail, chosen_test, statistics
from torchsem._linalg.matrices import finite_or_identity
from torchsem._linalg.structured.squares import dense
from torchsem._notes import listing
from torchsem._observation.kinds import model_table, structure_of
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.table import FIXED
from torchsem._structure.factor_scales import orient
from torchsem._structure.layout import LOADING
from torchsem._structure.reported.ranges import Ranges, reported_ranges
from torchsem._structure.reported.report import factor_correlations, reported
from torchsem.errors import SpecError
from torchsem.studies._config import Config, Distribution, Procedure
from torchsem.studies._population import Population

Arrays = dict[str, NDArray[Any]]
MEASURES = ("loss", "iterations", "statistic", "pvalue", "condition")


def _block(op: str, lhs: str, rhs: str, factors: tuple[str, ...]) -> str:
    if op == "~~":
        return "disturbances" if lhs in factors or rhs in factors else "uniquenesses"
    return {"=~": "loadings", "~": "paths", "~1": "intercepts"}[op]


class Experiment:
    """A config made ready to run. `names`, `blocks` and `truth` describe the quantities tracked:
    the free parameters on the config's scale, the `:=` ones, and the factor correlations.

    A study that began in format 1 must not mix two methods. It keeps that format's default
    tests, and treats z-scores as data.
    """

    is_format_1 = False

    def __init__(self, config: Config) -> None:
        self.config, self.population = config, Population(config.population)
        table = model_table(ModelSpec(config.model), identification=config.identification)
        self.structure = structure_of(table, torch.device("cpu"))
        observed = self.population.observed
        if self.population.products and any(x.name != "normal" for x in config.distribution):
            raise SpecError("A population with a product has known moments only for normal data.")
        if absent := [name for name in table.observed if name not in observed]:
            raise SpecError(f"The model uses {listing(absent)}, which the population lacks.")
        self._columns = [observed.index(name) for name in table.observed]
        truth = self.population.truth(table, config.scale)
        explained = {row.key[0] for row in table.rows if row.key[1] == "~"}

        def varies(row: Any) -> bool:
            """Standardising frees a marker, and fixes the variance of what nothing explains."""
            standardised = config.scale == "all" or (
                config.scale == "latent" and row.lhs in table.factors
            )
            if row.is_variance and standardised:
                return row.lhs in explained and not row.is_zero
            return row.index != FIXED or (config.scale != "raw" and not row.is_zero)

        self._rows = [i for i, row in enumerate(table.rows) if varies(row)]
        self.names = [table.name(i) for i in self._rows] + [d.name for d in table.definitions]
        self.blocks = [
            _block(r.op, r.lhs, r.rhs, table.factors) for r in (table.rows[i] for i in self._rows)
        ]
        self.blocks += ["defined"] * len(table.definitions)
        self._rows += range(len(table.rows), len(truth))
        pairs = self.population.correlations(table.factors)
        self.names += [f"cor({a}, {b})" for a, b in pairs]
        self.blocks += ["correlations"] * len(pairs)
        self.truth = np.array([*truth[self._rows].tolist(), *pairs.values()])
        first_rows = self.structure.layout.first_rows
        self._direction = (
            truth[first_rows]
            * self.structure.tensor(self.structure.layout.kind[first_rows] == LOADING)
        ).nan_to_num()

    def _quantities(self, theta: Tensor) -> Tensor:
        rows = reported(self.structure, theta, self.config.scale)[:, self._rows]
        return torch.cat([rows, factor_correlations(self.structure, theta)[:, 0]], 1)

    def limits(self, procedure: Procedure, found: Arrays) -> list[NDArray[Any]]:
        """The intervals, which are not stored because the level may change between runs."""
        level, estimate, se = self.config.level, found["est"], found["se"]
        if not (procedure.debias and procedure.se == "auto"):
            return [estimate + side * normal_quantile(level) * se for side in (-1, 1)]
        rows = reported_ranges(self.structure, self.config.scale, procedure.standardize)
        pairs = Ranges.within(1.0, len(self.names) - len(self._rows), self.structure.device)
        values, errors, df = (torch.from_numpy(found[name]) for name in ("est", "se", "df"))
        both = intervals(values, errors, df, rows.select(self._rows).joined(pairs), level)
        return [x.numpy() for x in both[:2]]

    def run(self, distribution: Distribution, n: int, replications: range) -> Arrays:
        """Arrays with leading dimensions (procedures, replications)."""
        rows = self.population.draw(distribution, n, replications, self.config.seed)[
            ..., self._columns
        ]
        parts = [self._apply(procedure, rows) for procedure in self.config.procedures]
        return {name: np.stack([part[name] for part in parts]) for name in parts[0]}

    def _apply(self, procedure: Procedure, rows: Tensor) -> Arrays:
        table, count = self.structure.table, len(rows)
        if self.is_format_1 and procedure.standardize:
            rows = (rows - rows.mean(1, keepdim=True)) / rows.std(1, correction=0, keepdim=True)
            procedure = replace(procedure, standardize=False)
        if self.is_format_1 and procedure.test == "auto":
            earlier = {"ml": "chisq", "gls": "chisq", "dwls": "scaled_shifted"}
            procedure = replace(procedure, test=earlier.get(procedure.estimator, "scaled"))
        options = checked_options(
            table,
            procedure.bounds,
            procedure.estimator,
            standardize=procedure.standardize,
            se=procedure.se,
            debias=procedure.debias,
        )
        found = {name: np.full(count, np.nan) for name in MEASURES}
        found |= {name: np.full((count, len(self.names)), np.nan) for name in ("est", "se", "df")}
        statuses = np.full(count, INVALID, dtype=object)
        if usable := solve_usable(self.structure, Rows(table, rows), options):
            members, solved = usable[0].numpy(), usable[1]
            uncertainty, statuses[members] = errors_and_statuses(solved, options.se)
            for name, values in self._measure(procedure, solved, uncertainty).items():
                found[name][members] = values.numpy()
        return found | {"status": statuses.astype(str)}

    def _measure(
        self, procedure: Procedure, solved: Solved, uncertainty: Uncertainty
    ) -> dict[str, Tensor]:
        fit, failed = solved.fit, solved.failed
        # A factor's sign is arbitrary, so each is turned to agree with the population's.
        signs = orient(self.structure, fit.theta, self._direction[None])
        inferred = uncertainty.infer(
            lambda x: self._quantities(x * signs),
            self.config.level,
            "auto",
            self.structure.layout.width,
        )
        found = {
            "est": inferred.estimate,
            "se": inferred.se,
            "loss": solved.solution.value,
            "iterations": solved.solution.iterations,
        }
        if inferred.df is not None:
            found["df"] = inferred.df
        if procedure.test is not None:
            se = chosen_method(procedure.se, fit)
            unscaled, divisor, shift = statistics(fit, chosen_test(fit, procedure.test, se))
            found["statistic"] = (unscaled / divisor + shift).masked_fill(failed, torch.nan)
            found["pvalue"] = chi_square_tail(found["statistic"], self.structure.table.df)
        if self.config.condition_numbers:
            found["condition"] = _condition(fit)
        return found


def _condition(fit: Fitted) -> Tensor:
    """Of the full Hessian in θ: its largest eigenvalue over its smallest, in absolute value."""
    hessian, finite = finite_or_identity(dense(fit.objective.half_hessian(fit.theta)))
    smallest, largest = torch.linalg.eigvalsh(hessian).abs().aminmax(dim=-1)
    return (largest / smallest).masked_fill(~finite, torch.nan)
