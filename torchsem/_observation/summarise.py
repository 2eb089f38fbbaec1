"""Turn a source of data into a `Sample`, which holds the sample moments that a model is fitted to.

The data are standardised if that was asked for. A *first stage* then estimates each group's
covariances and means, and the groups are stacked. `Units` hold the shift and scale that standardise
each variable, the groups' standardised means, and how many rows have each variable.
Shapes: B data sets, G groups, p variables.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._data.loaders import Loader
from torchsem._data.matrices import GivenMoments
from torchsem._data.rows import Rows
from torchsem._data.sources import Source
from torchsem._linalg.matrices import diagonal, outer
from torchsem._moments.complete import GivenStage
from torchsem._moments.constants import Constants, Tolerance
from torchsem._moments.first_stage import FirstStage, LevelScales
from torchsem._moments.incomplete.auxiliary import WithAuxiliaries
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._moments.standardise import Units, pooled_units, units_of_rows
from torchsem._moments.streamed import FirstPass, Streamed
from torchsem._notes import Note
from torchsem._observation.kinds import observation_of
from torchsem._spec.table import ParameterTable
from torchsem._wording import option
from torchsem.errors import DataError


def summarise(
    source: Source,
    standardize: bool = False,
    keep_incomplete: bool = False,
    tolerance: Tolerance | None = None,
) -> Sample:
    """Compute every group's sample moments from rows, given moments or a loader.

    `keep_incomplete` chooses a first stage that handles missing values. With a `tolerance`, which
    is for a single data set, constant variables are left out of the sample if they only load on
    exploratory factors. The tolerance says how small a variance counts as constant.
    """
    if keep_incomplete and not isinstance(source, Rows):
        raise DataError(f"Missing values need the rows of data, not {option('cov')}.")
    data = FirstPass(source) if isinstance(source, Loader) else source
    constants = tolerance and Constants.among(data.table, *data.means_and_variances(), tolerance)
    if constants:
        data = data.with_columns(constants.is_kept, constants.table)
    if isinstance(data, Rows):
        sample = _from_rows(data, standardize, keep_incomplete)
    elif isinstance(data, FirstPass):
        sample = _from_loader(data, standardize)
    else:
        sample = _from_moments(data, standardize)
    return sample.with_constants(constants)


def first_stage_for(source: Rows | GivenMoments, keep_incomplete: bool) -> type[FirstStage]:
    """The class that turns each group of these rows into moments."""
    if isinstance(source, Rows) and source.auxiliary is not None:
        return WithAuxiliaries
    return observation_of(source.table).first_stage(keep_incomplete)


def _from_rows(rows: Rows, standardize: bool, keep_incomplete: bool) -> Sample:
    """Summarise rows in memory, by the first stage that their kind of data calls for."""
    table = rows.table
    observation = observation_of(rows.table)
    design = observation.design(rows)
    none_in_each_group = [None] * table.group_count
    clusters = none_in_each_group if rows.clusters is None else rows.split(rows.clusters)
    weights = [group.weights for group in design.groups] if design else none_in_each_group
    groups = list(map(observation.centred, rows.by_group(), weights))
    units = None
    if standardize:
        has_no_units = [name in observation.categorical for name in table.observed]
        units = units_of_rows(groups, weights, exempt=rows.values.new_tensor(has_no_units).bool())
        groups = [(raw - units.shift.unsqueeze(1)) / units.scale.unsqueeze(1) for raw in groups]
    stages = []
    stage_class = first_stage_for(rows, keep_incomplete)
    auxiliary = none_in_each_group if rows.auxiliary is None else rows.split(rows.auxiliary, 1)
    for group, values in enumerate(groups):
        group_rows = replace(
            rows,
            values=values,
            membership=None,
            weights=weights[group],
            clusters=clusters[group],
            auxiliary=auxiliary[group],
        )
        try:
            stages.append(stage_class.of(group_rows))
        except DataError as error:
            raise type(error)(_with_group_name(str(error), table, group)) from None
    sample = _stacked(table, stages, units, rows.notes).with_notes(*design.notes if design else ())
    return observation.completed(replace(sample, design=design), rows)


def _units_of_moments(cov: Tensor, mean: Tensor, counts: Sequence[int]) -> Units:
    """The pooled units of groups with covariances (B, G, p, p), means (B, G, p) and sizes."""
    return pooled_units(cov.new_tensor(counts).unsqueeze(-1).expand_as(mean), mean, diagonal(cov))


def _from_moments(source: GivenMoments, standardize: bool) -> Sample:
    cov = source.cov
    mean = source.mean
    units = None
    if standardize:
        units = _units_of_moments(cov, mean, source.counts)
        cov, mean = cov / outer(units.scale).unsqueeze(1), units.group_means
    stages = [GivenStage(cov[:, g], mean[:, g], count) for g, count in enumerate(source.counts)]
    return _stacked(source.table, stages, units)


def _from_loader(first_pass: FirstPass, standardize: bool) -> Sample:
    """Summarise a loader, from the moments that one pass over its batches accumulated."""
    mean = first_pass.means_and_variances()[0][None]
    units = None
    shift, scale = torch.zeros_like(mean[:, 0]), torch.ones_like(mean[:, 0])
    if standardize:
        cov = torch.stack([moments.cov() for moments in first_pass.whole])[None]
        shift, scale, *_ = units = _units_of_moments(
            cov, mean, [group.n for group in first_pass.whole]
        )
    stages = [Streamed(first_pass, g, shift, scale) for g in range(len(first_pass.whole))]
    return _stacked(first_pass.table, stages, units, first_pass.notes)


def _with_group_name(message: str, table: ParameterTable, group: int) -> str:
    """Append a sentence that says which group a message is about, if there are groups."""
    return f"{message} This is{table.in_group(group)}." if table.groups else message


def _stacked(
    table: ParameterTable,
    stages: Sequence[FirstStage],
    units: Units | None,
    notes: tuple[Note, ...] = (),
) -> Sample:
    """Join the groups' first stages into one `Sample`, whose tensors are (B, G, ...)."""
    cov, mean = (torch.stack(x, 1) for x in zip(*(stage.moments for stage in stages), strict=True))
    for group, stage in enumerate(stages):
        notes += tuple(
            note.reworded(_with_group_name(note.message, table, group), group=group + 1)
            for note in stage.notes
        )
    moments = Moments(cov, mean if table.means else None)
    counts = tuple(s.count for s in stages)
    flags = {
        code: torch.stack([stage.flags[code] for stage in stages]).any(0)
        for code in stages[0].flags
    }
    by_group = zip(*(stage.level_scales for stage in stages if stage.level_scales), strict=True)
    scales = [torch.stack(x, 1) for x in by_group]
    return Sample(
        table.observed,
        moments,
        counts,
        tuple(stages),
        units,
        notes=notes,
        # Standardising estimates the units from the data, so no predictor then counts as fixed.
        fixed=table.fixed_predictors if units is None else (),
        given=table.given,  # the predictors that the moments are conditional on
        has_likelihood=stages[0].has_likelihood,
        flags=flags,
        level_scales=LevelScales(*scales) if scales else None,
    )
