"""Cross-validation for a penalty path: folds of the rows, and the loss on a held-out fold."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._discrepancies.estimators import Estimator
from torchsem._distributions.joint import joint, of_group
from torchsem._linalg.structured.factor_cov import inverse_of
from torchsem._moments.sample import Sample
from torchsem._observation.summarise import summarise
from torchsem._runtime import seeded
from torchsem._solvers.objective import Objective
from torchsem._structure.structure import Structure
from torchsem.errors import DataError


def folds(rows: Rows, count: int, seed: int) -> Iterator[tuple[Rows, Rows]]:
    """The training and the held-out rows of each fold, with the groups spread evenly."""
    n = rows.values.shape[1]
    device = rows.values.device
    if count > min(part.shape[1] for part in rows.by_group()) // 2:
        raise DataError(f"cv={count} needs at least {2 * count} rows in each group.")
    order = torch.randperm(n, generator=seeded(seed), device="cpu").to(device)
    if rows.membership is not None:
        order = order[rows.membership[order].argsort(stable=True)]
    fold_of = order.argsort() % count
    if rows.clusters is not None:  # A cluster stays whole, or it would be held out from itself.
        labels, cluster_of = rows.clusters.unique(return_inverse=True)
        if len(labels) < 3 * count:
            raise DataError(f"cv={count} needs at least {3 * count} clusters.")
        fold_of = order[order < len(labels)][cluster_of] % count
    for fold in range(count):
        yield rows.where(fold_of != fold), rows.where(fold_of == fold)


def held_out_loss(
    structure: Structure, sample: Sample, estimator: Estimator, rows: Rows
) -> Callable[[Tensor], float]:
    """A function that gives the loss on the held-out `rows` at estimates θ, (1, q).

    The loss is −2 times the mean normal log-likelihood of a row, in the data's units. Unlike a
    discrepancy from the fold's own covariance, it favours the true model in a fold of any size.
    Ordered items have no such likelihood, so they do get that discrepancy. `sample` summarises the
    training rows, and supplies the centring and scaling.
    """
    log_scale = 0.0
    if sample.units is not None:
        observed_shares = (~rows.values[0].isnan()).to(rows.values.dtype).mean(0)
        shift = sample.units.shift[0]
        scale = sample.units.scale[0]
        rows = replace(rows, values=(rows.values - shift) / scale)
        log_scale = float(observed_shares @ scale.log())
    if not sample.has_likelihood:
        try:
            fold = estimator.kind.prepared(summarise(rows))
        except DataError as error:
            raise DataError(f"A held-out fold cannot be used; try fewer folds. {error}") from None
        objective = Objective(structure, estimator(fold))
        return lambda theta: float(objective.evaluate(theta).value)

    weights = rows.values.new_ones(rows.values.shape[1]) if rows.weights is None else rows.weights
    log_two_pi = weights.new_tensor(math.log(2 * math.pi))

    def loss(theta: Tensor) -> float:
        matrices = structure.matrices(theta[0])
        total = 0.0
        for group, (values,) in enumerate(rows.by_group()):
            implied = joint(structure, of_group(structure, matrices, group))
            is_observed = ~values.isnan()
            mean = implied.row_mean if structure.has_means else sample.stages[group].center
            inverse = inverse_of(implied.row_cov, None if is_observed.all() else is_observed)
            deviance = inverse.quadratic((values - mean).nan_to_num()) + inverse.logdet
            deviance = deviance.masked_fill(~inverse.is_regular, torch.nan)
            total += float(
                rows.split(weights)[group] @ (deviance + is_observed.sum(1) * log_two_pi)
            )
        return total / float(weights.sum()) + 2 * log_scale

    return loss
