"""Read and check a fit's data arguments, and return its source of data.

A source is one of three things: `Rows` in memory, `GivenMoments` from `cov=`, or a `Loader` that
yields the rows in batches. Rows hold the model's variables, which the observation model makes from
the data's columns. `summarise` then turns a source into sample moments.
"""

from dataclasses import replace
from typing import Any

import torch

from torchsem._data.columns import as_frame, is_stream, named_column, refuse_list_of_tables
from torchsem._data.imputed import imputed_in
from torchsem._data.loaders import Loader
from torchsem._data.masks import DEPENDENT_ROWS, MarkedRows, check_marked_count
from torchsem._data.matrices import GivenMoments, given_moments, read_moments
from torchsem._data.rows import Rows, read_batch, read_rows
from torchsem._data.shards import gathered
from torchsem._data.sources import DataArguments, Source
from torchsem._notes import Note, announce
from torchsem._observation import capabilities
from torchsem._observation.base import ObservationModel
from torchsem._observation.kinds import observation_of
from torchsem._runtime import has_peers
from torchsem._spec.table import ParameterTable
from torchsem._wording import option
from torchsem.errors import DataError, DataWarning, OptionError


def read_one(
    given: DataArguments,
    table: ParameterTable,
    device: torch.device,
    keep_incomplete: bool,
    distributed: bool | None,
    advised: str = "",
) -> Source:
    """Read the data of a single fit. Rows that cannot be used are dropped, with a note.

    `keep_incomplete` keeps rows that have missing values. If `distributed` is True, each process
    holds a shard of the data. If it is None, a loader counts as a shard whenever there are other
    processes. `advised` is as in `usable_rows`.
    """
    observation = observation_of(table)
    _check_arguments(given, observation)
    if given.cov is not None:
        return _read_moments(given, table, device, batched=False)
    refuse_list_of_tables(given.data, may_be_sequences=given.mask is not None)
    is_loader = is_stream(given.data)
    if given.auxiliary is not None and not keep_incomplete:
        methods = " or ".join(option("missing", name) for name in ("fiml", "two_stage"))
        raise OptionError(f"{option('auxiliary')} needs {methods}.")
    needs_one_table = given.has_design or given.auxiliary is not None
    if not is_loader and (needs_one_table or not distributed):
        is_sharded = bool(distributed) and has_peers()
        rows = _read_table(gathered(given) if is_sharded else given, observation, device)
        rows = _as_variables(replace(rows, is_on_every_process=is_sharded), observation)
        return observation.usable_rows(rows, keep_incomplete, advised)
    observation.require(capabilities.LOADER)
    if needs_one_table:
        raise DataError("weights=, cluster= and auxiliary= need the rows in a table, not a loader.")
    if is_loader and not isinstance(given.group, str | None):
        raise DataError("With a loader, group= must name a column of its batches.")
    is_sharded = has_peers() and distributed is not False
    if is_loader and (isinstance(given.mask, bool) or not isinstance(given.mask, str | int | None)):
        raise DataError(
            'With a loader, mask= must be the mask\'s key in each batch, such as "attention_mask", '
            "or its position in each tuple, such as 1."
        )
    batches = given.data if is_loader else [(given.data,)]
    loader = Loader(
        table,
        batches,
        given.group,
        device,
        is_sharded,
        mask=given.mask,
        categorical=observation.categorical,
    )
    # Only the ordinary moments of complete columns can be accumulated batch by batch.
    if not keep_incomplete and observation.allows(capabilities.GIVEN_MOMENTS):
        return loader
    return observation.usable_rows(
        _as_variables(loader.collected(), observation), keep_incomplete, advised
    )


def _as_variables(rows: Rows, observation: ObservationModel) -> Rows:
    return replace(
        rows,
        values=observation.variables(rows.values),
        covariates=observation.covariates(rows.values),
    )


def _read_table(given: DataArguments, observation: ObservationModel, device: torch.device) -> Rows:
    """Read rows that are in memory, with their weights and clusters, after applying any mask."""
    table = observation.table
    categorical = observation.categorical
    if given.mask is None:
        rows = read_rows(given.data, given.group, table, device, categorical)
        rows = replace(rows, notes=_notes_on_imputation(given, observation))
        rows = rows if given.auxiliary is None else rows.with_auxiliary(given.data, given.auxiliary)
        return rows.with_design(given.data, given.weights, given.cluster)
    if given.auxiliary is not None:
        raise DataError("auxiliary= cannot be combined with mask=. Select the marked rows first.")
    marked = MarkedRows(given.data, given.mask, table.columns)
    check_marked_count(marked.count, 2)
    rows = read_rows(marked.data, marked.select(given.group, "group"), table, device, categorical)
    weights = marked.select(given.weights, "weights")
    cluster = marked.select(given.cluster, "cluster")
    notes = (DEPENDENT_ROWS,) if marked.has_sequences and cluster is None else ()
    return replace(rows.with_design(marked.data, weights, cluster), notes=notes)


def _notes_on_imputation(given: DataArguments, observation: ObservationModel) -> tuple[Note, ...]:
    """Refuse, or warn of, a table that `impute` made without something that this fit models."""
    table = observation.table
    imputed = imputed_in(given.data)
    parts = {part for name in table.columns for part in name.split(":")}
    if imputed is None or parts.isdisjoint(imputed.columns):
        return ()
    observation.require(capabilities.IMPUTED_TABLES)
    ignored = {
        "groups": table.data_groups
        and isinstance(given.group, str)
        and given.group != imputed.group,
        "clusters": given.cluster is not None,
        "products": parts != set(table.columns),
    }
    return tuple(
        Note(
            f"The missing values were imputed without regard to the model's {what}, which blurs "
            "their effects. "
            f"{'Pass group= to impute' if what == 'groups' else 'Fit the incomplete table'}.",
            "imputed_without",
            DataWarning,
            what=what,
        )
        for what, is_ignored in ignored.items()
        if is_ignored
    )


def read_many(
    given: DataArguments, table: ParameterTable, device: torch.device
) -> Rows | GivenMoments:
    """Read the data sets of a batch of fits. No row is dropped, since they must keep one shape."""
    observation = observation_of(table)
    _check_arguments(given, observation)
    source: Rows | GivenMoments
    if given.cov is None:
        group, weights, cluster = (
            _shared_column(given.data, getattr(given, name), name)
            for name in ("group", "weights", "cluster")
        )
        if isinstance(given.data, list | tuple) and given.data:
            announce(_notes_on_imputation(given._replace(data=given.data[0]), observation))
        rows = read_batch(given.data, group, table, device, observation.categorical)
        source = observation.coded(_as_variables(rows, observation))
        source = source.with_design(None, weights, cluster)
        if reasons := [reason for reason, applies in source.unplaced().items() if applies.any()]:
            raise DataError(f"Some rows have {reasons[0]}, and a batch drops none.")
    else:
        source = _read_moments(given, table, device, batched=True)
    if not len(source):
        raise DataError("A batch needs at least one member.")
    return source


def _shared_column(tables: Any, column: Any, argument_name: str) -> Any:
    """Resolve the argument `group`, `weights` or `cluster` for a batch of data sets.

    A batch has one such vector for all its data sets. So if `column` names a column in a list of
    tables, it must be the same in each, and its values are returned. Anything else is returned as
    it is.
    """
    is_list_of_frames = (
        isinstance(tables, list | tuple) and tables and as_frame(tables[0]) is not None
    )
    if not (is_list_of_frames and isinstance(column, str)):
        return column
    first, *others = (
        named_column(table, column, argument_name).reset_index(drop=True) for table in tables
    )
    if not all(first.equals(other) for other in others):
        raise DataError(
            f"{argument_name}={column!r} differs between the tables, and a batch needs one for "
            "all. Fit each table by itself."
        )
    return first


def _check_arguments(given: DataArguments, observation: ObservationModel) -> None:
    """Refuse data arguments that contradict each other or the model."""
    if given.cov is not None:
        observation.require(capabilities.GIVEN_MOMENTS)
    if given.auxiliary is not None:
        observation.require(capabilities.AUXILIARY)
        if given.cov is not None:
            raise DataError(f"{option('auxiliary')} goes with data, not with {option('cov')}.")
    if given.weights is not None:
        observation.require(capabilities.WEIGHTS)
    if observation.needs_clusters and given.cluster is None:
        raise DataError(
            f"A two-level model needs {option('cluster')}, which says what each row is nested in."
        )
    if (given.data is None) == (given.cov is None):
        raise DataError(f"Give either the rows of data, or {option('cov')} and {option('n')}.")
    if given.cov is None and (given.n is not None or given.mean is not None):
        raise DataError(
            f"{option('n')} and mean= go with {option('cov')}; with data they come from the rows."
        )
    if given.cov is not None and given.has_design:
        raise DataError(
            f"{option('weights')} and {option('cluster')} go with data, not with {option('cov')}."
        )
    if given.cov is not None and given.mask is not None:
        raise DataError("mask= goes with data, not with cov=.")
    if given.cov is not None and given.group is not None:
        raise DataError(
            f"{option('group')} goes with data; with {option('cov')}, give one matrix and one n "
            "for each group."
        )


def _read_moments(
    given: DataArguments, table: ParameterTable, device: torch.device, batched: bool
) -> GivenMoments:
    cov, mean = read_moments(given.cov, given.mean, table.observed, device)
    return given_moments(cov, mean, given.n, table, batched)
