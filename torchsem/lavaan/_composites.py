"""Composites (`<~`) as lavaan 0.7 has them.

There a composite carries every covariance between its indicators and the other variables. In
lavaan 0.6 and in `SEMModule` it is an outcome of its indicators, with no disturbance. The two are
one model when the indicators of a single composite are all that the model leaves unexplained.
"""

from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import Any

from torchsem._spec.editing import with_lines, with_terms
from torchsem._spec.parsed import ParsedModel
from torchsem._spec.syntax.lexer import quote
from torchsem._spec.syntax.statements import Modifier, Term
from torchsem.errors import OptionError
from torchsem.lavaan._translation import Call


def _indicators(model: ParsedModel) -> dict[str, list[str]]:
    weights = [m for m in model.parameters.values() if m.is_weight] if model.composites else []
    return {name: [m.rhs for m in weights if m.lhs == name] for name in model.composites}


def with_first_weights(call: Call, options: Mapping[str, Any]) -> Call:
    indicators = _indicators(call.spec.parsed)
    if not indicators or call.build.get("auto_fix_first") is False:
        return call

    def fixed(composite: str, term: Term) -> Term:
        settings = [x for each in term.modifiers if each.kind == "set" for x in each.values]
        is_open = all(isinstance(setting, str) for setting in settings)  # It has labels at most.
        if is_open and indicators.get(composite, [None])[0] == term.name:
            return term._replace(modifiers=(*term.modifiers, Modifier("set", (1.0,))))
        return term

    return call._replace(spec=with_terms(call.spec, "<~", fixed))


def checked(call: Call, options: Mapping[str, Any]) -> Call:
    """Refuse a model in which the two kinds of composite differ."""
    model = call.spec.parsed
    if not (indicators := _indicators(model)):
        return call
    own = {name for names in indicators.values() for name in names}
    said = [m for m in model.parameters.values() if not m.is_weight]
    explained = {m.rhs if m.op == "=~" else m.lhs for m in said if m.op in ("=~", "~")}
    unexplained = {*model.observed, *model.factors} - explained - indicators.keys()
    used_elsewhere = any({m.lhs, m.rhs} & own for m in said)
    if len(indicators) > 1 or unexplained != own or used_elsewhere or indicators.keys() & explained:
        raise OptionError(
            'version="0.7" supports one composite (<~), whose indicators are the only predictors '
            'and appear nowhere else. version="0.6" fits this model, with the indicators of each '
            "composite free to covary with the other predictors."
        )
    return call


def with_modelled_indicators(call: Call, options: Mapping[str, Any]) -> Call:
    """The indicators count in the baseline model and the log-likelihood, as predictors do not."""
    names = [quote(x) for own in _indicators(call.spec.parsed).values() for x in own]
    lines = [f"{a} ~~ {b}" for a, b in combinations_with_replacement(names, 2)]
    return call._replace(spec=with_lines(call.spec, lines))
