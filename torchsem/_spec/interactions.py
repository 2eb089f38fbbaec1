"""Products with a factor, such as `y ~ f:g`, as factors of their own with product indicators.

Each indicator is the product of two centred items, and has a free mean, loading and variance
(Marsh, Wen and Hau 2004; Lin, Wen, Marsh and Lin 2010). So nothing need be normal.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

from torchsem._spec.syntax.statements import Fault, Formula, Term


class Interaction(NamedTuple):
    name: str
    parts: tuple[str, str]
    indicators: tuple[tuple[str, str], ...]  # the two observed variables behind each


def indicator_name(pair: tuple[str, str]) -> str:
    return f"({pair[0]} × {pair[1]})"


def find_interactions(formulas: Sequence[Formula], fault: Fault) -> tuple[Interaction, ...]:
    factors = {name for x in formulas if x.op in ("=~", "<~") for name in x.lhs}
    found: dict[str, Interaction] = {}
    for formula in formulas:
        for name in (*formula.lhs, *(term.name for term in formula.rhs)):
            parts = name.split(":")
            if len(parts) == 1 or name in factors or not factors.intersection(parts):
                continue
            if formula.op != "~" or name in formula.lhs or len(parts) > 2:
                message = f"A product with a factor, such as {name}, must be a predictor with two"
                raise fault(f"{message} parts.", formula.position)
            if name not in found:
                if (twin := ":".join(parts[::-1])) in found:
                    raise fault(
                        f"{name} is the same as {twin}; write it one way.", formula.position
                    )
                sides = [_measures(x, name, factors, formulas, fault) for x in parts]
                count = max(map(len, sides)) if min(map(len, sides)) == 1 else min(map(len, sides))
                pairs = tuple(
                    (sides[0][k % len(sides[0])], sides[1][k % len(sides[1])]) for k in range(count)
                )
                found[name] = Interaction(name, (parts[0], parts[1]), pairs)
    return tuple(found.values())


def _measures(
    part: str, product: str, factors: set[str], formulas: Sequence[Formula], fault: Fault
) -> list[str]:
    """An observed variable itself, or the items that measure a factor and nothing else."""
    paths = {
        (lhs, term.name) if x.op == "=~" else (term.name, lhs): None
        for x in formulas
        for lhs in x.lhs
        for term in x.rhs
        if x.op in ("=~", "~") and term.name
    }
    if part not in factors:
        if not any(part in path for path in paths):
            raise fault(f"{product} needs {part} itself in the model, as a main effect.", 0)
        return [part]
    causes = Counter(effect for _, effect in paths)
    items = (term.name for x in formulas if x.op == "=~" and part in x.lhs for term in x.rhs)
    found = [x for x in dict.fromkeys(items) if x and x not in factors and causes[x] == 1]
    if len(found) < 2:
        message = f"{product} needs two observed items that measure {part} and nothing else."
        raise fault(message, 0)
    return found


def implied_formulas(
    interactions: Sequence[Interaction], formulas: Sequence[Formula]
) -> Iterator[Formula]:
    """The loadings, and the covariances of residuals that have an item's error in common."""
    linked = {
        frozenset((lhs, term.name))
        for x in formulas
        for lhs in x.lhs
        for term in x.rhs
        if x.op == "~~"
    }
    exact = {x for each in interactions for x in each.parts}  # These have no error of their own.

    def share_errors(a: Sequence[str], b: Sequence[str]) -> bool:
        errors = ((x, y) for x in a for y in b if not exact & {x, y})
        return any(x == y or frozenset((x, y)) in linked for x, y in errors)

    for each in interactions:
        yield Formula((each.name,), "=~", tuple(Term(indicator_name(x)) for x in each.indicators))
    pairs = [pair for each in interactions for pair in each.indicators]
    for a, b in combinations(pairs, 2):
        if share_errors(a, b):
            yield Formula((indicator_name(a),), "~~", (Term(indicator_name(b)),))
    for pair in pairs:
        if share_errors(pair[:1], pair[1:]):  # A skewed error covaries with its own square.
            yield Formula((indicator_name(pair),), "~~", tuple(map(Term, dict.fromkeys(pair))))
