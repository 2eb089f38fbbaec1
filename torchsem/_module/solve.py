"""The fit as a differentiable function of the sample moments."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchsem._linalg.bures import batch_first
from torchsem._module.batching import Solved, solve_members
from torchsem._module.request import Request
from torchsem._module.sources import Source
from torchsem._notes import check_choice, warn, warn_unused
from torchsem._runtime import chunk_slices, computing, parallel_map
from torchsem._solvers.implicit import moment_gradients
from torchsem._solvers.objective import numbers_per_problem
from torchsem._structure.report import SCALES, reported
from torchsem._structure.start import neutral_values
from torchsem._structure.structure import Structure
from torchsem.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
)

_BUDGET = 2**25  # Numbers held at once.


def _warn_of(count: int, total: int, what: str, category: Any) -> None:
    if count:
        warn(f"solve: {count} of {total} problems {what}", category)


@dataclass
class _Job:
    """A call's settings, and after the forward its solutions. No iteration is kept."""

    structure: Structure
    request: Request
    n: Any
    start: Tensor | None
    solved: list[Solved] = field(default_factory=list)

    def solve(self, moments: Tensor) -> Tensor:
        """θ̂ (B, q) from (B, G, p, p), with any means as a last column."""
        structure, count, p = self.structure, len(moments), self.structure.p
        shape = (count, *[len(structure.table.groups)] * bool(structure.table.groups), p)
        mean = moments[..., p].reshape(shape) if moments.shape[-1] > p else None
        source = Source(moments[..., :p].reshape(*shape, p), None, mean, self.n, is_rows=False)
        workers = self.request.estimator.workers(moments.device)
        parts = parallel_map(
            lambda chunk: solve_members(structure, source, chunk, self.request, self.start),
            chunk_slices(count, _BUDGET // numbers_per_problem(structure), workers),
            workers,
        )
        self.solved = [part for part in parts if part is not None]
        theta = moments.new_full((count, structure.size), torch.nan)
        for part in self.solved:
            failed = part.flags[:, :2].any(1, keepdim=True)
            theta[part.members] = part.solution.theta.masked_fill(failed, torch.nan)
        flags = torch.cat([theta.new_zeros(0, 3), *(part.flags[:, :3] for part in self.solved)])
        failures, is_open, on_bound = map(int, flags.sum(0))
        _warn_of(
            count - len(flags),
            count,
            "have a matrix that cannot be used, and give NaN.",
            DataWarning,
        )
        _warn_of(failures, count, "did not converge, and give NaN.", ConvergenceWarning)
        _warn_of(is_open, count, "are not identified, and give NaN.", IdentificationWarning)
        _warn_of(
            on_bound, count, "are on a bound; the derivative keeps them there.", BoundaryWarning
        )
        return theta

    def pull_back(self, upstream: Tensor, moments: Tensor) -> Tensor:
        # A member that the loss leaves out gets zero, so that it cannot spoil the rest.
        wanted, kinks = (upstream != 0).any(1), 0
        gradient = torch.zeros_like(moments).masked_fill_(wanted[:, None, None, None], torch.nan)
        for part in self.solved:
            if (usable := ~part.flags[:, :2].any(1) & wanted[part.members]).any():
                members, objective = part.members[usable], part.fit.objective.select(usable)
                theta, on_bound = part.fit.theta[usable], part.flags[usable, 2]
                found, lost = moment_gradients(objective, theta, on_bound, upstream[members])
                gradient[members] = _joined(*found)
                kinks += int((lost & upstream[members].isfinite().all(1)).sum())
        message = "have a singular Hessian or barely touch a bound, so they have no derivative."
        _warn_of(kinks, len(upstream), message, BoundaryWarning)
        return gradient


def _joined(cov: Tensor, mean: Tensor | None = None) -> Tensor:
    return cov if mean is None else torch.cat([cov, mean.unsqueeze(-1)], -1)


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(moments: Tensor, job: _Job) -> Tensor:
        with computing(job.structure.p, moments.device):
            return job.solve(moments.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, _Job], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.job = inputs[1]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return _Gradient.apply(upstream, *ctx.saved_tensors, ctx.job), None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], moments: Tensor, job: _Job) -> tuple[Tensor, int]:
        theta = _Solution.apply(moments.movedim(in_dims[0], 0).flatten(0, 1), job)
        return theta.unflatten(0, (info.batch_size, -1)), 0


class _Gradient(torch.autograd.Function):
    """The backward as a function of its own, so that `torch.func` can map over it."""

    @staticmethod
    def forward(upstream: Tensor, moments: Tensor, job: _Job) -> Tensor:
        with computing(job.structure.p, moments.device):
            return job.pull_back(upstream.detach(), moments.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: object, output: Tensor) -> None:
        """Nothing needs saving."""

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise NotImplementedError("solve has first derivatives only.")

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, ...], upstream: Tensor, moments: Tensor, job: _Job
    ) -> tuple[Tensor, int]:
        upstream, mapped = batch_first(info, in_dims, upstream, moments)
        if in_dims[1] is None:  # Several gradients of the same problems, as in jacrev.
            return torch.stack([_Gradient.apply(each, moments, job) for each in upstream]), 0
        return _Gradient.apply(upstream.flatten(0, 1), mapped.flatten(0, 1), job).view_as(mapped), 0


def differentiable_fit(
    structure: Structure,
    cov: Tensor,
    mean: Tensor | None,
    n: Sequence[int] | None,
    request: Request,
    own: Tensor | None,
    select: str | Sequence[str] | None,
    scale: str,
) -> Tensor:
    table = structure.table
    check_choice("scale", scale, SCALES)
    names = [select] if isinstance(select, str) else select
    positions = (
        list(table.first_rows) if names is None else [table.position(name) for name in names]
    )
    shape = (*[len(table.groups)] * bool(table.groups), structure.p, structure.p)
    lead = cov.shape[: max(cov.ndim - len(shape), 0)]
    if cov.shape[len(lead) :] != shape or cov.is_complex() or not cov.numel():
        raise DataError(f"cov must be real and end in the shape {shape}, not {tuple(cov.shape)}.")
    if mean is not None and mean.shape != cov.shape[:-1]:
        raise DataError(f"mean must have shape {tuple(cov.shape[:-1])}, not {tuple(mean.shape)}.")
    if cov.device != structure.device:
        raise DataError(f"cov is on {cov.device} and the model is on {structure.device}.")
    if n is None and table.group_count > 1:
        raise DataError("With groups, solve needs n=, their sizes.")
    if n is not None and not table.groups:
        warn_unused("n", "in solve it only weights groups")
    # Finite differences of the answer are only as good as the solution is.
    request = replace(
        request, settings=replace(request.settings, safety_factor=1e5), check_units=False
    )
    moments = _joined(cov.double(), None if mean is None else mean.double())
    moments = moments.reshape(-1, table.group_count, *moments.shape[-2:])
    theta = _Solution.apply(moments, _Job(structure, request, 2 if n is None else n, own))
    if names is not None or scale != "raw":
        # Standing in for a failed member keeps NaN out of its gradient if the loss omits it.
        failed = theta.isnan().any(1, keepdim=True)
        stand_in = theta.masked_fill(failed, 0) + failed * neutral_values(structure)
        theta = reported(structure, stand_in, scale)[:, positions] + theta[:, :1].masked_fill(
            ~failed, 0
        )
    return theta.reshape(lead) if isinstance(select, str) else theta.reshape(*lead, len(positions))
