"""The fit as a differentiable function of the sample moments."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsem._module.batching import Solved, solve_members
from torchsem._module.request import Request
from torchsem._module.sources import Source
from torchsem._notes import check_choice, warn
from torchsem._runtime import chunk_slices, computing, parallel_map, worker_count
from torchsem._solvers.batched import member_cost
from torchsem._solvers.implicit import moment_gradients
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


class _ImplicitSolution(torch.autograd.Function):
    """θ̂ (B, q) from covariances and means. Only the solution is saved, not the iterations."""

    @staticmethod
    def forward(
        cov: Tensor,
        mean: Tensor | None,
        n: Any,
        structure: Structure,
        request: Request,
        own: Tensor | None,
        solved: list[Solved],
    ) -> Tensor:
        source = Source(
            cov.detach(), None, None if mean is None else mean.detach(), n, is_rows=False
        )
        theta = cov.new_full((len(cov), structure.size), torch.nan)
        with computing(structure.p, cov.device):
            workers = 1 if request.estimator.function else worker_count(cov.device)
            chunks = chunk_slices(len(cov), _BUDGET // member_cost(structure), workers)
            parts = parallel_map(
                lambda chunk: solve_members(structure, source, chunk, request, own), chunks, workers
            )
        solved += [part for part in parts if part is not None]
        flags = torch.cat([theta.new_zeros(0, 3), *(part.flags[:, :3] for part in solved)])
        for part in solved:
            theta[part.members] = part.solution.theta.masked_fill(
                part.flags[:, :2].any(1, keepdim=True), torch.nan
            )
        failed, is_open, on_bound = map(int, flags.sum(0))
        _warn_of(
            len(cov) - len(flags),
            len(cov),
            "have a matrix that this estimator cannot use, and give NaN.",
            DataWarning,
        )
        _warn_of(failed, len(cov), "did not converge, and give NaN.", ConvergenceWarning)
        _warn_of(is_open, len(cov), "are not identified, and give NaN.", IdentificationWarning)
        _warn_of(
            on_bound, len(cov), "are on a bound; the derivative keeps them there.", BoundaryWarning
        )
        return theta

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        cov, mean, _, ctx.structure, _, _, ctx.solved = inputs
        ctx.shapes = [x.shape for x in (cov, mean) if x is not None]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        count, groups, p = len(upstream), ctx.structure.table.group_count, ctx.structure.p
        shapes = ((count, groups, p, p), (count, groups, p))[: len(ctx.shapes)]
        gradients = [upstream.new_full(shape, torch.nan) for shape in shapes]
        wanted, kinks = (upstream != 0).any(1), 0
        with computing(p, upstream.device):
            for part in ctx.solved:
                usable = ~part.flags[:, :2].any(1) & wanted[part.members]
                if usable.any():
                    members, objective = part.members[usable], part.fit.objective.select(usable)
                    found, lost = moment_gradients(
                        objective, part.fit.theta[usable], part.flags[usable, 2], upstream[members]
                    )
                    for whole, some in zip(gradients, found, strict=True):
                        whole[members] = some
                    kinks += int((lost & upstream[members].isfinite().all(1)).sum())
        message = "have a singular Hessian or barely touch a bound, so they have no derivative."
        _warn_of(kinks, count, message, BoundaryWarning)
        for gradient in gradients:  # A member that the loss leaves out must not spoil the rest.
            gradient[~wanted] = 0
        shaped = [x.view(shape) for x, shape in zip(gradients, ctx.shapes, strict=True)]
        return *shaped, *[None] * (7 - len(shaped))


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
    positions = list(table.leaders) if names is None else [table.position(name) for name in names]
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
    # Finite differences of the answer are only as good as the solution is.
    request = replace(request, settings=replace(request.settings, margin=1e5))
    moments = (
        cov.double().reshape(-1, *shape),
        None if mean is None else mean.double().reshape(-1, *shape[:-1]),
    )
    theta = _ImplicitSolution.apply(*moments, 2 if n is None else n, structure, request, own, [])
    if names is not None or scale != "raw":
        # Standing in for a failed member keeps NaN out of its gradient if the loss omits it.
        failed = theta.isnan().any(1, keepdim=True)
        stand_in = theta.masked_fill(failed, 0) + failed * neutral_values(structure)
        theta = reported(structure, stand_in, scale)[:, positions] + theta[:, :1].masked_fill(
            ~failed, 0
        )
    return theta.reshape(lead) if isinstance(select, str) else theta.reshape(*lead, len(positions))
