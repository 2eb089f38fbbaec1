"""What debiasing does.

python -m benchmarks.accuracy.debias [fits | options | training | features | cost]
"""

import itertools
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import torch
import yaml

from benchmarks.tools import draw, factor_model, timed
from torchsem import BWLoss, SEMModule
from torchsem.studies import run_study

BLOCKS = ["loadings", "paths", "disturbances", "uniquenesses"]


def factors(
    loadings: list[float], count: int, structure: str = "", r: float = 0
) -> tuple[str, str]:
    """A population and its model."""
    items = iter(range(1, 1000))
    rows = [(k + 1, value, next(items)) for k in range(count) for value in loadings]
    population = [f"f{k} =~ {value}*x{j}" for k, value, j in rows]
    pairs = itertools.combinations(range(1, count + 1), 2)
    population += [structure] if structure else [f"f{a} ~~ {r}*f{b}" for a, b in pairs]
    model = [f"f{k} =~ x{j}" for k, _, j in rows]
    paths = " ".join(word.split("*")[-1] for word in structure.split())
    return "\n".join(population), "\n".join([*model, paths])


def populations() -> dict[str, tuple[str, str]]:
    paper = yaml.safe_load((Path(__file__).parents[2] / "configs/simulation1.yaml").read_text())
    return {
        "paper": (paper["population"], paper["model"]),
        "three factors": factors([0.5, 0.65, 0.8], 3, r=0.3),
        "thirty items": factors([0.5, 0.6, 0.7, 0.7, 0.8, 0.8], 5, r=0.4),
        "strong": factors([0.9, 0.85, 0.8, 0.9], 2, r=0.75),
        "mediation": factors([0.7, 0.8, 0.6], 3, "f2 ~ 0.5*f1; f3 ~ 0.4*f2 + 0.2*f1"),
        "observed paths": (
            "m ~ 0.4*x1 + 0.3*x2 + 0.2*x3 + 0.1*x4; y ~ 0.5*m + 0.2*x1; x1 ~~ 0.3*x2",
            "m ~ x1 + x2 + x3 + x4; y ~ m + x1",
        ),
    }


def in_unit_disturbances(population: str, model: str) -> str:
    """The same population, written as the model identifies it, so that raw values compare."""
    from torchsem.studies._population import Population

    known = Population(population)
    fitted = SEMModule(model, observed=known.observed)
    table = fitted.fit(cov=known.cov, n=1000, se=None, tolerance=1e-9).estimates()
    return "\n".join(f"{x.lhs} {x.op} {x.est:.10f}*{x.rhs}" for x in table.itertuples())


def fits() -> None:
    """Coverage, and the median error over ML's."""
    procedures = [{"estimator": "bw"}, {"estimator": "bw", "debias": True}, {"estimator": "ml"}]
    cells = [("normal", 100), ("normal", 50), ({"name": "t", "df": 6}, 100)]
    for (distribution, n), (name, (population, model)) in itertools.product(
        cells, populations().items()
    ):
        for scale in ("raw", "latent") if name in ("paper", "mediation") else ("raw",):
            config = {
                "population": in_unit_disturbances(population, model),
                "model": model,
                "sample_sizes": [n],
                "replications": 400 if name == "thirty items" else 2000,
                "procedures": [{**each, "test": None} for each in procedures],
                "distribution": distribution,
                "scale": scale,
                "figures": [],
                "seed": 15,
            }
            with tempfile.TemporaryDirectory() as folder:
                table = run_study(config, folder, progress=False).blocks.set_index(
                    ["block", "procedure"]
                )
            shown = [
                f"{block[:5]} "
                + "/".join(f"{100 * x:.1f}" for x in own.coverage)
                + f" {own.median_error.iloc[1] / own.median_error.iloc[2]:.2f}"
                for block in BLOCKS
                if block in table.index and len(own := table.loc[block])
            ]
            print(f"{name}, {distribution}, n = {n}, {scale}:", *shown, sep="  ", flush=True)


def options(samples: int = 1000) -> None:
    """Coverage at n = 100 for three factors of four items, with other options."""
    text, cov = factor_model(12, 3)
    x, units = draw(cov, samples, 200), torch.logspace(-1, 1, 12, dtype=torch.float64)
    gappy = x[: samples // 4, :100].clone()
    gappy[..., 1::4] = gappy[..., 1::4].masked_fill(gappy[..., ::4] > 0.7, torch.nan)
    tied = {"groups": [0, 1], "group_equal": ["loadings", "intercepts"]}
    designs = {
        "bw_scaled, uneven units": ({}, {"estimator": "bw_scaled"}, x[:, :100], units),
        "standardize": ({}, {"standardize": True}, x[:, :100], 1),
        "means": ({"means": True}, {}, x[:, :100], 1),
        "two groups of 100": (tied, {"group": torch.arange(200) % 2}, x, 1),
        "two groups, standardize": (
            tied,
            {"group": torch.arange(200) % 2, "standardize": True},
            x,
            1,
        ),
        "gaps": ({}, {"missing": "two_stage"}, gappy, 1),
    }
    exact = draw(torch.eye(12, dtype=torch.float64), 100)
    exact = torch.linalg.qr(exact - exact.mean(0))[0] * 10 @ torch.linalg.cholesky(cov).T
    for name, (build, fit, rows, scale) in designs.items():
        model = SEMModule(text, **build)
        population = exact.repeat_interleave(rows.shape[1] // 100, 0) * scale
        truth = model.fit(population, **fit).estimates().est.to_numpy()
        found = {}
        for debias in (False, True):
            table = model.fit_batch(rows * scale, debias=debias, **fit).estimates()
            table["truth"] = truth[table.index % len(truth)]
            table = table[table.se > 0]
            is_variance = (table.op == "~~") & (table.lhs == table.rhs)
            covers = (table.ci_lower <= table.truth) & (table.truth <= table.ci_upper)
            found["debiased" if debias else "plain"] = (
                100 * covers.groupby(table.op.mask(is_variance, "variances")).mean()
            )
        print(name, pd.DataFrame(found).T.round(1), sep="\n", flush=True)


def learnt(
    p: int, batch: int, steps: int, heavy_tails: bool = False, **settings: bool
) -> list[float]:
    """The mean ratio to the truth of the loadings and of the uniquenesses, and the worst error."""
    text, cov = factor_model(p, 4)
    model, truth = SEMModule(text), SEMModule(text)
    truth.fit(cov=cov, n=10_000, se=None)
    criterion, optimiser = BWLoss(model, **settings), torch.optim.Adam(model.parameters(), 0.01)
    schedule, trail = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps), []
    torch.manual_seed(0)
    for x in truth.sample(steps * batch).split(batch):
        spread = (4 / torch.distributions.Chi2(6.0).sample((batch, 1))).sqrt() if heavy_tails else 1
        optimiser.zero_grad()
        criterion(x * spread).backward()
        optimiser.step()
        schedule.step()
        trail.append(model.theta.detach())
    theta = torch.stack(trail[steps // 4 :]).mean(0)
    ratio, error = theta / truth.theta.detach(), (theta - truth.theta).norm() / truth.theta.norm()
    return [ratio[:p].mean().item(), ratio[p : 2 * p].mean().item(), error.item()]


def training(steps: int = 3000) -> None:
    print("p, batch: loadings, uniquenesses and relative error; plain, debiased, also standardised")
    for p, batch, tails in (
        (16, 8, False),
        (64, 8, False),
        (64, 16, False),
        (64, 128, False),
        (16, 12, True),
        (64, 12, True),
    ):
        settings = ({}, {"debias": True}, {"debias": True, "standardize": True})
        found = (learnt(p, batch, steps, tails, **each) for each in settings)
        print(
            p,
            batch,
            "t" * tails,
            *(" ".join(f"{x:.3f}" for x in row) for row in found),
            sep=" | ",
            flush=True,
        )


def features(batches: int = 4000) -> None:
    """At the truth: the mean gradient in the features' log scale, and in their common part's."""
    for p, batch in ((16, 8), (64, 16), (64, 128)):
        text, cov = factor_model(p, 4)
        (model := SEMModule(text, dtype=torch.float64)).fit(cov=cov, n=10_000, se=None)
        x = draw(cov, batches // (1 + batch // 32), batch).requires_grad_()
        common = model.posterior(x.detach()).mean.detach() @ model.loadings.detach().T
        for settings in (
            {},
            {"debias": True},
            {"standardize": True},
            {"standardize": True, "debias": True},
        ):
            (gradient,) = torch.autograd.grad(BWLoss(model, **settings).eval()(x).sum(), x)
            slopes = [(gradient * along).sum((1, 2)).detach() for along in (x, common)]
            print(
                p,
                batch,
                settings,
                *(f"{s.mean():+.3f} ± {s.std() / len(s) ** 0.5:.3f}" for s in slopes),
            )


def cost() -> None:
    for p, count, n in ((16, 4, 100), (100, 10, 1000), (300, 15, 2000)):
        text, cov = factor_model(p, count)
        x, model = draw(cov, n), SEMModule(text)
        plain, debiased = timed(
            *(lambda d=d, x=x, m=model: m.fit(x, debias=d) for d in (False, True))
        )
        print(f"fit, p = {p}: {debiased / plain:.1f} plain fits", flush=True)
    for batch, p in ((12, 16), (16, 64), (256, 64), (64, 512), (256, 512), (1024, 256)):
        text, cov = factor_model(p, 4)
        x = draw(cov, batch).float().requires_grad_()
        losses = [BWLoss(SEMModule(text), debias=d) for d in (False, True)]
        plain, debiased = timed(*(lambda f=f, x=x: f(x).backward() for f in losses), seconds=1)
        print(f"step, batch {batch}, p = {p}: {1000 * debiased:.1f} ms, {debiased / plain:.1f}×")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (fits, options, training, features, cost)}
    for name in sys.argv[1:] or parts:
        parts[name]()
