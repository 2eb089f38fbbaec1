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
from torchsem._wording import option
from torchsem.errors import OptionError
from torchsem.lavaan._translation import Call


def _indicators(model: ParsedModel) -> dict[str, list[str]]:
    """The names of each composite's indicators, in the order of the model syntax."""
    weights = (
        [parameter for parameter in model.parameters.values() if parameter.is_weight]
        if model.composites
        else []
    )
    return {
        name: [parameter.rhs for parameter in weights if parameter.lhs == name]
        for name in model.composites
    }


def with_first_weights(call: Call, options: Mapping[str, Any]) -> Call:
    """Fix each composite's first weight at 1, unless the syntax gives it a value or frees it."""
    indicators = _indicators(call.spec.parsed)
    if not indicators or call.build.get("auto_fix_first") is False:
        return call

    def fixed(composite: str, term: Term) -> Term:
        settings = [
            value
            for modifier in term.modifiers
            if modifier.kind == "set"
            for value in modifier.values
        ]
        is_open = all(isinstance(setting, str) for setting in settings)  # It has labels at most.
        if is_open and indicators.get(composite, [None])[0] == term.name:
            return term._replace(modifiers=(*term.modifiers, Modifier("set", (1.0,))))
        return term

    return call._replace(spec=with_terms(call.spec, "<~", fixed))


def checked(call: Call, options: Mapping[str, Any]) -> Call:
    """Return the call, or raise OptionError if the two kinds of composite differ in its model."""
    model = call.spec.parsed
    if not (indicators := _indicators(model)):
        return call
    all_indicators = {name for names in indicators.values() for name in names}
    others = [parameter for parameter in model.parameters.values() if not parameter.is_weight]
    explained = {
        parameter.rhs if parameter.op == "=~" else parameter.lhs
        for parameter in others
        if parameter.op in ("=~", "~")
    }
    unexplained = {*model.observed, *model.factors} - explained - indicators.keys()
    used_elsewhere = any({parameter.lhs, parameter.rhs} & all_indicators for parameter in others)
    if (
        len(indicators) > 1
        or unexplained != all_indicators
        or used_elsewhere
        or indicators.keys() & explained
    ):
        raise OptionError(
            f"{option('version', '0.7')} supports one composite (<~), whose indicators are the "
            f"only predictors and appear nowhere else. {option('version', '0.6')} fits this model, "
            "with the indicators of each composite free to covary with the other predictors."
        )
    return call


def with_modelled_indicators(call: Call, options: Mapping[str, Any]) -> Call:
    """State the indicators' variances and covariances, so that they are not fixed predictors.

    They then count in the baseline model and in the log-likelihood.
    """
    names = [
        quote(name) for indicators in _indicators(call.spec.parsed).values() for name in indicators
    ]
    lines = [f"{a} ~~ {b}" for a, b in combinations_with_replacement(names, 2)]
    return call._replace(spec=with_lines(call.spec, lines))
