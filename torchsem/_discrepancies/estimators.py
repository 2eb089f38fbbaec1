"""From an estimator's name to a discrepancy, after checking that it suits the sample."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsem._data import checks
from torchsem._data.sample import Sample
from torchsem._discrepancies.base import Discrepancy
from torchsem._discrepancies.bures import BuresWasserstein, ScaledBuresWasserstein
from torchsem._discrepancies.custom import Custom, Function
from torchsem._discrepancies.least_squares import (
    DiagonallyWeightedLeastSquares,
    GeneralisedLeastSquares,
    UnweightedLeastSquares,
)
from torchsem._discrepancies.likelihood import FullInformation, MaximumLikelihood
from torchsem._linalg.matrices import correlation, diagonal, outer
from torchsem._notes import Note, check_choice
from torchsem._runtime import worker_count
from torchsem.errors import DataError, DataWarning, OptionError

KINDS: dict[str, type[Discrepancy]] = {
    kind.name: kind
    for kind in (
        BuresWasserstein,
        ScaledBuresWasserstein,
        MaximumLikelihood,
        GeneralisedLeastSquares,
        UnweightedLeastSquares,
        DiagonallyWeightedLeastSquares,
    )
}


@dataclass(frozen=True)
class Estimator:
    kind: type[Discrepancy]
    function: Function | None = None

    @staticmethod
    def of(
        estimator: str | Function, missing: str = "listwise", ordered: bool = False
    ) -> "Estimator":
        check_choice("missing", missing, ("listwise", "two_stage", "fiml"))
        if callable(estimator):
            chosen = Estimator(Custom, estimator)
        else:
            check_choice("estimator", estimator, tuple(KINDS))
            chosen = Estimator(KINDS[estimator])
        if ordered and not chosen.kind.takes_ordered:
            usable = ", ".join(repr(name) for name, kind in KINDS.items() if kind.takes_ordered)
            raise OptionError(f"Ordered items need one of the estimators {usable}.")
        if ordered and missing != "listwise":
            raise OptionError(f"missing={missing!r} cannot be combined with ordered items.")
        if missing != "fiml":
            return chosen
        if chosen.kind is not MaximumLikelihood:
            raise OptionError(
                'missing="fiml" needs estimator="ml". Other estimators take missing="two_stage".'
            )
        return Estimator(FullInformation)

    def __call__(self, sample: Sample) -> Discrepancy:
        return self.kind(sample) if self.function is None else Custom(sample, self.function)

    def workers(self, device: torch.device) -> int:
        """How many chunks may be fitted at once. A user's function need not be thread-safe."""
        return worker_count(device) if self.function is None else 1

    def row_cost(self, variables: int) -> int:
        """About how many numbers each row of data takes while the discrepancy is set up."""
        return variables * (3 + 2 * variables * self.kind.needs_rows)

    def suited(self, sample: Sample) -> Sample:
        """One problem's sample, with notes on what makes this estimator doubtful for it."""
        notes, cov = list(sample.notes), sample.moments.cov
        if sample.dependent:
            cause = checks.describe_dependence(sample.dependent, sample.counts, len(sample.names))
            if self.kind.normal_theory:
                raise DataError(
                    f"{self.kind.name.upper()} needs the inverse of the sample covariance, but "
                    f'{cause}. Use fewer variables, or estimator="bw".'
                )
            message = f"{cause[0].upper()}{cause[1:]}. Tests and standard errors may be unreliable."
            notes.append(Note(message, "singular_data", DataWarning))
        if sample.thresholds and not checks.eigenvalues_exceed(cov, 0).all():
            least = float(torch.linalg.eigvalsh(correlation(cov)).min())
            message = f"The polychoric matrix is indefinite (smallest eigenvalue {least:.3g}); "
            if self.kind.needs_semidefinite:
                cov, message = _semidefinite(cov), message + "its negative part was removed."
            else:
                message += "it was used as it is."
            notes.append(Note(message, "indefinite_data", DataWarning))
        return replace(sample, moments=sample.moments._replace(cov=cov), notes=tuple(notes))


def _semidefinite(cov: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(correlation(cov))
    repaired = vectors * values.clamp(min=0).unsqueeze(-2) @ vectors.mT
    return correlation(repaired + repaired.mT) * outer(diagonal(cov).sqrt())
