"""lavaan's words for estimators, errors, tests and missing values, as `fit`'s."""

from collections.abc import Mapping
from typing import Any

from torchsem._notes import Note, check_choice
from torchsem._spec.parsed import ParsedModel
from torchsem.errors import OptionError

# Each with its standard errors and its test.
_ESTIMATORS = {
    "ml": ("ml", "standard", "standard"),
    "mlm": ("ml", "robust.sem", "satorra.bentler"),
    "mlmv": ("ml", "robust.sem", "scaled.shifted"),
    "mlr": ("ml", "robust.huber.white", "yuan.bentler.mplus"),
    "gls": ("gls", "standard", "standard"),
    "uls": ("uls", "standard", "standard"),
    "ulsm": ("uls", "robust.sem", "satorra.bentler"),
    "ulsmv": ("uls", "robust.sem", "scaled.shifted"),
    "dwls": ("dwls", "standard", "standard"),
    "wlsm": ("dwls", "robust.sem", "satorra.bentler"),
    "wlsmv": ("dwls", "robust.sem", "scaled.shifted"),
    "bw": ("bw", "auto", "auto"),
    "bw_scaled": ("bw_scaled", "auto", "auto"),
}
_ERRORS = {
    "standard": "normal",
    "robust": "sandwich",
    "robust.sem": "sandwich",
    "robust.sem.nt": "normal_sample",
    "robust.cluster.sem": "sandwich",
    "robust.huber.white": "huber_white",
    "robust.cluster": "huber_white",
    "bootstrap": "bootstrap",
    "boot": "bootstrap",
    "none": None,
    **{word: word for word in ("auto", "sandwich", "huber_white", "normal")},  # as messages advise
}
_TESTS = {
    "standard": "chisq",
    "satorra.bentler": "scaled",
    "scaled.shifted": "scaled_shifted",
    "yuan.bentler.mplus": "yuan_bentler",
    "yuan.bentler": "scaled",
    "bollen.stine": "bollen_stine",
    "bootstrap": "bollen_stine",
    "boot": "bollen_stine",
    "browne.residual.nt": "browne",
    "browne.residual.adf": "browne_adf",
    **{word: word for word in ("residual", "scaled")},  # as messages advise
    "none": "auto",  # A test is computed only when it is asked for.
    "auto": "auto",
}
_MISSING = {
    "listwise": "listwise",
    "ml": "fiml",
    "fiml": "fiml",
    "direct": "fiml",
    "pairwise": "pairwise",
    "two.stage": "two_stage",
    "robust.two.stage": "two_stage",
}
ESTIMATION = ("estimator", "se", "test", "missing", "information")


def _word(options: Mapping[str, Any], name: str, default: str, known: Mapping[str, Any]) -> str:
    """In any letter case, and with `.`, `_` or `-`."""
    given = options.get(name, default)
    if isinstance(given, list | tuple) and name == "test":  # lavaan always has the standard one.
        others = [each for each in given if each != "standard"] or ["standard"]
        given = others[0] if len(others) == 1 else given
    spellings = {word.replace("_", "."): word for word in known}
    word = spellings.get(str(given).lower().replace("_", ".").replace("-", "."), given)
    check_choice(name, word, tuple(known))
    return word


def estimation(
    options: Mapping[str, Any], is_ordinal: bool, model: ParsedModel
) -> tuple[dict[str, Any], list[Note]]:
    is_clustered = "cluster" in options and not model.between
    has_design = is_clustered or "sampling_weights" in options or model.interactions
    name = _word(options, "estimator", "wlsmv" if is_ordinal else "ml", _ESTIMATORS)
    estimator, se, test = _ESTIMATORS[name]
    missing, notes = _word(options, "missing", "listwise", _MISSING), []
    if has_design and se == "standard":
        se, test = _ESTIMATORS["mlr" if name == "ml" else "mlm"][1:]
    if _MISSING[missing] == "two_stage" and estimator == "ml":
        se, test = "standard" if missing == "two.stage" else "robust.sem", "satorra.bentler"
    se, test = _word(options, "se", se, _ERRORS), _word(options, "test", test, _TESTS)
    found = {
        "estimator": estimator,
        "se": _ERRORS[se],
        "test": _TESTS[test],
        "missing": _MISSING[missing],
    }
    if is_clustered and name == "ml" and found["test"] == "yuan_bentler":
        found["test"] = "yuan_bentler_h1"
    if found["missing"] == "fiml" and estimator.startswith("bw"):
        found["missing"] = "two_stage"
        notes.append(
            Note("FIML needs the likelihood, so BW was fitted to the moments that EM gives.")
        )
    if se == "robust" and found["missing"] == "fiml":
        found["se"] = "huber_white"
    if estimator in ("uls", "dwls"):  # lavaan's standard ones take these to be efficient.
        found |= {key: "naive" for key, word in (("se", se), ("test", test)) if word == "standard"}
    elif estimator.startswith("bw") and test == "standard":
        found["test"] = "auto"
    usual = (
        "observed"
        if found["missing"] == "fiml" or found["se"] == "huber_white" or model.between
        else "expected"
    )
    information = _word(options, "information", usual, dict.fromkeys(("expected", "observed")))
    if information != usual:
        if (found["se"], information) != ("normal", "observed"):
            raise OptionError(f"information={information!r} is not supported with these errors.")
        found["se"] = "observed"
    return found, notes
