"""Notes on a fit with latent interactions: what its reader needs, and cannot see in its tables.

An interaction such as `f:g` has two *parts*. They are centred, so the main effects hold at the
parts' means. Several groups share one *origin* for that centring, and a part's *anchor* is the item
whose means say how far each group lies from it.
"""

from collections.abc import Iterator

from torchsem._moments.sample import Sample
from torchsem._notes import Note, listing
from torchsem._spec.table import FIXED, ParameterTable
from torchsem._wording import option
from torchsem.errors import DataWarning

_MISSING_VALUES = Note(
    "The methods for missing values assume normal data, which products are not. A latent "
    "interaction is then biased unless the values are missing completely at random.",
    "interaction_with_missing_values",
)


def interaction_notes(table: ParameterTable, sample: Sample) -> Iterator[Note]:
    """Say where the main effects hold, and what the groups and any missing values assume."""
    yield _where_main_effects_hold(table, sample)
    if table.group_count > 1 and not table.origins:
        yield Note(
            "Without means, each group's products are centred on its own means. The groups' main "
            "effects then hold at different points, and must not be compared. Leave out "
            f"{option('means', False)}.",
            "no_shared_origin",
            DataWarning,
        )
    if anchors := _assumed_invariant(table):
        yield Note(
            "No intercept is constrained equal, so the groups' origins are matched by the means of "
            f"{listing(anchors)}. Comparing main effects assumes that those items are invariant.",
            "assumed_invariant",
            variables=anchors,
        )
    if any(stage.rows_for_a_pair < stage.count for stage in sample.stages):
        yield _MISSING_VALUES


def _where_main_effects_hold(table: ParameterTable, sample: Sample) -> Note:
    """A note that gives the value of each part at which the main effects hold."""
    means = sample.centers[0, 0]
    parts = dict.fromkeys(part for interaction in table.interactions for part in interaction.parts)
    conditions = [
        f"{part} is at its mean"
        if part in table.factors
        else f"{part} = {float(means[table.observed.index(part)]):.3g} (its mean)"
        for part in parts
    ]
    in_first_group = table.in_group(0) if table.origins else ""
    return Note(
        f"A product with a factor is centred, so the main effects hold where {listing(conditions)}"
        f"{in_first_group}. simple_slopes gives them at other values.",
        "centred_products",
        variables=list(parts),
    )


def _assumed_invariant(table: ParameterTable) -> list[str]:
    """The anchors whose intercepts are free to differ between the groups."""
    free_anchors = []
    for origin in table.origins:
        for part, anchor in zip(origin.interaction.parts, origin.anchors, strict=True):
            places = (table.row_places[anchor, "~1", "", group] for group in (0, origin.group))
            first_intercept, later_intercept = (table.rows[place].index for place in places)
            free_anchors += (
                [anchor] if anchor != part and first_intercept != later_intercept else []
            )
    return list(dict.fromkeys(free_anchors))


def hidden_restrictions(larger: ParameterTable, restricted: ParameterTable) -> str:
    """A sentence on the covariances of product indicators that only the larger model has."""

    def hidden_covariance_count(table: ParameterTable) -> int:
        rows = (row for row in table.rows if row.op == "~~" and row.index != FIXED)
        return sum(not table.is_shown(*row[:3]) for row in rows)

    if (count := hidden_covariance_count(larger) - hidden_covariance_count(restricted)) <= 0:
        return ""
    return (
        f"{count} of the degrees of freedom {'is' if count == 1 else 'are'} for covariances of the "
        "interaction's product indicators, which follow from the covariances that you added."
    )
