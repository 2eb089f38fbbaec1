"""Run a study's replications: draw data sets, and fit each with every procedure."""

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
# What is recorded once for each fit, beside the estimates.
MEASURES = ("loss", "iterations", "statistic", "pvalue", "condition")


def _block(op: str, lhs: str, rhs: str, factors: tuple[str, ...]) -> str:
    """The block of parameters, such as "loadings", that `lhs op rhs` is summarised in."""
    if op == "~~":
        return "disturbances" if lhs in factors or rhs in factors else "uniquenesses"
    return {"=~": "loadings", "~": "paths", "~1": "intercepts"}[op]


class Experiment:
    """A study's config made ready to run, with its population and the model to fit.

    The quantities tracked are the parameters that vary on the config's scale, the `:=` definitions,
    and the factor correlations.

    Attributes:
        names, blocks, truth: Each quantity's name, block of parameters, and population value.
        is_format_1: Whether the study began in stored format 1. So as not to mix two methods, it
            then keeps that format's default tests, and treats z-scores as data.
    """

    is_format_1 = False

    def __init__(self, config: Config) -> None:
        self.config = config
        self.population = Population(config.population)
        table = model_table(ModelSpec(config.model), identification=config.identification)
        self.structure = structure_of(table, torch.device("cpu"))
        observed = self.population.observed
        if self.population.products and any(
            distribution.name != "normal" for distribution in config.distribution
        ):
            raise SpecError("A population with a product has known moments only for normal data.")
        if absent := [name for name in table.observed if name not in observed]:
            raise SpecError(f"The model uses {listing(absent)}, which the population lacks.")
        self._columns = [observed.index(name) for name in table.observed]
        truth = self.population.truth(table, config.scale)
        explained = {row.key[0] for row in table.rows if row.key[1] == "~"}

        def varies(row: Any) -> bool:
            """Whether this parameter's estimate varies between samples, on the config's scale.

            Standardising frees a marker loading, and fixes the variance of what nothing explains.
            """
            standardised = config.scale == "all" or (
                config.scale == "latent" and row.lhs in table.factors
            )
            if row.is_variance and standardised:
                return row.lhs in explained and not row.is_zero
            return row.index != FIXED or (config.scale != "raw" and not row.is_zero)

        self._rows = [i for i, row in enumerate(table.rows) if varies(row)]
        self.names = [table.name(i) for i in self._rows] + [
            definition.name for definition in table.definitions
        ]
        self.blocks = [
            _block(row.op, row.lhs, row.rhs, table.factors)
            for row in (table.rows[i] for i in self._rows)
        ]
        self.blocks += ["defined"] * len(table.definitions)
        self._rows += range(len(table.rows), len(truth))
        pairs = self.population.correlations(table.factors)
        self.names += [f"cor({a}, {b})" for a, b in pairs]
        self.blocks += ["correlations"] * len(pairs)
        self.truth = np.array([*truth[self._rows].tolist(), *pairs.values()])
        first_rows = self.structure.layout.first_rows
        # The true loadings as a vector like θ, with 0 elsewhere, to orient the factors by.
        self._direction = (
            truth[first_rows]
            * self.structure.tensor(self.structure.layout.kind[first_rows] == LOADING)
        ).nan_to_num()

    def _quantities(self, theta: Tensor) -> Tensor:
        """The tracked quantities, (replications, quantities), at the free parameters `theta`."""
        rows = reported(self.structure, theta, self.config.scale)[:, self._rows]
        return torch.cat([rows, factor_correlations(self.structure, theta)[:, 0]], 1)

    def limits(self, procedure: Procedure, results: Arrays) -> list[NDArray[Any]]:
        """The lower and upper confidence limits from one procedure's `results`.

        They are not stored, because the level may change between runs.
        """
        level = self.config.level
        estimate = results["est"]
        se = results["se"]
        if not (procedure.debias and procedure.se == "auto"):
            return [estimate + side * normal_quantile(level) * se for side in (-1, 1)]
        row_ranges = reported_ranges(self.structure, self.config.scale, procedure.standardize)
        correlation_ranges = Ranges.within(
            1.0, len(self.names) - len(self._rows), self.structure.device
        )
        values, standard_errors, df = (
            torch.from_numpy(results[name]) for name in ("est", "se", "df")
        )
        bounds = intervals(
            values,
            standard_errors,
            df,
            row_ranges.select(self._rows).joined(correlation_ranges),
            level,
        )
        return [bound.numpy() for bound in bounds[:2]]

    def run(self, distribution: Distribution, n: int, replications: range) -> Arrays:
        """Draw and fit these replications. Each array starts with (procedures, replications).

        The keys are `MEASURES`, "status", and with a last dimension for the quantities, "est", "se"
        and "df", the degrees of freedom of a small-sample interval.
        """
        rows = self.population.draw(distribution, n, replications, self.config.seed)[
            ..., self._columns
        ]
        parts = [self._apply(procedure, rows) for procedure in self.config.procedures]
        return {name: np.stack([part[name] for part in parts]) for name in parts[0]}

    def _apply(self, procedure: Procedure, rows: Tensor) -> Arrays:
        """Fit the data sets `rows`, (replications, n, p). One that cannot be used gets NaN."""
        table = self.structure.table
        count = len(rows)
        if self.is_format_1 and procedure.standardize:
            rows = (rows - rows.mean(1, keepdim=True)) / rows.std(1, correction=0, keepdim=True)
            procedure = replace(procedure, standardize=False)
        if self.is_format_1 and procedure.test == "auto":
            format_1_tests = {"ml": "chisq", "gls": "chisq", "dwls": "scaled_shifted"}
            procedure = replace(procedure, test=format_1_tests.get(procedure.estimator, "scaled"))
        options = checked_options(
            table,
            procedure.bounds,
            procedure.estimator,
            standardize=procedure.standardize,
            se=procedure.se,
            debias=procedure.debias,
        )
        results = {name: np.full(count, np.nan) for name in MEASURES}
        results |= {name: np.full((count, len(self.names)), np.nan) for name in ("est", "se", "df")}
        statuses = np.full(count, INVALID, dtype=object)
        if usable := solve_usable(self.structure, Rows(table, rows), options):
            indices = usable[0].numpy()
            solved = usable[1]
            uncertainty, statuses[indices] = errors_and_statuses(solved, options.se)
            for name, values in self._measure(procedure, solved, uncertainty).items():
                results[name][indices] = values.numpy()
        return results | {"status": statuses.astype(str)}

    def _measure(
        self, procedure: Procedure, solved: Solved, uncertainty: Uncertainty
    ) -> dict[str, Tensor]:
        """The estimates, standard errors and `MEASURES` of the data sets that could be used."""
        fit = solved.fit
        failed = solved.failed
        # A factor's sign is arbitrary, so each is turned to agree with the population's.
        signs = orient(self.structure, fit.theta, self._direction[None])
        inferred = uncertainty.infer(
            lambda theta: self._quantities(theta * signs),
            self.config.level,
            "auto",
            self.structure.layout.width,
        )
        results = {
            "est": inferred.estimate,
            "se": inferred.se,
            "loss": solved.solution.value,
            "iterations": solved.solution.iterations,
        }
        if inferred.df is not None:
            results["df"] = inferred.df
        if procedure.test is not None:
            se = chosen_method(procedure.se, fit)
            unscaled, divisor, shift = statistics(fit, chosen_test(fit, procedure.test, se))
            results["statistic"] = (unscaled / divisor + shift).masked_fill(failed, torch.nan)
            results["pvalue"] = chi_square_tail(results["statistic"], self.structure.table.df)
        if self.config.condition_numbers:
            results["condition"] = _condition(fit)
        return results


def _condition(fit: Fitted) -> Tensor:
    """The condition number of each fit's full Hessian in θ, from its absolute eigenvalues."""
    hessian, finite = finite_or_identity(dense(fit.objective.half_hessian(fit.theta)))
    smallest, largest = torch.linalg.eigvalsh(hessian).abs().aminmax(dim=-1)
    return (largest / smallest).masked_fill(~finite, torch.nan)
