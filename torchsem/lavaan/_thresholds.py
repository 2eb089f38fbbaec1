"""What equal thresholds imply in lavaan 0.7, which follows Wu and Estabrook (2016)."""

from collections.abc import Mapping
from typing import Any

from torchsem._data.columns import as_frame
from torchsem._spec.editing import with_later_intercepts, with_lines
from torchsem._spec.groups import named_parameters
from torchsem._spec.syntax.lexer import quote
from torchsem.lavaan._translation import Call, tied_words


def _compares_ordered_items(call: Call) -> bool:
    """Whether the model has ordered items and several groups."""
    return bool(call.build["ordered"]) and len(call.build["groups"] or ()) > 1


def with_free_intercepts(call: Call, options: Mapping[str, Any]) -> Call:
    """Stop equal thresholds and equal intercepts from implying each other, as they do in 0.6.

    With equal thresholds, an item's intercept is free in the later groups unless it is constrained
    equal too. If `group_equal` lacks "intercepts", the factors' means are fixed at 0 by default.
    """
    if not (_compares_ordered_items(call) and tied_words(options)):
        return call
    spec = call.spec
    equal_kinds = tied_words(options)
    items = call.build["ordered"]
    if "thresholds" in equal_kinds:
        partial = options.get("group_partial", ())
        exempt = named_parameters([partial] if isinstance(partial, str) else partial)
        freed = [
            name for name in items if "intercepts" not in equal_kinds or (name, "~1", "") in exempt
        ]
        spec = with_later_intercepts(spec, freed, len(call.build["groups"]))
        if "intercepts" not in equal_kinds and not call.build.get("int_lv_free"):
            unstated = [
                name for name in spec.factors if (name, "~1", "") not in spec.parsed.parameters
            ]
            spec = with_lines(spec, [f"{quote(factor)} ~ 0*1" for factor in unstated])
    return call._replace(spec=spec, build=call.build | {"group_equal": sorted(equal_kinds)})


def with_fixed_binary_scales(call: Call, options: Mapping[str, Any]) -> Call:
    """Fix each binary item's scale at 1 in every group, if thresholds are constrained equal.

    One threshold cannot carry both the origin and the unit of an item to another group. The scale
    is the residual variance in the theta parameterization, and otherwise the scale factor.
    """
    if not _compares_ordered_items(call) or "thresholds" not in tied_words(options):
        return call
    op = "~~" if call.build.get("parameterization") == "theta" else "~*~"
    frame = as_frame(call.fit["data"])
    stated = call.spec.parsed.parameters
    if op == "~~" and "residuals" in tied_words(options):
        return call
    items = [item for item in call.build["ordered"] if frame is not None and item in frame]
    binary = [
        quote(item)
        for item in items
        if frame[item].nunique() == 2 and (item, op, item) not in stated
    ]
    return call._replace(spec=with_lines(call.spec, [f"{item} {op} 1*{item}" for item in binary]))
