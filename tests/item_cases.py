"""What the tests of item responses share."""

import json

import numpy as np
import pandas as pd
import torch
from cases import HERE

from torchsem import SEMModule
from torchsem.datasets import bfi

BFI = bfi()
AGGRESSION = pd.read_csv(HERE / "data" / "verbal_aggression.csv")
NEUROTICISM = [f"N{k}" for k in range(1, 6)]


def peers():
    return json.loads((HERE / "reference" / "item_responses.json").read_text())


def factor(items, name="f", prefix=""):
    return f"{name} =~ " + " + ".join(prefix + item for item in items)


def fitted(text, data, fit=None, **options):
    model = SEMModule(text, **{"ordered": True, "link": "logit", "dtype": torch.float64} | options)
    return model, model.fit(data, **{"estimator": "mml", "missing": "fiml"} | (fit or {}))


def binary_items(n, k, seed=0, spread=1.0):
    """Answers from a two-parameter logistic model, with its slopes, thresholds and abilities."""
    rng = np.random.default_rng(seed)
    slopes, thresholds, abilities = (
        np.exp(rng.normal(0.3, 0.4, k)),
        rng.normal(0, spread, k),
        rng.normal(size=n),
    )
    passed = abilities[:, None] * slopes + rng.logistic(size=(n, k)) > thresholds
    data = pd.DataFrame(passed.astype(float), columns=[f"x{j + 1}" for j in range(k)])
    return data, slopes, thresholds, abilities


def codes(result):
    return [note.code for note in result.diagnostics]
