"""Running one of lavaan's calls: `sem`, `cfa`, `growth` or `lavaan`.

The arguments are translated (`_translation`) and adjusted to the chosen version of lavaan
(`_versions`). The model is then built and fitted, and refitted if a marker indicator is poor.
"""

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
from torchsem._wording import option
from torchsem.errors import OptionError, OptionWarning
from torchsem.lavaan._markers import better_markers, with_markers
from torchsem.lavaan._translation import AUTOMATIC, Call, is_default, translated, z_scores
from torchsem.lavaan._versions import BAD_MARKER_CRIT, for_version, note_on, version_of

# Where a call's defaults differ from those of `sem`.
_DEFAULTS = {
    "growth": {"meanstructure": True, "int_ov_free": False, "int_lv_free": True},
    "lavaan": dict.fromkeys(AUTOMATIC, False),
}


def _with_tables_listed(data: Any) -> Any:
    """The data, with an iterable of tables turned into a list, which marks them as imputations.

    Such tables may come from a generator, a `map` or a dict's values. A DataLoader, or a reader of
    one file's chunks, gives batches of one sample and stays a stream.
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
    """Fit a model as the lavaan call named `function` would.

    `options` are lavaan's arguments. `to_fit` has arguments of `SEMModule.fit` that replace the
    translated ones. Returns an `SEMResult`, or a `PooledResult` for a list of imputed tables.
    """
    given = {name.replace(".", "_"): plain(value) for name, value in options.items()}
    data = _with_tables_listed(data)
    if (
        isinstance(data, list | tuple)
        and data
        and all(as_frame(table) is not None for table in data)
    ):
        if not is_default(given.get("group")) and is_default(given.get("group_label")):
            given["group_label"] = labels_in(data[0], given["group"])  # One order for them all.
        return pool(run_call(function, model, table, given, to_fit) for table in data)
    defaults = {
        name: value
        for name, value in _DEFAULTS.get(function, {}).items()
        if is_default(given.get(name))
    }
    with recorded_warnings(is_quiet=given.get("warn") is False) as warned:
        as_written = translated(function, model, data, given | defaults)
        call = for_version(as_written, given)
        announce(call.notes)
        result = _with_sound_markers(call._replace(fit=call.fit | dict(to_fit or {})), given)
    call_source = written_call(
        f"torchsem.lavaan.{function}", ["model"] if data is None else ["model", "data"], given
    )
    record = replace(
        record_of(result).with_notes([*call.notes, *warned]),
        origin=Origin(as_written.spec, (("Call", call_source),)),
        lavaan_version=version_of(given),
    )
    return SEMResult(record)


def _fitted(call: Call) -> SEMResult:
    """Build the call's module and fit it.

    With `std_ov` the fit is to z-scores, and the module keeps their means and standard deviations,
    so that it takes new data in the original units.
    """
    device = float64_device(torch.get_default_device())
    module = SEMModule(call.spec, device=device, dtype=torch.float64, **call.build)
    if not call.std_ov:
        return revised(module.fit(**call.fit), model=module)
    data, units = z_scores(call)
    result = module.fit(**call.fit | {"data": data})
    order = [call.spec.observed.index(name) for name in module.columns]
    ModelParts(module).coding.prepend_units(*(unit[..., order].to(device) for unit in units))
    return revised(result, model=module)


def _with_sound_markers(call: Call, given: Mapping[str, Any]) -> SEMResult:
    """Fit the call, and fit it again with better markers if some turn out to be poor.

    A marker is the indicator whose loading is fixed at 1. It is poor if its correlation with the
    sum of the other indicators is below `bad_marker_crit`. Under lavaan 0.6's default of 0 nothing
    is replaced, and a note says what 0.7 would do.
    """
    is_chosen = not is_default(criterion := given.get("bad_marker_crit"))
    criterion = criterion if is_chosen else BAD_MARKER_CRIT[version_of(given)]
    if isinstance(criterion, bool) or not (
        isinstance(criterion, float | int) and 0 <= criterion < 1
    ):
        raise OptionError(f"bad_marker_crit must be at least 0 and below 1, not {criterion!r}.")
    with held_warnings() as warned:
        result = _fitted(call)
    limit = float(criterion) if criterion or is_chosen else BAD_MARKER_CRIT["0.7"]
    markers = better_markers(call.spec, record_of(result).fitted, limit)
    swaps = listing(f"{old} by {new}" for old, new in markers.values())
    what = f"replaces the marker {swaps}, as it hardly correlates with the other indicators"
    if markers and criterion and not isinstance(call.fit.get("data"), Iterator):
        with held_warnings() as warned_in_refit:
            refitted = _fitted(call._replace(spec=with_markers(call.spec, markers)))
        if refitted.converged:
            advice = f"{option('bad_marker_crit', 0)} keeps the first."
            message = f"As lavaan 0.7 does, this fit {what}. {advice}"
            note = Note(
                message,
                "marker_replaced",
                OptionWarning,
                markers=[old for old, _ in markers.values()],
                replacements=[new for _, new in markers.values()],
            )
            result = refitted
            warned = [note, *warned_in_refit]
    elif markers and not criterion:
        note = note_on(f"{what} ({option('bad_marker_crit')})")
        result = SEMResult(record_of(result).with_notes([note]))
    announce(warned)
    return result
