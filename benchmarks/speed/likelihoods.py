"""Item responses, random slopes and latent classes, against their peers in R and scikit-learn."""

import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import load_iris
from sklearn.mixture import GaussianMixture

from benchmarks.speed.analyses import Rows
from benchmarks.tools import LAVAAN_RSCRIPT, bfi, check, timed
from torchsem import ModelSpec, SEMModule, SEMResult, lavaan

DATA = Path(__file__).parents[2] / "tests" / "data"
STARTS = 100
_SAME_MAXIMUM = 0.01  # A peer's log-likelihood may exceed ours by so much.
_MIRTS_QUADRATURE = 1.0  # mirt's fixed grid leaves about this error in a log-likelihood of 10⁵.
SCHOOLS = 'level: 1\nmath ~ rv("s")*ses\nlevel: 2\nmath + s ~ mean_ses\nmath ~~ s'
LATENT = (
    'level: 1\nf =~ y1 + y2 + y3\nf ~ rv("s")*x1 + x2\nlevel: 2\ng =~ y1 + y2 + y3\n'
    "g + s ~ w1\ng ~~ s"
)
GROWTH = "\n".join(
    f"i =~ 1*x{k + 1}\ns =~ {k}*x{k + 1}\nx{k + 1} ~~ c(e, e)*x{k + 1}" for k in range(5)
)


def _beside_r(
    label: str, own: Callable[[], SEMResult], peer: str, model: object, data: pd.DataFrame
) -> tuple[str, float, str, float]:
    """Time both sides, and stop if the peer's likelihood is the higher."""
    (before,) = timed(own)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        script = Path(__file__).with_name("likelihood_peers.R")
        rscript = "Rscript" if peer == "OpenMx" else LAVAAN_RSCRIPT
        printed = subprocess.check_output([rscript, script, peer, path, str(model)], text=True)
    seconds, logl = map(float, printed.split()[-2:])
    allowed = _MIRTS_QUADRATURE if peer == "mirt" else _SAME_MAXIMUM
    check(label, max(logl - own().fit_indices()["logl"], 0), 0, allowed)
    return label, (before + timed(own)[0]) / 2, peer, seconds


def _graded(data: pd.DataFrame, factors: int) -> SEMResult:
    spec = ModelSpec.exploratory(list(data), factors)
    return SEMModule(spec, ordered=True, link="logit").fit(data, missing="fiml")


def items() -> Rows:
    """torchsem computes standard errors, and mirt does not."""
    data = bfi()
    for factors in (1, 2):
        label = f"25 graded items, {factors} factor{'s' * (factors > 1)}"
        yield _beside_r(label, lambda k=factors: _graded(data, k), "mirt", factors, data)
    model = SEMModule(ModelSpec.exploratory(list(data), 1), ordered=True, link="logit")
    model.fit(data, missing="fiml")
    drawn = pd.DataFrame(model.sample(10**6, torch.Generator().manual_seed(0)), columns=list(data))
    tenth, whole = timed(*(lambda n=n: _graded(drawn[:n], 1) for n in (10**5, 10**6)), least=1)
    yield "the same, 1,000,000 rows", whole, "itself, 100,000 rows", tenth


def _slopes(text: str, data: pd.DataFrame) -> SEMResult:
    return lavaan.sem(text, data, cluster="cluster")


def random_slopes() -> Rows:
    schools = pd.read_csv(DATA / "math_achievement.csv").rename(columns={"school": "cluster"})
    for peer, model in (("lavaan", SCHOOLS), ("lme4", "math ~ ses * mean_ses + (ses | cluster)")):
        yield _beside_r(
            "a slope, 7,185 pupils", lambda: _slopes(SCHOOLS, schools), peer, model, schools
        )
    latent = pd.read_csv(DATA / "latent_slopes.csv")
    yield _beside_r("a latent outcome", lambda: _slopes(LATENT, latent), "lavaan", LATENT, latent)
    numbers = pd.factorize(schools.cluster)[0]
    copies = [
        pd.concat(schools.assign(cluster=numbers + 1000 * k) for k in range(n)) for n in (14, 140)
    ]
    tenth, whole = timed(*(lambda x=x: _slopes(SCHOOLS, x) for x in copies))
    yield "a slope, 1,000,000 pupils", whole, "itself, 100,000 pupils", tenth


def _profiles(data: pd.DataFrame, count: int, covariance: str) -> tuple[str, float, str, float]:
    names = list(data)
    pairs = [
        (a, b) for k, a in enumerate(names) for b in names[k:] if a == b or covariance == "full"
    ]
    text = "\n".join(f"{a} ~~ {b}" for a, b in pairs)
    label = f"{count} profiles, {covariance}, {data.shape[0]} by {data.shape[1]}"

    def own() -> SEMResult:
        return SEMModule(text, classes=count).fit(data, starts=STARTS)

    def peer() -> GaussianMixture:
        return GaussianMixture(
            count, covariance_type=covariance, n_init=STARTS, random_state=0
        ).fit(data)

    gain = peer().score(data) * len(data) - own().fit_indices()["logl"]
    check(label, max(gain, 0), 0, _SAME_MAXIMUM)
    ours, theirs = timed(own, peer)
    return label, ours, "scikit-learn", theirs


def classes() -> Rows:
    """Each side takes 100 starts. Only torchsem computes standard errors."""
    growth = pd.read_csv(DATA / "growth_mixture.csv")

    def own() -> SEMResult:
        return lavaan.growth(GROWTH, growth, classes=2, starts=STARTS)

    yield _beside_r("a growth mixture", own, "OpenMx", STARTS, growth)
    iris = pd.DataFrame(load_iris().data, columns=list("abcd"))
    answers = bfi().dropna()
    traits = pd.DataFrame(np.reshape(answers.to_numpy(), (-1, 5, 5)).mean(2), columns=list("ACENO"))
    for data, count in ((iris, 3), (traits, 4)):
        for covariance in ("diag", "full"):
            yield _profiles(data, count, covariance)
