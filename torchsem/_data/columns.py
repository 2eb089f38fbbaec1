"""Turn a user's table, array or tensor into float64 columns in the model's order.

A table has named columns: a pandas, Polars or Arrow table, a dict or a structured array. Its
columns are found by name, while those of an array or tensor are taken in order. n is the number of
rows and p of columns. pandas is imported only if the data have names.
"""

import re
import statistics
import sys
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsem._data.categories import Labels, as_ordered_categorical, labels_of, positions
from torchsem._notes import listing, suggestion, warn
from torchsem._runtime import moved
from torchsem._wording import option
from torchsem.errors import DataError, DataWarning

_EXACT_INTEGERS = 2**53  # Up to here, float64 holds every integer.
_ADVICE_ON_SEQUENCES = (
    " For padded sequences, pass mask= with 1 for each real row. For several data sets, use "
    "fit_batch."
)


def as_frame(data: Any) -> Any:
    """The data as a pandas DataFrame if its columns have names, or else None."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(data, pandas.DataFrame):
        return _with_arrow_categoricals(data)
    if isinstance(data, Mapping):
        labels = list(data)
    elif getattr(getattr(data, "dtype", None), "names", None):
        labels = data.dtype.names
    elif hasattr(data, "columns"):
        labels = list(getattr(data, "column_names", data.columns))
    else:
        return None
    import pandas as pd

    columns = {label: as_column(data[label]) for label in labels}
    lengths = [len(column) for column in columns.values() if column.ndim == 1]
    rows = statistics.mode(lengths) if lengths else 1
    try:
        return pd.DataFrame({label: _as_cells(column, rows) for label, column in columns.items()})
    except ValueError as error:
        raise DataError(f"The columns do not form a table: {error}") from None


def _with_arrow_categoricals(frame: Any) -> Any:
    """The frame, with each ordered Arrow dictionary column converted to a pandas Categorical."""
    if "pyarrow" not in sys.modules:
        return frame
    kinds = [getattr(kind, "pyarrow_dtype", None) for kind in frame.dtypes]
    places = [place for place, kind in enumerate(kinds) if getattr(kind, "ordered", False)]
    frame = frame.copy(deep=False) if places else frame
    for place in places:
        frame.isetitem(place, as_ordered_categorical(frame.iloc[:, place].array.__arrow_array__()))
    return frame


def as_column(column: Any) -> Any:
    """A column from any library as a pandas or NumPy object. Its shape is not checked."""
    if isinstance(column, Tensor):
        column = column.detach().cpu()
        return (column.float() if column.dtype == torch.bfloat16 else column).numpy()
    if hasattr(column, "iloc"):
        return column
    if (categorical := as_ordered_categorical(column)) is not None:
        return categorical
    try:
        array = np.asarray(column)
    except (TypeError, ValueError, RuntimeError):  # Such as sequences of different lengths.
        return np.fromiter(column, object)
    is_converted = array.dtype.kind == "f" and array.ndim == 1 and array is not column
    if is_converted and (np.abs(array) >= _EXACT_INTEGERS).any():
        # Integers with missing values became floats, which cannot tell long identifiers apart.
        cells = getattr(column, "to_pylist", getattr(column, "to_list", lambda: column))()
        return np.fromiter(cells, object)
    return array


class _Misshapen:
    """A placeholder for the cells of a column whose length differs from the table's.

    A batch may hold such entries beside the variables, so it is an error only to use one.
    """

    def __init__(self, shape: tuple[int, ...], rows: int) -> None:
        self.fault = f"has shape {shape}, and the table's other columns have {rows} rows"


def _as_cells(column: Any, rows: int) -> Any:
    """A column with one cell for each row. A batch's token ids, say, become a column of arrays."""
    if column.ndim == 0 or column.shape == (rows,):
        return column
    if len(column) == rows:
        return np.fromiter(np.asarray(column), object)
    return np.full(rows, _Misshapen(column.shape, rows))


def _check_cells(column: Any, name: str) -> None:
    """Refuse a column whose cells are not single values."""
    first: Any = column.iloc[0] if len(column) and column.dtype == object else None
    if isinstance(first, _Misshapen) or np.ndim(first):
        fault = getattr(first, "fault", "has several values in each row")
        raise DataError(
            f"The columns do not form a table: {name!r} {fault}. For padded sequences, pass mask=."
        )


def _canonical(label: object) -> str:
    """A label as text, in one Unicode spelling and without surrounding spaces."""
    return unicodedata.normalize("NFKC", str(label)).strip()


def warn_of_lookalikes(labels: Iterable[object], kind: str) -> None:
    """Warn of the first two labels that differ but print alike, as with a non-breaking space.

    `kind` says what they label, such as "group".
    """
    seen: dict[str, str] = {}
    for label in (label for label in labels if isinstance(label, str)):
        visible = "".join(c for c in _canonical(label) if unicodedata.category(c) != "Cf")
        if (first := seen.setdefault(" ".join(visible.split()), label)) != label:
            warn(
                f"The {kind} labels {first!a} and {label!a} differ only in spaces or in how their "
                f"letters are encoded, and count as two {kind}s.",
                DataWarning,
                "lookalike_labels",
                kind=kind,
                labels=[str(first), str(label)],
            )
            return


def locate(labels: Sequence[object], names: Sequence[str], what: str = "column") -> list[int]:
    """The position of each name among `labels`. `DataError` if one is absent or repeated.

    A name without an exact match may match a label that differs only in its Unicode spelling or
    surrounding spaces. `what` says what a label names, for the error message.
    """
    exact: dict[object, list[int]] = {}
    for position, label in enumerate(labels):
        exact.setdefault(label, []).append(position)
    matches = [exact.get(name, []) for name in names]
    if not all(matches):
        loose: dict[str, list[int]] = {}
        for position, label in enumerate(labels):
            loose.setdefault(_canonical(label), []).append(position)
        matches = [
            match or loose.get(_canonical(name), [])
            for match, name in zip(matches, names, strict=True)
        ]
    if absent := [name for name, match in zip(names, matches, strict=True) if not match]:
        hint = suggestion(absent[0], [label for label in labels if label not in names])
        hint = hint or f" The {what}s are {listing(labels)}."
        raise DataError(f"The data have no {what} {listing(map(repr, absent))}.{hint}")
    if repeated := [name for name, match in zip(names, matches, strict=True) if len(match) > 1]:
        raise DataError(f"The {what} name {listing(map(repr, repeated))} appears more than once.")
    return [match[0] for match in matches]


def refuse_list_of_tables(data: Any, may_be_sequences: bool = False) -> None:
    """Raise `DataError` if `data` is a list of tables or of `RunningMoments`.

    Such a list could be one sample, several, or imputations of one, and only the user knows which.
    With `may_be_sequences`, a list of arrays without column names is allowed.
    """
    if not (isinstance(data, list | tuple) and data):
        return
    if hasattr(data[0], "scatter") and hasattr(data[0], "merge"):
        raise DataError(
            "The data are a list of RunningMoments. Merge them into one. For groups, pass each "
            "one's cov(), mean and n in cov=, mean= and n=."
        )
    first = data[0][0] if isinstance(data[0], list | tuple) and data[0] else data[0]
    is_unnamed_table = getattr(first, "ndim", 0) >= 2 and not may_be_sequences
    if is_unnamed_table or as_frame(first) is not None:
        raise DataError(
            "The data are a list of tables. If they are batches of one sample, join them with "
            "torch.cat or pandas.concat, or pass DataLoader(batches, batch_size=None). If they "
            "are imputations, fit each and pass the results to torchsem.pool. If they are "
            "separate data sets, use fit_batch."
        )


def is_stream(data: Any) -> bool:
    """Whether `data` is a source of batches, such as a DataLoader, and not the rows themselves."""
    if isinstance(data, Tensor | list | tuple | str | bytes) or hasattr(data, "__array__"):
        return False
    return isinstance(data, Iterable) and as_frame(data) is None


def named_column(data: Any, name: str, argument: str) -> Any:
    """The table's column `name` as a Series. Errors mention `argument`, such as "group"."""
    if (frame := as_frame(data)) is None:
        refuse_list_of_tables(data)
        if is_stream(data):
            raise DataError(
                f"The labels of {argument}={name!r} cannot be read ahead from a loader. List them "
                "with groups= (group_label= in the lavaan calls), or pass one table."
            )
        raise DataError(
            f"{option(argument)} names a column, but the data have no names; pass a vector."
        )
    column = frame.iloc[:, locate(frame.columns.tolist(), [name])[0]]
    _check_cells(column, name)
    return column


def one_for_each_row(data: Any, given: Any, rows: int, argument: str, what: str) -> Any:
    """The vector (rows,) for an argument such as `weights`, as a pandas or NumPy object.

    `given` is the name of a column of `data`, or the vector itself. `argument` and `what` ("value"
    or "label") word the errors.
    """
    if isinstance(given, str):
        given = named_column(data, given, argument)
    elif hasattr(given, "iloc"):
        frame = as_frame(data)
        if frame is not None and not given.index.equals(frame.index):
            raise DataError(f"The index of {argument}= differs from that of the data.")
    vector = np.array(given, dtype=object) if isinstance(given, list) else as_column(given)
    if vector.shape != (rows,):
        raise DataError(
            f"{argument}= must have one {what} for each of {rows} rows, not {vector.shape}."
        )
    return vector


def frame_values(frame: Any, names: Sequence[str], ordered: Sequence[str] = ()) -> NDArray[Any]:
    """The columns `names` of a DataFrame as a numeric array, (n, len(names)).

    A name such as "a:b" that is no column is the product of a and b. The `ordered` columns may hold
    labels, which become their positions.
    """
    if products := [name for name in names if ":" in name and name not in frame.columns]:
        frame = frame.copy(deep=False)
        for name in products:
            frame[name] = frame_values(frame, name.split(":")).astype(np.float64).prod(1)
    places = locate(frame.columns.tolist(), names)
    chosen = frame if places == list(range(frame.shape[1])) else frame.take(places, axis=1)
    if not ordered and (values := chosen.to_numpy()).dtype.kind in "biuf":
        return values
    pairs = zip(places, names, strict=True)
    return np.column_stack([_numbers(frame.iloc[:, j], name, name in ordered) for j, name in pairs])


def _numbers(column: Any, name: str, is_ordered: bool) -> NDArray[Any]:
    """One column as float64 with NaN for missing values. `DataError` if a cell is no number."""
    if column.dtype.name == "category":
        if is_ordered and labels_of(column) is not None:
            return positions(column)
        column = column.astype(object)
    if column.dtype.kind not in "biuf":
        _check_cells(column, name)
        present = column.dropna()
        non_numbers = [
            cell
            for cell in present
            if isinstance(cell, str | bytes | complex) or not hasattr(cell, "__float__")
        ]
        if non_numbers:
            words = [
                cell for cell in non_numbers if not re.fullmatch(r"\s*[-+]?[\d.]+\s*", str(cell))
            ]
            advice = " Make it an ordered Categorical." if is_ordered else " Code it as numbers."
            example = (words or non_numbers)[0]
            raise DataError(
                f"The column {name!r} holds {example!r}, which is not a number.{advice}"
            )
    return column.to_numpy(np.float64, na_value=np.nan)


def as_tensor(data: Any, device: torch.device, what: str = "data") -> Tensor:
    """Unnamed numbers as a detached float64 tensor, which may share memory with `data`."""
    if isinstance(data, list | tuple) and data and all(isinstance(part, Tensor) for part in data):
        data = [part.detach().cpu().double().numpy() for part in data]
    if not isinstance(data, Tensor):
        if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
            raise DataError(f"{what} is a path. Read the file first, with torchsem.io.read_table.")
        try:
            array = np.asanyarray(data)
            if array.dtype.kind not in "biufO":
                raise TypeError(f"its type is {array.dtype}")
            array = np.ma.filled(array.astype(np.float64, copy=False), np.nan)
        except (TypeError, ValueError) as error:
            raise DataError(f"{what} must be an array of real numbers: {error}.") from None
        can_share_memory = array.flags.writeable and min(array.strides, default=0) >= 0
        data = torch.from_numpy(np.asarray(array) if can_share_memory else np.array(array))
    if data.is_complex():
        raise DataError(f"{what} must hold real numbers, not {data.dtype}.")
    return moved(data.detach(), device)


def read_columns(
    data: Any, names: Sequence[str], device: torch.device, ordered: Sequence[str] = ()
) -> Tensor:
    """The columns `names` of a table or array as an (n, p) tensor, with NaN for missing values."""
    refuse_list_of_tables(data)
    frame = as_frame(data)
    values = as_tensor(data if frame is None else frame_values(frame, names, ordered), device)
    if values.ndim != 2 or values.shape[1] != len(names):
        advice = _ADVICE_ON_SEQUENCES if values.ndim > 2 else ""
        raise DataError(
            f"The data must have shape (n, {len(names)}), with the columns {listing(names)}; "
            f"they have shape {tuple(values.shape)}.{advice}"
        )
    if not values.sum().isfinite() and (infinite := values.isinf().any(0)).any():
        raise DataError(f"The column {named(names, infinite)} has an infinite value.")
    return values


def read_labels(data: Any, ordered: Sequence[str]) -> Labels:
    """The category labels of those `ordered` items that have any (see `categories.labels_of`)."""
    if not ordered or (frame := as_frame(data)) is None:
        return {}
    places = locate(frame.columns.tolist(), ordered)
    by_item = {name: labels_of(frame.iloc[:, j]) for name, j in zip(ordered, places, strict=True)}
    return {name: labels for name, labels in by_item.items() if labels is not None}


def check_same_labels(parts: Sequence[Labels]) -> None:
    """Raise `DataError` unless every part of the data has the same labels for each ordered item."""
    items = {name for labels in parts for name in labels}
    if differing := [
        name for name in items if any(labels.get(name) != parts[0].get(name) for labels in parts)
    ]:
        raise DataError(
            f"The ordered item {differing[0]!r} has different categories in different parts of the "
            "data. Give every part the same ones."
        )


def named(names: Sequence[str], flags: Tensor) -> str:
    """The names whose entry in the boolean `flags` is true, quoted and joined for a message."""
    return listing(repr(name) for name, flag in zip(names, flags.tolist(), strict=True) if flag)


def order_is_doubtful(names: Sequence[str]) -> bool:
    """Whether numbered names such as x1, x3, x2 are out of their numerical order."""
    latest: dict[str, tuple[int, ...]] = {}
    for name in names:
        stem = re.sub(r"[0-9]+", "#", name)
        # Only the first digits are compared, since `int` refuses a very long string.
        numbers = tuple(int(digits[:18]) for digits in re.findall(r"[0-9]+", name))
        # With several numbers, as in t1_x2, either may be the one that runs fastest.
        before = latest.get(stem, numbers)
        if numbers < before and numbers[::-1] < before[::-1]:
            return True
        latest[stem] = numbers
    return False


def holds_tensors(value: Any) -> bool:
    """Whether `value` is a tensor, or a list, tuple or dict with one somewhere inside."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return any(holds_tensors(item) for item in value)
    return isinstance(value, Tensor)
