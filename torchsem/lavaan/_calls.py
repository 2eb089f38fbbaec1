"""What the four calls share."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch.utils.data import DataLoader

from torchsem._data.columns import as_frame, holds_tensors, is_stream
from torchsem._data.groups import labels_in
from torchsem._module.sem import SEMModule
from torchsem._notes import Note, announce, held_warnings, listing, recorded_warnings
from torchsem._options import plain
from torchsem._results.origin import Origin, written_call
from torchsem._results.pooled import pool
from torchsem._results.result import SEMResult, record_of, revised
from torchsem._runtime import float64_device
from torchsem._state.module import ModelParts
from torchsem.errors import OptionError, OptionWarning
from torchsem.lavaan._markers import better_markers, with_markers
from torchsem.lavaan._translation import AUTOMATIC, Call, is_default, translated, z_scores
from torchsem.lavaan._versions import BAD_MARKER_CRIT, for_version, note_on, version_of

_DEFAULTS = {
    "growth": {"meanstructure": True, "int_ov_free": False, "int_lv_free": True},
    "lavaan": dict.fromkeys(AUTOMATIC, False),
}


def _with_tables_listed(data: Any) -> Any:
    """Tables from a generator, a `map` or a dict's values are imputations, as those in a list are.

    A DataLoader, or a reader of one file's chunks, gives batches of one sample.
    """
    if not is_stream(data) or isinstance(data, DataLoader) or hasattr(data, "get_chunk"):
        return data
    items = iter(data)
    first = list(itertools.islice(items, 1))
    if first and not holds_tensors(first[0]) and as_frame(first[0]) is not None:
        return [*first, *items]
    return itertools.chain(first, items) if items is data else data


def run_call(
    function: str,
    model: Any,
    data: Any,
    options: Mapping[str, Any],
    to_fit: Mapping[str, Any] | None = None,
) -> Any:
    """`to_fit` has arguments of `fit` that replace the translated ones."""
    given = {name.replace(".", "_"): plain(value) for name, value in options.items()}
    data = _with_tables_listed(data)
    if isinstance(data, list | tuple) and data and all(as_frame(x) is not None for x in data):
        if not is_default(given.get("group")) and is_default(given.get("group_label")):
            given["group_label"] = labels_in(data[0], given["group"])  # One order for them all.
        return pool(run_call(function, model, each, given, to_fit) for each in data)
    defaults = {k: x for k, x in _DEFAULTS.get(function, {}).items() if is_default(given.get(k))}
    with recorded_warnings(is_quiet=given.get("warn") is False) as warned:
        as_written = translated(function, model, data, given | defaults)
        call = for_version(as_written, given)
        announce(call.notes)
        result = _with_sound_markers(call._replace(fit=call.fit | dict(to_fit or {})), given)
    written = written_call(
        f"torchsem.lavaan.{function}", ["model"] if data is None else ["model", "data"], given
    )
    record = replace(
        record_of(result).with_notes([*call.notes, *warned]),
        origin=Origin(as_written.spec, (("Call", written),)),
        lavaan_version=version_of(given),
    )
    return SEMResult(record)


def _fitted(call: Call) -> SEMResult:
    device = float64_device(torch.get_default_device())
    module = SEMModule(call.spec, device=device, dtype=torch.float64, **call.build)
    if not call.std_ov:
        return revised(module.fit(**call.fit), model=module)
    data, units = z_scores(call)
    result = module.fit(**call.fit | {"data": data})
    order = [call.spec.observed.index(name) for name in module.columns]
    ModelParts(module).coding.prepend_units(*(x[..., order].to(device) for x in units))
    return revised(result, model=module)


def _with_sound_markers(call: Call, given: Mapping[str, Any]) -> SEMResult:
    """Fit; and if a marker turns out to be poor, fit again with a better one, or say so."""
    is_chosen = not is_default(least := given.get("bad_marker_crit"))
    least = least if is_chosen else BAD_MARKER_CRIT[version_of(given)]
    if isinstance(least, bool) or not (isinstance(least, float | int) and 0 <= least < 1):
        raise OptionError(f"bad_marker_crit must be at least 0 and below 1, not {least!r}.")
    with held_warnings() as warned:
        result = _fitted(call)
    limit = float(least) if least or is_chosen else BAD_MARKER_CRIT["0.7"]
    markers = better_markers(call.spec, record_of(result).fitted, limit)
    swaps = listing(f"{old} by {new}" for old, new in markers.values())
    what = f"replaces the marker {swaps}, as it hardly correlates with the other indicators"
    if markers and least and not isinstance(call.fit.get("data"), Iterator):
        with held_warnings() as again:
            other = _fitted(call._replace(spec=with_markers(call.spec, markers)))
        if other.converged:
            message = f"As lavaan 0.7 does, this fit {what}. bad_marker_crit=0 keeps the first."
            result, warned = other, [Note(message, None, OptionWarning), *again]
    elif markers and not least:
        note = note_on(f"{what} (bad_marker_crit=)")
        result = SEMResult(record_of(result).with_notes([note]))
    announce(warned)
    return result
