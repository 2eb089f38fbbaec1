"""torchsem's answers, through its public interface, under the names that answers.R uses."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import combinations_with_replacement

import pandas as pd

from conformance.case import Case
from torchsem import DataError, SEMModule

Values = dict[str, float]


def _key(lhs: str, op: str, rhs: str, group: int) -> str:
    if op == ":=":
        return lhs
    if op == "~~":
        lhs, rhs = sorted((lhs, rhs))
    return f"{lhs}{op}{rhs}@{group}"


def column(table: pd.DataFrame, name: str) -> Values:
    keys = map(_key, table.lhs, table.op, table.rhs, table.group)
    return dict(zip(keys, table[name], strict=True))


class Fit:
    """A case fitted by torchsem. Each table is computed once, when an output needs it."""

    def __init__(self, case: Case) -> None:
        self.case, self.module = case, SEMModule(case.text, **case.build)
        self.result = self.module.fit(case.data, **case.fit)
        self.labels = dict(enumerate(case.groups or [None], 1))

    @cached_property
    def raw(self) -> pd.DataFrame:
        return self.result.estimates()

    @cached_property
    def standardized(self) -> pd.DataFrame:
        return self.result.estimates("all")

    @cached_property
    def indices(self) -> Values:
        return self.result.fit_indices()

    @cached_property
    def modifications(self) -> pd.DataFrame:
        return self.result.modification_indices()

    @cached_property
    def score_tests(self) -> pd.DataFrame:
        return self.result.score_tests()

    def tests(self) -> Values:
        """Without those that torchsem refuses for these data."""
        found = {}
        for name in self.case.tests:
            with suppress(DataError):
                found[name] = self.result.test(name).statistic
        return found

    def residuals(self, kind: str) -> Values:
        found = {}
        for group, label in self.labels.items():
            table = self.result.residuals(kind, group=label)
            for a, b in combinations_with_replacement(table.index, 2):
                found[_key(a, "~~", b, group)] = table.at[a, b]
        return found

    def mean_residuals(self, kind: str) -> Values:
        return {
            f"{name}@{group}": value
            for group, label in self.labels.items()
            for name, value in self.result.residuals("mean", group=label)[kind].items()
        }

    def r_squared(self) -> Values:
        return {
            f"{row.variable}@{row.group}": row.r2 for row in self.result.r_squared().itertuples()
        }

    def scores(self, method: str) -> Values:
        data = self.case.data
        table = self.module.scores(data, method, group=self.case.fit.get("group"))
        numbers = {label: group for group, label in self.labels.items()}
        groups = data.g.map(numbers) if self.case.groups else [1] * len(data)
        return {
            f"{row}:{factor}@{group}": value
            for factor in table
            for row, group, value in zip(table.index, groups, table[factor], strict=True)
        }


OUTPUTS: dict[str, Callable[[Fit], Values]] = {
    "df": lambda fit: {"df": fit.result.df, "npar": fit.indices["npar"]},
    "estimates": lambda fit: column(fit.raw, "est"),
    "errors": lambda fit: column(fit.raw, "se"),
    "standardized_estimates": lambda fit: column(fit.standardized, "est"),
    "standardized_errors": lambda fit: column(fit.standardized, "se"),
    "tests": Fit.tests,
    "indices": lambda fit: fit.indices,
    "scaled_indices": lambda fit: fit.indices,
    "robust_indices": lambda fit: fit.indices,
    "mi": lambda fit: column(fit.modifications, "mi"),
    "epc": lambda fit: column(fit.modifications, "epc"),
    "sepc_all": lambda fit: column(fit.modifications, "sepc_all"),
    "score_tests": lambda fit: column(fit.score_tests, "statistic"),
    "score_test_epc": lambda fit: column(fit.score_tests, "epc"),
    "covariance_residuals": lambda fit: fit.residuals("covariance"),
    "correlation_residuals": lambda fit: fit.residuals("correlation"),
    "mean_residuals": lambda fit: fit.mean_residuals("residual"),
    "standardized_mean_residuals": lambda fit: fit.mean_residuals("standardized"),
    "r_squared": Fit.r_squared,
    "regression_scores": lambda fit: fit.scores("regression"),
    "bartlett_scores": lambda fit: fit.scores("bartlett"),
}
