"""What equal thresholds imply in lavaan 0.7, which follows Wu and Estabrook (2016)."""

from collections.abc import Mapping
from typing import Any

from torchsem._data.columns import as_frame
from torchsem._spec.editing import with_later_intercepts, with_lines
from torchsem._spec.groups import named_parameters
from torchsem._spec.syntax.lexer import quote
from torchsem.lavaan._translation import Call, tied_words


def _compares_ordered_items(call: Call) -> bool:
    return bool(call.build["ordered"]) and len(call.build["groups"] or ()) > 1


def with_free_intercepts(call: Call, options: Mapping[str, Any]) -> Call:
    """Equal thresholds and equal intercepts no longer imply each other."""
    if not (_compares_ordered_items(call) and tied_words(options)):
        return call
    spec, words, items = call.spec, tied_words(options), call.build["ordered"]
    if "thresholds" in words:
        partial = options.get("group_partial", ())
        exempt = named_parameters([partial] if isinstance(partial, str) else partial)
        untied = [x for x in items if "intercepts" not in words or (x, "~1", "") in exempt]
        spec = with_later_intercepts(spec, untied, len(call.build["groups"]))
        if "intercepts" not in words and not call.build.get("int_lv_free"):
            unstated = [x for x in spec.factors if (x, "~1", "") not in spec.parsed.parameters]
            spec = with_lines(spec, [f"{quote(factor)} ~ 0*1" for factor in unstated])
    return call._replace(spec=spec, build=call.build | {"group_equal": sorted(words)})


def with_fixed_binary_scales(call: Call, options: Mapping[str, Any]) -> Call:
    """One threshold cannot carry both the origin and the unit of an item to another group."""
    if not _compares_ordered_items(call) or "thresholds" not in tied_words(options):
        return call
    op = "~~" if call.build.get("parameterization") == "theta" else "~*~"
    frame, stated = as_frame(call.fit["data"]), call.spec.parsed.parameters
    if op == "~~" and "residuals" in tied_words(options):
        return call
    items = [x for x in call.build["ordered"] if frame is not None and x in frame]
    binary = [quote(x) for x in items if frame[x].nunique() == 2 and (x, op, x) not in stated]
    return call._replace(spec=with_lines(call.spec, [f"{x} {op} 1*{x}" for x in binary]))
