"""`make gpu`: the main paths on an accelerator against the CPU's answers, and the step's speed.

Each scenario takes a device and gives tensors. The tests run them on an imitation of one.
"""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsem import (
    BWLoss,
    FactorScores,
    ModelSpec,
    SEMModule,
    SEMWarning,
    bw_squared,
    bw_squared_rows,
    lavaan,
)
from torchsem.datasets import holzinger_swineford

TOLERANCE = 2e-3  # Of a tensor's norm. A float32 step may be off by half of this on either side.
TEXT = "f =~ x1 + x2 + x3 + x4; g =~ x5 + x6 + x7 + x8"
Scenario = Callable[[torch.device], Sequence[Tensor]]


def features(rows: int, p: int = 8, factors: int = 2, noise: float = 0.7, seed: int = 0) -> Tensor:
    """Float32 rows on the CPU. Each factor has as many features."""
    generator = torch.Generator().manual_seed(seed)
    common, own = (torch.randn(rows, k, generator=generator, device="cpu") for k in (factors, p))
    return (common + 0.4 * common.roll(1, 1)).repeat_interleave(p // factors, 1) + noise * own + 1


def _with_gradients(loss: Tensor, *inputs: Tensor) -> list[Tensor]:
    gradients = torch.autograd.grad(loss, inputs, materialize_grads=True)
    return [loss.detach(), gradients[0], torch.cat([x.flatten() for x in gradients])]


def training_steps(
    device: torch.device,
    target: Any = TEXT,
    build: dict[str, Any] | None = None,
    rows: int = 32,
    masked: bool = False,
    data: Callable[..., Tensor] = features,
    **options: Any,
) -> Iterator[Callable[[], list[Tensor]]]:
    """Steps whose inputs are on the device already, without end."""
    model = target if isinstance(target, Tensor) else SEMModule(target, **build or {})
    criterion, numbers = BWLoss(model, **options).to(device), torch.arange(rows)
    group = (numbers % 2).to(device) if build and "groups" in build else None
    mask = (numbers % 5 > 0).long().to(device) if masked else None
    for seed in range(sys.maxsize):
        x = data(rows, seed=seed).to(device).requires_grad_()
        yield lambda x=x: _with_gradients(
            criterion(x, group, mask=mask), x, *criterion.parameters()
        )


def _trained(device: torch.device, **settings: Any) -> list[Tensor]:
    steps = training_steps(device, **settings)
    return [next(steps)() for _ in range(6 if "momentum" in settings else 1)][-1]


def _fitted(device: torch.device, text: str = TEXT, gaps: bool = False, **options: Any) -> Any:
    x, build = features(240), options.pop("build", {})
    x = x.masked_fill(features(240, seed=1) > 3, torch.nan) if gaps else x
    x = x.round().clamp(0, 2) if build.get("ordered") else x
    model, x = SEMModule(text, **build).to(device), x.to(device)
    labels = {k: options[k].to(device) for k in ("group", "cluster", "weights") if k in options}
    result = model.fit(x, **options | labels)
    by = {k: v for k, v in labels.items() if k == "group" or "level" in text}
    statistic = torch.tensor(result.test().statistic)
    return result.theta, result.se, statistic, model.scores(x, **by)


def _two_matrices(device: torch.device, rows: int) -> list[Tensor]:
    a, b = (features(rows, seed=k).T.cov().to(device).requires_grad_() for k in range(2))
    return _with_gradients(bw_squared(a, b), a, b)


def _two_batches(device: torch.device, **options: Any) -> list[Tensor]:
    x, y = (features(24, 64, noise=0.1, seed=k).to(device).requires_grad_() for k in range(2))
    return _with_gradients(bw_squared_rows(x, y, **options), x, y)


def _as_layer(device: torch.device) -> list[Tensor]:
    model, x = SEMModule(TEXT).to(device), features(100).to(device)
    model.fit(x, se=None)
    gaps, solved = x.masked_fill(x > 3, torch.nan), model.solve(x.T.cov())
    layers = FactorScores(model)(x), model.encoder()(x), model.scores(gaps, "bartlett")
    return [*layers, model.log_prob(gaps), solved]


def _as_default_device(device: torch.device) -> list[Tensor]:
    with torch.device(device):
        result = lavaan.cfa(TEXT, holzinger_swineford(), std_ov=True)
    return [result.theta, result.se]


_GROUPS, _REFRESH = {"groups": [0, 1]}, {"momentum": 0.1, "refresh": 4}
_STRONG_FACTORS = {
    "target": ModelSpec.from_masks(torch.eye(4).repeat_interleave(96, 0)),
    "data": partial(features, p=384, factors=4, noise=0.1),
    "rows": 256,
}
STEPS: dict[str, dict[str, Any]] = {
    "default": {},
    "standardize": {"standardize": True},
    "momentum": {"momentum": 0.1},
    "debias": {"debias": True},
    "a mask": {"masked": True},
    "a fixed matrix": {"target": torch.eye(8)},
    "a residual covariance": {"target": TEXT + "; x1 ~~ x5"},
    "two groups": {"build": _GROUPS},
    "wide, with strong factors": {**_STRONG_FACTORS, "standardize": True},
    "refresh": _REFRESH,
    "refresh, standardize and a mask": {**_REFRESH, "standardize": True, "masked": True},
    "refresh and a fixed matrix": {**_REFRESH, "target": torch.eye(8)},
    "refresh, groups and more": {
        **_REFRESH,
        "target": TEXT + "; x1 ~~ x5; g ~ f",
        "build": _GROUPS,
    },
}
_NUMBERS = torch.arange(240)
_LEVELS = f"level: 1\n{TEXT}\nlevel: 2\nx1 ~~ x1"
FITS: dict[str, dict[str, Any]] = {
    "BW": {},
    "ML in groups": {"estimator": "ml", "build": _GROUPS, "group": _NUMBERS % 2},
    "FIML": {"estimator": "ml", "missing": "fiml", "gaps": True},
    "two stages": {"missing": "two_stage", "gaps": True},
    "ordered items": {"build": {"ordered": True}},
    "weights and clusters": {"weights": 1.0 + _NUMBERS % 3, "cluster": _NUMBERS // 4},
    "two levels": {"text": _LEVELS, "cluster": _NUMBERS // 4, "estimator": "ml"},
    "a bootstrap": {"se": "bootstrap", "bootstrap": 10},
}
SCENARIOS: dict[str, Scenario] = {
    **{f"a step: {name}": partial(_trained, **settings) for name, settings in STEPS.items()},
    **{f"a fit: {name}": partial(_fitted, **settings) for name, settings in FITS.items()},
    "bw_squared": partial(_two_matrices, rows=40),
    "bw_squared, singular": partial(_two_matrices, rows=5),
    "bw_squared_rows": _two_batches,
    "bw_squared_rows, debiased": partial(_two_batches, debias=True),
    "scores, densities and solve": _as_layer,
    "cfa on the default device": _as_default_device,
}


def largest_gap(scenario: Scenario, device: torch.device) -> float:
    """Between the device's answers and the CPU's, relative to their size."""
    with warnings.catch_warnings(action="ignore", category=SEMWarning):
        found, wanted = scenario(device), scenario(torch.device("cpu"))
    pairs = [[x.detach().cpu().double() for x in pair] for pair in zip(found, wanted, strict=True)]
    gaps = [
        ((a - b).where(~(a.isnan() & b.isnan()), 0).norm() / b.nan_to_num().norm())
        for a, b in pairs
    ]
    return float(torch.stack(gaps).nan_to_num(torch.inf).max())


def main() -> int:
    if not torch.accelerator.is_available():
        print(f"No GPU was found by torch {torch.__version__}, so nothing was checked.")
        return 1
    from benchmarks.speed.step import SIZES, step

    device, failures = torch.accelerator.current_accelerator(), 0
    print(
        f"torch {torch.__version__} on {device}. The largest relative gap from the CPU's answers:"
    )
    for name, scenario in SCENARIOS.items():
        try:
            verdict = f"{(gap := largest_gap(scenario, device)):.0e}"
        except Exception as error:  # The other scenarios still tell something.
            gap, verdict = torch.inf, repr(error)
        failures += not gap < TOLERANCE
        print(f"{name:48}{verdict}{'' if gap < TOLERANCE else '  FAILED'}", flush=True)
    for name, own, peer, seconds in step((*SIZES, (256, 2048, 16)), device=str(device)):
        print(f"{name:48}{1000 * own:8.2f} ms, {seconds / own:5.2f} times as fast as {peer}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
