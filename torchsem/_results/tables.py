"""A fit's numbers as DataFrames. pandas is imported only when one is asked for.

θ holds the free parameters, (B, q) for B data sets. A row's key is (lhs, op, rhs, group, ...), as
in lavaan's tables. Groups count from 1 there, and a defined parameter has group 0.

Shared arguments: `scale` is "raw", "latent" or "all" (how far to standardise), `level` is the
intervals' coverage, and `ci` is their kind. `cost` is about how many numbers one evaluation at θ
holds, from which `Uncertainty.infer` sizes its chunks.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsem._inference.errors.moment_errors import moment_errors
from torchsem._inference.errors.uncertainty import Inferred, Uncertainty
from torchsem._inference.fitted import AnyFit, Fitted
from torchsem._inference.hypotheses.of_fit import chi_square_tail
from torchsem._inference.hypotheses.score_tests import ScoreTest, ties
from torchsem._linalg.matrices import correlation, diagonal
from torchsem._observation import capabilities
from torchsem._observation.kinds import observation_of
from torchsem._spec.table import ParameterTable
from torchsem._structure.reported import report
from torchsem._structure.reported.ranges import Ranges, reported_ranges
from torchsem._structure.structure import Matrices, Structure
from torchsem._wording import option
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame

_ROUNDING = 1e-11  # A relative standard error. Below it the estimate is a constant.


def frame(columns: Mapping[str, Any]) -> "DataFrame":
    """A DataFrame of these columns, with any tensors flattened."""
    import pandas as pd

    return pd.DataFrame(
        {
            name: values.cpu().numpy().flatten() if isinstance(values, Tensor) else values
            for name, values in columns.items()
        }
    )


def labelled(rows: "DataFrame", table: ParameterTable) -> "DataFrame":
    """The rows that users see, with the names that users gave and a column of group labels.

    A defined parameter has no group or level.
    """
    names = [name for name in ("lhs", "factor", "variable", "rhs") if name in rows]
    rows = observation_of(table).labelled(rows, names)
    if table.groups:
        labels = (None, *table.groups)
        rows["group_label"] = np.fromiter((labels[g] for g in rows.group), object, len(rows))
    return rows


def constant_rows(table: ParameterTable) -> list[tuple[str, str, str, int, str]]:
    """The keys of the rows that end a table of estimates, and whose value is always 1.

    They are the scale factors of ordered items, where the model has no parameters for them.
    """
    keys = observation_of(table).constant_rows()
    return [(*key, group + 1, "") for group in range(table.group_count) for key in keys]


def evaluation_cost(structure: Structure) -> int:
    """The `cost` of a function that needs each group's matrices, and little else."""
    return structure.table.group_count * structure.layout.width


def _groups_of(keys: Sequence[Sequence[Any]]) -> list[int]:
    return [key[3] for key in keys]


def inference_columns(
    keys: Sequence[Sequence[object]], inferred: Inferred, *further_names: str
) -> dict[str, Any]:
    """The columns of a table of estimates: a row for each key, repeated for each data set.

    `further_names` names the keys' elements after the group.
    """
    names = ("lhs", "op", "rhs", "group", *further_names)
    estimate, se, lower, upper, df, pvalue, fmi = inferred
    is_constant = se <= _ROUNDING * estimate.abs()  # such as a standardised variance
    z = (estimate / se).masked_fill(is_constant, torch.nan)
    # Adding 0 * z passes on the NaN of a constant.
    pvalue = (z.abs() / math.sqrt(2)).erfc() if pvalue is None else pvalue + 0 * z
    return {
        **{name: [key[i] for key in keys] * len(estimate) for i, name in enumerate(names)},
        "est": estimate,
        "se": se.masked_fill(is_constant, 0),
        "z": z,
        "pvalue": pvalue,
        "ci_lower": torch.where(is_constant, estimate, lower),
        "ci_upper": torch.where(is_constant, estimate, upper),
        **{
            name: values + 0 * z
            for name, values in (("df", df), ("fmi", fmi))
            if values is not None
        },
    }


def estimate_columns(
    structure: Structure, uncertainty: Uncertainty, scale: str, level: float, ci: str = "auto"
) -> dict[str, Any]:
    """The columns of the table of estimates, as lists and (B, rows) tensors, without pandas."""
    table = structure.table
    layout = structure.layout
    keys = [
        (row.lhs, table.written_op(row), row.rhs, row.group + 1, row.label or row.varies_by)
        for row in table.rows
    ]
    keys += [
        (definition.name, ":=", definition.expression.text, 0, definition.name)
        for definition in table.definitions
    ]
    keys += (scale_rows := constant_rows(table))

    def values(theta: Tensor) -> Tensor:
        reported = report.reported(structure, theta, scale)
        return torch.nn.functional.pad(reported, (0, len(scale_rows)), value=1.0)

    # Where every row is an element of θ or a fixed number, no derivatives are needed.
    inferred = None
    if scale == "raw" and ci == "auto" and not (table.definitions or structure.has_derived_entries):
        inferred = uncertainty.of_elements(
            structure.tensor(layout.index), structure.tensor(layout.value), level
        )

    def ranges(z_scores: bool) -> Ranges:
        unbounded = Ranges.within(math.inf, len(scale_rows), structure.device)
        return reported_ranges(structure, scale, z_scores).joined(unbounded)

    cost = evaluation_cost(structure)
    inferred = inferred or uncertainty.infer(values, level, ci, cost, ranges, _groups_of(keys))
    if scale == "all":  # Rounding can leave a standard error on a value that z-scores fix at 0.
        inferred = inferred._replace(se=inferred.se.masked_fill(inferred.se < _ROUNDING, 0))
    if structure.has_derived_entries and scale == "raw":
        # As in lavaan, entries that follow from others (such as an ordered item's residual
        # variance) do not count as parameters, and get a standard error of 0.
        derived = structure.tensor(np.pad(layout.is_derived, (0, len(keys) - len(table.rows))))
        inferred = inferred._replace(se=torch.where(derived, 0 * inferred.se, inferred.se))
    if structure.has_varying_rows:
        varies = structure.tensor(np.pad(layout.is_varying, (0, len(keys) - len(table.rows))))
        inferred = Inferred._make(
            x if x is None else x.masked_fill(varies, torch.nan) for x in inferred
        )
    return inference_columns(keys, inferred, "label")


def estimates(
    structure: Structure, uncertainty: Uncertainty, scale: str, level: float, ci: str
) -> "DataFrame":
    """The table of every parameter, fixed and defined ones included."""
    columns = estimate_columns(structure, uncertainty, scale, level, ci)
    return labelled(frame(columns), structure.table)


def factor_correlations(
    structure: Structure, uncertainty: Uncertainty, level: float, ci: str
) -> "DataFrame":
    """The table of implied correlations between each two factors of the same level."""
    table = structure.table
    pairs = list(combinations(table.factors, 2))
    kept = [k for k, (a, b) in enumerate(pairs) if table.level_of(a) == table.level_of(b)]
    keys = [(pairs[k][0], "~~", pairs[k][1], g + 1) for g in range(table.group_count) for k in kept]
    inferred = uncertainty.infer(
        lambda theta: report.factor_correlations(structure, theta)[..., kept].flatten(1),
        level,
        ci,
        evaluation_cost(structure),
        lambda _: Ranges.within(1.0, len(keys), structure.device),
        _groups_of(keys),
    )
    return labelled(frame(inference_columns(keys, inferred)), structure.table)


def effects(
    structure: Structure, uncertainty: Uncertainty, scale: str, level: float, ci: str
) -> "DataFrame":
    """The table of direct, indirect and total effects, for each pair that a chain links."""
    layout = structure.layout
    names = layout.structural
    kinds = ("direct", "indirect", "total")
    linked = report.linked(layout)
    g, j, i = np.nonzero(linked.swapaxes(1, 2))
    has_indirect_route = structure.tensor((linked @ linked)[g, i, j])
    keys = [
        (names[outcome], "~", names[cause], int(group) + 1, kind)
        for group, cause, outcome in zip(g, i, j, strict=True)
        for kind in kinds
    ]

    def values(theta: Tensor) -> Tensor:
        direct, indirect = (
            effect[:, g, i, j] for effect in report.effects(structure, theta, scale)
        )
        indirect = indirect * has_indirect_route
        return torch.stack([direct, indirect, direct + indirect], -1).flatten(1)

    cost = evaluation_cost(structure)
    inferred = uncertainty.infer(values, level, ci, cost, groups=_groups_of(keys))
    return labelled(frame(inference_columns(keys, inferred, "effect")), structure.table)


def _score_columns(tests: Sequence[ScoreTest]) -> dict[str, Any]:
    statistics = torch.tensor([test.statistic for test in tests], dtype=torch.float64, device="cpu")
    return {
        "lhs": [test.row.lhs for test in tests],
        "op": [test.row.op for test in tests],
        "rhs": [test.row.rhs for test in tests],
        "group": [test.row.group + 1 for test in tests],
        "statistic": statistics,
        "pvalue": chi_square_tail(statistics, 1),
        "epc": [test.change for test in tests],
    }


def modification_indices(table: ParameterTable, tests: Sequence[ScoreTest]) -> "DataFrame":
    """The table of score tests for parameters that the model leaves out."""
    columns = _score_columns(tests) | {"sepc_all": [test.standardised_change for test in tests]}
    return labelled(frame(columns).rename(columns={"statistic": "mi"}), table)


def score_tests(table: ParameterTable, tests: Sequence[ScoreTest]) -> "DataFrame":
    """The table of score tests for releasing constraints."""
    rows = frame(_score_columns(tests))
    tied_to = ties(table)
    rows.insert(4, "tied_to", [tied_to.get(test.row, "") for test in tests])
    rows.insert(6, "df", 1)
    return labelled(rows, table)


def mean_residuals(fit: Fitted, group: int, robust: bool) -> "DataFrame":
    """Sample less implied means in one group, counted from 0: raw, standardised and normalised.

    `robust` says whether the standard errors that normalise them are robust ones.
    """
    sample = fit.sample
    difference = sample.moments.minus(fit.implied).mean
    if difference is None:
        raise OptionError(f"The model has no means. Build it with {option('means', True)}.")
    names = sample.location_names
    standardised = difference / sample.location_deviations()
    normalised = difference[0, group] / moment_errors(fit, group, robust).tensors()[1]
    columns = {"residual": difference[0, group], "standardized": standardised[0, group]}
    rows = frame(columns | {"normalized": normalised.nan_to_num(0.0, 0.0, 0.0)}).set_axis(names)
    return rows.drop(list(fit.observation.without_sample_mean))


def residuals(fit: Fitted, kind: str, group: int, robust: bool) -> "DataFrame":
    """Sample less implied covariances in one group, counted from 0, as a square table.

    `kind` is "covariance", "correlation" or "normalized". The last divides by standard errors,
    which are robust ones if `robust`.
    """
    import pandas as pd

    sample, implied = fit.sample.moments.cov[0, group], fit.implied.cov[0, group]
    if kind == "correlation":
        sample, implied = correlation(sample), correlation(implied)
    difference = sample - implied
    if kind == "normalized":  # A moment that does not vary has no residual.
        difference = (difference / moment_errors(fit, group, robust).cov).nan_to_num(0.0, 0.0, 0.0)
    names = list(fit.sample.names)
    hidden = list(fit.observation.hidden_variables)
    return pd.DataFrame(difference.cpu().numpy(), names, names).drop(index=hidden, columns=hidden)


def r_squared(structure: Structure, matrices: Matrices) -> "DataFrame":
    """The table of R² for each variable that a path leads to, averaged over the data sets."""
    layout = structure.layout
    g, j = np.nonzero(layout.parent_counts)
    unexplained = structure.row_values(matrices)[:, layout.variance_row[g, j]]
    share = (unexplained / structure.total_variances(matrices)[:, g, j]).mean(0)
    share = share.masked_fill(structure.tensor(layout.has_varying_moments[g, j]), torch.nan)
    rows = frame({"variable": [layout.names[k] for k in j], "group": g + 1, "r2": 1 - share})
    return labelled(rows, structure.table)


def intraclass_correlations(fits: Sequence[AnyFit]) -> "DataFrame":
    """The table of each variable's share of variance between clusters, averaged over the fits."""
    table = fits[0].structure.table
    variances = diagonal(torch.cat([fit.sample.moments.cov for fit in fits]))
    fits[0].observation.require(capabilities.INTRACLASS_CORRELATIONS)
    if variances.isnan().all():
        raise OptionError(
            "Intraclass correlations come from the saturated model, which these data cannot "
            "estimate. The fit's notes say why."
        )
    shares = fits[0].observation.intraclass_correlations(variances)
    groups = range(table.group_count)
    columns = {
        "variable": [name for _ in groups for name in shares],
        "group": np.arange(1, table.group_count + 1).repeat(len(shares)),
        "icc": np.array([float(share[:, g].mean()) for g in groups for share in shares.values()]),
    }
    return labelled(frame(columns), table).drop(columns="level")
