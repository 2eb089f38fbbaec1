"""`ObservationModel`: all that depends on the kind of data, written here for plain rows.

The data have *columns*, and the model has *variables*: the rows of its covariance matrix Σ. For
plain continuous rows the two are the same. Another kind of data subclasses this class and
overrides what differs, and the rest of the package calls it without knowing which kind it has.

Shapes: B data sets, G groups, n rows, p variables.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsem._data.rows import Rows, without_unusable_rows
from torchsem._discrepancies.base import Discrepancy
from torchsem._distributions.categories import Categories
from torchsem._distributions.given_rows import GivenRows, in_data_units
from torchsem._distributions.joint import joint, of_group
from torchsem._distributions.sampling import normal_rows
from torchsem._distributions.scores import (
    factor_scores,
    score_standard_errors,
    standard_errors_from,
)
from torchsem._likelihood.base import Likelihood
from torchsem._likelihood.normal_rows import NormalRows
from torchsem._likelihood.rough_moments import pairwise_moments
from torchsem._likelihood.units import Units
from torchsem._linalg.matrices import diagonal, outer
from torchsem._moments.complete import Complete
from torchsem._moments.design import Design
from torchsem._moments.first_stage import FirstStage, ResampledStage
from torchsem._moments.incomplete.stage import Incomplete
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._notes import Note
from torchsem._observation import capabilities
from torchsem._observation.capabilities import Operation, Trait
from torchsem._spec.table import ParameterTable, Row
from torchsem._structure.structure import Matrices, Structure

if TYPE_CHECKING:
    from pandas import DataFrame

    from torchsem._observation.classes.profiles import ClassProfiles
    from torchsem._observation.levels.given_clusters import GivenClusters
    from torchsem._observation.ordered.marginal.curves import ItemCurves

SumOverProcesses = Callable[[Tensor], Tensor]


class RowContext(NamedTuple):
    """What is needed beside the model's matrices to score or to draw rows."""

    clusters: Tensor | None = None  # each row's cluster, (n,)
    categories: Categories | None = None  # the ordered items' thresholds and codes
    units: tuple[Tensor, Tensor] | None = None  # the data's centre and scale, if rows have them
    covariates: Tensor | None = None  # each row's, (..., covariates)

    def of_group(self, group: int) -> "RowContext":
        """One group's part of a context that holds all the groups' thresholds and units."""
        categories = self.categories and self.categories._replace(
            thresholds=self.categories.thresholds[group]
        )
        units = self.units and (self.units[0][group], self.units[1].expand_as(self.units[0])[group])
        return self._replace(categories=categories, units=units)


class Term(NamedTuple):
    """One term of an outcome's equation: a parameter times the product of some variables."""

    outcome: str
    group: int
    position: int  # of the parameter's row in the table
    parts: tuple[str, ...]  # the variables, of which an intercept has none


class Resampler(NamedTuple):
    """Builds one first stage for many bootstrap resamples of the clusters."""

    # It takes how often each resample draws each cluster, (B, clusters), and whether to estimate
    # each resample's own moments.
    stage_for: Callable[[Tensor, bool], ResampledStage]
    numbers_per_resample: int  # About how many numbers one resample holds.


class ClusteredBatch(Protocol):
    """One group's clusters in a training batch, summarised with the gradient kept."""

    @property
    def count(self) -> Tensor:
        """The number of clusters."""

    def moments(self) -> Moments:
        """Estimates of the variables' moments, (p, p) and (p,)."""

    def distance(self, implied: Moments) -> Tensor:
        """The squared Bures-Wasserstein distance from one group's implied moments."""


class ObservationModel:
    """Continuous columns in independent rows, and the interface of every other kind of data.

    Attributes:
        table: The model.
        categorical: The columns that hold ordered categories. They have no units.
        hidden_variables: The variables that tables leave out, since the user never named them.
        without_sample_mean: The variables that have no sample mean of their own.
        scored_factors: The factors that get scores.
    """

    title: ClassVar[str] = "continuous rows"  # as messages and the manual call this kind
    # The traits that this kind lacks, each with the reason that a refusal gives.
    lacks: ClassVar[Mapping[Trait, str]] = {
        Trait.CATEGORIES: "no column is an ordered item",
        Trait.TWO_LEVELS: "the model has one level",
        Trait.CLASSES: "the model has no latent classes",
    }
    keyword: ClassVar[str] = ""  # An argument of `SEMModule` that selects this kind, if any.
    structure_class: ClassVar[type[Structure]] = Structure
    # The value of `missing=` that a note on dropped rows recommends.
    advised_for_missing_values: ClassVar[str] = "two_stage"
    # Whether ML needs only the moments of complete data, and not the rows themselves.
    moments_are_sufficient: ClassVar[bool] = True
    # The indices that a summary shows after the main ones, and the parts that the SRMR has.
    further_indices: ClassVar[tuple[str, ...]] = ("gfi", "agfi", "aic", "bic")
    srmr_parts: ClassVar[tuple[str, ...]] = ()

    def __init__(self, table: ParameterTable) -> None:
        self.table = table
        self.categorical: tuple[str, ...] = ()
        self.hidden_variables: tuple[str, ...] = ()
        self.without_sample_mean: tuple[str, ...] = ()
        self.scored_factors = table.factors

    @classmethod
    def applies_to(cls, table: ParameterTable) -> bool:
        """Whether a model has this kind of data: by default, whether it was given `keyword`."""
        return cls.keyword in dict(table.data_options)

    # Capabilities.

    def offers(self, trait: Trait) -> bool:
        return trait not in self.lacks

    def allows(self, operation: Operation) -> bool:
        return all(self.offers(need.trait) for need in operation.needs)

    def require(self, operation: Operation, asked_as: str = "") -> None:
        """Refuse an operation that this kind of data cannot support.

        `asked_as` replaces the operation's name in the message, where that covers several.
        """
        unmet = [need for need in operation.needs if need.trait in self.lacks]
        if unmet:
            need = unmet[0]
            refusal = need.refusal or (
                f"{asked_as or operation.name} cannot be combined with {self.title}: "
                f"{self.lacks[need.trait]}."
            )
            raise need.error(f"{refusal} {need.remedy}".rstrip())

    @property
    def needs_clusters(self) -> bool:
        """Whether the independent units are clusters, so that `cluster=` must be given."""
        return Trait.INDEPENDENT_ROWS in self.lacks

    # From the data's columns to the model's variables.

    def variables(self, columns: Tensor) -> Tensor:
        """Each row's values of the variables, (..., p), from its columns. NaN stays NaN."""
        return columns

    def covariates(self, columns: Tensor) -> Tensor | None:
        """Each row's values of the table's `covariates`, for a kind that can have any."""
        return None

    def centred(self, variables: Tensor, weights: Tensor | None) -> Tensor:
        """One group's variables, (B, n, p), after any step that needs all of the group's rows."""
        return variables

    def usable_rows(self, rows: Rows, keep_incomplete: bool, advised: str = "") -> Rows:
        """One data set without the rows that cannot be fitted, and with notes on those.

        `advised` is the value of `missing=` that the notes recommend, if not the usual one.
        """
        advised = advised or self.advised_for_missing_values
        return self.coded(without_unusable_rows(rows, keep_incomplete, advised))

    def coded(self, rows: Rows) -> Rows:
        """The rows with the categories that occur in each categorical column."""
        return rows

    # Sample moments.

    def first_stage(self, keep_incomplete: bool) -> type[FirstStage]:
        """The class that turns one group's rows into moments."""
        return Incomplete if keep_incomplete else Complete

    def design(self, rows: Rows) -> Design | None:
        """The sampling weights and clusters that standard errors must allow for."""
        return Design.of(rows)

    def completed(self, sample: Sample, rows: Rows) -> Sample:
        """The sample with whatever this kind adds once every group has its moments."""
        return sample

    def check_moments(self, moments: Moments) -> None:
        """Refuse moments that a user gave, (..., p, p), if the variables could not have them."""

    def check_memory_for_errors(self) -> None:
        """Refuse at once if standard errors would not fit in memory."""

    def resampler(self, stage: FirstStage) -> Resampler | None:
        """A way to fit this first stage's resamples of clusters as one batch, if there is one."""
        return None

    # Fits by likelihood, which need no first stage.

    @property
    def default_estimator(self) -> str:
        return "bw"

    @property
    def why_no_saturated_model(self) -> str:
        """A sentence on why a fit by this kind's own likelihood has no test of fit."""
        return f"A model with {self.title} has no saturated model to be tested against."

    def likelihood(self, structure: Structure, rows: Rows, points: int | None = None) -> Likelihood:
        """The likelihood of one data set's units. `points` is `fit`'s argument `quadrature`."""
        self.require(capabilities.DENSITY, "A likelihood of the rows")
        return NormalRows(structure, rows)

    def rough_moments(self, rows: Rows) -> Moments:
        """Moments for start values, (G, ...), which any number of incomplete rows can give."""
        groups = [values[0] for values in rows.by_group()]
        weights = Units.of(rows).sampling_weights.split(rows.counts)
        return pairwise_moments(groups, weights, self.table.observed)

    def has_likelihood_with(self, row: Row) -> bool:
        """Whether `likelihood` could estimate this further parameter."""
        return True

    def item_curves(self, structure: Structure) -> "ItemCurves":
        """The ordered items' parameters and curves, for a kind that has any."""
        raise NotImplementedError

    def class_profiles(self, likelihood: Likelihood) -> "ClassProfiles":
        """The latent classes' shares and profiles, for a kind that has any."""
        raise NotImplementedError

    def at_covariates(self, structure: Structure, m: Matrices, covariates: Tensor) -> Matrices:
        """Each row's matrices, from one group's and the rows' covariates, (..., covariates)."""
        return m

    # Inference.

    @property
    def variables_in_test(self) -> int:
        """How many variables limit the accuracy of the χ² test in a small sample."""
        return len(self.table.observed)

    @property
    def has_unobserved_predictors(self) -> bool:
        """Whether some observed predictor has a part that no unit shows."""
        return False

    def check_comparable(self, other: ParameterTable) -> None:
        """Refuse a comparison with another model, if it makes other variables from the columns."""

    def note_on_comparison(self, restricted: ParameterTable) -> str:
        """What else a reader of this model's test against a restricted one needs to know."""
        return ""

    def discrepancy_for_indices(self, sample: Sample) -> Discrepancy | None:
        """What the robust fit indices must minimise, where that is not the normal likelihood."""
        return None

    def srmr(self, sample: Sample, moments: Moments, implied: Moments) -> dict[str, Tensor]:
        """Each group's standardised root mean squared residual, (B, G), and any parts of it."""
        cov, mean = moments.minus(implied)
        standardised = Moments(
            cov * outer(diagonal(moments.cov).rsqrt()),
            None if mean is None else mean / sample.location_deviations(),
        )
        return {"srmr": standardised.flat().square().mean(-1).sqrt()}

    def modelled_moments(self, sample: Sample) -> Moments:
        """1 for each moment that the model must explain, and 0 for a fixed predictor's own."""
        is_fixed = sample.mask(self.table.fixed_predictors).to(sample.moments.cov)
        return Moments(1 - outer(is_fixed), 1 - is_fixed)

    # Simple slopes.

    def terms(self) -> Iterator[Term]:
        """The terms of every outcome's equation, loadings included."""
        for position, row in enumerate(self.table.rows):
            if row.op in ("~", "=~") and self.table.is_shown(*row[:3]):
                outcome, _, predictor = row.key
                yield Term(outcome, row.group, position, tuple(predictor.split(":")))

    def variables_behind(self, name: str, outcome: str) -> tuple[str, ...]:
        """The variables whose sum a name stands for in one outcome's equation."""
        return (name,)

    # Tables and summaries.

    def notes(self, sample: Sample) -> Iterator[Note]:
        """What a reader of a fit needs to know, and cannot see in its tables."""
        return iter(())

    def labelled(self, rows: "DataFrame", name_columns: list[str]) -> "DataFrame":
        """A table of results with the rows and names that users should see.

        `name_columns` are its columns that hold names of variables or factors.
        """
        return rows

    def constant_rows(self) -> list[tuple[str, str, str]]:
        """Parameters of value 1 that each group's estimates show, and the model does not hold."""
        return []

    def counts_of_units(self, sample: Sample) -> dict[str, int]:
        """What a summary counts beside the rows."""
        return {}

    def intraclass_correlations(self, variances: Tensor) -> dict[str, Tensor]:
        """Each column's share of variance between clusters, (...), from the variables' (..., p)."""
        return {}

    # Scores and distributions.

    def variables_to_score(self, columns: Tensor) -> Tensor:
        """`variables`, with NaN for any that factor scores should not use."""
        return self.variables(columns)

    def factor_scores(
        self,
        structure: Structure,
        m: Matrices,
        group: int,
        rows: Tensor,
        method: str,
        context: RowContext,
    ) -> Tensor:
        """The scores (n, factors) of one group's rows, which are in the model's units."""
        return factor_scores(structure, m, group, rows, method)

    def score_errors(
        self,
        structure: Structure,
        m: Matrices,
        group: int,
        rows: Tensor,
        method: str,
        context: RowContext,
    ) -> Tensor:
        """The standard errors, (n, factors), of `factor_scores` for the same arguments."""
        if self.offers(Trait.SAMPLE_MOMENTS) and self.offers(Trait.CONTINUOUS):
            return score_standard_errors(structure, m, group, rows, method)
        posterior_cov = self.given_rows(structure, m, group, rows, context).factor_moments()[1]
        factor_variances = diagonal(m.factor_cov[group])[: len(self.table.factors)]
        errors = standard_errors_from(diagonal(posterior_cov), factor_variances)
        return errors.masked_fill(rows.isnan().all(-1, keepdim=True), torch.nan)

    def distribution(
        self, structure: Structure, m: Matrices, context: RowContext, dtype: torch.dtype
    ) -> Distribution:
        """The distribution of the columns, in `dtype`, from the matrices that `of_group` gives."""
        return in_data_units(structure, joint(structure, m), context.units, dtype)

    def given_rows(
        self,
        structure: Structure,
        m: Matrices,
        group: int | Tensor,
        rows: Tensor,
        context: RowContext,
    ) -> GivenRows:
        """The model conditioned on rows, (..., p), of one group or each of its own."""
        implied = joint(structure, of_group(structure, m, group))
        return GivenRows(implied, in_data_units(structure, implied, context.units), rows)

    def given_clusters(
        self, structure: Structure, m: Matrices, group: int, rows: Tensor, clusters: Tensor
    ) -> "GivenClusters":
        """The model conditioned on one group's clusters, for a kind that `needs_clusters`."""
        raise NotImplementedError

    def draw(
        self,
        structure: Structure,
        m: Matrices,
        n: int,
        generator: torch.Generator | None,
        context: RowContext,
    ) -> Tensor:
        """New rows of the data's columns, (G, n, columns)."""
        return normal_rows(structure, m, n, generator)

    # Training.

    def batch_variables(
        self, columns: Tensor, membership: Tensor | None, total: SumOverProcesses | None
    ) -> Tensor:
        """`variables` and `centred` for a training batch, (..., n, p), with the gradient kept.

        `membership` is each row's group, and `total` pools the rows of several processes.
        """
        return self.variables(columns)

    def clustered_batch(
        self, columns: Tensor, clusters: Tensor, total: SumOverProcesses | None
    ) -> ClusteredBatch:
        """One group's rows of a training batch, for a kind that `needs_clusters`."""
        raise NotImplementedError
