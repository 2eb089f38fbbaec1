"""Options and syntax that lavaan accepts and that have no effect here.

Each is taken out of the call, with a note.
"""

from collections.abc import Collection, Mapping
from typing import Any

from torchsem._notes import Note, listing
from torchsem._spec.editing import with_terms
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.syntax.statements import Term
from torchsem._wording import option
from torchsem.errors import OptionWarning

# Each option that has no effect, with a template for the reason that its note gives.
IDLE = {
    **dict.fromkeys(
        ("parallel", "ncpus", "cl"), "resamples are fitted together, on torch's threads"
    ),
    "start": "start values come from the data, or from start() in the text",
    **dict.fromkeys(
        ("control", "optim_method"), "the solver is L-BFGS, with {max_iterations} and tolerance="
    ),
    **dict.fromkeys(
        ("check_start", "check_gradient", "check_post", "check_vcov"), "every fit is checked"
    ),
    **dict.fromkeys(("baseline", "h1", "implied", "loglik"), "it is computed when it is needed"),
    **dict.fromkeys(("debug", "representation"), "it concerns lavaan's own workings"),
}


def _is_empty(value: Any) -> bool:
    return isinstance(value, list | tuple) and not value


def without_idle_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], list[Note]]:
    """The options that have an effect, and a note for each of the others that is not empty."""
    idle = {}
    for name, template in IDLE.items():
        why = template.format(max_iterations=option("max_iterations"))
        idle[name] = Note(f"{name}= has no effect: {why}.", "unused_option", option=name)
    if not options.keys() & {"group", "classes", "sample_cov"}:  # Several matrices are groups.
        for name in ("group_equal", "group_partial"):
            message = f"{option(name)} has no effect: there is no {option('group')}."
            idle[name] = Note(message, "unused_option", OptionWarning, option=name)
    kept = {name: value for name, value in options.items() if name not in idle}
    return kept, [
        note for name, note in idle.items() if name in options and not _is_empty(options[name])
    ]


def without_fixed_variances(
    spec: ModelSpec, ordered: Collection[str]
) -> tuple[ModelSpec, list[Note]]:
    """The model without the values that it fixes for ordered items' variances, and a note on them.

    In the delta parameterization an item's total variance is 1, so its residual variance follows
    from the other parameters and cannot be fixed.
    """
    items = []

    def freed(lhs: str, term: Term) -> Term:
        is_number = [
            isinstance(value, float) for modifier in term.modifiers for value in modifier.values
        ]
        if term.name == lhs and lhs in ordered and is_number and all(is_number):
            items.append(lhs)
            return Term(lhs)
        return term

    edited = with_terms(spec, "~~", freed)
    if not items:
        return spec, []
    message = (
        f"As in lavaan, fixing the variance of the ordered item {listing(items)} has no effect. "
        f"It would with {option('parameterization', 'theta')}."
    )
    return edited, [Note(message, "fixed_variance_ignored", OptionWarning, variables=items)]
