"""Which factors have an arbitrary scale, and the one fixed parameter that sets it.

Rescaling a factor changes its loadings, paths and variance but not the implied moments, unless some
of those are fixed or constrained equal. Factors are keyed by (group, name), and rows by their
position in the parameter table.
"""

from collections import defaultdict

from torchsem._spec.table import FIXED, ParameterTable


def scale_constraints(table: ParameterTable) -> dict[tuple[int, str], list[int]]:
    """For each (group, factor), the rows that stop it from being rescaled.

    They are its rows that are fixed at a value other than 0, or constrained equal to a row that
    rescaling would change differently.
    """
    factors = set(table.factors)
    # Rows that are constrained equal restrict no scale if rescaling changes them all alike, as it
    # does one factor's loadings. So collect the ways in which each free parameter's rows change.
    ways = defaultdict(set)
    for row in table.rows:
        lhs, op, rhs = row.key
        ways[row.index].add((row.group, lhs in factors and lhs, op, rhs in factors and rhs))
    restricting_rows: dict[tuple[int, str], list[int]] = defaultdict(list)
    for position, row in enumerate(table.rows):
        if (row.index == FIXED and row.value != 0) or (row.index >= 0 and len(ways[row.index]) > 1):
            for name in factors.intersection((row.lhs, row.rhs)):
                restricting_rows[row.group, name].append(position)
    return restricting_rows


def unit_setting_rows(table: ParameterTable) -> dict[tuple[int, str], int]:
    """The row that does nothing but choose a factor's unit, for each factor that has one.

    Such a row is a fixed variance, one fixed loading, or a composite's one fixed weight. Freeing
    it leaves the set of implied moments as it was. A factor comes before any factor that it is
    the marker of.
    """
    constraints = scale_constraints(table)
    unit_rows: dict[tuple[int, str], int] = {}
    for (group, factor), positions in constraints.items():
        on_left = [i for i in positions if table.rows[i].lhs == factor]
        row = table.rows[on_left[0]] if len(on_left) == 1 else None
        if (
            row
            and row.index == FIXED
            and (row.op in ("=~", "~") or (row.is_variance and row.value > 0))
        ):
            unit_rows[group, factor] = on_left[0]
    # A fixed loading on a higher-order factor restricts the lower factor's scale too, unless it
    # only sets the higher one's unit. Drop the factors that are so restricted, until none is left.
    while True:
        rows = set(unit_rows.values())
        kept = {
            key: position
            for key, position in unit_rows.items()
            if rows.issuperset(constraints[key])
        }
        if len(kept) == len(unit_rows):
            break
        unit_rows = kept
    in_order: dict[tuple[int, str], int] = {}
    while ready := {
        key: position
        for key, position in unit_rows.items()
        if table.rows[position].is_variance or (key[0], table.rows[position].rhs) not in unit_rows
    }:
        in_order.update(ready)
        unit_rows = {key: position for key, position in unit_rows.items() if key not in ready}
    return in_order
