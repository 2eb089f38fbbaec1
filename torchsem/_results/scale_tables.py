"""The tables that say how well a set of items measures its factor."""

from typing import TYPE_CHECKING

from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import AnyFit
from torchsem._results.tables import frame, labelled
from torchsem._spec.levels import plain_name
from torchsem._structure.reported.reliability import cronbachs_alpha, reliability, scoring_keys

if TYPE_CHECKING:
    from pandas import DataFrame


def reliabilities(
    fit: AnyFit, uncertainty: Uncertainty, standardized: bool, level: float
) -> "DataFrame":
    """The table of omega, average variance extracted (AVE) and alpha for each factor with items.

    `item_signs`, (groups, items, factors), is +1 or −1 for a factor's items and 0 for the rest. The
    inferred values alternate between omega and AVE.
    """
    structure = fit.structure
    table = structure.table
    item_signs = scoring_keys(structure, fit.theta[0])
    g, k = item_signs.any(1).nonzero(as_tuple=True)
    inferred = uncertainty.infer(
        lambda theta: reliability(structure, theta, item_signs, standardized)[:, g, k].flatten(1),
        level,
        "auto",
        table.group_count * (structure.layout.width + structure.p**2),
        groups=(g + 1).repeat_interleave(2).tolist(),
    )
    columns = {"factor": [table.factors[j] for j in k.tolist()], "group": g + 1}
    columns |= {"omega": inferred.estimate[0, ::2], "ave": inferred.estimate[0, 1::2]}
    parts = {"se": inferred.se, "ci_lower": inferred.lower, "ci_upper": inferred.upper}
    for offset, name in enumerate(("omega", "ave")):
        columns |= {f"{name}_{part}": values[0, offset::2] for part, values in parts.items()}
    columns["alpha"] = cronbachs_alpha(fit.sample.joint_cov()[0], item_signs, standardized)[g, k]
    columns["reversed"] = [
        ", ".join(
            plain_name(item) for item, sign in zip(table.observed, signs, strict=True) if sign < 0
        )
        for signs in item_signs[g, :, k].tolist()
    ]
    return labelled(frame(columns), table)
