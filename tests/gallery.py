"""Fitted models of the kinds that papers draw."""

import numpy as np
import pandas as pd
from cases import HERE, ITEMS, THREE, draw, fit_case, read_data

from torchsem import SEMModule, lavaan
from torchsem.studies._population import Population

WAVES = (1, 2, 3)
NAMES = {
    "x1": "視覚認知",
    "x2": "立方体",
    "x3": "도형",
    "x4": "понимание",
    "x5": "πρόταση",
    "x6": "mot",
}


def simulated(population):
    known = Population(population)
    return pd.DataFrame(draw(known.cov, 800).numpy(), columns=known.observed)


def bifactor():
    items = [f"y{k}" for k in range(1, 13)]
    parts = {f"s{k + 1}": items[4 * k : 4 * k + 4] for k in range(3)} | {"general": items}
    lines = [f"{name} =~ " + " + ".join(f"0.5*{x}" for x in own) for name, own in parts.items()]
    text = "\n".join(lines)
    return lavaan.cfa(text.replace("0.5*", ""), simulated(text), orthogonal=True, std_lv=True)


def random_intercepts():
    rng, columns = np.random.default_rng(0), {}
    traits, state = rng.normal(size=(2, 800, 2)) @ [[1, 0.3], [0, 1]]
    for t in WAVES:
        columns[f"x{t}"], columns[f"y{t}"] = (traits + state).T
        state = state @ [[0.3, 0.2], [0.1, 0.3]] + rng.normal(size=(800, 2)) @ [[1, 0.2], [0, 1]]
    lines = [f"RI{v} =~ " + " + ".join(f"1*{v}{t}" for t in WAVES) for v in "xy"]
    lines += [f"w{v}{t} =~ 1*{v}{t}; w{v}{t} ~~ w{v}{t}" for v in "xy" for t in WAVES]
    lines += [f"wx{t} + wy{t} ~ wx{t - 1} + wy{t - 1}" for t in WAVES[1:]]
    lines += [f"wx{t} ~~ wy{t}" for t in WAVES] + ["RIx ~~ RIx + RIy; RIy ~~ RIy"]
    return lavaan.lavaan(lines, pd.DataFrame(columns))


def paths(text):
    return lambda: SEMModule(text).fit(read_data("holzinger.csv"), estimator="ml")


def non_latin():
    text = "空間能力 =~ {x1} + {x2} + {x3}; Речь =~ {x4} + {x5} + {x6}; Речь ~ 空間能力"
    return lavaan.sem(text.format(**NAMES), read_data("holzinger.csv")[ITEMS].rename(columns=NAMES))


def growth():
    text = "i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4; s =~ 0*t1 + 1*t2 + 2*t3 + 3*t4; i + s ~ x1 + x2"
    return lavaan.growth(text, pd.read_csv(HERE / "reference/lavaan_calls/data/growth.csv"))


GALLERY = {
    "bifactor": bifactor,
    "random_intercepts": random_intercepts,
    "growth_with_covariates": growth,
    "parallel": paths("x4 + x5 + x6 ~ x1; x9 ~ x4 + x5 + x6 + x1"),
    "two_mediators": paths("x4 + x5 ~ x1; x9 ~ x4 + x5 + x1; x4 ~~ x5"),
    "serial": paths("x4 ~ x1; x5 ~ x4 + x1; x6 ~ x5 + x4 + x1"),
    "cfa": paths(THREE),
    "non_latin": non_latin,
    **{
        name: lambda name=name: fit_case(name)[1]
        for name in (
            "paper",
            "democracy",
            "second_order",
            "mediation",
            "mimic",
            "growth",
            "groups_scalar",
        )
    },
}
