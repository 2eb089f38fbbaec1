"""Call k of a seed, and where torchsem's answer to it differs from lavaan's."""

import json
import math
import re
import warnings
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

from conformance.calls.families import FAMILIES
from conformance.calls.options import OPTIONS
from conformance.case import Case
from conformance.generator import drawn
from conformance.matching import polyserial_outliers
from conformance.tolerance import LIKELIHOOD_KEYS
from conformance.torchsem_answers import Values, column
from torchsem import SEMError, SEMResult, SEMWarning, lavaan
from torchsem._results.result import record_of

SCRIPT = Path(__file__).with_name("answers.R")
# lavaan's own descent is not finished here, and with constraints it stops about 1e-3 short.
TOLERANCE = 2e-3
_SAME = 1e-4  # Two of torchsem's own fits of one model differ by less.
_INDICES = ("chisq", "cfi", "tli", "rmsea")
_MEASURES = (
    *("df", "npar", "srmr", "logl", "aic", "bic", "baseline.df", "gfi"),
    *(name + kind for name in _INDICES for kind in ("", ".scaled")),
)


def generate(seed: int, number: int) -> Case:
    return drawn(seed, number, FAMILIES, OPTIONS, (polyserial_outliers,), lavaan={})


def request(case: Case) -> str:
    plain = case.has("estimator=ML") and not case.has("gaps", "sampling_weights=w", "cluster=c")
    return json.dumps(
        {
            "name": case.lavaan_steps["name"],
            "model": case.text,
            "data": case.csv,
            "arguments": case.lavaan,
            "from_moments": case.has("moments"),
            "normalized": plain and not case.model.predictors,
        }
    )


def _fitted(case: Case, version: str) -> SEMResult:
    arguments = {name.replace(".", "_"): value for name, value in case.lavaan.items()}
    if case.has("moments"):
        names = case.model.observed
        parts = [part[names] for _, part in case.data.groupby(case.data.get("g", lambda _: 0))]
        moments = {
            "sample_cov": [part.cov() for part in parts],
            "sample_nobs": [len(part) for part in parts],
            **({"sample_mean": [x.mean() for x in parts]} if arguments["meanstructure"] else {}),
        }
        arguments |= {name: x if case.groups else x[0] for name, x in moments.items()}
    else:
        arguments["data"] = case.data
    return getattr(lavaan, case.lavaan_steps["name"])(case.text, version=version, **arguments)


def _answers(result: SEMResult, outputs: dict[str, Any]) -> dict[str, Values]:
    indices = result.fit_indices()
    found = {
        "estimates": column(result.estimates(), "est"),
        "errors": column(result.estimates(), "se"),
        "standardized_estimates": column(result.estimates("all"), "est"),
        "indices": {name.replace("_", "."): value for name, value in indices.items()},
    }
    if "normalized_residuals" in outputs:
        groups = record_of(result).fitted.structure.table.groups
        table = result.residuals("normalized", group=groups[0] if groups else None)
        pairs = combinations_with_replacement(sorted(table.index), 2)
        found["normalized_residuals"] = {f"{a}~~{b}": table.at[a, b] for a, b in pairs}
    return found


def _agree(key: str, ours: float | None, theirs: float | None) -> bool:
    if ours is None or theirs is None or math.isnan(ours):
        return ours is not None and math.isnan(ours) and abs(theirs or 0) < TOLERANCE
    size = 1 if key in LIKELIHOOD_KEYS else max(1, abs(theirs))
    return abs(ours - theirs) <= TOLERANCE * size


def _comparable_with_07(
    case: Case, outputs: dict[str, Any], measures: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Without what docs/from-lavaan.md lists as differing under version="0.7"."""
    has_own_gfi = case.model.predictors or case.has("inequality", "nonlinear_constraint")
    left_out = {"gfi"} if has_own_gfi else set()
    if case.has("composite"):  # Its indicators' moments count as fixed, and it has no disturbance.
        left_out |= {"npar", "aic", "bic", *(f"{name}.scaled" for name in _INDICES)}
        left_out |= set(_MEASURES) - {"chisq", "logl"} if case.groups else set()
        outputs = _without_rows(outputs, r"(index|x\d)~~(index|x\d)@|index~1")
    if case.has("lavaan") and case.has("meanstructure=False"):  # It fits means that it takes as 0.
        left_out |= set(_MEASURES) - {"chisq"}
        outputs = _without_rows(outputs, r"\w+~1@")
    return outputs, {name: x for name, x in measures.items() if name not in left_out}


def _without_rows(outputs: dict[str, Any], pattern: str) -> dict[str, Any]:
    return {
        output: {key: x for key, x in values.items() if not re.match(pattern, key)}
        for output, values in outputs.items()
    }


def has_note_on_07(result: SEMResult) -> bool:
    return any("lavaan 0.7" in note for note in result.notes)


def _faults_of_note(case: Case, as_07: SEMResult) -> list[str]:
    """The default call has a note exactly if 0.7 gives another estimate, error or test."""

    def numbers(result: SEMResult) -> Values:
        table = result.estimates().query("se > 0 and not (lhs.str.match('x') and op != '=~')")
        errors = {f"se {key}": x for key, x in column(table, "se").items()}
        return column(table, "est") | errors | {"test": result.test().statistic}

    if case.has("composite") and as_07.test().method != "chisq":  # lavaan's own test differs.
        return []
    default = _fitted(case, "0.6")
    old, new = numbers(default), numbers(as_07)
    is_same = old.keys() == new.keys() and all(abs(old[k] - new[k]) < _SAME for k in old)
    if is_same != has_note_on_07(default):
        return []
    return ["The default has a needless note" if is_same else "The default lacks a note on 0.7"]


def faults(case: Case, outputs: dict[str, Any], version: str = "0.6") -> list[str]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SEMWarning)  # The calls drop rows and tie needlessly.
        try:
            found = _answers(result := _fitted(case, version), outputs)
            of_note = _faults_of_note(case, result) if version == "0.7" else []
        except SEMError as error:
            return [f"torchsem raised {error!r}"]
    extra = found["estimates"].keys() - outputs["estimates"].keys()
    measures = {name: x for name, x in outputs["indices"].items() if name in _MEASURES}
    if version == "0.7" and {"composite", "equal_intercepts"} <= set(case.tags):
        # lavaan holds the indicators' moments fixed, and torchsem estimates them with equal means.
        is_no_lower = found["indices"]["logl"] > measures["logl"] - 1e-3
        return of_note + ([] if is_no_lower else ["lavaan's likelihood is higher"])
    if version == "0.7":
        outputs, measures = _comparable_with_07(case, outputs, measures)
    if case.has("std_ov=True") and case.model.predictors:  # lavaan's depends on their units.
        measures = {name: x for name, x in measures.items() if name not in LIKELIHOOD_KEYS}
    if case.has("sampling_weights=w") and case.has("missing=fiml"):
        # lavaan's changes even if every weight is 1. A test checks ours against repeated rows.
        measures = {name: x for name, x in measures.items() if name != "gfi"}
    if case.has("nonlinear_constraint") and result.se_method == "huber_white":
        # lavaan's leave out the constraint's curvature. `conformance.jackknife` checks these.
        outputs = {name: x for name, x in outputs.items() if name != "errors"}
    return (
        of_note
        + [f"lavaan has no {key}" for key in sorted(extra)]
        + [
            f"{output} {key}: torchsem {found[output].get(key)}, lavaan {value}"
            for output, values in (outputs | {"indices": measures}).items()
            for key, value in values.items()
            if not _agree(key, found[output].get(key), value)
        ]
    )
