"""A fit's numbers as DataFrames. pandas is imported only when one is asked for."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsem._inference.errors.moment_errors import moment_errors
from torchsem._inference.errors.uncertainty import Inferred, Uncertainty
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.of_fit import chi_square_tail
from torchsem._inference.hypotheses.score_tests import ScoreTest, ties
from torchsem._inference.slopes import Moderation
from torchsem._linalg.matrices import correlation, diagonal
from torchsem._observation import capabilities
from torchsem._observation.kinds import observation_of
from torchsem._spec.levels import plain_name
from torchsem._spec.table import ParameterTable
from torchsem._structure.layout import REGRESSION
from torchsem._structure.reported import report
from torchsem._structure.reported.ranges import Ranges, reported_ranges
from torchsem._structure.reported.reliability import cronbachs_alpha, reliability, scoring_keys
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame

_ROUNDING = 1e-11  # A relative standard error. Below it the estimate is a constant.


def frame(columns: Mapping[str, Any]) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(
        {
            name: values.cpu().numpy().flatten() if isinstance(values, Tensor) else values
            for name, values in columns.items()
        }
    )


def _labelled(rows: "DataFrame", table: ParameterTable) -> "DataFrame":
    """The rows that users see, under their names. A defined parameter has no group or level."""
    names = [name for name in ("lhs", "factor", "variable", "rhs") if name in rows]
    rows = observation_of(table).labelled(rows, names)
    if table.groups:
        labels = (None, *table.groups)
        rows["group_label"] = np.fromiter((labels[g] for g in rows.group), object, len(rows))
    return rows


def constant_rows(table: ParameterTable) -> list[tuple[str, str, str, int, str]]:
    """The keys of the rows of value 1 that end a table of estimates."""
    keys = observation_of(table).constant_rows()
    return [(*key, group + 1, "") for group in range(table.group_count) for key in keys]


def _groups_of(keys: Sequence[Sequence[Any]]) -> list[int]:
    return [key[3] for key in keys]


def _inference_columns(
    keys: Sequence[Sequence[object]], found: Inferred, *further_names: str
) -> dict[str, Any]:
    """One row for each key, repeated for each member of a batch."""
    names = ("lhs", "op", "rhs", "group", *further_names)
    estimate, se, lower, upper, df, pvalue, fmi = found
    constant = se <= _ROUNDING * estimate.abs()  # such as a standardised variance
    z = (estimate / se).masked_fill(constant, torch.nan)
    pvalue = 2 * torch.special.ndtr(-z.abs()) if pvalue is None else pvalue + 0 * z
    return {
        **{name: [key[i] for key in keys] * len(estimate) for i, name in enumerate(names)},
        "est": estimate,
        "se": se.masked_fill(constant, 0),
        "z": z,
        "pvalue": pvalue,
        "ci_lower": torch.where(constant, estimate, lower),
        "ci_upper": torch.where(constant, estimate, upper),
        **{name: x + 0 * z for name, x in (("df", df), ("fmi", fmi)) if x is not None},
    }


def estimate_columns(
    structure: Structure, uncertainty: Uncertainty, scale: str, level: float, ci: str = "auto"
) -> dict[str, Any]:
    table, layout = structure.table, structure.layout
    keys = [
        (row.lhs, table.written_op(row), row.rhs, row.group + 1, row.label) for row in table.rows
    ]
    keys += [(d.name, ":=", d.expression.text, 0, d.name) for d in table.definitions]
    keys += (scales := constant_rows(table))

    def values(theta: Tensor) -> Tensor:
        found = report.reported(structure, theta, scale)
        return torch.nn.functional.pad(found, (0, len(scales)), value=1.0)

    found = None
    if scale == "raw" and ci == "auto" and not (table.definitions or structure.has_derived_entries):
        found = uncertainty.of_elements(
            structure.tensor(layout.index), structure.tensor(layout.value), level
        )

    def ranges(z_scores: bool) -> Ranges:
        unbounded = Ranges.within(math.inf, len(scales), structure.device)
        return reported_ranges(structure, scale, z_scores).joined(unbounded)

    cost = table.group_count * layout.width
    found = found or uncertainty.infer(values, level, ci, cost, ranges, _groups_of(keys))
    if scale == "all":  # Rounding can leave an error to a value that z-scores fix at 0.
        found = found._replace(se=found.se.masked_fill(found.se < _ROUNDING, 0))
    if (
        structure.has_derived_entries and scale == "raw"
    ):  # As in lavaan, these do not count as parameters.
        derived = structure.tensor(np.pad(layout.is_derived, (0, len(keys) - len(table.rows))))
        found = found._replace(se=torch.where(derived, 0 * found.se, found.se))
    return _inference_columns(keys, found, "label")


def estimates(
    structure: Structure, uncertainty: Uncertainty, scale: str, level: float, ci: str
) -> "DataFrame":
    columns = estimate_columns(structure, uncertainty, scale, level, ci)
    return _labelled(frame(columns), structure.table)


def factor_correlations(
    structure: Structure, uncertainty: Uncertainty, level: float, ci: str
) -> "DataFrame":
    table = structure.table
    pairs = list(combinations(table.factors, 2))
    kept = [k for k, (a, b) in enumerate(pairs) if table.level_of(a) == table.level_of(b)]
    keys = [(pairs[k][0], "~~", pairs[k][1], g + 1) for g in range(table.group_count) for k in kept]
    found = uncertainty.infer(
        lambda theta: report.factor_correlations(structure, theta)[..., kept].flatten(1),
        level,
        ci,
        table.group_count * structure.layout.width,
        lambda _: Ranges.within(1.0, len(keys), structure.device),
        _groups_of(keys),
    )
    return _labelled(frame(_inference_columns(keys, found)), structure.table)


def effects(
    structure: Structure, uncertainty: Uncertainty, scale: str, level: float, ci: str
) -> "DataFrame":
    layout, groups = structure.layout, structure.table.group_count
    names, kinds = layout.structural, ("direct", "indirect", "total")
    linked = np.zeros((groups, layout.r, layout.r), bool)
    cells = layout.slot - layout.sizes[0]
    paths = (layout.kind <= REGRESSION) & ~layout.is_zero & (cells >= 0)
    linked[layout.group[paths], cells[paths] // layout.r, cells[paths] % layout.r] = True
    for _ in range(layout.r.bit_length()):
        linked = linked | (linked @ linked)
    g, j, i = np.nonzero(linked.swapaxes(1, 2))
    has_route = structure.tensor((linked @ linked)[g, i, j])
    keys = [
        (names[b], "~", names[a], int(k) + 1, kind)
        for k, a, b in zip(g, i, j, strict=True)
        for kind in kinds
    ]

    def values(theta: Tensor) -> Tensor:
        direct, indirect = (x[:, g, i, j] for x in report.effects(structure, theta, scale))
        indirect = indirect * has_route
        return torch.stack([direct, indirect, direct + indirect], -1).flatten(1)

    found = uncertainty.infer(values, level, ci, groups * layout.width, groups=_groups_of(keys))
    return _labelled(frame(_inference_columns(keys, found, "effect")), structure.table)


def reliabilities(
    fit: Fitted, uncertainty: Uncertainty, standardized: bool, level: float
) -> "DataFrame":
    structure, table = fit.structure, fit.structure.table
    keys = scoring_keys(structure, fit.theta[0])
    g, k = keys.any(1).nonzero(as_tuple=True)
    found = uncertainty.infer(
        lambda theta: reliability(structure, theta, keys, standardized)[:, g, k].flatten(1),
        level,
        "auto",
        table.group_count * (structure.layout.width + structure.p**2),
        groups=(g + 1).repeat_interleave(2).tolist(),
    )
    columns = {"factor": [table.factors[j] for j in k.tolist()], "group": g + 1}
    columns |= {"omega": found.estimate[0, ::2], "ave": found.estimate[0, 1::2]}
    parts = {"se": found.se, "ci_lower": found.lower, "ci_upper": found.upper}
    for first, name in enumerate(("omega", "ave")):
        columns |= {f"{name}_{part}": values[0, first::2] for part, values in parts.items()}
    columns["alpha"] = cronbachs_alpha(fit.sample.joint_cov()[0], keys, standardized)[g, k]
    columns["reversed"] = [
        ", ".join(plain_name(x) for x, key in zip(table.observed, own, strict=True) if key < 0)
        for own in keys[g, :, k].tolist()
    ]
    return _labelled(frame(columns), table)


def _score_columns(found: Sequence[ScoreTest]) -> dict[str, Any]:
    statistics = torch.tensor([each.statistic for each in found], dtype=torch.float64, device="cpu")
    return {
        "lhs": [each.row.lhs for each in found],
        "op": [each.row.op for each in found],
        "rhs": [each.row.rhs for each in found],
        "group": [each.row.group + 1 for each in found],
        "statistic": statistics,
        "pvalue": chi_square_tail(statistics, 1),
        "epc": [each.change for each in found],
    }


def modification_indices(table: ParameterTable, found: Sequence[ScoreTest]) -> "DataFrame":
    columns = _score_columns(found) | {"sepc_all": [each.standardised_change for each in found]}
    return _labelled(frame(columns).rename(columns={"statistic": "mi"}), table)


def score_tests(table: ParameterTable, found: Sequence[ScoreTest]) -> "DataFrame":
    rows, tied_to = frame(_score_columns(found)), ties(table)
    rows.insert(4, "tied_to", [tied_to.get(each.row, "") for each in found])
    rows.insert(6, "df", 1)
    return _labelled(rows, table)


def mean_residuals(fit: Fitted, group: int, robust: bool) -> "DataFrame":
    sample, difference = fit.sample, fit.sample.moments.minus(fit.implied).mean
    if difference is None:
        raise OptionError("The model has no means. Build it with means=True.")
    names = sample.location_names
    standardised = difference / sample.location_deviations()
    normalised = difference[0, group] / moment_errors(fit, group, robust).tensors()[1]
    columns = {"residual": difference[0, group], "standardized": standardised[0, group]}
    found = frame(columns | {"normalized": normalised.nan_to_num(0.0, 0.0, 0.0)}).set_axis(names)
    return found.drop(list(fit.observation.without_sample_mean))


def residuals(fit: Fitted, kind: str, group: int, robust: bool) -> "DataFrame":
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


def r_squared(structure: Structure, m: Matrices) -> "DataFrame":
    """The mean over the members of `m`."""
    layout = structure.layout
    g, j = np.nonzero(layout.parent_counts)
    unexplained = structure.row_values(m)[:, layout.variance_row[g, j]]
    share = (unexplained / structure.total_variances(m)[:, g, j]).mean(0)
    rows = frame({"variable": [layout.names[k] for k in j], "group": g + 1, "r2": 1 - share})
    return _labelled(rows, structure.table)


def intraclass_correlations(fits: Sequence[Fitted]) -> "DataFrame":
    """The mean over the fits."""
    table = fits[0].structure.table
    variances = diagonal(torch.cat([fit.sample.moments.cov for fit in fits]))
    fits[0].observation.require(capabilities.INTRACLASS_CORRELATIONS)
    shares = fits[0].observation.intraclass_correlations(variances)
    groups = range(table.group_count)
    columns = {
        "variable": [name for _ in groups for name in shares],
        "group": np.arange(1, table.group_count + 1).repeat(len(shares)),
        "icc": np.array([float(share[:, g].mean()) for g in groups for share in shares.values()]),
    }
    return _labelled(frame(columns), table).drop(columns="level")


def simple_slopes(
    structure: Structure, uncertainty: Uncertainty, model: Moderation, scale: str, level: float
) -> "DataFrame":
    table = structure.table
    keys = [
        (each.outcome, "~", model.predictor, each.group + 1, model.moderator)
        for each in model.equations
        for _ in model.points
    ]
    cost = table.group_count * structure.layout.width
    found = uncertainty.infer(lambda theta: model.slopes(theta, scale), level, "auto", cost)
    rows = frame(_inference_columns(keys, found, "moderator"))
    for place, (name, values) in enumerate(model.places(uncertainty.theta).items(), 5):
        rows.insert(place, name, values[0].cpu().numpy())
    return _labelled(rows, table)
