"""The arguments that hold a fit's data, as one of three kinds of source."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchsem._data.columns import as_frame, is_stream, named_column, refuse_list_of_tables
from torchsem._data.loaders import Loader
from torchsem._data.masks import DEPENDENT_ROWS, MarkedRows, check_marked_count
from torchsem._data.matrices import GivenMoments, given_moments, read_moments
from torchsem._data.rows import Rows, read_batch, read_rows, usable_rows
from torchsem._runtime import has_peers
from torchsem._spec.table import ParameterTable
from torchsem.errors import DataError

Source = Rows | GivenMoments | Loader


class DataArguments(NamedTuple):
    """As `fit` and `fit_batch` take them."""

    data: Any
    cov: Any
    mean: Any
    n: Any
    group: Any
    weights: Any = None
    cluster: Any = None
    mask: Any = None

    @property
    def has_design(self) -> bool:
        return self.weights is not None or self.cluster is not None


def read_one(
    given: DataArguments,
    table: ParameterTable,
    device: torch.device,
    keep_incomplete: bool,
    distributed: bool | None,
) -> Source:
    _check(given, table)
    if given.cov is not None:
        return _read_moments(given, table, device, batched=False)
    refuse_list_of_tables(given.data, may_be_sequences=given.mask is not None)
    streams = is_stream(given.data)
    if not (streams or distributed):
        return usable_rows(_read_table(given, table, device), keep_incomplete)
    table.refuse_if_derived("A loader or distributed=True")
    if given.has_design:
        raise DataError(
            "weights= and cluster= need all the rows in one table, not a loader or shards."
        )
    if streams and not isinstance(given.group, str | None):
        raise DataError("With a loader, group= must name a column of its batches.")
    shared = has_peers() and distributed is not False
    if streams and (isinstance(given.mask, bool) or not isinstance(given.mask, str | int | None)):
        raise DataError(
            'With a loader, mask= must be the mask\'s key in each batch, such as "attention_mask", '
            "or its position in each tuple, such as 1."
        )
    batches = given.data if streams else [(given.data,)]
    loader = Loader(table, batches, given.group, device, shared, mask=given.mask)
    if keep_incomplete or table.ordered:  # Their first stages have no running form.
        return usable_rows(loader.collected(), keep_incomplete)
    return loader


def _read_table(given: DataArguments, table: ParameterTable, device: torch.device) -> Rows:
    if given.mask is None:
        rows = read_rows(given.data, given.group, table, device)
        return rows.with_design(given.data, given.weights, given.cluster)
    marked = MarkedRows(given.data, given.mask, table.columns)
    check_marked_count(marked.count, 2)
    rows = read_rows(marked.data, marked.select(given.group, "group"), table, device)
    weights, cluster = (
        marked.select(given.weights, "weights"),
        marked.select(given.cluster, "cluster"),
    )
    notes = (DEPENDENT_ROWS,) if marked.has_sequences and cluster is None else ()
    return replace(rows.with_design(marked.data, weights, cluster), notes=notes)


def read_many(
    given: DataArguments, table: ParameterTable, device: torch.device
) -> Rows | GivenMoments:
    _check(given, table)
    source: Rows | GivenMoments
    if given.cov is None:
        group, weights, cluster = (
            _shared_column(given.data, getattr(given, x), x)
            for x in ("group", "weights", "cluster")
        )
        source = read_batch(given.data, group, table, device).with_design(None, weights, cluster)
        for reason in (reason for reason, rows in source.unplaced().items() if rows.any()):
            raise DataError(f"Some rows have {reason}, and a batch drops none.")
    else:
        source = _read_moments(given, table, device, batched=True)
    if not len(source):
        raise DataError("A batch needs at least one member.")
    return source


def _shared_column(tables: Any, given: Any, option: str) -> Any:
    """A batch has one vector for all its data sets, so a named column must agree in them."""
    is_list = isinstance(tables, list | tuple) and tables and as_frame(tables[0]) is not None
    if not (is_list and isinstance(given, str)):
        return given
    first, *others = (named_column(table, given, option).reset_index(drop=True) for table in tables)
    if not all(first.equals(other) for other in others):
        raise DataError(
            f"{option}={given!r} differs between the tables, and a batch needs one for all. Fit "
            "each table by itself."
        )
    return first


def _check(given: DataArguments, table: ParameterTable) -> None:
    if given.cov is not None:
        table.refuse_if_derived("cov=")
    if table.between and given.weights is not None:
        table.refuse_if_derived("weights=")
    if table.between and given.cluster is None:
        raise DataError("A two-level model needs cluster=, which says what each row is nested in.")
    if (given.data is None) == (given.cov is None):
        raise DataError("Give either the rows of data, or cov= and n=.")
    if given.cov is None and (given.n is not None or given.mean is not None):
        raise DataError("n= and mean= go with cov=; with data they come from the rows.")
    if given.cov is not None and given.has_design:
        raise DataError("weights= and cluster= go with data, not with cov=.")
    if given.cov is not None and given.mask is not None:
        raise DataError("mask= goes with data, not with cov=.")
    if given.cov is not None and given.group is not None:
        raise DataError(
            "group= goes with data; with cov=, give one matrix and one n for each group."
        )


def _read_moments(
    given: DataArguments, table: ParameterTable, device: torch.device, batched: bool
) -> GivenMoments:
    cov, mean = read_moments(given.cov, given.mean, table.observed, device)
    return given_moments(cov, mean, given.n, table, batched)
