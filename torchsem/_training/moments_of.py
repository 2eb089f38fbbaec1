"""The moments of a batch's model variables, with the gradient kept, as `solve` takes them."""

from typing import Any

import torch

from torchsem._linalg.distance.bures import answer_dtype
from torchsem._moments.moments import Moments
from torchsem._observation import capabilities
from torchsem._runtime import full_precision, working_dtype
from torchsem._state.module import ModelParts
from torchsem._training.batch_moments import batch_moments
from torchsem._training.clustered import clustered_batches
from torchsem._training.features import checked_clusters
from torchsem._training.step import row_reader
from torchsem._training.step_rows import step_rows


def moments_of(model: ModelParts, data: Any, group: Any, cluster: Any, mask: Any) -> Moments:
    """Each group's covariance, and its mean if the model has means, for `SEMModule.moments_of`.

    A group with fewer than two rows, or clusters in a two-level model, gets a covariance of NaN.
    """
    observation = model.observation
    table = model.structure.table
    observation.require(capabilities.MOMENTS_OF)
    with full_precision(model.structure.device):
        if observation.needs_clusters:
            batches = clustered_batches(model, data, group, cluster, mask, None)
            by_group = zip(*(batch.moments().tensors() for batch in batches), strict=True)
            cov, mean = map(torch.stack, by_group)
            has_cov = torch.stack([batch.count > 1 for batch in batches])
            dtype = model.store.answer_dtype
        else:
            checked_clusters(observation, cluster, "A batch")
            x, membership = step_rows(row_reader(model), data, group, mask, least_rows=2)
            dtype = answer_dtype(x, model.module.raw_uniqueness)
            x = observation.batch_variables(x.to(working_dtype(x.device)), membership, None)
            batch = batch_moments(x, membership, table.group_count, dense=True)
            assert batch.cov is not None
            cov, mean, has_cov = batch.cov, batch.mean, batch.has_cov
    cov = cov.masked_fill(~has_cov[:, None, None], torch.nan)
    if not table.groups:
        cov, mean = cov.squeeze(-3), mean.squeeze(-2)
    return Moments(cov.to(dtype), mean.to(dtype) if table.means else None)
