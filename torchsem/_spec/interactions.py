"""Latent interactions: a product such as `f:g` in `y ~ f:g` becomes a factor of its own.

Its indicators are products of two centred items, one from each part, and have free means, loadings
and variances (Marsh, Wen and Hau 2004; Lin, Wen, Marsh and Lin 2010). So nothing need be normally
distributed. `fault(message, position)` builds the exception for an error in the model syntax.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

from torchsem._spec.syntax.statements import Fault, Formula, Term


class Interaction(NamedTuple):
    """A latent product: its name, such as "f:g", its two parts, and its product indicators."""

    name: str
    parts: tuple[str, str]
    indicators: tuple[tuple[str, str], ...]  # for each, the two observed variables multiplied


def indicator_name(pair: tuple[str, str]) -> str:
    """The name of the indicator that is the product of two observed variables."""
    return f"({pair[0]} × {pair[1]})"


def find_interactions(formulas: Sequence[Formula], fault: Fault) -> tuple[Interaction, ...]:
    """The products in `formulas` that have a factor as a part, each with its indicators.

    The two parts' items are paired in order, as far as the shorter list goes. An observed part is
    paired with every item of the other part.
    """
    factors = {name for formula in formulas if formula.op in ("=~", "<~") for name in formula.lhs}
    interactions: dict[str, Interaction] = {}
    for formula in formulas:
        for name in (*formula.lhs, *(term.name for term in formula.rhs)):
            parts = name.split(":")
            if len(parts) == 1 or name in factors or not factors.intersection(parts):
                continue
            if formula.op != "~" or name in formula.lhs or len(parts) > 2:
                message = f"A product with a factor, such as {name}, must be a predictor with two"
                raise fault(f"{message} parts.", formula.position)
            if name not in interactions:
                if (twin := ":".join(parts[::-1])) in interactions:
                    raise fault(
                        f"{name} is the same as {twin}; write it one way.", formula.position
                    )
                measures = [_measures(part, name, factors, formulas, fault) for part in parts]
                count = (
                    max(map(len, measures))
                    if min(map(len, measures)) == 1
                    else min(map(len, measures))
                )
                pairs = tuple(
                    (measures[0][k % len(measures[0])], measures[1][k % len(measures[1])])
                    for k in range(count)
                )
                interactions[name] = Interaction(name, (parts[0], parts[1]), pairs)
    return tuple(interactions.values())


def _measures(
    part: str, product: str, factors: set[str], formulas: Sequence[Formula], fault: Fault
) -> list[str]:
    """The observed variables that stand for one part of a product.

    They are the part itself if it is observed, or else the items that measure it and nothing else.
    """
    paths = {
        (lhs, term.name) if formula.op == "=~" else (term.name, lhs): None
        for formula in formulas
        for lhs in formula.lhs
        for term in formula.rhs
        if formula.op in ("=~", "~") and term.name
    }
    if part not in factors:
        if not any(part in path for path in paths):
            raise fault(f"{product} needs {part} itself in the model, as a main effect.", 0)
        return [part]
    cause_counts = Counter(effect for _, effect in paths)
    items = (
        term.name
        for formula in formulas
        if formula.op == "=~" and part in formula.lhs
        for term in formula.rhs
    )
    pure_items = [
        item
        for item in dict.fromkeys(items)
        if item and item not in factors and cause_counts[item] == 1
    ]
    if len(pure_items) < 2:
        message = f"{product} needs two observed items that measure {part} and nothing else."
        raise fault(message, 0)
    return pure_items


def implied_formulas(
    interactions: Sequence[Interaction], formulas: Sequence[Formula]
) -> Iterator[Formula]:
    """Yield the formulas that latent products add to a model.

    They are the products' loadings, and residual covariances among indicators that have an item's
    measurement error in common.
    """
    covarying = {
        frozenset((lhs, term.name))
        for formula in formulas
        for lhs in formula.lhs
        for term in formula.rhs
        if formula.op == "~~"
    }
    # An observed part stands for itself in an indicator, so it has no measurement error.
    error_free = {part for interaction in interactions for part in interaction.parts}

    def share_errors(a: Sequence[str], b: Sequence[str]) -> bool:
        """Whether an item of `a` and one of `b` have the same error, or errors that covary."""
        errors = ((one, other) for one in a for other in b if not error_free & {one, other})
        return any(one == other or frozenset((one, other)) in covarying for one, other in errors)

    for interaction in interactions:
        yield Formula(
            (interaction.name,),
            "=~",
            tuple(Term(indicator_name(pair)) for pair in interaction.indicators),
        )
    pairs = [pair for interaction in interactions for pair in interaction.indicators]
    for a, b in combinations(pairs, 2):
        if share_errors(a, b):
            yield Formula((indicator_name(a),), "~~", (Term(indicator_name(b)),))
    for pair in pairs:
        if share_errors(pair[:1], pair[1:]):  # A skewed error covaries with its own square.
            yield Formula((indicator_name(pair),), "~~", tuple(map(Term, dict.fromkeys(pair))))
