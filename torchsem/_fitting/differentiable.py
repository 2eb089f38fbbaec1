"""The fit as a differentiable function of the sample moments, for `SEMModule.solve`.

The forward finds the estimates θ̂, (B, q), of B problems. The backward applies the implicit
function theorem at θ̂, so it does not differentiate the solver's iterations. The moments of G
groups and p variables travel packed in one tensor: (B, G, p, p), or (B, G, p, p + 1) with the means
as a last column.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchsem._data.matrices import given_moments
from torchsem._fitting.options import FitOptions
from torchsem._fitting.pipeline import Solved, in_chunks, solve_usable
from torchsem._linalg.distance.bures import batch_first
from torchsem._moments.moments import Moments
from torchsem._notes import check_choice, warn, warn_unused
from torchsem._observation.kinds import observation_of
from torchsem._runtime import computing
from torchsem._solvers.implicit import moment_gradients
from torchsem._structure.reported.report import SCALES, reported
from torchsem._structure.start.values import neutral_values
from torchsem._structure.structure import Structure
from torchsem.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
)

# Solve far beyond the tolerance, since finite differences of θ̂ are only as good as θ̂ is.
_SAFETY_FACTOR = 1e5
# For each flag, the end of its warning and the warning's class.
_CONSEQUENCES = {
    "unusable": ("have a matrix that cannot be used, and give NaN.", DataWarning),
    "not_converged": ("did not converge, and give NaN.", ConvergenceWarning),
    "not_identified": ("are not identified, and give NaN.", IdentificationWarning),
    "boundary": ("are on a bound; the derivative keeps them there.", BoundaryWarning),
}


def _warn_of(flag: str, count: int, total: int, consequence: str, category: Any) -> None:
    if count:
        message = f"solve: {count} of {total} problems {consequence}"
        warn(message, category, "solve_status", status=flag, count=count, total=total)


@dataclass
class _Job:
    """The settings of one call of `solve`, and the solutions that its backward needs."""

    structure: Structure
    options: FitOptions
    n: Any  # the groups' sizes, which only weight the groups
    start: Tensor | None
    # For each chunk, the indices of its usable problems and their solutions.
    solved: list[tuple[Tensor, Solved]] = field(default_factory=list)

    def solve(self, moments: Tensor) -> Tensor:
        """θ̂, (B, q), for packed moments. A problem that fails gets NaN and a warning."""
        structure = self.structure
        count = len(moments)
        p = self.structure.p
        shape = (count, *structure.table.group_shape, p)
        mean = moments[..., p].reshape(shape) if moments.shape[-1] > p else None
        batch = given_moments(
            moments[..., :p].reshape(*shape, p), mean, self.n, structure.table, True
        )
        observation_of(structure.table).check_moments(Moments(batch.cov, batch.mean))

        def run(chunk: slice) -> tuple[Tensor, Solved] | None:
            outcome = solve_usable(structure, batch.select(chunk), self.options, self.start)
            return outcome and (outcome[0] + chunk.start, outcome[1])

        self.solved = list(filter(None, in_chunks(run, count, structure, batch, self.options)))
        theta = moments.new_full((count, structure.size), torch.nan)
        tally = Counter(unusable=count)
        for indices, part in self.solved:
            theta[indices] = part.fit.theta.masked_fill(part.failed.unsqueeze(1), torch.nan)
            tally.update({flag: int(is_set.sum()) for flag, is_set in part.diagnosis.flags.items()})
            tally["unusable"] -= len(indices)
        for flag, (consequence, category) in _CONSEQUENCES.items():
            _warn_of(flag, tally[flag], count, consequence, category)
        return theta

    def pull_back(self, upstream: Tensor, moments: Tensor) -> Tensor:
        """The gradient with respect to the packed moments, given that of θ̂ as `upstream`.

        It is NaN for a problem that failed or has no derivative, unless its `upstream` is zero.
        """
        # A problem that the loss leaves out gets zero, so that it cannot spoil the rest.
        wanted = (upstream != 0).any(1)
        no_derivative_count = 0
        gradient = torch.zeros_like(moments).masked_fill_(wanted[:, None, None, None], torch.nan)
        for indices, part in self.solved:
            if (usable := ~part.failed & wanted[indices]).any():
                indices = indices[usable]
                objective = part.fit.objective.select(usable)
                theta = part.fit.theta[usable]
                on_bound = part.diagnosis.flags["boundary"][usable]
                gradients, has_no_derivative = moment_gradients(
                    objective, theta, on_bound, upstream[indices]
                )
                gradient[indices] = _packed(*gradients)
                no_derivative_count += int(
                    (has_no_derivative & upstream[indices].isfinite().all(1)).sum()
                )
        message = "have a singular Hessian or barely touch a bound, so they have no derivative."
        _warn_of("no_derivative", no_derivative_count, len(upstream), message, BoundaryWarning)
        return gradient


def _packed(cov: Tensor, mean: Tensor | None = None) -> Tensor:
    """The covariances with any means appended as a last column."""
    return cov if mean is None else torch.cat([cov, mean.unsqueeze(-1)], -1)


class _Solution(torch.autograd.Function):
    """θ̂ as an autograd function of the packed moments."""

    @staticmethod
    def forward(moments: Tensor, job: _Job) -> Tensor:
        with computing(job.structure.p, moments.device):
            return job.solve(moments.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, _Job], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])
        ctx.job = inputs[1]

    @staticmethod
    def jvp(ctx: Any, change: Tensor, _: None) -> Tensor:
        """The change in θ̂ for a `change` in the moments, from one backward for each parameter."""
        (moments,) = ctx.saved_tensors
        size = ctx.job.structure.size
        axes = torch.eye(size, dtype=moments.dtype, device=moments.device).expand(
            len(moments), -1, -1
        )
        jacobian_rows = [_Gradient.apply(axis, moments, ctx.job) for axis in axes.unbind(1)]
        return (torch.stack(jacobian_rows, 1) * change.unsqueeze(1)).flatten(2).sum(2)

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

    jvp = backward

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, ...], upstream: Tensor, moments: Tensor, job: _Job
    ) -> tuple[Tensor, int]:
        upstream, mapped = batch_first(info, in_dims, upstream, moments)
        if in_dims[1] is None:  # Several gradients of the same problems, as in jacrev.
            return torch.stack(
                [_Gradient.apply(one_upstream, moments, job) for one_upstream in upstream]
            ), 0
        return _Gradient.apply(upstream.flatten(0, 1), mapped.flatten(0, 1), job).view_as(mapped), 0


def differentiable_fit(
    structure: Structure,
    cov: Tensor,
    mean: Tensor | None,
    n: Sequence[int] | None,
    options: FitOptions,
    start: Tensor | None,
    select: str | Sequence[str] | None,
    scale: str,
) -> Tensor:
    """The estimates for moments with any leading dimensions, with gradients to those moments.

    The arguments are those of `SEMModule.solve`. The answer's last dimension holds θ̂ or the
    parameters in `select`, and is dropped if `select` is a single name.
    """
    table = structure.table
    check_choice("scale", scale, SCALES)
    names = [select] if isinstance(select, str) else select
    positions = (
        list(table.first_rows) if names is None else [table.position(name) for name in names]
    )
    shape = (*table.group_shape, structure.p, structure.p)
    batch_shape = cov.shape[: max(cov.ndim - len(shape), 0)]
    if cov.shape[len(batch_shape) :] != shape or cov.is_complex() or not cov.numel():
        raise DataError(f"cov must be real and end in the shape {shape}, not {tuple(cov.shape)}.")
    if mean is not None and mean.shape != cov.shape[:-1]:
        raise DataError(f"mean must have shape {tuple(cov.shape[:-1])}, not {tuple(mean.shape)}.")
    if n is None and table.group_count > 1:
        raise DataError("With groups, solve needs n=, their sizes.")
    if n is not None and not table.groups:
        warn_unused("n", "in solve it only weights groups")
    options = replace(options, safety_factor=_SAFETY_FACTOR, progress=False)
    moments = _packed(cov.double(), None if mean is None else mean.double())
    moments = moments.reshape(-1, table.group_count, *moments.shape[-2:])
    theta = _Solution.apply(moments, _Job(structure, options, 2 if n is None else n, start))
    if names is not None or scale != "raw":
        # Neutral values stand in for a failed problem, which keeps NaN out of its gradient if the
        # loss omits it. Its NaN is added back afterwards.
        failed = theta.isnan().any(1, keepdim=True)
        placeholder = theta.masked_fill(failed, 0) + failed * neutral_values(structure)
        selected = reported(structure, placeholder, scale)[:, positions]
        theta = selected + theta[:, :1].masked_fill(~failed, 0)
    return (
        theta.reshape(batch_shape)
        if isinstance(select, str)
        else theta.reshape(*batch_shape, len(positions))
    )
