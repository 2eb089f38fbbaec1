"""The table of capabilities: what each operation needs of a kind of data.

Each `Operation` lists the traits that it needs, and each observation model lists the traits that
it lacks, with the reason. `ObservationModel.require` refuses where the two meet. The manual's page
docs/capabilities.md and a test of every cell are made from the same table.
"""

import enum
from typing import NamedTuple

from torchsem.errors import DataError, OptionError, SEMError, SpecError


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
    remedy: str = ""  # A sentence on what to do instead.
    error: type[SEMError] = OptionError
    refusal: str = ""  # A sentence in place of "… cannot be combined with …".


class Operation(NamedTuple):
    """Something that a user can ask for. `name` is how messages and the manual call it."""

    name: str
    needs: tuple[Need, ...] = ()


_INDEPENDENT_ROWS = Need(Trait.INDEPENDENT_ROWS)
_COLUMNS = Need(Trait.VARIABLES_ARE_COLUMNS)
_CONTINUOUS = Need(Trait.CONTINUOUS)
_USE_SANDWICH = 'Use se="sandwich".'
_PASS_ROWS = "Pass the rows of data."

# Building a model.
FIXED_PREDICTORS = Operation("fixed_x=True", (Need(Trait.NO_ADDED_FACTORS),))
EFFECT_CODING = Operation("effect_coding", (Need(Trait.NO_ADDED_FACTORS),))

# The data of a fit.
GIVEN_MOMENTS = Operation(
    "cov=",
    (Need(Trait.VARIABLES_ARE_COLUMNS, _PASS_ROWS), Need(Trait.CONTINUOUS, _PASS_ROWS, DataError)),
)
LOADER = Operation("A loader or distributed=True", (_INDEPENDENT_ROWS,))
WEIGHTS = Operation("weights=", (_INDEPENDENT_ROWS,))
NORMAL_MISSING_VALUES = Operation(
    'missing="two_stage" or "fiml"', (Need(Trait.CONTINUOUS, 'Use missing="pairwise".'),)
)
PAIRWISE_MISSING_VALUES = Operation(
    'missing="pairwise"',
    (
        Need(
            Trait.CATEGORIES,
            'Use missing="two_stage", or with ML missing="fiml".',
            refusal='missing="pairwise" is for ordered items.',
        ),
    ),
)
STANDARDIZE = Operation("standardize=True", (_COLUMNS,))
SHRINKAGE = Operation("shrinkage=", (_COLUMNS, _CONTINUOUS))

# Estimators.
NORMAL_THEORY_ESTIMATORS = Operation(
    'estimator="ml" or "gls"', (Need(Trait.CONTINUOUS, 'Use "bw" or "dwls".'),)
)
OTHER_ESTIMATORS = Operation("BW, ULS, DWLS or an estimator of your own")
DEBIAS = Operation("debias=True", (_INDEPENDENT_ROWS,))
ALTERNATING_SOLVER = Operation('solver="alternating"', (_INDEPENDENT_ROWS,))
ORIGINAL_MDSEM = Operation('estimator="mdsem_alpha"', (_COLUMNS, _CONTINUOUS))
PENALTIES = Operation("fit_path", (_COLUMNS,))

# Inference.
NORMAL_THEORY_ERRORS = Operation(
    'se="normal"', (Need(Trait.MAY_BE_NORMAL, _USE_SANDWICH), Need(Trait.CONTINUOUS, _USE_SANDWICH))
)
NAIVE_ERRORS = Operation('se="naive"', (Need(Trait.MAY_BE_NORMAL, _USE_SANDWICH),))
BOLLEN_STINE = Operation("The Bollen-Stine test", (_COLUMNS, _CONTINUOUS))
SIMPLE_SLOPES = Operation("simple_slopes")
INTRACLASS_CORRELATIONS = Operation(
    "icc",
    (Need(Trait.TWO_LEVELS, refusal="Intraclass correlations need a model with two levels."),),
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
