"""From rows of data, or a covariance matrix, to a `Sample`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsem._data import checks
from torchsem._data.columns import as_frame, as_tensor, frame_values, locate, named
from torchsem._data.influence import HeldRows
from torchsem._data.missing import saturated_sample
from torchsem._data.sample import Moments, Sample
from torchsem._data.standardise import marked_as_standardised
from torchsem._linalg.matrices import diagonal, outer
from torchsem._linalg.products import gram
from torchsem._notes import Note, check_count
from torchsem._spec.table import ParameterTable
from torchsem.errors import DataError, DataWarning


@dataclass(frozen=True)
class Recipe:
    """How rows become moments; a bootstrap applies the same one to every resample."""

    table: ParameterTable
    standardize: bool = False
    keep_incomplete: bool = False
    ddof: int = 0
    keep_rows: bool = True  # Standard errors and tests need them; estimates alone do not.

    def where(self, group: int) -> str:
        return f" in the group {self.table.groups[group]!r}" if self.table.groups else ""


def centre(values: Tensor) -> tuple[Tensor, Tensor]:
    """Centred rows and their mean. Going by way of the first row makes a constant exactly 0."""
    first = values[..., :1, :]
    shifted = values - first
    offset = shifted.mean(-2, keepdim=True)
    return shifted.sub_(offset), (first + offset).squeeze(-2)


def usable_rows(
    values: Tensor, membership: Tensor | None, recipe: Recipe
) -> tuple[list[Tensor], list[Note]]:
    """The rows of each group that can be used, and a note on those that cannot."""
    checks.check_not_a_covariance(values)
    notes, total = [], len(values)
    if membership is not None and (unlabelled := membership < 0).any():
        values, membership = values[~unlabelled], membership[~unlabelled]
        notes.append(dropped_note(total - len(values), total, "no group label"))
    if values.sum().isnan():
        gaps = values.isnan()
        if (empty := gaps.all(0)).any():
            raise DataError(f"The column {named(recipe.table.observed, empty)} has no values.")
        drop = gaps.all(1) if recipe.keep_incomplete else gaps.any(1)
        if count := int(drop.sum()):
            reason = f"missing values in {named(recipe.table.observed, gaps.any(0))}"
            if not recipe.table.ordered:
                reason += '; missing="two_stage" or "fiml" would keep them'
            notes.append(
                dropped_note(count, total, "no values" if recipe.keep_incomplete else reason)
            )
            values, membership = values[~drop], None if membership is None else membership[~drop]
    groups = range(recipe.table.group_count)
    parts = [values] if membership is None else [values[membership == g] for g in groups]
    for g, part in enumerate(parts):
        if len(part) < 2:
            after = f" {notes[-1].message}" if notes else ""
            raise DataError(
                f"Too few rows{recipe.where(g)}: {len(part)}, and a covariance needs two.{after}"
            )
    return parts, notes


def dropped_note(count: int, total: int, reason: str) -> Note:
    return Note(f"Dropped {count} of {total} rows, which have {reason}.", None, DataWarning)


def sample_from_rows(parts: Sequence[Tensor], recipe: Recipe, checked: bool = True) -> Sample:
    """`parts` holds each group's rows, (n, p). Unchecked, they may be batches, (B, n, p)."""
    table = recipe.table
    shift = scale = None
    if recipe.standardize:
        shift, scale = _standardisation(parts, recipe, checked)
        parts = [(part - shift) / scale for part in parts]
    if table.ordered:
        from torchsem._data.ordinal import ordinal_sample

        sample = replace(ordinal_sample(parts[0], table.observed, table.ordered), ddof=recipe.ddof)
    elif recipe.keep_incomplete:
        places = [recipe.where(g) for g in range(len(parts))]
        sample = saturated_sample(parts, table.observed, table.means, places)
    else:
        sample = _complete_sample(parts, recipe)
    if recipe.standardize:
        sample = marked_as_standardised(sample, parts)
    if not checked:
        return sample
    if shift is not None and scale is not None and sample.center is not None:
        sample = replace(sample, center=shift + sample.center * scale, scale=scale[0])
    return inspected(sample, recipe)


def _standardisation(
    parts: Sequence[Tensor], recipe: Recipe, checked: bool
) -> tuple[Tensor, Tensor]:
    """One mean and deviation for all groups, so that their differences survive."""
    pooled = parts[0] if len(parts) == 1 else torch.cat(list(parts), -2)
    if recipe.keep_incomplete:
        shift = pooled.nanmean(-2, keepdim=True)
        varies = pooled.nan_to_num(-torch.inf).amax(-2) > pooled.nan_to_num(torch.inf).amin(-2)
        variances = (pooled - shift).square().nanmean(-2) * varies
    else:
        centred, mean = centre(pooled)
        shift, variances = mean.unsqueeze(-2), centred.square().mean(-2)
    if checked:
        checks.check_variances(variances, recipe.table.observed)
    return shift, variances.sqrt().unsqueeze(-2)


def _complete_sample(parts: Sequence[Tensor], recipe: Recipe) -> Sample:
    batches = [x if x.ndim == 3 else x.unsqueeze(0) for x in parts]
    rows, covs, means = zip(*(_summarised(x, recipe) for x in batches), strict=True)
    mean = torch.stack(means, 1)
    return Sample(
        recipe.table.observed,
        Moments(torch.stack(covs, 1), mean if recipe.table.means else None),
        tuple(x.shape[1] for x in batches),
        recipe.ddof,
        tuple(HeldRows(x, is_data=True) for x in rows) if recipe.keep_rows else None,
        center=mean[0],
    )


def _summarised(batch: Tensor, recipe: Recipe) -> tuple[Tensor, Tensor, Tensor]:
    """Centred rows, covariances and means. Rows that are not kept go by cache-sized pieces."""
    covs, means = [], []
    for piece in [batch] if recipe.keep_rows else batch.split(max(1, 2**17 // batch[0].numel())):
        centred, mean = centre(piece)
        covs.append(gram(centred.mT) / (batch.shape[1] - recipe.ddof))
        means.append(mean)
    return centred, torch.cat(covs), torch.cat(means)


def inspected(sample: Sample, recipe: Recipe) -> Sample:
    """One problem's sample, refused if a column is constant and marked if some are dependent."""
    cov = sample.moments.cov[0]
    for g, variances in enumerate(diagonal(cov)):
        checks.check_variances(variances, sample.names, recipe.where(g))
    dependent = () if sample.thresholds else checks.dependent_columns(cov, sample.names)
    return replace(sample, dependent=dependent) if dependent else sample


def read_covariance(cov: Any, names: Sequence[str], device: torch.device) -> Tensor:
    """A tensor (..., p, p). Labelled matrices are put in the model's order."""
    if isinstance(cov, list | tuple) and cov and as_frame(cov[0]) is not None:
        return torch.stack([read_covariance(one, names, device) for one in cov])
    if (frame := as_frame(cov)) is not None:
        numbered = frame.index.dtype.kind in "iu" and len(frame) == frame.shape[1]
        labels = (frame.columns if numbered else frame.index).tolist()
        cov = frame_values(frame.iloc[locate(labels, names, "row")], names)
    return as_tensor(cov, device, "cov")


def read_mean(mean: Any, names: Sequence[str], device: torch.device) -> Tensor:
    if isinstance(mean, list | tuple) and mean and hasattr(mean[0], "iloc"):
        return torch.stack([read_mean(one, names, device) for one in mean])
    if hasattr(mean, "iloc"):
        mean = (
            frame_values(mean, names)
            if mean.ndim == 2
            else mean.iloc[locate(list(mean.index), names)]
        )
    return as_tensor(mean, device, "mean")


def sample_from_moments(
    cov: Tensor, mean: Tensor | None, n: Any, recipe: Recipe, batched: bool = False
) -> Sample:
    """A sample from given moments, after a check of their shapes alone."""
    table, p = recipe.table, len(recipe.table.observed)
    if table.ordered or recipe.keep_incomplete:
        raise DataError("Ordered items and missing values need the rows of data, not cov=.")
    groups = (len(table.groups),) if table.groups else ()
    wanted = (*cov.shape[:batched], *groups, p, p)
    if cov.shape != wanted:
        shown = ("B",) * batched + (*groups, p, p)
        raise DataError(f"cov must have shape {shown}, not {tuple(cov.shape)}.".replace("'", ""))
    if (mean is None) == table.means:
        raise DataError(
            "The model has means, so cov= needs mean= beside it; or build it with means=False."
            if table.means
            else "The model has no mean structure to fit mean= to; build it with means=True."
        )
    if mean is not None and mean.shape != wanted[:-1]:
        raise DataError(f"mean must have shape {wanted[:-1]}, not {tuple(mean.shape)}.")
    counts = _counts(n, table.group_count)
    cov = cov.reshape(-1, table.group_count, p, p)
    mean = None if mean is None else mean.reshape(cov.shape[:-1])
    center = None if mean is None else mean[0].clone()
    scale = z_means = None
    if recipe.standardize:
        shares = cov.new_tensor(counts).unsqueeze(-1) / sum(counts)
        spread = diagonal(cov)
        if mean is not None:
            mean = mean - (shares * mean).sum(1, keepdim=True)
            spread = spread + mean.square()
        deviations = (shares * spread).sum(1, keepdim=True).sqrt()
        deviations = torch.where(deviations > 0, deviations, 1)
        cov, mean = cov / outer(deviations), None if mean is None else mean / deviations
        scale = deviations[0, 0]
        z_means = torch.zeros_like(cov[..., 0]) if mean is None else mean
    moments = Moments(cov.clone(), None if mean is None else mean.clone())
    return Sample(
        table.observed, moments, counts, recipe.ddof, center=center, scale=scale, z_means=z_means
    )


def _counts(n: Any, groups: int) -> tuple[int, ...]:
    if n is None:
        raise DataError("cov= needs n=, the number of rows it was computed from.")
    given = n.tolist() if hasattr(n, "tolist") else n
    counts = list(given) if isinstance(given, list | tuple) else [given]
    counts = [int(c) if isinstance(c, float) and c.is_integer() else c for c in counts]
    if len(counts) != groups:
        raise DataError(f"n must give one count for each of the model's {groups} group(s).")
    for count in counts:
        check_count("n", count, 2)
    return tuple(counts)


def symmetrised(sample: Sample) -> tuple[Sample, Tensor]:
    """The sample without rounding's asymmetry, and which members had more than that."""
    cov = sample.moments.cov
    skew = ((cov - cov.mT) / outer(diagonal(cov).abs().sqrt())).abs().amax((-3, -2, -1))
    return replace(sample, moments=sample.moments._replace(cov=(cov + cov.mT) / 2)), skew > 1e-4


def inspected_moments(sample: Sample, recipe: Recipe) -> Sample:
    """`inspected` for moments that the user gave, which may not be a covariance at all."""
    for what, tensor in zip(("cov", "mean"), sample.moments.tensors(), strict=False):
        if (broken := ~tensor.isfinite().flatten(0, -2).all(0)).any():
            raise DataError(
                f"{what} has a missing or infinite value for {named(sample.names, broken)}."
            )
    sample, asymmetric = symmetrised(sample)
    sample = inspected(sample, recipe)
    if asymmetric.any():
        raise DataError("cov is not symmetric. Give the full matrix, not one triangle.")
    if (
        sample.dependent
        and not checks.eigenvalues_exceed(sample.moments.cov, checks.INDEFINITE).all()
    ):
        raise DataError(
            "cov is not positive semidefinite, so no data have it as their covariance. Pairwise "
            'deletion can cause this; missing="two_stage" on the rows does not.'
        )
    return sample
