"""Turning the argument `estimator` (a name, a class or a function) into a `Discrepancy`."""

from dataclasses import dataclass
from typing import Literal

import torch

from torchsem._discrepancies.base import Discrepancy
from torchsem._discrepancies.bures import BuresWasserstein, ScaledBuresWasserstein
from torchsem._discrepancies.custom import Custom, CustomLoss
from torchsem._discrepancies.dwls import DiagonallyWeightedLeastSquares
from torchsem._discrepancies.fiml import FullInformation
from torchsem._discrepancies.gls import GeneralisedLeastSquares
from torchsem._discrepancies.ml import MaximumLikelihood
from torchsem._discrepancies.uls import UnweightedLeastSquares
from torchsem._linalg.matrices import correlation, eigenvalues_exceed
from torchsem._moments.checks import why_singular
from torchsem._moments.sample import Sample
from torchsem._notes import Note, check_choice
from torchsem._options import EstimatorName
from torchsem._wording import option
from torchsem.errors import DataWarning, OptionError

EstimatorArgument = EstimatorName | Literal["auto"] | type[Discrepancy] | CustomLoss
NAMED_ESTIMATORS: dict[str, type[Discrepancy]] = {
    "bw": BuresWasserstein,
    "bw_scaled": ScaledBuresWasserstein,
    "dwls": DiagonallyWeightedLeastSquares,
    "gls": GeneralisedLeastSquares,
    "ml": MaximumLikelihood,
    "uls": UnweightedLeastSquares,
}
# lavaan's robust estimators, each as the values of the options `estimator`, `se` and `test`.
_LAVAANS_NAMES = {
    "mlr": ("ml", "huber_white", "yuan_bentler"),
    "mlm": ("ml", "sandwich", "scaled"),
    "mlmv": ("ml", "sandwich", "scaled_shifted"),
    "ulsm": ("uls", "sandwich", "scaled"),
    "ulsmv": ("uls", "sandwich", "scaled_shifted"),
    "wlsm": ("dwls", "sandwich", "scaled"),
    "wlsmv": ("dwls", "sandwich", "scaled_shifted"),
}


def _name_and_class(given: type) -> tuple[str, type[Discrepancy]]:
    """Check a user's `Discrepancy` subclass, and return the estimator's name with the class.

    The name is the class's own `name` attribute, and not an inherited one, or else its `__name__`.
    """
    if not issubclass(given, Discrepancy):
        raise OptionError(f"estimator={given.__name__} must be a subclass of torchsem.Discrepancy.")
    if given.loss is Discrepancy.loss:
        raise OptionError(f"estimator={given.__name__} must define loss(self, sample, implied).")
    return vars(given).get("name", given.__name__), given


@dataclass(frozen=True)
class Estimator:
    """A kind of discrepancy that is not yet bound to a sample. Calling it with one binds it."""

    name: str
    kind: type[Discrepancy]
    function: CustomLoss | None = None

    @staticmethod
    def of(estimator: EstimatorArgument | str, by_rows: bool = False) -> "Estimator":
        """Check and resolve the argument `estimator`. `by_rows` asks for full-information ML."""
        if isinstance(estimator, str) and estimator in _LAVAANS_NAMES:
            options = map(option, ("estimator", "se", "test"), _LAVAANS_NAMES[estimator])
            raise OptionError(
                f"{estimator.upper()} is lavaan's name for {', '.join(options)}. Pass "
                "those, or use the calls in torchsem.lavaan."
            )
        if not callable(estimator):
            check_choice("estimator", estimator, (*NAMED_ESTIMATORS, "mml"))
        if by_rows and estimator != "ml":
            raise OptionError(
                f"{option('missing', 'fiml')} needs {option('estimator', 'ml')}. Other estimators "
                f"take {option('missing', 'two_stage')}."
            )
        if isinstance(estimator, type):
            return Estimator(*_name_and_class(estimator))
        if callable(estimator):
            return Estimator("custom", Custom, estimator)
        return Estimator(estimator, FullInformation if by_rows else NAMED_ESTIMATORS[estimator])

    def __call__(self, sample: Sample) -> Discrepancy:
        return self.kind(sample) if self.function is None else Custom(sample, self.function)

    def prepared(self, sample: Sample, with_names: bool = True) -> Sample:
        """One data set's sample after any repair, with a note if it is singular or indefinite.

        `with_names` makes the note name the linearly dependent columns, which can be slow to find.
        """
        prepared_sample = self.kind.prepared(sample)
        cov = sample.moments.cov
        if sample.is_singular and (sample.is_complete or self.kind.least_uniqueness):
            cause = why_singular(sample, with_names)
            message = f"{cause[0].upper()}{cause[1:]}. Tests and standard errors may be unreliable."
            values: dict[str, float] = {"rows": min(sample.counts), "columns": len(sample.names)}
            if share := self.kind.least_uniqueness:
                values["least_uniqueness"] = share
                message += (
                    " The chi-square and the indices that need the inverse are NaN, and no "
                    f"uniqueness may fall below {share:g} of its variable's variance."
                )
            return prepared_sample.with_notes(Note(message, "singular_data", DataWarning, **values))
        if sample.is_singular and not eigenvalues_exceed(cov, 0).all():
            smallest = float(torch.linalg.eigvalsh(correlation(cov)).min())
            treatment = (
                "it was used as it is"
                if prepared_sample is sample
                else "its negative part was removed"
            )
            message = (
                f"The polychoric matrix is indefinite (smallest eigenvalue {smallest:.3g}); "
                f"{treatment}."
            )
            note = Note(
                message,
                "indefinite_data",
                DataWarning,
                smallest_eigenvalue=smallest,
                repaired=prepared_sample is not sample,
            )
            return prepared_sample.with_notes(note)
        return prepared_sample
