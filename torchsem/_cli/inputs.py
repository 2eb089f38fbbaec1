"""The data that `torchsem fit` reads."""

import argparse
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torchsem._data.columns import named_column
from torchsem._data.groups import labels_in
from torchsem._notes import warn, warn_unused
from torchsem.errors import DataError, DataWarning, OptionError
from torchsem.io import read_cov, read_table
from torchsem.io._layout import with_wanted_names


class Inputs(NamedTuple):
    data: Any  # the rows, or with --cov the matrix
    group: list[Any] | None = None  # each row's label
    groups: list[Any] | None = None


def _label(value: object) -> object:
    """A group label as it would be typed: 1, not 1.0."""
    if not isinstance(value, float | int):
        return value
    return None if math.isnan(value) else f"{value:.15g}"


def read_inputs(args: argparse.Namespace, columns: Sequence[str]) -> Inputs:
    ties = args.group_equal and not args.lavaan  # lavaan's calls run without groups, with a note.
    if args.group is None and (args.groups or args.invariance or ties):
        raise OptionError("--groups, --group-equal and --invariance need --group COLUMN.")
    reading = {name: getattr(args, name) for name in ("encoding", "decimal", "sheet")}
    reading["delimiter"] = "\t" if args.delimiter in ("tab", "\\t") else args.delimiter
    reading["names"] = args.names or None
    if args.cov:
        if needs_rows := [
            x for x in ("group", "weights", "cluster", "scores", "imputation") if getattr(args, x)
        ]:
            raise OptionError(f"--{needs_rows[0]} needs the rows of data, not --cov.")
        if args.na:
            warn_unused("--na", "a covariance matrix has no missing values")
        if args.answers:
            warn_unused("--answers", "a covariance matrix has only numbers")
        return Inputs(read_cov(args.data, **reading))
    columns = [*columns, args.weights] if args.weights else columns  # These must be numbers.
    data = read_table(args.data, columns=columns, missing=args.na, answers=args.answers, **reading)
    named = [x for x in (args.group, args.cluster, args.imputation) if x]
    written, (header, _) = list(data), with_wanted_names(list(data), [*columns, *named])
    data = data.set_axis(header, axis=1)
    if args.group is None:
        return Inputs(data)
    column = named_column(data, args.group, "group")
    given = data.attrs.get("value_labels", {}).get(written[header.index(column.name)], {})
    # Codes that share a label stay apart, under their codes.
    names = {_label(x): name for x, name in given.items() if [*given.values()].count(name) == 1}
    group = [names.get(label, label) for label in map(_label, column)]
    groups = [x if x in group else names.get(x, x) for x in args.groups] or labels_in(data, group)
    if not groups:
        raise OptionError(f"The column {args.group!r} holds no group labels.")
    return Inputs(data, group, groups)


def imputations(inputs: Inputs, name: str) -> Iterator[Inputs]:
    """The stacked tables. mice, SPSS and Stata put the data with their gaps first, as number 0."""
    column = named_column(inputs.data, name, "imputation")
    if column.isna().any():
        raise DataError(f"The column {name!r} must number every row's imputation.")
    gaps = inputs.data.isna().sum(axis=1).groupby(column.to_numpy(), sort=False).sum()
    for label, count in gaps.items():
        if label == 0 and count > gaps.min():
            warn(
                f"The rows with {name} 0 are the data before imputation, and were left out.",
                DataWarning,
            )
            continue
        chosen = (column == label).to_numpy()
        group = inputs.group and list(itertools.compress(inputs.group, chosen))
        yield Inputs(inputs.data[chosen], group, inputs.groups)
