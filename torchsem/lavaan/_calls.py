"""What the four calls share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torchsem._data.columns import as_frame
from torchsem._module.sem import SEMModule
from torchsem._notes import announce, recorded_warnings
from torchsem._results.origin import Origin, written_call
from torchsem._results.pooled import pool
from torchsem.lavaan._translation import AUTOMATIC, is_default, translated

_DEFAULTS = {
    "growth": {"meanstructure": True, "int_ov_free": False, "int_lv_free": True},
    "lavaan": dict.fromkeys(AUTOMATIC, False),
}


def run_call(
    function: str,
    model: Any,
    data: Any,
    options: Mapping[str, Any],
    to_fit: Mapping[str, Any] | None = None,
) -> Any:
    """`to_fit` has arguments of `fit` that replace the translated ones."""
    if isinstance(data, list | tuple) and data and all(as_frame(x) is not None for x in data):
        return pool(run_call(function, model, each, options, to_fit) for each in data)
    given = {name.replace(".", "_"): value for name, value in options.items()}
    defaults = {k: x for k, x in _DEFAULTS.get(function, {}).items() if is_default(given.get(k))}
    with recorded_warnings(is_quiet=given.get("warn") is False) as warned:
        call = translated(function, model, data, given | defaults)
        announce(call.notes)
        module = SEMModule(call.spec, dtype=torch.float64, **call.build)
        result = module.fit(**{**call.fit, **(to_fit or {})})
    if call.units is not None:
        order = [call.spec.observed.index(name) for name in module.columns]
        module.prepend_units(*(x[..., order] for x in call.units))
    written = written_call(
        f"torchsem.lavaan.{function}", ["model"] if data is None else ["model", "data"], given
    )
    origin = Origin(call.spec, (("Call", written),))
    return replace(result.with_notes([*call.notes, *warned]), model=module, origin=origin)
