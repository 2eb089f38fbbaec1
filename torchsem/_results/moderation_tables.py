"""The tables of what depends on a moderator. `tables` describes the shared arguments."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsem._inference.conditional_effects import KINDS, ConditionalEffects
from torchsem._inference.errors.uncertainty import Inferred, Uncertainty
from torchsem._inference.significance_regions import significance_regions
from torchsem._inference.slopes import Equation, Moderation, Setting
from torchsem._notes import check_choice
from torchsem._observation.kinds import observation_of
from torchsem._results.tables import evaluation_cost, frame, inference_columns, labelled
from torchsem._structure.structure import Structure
from torchsem.errors import OptionError

if TYPE_CHECKING:
    from pandas import DataFrame


def _with_places(rows: "DataFrame", places: dict[str, Tensor], repeats: int = 1) -> "DataFrame":
    """The table with the moderator's values, in columns after its name."""
    for position, (name, values) in enumerate(places.items(), 5):
        rows.insert(position, name, values[0].repeat_interleave(repeats).cpu().numpy())
    return rows


def simple_slopes(
    uncertainty: Uncertainty, moderation: Moderation, scale: str, level: float, ci: str
) -> "DataFrame":
    """The table of the predictor's slope in each equation, at each value of the moderator."""
    keys = [
        (equation.outcome, "~", moderation.predictor, equation.group + 1, moderation.moderator)
        for equation in moderation.equations
        for _ in moderation.setting.points
    ]
    structure = moderation.structure
    cost = evaluation_cost(structure)
    inferred = uncertainty.infer(lambda x: moderation.slopes(x, scale), level, ci, cost)
    rows = frame(inference_columns(keys, inferred, "moderator"))
    return labelled(_with_places(rows, moderation.places(uncertainty.theta)), structure.table)


def conditional_effects(
    structure: Structure,
    uncertainty: Uncertainty,
    predictor: str,
    outcome: str,
    setting: Setting,
    scale: str,
    level: float,
    ci: str,
) -> "DataFrame":
    """The table of direct, indirect and total effects at each value of the moderator."""
    effects = ConditionalEffects(structure, predictor, outcome, setting)
    keys = [
        (outcome, "~", predictor, group + 1, setting.moderator, kind)
        for group in range(structure.table.group_count)
        for _ in setting.points
        for kind in KINDS
    ]
    cost = evaluation_cost(structure)
    inferred = uncertainty.infer(lambda x: effects.effects(x, scale), level, ci, cost)
    rows = frame(inference_columns(keys, inferred, "moderator", "effect"))
    rows = _with_places(rows, effects.places(uncertainty.theta), len(KINDS))
    return labelled(rows, structure.table)


def _regions(
    uncertainty: Uncertainty, moderation: Moderation, equation: Equation, level: float
) -> Iterator[dict[str, Any]]:
    """One equation's rows of `johnson_neyman`."""
    predictor, moderator = moderation.predictor, moderation.moderator
    if any(
        term.parts.count(moderator) > 1 + (predictor == moderator)
        for term in equation.terms
        if predictor in term.parts
    ):
        raise OptionError(f"The slope on {predictor} is not linear in {moderator}.")
    places = moderation.at((0, 1), False, equation).places(uncertainty.theta)
    mean, one_above = places["value"][0].tolist()
    deviation = one_above - mean
    cost = evaluation_cost(moderation.structure)

    def slopes_at(z_scores: Sequence[float]) -> Inferred:
        # Raw values, so that the errors of the moderator's mean and variance do not count.
        at_values = moderation.at([mean + deviation * z for z in z_scores], True, equation)
        return uncertainty.infer(
            lambda theta: at_values.slopes(theta, "raw"), level, uncertainty.wald_interval, cost
        )

    for start, end, slope in significance_regions(slopes_at, level):
        yield {
            "lhs": equation.outcome,
            "op": "~",
            "rhs": predictor,
            "group": equation.group + 1,
            "moderator": moderator,
            "lower": mean + deviation * start,
            "upper": mean + deviation * end,
            "lower_sd": start,
            "upper_sd": end,
            "slope": slope,
        }


def johnson_neyman(uncertainty: Uncertainty, moderation: Moderation, level: float) -> "DataFrame":
    """The table of the moderator's ranges in which a slope is significant, and those between."""
    rows = [
        region
        for equation in moderation.equations
        for region in _regions(uncertainty, moderation, equation, level)
    ]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return labelled(frame(columns), moderation.structure.table)


def moderators_of(structure: Structure) -> list[str]:
    """The names of the columns that `moderators=` gave. A model without any is refused."""
    table = structure.table
    if not (names := list(dict.fromkeys(table.rows[k].rhs for k in table.moderated_rows))):
        raise OptionError("The model has no moderators=. For a product, use simple_slopes.")
    return names


def moderated_parameters(
    structure: Structure, uncertainty: Uncertainty, setting: Setting, level: float
) -> "DataFrame":
    """The table of each parameter that the moderator changes, at each of its values.

    A variance's interval is symmetric on the log scale, on which it is moderated.
    """
    table, theta, moderator = structure.table, uncertainty.theta, setting.moderator
    check_choice("moderator", moderator, names := moderators_of(structure))
    setting.check_held([name for name in names if name != moderator], "a moderated parameter")
    mean, deviation = setting.covariates[moderator]
    points = theta.new_tensor(setting.points)
    points = points if setting.is_raw else mean + deviation * points
    held = theta.new_tensor(
        [setting.hold.get(x, setting.covariates[x][0]) for x in table.covariates]
    )
    is_moderator = theta.new_tensor([name == moderator for name in table.covariates]).bool()
    covariates = torch.where(is_moderator, points[:, None, None, None], held)
    targets = [k for slope, k in table.moderated_rows.items() if table.rows[slope].rhs == moderator]

    def values(theta: Tensor) -> Tensor:
        m = observation_of(table).at_covariates(structure, structure.matrices(theta), covariates)
        return structure.row_values(m)[..., targets].permute(1, 2, 0).flatten(1)

    rows = [table.rows[k] for k in targets for _ in points]
    cost = len(points) * evaluation_cost(structure)
    inferred = uncertainty.infer(values, level, uncertainty.wald_interval, cost)
    is_variance = theta.new_tensor([row.is_variance for row in rows]).bool()
    ratio = ((inferred.upper - inferred.estimate) / inferred.estimate).exp()
    inferred = inferred._replace(
        lower=torch.where(is_variance, inferred.estimate / ratio, inferred.lower),
        upper=torch.where(is_variance, inferred.estimate * ratio, inferred.upper),
    )
    keys = [(*row[:3], row.group + 1, moderator) for row in rows]
    places = {"at": (points - mean) / deviation, "value": points}
    places = {name: x.repeat(1, len(targets)) for name, x in places.items()}
    estimates = frame(inference_columns(keys, inferred, "moderator"))
    return labelled(_with_places(estimates, places), table)
