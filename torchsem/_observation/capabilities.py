"""The table of capabilities: what each operation needs of a kind of data.

Each `Operation` lists the traits that it needs, and each observation model lists the traits that
it lacks, with the reason. `ObservationModel.require` refuses where the two meet. The manual's page
docs/capabilities.md and a test of every cell are made from the same table.

A text that names an option is a function without arguments, and is called only when it is read.
The command line can then name its own flag, as `torchsem._wording` explains.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

from torchsem._wording import option
from torchsem.errors import DataError, OptionError, SEMError, SpecError

Wording = str | Callable[[], str]


def _text_of(wording: Wording) -> str:
    return wording if isinstance(wording, str) else wording()


class Trait(enum.Enum):
    """A property that a kind of data may lack."""

    INDEPENDENT_ROWS = "the rows are independent"
    VARIABLES_ARE_COLUMNS = "each of the model's variables is a column of the data"
    CONTINUOUS = "the variables' values are observed"
    MAY_BE_NORMAL = "the variables could be normally distributed"
    NO_ADDED_FACTORS = "the model has only the factors that its syntax defines"
    CATEGORIES = "some columns hold ordered categories"
    TWO_LEVELS = "the variables have parts within and between clusters"
    SAMPLE_MOMENTS = "the model can be fitted to one set of sample moments for each group"
    SAME_PARAMETERS = "all the rows of a group have the same parameters"
    OBSERVED_GROUPS = "each row's group is known"
    CLASSES = "the model has latent classes"


class Need(NamedTuple):
    """A trait that an operation needs, and how to refuse data that lack it."""

    trait: Trait
    remedy_wording: Wording = ""
    error: type[SEMError] = OptionError
    refusal_wording: Wording = ""

    @property
    def remedy(self) -> str:
        """A sentence on what to do instead, or an empty string."""
        return _text_of(self.remedy_wording)

    @property
    def refusal(self) -> str:
        """A sentence in place of "… cannot be combined with …", or an empty string."""
        return _text_of(self.refusal_wording)


class Operation(NamedTuple):
    """Something that a user can ask for, with the traits that it needs."""

    name_wording: Wording
    needs: tuple[Need, ...] = ()

    @property
    def name(self) -> str:
        """What messages and the manual call this operation."""
        return _text_of(self.name_wording)


def _use_sandwich() -> str:
    return f"Use {option('se', 'sandwich')}."


_INDEPENDENT_ROWS = Need(Trait.INDEPENDENT_ROWS)
_COLUMNS = Need(Trait.VARIABLES_ARE_COLUMNS)
_CONTINUOUS = Need(Trait.CONTINUOUS)
_MOMENTS = Need(
    Trait.SAMPLE_MOMENTS, lambda: f"Leave out {option('estimator')}, to fit by likelihood."
)
_ONE_COVARIANCE = Need(Trait.SAMPLE_MOMENTS)
_PASS_ROWS = "Pass the rows of data."

# Building a model.
FIXED_PREDICTORS = Operation(lambda: option("fixed_x", True), (Need(Trait.NO_ADDED_FACTORS),))
EFFECT_CODING = Operation("effect_coding", (Need(Trait.NO_ADDED_FACTORS),))

# The data of a fit.
GIVEN_MOMENTS = Operation(
    lambda: option("cov"),
    (
        Need(Trait.VARIABLES_ARE_COLUMNS, _PASS_ROWS),
        Need(Trait.CONTINUOUS, _PASS_ROWS, DataError),
        Need(Trait.SAMPLE_MOMENTS, _PASS_ROWS),
    ),
)
LOADER = Operation("A loader", (_INDEPENDENT_ROWS,))
WEIGHTS = Operation(lambda: option("weights"), (_INDEPENDENT_ROWS,))
NORMAL_MISSING_VALUES = Operation(
    lambda: option("missing", "two_stage") + ' or "fiml"',
    (
        Need(
            Trait.CONTINUOUS,
            lambda: (
                f"Use {option('missing', 'pairwise')}, or {option('missing', 'fiml')} with "
                f"{option('estimator', 'mml')}."
            ),
        ),
    ),
)
PAIRWISE_MISSING_VALUES = Operation(
    lambda: option("missing", "pairwise"),
    (
        Need(
            Trait.CATEGORIES,
            lambda: (
                f"Use {option('missing', 'two_stage')}, or with ML {option('missing', 'fiml')}."
            ),
            refusal_wording=lambda: f"{option('missing', 'pairwise')} is for ordered items.",
        ),
        _MOMENTS,
    ),
)
AUXILIARY = Operation(lambda: option("auxiliary"), (_COLUMNS, _CONTINUOUS, _ONE_COVARIANCE))
IMPUTED_TABLES = Operation(
    "A table from impute",
    (
        Need(
            Trait.VARIABLES_ARE_COLUMNS,
            lambda: (
                f"The imputations lack that structure. Fit the incomplete table with "
                f"{option('missing', 'fiml')}."
            ),
            DataError,
        ),
        Need(Trait.SAME_PARAMETERS, error=DataError),
        Need(Trait.OBSERVED_GROUPS, error=DataError),
    ),
)
STANDARDIZE = Operation(lambda: option("standardize", True), (_COLUMNS, _ONE_COVARIANCE))
SHRINKAGE = Operation("shrinkage=", (_COLUMNS, _CONTINUOUS, _ONE_COVARIANCE))

# Estimators.
NORMAL_THEORY_ESTIMATORS = Operation(
    lambda: option("estimator", "gls") + ", or ML of the sample moments",
    (Need(Trait.CONTINUOUS, 'Use "bw", "dwls" or "mml".'), _MOMENTS),
)
OTHER_ESTIMATORS = Operation("BW, ULS, DWLS or an estimator of your own", (_MOMENTS,))
MARGINAL_LIKELIHOOD = Operation(
    lambda: option("estimator", "mml"),
    (
        Need(
            Trait.CATEGORIES,
            lambda: f"Name them in {option('ordered')}, or use {option('estimator', 'ml')}.",
        ),
    ),
)
DEBIAS = Operation(lambda: option("debias", True), (_INDEPENDENT_ROWS, _MOMENTS))
ALTERNATING_SOLVER = Operation(
    lambda: option("solver", "alternating"), (_INDEPENDENT_ROWS, _MOMENTS)
)
ORIGINAL_MDSEM = Operation(
    lambda: option("estimator", "mdsem_alpha"), (_COLUMNS, _CONTINUOUS, _ONE_COVARIANCE)
)
PENALTIES = Operation("fit_path", (_COLUMNS, _ONE_COVARIANCE))

# Inference.
NORMAL_THEORY_ERRORS = Operation(
    lambda: option("se", "normal"),
    (Need(Trait.MAY_BE_NORMAL, _use_sandwich), Need(Trait.CONTINUOUS, _use_sandwich)),
)
NAIVE_ERRORS = Operation(
    lambda: option("se", "naive"),
    (Need(Trait.MAY_BE_NORMAL, _use_sandwich), _ONE_COVARIANCE),
)
BOLLEN_STINE = Operation("The Bollen-Stine test", (_COLUMNS, _CONTINUOUS, _ONE_COVARIANCE))
SIMPLE_SLOPES = Operation("simple_slopes or johnson_neyman")
CONDITIONAL_EFFECTS = Operation("conditional_effects", (_INDEPENDENT_ROWS,))
POOLING = Operation(
    "pool",
    (
        Need(
            Trait.OBSERVED_GROUPS,
            lambda: f"Fit the incomplete table with {option('missing', 'fiml')}.",
        ),
    ),
)
BIFACTOR_INDICES = Operation("bifactor_indices", (Need(Trait.SAME_PARAMETERS),))
ITEM_PARAMETERS = Operation(
    "item_parameters, plot_items or plot_information", (Need(Trait.CATEGORIES),)
)
INTRACLASS_CORRELATIONS = Operation(
    "icc",
    (
        Need(
            Trait.TWO_LEVELS,
            refusal_wording="Intraclass correlations need a model with two levels.",
        ),
        _ONE_COVARIANCE,
    ),
)

# Training.
LOSS = Operation("The loss", (_CONTINUOUS, _ONE_COVARIANCE))
MOMENTUM = Operation("BWLoss(momentum=)", (_INDEPENDENT_ROWS, _CONTINUOUS, _ONE_COVARIANCE))
DEBIASED_LOSS = Operation("BWLoss(debias=True)", (_COLUMNS, _CONTINUOUS, _ONE_COVARIANCE))
MOMENTS_OF = Operation("moments_of", (_CONTINUOUS, _ONE_COVARIANCE))
SOLVE = Operation("solve", (Need(Trait.CONTINUOUS, error=DataError), _ONE_COVARIANCE))
LIGHTNING_METRICS = Operation(
    "SEMLightningModule's metrics", (_COLUMNS, _CONTINUOUS, _ONE_COVARIANCE)
)

# Distributions and scores.
SAMPLE = Operation("sample", (Need(Trait.SAME_PARAMETERS),))
DISTRIBUTION = Operation(
    "distribution, intervene or factor_distribution",
    (_COLUMNS, Need(Trait.SAME_PARAMETERS), Need(Trait.OBSERVED_GROUPS)),
)
DENSITY = Operation("log_prob or posterior", (Need(Trait.MAY_BE_NORMAL),))
PREDICT = Operation("predict", (_COLUMNS,))
CLASS_PROBABILITIES = Operation("Class probabilities, shares or profiles", (Need(Trait.CLASSES),))
REGRESSION_SCORES = Operation("Regression scores")
_USE_REGRESSION = Need(Trait.CONTINUOUS, 'Use method="regression".')
BARTLETT_SCORES = Operation(
    "Bartlett scores", (_INDEPENDENT_ROWS, _USE_REGRESSION, _ONE_COVARIANCE)
)
DECOMPOSITION_SCORES = Operation(
    "Matrix-decomposition scores", (_COLUMNS, _USE_REGRESSION, _ONE_COVARIANCE)
)
ENCODER = Operation(
    "encoder",
    (
        Need(Trait.INDEPENDENT_ROWS, "Use FactorScores."),
        Need(Trait.CONTINUOUS, "Use FactorScores."),
        Need(Trait.SAMPLE_MOMENTS, "Use FactorScores."),
    ),
)
TRANSFORMER = Operation("SEMTransformer", (_COLUMNS, _CONTINUOUS, _ONE_COVARIANCE))
STUDY_POPULATION = Operation("A study's population", (Need(Trait.SAMPLE_MOMENTS, error=SpecError),))

OPERATIONS = tuple(value for value in list(globals().values()) if isinstance(value, Operation))
