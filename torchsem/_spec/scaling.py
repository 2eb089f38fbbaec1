"""Which factors have an arbitrary scale, and the one fixed parameter that sets it."""

from collections import defaultdict

from torchsem._spec.table import FIXED, ParameterTable


def scale_constraints(table: ParameterTable) -> dict[tuple[int, str], list[int]]:
    """For each (group, factor), the tied or fixed nonzero rows that change with its scale."""
    factors = set(table.factors)
    # A tie constrains no scale if all its rows change alike, as one factor's loadings do.
    ways = defaultdict(set)
    for row in table.rows:
        lhs, op, rhs = row.key
        ways[row.index].add((row.group, lhs in factors and lhs, op, rhs in factors and rhs))
    found: dict[tuple[int, str], list[int]] = defaultdict(list)
    for position, row in enumerate(table.rows):
        if (row.index == FIXED and row.value != 0) or (row.index >= 0 and len(ways[row.index]) > 1):
            for name in factors.intersection((row.lhs, row.rhs)):
                found[row.group, name].append(position)
    return found


def unit_setting_rows(table: ParameterTable) -> dict[tuple[int, str], int]:
    """The row that does nothing but choose a factor's unit, for each factor that has one.

    Such a row is a fixed variance, one fixed loading, or a composite's one fixed weight. Freeing
    it leaves the set of implied moments as it was. A factor comes before any factor that it is
    the marker of.
    """
    constraints = scale_constraints(table)
    unit_rows: dict[tuple[int, str], int] = {}
    for (group, factor), positions in constraints.items():
        own = [i for i in positions if table.rows[i].lhs == factor]
        row = table.rows[own[0]] if len(own) == 1 else None
        if (
            row
            and row.index == FIXED
            and (row.op in ("=~", "~") or (row.is_variance and row.value > 0))
        ):
            unit_rows[group, factor] = own[0]
    # A loading on a higher factor constrains the lower one unless it is the higher one's pin.
    while True:
        rows = set(unit_rows.values())
        kept = {key: pin for key, pin in unit_rows.items() if rows.issuperset(constraints[key])}
        if len(kept) == len(unit_rows):
            break
        unit_rows = kept
    ordered: dict[tuple[int, str], int] = {}
    while ready := {
        key: pin
        for key, pin in unit_rows.items()
        if table.rows[pin].is_variance or (key[0], table.rows[pin].rhs) not in unit_rows
    }:
        ordered.update(ready)
        unit_rows = {key: pin for key, pin in unit_rows.items() if key not in ready}
    return ordered
