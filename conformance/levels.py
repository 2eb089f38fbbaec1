"""`python -m conformance.levels`: generated two-level calls, beside lavaan's answers.

lavaan's saturated fit stops early, so its χ² can only be too small. It is held from that side.
"""

import json
import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from conformance.__main__ import FAULTS_SHOWN, parsed
from conformance.case import DECIMALS
from conformance.lavaan_answers import Lavaan
from torchsem import SEMError, SEMWarning, lavaan

DEFAULT_COUNT = 120
TOLERANCE, DEVIANCE_TOLERANCE = 5e-3, 0.1
_ITEMS = "y1 + y2 + y3 + y4"
_TIED = "y1 + a*y2 + b*y3 + c*y4"
MODELS = {
    "factors": (f"fw =~ {_ITEMS}", f"fb =~ {_ITEMS}"),
    "tied": (f"f =~ {_TIED}", f"f =~ {_TIED}"),
    "predictors": (f"fw =~ {_ITEMS}; fw ~ x", f"fb =~ {_ITEMS}; fb ~ w"),
    "item within only": (f"fw =~ {_ITEMS} + x", f"fb =~ {_ITEMS}"),
    "outcome between only": (f"fw =~ {_ITEMS}", f"fb =~ {_ITEMS}; w ~ fb"),
    "paths": ("y1 ~ y2 + x; y2 ~ x", "y1 ~ y2 + w; y2 ~ w"),
}


class Call(NamedTuple):
    tags: list[str]
    text: str
    data: pd.DataFrame
    arguments: dict[str, Any]


def _rows(rng: np.random.Generator, sizes: np.ndarray, is_x_flat: bool) -> pd.DataFrame:
    cluster, count = np.arange(len(sizes)).repeat(sizes), len(sizes)
    x, w = rng.normal(size=len(cluster)), rng.normal(size=count)
    x = np.where((cluster % 3 == 0) & is_x_flat, rng.normal(size=count)[cluster], x)
    loadings = np.array([1, 0.9, 0.7, 0.8])
    within = np.outer(0.5 * x + rng.standard_t(9, len(x)), loadings) + rng.normal(size=(len(x), 4))
    between = np.outer(0.4 * w + 0.8 * rng.normal(size=count), loadings) + 0.6 * rng.normal(
        size=(count, 4)
    )
    items = (within + between[cluster] + rng.normal(size=4)) * rng.uniform(0.6, 2, 4)
    table = pd.DataFrame(items, columns=_ITEMS.split(" + "))
    return table.assign(
        x=x, w=w[cluster], cluster=cluster, g=np.where(cluster < count / 2, "a", "b")
    )


def generate(seed: int, number: int) -> Call:
    rng, name = np.random.default_rng([seed, number]), list(MODELS)[number % len(MODELS)]
    chances = {
        "single rows": 0.5,
        "flat x": 0.5,
        "groups": 0.25,
        "gaps": 0.3,
        "MLR": 0.4,
        "free x": 0.3,
    }
    tags = [tag for tag, chance in chances.items() if rng.random() < chance]
    sizes = rng.choice(
        [1, 1, 3, 8, 15] if "single rows" in tags else [4, 7, 12], 240 if "groups" in tags else 120
    )
    data = _rows(rng, sizes, "flat x" in tags).round(DECIMALS)
    text = "level: 1\n{}\nlevel: 2\n{}".format(*MODELS[name])
    arguments: dict[str, Any] = {"cluster": "cluster", "fixed.x": "free x" not in tags}
    if "groups" in tags:
        text, arguments["group"] = f"group: a\n{text}\ngroup: b\n{text}", "g"
    if "gaps" in tags:
        data[["y1", "y2"]] = data[["y1", "y2"]].mask(rng.random((len(data), 2)) < [0.1, 0.2])
        data, arguments["missing"] = data.dropna(subset=["y1", "y2"], how="all"), "ml"
    return Call(
        [name, *tags], text, data, arguments | {"estimator": "MLR" if "MLR" in tags else "ML"}
    )


def request(call: Any) -> str:
    return json.dumps(
        {"model": call.text, "data": call.data.to_csv(index=False), "arguments": call.arguments}
    )


def _comparable(call: Call, indices: dict[str, Any]) -> tuple[list[str], dict[str, float]]:
    """Without what lavaan 0.6-14 gets wrong for groups, where it differs from its separate fits."""
    columns, tags = ["est", "se", "std.all"], set(call.tags)
    measures = {name: value for name, value in indices.items() if value is not None}
    if {"groups", "gaps"} <= tags and "free x" not in tags:
        columns.remove("std.all")  # It gives all groups the first one's fixed moments.
        del measures["logl"]
    if {"groups", "MLR"} <= tags:
        columns.remove("se")  # They are off where the groups' clusters differ in size.
    if "groups" in tags and tags & {"item within only", "free x"}:
        measures.pop("df", None)  # It leaves out the means of variables only at level 1.
    return columns, measures


def faults(call: Call, answer: dict[str, Any], version: str = "0.6") -> list[str]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SEMWarning)
        try:
            result = lavaan.sem(call.text, call.data, version=version, **call.arguments)
            ours = result.estimates().assign(**{"std.all": result.estimates("all").est})
            indices = result.fit_indices()
        except SEMError as error:
            return [f"torchsem raised {error!r}"]
    theirs, keys = pd.DataFrame(answer["estimates"]), ["lhs", "op", "rhs", "group", "level"]
    theirs["group"] = pd.factorize(theirs.group)[0] + 1
    both = theirs[theirs.se > 0].merge(ours, "left", keys, suffixes=("_lavaan", ""))
    columns, measures = _comparable(call, answer["indices"])
    found = [
        f"{name} {' '.join(map(str, row[keys]))}: torchsem {row[name]}, lavaan {wanted}"
        for _, row in both.iterrows()
        for name in columns
        if not abs(row[name] - (wanted := row[f"{name}_lavaan"])) <= TOLERANCE * max(1, abs(wanted))
    ]
    for name, wanted in measures.items():
        gap = min(indices[name] - wanted, 0) if name == "chisq" else indices[name] - wanted
        if not abs(gap) <= DEVIANCE_TOLERANCE:
            found.append(f"{name}: torchsem {indices[name]}, lavaan {wanted}")
    return found


def main(arguments: list[str] | None = None) -> int:
    options, counts = parsed(arguments, DEFAULT_COUNT), Counter[str]()
    if options.store:  # The tests have stored calls of their own.
        return 0
    with Lavaan(Path(__file__).with_name("levels.R"), request, options.rscript) as peer:
        for number in range(options.count) if options.case is None else [options.case]:
            answer = peer.answer(call := generate(options.seed, number))
            if "skipped" in answer:
                counts[f"Skipped, as lavaan has no solution ({answer['skipped']})"] += 1
                continue
            counts["Disagreed" if (found := faults(call, answer, peer.version)) else "Agreed"] += 1
            if found:
                shown = found[: FAULTS_SHOWN if options.case is None else None]
                print(f"case {number} ({', '.join(call.tags)})", *shown, sep="\n  ", flush=True)
    print(*(f"{name}: {count}" for name, count in sorted(counts.items())), sep="\n")
    return int(not counts["Agreed"] or counts["Disagreed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
