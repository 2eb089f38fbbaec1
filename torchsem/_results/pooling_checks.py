"""Whether some fits are of one model to imputations of one table, as `pool` needs.

The data have n rows and p observed variables.
"""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from torchsem._moments.influence import HeldInfluence
from torchsem._moments.sample import Sample
from torchsem._notes import Note, listing
from torchsem._observation import capabilities
from torchsem._results.record import FitRecord
from torchsem._results.result import SEMResult, record_of
from torchsem._wording import option
from torchsem.errors import DataWarning, OptionError

# Two values count as equal within this share of their column's largest, since centring rounds them.
_SAME_VALUE = 1e-12
# Imputations share every observed value, so some variable should have more than this share in both.
_LEAST_SHARED = 0.1


def _model_of(record: FitRecord) -> str:
    """A string that is equal for two fits of the same model, whatever their start values."""
    table = record.fitted.structure.table
    rows = [row._replace(start=None) for row in table.rows]
    rest = table.groups, table.definitions, table.constraints, table.rotations, table.fixed_x
    return repr((table.observed, rows, rest))  # As text, NaNs in rotation targets compare equal.


def _must_agree() -> dict[str, Callable[[FitRecord], object]]:
    """What pooled fits must have in common: its name in a message, and how to read it."""
    group_options = f"{option('groups')} or {option('group_label')}"
    data_options = f"{option('standardize')}, {option('weights')} or {option('cluster')}"
    return {
        f"its groups or their order (set it with {group_options})": lambda record: (
            record.fitted.structure.table.groups
        ),
        "its model or ordered items' categories": _model_of,
        "its estimator": lambda record: record.estimator,
        f"{option('bounds')} or {option('debias')}": lambda record: (
            record.fitted.bounds,
            getattr(record.fitted, "noise_share", None) is None,
        ),
        "its number of rows": lambda record: sum(record.fitted.sample.row_counts),
        "its standard errors or test": lambda record: (
            record.se_method,
            record.default_test,
            record.chosen_test,
        ),
        data_options: lambda record: (
            record.fitted.sample.units is None,
            record.fitted.sample.design is None,
        ),
    }


def checked_for_pooling(given: Iterable[SEMResult]) -> tuple[SEMResult, ...]:
    """The results as a tuple. Raises OptionError if they cannot be pooled."""
    results = tuple(given) if isinstance(given, Iterable) else ()
    if len(results) < 2 or not all(isinstance(result, SEMResult) for result in results):
        raise OptionError(
            "pool needs a list of at least two results of fit, one for each imputation."
        )
    record_of(results[0]).fitted.observation.require(capabilities.POOLING)
    for what, read in _must_agree().items():
        expected = read(record_of(results[0]))
        for number, result in enumerate(results, 1):
            if read(record_of(result)) != expected:
                raise OptionError(
                    f"Fit {number} differs from the first in {what}, so they cannot be pooled."
                )
    failed = [
        f"{number} ({result.status})"
        for number, result in enumerate(results, 1)
        if not result.is_regular
    ]
    if failed:
        raise OptionError(
            f"These fits cannot be pooled: {listing(failed)}. Mend the model, or leave them out."
        )
    if any(result.vcov is None or not result.se.isfinite().all() for result in results):
        raise OptionError("Pooling needs standard errors from every fit.")
    return results


def _may_share_rows(a: Sample, b: Sample) -> bool:
    """Whether two samples could be imputations of one table, whatever the order of their rows.

    Imputations agree wherever a value was observed. So the answer is False only if both samples
    hold their rows, and no variable has more than a tenth of its values in both.
    """
    sorted_a, sorted_b = _sorted_columns(a), _sorted_columns(b)
    if sorted_a is None or sorted_b is None:
        return True
    rounding = _SAME_VALUE * sorted_a.abs().amax(1, keepdim=True)
    # A value of `a` has a match if some value of `b` lies within rounding of it.
    upper = torch.searchsorted(sorted_b, sorted_a + rounding)
    matches = upper > torch.searchsorted(sorted_b, sorted_a - rounding)
    return bool(matches.double().mean(1).max() > _LEAST_SHARED)


def _sorted_columns(sample: Sample) -> Tensor | None:
    """Each variable's values, sorted, (p, n), in the data's units.

    Returns None unless the sample has complete rows in memory.
    """
    if not sample.is_complete or sample.influence is None or sample.is_streamed:
        return None
    parts = []
    for stage in sample.stages:
        if not isinstance(stage.influence, HeldInfluence):
            return None
        parts.append(stage.influence.rows[0] + stage.center)
    rows = torch.cat(parts)
    rows = rows if sample.units is None else rows * sample.units.scale + sample.units.shift
    return rows.mT.sort().values.contiguous()


def notes_on_imputations(results: Sequence[SEMResult]) -> list[Note]:
    """A warning if the fits' data are all the same, or have nothing in common."""
    first = results[0]
    # A fit by likelihood has no sample covariances, so its estimates have to tell.
    compared = "theta" if first.sample_cov.isnan().any() else "sample_cov"
    of_first = getattr(first, compared)
    if all(torch.equal(getattr(result, compared), of_first) for result in results):
        message = "All the fits have the same data. The imputer must draw at random."
        return [Note(message, "identical_imputations", DataWarning)]
    samples = [record_of(result).fitted.sample for result in results]
    if not all(_may_share_rows(samples[0], sample) for sample in samples):
        message = (
            "The fits' data have no values in common, so they are not imputations of one "
            "table. Rubin's rules do not hold for separate samples or parts of one."
        )
        return [Note(message, "not_imputations", DataWarning)]
    return []
