"""Read the data file of `torchsem fit`, with its groups and imputations."""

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
    """The data of one fit, and their groups."""

    data: Any  # the rows, or with --cov the matrix
    group: list[Any] | None = None  # each row's group label
    groups: list[Any] | None = None  # the distinct labels, in the model's order


def _label(value: object) -> object:
    """A group label as it would be typed: 1, not 1.0."""
    if not isinstance(value, float | int):
        return value
    return None if math.isnan(value) else f"{value:.15g}"


def read_inputs(args: argparse.Namespace, columns: Sequence[str]) -> Inputs:
    """Read the data file, which must hold the models' variables, `columns`.

    Groups in an SPSS or Stata file are named by their value labels, and --groups may list either
    the labels or the codes.
    """
    # lavaan's calls accept --group-equal without groups, and give a note.
    constrains_groups = args.group_equal and not args.lavaan and args.classes is None
    if args.group is None and (args.groups or args.invariance or constrains_groups):
        raise OptionError("--groups, --group-equal and --invariance need --group COLUMN.")
    file_options = {name: getattr(args, name) for name in ("encoding", "decimal", "sheet")}
    file_options["delimiter"] = "\t" if args.delimiter in ("tab", "\\t") else args.delimiter
    file_options["names"] = args.names or None
    if args.cov:
        if needs_rows := [
            flag
            for flag in ("group", "weights", "cluster", "scores", "imputation")
            if getattr(args, flag)
        ]:
            raise OptionError(f"--{needs_rows[0]} needs the rows of data, not --cov.")
        if args.na:
            warn_unused("--na", "a covariance matrix has no missing values")
        if args.answers:
            warn_unused("--answers", "a covariance matrix has only numbers")
        return Inputs(read_cov(args.data, **file_options))
    # These must be numbers.
    columns = [*columns, *args.auxiliary, *filter(None, [args.weights]), *args.class_predictors]
    columns = list(dict.fromkeys([*columns, *(name for name, _ in args.moderators)]))
    data = read_table(
        args.data, columns=columns, missing=args.na, answers=args.answers, **file_options
    )
    label_columns = [name for name in (args.group, args.cluster, args.imputation) if name]
    original_header = list(data)
    header, _ = with_wanted_names(list(data), [*columns, *label_columns])
    data = data.set_axis(header, axis=1)
    if args.group is None:
        return Inputs(data)
    column = named_column(data, args.group, "group")
    value_labels = data.attrs.get("value_labels", {}).get(
        original_header[header.index(column.name)], {}
    )
    # Codes that share a label stay apart, under their codes.
    name_of_code = {
        _label(code): name
        for code, name in value_labels.items()
        if [*value_labels.values()].count(name) == 1
    }
    group = [name_of_code.get(label, label) for label in map(_label, column)]
    groups = [
        typed if typed in group else name_of_code.get(typed, typed) for typed in args.groups
    ] or labels_in(data, group)
    if not groups:
        raise OptionError(f"The column {args.group!r} holds no group labels.")
    return Inputs(data, group, groups)


def imputations(inputs: Inputs, name: str) -> Iterator[Inputs]:
    """Split stacked imputed tables by the column `name`, which numbers them.

    mice, SPSS and Stata put the original, incomplete data first, as number 0. Those rows are left
    out, with a warning, if they have more missing values than another table.
    """
    column = named_column(inputs.data, name, "imputation")
    if column.isna().any():
        raise DataError(f"The column {name!r} must number every row's imputation.")
    missing_counts = inputs.data.isna().sum(axis=1).groupby(column.to_numpy(), sort=False).sum()
    for label, count in missing_counts.items():
        if label == 0 and count > missing_counts.min():
            warn(
                f"The rows with {name} 0 are the data before imputation, and were left out.",
                DataWarning,
                "unimputed_rows",
                column=name,
            )
            continue
        chosen = (column == label).to_numpy()
        group = inputs.group and list(itertools.compress(inputs.group, chosen))
        yield Inputs(inputs.data[chosen], group, inputs.groups)
