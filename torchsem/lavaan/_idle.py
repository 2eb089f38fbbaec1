"""What lavaan runs but changes nothing here. Each is taken out of the call, with a note."""

from collections.abc import Collection, Mapping
from typing import Any

from torchsem._notes import Note, listing
from torchsem._spec.editing import with_terms
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.syntax.statements import Term
from torchsem.errors import OptionWarning

IDLE = {
    **dict.fromkeys(
        ("parallel", "ncpus", "cl"), "resamples are fitted together, on torch's threads"
    ),
    "start": "start values come from the data, or from start() in the text",
    **dict.fromkeys(
        ("control", "optim_method"), "the solver is L-BFGS, with max_iterations= and tolerance="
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
    idle = {name: Note(f"{name}= has no effect: {why}.") for name, why in IDLE.items()}
    if not options.keys() & {"group", "sample_cov"}:  # Several matrices make groups too.
        message = "{}= has no effect: there is no group=."
        idle |= {
            x: Note(message.format(x), None, OptionWarning)
            for x in ("group_equal", "group_partial")
        }
    kept = {name: value for name, value in options.items() if name not in idle}
    return kept, [
        note for name, note in idle.items() if name in options and not _is_empty(options[name])
    ]


def without_fixed_variances(
    spec: ModelSpec, ordered: Collection[str]
) -> tuple[ModelSpec, list[Note]]:
    """With the delta parameterization, an item's residual variance is what is left of 1."""
    found = []

    def freed(lhs: str, term: Term) -> Term:
        is_number = [isinstance(x, float) for each in term.modifiers for x in each.values]
        if term.name == lhs and lhs in ordered and is_number and all(is_number):
            found.append(lhs)
            return Term(lhs)
        return term

    edited = with_terms(spec, "~~", freed)
    if not found:
        return spec, []
    message = (
        f"As in lavaan, fixing the variance of the ordered item {listing(found)} has no effect. "
        'It would with parameterization="theta".'
    )
    return edited, [Note(message, None, OptionWarning)]
