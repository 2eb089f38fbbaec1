"""Fit a study's data sets by one procedure.

Complete, continuous data sets of independent rows are fitted together, as by `fit_batch`. All
others are fitted one at a time, as by `fit`, and so is any whose procedure names a solver.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._data.sources import DataArguments
from torchsem._fitting.batch import INVALID, errors_and_statuses
from torchsem._fitting.options import checked_options
from torchsem._fitting.pipeline import solve_usable
from torchsem._fitting.single import fit_one
from torchsem._inference.errors.small_sample import intervals
from torchsem._inference.errors.standard_errors import chosen_method
from torchsem._inference.errors.uncertainty import normal_quantile
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.of_fit import chi_square_tail, chosen_test, statistics
from torchsem._linalg.matrices import finite_or_identity
from torchsem._linalg.structured.squares import dense
from torchsem._notes import held_warnings, listing
from torchsem._observation import capabilities
from torchsem._observation.kinds import model_table, observation_of, structure_of
from torchsem._observation.reading import read_one
from torchsem._runtime import check_interrupt
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.table import ParameterTable
from torchsem.errors import DataError, OptionError, SpecError
from torchsem.studies._config import Config, Procedure
from torchsem.studies._design import RowLabels
from torchsem.studies._population import Population
from torchsem.studies._quantities import Quantities

Arrays = dict[str, NDArray[Any]]
# What is recorded once for each fit, beside the estimates.
MEASURES = ("loss", "iterations", "statistic", "pvalue", "condition")
# The default tests in stored format 1, in which every other estimator had "scaled".
_FORMAT_1_TESTS = {"ml": "chisq", "gls": "chisq", "dwls": "scaled_shifted"}


def table_of_model(
    config: Config, population: Population, ordered: bool = True, means: bool | None = None
) -> ParameterTable:
    """The parameter table of the config's model, without the thresholds that it leaves unsaid.

    The population's ordered items are ordered in the model too, unless `ordered` is False. Equal
    intercepts then take the place of equal thresholds.
    """
    spec = ModelSpec(config.model)
    if absent := [name for name in spec.observed if name not in population.columns]:
        raise SpecError(f"The model uses {listing(absent)}, which the population lacks.")
    items = [name for name in spec.observed if ordered and name in population.thresholds]
    if continuous := sorted(spec.parsed.thresholded - set(items)):
        raise SpecError(f"The model has thresholds for {listing(continuous)}, which is continuous.")
    if spec.parsed.blocks and not config.groups:
        raise SpecError("The model's 'group:' blocks need the key 'groups'.")
    group_equal = [
        "intercepts" if word == "thresholds" and not ordered else word
        for word in config.group_equal
    ]
    table = model_table(
        spec,
        identification=config.identification,
        groups=list(config.groups) or None,
        group_equal=group_equal,
        group_partial=config.group_partial,
        ordered=items,
        means=means,
    )
    observation = observation_of(table)
    observation.require(capabilities.STUDY_POPULATION, "A study's model")
    if observation.needs_clusters != population.has_levels:
        raise SpecError("The population and the model must both have 'level:' blocks, or neither.")
    return table


class Fitter:
    """One procedure, ready to fit the data sets of a study.

    Attributes:
        is_batched: Whether the data sets are fitted together.
    """

    def __init__(
        self, procedure: Procedure, config: Config, population: Population, quantities: Quantities
    ) -> None:
        self.procedure = procedure
        self._config = config
        self._quantities = quantities
        means = True if procedure.missing == "fiml" else None  # as in `fit`
        table = table_of_model(config, population, procedure.ordered, means)
        self._structure = structure_of(table, torch.device("cpu"))
        self._with_thresholds = self._structure.for_table(with_all_thresholds(table, population))
        self._columns = [population.columns.index(name) for name in table.columns]
        self._auxiliary = _auxiliary_columns(procedure.auxiliary, population.columns, table)
        self.is_batched = (
            procedure.solver == "auto"
            and procedure.alpha is None
            and procedure.missing == "listwise"
            and not config.missing
            and observation_of(table).allows(capabilities.GIVEN_MOMENTS)
        )
        usual_solver = "batched" if self.is_batched else "lbfgs"
        self._options = checked_options(
            table,
            procedure.bounds,
            procedure.estimator,
            solver=usual_solver if procedure.solver == "auto" else procedure.solver,
            standardize=procedure.standardize,
            missing=procedure.missing,
            se=procedure.se,
            alpha=procedure.alpha,
            debias=procedure.debias,
            progress=False,
        )

    def limits(self, results: Arrays) -> list[NDArray[Any]]:
        """The lower and upper confidence limits from this procedure's `results`.

        They are not stored, because the level may change between runs.
        """
        level = self._config.level
        if not (self.procedure.debias and self.procedure.se == "auto"):
            margin = normal_quantile(level) * results["se"]
            return [results["est"] - margin, results["est"] + margin]
        ranges = self._quantities.ranges(self._with_thresholds, self.procedure.standardize)
        estimates, se, df = (torch.from_numpy(results[name]) for name in ("est", "se", "df"))
        return [bound.numpy() for bound in intervals(estimates, se, df, ranges, level)[:2]]

    def fit(self, data_sets: Tensor, labels: RowLabels, is_format_1: bool) -> Arrays:
        """Fit `data_sets`, (replications, n, the population's columns). An unusable one gets NaN.

        The keys are `MEASURES`, "status", and with a last dimension for the quantities, "est", "se"
        and "df", the degrees of freedom of a small-sample interval.
        """
        count = len(data_sets)
        shape = (count, len(self._quantities.names))
        results = {name: np.full(count, np.nan) for name in MEASURES}
        results |= {name: np.full(shape, np.nan) for name in ("est", "se", "df")}
        results["status"] = np.full(count, INVALID, dtype=object)
        if self.is_batched:
            outcomes = [self._fit_together(data_sets[..., self._columns], labels, is_format_1)]
        else:
            outcomes = [([k], self._fit_alone(rows, labels)) for k, rows in enumerate(data_sets)]
        for indices, measures in outcomes:
            for name, values in measures.items():
                results[name][indices] = values.numpy() if isinstance(values, Tensor) else values
        return results | {"status": results["status"].astype(str)}

    def _fit_together(
        self, data_sets: Tensor, labels: RowLabels, is_format_1: bool
    ) -> tuple[list[int], dict[str, Any]]:
        """The positions of the data sets that could be used, and their results."""
        options = self._options
        test = self.procedure.test
        if is_format_1 and self.procedure.standardize:
            centred = data_sets - data_sets.mean(1, keepdim=True)
            data_sets = centred / data_sets.std(1, correction=0, keepdim=True)
            options = replace(options, standardize=False)
        if is_format_1 and test == "auto":
            test = _FORMAT_1_TESTS.get(self.procedure.estimator, "scaled")
        table = self._structure.table
        rows = Rows(table, data_sets, torch.from_numpy(labels.groups) if table.groups else None)
        if (usable := solve_usable(self._structure, rows, options)) is None:
            return [], {}
        indices, solved = usable
        uncertainty, statuses = errors_and_statuses(solved, options.se)
        results: dict[str, Any] = {
            **self._quantities.estimates(self._structure, uncertainty, self._config.level),
            "status": statuses,
            "loss": solved.solution.value,
            "iterations": solved.solution.iterations,
        }
        if test is not None:
            method = chosen_test(solved.fit, test, chosen_method(self.procedure.se, solved.fit))
            unscaled, divisor, shift = statistics(solved.fit, method)
            statistic = (unscaled / divisor + shift).masked_fill(solved.failed, torch.nan)
            results |= {"statistic": statistic, "pvalue": chi_square_tail(statistic, table.df)}
        if self._config.condition_numbers:
            results["condition"] = _condition(solved.fit)
        return indices.tolist(), results

    def _fit_alone(self, rows: Tensor, labels: RowLabels) -> dict[str, Any]:
        """The results of one data set, (n, columns), or none if it cannot be used."""
        check_interrupt()
        structure = self._structure
        options = self._options
        groups = structure.table.groups
        given = DataArguments(rows[:, self._columns], None, None, None, None)._replace(
            group=np.array(groups)[labels.groups] if groups else None,
            cluster=labels.clusters,
            auxiliary=rows[:, self._auxiliary] if self._auxiliary else None,
        )
        with held_warnings():  # The status says what they would.
            try:
                source = read_one(
                    given, structure.table, structure.device, options.keep_incomplete, False
                )
                record = fit_one(structure, source, options, None)
                has_test = self.procedure.test is not None and record.has_theory
                test = record.test(str(self.procedure.test)) if has_test else None
            except DataError:
                return {}
            fit = record.fitted
            results: dict[str, Any] = {
                **self._quantities.estimates(fit.structure, record.uncertainty, self._config.level),
                "status": record.status,
                "loss": record.loss,
                "iterations": record.iterations,
            }
        if test is not None and record.is_regular:
            results |= {"statistic": test.statistic, "pvalue": test.pvalue}
        # The original MDSEM's estimates do not minimise the loss whose Hessian this is.
        if self._config.condition_numbers and isinstance(fit, Fitted) and record.has_theory:
            results["condition"] = _condition(fit)
        return results


def with_all_thresholds(table: ParameterTable, population: Population) -> ParameterTable:
    """A model's table for data in which all the population's categories occur."""
    items = observation_of(table).categorical
    return table.with_thresholds({item: population.thresholds[item].shape[1] for item in items})


def _auxiliary_columns(
    names: Sequence[str], columns: Sequence[str], table: ParameterTable
) -> list[int]:
    """The positions of the auxiliary variables `names` among the population's `columns`."""
    if unusable := [name for name in names if name not in columns or name in table.columns]:
        raise OptionError(
            f"The auxiliary variable {unusable[0]!r} must be in the population and not the model."
        )
    if names:
        observation_of(table).require(capabilities.AUXILIARY)
    return [columns.index(name) for name in names]


def _condition(fit: Fitted) -> Tensor:
    """The condition number of each fit's full Hessian in θ, from its absolute eigenvalues."""
    hessian, finite = finite_or_identity(dense(fit.objective.half_hessian(fit.theta)))
    smallest, largest = torch.linalg.eigvalsh(hessian).abs().aminmax(dim=-1)
    return (largest / smallest).masked_fill(~finite, torch.nan)
