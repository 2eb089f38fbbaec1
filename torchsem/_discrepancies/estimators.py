"""From an estimator's name to a discrepancy."""

import functools
import importlib
import pkgutil
from collections.abc import Iterator
from dataclasses import dataclass

import torch

from torchsem import _discrepancies
from torchsem._discrepancies.base import Discrepancy
from torchsem._discrepancies.custom import Custom, CustomLoss
from torchsem._discrepancies.fiml import FullInformation
from torchsem._linalg.matrices import correlation, eigenvalues_exceed
from torchsem._moments.checks import why_singular
from torchsem._moments.sample import Sample
from torchsem._notes import Note, check_choice
from torchsem.errors import DataWarning, OptionError

_LAVAANS_NAMES = {
    "mlr": 'estimator="ml", se="huber_white", test="yuan_bentler"',
    "mlm": 'estimator="ml", se="sandwich", test="scaled"',
    "mlmv": 'estimator="ml", se="sandwich", test="scaled_shifted"',
    "ulsm": 'estimator="uls", se="sandwich", test="scaled"',
    "ulsmv": 'estimator="uls", se="sandwich", test="scaled_shifted"',
    "wlsm": 'estimator="dwls", se="sandwich", test="scaled"',
    "wlsmv": 'estimator="dwls", se="sandwich", test="scaled_shifted"',
}


def _subclasses(kind: type[Discrepancy]) -> Iterator[type[Discrepancy]]:
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)


@functools.cache
def _import_all() -> None:
    for module in pkgutil.iter_modules(_discrepancies.__path__):
        importlib.import_module(f"{_discrepancies.__name__}.{module.name}")


def named_estimators() -> dict[str, type[Discrepancy]]:
    """Every discrepancy with a name of its own."""
    _import_all()
    found: dict[str, type[Discrepancy]] = {}
    for kind in (kind for kind in _subclasses(Discrepancy) if "name" in vars(kind)):
        # A class defined again in one place, as in a notebook, replaces its earlier self.
        if kind.name in found and repr(found[kind.name]) != repr(kind):
            raise TypeError(f"{found[kind.name]} and {kind} have the same name, {kind.name!r}.")
        found[kind.name] = kind
    return dict(sorted(found.items()))


@dataclass(frozen=True)
class Estimator:
    """A kind of discrepancy that is not yet bound to a sample."""

    name: str
    kind: type[Discrepancy]
    function: CustomLoss | None = None

    @staticmethod
    def of(estimator: str | CustomLoss, fiml: bool = False) -> "Estimator":
        if isinstance(estimator, str) and estimator in _LAVAANS_NAMES:
            raise OptionError(
                f"{estimator.upper()} is lavaan's name for {_LAVAANS_NAMES[estimator]}. Pass "
                "those, or use the calls in torchsem.lavaan."
            )
        if not callable(estimator):
            check_choice("estimator", estimator, tuple(kinds := named_estimators()))
        if fiml and estimator != "ml":
            raise OptionError(
                'missing="fiml" needs estimator="ml". Other estimators take missing="two_stage".'
            )
        if callable(estimator):
            return Estimator("custom", Custom, estimator)
        return Estimator(estimator, FullInformation if fiml else kinds[estimator])

    def __call__(self, sample: Sample) -> Discrepancy:
        return self.kind(sample) if self.function is None else Custom(sample, self.function)

    def prepared(self, sample: Sample, with_names: bool = True) -> Sample:
        """One problem's sample as this estimator takes it, with notes on what is doubtful."""
        found, cov = self.kind.prepared(sample), sample.moments.cov
        if sample.is_singular and (sample.is_complete or self.kind.least_uniqueness):
            cause = why_singular(sample, with_names)
            message = f"{cause[0].upper()}{cause[1:]}. Tests and standard errors may be unreliable."
            if share := self.kind.least_uniqueness:
                message += (
                    " The chi-square and the indices that need the inverse are NaN, and no "
                    f"uniqueness may fall below {share:g} of its variable's variance."
                )
            return found.with_notes(Note(message, "singular_data", DataWarning))
        if sample.is_singular and not eigenvalues_exceed(cov, 0).all():
            least = float(torch.linalg.eigvalsh(correlation(cov)).min())
            done = "it was used as it is" if found is sample else "its negative part was removed"
            message = (
                f"The polychoric matrix is indefinite (smallest eigenvalue {least:.3g}); {done}."
            )
            return found.with_notes(Note(message, "indefinite_data", DataWarning))
        return found
