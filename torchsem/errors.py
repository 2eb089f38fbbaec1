"""The errors and warnings that torchsem raises."""


class SEMError(ValueError):
    """Base class of every fault in a user's input."""


class SpecError(SEMError):
    """The model is malformed or contradicts itself."""


class ModelSyntaxError(SpecError):
    """A fault at a known place in the model syntax; `line` and `column` count from 1."""

    line: int = 0
    column: int = 0


class DataError(SEMError):
    """The data or a covariance matrix cannot be used as given."""


class OptionError(SEMError):
    """An argument has an unknown value, or a combination is not supported."""


class SizeError(SEMError):
    """The job is past a stated limit or would not fit in memory."""


class SEMWarning(UserWarning):
    """Base class of every warning about a doubtful result."""


class ConvergenceWarning(SEMWarning):
    """An iterative method stopped before it converged."""


class BoundaryWarning(SEMWarning):
    """A variance is zero or negative, or a covariance matrix is singular or indefinite."""


class IdentificationWarning(SEMWarning):
    """The data do not determine some parameters."""


class DataWarning(SEMWarning):
    """Rows were dropped, or something in the data makes the result doubtful."""


class OptionWarning(SEMWarning):
    """An option has no effect here, or changes what the model means."""
