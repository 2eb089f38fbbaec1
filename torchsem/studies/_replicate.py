"""Run a study's replications: draw data sets, and fit each with every procedure."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchsem._notes import listing, warn, warn_unused
from torchsem._observation.kinds import observation_of, structure_of
from torchsem._spec.groups import unused_options
from torchsem._spec.table import FIXED
from torchsem.errors import OptionError, OptionWarning, SpecError
from torchsem.studies._config import Config, Distribution
from torchsem.studies._design import MissingValues, RowLabels
from torchsem.studies._fitter import Arrays, Fitter, table_of_model, with_all_thresholds
from torchsem.studies._population import Population, random_stream
from torchsem.studies._quantities import Quantities
from torchsem.studies._random_values import (
    central_population,
    has_random_values,
    random_population,
)

_KEPT_POPULATIONS = 2000  # Every sample size uses the same random ones, which are slow to build.
_OF_MISSING_VALUES = 1  # Added to a data set's seed, so that deleting values changes no others.


class Experiment:
    """A study's config made ready to run, with its population and the model to fit.

    Attributes:
        population: The config's, with any random values at their means.
        fitters: One for each procedure.
        is_format_1: Whether the study began in stored format 1. So as not to mix two methods, it
            then keeps that format's default tests, and treats z-scores as data.
    """

    is_format_1 = False

    def __init__(self, config: Config) -> None:
        self.config = config
        groups = list(config.groups) or None
        population = self.population = central_population(config.population, groups=groups)
        self._population_of = functools.lru_cache(_KEPT_POPULATIONS)(
            functools.partial(random_population, config.population, config.seed, groups=groups)
        )
        self._check_design()
        self._labels = {
            n: RowLabels.of(n, config.groups, config.cluster_size) for n in config.sample_sizes
        }
        self._missing_values = MissingValues(
            config.missing, population.columns, population.products, population.cluster_columns
        )
        table = with_all_thresholds(table_of_model(config, population), population)
        self.structure = structure_of(table, torch.device("cpu"))
        self.quantities = Quantities(table, config.scale, population)
        self.fitters = [
            Fitter(procedure, config, population, self.quantities)
            for procedure in config.procedures
        ]
        for option, reason in unused_options(table, config.group_equal, config.group_partial):
            warn_unused(option, reason)
        self._warn_of_other_origins()
        self._warn_of_other_units()

    def _check_design(self) -> None:
        """Refuse settings that contradict the population."""
        config = self.config
        if self.population.has_products and any(x.name != "normal" for x in config.distribution):
            raise SpecError("A population with a product has known moments only for normal data.")
        if self.population.has_levels != bool(config.cluster_size):
            raise OptionError(
                "The key 'cluster_size' and 'level:' blocks in the population go together; each "
                "needs the other."
            )

    def _warn_of_other_origins(self) -> None:
        """Warn if the model fixes a mean that differs in the population.

        Such a model may fit perfectly, and its other intercepts would still seem to be biased.
        """
        table = self.structure.table
        true_values = self.population.truth(table, "raw").tolist()
        if names := [
            table.name(i)
            for i, row in enumerate(table.rows)
            if row.op == "~1" and row.index == FIXED and abs(true_values[i] - row.value) > 0
            if table.is_shown(*row[:3])
        ]:
            warn(
                f"The model fixes {listing(names)} at another value than the population has. "
                "Intercepts and thresholds that make up the difference will count as biased.",
                OptionWarning,
                "study_origin_differs",
                parameters=names,
            )

    def _warn_of_other_units(self) -> None:
        """Warn if some estimates are in units of categories, and their true values are not."""
        ignores_order = not all(procedure.ordered for procedure in self.config.procedures)
        has_items = observation_of(self.structure.table).categorical
        if ignores_order and has_items and self.config.scale != "all":
            warn(
                "With ordered: false, the items' parameters are in units of categories, and will "
                "count as biased. Compare them with scale: all.",
                OptionWarning,
                "study_units_differ",
            )

    def data_sets(
        self, distribution: Distribution, n: int, replications: range
    ) -> tuple[Tensor, list[Population]]:
        """These replications' data, (replications, n, columns), and any random populations."""
        seed = self.config.seed
        labels = self._labels[n]
        populations = []
        if has_random_values(self.config.population):
            populations = [self._population_of(number) for number in replications]
            draws = [
                population.draw(distribution, n, range(number, number + 1), seed, labels)
                for population, number in zip(populations, replications, strict=True)
            ]
            data_sets = torch.cat(draws)
        else:
            data_sets = self.population.draw(distribution, n, replications, seed, labels)
        if self.config.missing:
            for rows, number in zip(data_sets.numpy(), replications, strict=True):
                stream = [*random_stream(distribution, n, number, seed), _OF_MISSING_VALUES]
                self._missing_values.delete(rows, labels, np.random.default_rng(stream))
        return data_sets, populations

    def run(self, distribution: Distribution, n: int, replications: range) -> Arrays:
        """Draw and fit these replications. Each array starts with (procedures, replications).

        The keys are those of `Fitter.fit`. Random populations add their true values, as "truth".
        """
        data_sets, populations = self.data_sets(distribution, n, replications)
        parts = [
            fitter.fit(data_sets, self._labels[n], self.is_format_1) for fitter in self.fitters
        ]
        if populations:
            truth = np.stack([self.quantities.truth(population) for population in populations])
            parts = [part | {"truth": truth} for part in parts]
        return {name: np.stack([part[name] for part in parts]) for name in parts[0]}
