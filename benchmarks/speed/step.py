"""One float32 training step of `BWLoss`, against the few lines that a user would write."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from benchmarks.tools import check, draw, factor_model, timed
from torchsem import BWLoss, SEMModule

# Rows in the batch, features and factors.
SIZES = (
    (64, 16, 4),
    (256, 64, 8),
    (64, 512, 16),
    (256, 512, 16),
    (1024, 256, 16),
    (2048, 1024, 16),
)
OPTIONS = {
    "": {},
    ", fitted": {},
    ", standardize": {"standardize": True},
    ", momentum": {"momentum": 0.1},
    ", refresh": {"momentum": 0.1, "refresh": 8},
    ", debias": {"debias": True},
}
OWN_OPTIONS = ("debias", "refresh")
STEPS_TIMED = 8  # At once, so that a refresh is shared among its steps.


class HandWritten(nn.Module):
    """Masked loadings, a root of the factors' correlations, and `eigvalsh` under autograd."""

    def __init__(
        self, model: SEMModule, standardize: bool = False, momentum: float | None = None
    ) -> None:
        super().__init__()
        self.loadings = nn.Parameter(model.loadings.detach())
        self.root = nn.Parameter(torch.linalg.cholesky(model.factor_cov.detach()))
        self.kappa = nn.Parameter(model.uniqueness.detach().sqrt())
        self.mask, self.standardize, self.momentum = (
            (self.loadings != 0).float(),
            standardize,
            momentum,
        )
        self.running: Tensor | None = None

    def forward(self, x: Tensor) -> Tensor:
        rows = (x - x.mean(0)) / len(x) ** 0.5
        if self.standardize:
            rows = rows / rows.norm(dim=0)
        if self.momentum is not None:
            cov = rows.T @ rows
            past = torch.eye(len(cov), device=cov.device) if self.running is None else self.running
            cov = past.lerp(cov, self.momentum)
            self.running, rows = cov.detach(), torch.linalg.cholesky(cov).T
        elif len(x) > x.shape[1]:
            rows = torch.linalg.cholesky(rows.T @ rows).T
        common, psi = (self.loadings * self.mask) @ self.root, self.kappa.square()
        projected = rows @ common
        squares = torch.linalg.eigvalsh(projected @ projected.T + (rows * psi) @ rows.T)
        traces = rows.square().sum() + common.square().sum() + psi.sum()
        return traces - 2 * squares.clamp(min=1e-12).sqrt().sum()


def step(
    sizes: Sequence[tuple[int, int, int]] = SIZES,
    labels: Sequence[str] = tuple(OPTIONS),
    device: str = "cpu",
) -> Iterator[tuple[str, float, str, float]]:
    for rows, p, factors in sizes:
        text, cov = factor_model(p, factors)
        # Enough different batches that a running covariance has full rank.
        batches = draw(cov, max(4 * rows, 4 * p)).float().split(rows)
        batches = [x.to(device, copy=True).requires_grad_() for x in batches]
        for label in labels:
            model, options = SEMModule(text, device=device), OPTIONS[label]
            if label == ", fitted":  # Late in training, more cancels and float32 is stretched.
                model.fit(cov=cov, n=10_000, se=None)
            by_hand = {name: value for name, value in options.items() if name not in OWN_OPTIONS}
            losses = (BWLoss(model, **options), HandWritten(model, **by_hand))
            for x in batches * (1 + 9 * ("momentum" in options)):
                with torch.no_grad():
                    own, peer = (loss(x) for loss in losses)
            if "debias" not in options:  # That one estimates the population's loss instead.
                check(f"step{label}", own / peer, 1, 0.1 if "refresh" in options else 0.02)

            def job(loss: nn.Module, batches: list[Tensor] = batches) -> None:
                for _ in range(STEPS_TIMED):
                    batches.append(x := batches.pop(0))
                    x.grad = None
                    loss.zero_grad()
                    (value := loss(x)).backward()
                value.item()  # An accelerator has then finished.

            times = timed(*(lambda loss=loss: job(loss) for loss in losses), seconds=1.5)
            own, peer = (seconds / STEPS_TIMED for seconds in times)
            yield f"step{label}, batch {rows}, p = {p}", own, "hand-written", peer


def wide_step() -> Iterator[tuple[str, float, str, float]]:
    return step([(256, 2048, 16)], [", refresh"])
