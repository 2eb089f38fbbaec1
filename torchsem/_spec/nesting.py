"""Whether one model is another with some of its parameters fixed or constrained equal."""

from torchsem._spec.table import DERIVED, FIXED, ParameterTable


def restricts(restricted: ParameterTable, larger: ParameterTable) -> bool:
    """Whether `larger` can give every row the value that it has in `restricted`.

    A parameter that a table lacks is fixed at 0. False proves nothing, since two nested models may
    be written with different parameters.
    """
    if not set(larger.constraints) <= set(restricted.constraints):
        return False

    def settings(table: ParameterTable) -> dict[object, tuple[int, object]]:
        return {(row.key, row.group): (row.index, row.varies_by or row.value) for row in table.rows}

    narrow, wide = settings(restricted), settings(larger)
    for row in larger.rows:  # A random slope with a free mean can equal any fixed slope.
        is_added = row.varies_by in set(larger.random_slopes) - set(restricted.random_slopes)
        if is_added and (mean := wide[(row.varies_by, "~1", ""), row.group])[0] >= 0:
            del wide[(row.varies_by, "~1", ""), row.group]
            wide[row.key, row.group] = mean
    taken_by: dict[int, tuple[int, object]] = {}
    for parameter in narrow.keys() | wide.keys():
        needed, offered = (table.get(parameter, (FIXED, 0.0)) for table in (narrow, wide))
        if offered[0] >= 0 and needed[0] != DERIVED and not isinstance(needed[1], str):
            offered = taken_by.setdefault(offered[0], needed)
        if offered != needed:
            return False
    return True
