"""lavaan's words for estimators, standard errors, tests and missing values, translated.

The keys of each table are lavaan's words. Apart from those noted, the values are the words that
`SEMModule.fit` takes.
"""

from collections.abc import Mapping
from typing import Any

from torchsem._notes import Note, check_choice
from torchsem._spec.parsed import ParsedModel
from torchsem._wording import option
from torchsem.errors import OptionError

# The estimator of `fit`, then the default `se` and `test` in lavaan's words.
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
    "mml": ("mml", "auto", "auto"),
    "bw": ("bw", "auto", "auto"),
    "bw_scaled": ("bw_scaled", "auto", "auto"),
}
_STANDARD_ERRORS = {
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
    # torchsem's own words are accepted too, here and for tests, since its messages advise them.
    **{word: word for word in ("auto", "sandwich", "huber_white", "normal")},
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
    **{word: word for word in ("residual", "scaled")},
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


def _chosen_key(
    options: Mapping[str, Any], name: str, default: str, known: Mapping[str, Any]
) -> str:
    """The key of `known` that option `name` spells, in any case and with `.`, `_` or `-`."""
    given = options.get(name, default)
    if isinstance(given, list | tuple) and name == "test":  # lavaan always has the standard one.
        others = [test for test in given if test != "standard"] or ["standard"]
        given = others[0] if len(others) == 1 else given
    spellings = {word.replace("_", "."): word for word in known}
    word = spellings.get(str(given).lower().replace("_", ".").replace("-", "."), given)
    check_choice(name, word, tuple(known))
    return word


def has_varying_parameters(options: Mapping[str, Any], model: ParsedModel) -> bool:
    """Whether the model has classes, moderators, random slopes or coefficients from the data."""
    is_stated = model.varying_by("data") or model.varying_by("rv")
    return bool(is_stated or options.get("moderators") or "classes" in options)


def estimation(
    options: Mapping[str, Any], is_ordinal: bool, model: ParsedModel
) -> tuple[dict[str, Any], list[Note]]:
    """The arguments `estimator`, `se`, `test` and `missing` of `fit`, and notes on the choice.

    `options` are lavaan's arguments, without those left at their defaults. `is_ordinal` says that
    the model has ordered items.
    """
    is_clustered = "cluster" in options and not model.between
    needs_robust_errors = is_clustered or "sampling_weights" in options or model.interactions
    varies = has_varying_parameters(options, model)
    is_item_response = "link" in options or (is_ordinal and varies)
    default = "mml" if is_item_response else "wlsmv" if is_ordinal else "ml"
    name = _chosen_key(options, "estimator", default, _ESTIMATORS)
    estimator, se, test = _ESTIMATORS[name]
    missing = _chosen_key(options, "missing", "listwise", _MISSING)
    notes = []
    if needs_robust_errors and se == "standard":
        se, test = _ESTIMATORS["mlr" if name == "ml" else "mlm"][1:]
    if _MISSING[missing] == "two_stage" and estimator == "ml":
        se = "standard" if missing == "two.stage" else "robust.sem"
        test = "satorra.bentler"
    se = _chosen_key(options, "se", se, _STANDARD_ERRORS)
    test = _chosen_key(options, "test", test, _TESTS)
    arguments = {
        "estimator": estimator,
        "se": _STANDARD_ERRORS[se],
        "test": _TESTS[test],
        "missing": _MISSING[missing],
    }
    if is_clustered and name == "ml" and arguments["test"] == "yuan_bentler":
        arguments["test"] = "yuan_bentler_h1"
    if arguments["missing"] == "fiml" and estimator.startswith("bw"):
        arguments["missing"] = "two_stage"
        notes.append(
            Note(
                "FIML needs the likelihood, so BW was fitted to the moments that EM gives.",
                "two_stage_for_fiml",
            )
        )
    if se == "robust" and arguments["missing"] == "fiml":
        arguments["se"] = "huber_white"
    if estimator in ("uls", "dwls"):
        # lavaan's "standard" errors and test treat these estimators as if they were efficient.
        arguments |= {
            key: "naive" for key, word in (("se", se), ("test", test)) if word == "standard"
        }
    elif estimator.startswith("bw") and test == "standard":
        arguments["test"] = "auto"
    default_information = (
        "observed"
        if arguments["missing"] == "fiml"
        or arguments["se"] == "huber_white"
        or model.between
        or estimator == "mml"
        or varies
        else "expected"
    )
    information = _chosen_key(
        options, "information", default_information, dict.fromkeys(("expected", "observed"))
    )
    if information != default_information:
        if (arguments["se"], information) != ("normal", "observed"):
            raise OptionError(
                f"{option('information', information)} is not supported with these errors."
            )
        arguments["se"] = "observed"
    return arguments, notes
