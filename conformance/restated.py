"""`python -m conformance.restated`: the same input, said another way, gives the same answers.

Each case is fitted from a DataFrame, and then again by every restatement that applies to it. New
rows are scored alone and among others, and any advice in the messages is followed. It needs no R.
"""

import argparse
import contextlib
import inspect
import io
import re
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.random import Generator, default_rng

from conformance import jackknife
from conformance.case import Case
from conformance.torchsem_answers import column
from torchsem import OptionError, SEMError, SEMModule, load_result
from torchsem._cli import main as command
from torchsem._wording import naming_flags
from torchsem._wording import option as worded_option
from torchsem.lavaan import sem

DEFAULT_COUNT = 200
TOLERANCE = 1e-4  # Relative, or absolute below 1. Fits from other starts agree to about 1e-5.
WORDS = ("never", "seldom", "at times", "often", "always")  # not in alphabetical order
Answers = dict[str, float]


def generate(seed: int, number: int) -> Case:
    case = jackknife.generate(seed, number)
    if case.has("clusters"):
        case.data["school"], case.fit["cluster"] = np.arange(len(case.data)) // 2, "school"
    return case


def _model(case: Case, **build: Any) -> SEMModule:
    return SEMModule(case.text, dtype=torch.float64, **(case.build | build))


def _answers(result: Any, errors: bool = True) -> Answers:
    table = result.estimates()
    found = column(table, "est")
    if errors:
        found |= {f"se of {name}": se for name, se in column(table, "se").items()}
        found["test"] = result.test().statistic
    return found


def _fitted(case: Case, data: Any, **options: Any) -> Answers:
    return _answers(_model(case).fit(data, **(case.fit | options)))


def _vectors(case: Case) -> dict[str, Any]:
    names = (name for name in ("group", "cluster") if name in case.fit)
    return {name: case.data[case.fit[name]].to_numpy() for name in names}


def _in_words(case: Case, data: pd.DataFrame) -> pd.DataFrame:
    codes = {name: data[name].fillna(-1).astype(int) for name in case.build.get("ordered", ())}
    return data.assign(**{k: pd.Categorical.from_codes(x, WORDS, True) for k, x in codes.items()})


# The restatements. Each gives None if it does not apply.


def shuffled_table(case: Case, rng: Generator) -> Answers:
    data = case.data.assign(remark="text").sample(frac=1, random_state=rng)
    return _fitted(case, data[rng.permutation(data.columns)])


def dict_of_columns(case: Case, rng: Generator) -> Answers:
    return _fitted(case, case.data.to_dict("list"))


def unlabelled(case: Case, rng: Generator) -> Answers:
    order = rng.permutation(_model(case).observed).tolist()
    rows = torch.tensor(case.data[order].to_numpy(float).copy())
    return _answers(_model(case, observed=order).fit(rows, **(case.fit | _vectors(case))))


def batch_of_two(case: Case, rng: Generator) -> Answers | None:
    if case.has("listwise"):  # A batch drops no rows.
        return None
    return _answers(_model(case).fit_batch([case.data] * 2, **(case.fit | _vectors(case)))[1])


def loader(case: Case, rng: Generator) -> Answers | None:
    class Batches:
        def __iter__(self) -> Iterator[pd.DataFrame]:
            return (data[start : start + 25] for start in range(0, len(data), 25))

    if case.has("clusters", "dwls"):
        return None
    data = _in_words(case, case.data)
    found = _fitted(case, Batches())
    if case.has("ml", "gls") and case.has("standardize"):
        del found["test"]  # These read a loader once, so their test is by normal theory.
    return found


def items_as_words(case: Case, rng: Generator) -> Answers | None:
    return _fitted(case, _in_words(case, case.data)) if case.has("ordinal") else None


def items_as_other_numbers(case: Case, rng: Generator) -> Answers | None:
    if not case.has("ordinal"):
        return None
    first, *others = case.build["ordered"]
    falling = pd.Categorical(-case.data[first], [0, -1, -2, -3, -4], ordered=True)
    data = case.data.assign(**{first: falling}, **{x: 3 ** case.data[x] - 5 for x in others})
    return _fitted(case, data)


def groups_as_numbers(case: Case, rng: Generator) -> Answers | None:
    if not case.groups:
        return None
    numbers = dict(zip(case.groups, (30, 10, 20), strict=False))
    data = case.data.assign(g=case.data.g.map(numbers).astype("category"))
    return _answers(_model(case, groups=list(numbers.values())).fit(data, **case.fit))


def moments(case: Case, rng: Generator) -> Answers | None:
    """A labelled matrix in any order, with its means unlabelled. Their errors differ."""
    if case.has("ordinal", "dwls", "two_stage", "fiml"):
        return None
    model, ddof = _model(case), int(case.has("gls", "uls"))
    if ddof and case.has("standardize"):  # Rows are standardised with the divisor n.
        return None
    order = rng.permutation(model.observed)
    parts = [case.data[case.data.g == x][order] for x in case.groups] or [case.data[order]]
    given = {"cov": [x.cov(ddof=ddof) for x in parts], "n": [len(x) for x in parts]}
    if model.implied_mean is not None:
        given["mean"] = [x.mean().to_numpy() for x in parts]
    options = {name: x for name, x in case.fit.items() if name not in ("group", "cluster")}
    given = given if case.groups else {name: x[0] for name, x in given.items()}
    return _answers(model.fit(**given, **options), errors=False)


def _lavaan_options(case: Case) -> dict[str, Any]:
    options = {"fixed_x": False, "conditional_x": False, "rotation_se": "delta"}
    options |= case.build | case.fit | {"se": "auto", "test": "auto"}
    options["std_lv"] = options.pop("identification") == "variance"
    options["group_label"] = options.pop("groups", None)
    options["meanstructure"] = options.pop("means", _model(case).implied_mean is not None)
    if case.has("two_stage"):
        options["missing"] = "two.stage"
    return options


def lavaan_call(case: Case, rng: Generator) -> Answers | None:
    if case.has("two_stage") and not _lavaan_options(case)["meanstructure"]:
        return None  # lavaan's calls always model the means of incomplete rows.
    return _answers(sem(case.text, _in_words(case, case.data), **_lavaan_options(case)))


def _flags(case: Case) -> list[str]:
    flags = []
    for name, value in (case.build | case.fit).items():
        flag = "--" + name.replace("_", "-")
        if name in ("rotation", "conditional_x"):
            flags += ["--set", f"{name}={value}"]
        elif isinstance(value, bool):
            flags += [flag if value else flag.replace("--", "--no-")]
        else:
            flags += [flag, ",".join(value) if isinstance(value, list) else str(value)]
    return flags


def _run_command(case: Case, *flags: str) -> tuple[int, str, Any]:
    """Its status, all that it printed, and its result."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(out := io.StringIO()):
        model, data, saved = (Path(folder, name) for name in ("m.lav", "d.csv", "r.json"))
        model.write_text(case.text)
        data.write_text(case.csv)
        with contextlib.redirect_stderr(out):
            try:
                status = command(["fit", *map(str, (model, data, "--save", saved)), *flags])
            except SystemExit:
                status = 2
        return status, out.getvalue(), load_result(saved) if saved.exists() else None


def command_line(case: Case, rng: Generator) -> Answers:
    return _answers(_run_command(case, *_flags(case))[2])


RESTATEMENTS: tuple[Callable[[Case, Generator], Answers | None], ...] = (
    *(shuffled_table, dict_of_columns, unlabelled, batch_of_two, loader, items_as_words),
    *(items_as_other_numbers, groups_as_numbers, moments, lavaan_call, command_line),
)


def _agree(found: Any, expected: Any) -> bool:
    return np.allclose(found, expected, TOLERANCE, TOLERANCE, equal_nan=True)


def rows_alone(case: Case, rng: Generator) -> Iterator[tuple[str, bool]]:
    """A row's answers, from the whole table and from a few rows that are coded otherwise."""
    model, data, group = _model(case), _in_words(case, case.data), case.fit.get("group")
    model.fit(data, **case.fit, se=None)
    chosen = rng.choice(len(data), 3, replace=False)
    few = data.iloc[chosen][data.columns[::-1]]
    for k, name in enumerate(case.build.get("ordered", ())):
        text = few[name].astype(object)
        few[name] = text if k % 2 else pd.Categorical(text, ordered=True)
    methods = {"scores": model.scores} if model.factors else {}
    if not case.has("ordinal"):
        methods["log_prob"] = model.log_prob
        methods["predict"] = lambda x, group: model.predict(x, group=group)[model.observed]
    for name, method in methods.items():
        with torch.no_grad():
            whole, part = (np.asarray(method(x, group=group)) for x in (data, few))
        yield f"{name} of a few rows", _agree(part, whole[chosen])


def advice(case: Case, rng: Generator) -> Iterator[tuple[str, bool]]:
    """With dropped rows, uneven units and too few steps, so that there is some to follow."""
    data, name = case.data.copy(), _model(case).observed[-1]
    data[name] = data[name].mask(data.index < 2) * 40
    case = replace(case, data=data, fit=case.fit | {"max_iterations": int(rng.choice([2, 1000]))})
    of_model = inspect.signature(SEMModule).parameters

    def by_module(name: str = "", value: Any = None) -> Any:
        change = {name: value} if name else {}
        build, fit = (change, {}) if name in of_model else ({}, change)
        return _model(case, **build).fit(data, **(case.fit | fit))

    def by_lavaan(name: str = "", value: Any = None) -> Any:
        return sem(case.text, data, **(_lavaan_options(case) | ({name: value} if name else {})))

    advised: set[tuple[str, str]] = set()
    for call in (by_lavaan, by_module):
        with contextlib.suppress(SEMError):
            text = " ".join(call().notes)
            advised = set(re.findall(r'(?<!leave out )\b(\w+)=("\w+"|True)', text))
            for option, word in advised:
                try:
                    call(option, word.strip('"') if word != "True" else True)
                except OptionError:
                    yield f"advice {call.__name__}: {option}={word}", False
                else:
                    yield f"advice {call.__name__}", True
    for option, word in advised:
        with naming_flags():
            flags = worded_option(option, word.strip('"') if word != "True" else True).split()
        is_accepted = _run_command(case, *_flags(case), *flags)[0] in (0, 3)
        yield "advice by_command" + ("" if is_accepted else f": {flags}"), is_accepted


def checks(case: Case, rng: Generator) -> Iterator[tuple[str, bool]]:
    """Nothing if the case has no regular fit."""
    try:
        result = _model(case).fit(case.data, **case.fit)
    except SEMError:
        return
    if not result.is_regular or "improper" in result.status:
        return
    expected = _answers(result)
    for restatement in RESTATEMENTS:
        if (found := restatement(case, rng)) is not None:
            values = [expected[name] for name in found]
            yield restatement.__name__, _agree(list(found.values()), values)
    yield from rows_alone(case, rng)
    yield from advice(case, rng)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("conformance.restated")
    parser.add_argument("--count", type=int, default=DEFAULT_COUNT, help="how many to generate")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--case", type=int, help="run this case alone")
    given, tried, passed = parser.parse_args(arguments), Counter(), Counter()
    warnings.simplefilter("ignore")
    for number in range(given.count) if given.case is None else [given.case]:
        case = generate(given.seed, number)
        for name, agrees in checks(case, default_rng([given.seed, number])):
            tried[name] += 1
            passed[name] += agrees
            if not agrees:
                print(f"{case}: {name}", flush=True)
    print(f"{'':32}tried  agree")
    for name, count in tried.items():
        print(f"{name:32}{count:5}{passed[name]:7}")
    return int(tried != passed)


if __name__ == "__main__":
    sys.exit(main())
