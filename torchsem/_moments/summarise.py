"""From a source to a `Sample`: standardise, run a first stage on each group, and stack them."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._data.loaders import Loader
from torchsem._data.matrices import GivenMoments
from torchsem._data.rows import Rows
from torchsem._data.sources import Source
from torchsem._linalg.matrices import diagonal, outer
from torchsem._moments.complete import Complete, Given, Weighted
from torchsem._moments.design import Design
from torchsem._moments.first_stage import FirstStage
from torchsem._moments.incomplete import Incomplete
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._moments.standardise import Units, pooled_units, units_of_rows
from torchsem._moments.streamed import FirstPass, Streamed
from torchsem._notes import Note
from torchsem._spec.table import ParameterTable
from torchsem.errors import DataError


def summarise(source: Source, standardize: bool = False, keep_incomplete: bool = False) -> Sample:
    if isinstance(source, Rows):
        return _from_rows(source, standardize, keep_incomplete)
    if keep_incomplete:
        raise DataError("Missing values need the rows of data, not cov=.")
    if isinstance(source, Loader):
        return _from_loader(source, standardize)
    return _from_moments(source, standardize)


def _first_stage(
    rows: Rows, values: Tensor, weights: Tensor | None, keep_incomplete: bool
) -> FirstStage:
    names, given = rows.table.observed, rows.table.given
    if rows.categories:  # These need SciPy, which is slow to import.
        from torchsem._moments.ordinal import Ordinal
        from torchsem._moments.ordinal_by_row import OrdinalByRow

        if given or weights is not None or values.isnan().any():
            return OrdinalByRow(values, weights, names, rows.categories, given)
        return Ordinal(values, names, rows.categories)
    if keep_incomplete:
        return Incomplete(values, weights, names, rows.table.means)
    return Complete(values) if weights is None else Weighted(values, weights)


def _from_rows(rows: Rows, standardize: bool, keep_incomplete: bool) -> Sample:
    table, groups, design, units, stages = rows.table, rows.by_group(), Design.of(rows), None, []
    weights = [each.weights for each in design.groups] if design else [None] * len(groups)
    if standardize:
        is_ordered = rows.values.new_tensor([name in table.ordered for name in table.observed])
        units = units_of_rows(groups, weights, exempt=is_ordered.bool())
        groups = [(x - units.shift.unsqueeze(1)) / units.scale.unsqueeze(1) for x in groups]
    for group, (values, own) in enumerate(zip(groups, weights, strict=True)):
        try:
            stages.append(_first_stage(rows, values, own, keep_incomplete))
        except DataError as error:
            raise DataError(_placed(str(error), table, group)) from None
    sample = _stacked(table, stages, units, rows.notes, rows.categories)
    return sample if design is None else replace(sample, design=design).with_notes(*design.notes)


def _units_of_moments(cov: Tensor, mean: Tensor, counts: Sequence[int]) -> Units:
    return pooled_units(cov.new_tensor(counts).unsqueeze(-1).expand_as(mean), mean, diagonal(cov))


def _from_moments(given: GivenMoments, standardize: bool) -> Sample:
    cov, units = given.cov, None
    mean = torch.zeros_like(cov[..., 0]) if given.mean is None else given.mean
    if standardize:
        units = _units_of_moments(cov, mean, given.counts)
        cov, mean = cov / outer(units.scale).unsqueeze(1), units.group_means
    stages = [Given(cov[:, g], mean[:, g], count) for g, count in enumerate(given.counts)]
    return _stacked(given.table, stages, units, (), {})


def _from_loader(loader: Loader, standardize: bool) -> Sample:
    first, units = FirstPass(loader), None
    mean = torch.stack([moments.mean for moments in first.whole])[None]
    shift, scale = torch.zeros_like(mean[:, 0]), torch.ones_like(mean[:, 0])
    if standardize:
        cov = torch.stack([moments.cov() for moments in first.whole])[None]
        shift, scale, *_ = units = _units_of_moments(cov, mean, [m.n for m in first.whole])
    stages = [Streamed(loader, first, g, shift, scale) for g in range(len(first.whole))]
    return _stacked(loader.table, stages, units, first.notes, {})


def _placed(message: str, table: ParameterTable, group: int) -> str:
    return f"{message} This is{table.in_group(group)}." if table.groups else message


def _stacked(
    table: ParameterTable,
    stages: Sequence[FirstStage],
    units: Units | None,
    notes: tuple[Note, ...],
    categories: dict[str, Tensor],
) -> Sample:
    cov, mean = (torch.stack(x, 1) for x in zip(*(stage.moments for stage in stages), strict=True))
    for group, stage in enumerate(stages):
        notes += tuple(x._replace(message=_placed(x.message, table, group)) for x in stage.notes)
    moments, counts = Moments(cov, mean if table.means else None), tuple(s.count for s in stages)
    fixed = table.exogenous if table.fixed_x and units is None else ()
    return Sample(
        table.observed,
        moments,
        counts,
        tuple(stages),
        units,
        categories,
        notes,
        fixed=fixed,
        given=table.given,
    )
