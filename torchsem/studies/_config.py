"""A study's configuration, read and checked."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from torchsem._discrepancies.estimators import NAMED_ESTIMATORS
from torchsem._fitting.options import MISSING_METHODS, ORIGINAL_MDSEM
from torchsem._inference.errors.standard_errors import METHODS
from torchsem._inference.errors.uncertainty import normal_quantile
from torchsem._notes import check_choice, check_count, listing, optional, suggestion
from torchsem._options import Solver, choices
from torchsem._structure.reported.report import SCALES
from torchsem.errors import OptionError
from torchsem.io._encoding import read_text

Section = TypeVar("Section")

# The figures that a study can draw. All but "condition" are plotted against the sample size.
# A block is the parameters of one kind, such as the loadings or the paths.
#   bias_variance: the squared bias and the variance of each block of parameters
#   coverage: the coverage of each block's confidence intervals
#   stability: the shares of failed, boundary and improper fits, and the 95th percentile of RMSE
#   condition: box plots of the condition numbers of the fits' Hessians
#   rejection: the share of tests of fit that reject the model
#   power: for each parameter, the share of confidence intervals that exclude 0
#   accuracy: each block's root mean squared error (RMSE), relative to the first procedure's
FIGURES = ("bias_variance", "coverage", "stability", "condition", "rejection", "power", "accuracy")
# A folder's study.json leaves out these keys of a config, and of a procedure, while they have their
# defaults. So a folder that was written before a key existed still matches.
OPTIONAL_KEYS = ("groups", "group_equal", "group_partial", "cluster_size", "missing")
_OPTIONAL_PROCEDURE_KEYS = ("debias", "solver", "alpha", "missing", "auxiliary", "ordered")


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _names(key: str, value: Any) -> tuple[str, ...]:
    """The value of `key`, which is one name or a list of them."""
    if not all(isinstance(name, str) for name in _listed(value)):
        raise OptionError(f"The key {key!r} must be text or a list of texts, not {value!r}.")
    return tuple(_listed(value))


def _is_number(value: Any) -> bool:
    return isinstance(value, float | int) and not isinstance(value, bool) and math.isfinite(value)


def _section(kind: type[Section], given: Any, where: str) -> Section:
    """Build the dataclass `kind` from a mapping, refusing unknown and missing keys.

    `where` names the mapping in error messages.
    """
    if not isinstance(given, Mapping):
        raise OptionError(f"{where} must be a mapping of keys to values, not {given!r}.")
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    if unknown := [key for key in given if key not in fields]:
        hint = suggestion(unknown[0], fields) or f" The keys are {listing(fields, 20)}."
        raise OptionError(f"Unknown key {unknown[0]!r} in {where}.{hint}")
    required = [name for name, field in fields.items() if field.default is dataclasses.MISSING]
    if absent := [name for name in required if name not in given]:
        raise OptionError(f"The key {absent[0]!r} is missing from {where}.")
    return kind(**given)


@dataclass(frozen=True)
class Distribution:
    """The distribution that rows are drawn from, always with the population's covariance Σ.

    `name` is "normal", "t" for multivariate t, or "skewed" for independent χ² variables mixed by a
    root of Σ. The last two need their degrees of freedom, `df`.
    """

    name: str
    df: float | None = None

    def __post_init__(self) -> None:
        check_choice("distribution", self.name, ("normal", "t", "skewed"))
        least = 2 if self.name == "t" else 0
        if self.name == "normal" and self.df is not None:
            raise OptionError("The normal distribution takes no 'df'.")
        if self.name != "normal" and not (isinstance(self.df, float | int) and self.df > least):
            raise OptionError(f"The distribution {self.name!r} needs 'df' above {least}.")

    def __str__(self) -> str:
        return self.name if self.df is None else f"{self.name}({self.df:g})"


@dataclass(frozen=True)
class Procedure:
    """One way to fit and test each data set. `name` labels it in the tables and figures.

    Attributes:
        estimator, se: As in `SEMModule.fit`. For `se` and `test`, "auto" is the estimator's
            default, and None leaves them out.
        bounds: Keep the variances nonnegative and the covariance matrices positive semidefinite.
        standardize: Fit the z-scores.
        test: The test of fit. "residual" is a robust test of the residual covariances, and "chisq"
            is n times the loss. "scaled" corrects the latter's mean, and "scaled_shifted" its
            variance too.
        debias: Correct the Bures-Wasserstein estimator's small-sample bias.
        solver: "lbfgs" or "alternating" fits each data set by itself, as in `SEMModule.fit`. "auto"
            minimises directly too, and fits the data sets together where it can.
        alpha, missing, auxiliary: As in `SEMModule.fit`.
        ordered: False treats ordered items as continuous, with their categories' numbers as values.
    """

    estimator: str = "bw"
    name: str = ""
    bounds: bool = True
    se: str | None = "auto"
    standardize: bool = False
    test: str | None = "auto"
    debias: bool = False
    solver: str = "auto"
    alpha: float | None = None
    missing: str = "listwise"
    auxiliary: Any = ()
    ordered: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.estimator, str):
            object.__setattr__(self, "estimator", self.estimator.lower())
        check_choice("estimator", self.estimator, (*NAMED_ESTIMATORS, "mml", ORIGINAL_MDSEM))
        check_choice("solver", self.solver, ("auto", *choices(Solver)))
        check_choice("missing", self.missing, MISSING_METHODS)
        object.__setattr__(self, "auxiliary", _names("auxiliary", self.auxiliary))
        check_choice("se", self.se, [method for method in METHODS if method != "bootstrap"])
        check_choice(
            "test", self.test, ("auto", "residual", "chisq", "scaled", "scaled_shifted", None)
        )
        for flag in ("bounds", "standardize", "debias", "ordered"):
            check_choice(flag, getattr(self, flag), (True, False))
        if self.estimator in ("mml", ORIGINAL_MDSEM) and self.test not in ("auto", None):
            raise OptionError(f"The estimator {self.estimator!r} has no test of fit.")
        if self.auxiliary and self.missing not in ("fiml", "two_stage"):
            raise OptionError("The key 'auxiliary' needs missing: fiml or missing: two_stage.")
        object.__setattr__(self, "name", str(self.name or self._usual_name()))

    def _usual_name(self) -> str:
        """The estimator's name, and a word for each option that changes how it estimates."""
        applies = {
            f"alpha={self.alpha}": self.alpha is not None,
            "debiased": self.debias,
            self.solver: self.solver != "auto",
            self.missing: self.missing != "listwise",
            "auxiliary": self.auxiliary,
            "continuous": not self.ordered,
        }
        return " ".join([self.estimator, *filter(applies.get, applies)])


@dataclass(frozen=True)
class MissingRule:
    """A way in which values go missing.

    Attributes:
        rate: The expected share of each variable's values that are missing.
        variables: The variables that lose values. By default all do, but those in any `depends_on`.
        depends_on: A complete variable whose value sets the chances, which makes the values missing
            at random (MAR). Without one they are missing completely at random (MCAR).
        strength: The change in the log odds of a missing value for one standard deviation of
            `depends_on`.
    """

    rate: float
    variables: Any = ()
    depends_on: str | None = None
    strength: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "variables", _names("variables", self.variables))
        if not (_is_number(self.rate) and 0 < self.rate < 1):
            raise OptionError(
                f"The 'rate' in 'missing' must be between 0 and 1, not {self.rate!r}."
            )
        if not isinstance(self.depends_on, str | None):
            raise OptionError(f"'depends_on' must name one variable, not {self.depends_on!r}.")
        if not _is_number(self.strength):
            raise OptionError(f"'strength' must be a number, not {self.strength!r}.")
        if self.strength != MissingRule.strength and not self.depends_on:
            raise OptionError("The key 'strength' in 'missing' needs 'depends_on'.")


def _group_shares(groups: Any) -> dict[str, float]:
    """Each group's relative size, from a mapping of labels to sizes or from a list of labels."""
    entries = groups.items() if isinstance(groups, Mapping) else [(x, 1) for x in _listed(groups)]
    shares = {str(label): share for label, share in entries}
    are_positive = all(_is_number(share) and share > 0 for share in shares.values())
    if len(entries) == 1 or len(shares) < len(entries) or not are_positive:
        raise OptionError(
            "The key 'groups' must list two or more different labels, or give each a relative size "
            f"above 0, as in {{control: 2, treated: 1}}. It is {groups!r}."
        )
    return shares


@dataclass(frozen=True)
class Config:
    """A study's settings, with one field for each key of its YAML file.

    Attributes:
        population: Model syntax with the true values, from which the data are drawn.
        model: The syntax of the model to fit.
        sample_sizes, procedures, distribution, figures: One entry or a list. Each becomes a tuple:
            of numbers, `Procedure`s, `Distribution`s and names in `FIGURES`.
        replications: The number of data sets for each distribution and sample size.
        scale: The standardisation on which estimates are compared with the true values.
        identification: As in `SEMModule`.
        level: The confidence level of the intervals. The test of fit rejects below 1 − `level`.
        condition_numbers: Whether to record the condition number of each fit's Hessian.
        output: The folder for the results.
        groups: The groups' labels, or a mapping from them to relative sizes, which it becomes.
        group_equal, group_partial: As in `SEMModule`.
        cluster_size: With two levels, the rows in a cluster, or a list of sizes to take in turn.
        missing: One `MissingRule` or a list of them.
    """

    population: str
    model: str
    sample_sizes: Any
    replications: int
    procedures: Any = "bw"
    distribution: Any = "normal"
    seed: int = 0
    scale: str = "latent"
    identification: str = "auto"
    level: float = 0.95
    condition_numbers: bool = False
    figures: Any = ("bias_variance", "coverage")
    output: str | None = None
    groups: Any = ()
    group_equal: Any = ()
    group_partial: Any = ()
    cluster_size: Any = ()
    missing: Any = ()

    def __post_init__(self) -> None:
        def sections(kind: type, name: str, shorthand: str) -> list[Any]:
            """The field `name` as a list of `kind`. A bare string is the value of `shorthand`."""
            entries = (
                {shorthand: item} if isinstance(item, str) else item
                for item in _listed(getattr(self, name))
            )
            return [_section(kind, entry, repr(name)) for entry in entries]

        for key in ("population", "model", "output"):
            if not isinstance(getattr(self, key), str | None if key == "output" else str):
                raise OptionError(f"The key {key!r} must be text.")
        lists = {
            "sample_sizes": _listed(self.sample_sizes),
            "procedures": sections(Procedure, "procedures", "estimator"),
            "distribution": sections(Distribution, "distribution", "name"),
        }
        for name, values in lists.items():
            labels = [item.name if isinstance(item, Procedure) else str(item) for item in values]
            if not labels or len(set(labels)) < len(labels):
                raise OptionError(f"The key {name!r} must list different entries, not {labels}.")
        for name, values in {**lists, "figures": _listed(self.figures)}.items():
            object.__setattr__(self, name, tuple(values))
        sampling_design = {
            "groups": _group_shares(self.groups),
            "group_equal": _names("group_equal", self.group_equal),
            "group_partial": _names("group_partial", self.group_partial),
            "cluster_size": tuple(_listed(self.cluster_size)),
            "missing": tuple(_section(MissingRule, x, "'missing'") for x in _listed(self.missing)),
        }
        for name, setting in sampling_design.items():
            object.__setattr__(self, name, setting)
        for size in self.cluster_size:
            check_count("cluster_size", size)
        for n in self.sample_sizes:
            check_count("sample_sizes", n, 2)
        for figure in self.figures:
            check_choice("figures", figure, FIGURES)
        check_count("replications", self.replications)
        check_count("seed", self.seed, 0)
        check_choice("scale", self.scale, SCALES)
        check_choice("condition_numbers", self.condition_numbers, (True, False))
        normal_quantile(self.level)
        if "condition" in self.figures and not self.condition_numbers:
            raise OptionError("The figure 'condition' needs condition_numbers: true.")

    def design(self) -> dict[str, Any]:
        """The settings that must stay the same when a study's folder is reused.

        With a distribution and a sample size, they decide a replication's numbers. The lists of
        those two may change between runs, like the other settings that are left out.
        """
        changeable = ("sample_sizes", "replications", "distribution", "figures", "output", "level")
        settings = {
            key: value
            for key, value in dataclasses.asdict(self).items()
            if key not in changeable and (value or key not in OPTIONAL_KEYS)
        }
        for procedure in settings["procedures"]:
            for key in _OPTIONAL_PROCEDURE_KEYS:
                if procedure[key] == getattr(Procedure, key):
                    del procedure[key]
        if self.groups:  # Their order matters, and a comparison of mappings would ignore it.
            settings["groups"] = list(self.groups.items())
        return dict(json.loads(json.dumps(settings)))  # as it will be read back


def read_config(
    source: str | os.PathLike[str] | Mapping[str, Any], replications: int | None = None
) -> Config:
    """Read and check a YAML file or a mapping. `replications` overrides the config's number."""
    given: Any = source
    if not isinstance(source, Mapping):
        yaml = optional("yaml", "studies")
        text = read_text(source)
        try:
            given = yaml.safe_load(text)
            _refuse_repeats(yaml.compose(text, yaml.SafeLoader), set())
        except (yaml.YAMLError, RecursionError) as error:
            raise OptionError(
                f"{Path(source).name} is not valid YAML: {' '.join(str(error).split())}"
            ) from None
    if replications is not None and isinstance(given, Mapping):
        given = {**given, "replications": replications}
    return _section(Config, given, "the config")


def _refuse_repeats(node: Any, visited: set[int]) -> None:
    """Raise if a mapping under this YAML node repeats a key. PyYAML would keep the last."""
    if node is None or node.id == "scalar" or id(node) in visited:
        return
    visited.add(id(node))
    keys = [key.value for key, _ in node.value] if node.id == "mapping" else []
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise OptionError(f"The key {repeated[0]!r} appears twice in the config.")
    for child in node.value:
        _refuse_repeats(child[1] if node.id == "mapping" else child, visited)
