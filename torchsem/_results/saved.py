"""Saving a result as a JSON file, and loading it as a `SavedResult`.

The file holds the numbers and tables as they were computed, and no rows of data. In this module,
`record` is the file's top-level object.
"""

import contextlib
import hashlib
import json
import math
import os
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsem._files import read_bytes, write_text
from torchsem._inference.hypotheses.of_fit import ChiSquareTest
from torchsem._notes import check_choice
from torchsem._options import Scale
from torchsem._results import tables
from torchsem._results.reports.contents import Overview
from torchsem._results.reports.fit_indices import FitIndices
from torchsem._results.reports.outline import Outline
from torchsem._results.reports.reporting import Reporting
from torchsem._results.reports.summary import Section
from torchsem._results.reports.text import counts_text
from torchsem._structure.reported.report import SCALES
from torchsem._version import __version__
from torchsem.errors import DataError, OptionError, SEMError

if TYPE_CHECKING:
    from pandas import DataFrame

_KIND = "torchsem result"
# Format 1 has no exploratory blocks in its outline, and format 2 none of `_OWN_TABLES`.
_FORMAT = 3
# The top-level keys that a file may have.
_PARTS = {"kind", "format", "written_by", "values", "outline", "overview", "origin", "keys"}
_PARTS |= {"test", "fit_indices", "tables"}
_INFERENCE_COLUMNS = {
    "lhs",
    "op",
    "rhs",
    "group",
    "est",
    "se",
    "z",
    "pvalue",
    "ci_lower",
    "ci_upper",
}
# The columns that each stored table must have.
_COLUMNS = {
    **dict.fromkeys(("estimates", "effects", "factor_correlations"), _INFERENCE_COLUMNS),
    "r_squared": {"variable", "group", "r2"},
    "icc": {"variable", "group", "icc"},
}
# The tables that only some kinds of model have, likewise.
_OWN_TABLES = {
    "item_parameters": {"item", "parameter", "of", "est", "se"},
    "class_shares": {"class", "est", "se"},
    "class_profiles": {"class", "variable", "est", "se"},
}


def _encoded(value: Any) -> Any:
    """A value in JSON's types. JSON lacks NaN and infinity, so NaN becomes {"float": "nan"}."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _encoded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value if value is None or isinstance(value, str | float | int) else str(value)


def _decoded(entry: dict[str, Any]) -> Any:
    """The hook for `json.loads` that restores the NaNs and infinities of `_encoded`."""
    return float(entry["float"]) if entry.keys() == {"float"} else entry


def save(
    result: Any,
    outline: Outline,
    overview: Overview,
    path: str | os.PathLike[str],
    with_tests: bool,
    own_tables: dict[str, "DataFrame"],
) -> None:
    """Write an `SEMResult` or a `PooledResult` to `path`.

    Without `with_tests`, the test of fit and the fit indices are neither computed nor stored.
    """

    def value_or_reason(compute: Any) -> Any:
        """What `compute()` returns, or a string that says why this fit has no such value."""
        if not with_tests:
            return "The result was saved before its tests and indices were computed."
        try:
            return compute()
        except SEMError as error:
            return str(error)

    frames = {f"estimates {scale}": result.estimates(scale) for scale in SCALES}
    frames |= {f"effects {scale}": result.effects(scale) for scale in SCALES}
    frames |= {"r_squared": result.r_squared(), "factor_correlations": result.factor_correlations()}
    with contextlib.suppress(OptionError):  # Most kinds of model have none.
        frames["icc"] = result.icc()
    frames |= own_tables
    sections, remarks, has_errors, origin = overview
    record = {
        "kind": _KIND,
        "format": _FORMAT,
        "written_by": __version__,
        "values": {name: getattr(result, name) for name in SavedResult.__annotations__},
        "outline": outline._asdict() | {"has_errors": has_errors, "remarks": remarks},
        "overview": sections,
        "origin": origin,
        "test": value_or_reason(lambda: asdict(result.test())),
        "fit_indices": value_or_reason(result.fit_indices),
        "tables": {name: table.to_dict("list") for name, table in frames.items()},
    }
    encoded = _encoded(record)
    write_text(path, json.dumps(encoded | {"keys": _digest_of_keys(encoded)}, allow_nan=False))


def _digest_of_keys(record: dict[str, Any]) -> str:
    """A fingerprint of a file's keys, but not of its values, to show that none was changed."""

    def keys(value: Any) -> list[Any]:
        if not isinstance(value, dict) or value.keys() == {"float"}:
            return []
        return [[key, keys(item)] for key, item in sorted(value.items()) if key != "keys"]

    return hashlib.sha256(json.dumps(keys(record)).encode()).hexdigest()[:16]


def _check_undamaged(result: "SavedResult", record: dict[str, Any]) -> None:
    """Read every part now, so that a damaged file raises here and not in later use.

    The keys are first compared with their fingerprint, if the file has one.
    """
    if record.keys() - _PARTS or record.get("keys", digest := _digest_of_keys(record)) != digest:
        raise KeyError("keys")
    for name, table in record["tables"].items():
        if not (_COLUMNS | _OWN_TABLES)[name.split()[0]] <= table.keys():
            raise KeyError(name)
    for scale in SCALES:
        result.estimates(scale), result.effects(scale)
    result.r_squared(), result.factor_correlations(), result.summary()
    with contextlib.suppress(OptionError):  # The reason why a fit has no test was stored instead.
        result.test()
    with contextlib.suppress(OptionError):
        if not {"npar", "df", "cfi", "tli", "rmsea", "srmr"} <= result.fit_indices().keys():
            raise KeyError("fit_indices")


class SavedResult(Reporting):
    """What `load_result` returns: the numbers of an `SEMResult`, under the same names.

    It has that result's status, notes, counts, tensors and tables, with 95% intervals. What
    needs the data, such as another test or modification indices, needs the fit again.
    """

    status: str
    notes: tuple[str, ...]
    n: int
    df: int
    loss: float
    converged: bool
    iterations: int
    estimator: str
    solver: str
    se_method: str | None
    observed: tuple[str, ...]
    parameter_names: tuple[str, ...]
    theta: Tensor
    se: Tensor
    vcov: Tensor | None
    implied_cov: Tensor
    implied_mean: Tensor | None
    sample_cov: Tensor

    def __init__(self, record: dict[str, Any]) -> None:
        if absent := {"outline", "overview", "test", "fit_indices", "tables"} - record.keys():
            raise KeyError(absent)
        self._stored = record
        for name, kind in SavedResult.__annotations__.items():
            value = record["values"][name]
            if isinstance(value, list) and kind in (Tensor, Tensor | None):
                value = torch.tensor(value, dtype=torch.float64, device="cpu")
            setattr(self, name, tuple(value) if isinstance(value, list) else value)

    @property
    def _outline(self) -> Outline:
        stored = self._stored["outline"]
        return Outline(**{name: stored[name] for name in Outline._fields if name in stored})

    def _overview(self, in_full: bool = False) -> Overview:
        stored = self._stored
        outline = stored["outline"]
        sections = [Section(title, list(map(tuple, rows))) for title, rows, _ in stored["overview"]]
        record = stored.get("origin", [("Version", f"torchsem {stored['written_by']}")])
        return Overview(sections, outline["remarks"], outline["has_errors"], record)

    def _table(self, name: str, level: float = 0.95) -> "DataFrame":
        if level != 0.95:
            raise OptionError("A saved result has only its 95% intervals.")
        return tables.frame(self._stored["tables"][name])

    def _entry(self, name: str) -> Any:
        """The stored test or fit indices. A string in their place is the reason to raise."""
        if isinstance(entry := self._stored[name], str):
            raise OptionError(entry)
        return entry

    def estimates(self, scale: Scale = "raw", *, level: float = 0.95) -> "DataFrame":
        check_choice("scale", scale, SCALES)
        return self._table(f"estimates {scale}", level)

    def effects(self, scale: Scale = "raw") -> "DataFrame":
        check_choice("scale", scale, SCALES)
        return self._table(f"effects {scale}")

    def factor_correlations(self) -> "DataFrame":
        return self._table("factor_correlations")

    def r_squared(self) -> "DataFrame":
        return self._table("r_squared")

    def icc(self) -> "DataFrame":
        if "icc" not in self._stored["tables"]:
            raise OptionError("Intraclass correlations need a model with two levels.")
        return self._table("icc")

    def _own_tables(self) -> dict[str, "DataFrame"]:
        return {name: self._table(name) for name in _OWN_TABLES if name in self._stored["tables"]}

    def _own_table(self, name: str, needs: str) -> "DataFrame":
        if name not in self._stored["tables"]:
            raise OptionError(f"{name} is saved only after a fit with {needs}.")
        return self._table(name)

    def item_parameters(self) -> "DataFrame":
        return self._own_table("item_parameters", 'estimator="mml"')

    def class_shares(self) -> "DataFrame":
        return self._own_table("class_shares", "classes=")

    def class_profiles(self) -> "DataFrame":
        return self._own_table("class_profiles", "classes=")

    def test(self) -> ChiSquareTest:
        return ChiSquareTest(**self._entry("test"))

    def fit_indices(self) -> dict[str, float]:
        return FitIndices(self._entry("fit_indices"))

    def __repr__(self) -> str:
        return f"<SavedResult {self.estimator}: {self.status}, {counts_text(self.n, self.df)}>"


def load_result(path: str | os.PathLike[str]) -> SavedResult:
    """A result that `SEMResult.save` wrote, in this version or an earlier one."""
    try:
        record = json.loads(read_bytes(path), object_hook=_decoded)
        if record["kind"] != _KIND:
            raise ValueError
        if record["format"] not in range(1, _FORMAT + 1):
            raise DataError(f"The result has format {record['format']}, from a later torchsem.")
        result = SavedResult(record)
        _check_undamaged(result, record)
        return result
    except DataError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise DataError(
            f"{os.fspath(path)} does not hold a saved result, or it is damaged."
        ) from None
