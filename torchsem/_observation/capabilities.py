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
_PASS_ROWS = "Pass the rows of data."

# Building a model.
FIXED_PREDICTORS = Operation(lambda: option("fixed_x", True), (Need(Trait.NO_ADDED_FACTORS),))
EFFECT_CODING = Operation("effect_coding", (Need(Trait.NO_ADDED_FACTORS),))

# The data of a fit.
GIVEN_MOMENTS = Operation(
    lambda: option("cov"),
    (Need(Trait.VARIABLES_ARE_COLUMNS, _PASS_ROWS), Need(Trait.CONTINUOUS, _PASS_ROWS, DataError)),
)
LOADER = Operation("A loader or distributed=True", (_INDEPENDENT_ROWS,))
WEIGHTS = Operation(lambda: option("weights"), (_INDEPENDENT_ROWS,))
NORMAL_MISSING_VALUES = Operation(
    lambda: option("missing", "two_stage") + ' or "fiml"',
    (Need(Trait.CONTINUOUS, lambda: f"Use {option('missing', 'pairwise')}."),),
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
    ),
)
STANDARDIZE = Operation(lambda: option("standardize", True), (_COLUMNS,))
SHRINKAGE = Operation("shrinkage=", (_COLUMNS, _CONTINUOUS))

# Estimators.
NORMAL_THEORY_ESTIMATORS = Operation(
    lambda: option("estimator", "ml") + ' or "gls"',
    (Need(Trait.CONTINUOUS, 'Use "bw" or "dwls".'),),
)
OTHER_ESTIMATORS = Operation("BW, ULS, DWLS or an estimator of your own")
DEBIAS = Operation(lambda: option("debias", True), (_INDEPENDENT_ROWS,))
ALTERNATING_SOLVER = Operation(lambda: option("solver", "alternating"), (_INDEPENDENT_ROWS,))
ORIGINAL_MDSEM = Operation(lambda: option("estimator", "mdsem_alpha"), (_COLUMNS, _CONTINUOUS))
PENALTIES = Operation("fit_path", (_COLUMNS,))

# Inference.
NORMAL_THEORY_ERRORS = Operation(
    lambda: option("se", "normal"),
    (Need(Trait.MAY_BE_NORMAL, _use_sandwich), Need(Trait.CONTINUOUS, _use_sandwich)),
)
NAIVE_ERRORS = Operation(lambda: option("se", "naive"), (Need(Trait.MAY_BE_NORMAL, _use_sandwich),))
BOLLEN_STINE = Operation("The Bollen-Stine test", (_COLUMNS, _CONTINUOUS))
SIMPLE_SLOPES = Operation("simple_slopes")
INTRACLASS_CORRELATIONS = Operation(
    "icc",
    (
        Need(
            Trait.TWO_LEVELS,
            refusal_wording="Intraclass correlations need a model with two levels.",
        ),
    ),
)

# Training.
LOSS = Operation("The loss", (_CONTINUOUS,))
MOMENTUM = Operation("BWLoss(momentum=)", (_INDEPENDENT_ROWS, _CONTINUOUS))
DEBIASED_LOSS = Operation("BWLoss(debias=True)", (_COLUMNS, _CONTINUOUS))
MOMENTS_OF = Operation("moments_of", (_CONTINUOUS,))
SOLVE = Operation("solve", (Need(Trait.CONTINUOUS, error=DataError),))
LIGHTNING_METRICS = Operation("SEMLightningModule's metrics", (_COLUMNS, _CONTINUOUS))

# Distributions and scores.
SAMPLE = Operation("sample")
DISTRIBUTION = Operation("distribution, intervene or factor_distribution", (_COLUMNS,))
DENSITY = Operation(
    "log_prob, posterior or predict",
    (_COLUMNS, Need(Trait.CONTINUOUS, "Use scores, or the sample and mean of distribution.")),
)
REGRESSION_SCORES = Operation("Regression scores")
_USE_REGRESSION = Need(Trait.CONTINUOUS, 'Use method="regression".')
BARTLETT_SCORES = Operation("Bartlett scores", (_INDEPENDENT_ROWS, _USE_REGRESSION))
DECOMPOSITION_SCORES = Operation("Matrix-decomposition scores", (_COLUMNS, _USE_REGRESSION))
ENCODER = Operation(
    "encoder",
    (
        Need(Trait.INDEPENDENT_ROWS, "Use FactorScores."),
        Need(Trait.CONTINUOUS, "Use FactorScores."),
    ),
)
TRANSFORMER = Operation("SEMTransformer", (_COLUMNS, _CONTINUOUS))
STUDY_POPULATION = Operation(
    "A study's population",
    (Need(Trait.VARIABLES_ARE_COLUMNS, error=SpecError), Need(Trait.CONTINUOUS, error=SpecError)),
)

OPERATIONS = tuple(value for value in list(globals().values()) if isinstance(value, Operation))
