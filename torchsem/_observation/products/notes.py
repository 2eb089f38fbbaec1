"""What a reader of a fit with latent interactions needs to know, and cannot see in its tables."""

from collections.abc import Iterator

from torchsem._moments.sample import Sample
from torchsem._notes import Note, listing
from torchsem._spec.table import FIXED, ParameterTable
from torchsem.errors import DataWarning

_MISSING_VALUES = Note(
    "The methods for missing values assume normal data, which products are not. A latent "
    "interaction is then biased unless the values are missing completely at random."
)
_NO_SHARED_ORIGIN = Note(
    "Without means, each group's products are centred on its own means. The groups' main effects "
    "then hold at different points, and must not be compared. Leave out means=False.",
    None,
    DataWarning,
)


def interaction_notes(table: ParameterTable, sample: Sample) -> Iterator[Note]:
    yield Note(_where_main_effects_hold(table, sample))
    if table.group_count > 1 and not table.origins:
        yield _NO_SHARED_ORIGIN
    if anchors := _assumed_invariant(table):
        yield Note(
            "No intercept is constrained equal, so the groups' origins are matched by the means of "
            f"{listing(anchors)}. Comparing main effects assumes that those items are invariant."
        )
    if any(stage.rows_for_a_pair < stage.count for stage in sample.stages):
        yield _MISSING_VALUES


def _where_main_effects_hold(table: ParameterTable, sample: Sample) -> str:
    means = sample.centers[0, 0]
    parts = dict.fromkeys(part for each in table.interactions for part in each.parts)
    places = [
        f"{part} is at its mean"
        if part in table.factors
        else f"{part} = {float(means[table.observed.index(part)]):.3g} (its mean)"
        for part in parts
    ]
    group = table.in_group(0) if table.origins else ""
    return (
        f"A product with a factor is centred, so the main effects hold where {listing(places)}"
        f"{group}. simple_slopes gives them at other values."
    )


def _assumed_invariant(table: ParameterTable) -> list[str]:
    """The anchors whose intercepts are free to differ between the groups."""
    found = []
    for origin in table.origins:
        for part, anchor in zip(origin.interaction.parts, origin.anchors, strict=True):
            places = (table.row_places[anchor, "~1", "", group] for group in (0, origin.group))
            first, later = (table.rows[place].index for place in places)
            found += [anchor] if anchor != part and first != later else []
    return list(dict.fromkeys(found))


def hidden_restrictions(larger: ParameterTable, restricted: ParameterTable) -> str:
    """A sentence on the covariances of product indicators that only the larger model has."""

    def covariances(table: ParameterTable) -> int:
        rows = (row for row in table.rows if row.op == "~~" and row.index != FIXED)
        return sum(not table.is_shown(*row[:3]) for row in rows)

    if (count := covariances(larger) - covariances(restricted)) <= 0:
        return ""
    return (
        f"{count} of the degrees of freedom {'is' if count == 1 else 'are'} for covariances of the "
        "interaction's product indicators, which follow from the covariances that you added."
    )
