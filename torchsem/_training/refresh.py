"""`BWLoss(refresh=k)`: steps that share one factorisation, and so never wait for the device."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.distance import kept_transport
from torchsem._linalg.distance.kept_transport import Factorised, linear_in_model, near_diagonal
from torchsem._linalg.matrices import diagonal
from torchsem._linalg.structured.factor_cov import FactorCov
from torchsem._runtime import float64_device
from torchsem._state.buffers import WithStatistics
from torchsem._training.batch_moments import Total
from torchsem._training.momentum import Blend
from torchsem.errors import OptionError


class Tangent(NamedTuple):
    """All that one step's value and gradients need, besides its rows and the model."""

    constant: Tensor  # tr S − 2 tr M^½, (G,), plus what `linear_in_model` gave at the refresh
    in_rows: Tensor | None  # the gradient in `Blend.loss_rows`
    at: Factorised  # without its two large matrices


class KeptTransport(WithStatistics):
    """The factorisation as buffers, so that a resumed run goes on exactly as it would have."""

    basis: Tensor
    projected: Tensor
    rounding: Tensor
    in_core: Tensor
    offset: Tensor  # `linear_in_model` at the refresh
    trace: Tensor  # Of the S that M stands for, so that their errors cancel in the distance.
    age: Tensor  # Steps since the refresh, that one included. It is 0 before the first.

    def __init__(self, groups: int, p: int, factors: int, like: Tensor, dtype: torch.dtype) -> None:
        super().__init__()
        shapes = ((p, p), (p, p), (p,), (p, factors), (factors, factors), (p,), (p,), (), ())
        for name, shape in zip((*Factorised._fields, "offset", "trace"), shapes, strict=True):
            self.register_buffer(name, like.new_zeros(groups, *shape, dtype=dtype))
        self.register_buffer("age", like.new_zeros((), dtype=torch.int64))
        self._age = 0  # The host's copy, since reading the buffer would wait for the device.

    def reset_parameters(self) -> None:
        """The next step refreshes."""
        for buffer in self.buffers():
            buffer.zero_()
        self._age = 0

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        for name, buffer in self.named_buffers():  # A loss without refresh= stored none.
            state_dict.setdefault(prefix + name, torch.zeros_like(buffer, device="cpu"))
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self._age = 0 if self.age.is_meta else int(self.age)

    def forget(self) -> None:
        """The running covariance has moved without it, so the next step refreshes."""
        self._age = 0

    def advance(
        self,
        blend: Blend,
        cov: FactorCov,
        period: int,
        total: Total | None,
        with_rows: bool,
    ) -> Tangent:
        """Take in one batch. It must run without autograd, before the running moments change."""
        rows, is_due = blend.finite_rows, self._age == 0 or self._age >= period
        shared = 0 if blend.is_standardised else 1
        if is_due:
            self._refresh(blend, _gram(rows, shared, total), cov)
        self._age = 1 if is_due else self._age + 1
        self.age.fill_(self._age)

        kept = self.basis, self.projected, self.rounding, self.trace
        basis, projected, rounding, trace = (x.to(rows.dtype) for x in kept)
        turned, weight = rows @ basis, blend.finite(blend.weight).unsqueeze(-1)
        batch_cov, batch_trace = _gram(turned, shared, total), blend.batch_trace()
        if not is_due:  # A refresh has the batch already.
            projected.lerp_(batch_cov, weight)
            trace.lerp_(blend.finite(batch_trace), weight.flatten())
        roots, mapped = near_diagonal(projected, rounding, turned if with_rows else None)
        constant = trace - 2 * roots + self.offset + 0 * batch_trace  # A NaN in gives a NaN out.
        if blend.is_standardised:
            of_seen, of_batch = blend.from_seen_to_kept()
            projected.mul_(of_seen).addcmul_(batch_cov, of_batch)
            trace.mul_(of_seen.flatten()).addcmul_(blend.finite(batch_trace), of_batch.flatten())
        if projected is not self.projected:  # They were converted.
            self.projected.copy_(projected)
            self.trace.copy_(trace)

        if mapped is not None:
            mapped = rows.baddbmm(mapped, basis.mT, alpha=-1).mul_(2 * weight)
        small = (getattr(self, name).clone() for name in Factorised._fields[2:])
        return Tangent(constant, mapped, Factorised(basis[:0], basis[:0], *small))

    def _refresh(self, blend: Blend, batch_cov: Tensor, cov: FactorCov) -> None:
        device = float64_device(batch_cov.device)
        weight = blend.finite(blend.weight).unsqueeze(-1)
        sample = blend.past_cov().to(batch_cov.dtype).lerp(batch_cov, weight).to(device)
        cov = FactorCov(*(x.to(device).double() for x in cov))
        found = kept_transport.factorised(sample, cov, torch.finfo(self.basis.dtype).eps)
        values = {**found._asdict(), "offset": linear_in_model(found, cov)}
        values["trace"] = diagonal(sample).sum(1)
        has_slopes = self.in_core.numel() > 0  # A fixed matrix needs none.
        for name in values if has_slopes else ("basis", "projected", "rounding", "trace"):
            getattr(self, name).copy_(values[name].to(self.basis.dtype))


def _gram(rows: Tensor, shared: int, total: Total | None) -> Tensor:
    """Of every process's own rows, and once of the last `shared`, which they all have."""
    if total is None:
        return rows.mT @ rows
    own, common = rows.tensor_split([rows.shape[1] - shared], 1)
    return total(own.mT @ own).baddbmm_(common.mT, common)


class _WithGradient(torch.autograd.Function):
    """Each group's value, with a known gradient in its rows.

    It refuses a second derivative, which a tangent would give wrongly.
    """

    @staticmethod
    def forward(ctx: Any, value: Tensor, rows: Tensor, gradient: Tensor | None) -> Tensor:
        ctx.save_for_backward(gradient)
        return value.clamp(min=0)  # The approximation can fall just below.

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise OptionError("With refresh=, the loss has first derivatives only. Use refresh=1.")
        (gradient,) = ctx.saved_tensors
        if gradient is None:
            return upstream, None, None
        return upstream, gradient * upstream.to(gradient.dtype)[:, None, None], None


def distances_by_tangent(
    blend: Blend, cov: FactorCov, is_fixed: bool, tangent: Tangent, total: Total | None
) -> Tensor:
    """Each group's d², (G,), differentiable once in the rows and in the model."""
    value = tangent.constant + cov.variances().sum(1)
    value = value if is_fixed else value - linear_in_model(tangent.at, cov)
    rows, in_rows = blend.loss_rows(), tangent.in_rows
    if total is not None and in_rows is not None:
        # Every process's loss depends on this one's own rows, so their gradient comes from a sum.
        count = rows.shape[1] - (not blend.is_standardised)
        along = total((in_rows[:, :count] * rows[:, :count]).sum((1, 2)))
        value, rows, in_rows = value + (along - along.detach()), rows[:, count:], in_rows[:, count:]
    return _WithGradient.apply(value, rows, in_rows)
