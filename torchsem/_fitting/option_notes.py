"""Notes on combinations of model and options that may not do what the user expects."""

from collections.abc import Iterator

from torchsem._fitting.options import FitOptions
from torchsem._inference.errors.standard_errors import holds_split_predictors
from torchsem._inference.fitted import AnyFit, Fitted
from torchsem._notes import Note
from torchsem._structure.rotations import rotates_freely
from torchsem._wording import option
from torchsem.errors import OptionWarning


def notes_on_model(fit: AnyFit, has_held_split_predictors: bool) -> Iterator[Note]:
    """The notes that any fit may need, with or without sample moments."""
    if not rotates_freely(fit.structure):
        message = (
            "The model treats the factors of an exploratory block differently, by its paths, ties "
            "or fixed values. So the fit depends on the rotation."
        )
        yield Note(message, "fit_depends_on_rotation")
    if has_held_split_predictors:
        message = (
            "As in lavaan, the predictors' parts between clusters count as known, which makes "
            f"the errors at level 2 a little too small. {option('fixed_x', False)} allows for them."
        )
        yield Note(message, "fixed_predictors_between_clusters")


def option_notes(fit: Fitted, options: FitOptions) -> Iterator[Note]:
    """The notes for a fit to sample moments."""
    yield from notes_on_model(fit, holds_split_predictors(fit))
    if fit.structure.table.fixed_predictors and not fit.discrepancy.holds_predictors:
        yield _estimated_predictors_note(fit)
    if "naive" in (options.se, options.test) and not fit.discrepancy.is_efficient:
        message = (
            "Naive standard errors and tests are not valid for this estimator; the robust ones are."
        )
        yield Note(message, "naive_inference", OptionWarning)


def _estimated_predictors_note(fit: Fitted) -> Note:
    """The note that says why the predictors' moments were estimated in spite of `fixed_x`."""
    if fit.discrepancy.is_likelihood and fit.sample.units is not None:
        message = "Standardising makes the predictors' moments estimates, so they are not fixed."
        return Note(message, "predictors_standardized")
    message = "The predictors' own moments were estimated; only ML holds them at the sample's."
    return Note(message, "predictors_estimated")
