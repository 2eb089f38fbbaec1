"""The kinds of data, and which of them a model has."""

import functools
import pkgutil
from dataclasses import replace
from typing import Any

import torch

from torchsem._observation import capabilities
from torchsem._observation.base import ObservationModel
from torchsem._spec.defaults import build_table
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.table import ParameterTable
from torchsem._structure.structure import Structure
from torchsem.errors import OptionError

# A new kind of data is a folder beside this file, and a line here.
KINDS = [
    "torchsem._observation.levels.model:TwoLevelRows",
    "torchsem._observation.products.model:RowsWithProducts",
    "torchsem._observation.ordered.model:OrderedRows",
    "torchsem._observation.ordered.logit:LogitRows",
    "torchsem._observation.levels.random_slopes:RowsWithRandomSlopes",
    "torchsem._observation.varying.model:VaryingRows",
    "torchsem._observation.varying.model:VaryingItems",
    "torchsem._observation.classes.model:LatentClasses",
    "torchsem._observation.classes.model:OrderedClasses",
]

_class_named = functools.cache(pkgutil.resolve_name)


def special_kinds() -> list[type[ObservationModel]]:
    """Every kind of data but plain continuous rows."""
    return [_class_named(name) for name in KINDS]


def observation_of(table: ParameterTable) -> ObservationModel:
    """The observation model that a parameter table calls for.

    If several kinds apply, one of them must be a subclass of all the others.
    """
    applying = [kind for kind in special_kinds() if kind.applies_to(table)]
    kinds = [kind for kind in applying if sum(issubclass(other, kind) for other in applying) == 1]
    if len(kinds) > 1:
        raise OptionError(
            f"{kinds[1].title.capitalize()} cannot be combined with {kinds[0].title}."
        )
    return (kinds[0] if kinds else ObservationModel)(table)


def structure_of(table: ParameterTable, device: torch.device) -> Structure:
    """The map from θ to the moments that this model's kind of data shows."""
    return observation_of(table).structure_class(table, device)


def model_table(spec: ModelSpec, **options: Any) -> ParameterTable:
    """The parameter table for the arguments of `SEMModule`, if its kind of data allows them.

    An argument that is some kind's `keyword` goes into the table's `data_options`.
    """
    keywords = [kind.keyword for kind in special_kinds() if kind.keyword in options]
    data_options = tuple((keyword, options.pop(keyword)) for keyword in keywords)
    table = build_table(spec, **options)
    if data_options:
        table = replace(table, data_options=data_options)
    observation = observation_of(table)
    if table.fixed_predictors:
        observation.require(capabilities.FIXED_PREDICTORS)
    if options.get("effect_coding"):
        observation.require(capabilities.EFFECT_CODING)
    return table
