"""`LikelihoodRecord`: the record of a fit by likelihood, with no saturated model or none yet."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torchsem._inference.hypotheses.of_fit import TESTS, ChiSquareTest
from torchsem._inference.likelihood.fit import LikelihoodFit
from torchsem._notes import Note, check_choice
from torchsem._observation import capabilities
from torchsem._results.record import FitRecord

# The indices of a fit by ML that compare the model with the sample's moments.
_OF_SATURATED_MODEL = ("chisq", "pvalue", "baseline_chisq", "baseline_df", "srmr", "gfi", "agfi")
_WITH_ROBUST_VERSION = ("cfi", "tli", "rmsea", "rmsea_ci_lower", "rmsea_ci_upper")

TEST_DEFERRED = Note(
    "The χ² test and the fit indices need a saturated model, which is slow at this size. It is "
    "estimated when you ask for them, as with test().",
    "test_deferred",
)


def note_on_no_test(reason: str) -> Note:
    return Note(f"There is no χ² test, and no index that needs one. {reason}", "no_test_of_fit")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelihoodRecord(FitRecord):
    """Its test of fit, and the indices that would need one, are NaN."""

    fitted: LikelihoodFit
    # If the saturated model was put off, the function that estimates it and gives the new record.
    saturated: Callable[["LikelihoodRecord"], FitRecord] | None = None

    @property
    def awaits_saturated_model(self) -> bool:
        return self.saturated is not None

    def with_saturated_model(self) -> FitRecord:
        return self if self.saturated is None else self.saturated(self)

    @property
    def _df(self) -> Any:
        table = self.fitted.structure.table
        return table.df if table.has_one_distribution else math.nan

    @property
    def default_test(self) -> str:
        return "scaled" if self.has_robust_errors else "chisq"

    @cached_property
    def _test_for_cautions(self) -> None:
        return None

    def test(
        self, method: str = "auto", bootstrap: int | None = None, seed: int | None = None
    ) -> ChiSquareTest:
        check_choice("method", method, TESTS)
        if method == "bollen_stine":
            self.fitted.observation.require(capabilities.BOLLEN_STINE)
        return ChiSquareTest(math.nan, self._df, math.nan, "chisq", note=self.why_no_test)

    @cached_property
    def indices(self) -> dict[str, float]:
        fit = self.fitted
        count, logl = fit.parameter_count, fit.log_likelihood
        robust = [f"{name}_robust" for name in _WITH_ROBUST_VERSION]
        with self.computing():
            further = fit.likelihood.further_indices(fit.theta[0])
        return {
            "npar": count,
            "df": self._df,
            "logl": logl,
            "aic": 2 * (count - logl),
            "bic": count * math.log(sum(fit.sample.row_counts)) - 2 * logl,
            **further,
            **dict.fromkeys((*_OF_SATURATED_MODEL, *_WITH_ROBUST_VERSION, *robust), math.nan),
        }

    def plain_indices(self) -> dict[str, float]:
        return dict(self.indices)
